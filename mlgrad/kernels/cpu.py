"""The Numba engine."""

import math
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from mlgrad.kernels import cpu_driver
from mlgrad.kernels.access import WIDTH
from mlgrad.kernels.cpu_driver import DECODING, EVALUATING, STEPPING, TIMING
from mlgrad.kernels.cpu_kernels import Stage, Work
from mlgrad.kernels.cpu_work import Kernels, build_work
from mlgrad.kernels.memory import aligned, zeros
from mlgrad.kernels.schedule import EXTREMES, GHOSTS, RECONSTRUCT, mask
from mlgrad.kernels.tables import boundary_table, pack_state, pack_table, unpack_rows, unpack_table
from mlgrad.solver.chunks import Chunk
from mlgrad.solver.engine import Tally
from mlgrad.solver.settings import INTEGRATORS, Time, step_lengths
from mlgrad.solver.simulator import Simulator

CELLS_PER_THREAD = 1000  # with fewer, waking a thread costs more than it saves
TILE_CELLS = 2048
CHUNK_CELL_STEPS = 2**24  # a fraction of a second, since Python sees no interrupt during a chunk


class NumbaEngine:
    """A `ChunkEngine` on the CPU. Its results do not depend on the number of threads."""

    name = "numba"

    def __init__(self, simulator: Simulator, threads: int | None, settings: Time) -> None:
        self._cells, self._conditions = len(simulator.geometry.area), simulator.conditions
        self._example, self._predict = simulator.geometry.area.new_empty(0), settings.integrator == "hancock"
        self.longest_chunk = 0 if simulator.conditions.varies_in_time else CHUNK_CELL_STEPS // self._cells
        available = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
        threads = max(1, min(threads or available, available, self._cells // CELLS_PER_THREAD))
        work = build_work(simulator, threads, TILE_CELLS)
        self._kernels = Kernels(simulator, work)
        self._work = work._replace(kernels=self._kernels.addresses(self._predict))
        # A stage keeps three states intact: its own, the step's first and the chunk's first. Unused pages cost nothing.
        self._results = [zeros((4, len(work.rates), WIDTH), work.rates.dtype) for _ in range(4)]
        self._decoded: np.ndarray | None = None  # the state whose primitives are in `_work`
        self._boundary_time = math.nan

        state = self._results[0]  # compile now, so that a run's time is that of its steps
        if self.longest_chunk:
            self.chunk(state, [], settings, 1.0)
        if settings.steady:
            self.mean_square_change(state, state, work.rates)
        self._decoded = None

    def load(self, conserved: Tensor) -> np.ndarray:
        return aligned(pack_state(conserved.detach().to(self._example)))

    def view(self, field: np.ndarray) -> Tensor:
        self._decoded = None  # the caller may write to it
        values = field.reshape(-1) if field is self._work.rates else field.reshape(4, -1)
        return torch.from_numpy(values[..., : self._cells])

    def refresh(self, state: np.ndarray, time: float, euler_dt: float, hancock_dt: float) -> None:
        if self._work.held.size:
            self._run(self._at(time), Stage(EVALUATING, state, state, state, euler_dt=euler_dt, hancock_dt=hancock_dt))

    def held(self) -> Tensor | None:
        table = self._work.held
        return unpack_table(torch.from_numpy(table), self._cells).unflatten(0, (-1, 3)) if table.size else None

    def hold(self, outputs: Tensor) -> None:
        self._work.held[:] = pack_table(outputs.flatten(0, 1).cpu()).numpy()

    def stage(
        self,
        state: np.ndarray,
        start: np.ndarray,
        weight: float,
        dt: float,
        time: float,
        predict: bool,
        rates: np.ndarray | None,
        first_order: Tensor | None,
    ) -> tuple[np.ndarray, Tally]:
        result = next(spare for spare in self._results if spare is not state and spare is not start)
        work = self._at(time)
        if predict != self._predict:
            work = work._replace(kernels=self._kernels.addresses(predict))
        if first_order is not None:
            work = work._replace(first_order=pack_table(first_order.to(self._example)[None]).numpy())
        stage = Stage(STEPPING, state, start, result, float(weight), float(dt), int(rates is not None))
        return result, Tally(*self._run(work, stage)[:3])

    def wave_rates(self, state: np.ndarray, time: float) -> tuple[np.ndarray, float]:
        return self._work.rates, self._run(self._at(time), Stage(TIMING, state, state, state))[3]

    def mean_square_change(self, new: np.ndarray, old: np.ndarray, rates: np.ndarray) -> float:
        return cpu_driver.mean_square_change(new, old, rates, self._cells)

    def face_states(self, state: np.ndarray, time: float) -> Tensor:
        work = self._at(time)
        found = zeros((len(work.rates), 3, WIDTH, 4), state.dtype)
        in_order = work.schedule._replace(places=np.arange(len(found), dtype=np.uint32))
        work = work._replace(schedule=in_order, kernels=self._kernels.addresses(False), face_states=found)
        self._run(work, Stage(mask(GHOSTS, EXTREMES, RECONSTRUCT), state, state, state))
        return unpack_rows(torch.from_numpy(found), self._cells)

    def chunk(self, first: np.ndarray, refreshes: list[bool], settings: Time, constant_step: float | None) -> Chunk:
        states = (first, *[spare for spare in self._results if spare is not first][:3])
        weights = np.array([weight for weight, _ in INTEGRATORS[settings.integrator]])
        figures, decode, self._decoded = np.empty((2, len(refreshes))), first is not self._decoded, None
        steps, last, *tally = cpu_driver.run_steps(
            self._work, states, decode, np.array(refreshes, bool), weights, step_lengths(settings.integrator, 1.0),
            float(constant_step or settings.cfl or 0), constant_step is None, settings.steady, figures,
        )  # fmt: skip
        if steps == len(refreshes):
            self._decoded = states[last]
        return Chunk(states[last], steps, Tally(*tally), steps, *figures.tolist())

    def _run(self, work: Work, stage: Stage) -> Any:
        if stage.state is not self._decoded:
            stage = stage._replace(kinds=stage.kinds | DECODING)
        self._decoded = None  # in case of an interrupt
        found = cpu_driver.run_stage(work, stage)
        self._decoded = stage.result
        return found

    def _at(self, time: float) -> Work:
        if self._conditions.varies_in_time and time != self._boundary_time:
            self._boundary_time = math.nan
            self._work.tables.boundary[...] = boundary_table(self._conditions.at(time), self._example).numpy()
            self._boundary_time = time
        return self._work
