"""What the time marching asks of an engine, and the engine that PyTorch gives."""

from typing import Any, NamedTuple, Protocol, TypeAlias

import torch
from torch import Tensor

from mlgrad.physics.gas import Primitive, admissible, to_primitive
from mlgrad.solver import stages
from mlgrad.solver.simulator import Simulator

Field: TypeAlias = Any  # values per cell, in the engine's own layout


class Tally(NamedTuple):
    """What a stage saw. `min_density` is negative if any new state is inadmissible, for whatever reason."""

    min_density: float
    min_pressure: float
    fallback_cells: int


def mean_square_change(new: Tensor, old: Tensor, rates: Tensor) -> Tensor:
    """The square of cfl times the residual of a steady step, on the states' device."""
    change = (new[0] - old[0]) * rates
    if change.is_cpu:  # NumPy's sum does not depend on the number of threads
        return torch.as_tensor((change.numpy().astype(float) ** 2).mean())
    return change.double().square().mean()


class Engine(Protocol):
    name: str

    def load(self, conserved: Tensor) -> Field:
        """A copy of the state [4, N]."""

    def view(self, field: Field) -> Tensor:
        """A state as [4, N], or rates as [N]. The next stage may overwrite it."""

    def refresh(self, state: Field, time: float, euler_dt: float, hancock_dt: float) -> None:
        """`Simulator.evaluate`, for the stages to come."""

    def held(self) -> Tensor | None:
        """A copy of what `refresh` found, or None with no network."""

    def hold(self, outputs: Tensor) -> None:
        """Put back what `held` gave."""

    def stage(
        self,
        state: Field,
        start: Field,
        weight: float,
        dt: float,
        time: float,
        predict: bool,
        rates: Field | None,
        first_order: Tensor | None,
    ) -> tuple[Field, Tally]:
        """`Simulator.stage`. With `rates`, each cell steps by dt / its rate. It leaves `state` and `start` intact."""

    def wave_rates(self, state: Field, time: float) -> tuple[Field, float]:
        """`stages.wave_rates`, and the largest of them."""

    def mean_square_change(self, new: Field, old: Field, rates: Field) -> float:
        """The function of that name."""

    def face_states(self, state: Field, time: float) -> Tensor:
        """The reconstructed primitives [4, 3, N]."""


class TorchEngine:
    name = "torch"

    def __init__(self, simulator: Simulator) -> None:
        self.simulator = simulator
        self._held: Tensor | None = None

    def load(self, conserved: Tensor) -> Tensor:
        return conserved.detach().to(self.simulator.geometry.area, copy=True).contiguous()

    def view(self, field: Tensor) -> Tensor:
        return field

    @torch.no_grad()
    def refresh(self, state: Tensor, time: float, euler_dt: float, hancock_dt: float) -> None:
        self._held = self.simulator.evaluate(state, time, euler_dt, hancock_dt)

    def held(self) -> Tensor | None:
        return None if self._held is None else self._held.clone()

    def hold(self, outputs: Tensor) -> None:
        self._held = self.load(outputs)

    @torch.no_grad()
    def stage(
        self,
        state: Tensor,
        start: Tensor,
        weight: float,
        dt: float,
        time: float,
        predict: bool,
        rates: Tensor | None,
        first_order: Tensor | None,
    ) -> tuple[Tensor, Tally]:
        new, fallback = self.simulator.stage(
            state, start, weight, dt if rates is None else dt / rates, time, self._held, predict, first_order
        )
        primitive = Primitive(*to_primitive(new, self.simulator.gamma))
        density = torch.where(admissible(primitive), primitive.density, -1.0)
        return new, Tally(float(density.min()), float(primitive.pressure.min()), int(fallback.sum()))

    @torch.no_grad()
    def wave_rates(self, state: Tensor, time: float) -> tuple[Tensor, float]:
        simulator = self.simulator
        primitive, boundary = to_primitive(state, simulator.gamma), simulator.conditions.at(time)
        rates = stages.wave_rates(primitive, boundary, simulator.coefficients, simulator.gamma)
        return rates, float(rates.max())

    def mean_square_change(self, new: Tensor, old: Tensor, rates: Tensor) -> float:
        return float(mean_square_change(new, old, rates))

    @torch.no_grad()
    def face_states(self, state: Tensor, time: float) -> Tensor:
        return self.simulator.reconstruct(state, self.simulator.conditions.at(time), self._held)[0]
