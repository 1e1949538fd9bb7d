"""Setting up what the CPU kernels work on."""

from functools import cache

import numba
import numpy as np
from numba import types

from mlgrad.kernels import cpu_kernels as kernels
from mlgrad.kernels.access import WIDTH
from mlgrad.kernels.cpu_driver import team_kernel
from mlgrad.kernels.cpu_kernels import Stage, Work
from mlgrad.kernels.memory import aligned, zeros
from mlgrad.kernels.packing import network_form, pack_network, reconstruction_parts
from mlgrad.kernels.schedule import plan, relocated
from mlgrad.kernels.tables import Tables, build_tables
from mlgrad.physics.fluxes import FLUXES
from mlgrad.solver.simulator import Simulator


def build_work(simulator: Simulator, threads: int, tile_cells: int | None) -> Work:
    """With no `tile_cells`, the mesh is one tile and its face states are in its own order. `kernels` is still empty."""
    tables = Tables(*map(aligned, build_tables(simulator, threads)))
    packs, real, form = len(tables.slopes), tables.slopes.dtype, network_form(simulator)
    tile_packs = tile_cells // WIDTH if tile_cells else packs
    schedule = plan(tables, len(tables.rings) if simulator.rings else 0, threads, tile_packs)
    tables.sides[...] = relocated(tables.sides, schedule.places)
    parameters, features = (aligned(values.detach()) for values in pack_network(simulator))
    primitives = zeros((len(schedule.places), 1, WIDTH, 4), real)
    face_states = zeros((int(schedule.places.max()) + 1, 3, WIDTH, 4), real)
    return Work(
        tables,
        schedule,
        kernels=np.zeros(0, np.int64),
        cells=len(simulator.geometry.area),
        gamma=simulator.gamma,
        room=simulator.coefficients.room,
        parameters=parameters,
        features=features,
        held=zeros((packs, 3 * form.rows if form else 0, WIDTH), real),
        first_order=zeros((0, 1, WIDTH), real),
        rates=zeros((packs, 1, WIDTH), real),
        extremes=zeros((len(tables.rings), 2, WIDTH, 4), real),
        totals=zeros((threads, 4, WIDTH), real),
        primitives=primitives,
        face_states=face_states,
        new_primitives=primitives,
        outflows=face_states,
    )


class Kernels:
    """The values of `Work.kernels` with and without Hancock's predictor. Each compiles on first use."""

    def __init__(self, simulator: Simulator, work: Work) -> None:
        stage = Stage(0, work.rates, work.rates, work.rates)
        pointers = (types.CPointer(numba.typeof(value)) for value in (work, stage))
        signature = types.void(*pointers, types.int64, types.int64, types.int64)
        form, flux, rings = network_form(simulator), FLUXES[str(simulator.scheme.flux)], bool(simulator.rings)
        parts, parallel = [reconstruction_parts(simulator, predict) for predict in (False, True)], len(work.totals) > 1

        def addresses(predict: bool) -> np.ndarray:
            found = [
                kernels.decode_kernel(signature),
                kernels.ghost_kernel(signature) if len(work.tables.boundary) else 0,
                kernels.extremes_kernel(signature) if rings else 0,
                kernels.wave_rate_kernel(signature),
                kernels.evaluate_kernel(signature, form.evaluate) if form else 0,
                kernels.reconstruct_kernel(signature, *parts[predict]),
                kernels.flux_kernel(signature, flux),
                kernels.update_kernel(signature),
                team_kernel(signature) if parallel else 0,
            ]
            return np.array(found, np.int64)

        self.addresses = cache(addresses)
