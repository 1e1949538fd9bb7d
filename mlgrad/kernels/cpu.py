"""The Numba engine."""

import math
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from mlgrad.kernels.access import WIDTH
from mlgrad.kernels.cpu_kernels import (
    evaluate_kernel,
    extremes_kernel,
    reconstruct_kernel,
    update_kernel,
    wave_rate_kernel,
)
from mlgrad.kernels.packing import network_form, pack_network, reconstruction_parts
from mlgrad.kernels.tables import (
    Tables,
    boundary_rows,
    build_tables,
    pack_state,
    pack_table,
    tile_schedule,
    unpack_table,
)
from mlgrad.physics.fluxes import FLUXES
from mlgrad.solver.engine import Tally
from mlgrad.solver.simulator import Simulator

CELLS_PER_THREAD = 1000  # with fewer, waking a thread costs more than it saves
TILE_CELLS = 32768
CACHE_LINE = 64


class NumbaEngine:
    """An `Engine` on the CPU. Its results do not depend on the number of threads."""

    name = "numba"

    def __init__(self, simulator: Simulator, threads: int | None) -> None:
        self._cells, self._gamma = len(simulator.geometry.area), simulator.gamma
        self._conditions = simulator.conditions
        self._example = simulator.geometry.area.new_empty(0)
        tables = build_tables(simulator)
        self._tables = Tables(*map(_fast_copy, tables))
        self._tiles = tile_schedule(tables.neighbours, TILE_CELLS // WIDTH)
        form, (parameters, features) = network_form(simulator), pack_network(simulator)
        self._parameters, self._features = parameters.numpy(), _fast_copy(features)

        available = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
        threads = max(1, min(threads or available, available, self._cells // CELLS_PER_THREAD))
        self._threads, self._room = threads, simulator.coefficients.room
        self._evaluate = evaluate_kernel(form.evaluate, threads > 1) if form else None
        self._find_extremes = extremes_kernel(threads > 1) if simulator.rings else None
        self._reconstruct = [
            reconstruct_kernel(*reconstruction_parts(simulator, on), threads > 1) for on in (False, True)
        ]
        self._update = update_kernel(FLUXES[str(simulator.scheme.flux)], threads > 1)
        self._wave_rates = wave_rate_kernel(threads > 1)

        packs = len(tables.faces)
        self._totals = self._zeros(threads, 2, WIDTH)
        self._face_states = self._zeros(packs, 3, WIDTH, 4)
        self._rates, self._absent = self._zeros(packs, 1, WIDTH), self._zeros(0, 1, WIDTH)
        self._held = self._zeros(packs, 3 * form.rows if form else 0, WIDTH)
        self._extremes = self._zeros(len(tables.rings), 2, WIDTH, 4)
        self._moving = math.nan, self._tables.boundary  # the last time that was asked for, and the boundary then
        self._results = [self._zeros(packs, 1, WIDTH, 4) for _ in range(3)]

    def load(self, conserved: Tensor) -> np.ndarray:
        return pack_state(conserved.detach().to(self._example)).numpy()

    def view(self, field: np.ndarray) -> Tensor:
        values = field.reshape(-1, 4)[: self._cells].T if field.ndim == 4 else field.reshape(-1)[: self._cells]
        return torch.from_numpy(values)

    def refresh(self, state: np.ndarray, time: float, euler_dt: float, hancock_dt: float) -> None:
        if self._evaluate:
            tables = self._tables
            self._evaluate(
                self._threads, state, self._held, tables.slopes, tables.neighbours, tables.edges, self._boundary(time),
                self._parameters, self._features, euler_dt, hancock_dt, self._gamma,
            )  # fmt: skip

    def held(self) -> Tensor | None:
        return unpack_table(torch.from_numpy(self._held), self._cells).unflatten(0, (-1, 3)) if self._evaluate else None

    def hold(self, outputs: Tensor) -> None:
        self._held[:] = pack_table(outputs.flatten(0, 1).cpu()).numpy()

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
        for result in self._results:
            if result is not state and result is not start:
                break
        slopes, faces, neighbours, twins, edges, _, corners, rings, ring_sizes = self._tables
        totals, face_states, boundary, gamma = self._totals, self._face_states, self._boundary(time), self._gamma
        forced = self._absent if first_order is None else pack_table(first_order.to(self._example)[None]).numpy()
        local = self._absent if rates is None else rates
        min_density, min_pressure, fallback_cells = math.inf, math.inf, 0
        if self._find_extremes:
            self._find_extremes(self._threads, state, self._extremes, rings, ring_sizes, gamma)
        for tile, ready in self._tiles:
            fallback_cells += self._reconstruct[predict](
                tile, totals, state, face_states, forced, slopes, faces, neighbours, edges, boundary,
                self._extremes, corners, self._held, self._features, self._room, dt, gamma,
            )  # fmt: skip
            density, pressure = self._update(
                ready, totals, state, start, result, face_states, local,
                faces, twins, edges, boundary, weight, dt, gamma,
            )  # fmt: skip
            min_density, min_pressure = min(min_density, density), min(min_pressure, pressure)
        return result, Tally(min_density, min_pressure, fallback_cells)

    def wave_rates(self, state: np.ndarray, time: float) -> tuple[np.ndarray, float]:
        faces, edges, boundary = self._tables.faces, self._tables.edges, self._boundary(time)
        return self._rates, self._wave_rates(self._totals, state, self._rates, faces, edges, boundary, self._gamma)

    def face_states(self, state: np.ndarray, time: float) -> Tensor:
        self.stage(state, state, 1.0, 0.0, time, False, None, None)
        return torch.tensor(self._face_states).permute(3, 1, 0, 2).flatten(2)[..., : self._cells]

    def _boundary(self, time: float) -> np.ndarray:
        if self._conditions.varies_in_time and time != self._moving[0]:
            self._moving = time, boundary_rows(self._conditions.at(time), self._example).numpy()
        return self._moving[1]

    def _zeros(self, *shape: int) -> np.ndarray:
        return _fast_copy(self._example.new_zeros(()).expand(shape))


def _fast_copy(tensor: Tensor) -> Any:
    """In NumPy's memory, which asks for huge pages as PyTorch's does not, and starting on a cache line."""
    source = tensor.numpy()
    memory = np.empty(source.nbytes + CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % CACHE_LINE
    array = memory[start : start + source.nbytes].view(source.dtype).reshape(source.shape)
    array[...] = source
    return array
