"""The CUDA engine."""

import math

import numpy as np
import torch
from torch import Tensor

from mlgrad.kernels.access import WIDTH
from mlgrad.kernels.cuda_device import Buffer, launch, read, share
from mlgrad.kernels.cuda_kernels import (
    decode_kernel,
    evaluate_kernel,
    extremes_kernel,
    flux_kernel,
    ghost_kernel,
    reconstruct_kernel,
    update_kernel,
    wave_rate_kernel,
)
from mlgrad.kernels.packing import network_form, pack_network, reconstruction_parts
from mlgrad.kernels.tables import (
    Tables,
    boundary_table,
    build_tables,
    pack_state,
    pack_table,
    unpack_rows,
    unpack_table,
)
from mlgrad.physics.fluxes import FLUXES
from mlgrad.solver.chunks import MAX_CHUNK, Chunk
from mlgrad.solver.engine import Tally, mean_square_change
from mlgrad.solver.settings import INTEGRATORS, Time, step_lengths
from mlgrad.solver.simulator import Simulator


class CudaEngine:
    """A `ChunkEngine` on the simulator's device. A step gives the same bits alone as in a chunk."""

    name = "cuda"

    def __init__(self, simulator: Simulator) -> None:
        area = simulator.geometry.area
        self._cells, self._conditions, self._example = len(area), simulator.conditions, area.new_empty(0)
        self.longest_chunk = 0 if simulator.conditions.varies_in_time else MAX_CHUNK
        self._real = np.float32 if area.dtype == torch.float32 else np.float64
        self._gamma, self._room = self._real(simulator.gamma), self._real(simulator.coefficients.room)
        self._tables = Tables(*map(share, build_tables(simulator)))
        self._parameters, self._features = map(share, pack_network(simulator))
        form, self._vertices = network_form(simulator), len(simulator.rings[2]) if simulator.rings else 0
        self._evaluate = evaluate_kernel(form.evaluate) if form else None
        self._reconstruct = [reconstruct_kernel(*reconstruction_parts(simulator, on)) for on in (False, True)]
        self._fluxes = flux_kernel(FLUXES[str(simulator.scheme.flux)])

        packs, ghost_packs = len(self._tables.faces.tensor), len(self._tables.boundary.tensor)
        self._primitives = self._zeros(packs + ghost_packs, 1, WIDTH, 4)
        # Apart, because the copies that fill a pack of faces run on threads of their own.
        self._face_states, self._outflows = (self._zeros(packs + ghost_packs, 3, WIDTH, 4) for _ in range(2))
        self._rates = self._zeros(packs, 1, WIDTH)
        self._held = self._zeros(packs, 3 * form.rows, WIDTH) if form else self._zeros(1, 1, WIDTH)
        self._extremes = self._zeros(len(self._tables.rings.tensor), 2, WIDTH, 4)
        # Neutral tables stand where the CPU has empty ones, whose null pointers Numba may not pass to a kernel.
        self._unforced, self._unit_rates = self._zeros(packs, 1, WIDTH), share(area.new_ones(packs, 1, WIDTH))
        # A stage keeps three states intact: its own, the step's first and the chunk's first.
        self._results = [self._zeros(4, packs, WIDTH) for _ in range(4)]
        self._dt, self._zero = self._zeros(1), self._zeros(1)
        self._least = self._zeros(2, self._cells)  # each cell's density and pressure, since the tally was cleared
        self._fallback_cells, self._first_spoiled = (share(area.new_zeros(1, dtype=torch.int64)) for _ in range(2))

    def load(self, conserved: Tensor) -> Buffer:
        return share(pack_state(conserved.detach().to(self._example)))

    def view(self, field: Buffer) -> Tensor:
        return (field.tensor.view(-1) if field is self._rates else field.tensor.view(4, -1))[..., : self._cells]

    def refresh(self, state: Buffer, time: float, euler_dt: float, hancock_dt: float) -> None:
        lengths = [share(self._example.new_full((1,), length)) for length in (euler_dt, hancock_dt)]
        self._queue_primitives(state, time)
        self._queue_network(*lengths)

    def held(self) -> Tensor | None:
        return unpack_table(self._held.tensor, self._cells).unflatten(0, (-1, 3)) if self._evaluate else None

    def hold(self, outputs: Tensor) -> None:
        self._held.tensor.copy_(pack_table(outputs.flatten(0, 1)))

    def stage(
        self,
        state: Buffer,
        start: Buffer,
        weight: float,
        dt: float,
        time: float,
        predict: bool,
        rates: Buffer | None,
        first_order: Tensor | None,
    ) -> tuple[Buffer, Tally]:
        self._clear_tally(1)
        self._dt.tensor.fill_(dt)
        forced = self._unforced if first_order is None else share(pack_table(first_order.to(self._example)[None]))
        result = self._spare(state, start)
        self._queue_primitives(state, time)
        self._queue_faces(forced, predict)
        self._queue_update(0, state, start, result, rates or self._unit_rates, weight)
        density, pressure, fallback_cells = read(self._least.tensor.amin(1), self._fallback_cells.tensor)
        return result, Tally(density, pressure, int(fallback_cells))

    def wave_rates(self, state: Buffer, time: float) -> tuple[Buffer, float]:
        self._queue_primitives(state, time)
        return self._rates, read(self._queue_rates())[0]

    def mean_square_change(self, new: Buffer, old: Buffer, rates: Buffer) -> float:
        return read(self._queue_change(new, old, rates))[0]

    def face_states(self, state: Buffer, time: float) -> Tensor:
        self._queue_primitives(state, time)
        self._queue_faces(self._unforced, False)
        return unpack_rows(self._face_states.tensor, self._cells)

    def chunk(self, first: Buffer, refreshes: list[bool], settings: Time, constant_step: float | None) -> Chunk:
        self._queue_primitives(first, 0.0)
        self._clear_tally(len(refreshes))
        self._dt.tensor.fill_(constant_step or settings.cfl or 0)
        cfl = self._dt.tensor.new_full((1,), settings.cfl or 0, dtype=torch.float64)  # so dt rounds as on the host
        lengths = step_lengths(settings.integrator, self._zero if settings.steady else self._dt, self._zero)
        rates = self._rates if settings.steady else self._unit_rates
        state, fastest, mean_squares = first, [], []
        for step, refresh in enumerate(refreshes):
            start = state
            if constant_step is None:
                fastest.append(self._queue_rates())
                if not settings.steady:
                    torch.div(cfl, fastest[-1], out=self._dt.tensor)
            if refresh:
                self._queue_network(*lengths)
            for weight, _ in INTEGRATORS[settings.integrator]:
                result = self._spare(state, start, first)
                self._queue_faces(self._unforced, settings.integrator == "hancock")
                self._queue_update(step, state, start, result, rates, weight)
                self._queue_ghosts(self._primitives, self._tables.ghosts)
                state = result
            if settings.steady:
                mean_squares.append(self._queue_change(state, start, rates))
        density, pressure, fallback_cells, sound_steps, *rest = read(
            self._least.tensor.amin(1), self._fallback_cells.tensor, self._first_spoiled.tensor, *fastest, *mean_squares
        )
        tally = Tally(density, pressure, int(fallback_cells))
        return Chunk(state, len(refreshes), tally, int(sound_steps), rest[: len(fastest)], rest[len(fastest) :])

    def _queue_primitives(self, state: Buffer, time: float) -> None:
        """All else that is queued works on these."""
        if self._conditions.varies_in_time:
            self._tables.boundary.tensor.copy_(boundary_table(self._conditions.at(time), self._example))
        launch(decode_kernel, self._cells, state, self._primitives, self._gamma)
        self._queue_ghosts(self._primitives, self._tables.ghosts)

    def _queue_ghosts(self, rows: Buffer, sides: Buffer) -> None:
        if faces := WIDTH * len(self._tables.boundary.tensor):
            launch(ghost_kernel, faces, rows, sides, self._tables.boundary, self._gamma)

    def _queue_network(self, euler_dt: Buffer, hancock_dt: Buffer) -> None:
        if self._evaluate:
            launch(
                self._evaluate, self._cells, self._primitives, self._held, self._tables.slopes, self._tables.neighbours,
                self._parameters, self._features, euler_dt, hancock_dt, self._gamma,
            )  # fmt: skip

    def _queue_faces(self, forced: Buffer, predict: bool) -> None:
        tables = self._tables
        if self._vertices:
            launch(extremes_kernel, self._vertices, self._primitives, self._extremes, tables.rings, tables.ring_sizes)
        launch(
            self._reconstruct[predict], self._cells, self._fallback_cells, self._primitives, self._face_states, forced,
            tables.slopes, tables.faces, tables.neighbours, self._extremes, tables.corners, self._held, self._features,
            self._room, self._dt, self._gamma,
        )  # fmt: skip

    def _queue_update(
        self, step: int, state: Buffer, start: Buffer, result: Buffer, rates: Buffer, weight: float
    ) -> None:
        tables, faces = self._tables, WIDTH * len(self._tables.sides.tensor)
        self._queue_ghosts(self._face_states, tables.sides)
        launch(self._fluxes, faces, self._face_states, self._outflows, tables.sides, tables.spans, self._gamma)
        launch(
            update_kernel, self._cells, self._least, self._first_spoiled, step, state, start, result, self._primitives,
            self._outflows, tables.inverse_areas, rates, self._real(weight), self._dt, self._gamma,
        )  # fmt: skip

    def _queue_rates(self) -> Tensor:
        """Fill `_rates`. Gives the largest [1]."""
        tables = self._tables
        launch(
            wave_rate_kernel, self._cells, self._primitives, self._rates, tables.faces, tables.neighbours, self._gamma
        )
        return self._rates.tensor.view(-1).amax(0, keepdim=True)

    def _queue_change(self, new: Buffer, old: Buffer, rates: Buffer) -> Tensor:
        return mean_square_change(self.view(new), self.view(old), self.view(rates))[None]

    def _clear_tally(self, steps: int) -> None:
        self._least.tensor.fill_(math.inf)
        self._fallback_cells.tensor.zero_()
        self._first_spoiled.tensor.fill_(steps)

    def _spare(self, *in_use: Buffer) -> Buffer:
        return next(result for result in self._results if all(result is not used for used in in_use))

    def _zeros(self, *shape: int) -> Buffer:
        return share(self._example.new_zeros(shape))
