"""A time step that keeps density and pressure positive, whatever the network does.

A stage that spoils a cell is taken again with that cell and its neighbours at first order. If that is not enough, the
step is taken as two halves. Both sides of a face always see the same flux, so every attempt conserves.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mlgrad.mesh.mesh import Mesh
from mlgrad.physics.gas import Primitive, admissible, to_primitive
from mlgrad.solver.engine import Engine, Field, Tally
from mlgrad.solver.settings import INTEGRATORS

MAX_HALVINGS = 8
MAX_RETRIES = 8


class Outcome(NamedTuple):
    state: Field
    min_density: float
    min_pressure: float
    fallback_cells: int
    shortened: bool


class InadmissibleStateError(Exception):
    def __init__(self, cell: int) -> None:
        self.cell = cell


class PositiveStepper:
    def __init__(self, engine: Engine, mesh: Mesh, integrator: str, gamma: float) -> None:
        self._engine, self._mesh, self._stages, self._gamma = engine, mesh, INTEGRATORS[integrator], gamma
        self._predict = integrator == "hancock"

    def step(self, start: Field, dt: float, time: float, rates: Field | None, halvings: int = 0) -> Outcome:
        """The state `dt` after `start`, which stays intact. Raises InadmissibleStateError when nothing helps."""
        state, min_density, min_pressure, fallback_cells = start, math.inf, math.inf, 0
        for weight, offset in self._stages:
            arguments = (state, start, weight, dt, time + offset * dt if rates is None else time, self._predict, rates)
            state, tally = self._engine.stage(*arguments, None)
            if not tally.min_density > 0:
                state, tally = self._retry(arguments, state, tally)
            if not tally.min_density > 0:
                if halvings == MAX_HALVINGS:
                    raise InadmissibleStateError(int(self._spoiled(state).byte().argmax()))
                return self._in_halves(start, dt, time, rates, halvings + 1)
            min_density, min_pressure = min(min_density, tally.min_density), min(min_pressure, tally.min_pressure)
            fallback_cells += tally.fallback_cells
        return Outcome(state, min_density, min_pressure, fallback_cells, False)

    def _retry(
        self, arguments: tuple[Field, Field, float, float, float, bool, Field], result: Field, tally: Tally
    ) -> tuple[Field, Tally]:
        first_order = torch.zeros(self._mesh.cells, dtype=torch.bool)
        for _ in range(MAX_RETRIES):
            cells = self._spoiled(result).nonzero()[:, 0].numpy()
            wider = first_order.clone()
            wider[cells] = True
            wider[self._mesh.twin[:, cells].ravel() % self._mesh.cells] = True
            if torch.equal(wider, first_order):
                break
            first_order = wider
            result, tally = self._engine.stage(*arguments, first_order.to(self._engine.view(result).device))
            if tally.min_density > 0:
                break
        return result, tally

    def _in_halves(self, start: Field, dt: float, time: float, rates: Field | None, halvings: int) -> Outcome:
        engine = self._engine
        # An engine reuses its buffers, so each half starts from a copy.
        kept = engine.view(start).clone()
        try:
            first = self.step(engine.load(kept), dt / 2, time, rates, halvings)
            middle = time + dt / 2 if rates is None else time
            second = self.step(engine.load(engine.view(first.state)), dt / 2, middle, rates, halvings)
            end = engine.load(engine.view(second.state))
        finally:
            engine.view(start).copy_(kept)
        return Outcome(
            end,
            min(first.min_density, second.min_density),
            min(first.min_pressure, second.min_pressure),
            first.fallback_cells + second.fallback_cells,
            True,
        )

    def _spoiled(self, state: Field) -> Tensor:
        return ~admissible(Primitive(*to_primitive(self._engine.view(state), self._gamma))).cpu()
