"""The loops of the CPU engine: one kernel for each kind of job in `schedule.py`.

All have one signature and are called by address, so each is compiled once, whichever others it works with.
"""

from typing import Any, NamedTuple

import numba

from mlgrad.kernels.access import WIDTH, Array, load, seat, store
from mlgrad.kernels.cells import decoded, stencil_at, store_state
from mlgrad.kernels.face_states import fall_back_at, reconstruct_plain_at, store_faces, surely_admissible
from mlgrad.kernels.jit import by_address, inlined, once
from mlgrad.kernels.lane_access import prefetch
from mlgrad.kernels.lanes import align_stack
from mlgrad.kernels.networks import evaluate_at
from mlgrad.kernels.reconstruct import (
    Part,
    bounds_from_neighbours,
    extremes_at,
    increments_plain,
    limited_faces,
    predict_nothing,
)
from mlgrad.kernels.schedule import Schedule
from mlgrad.kernels.tables import THRESHOLD, Tables
from mlgrad.kernels.update import (
    decode_at,
    face_sides,
    ghost_at,
    outflow_at,
    store_outflows,
    store_primitives,
    updated_at,
    wave_rate_at,
)
from mlgrad.physics.fluxes import Flux
from mlgrad.physics.limiters import Limiter
from mlgrad.physics.pointwise import like, minimum

# Fields of `Work.totals`, all but the last of which are minima.
DENSITY, PRESSURE, MINUS_RATE, FALLBACKS = range(4)
# On a larger mesh the loops ask for their tables some packs ahead. A tile is too short for the processor to learn that.
CACHED_CELLS, AHEAD = 50_000, 8


class Work(NamedTuple):
    """All that the kernels read and write, apart from the conserved states."""

    tables: Tables
    schedule: Schedule
    kernels: Array  # the address of each kind of job's kernel, and then that of `team_kernel`
    cells: int
    gamma: float
    room: float
    parameters: Array
    features: Array
    held: Array
    first_order: Array  # empty unless some cells are forced to it
    rates: Array
    extremes: Array
    totals: Array  # a pack for each thread
    # A run that keeps no history lets the third overwrite the first, and the fourth the second.
    primitives: Array
    face_states: Array
    new_primitives: Array
    outflows: Array


class Stage(NamedTuple):
    kinds: int  # a bit for each kind of job to do
    state: Array
    start: Array
    result: Array
    weight: float = 1.0
    dt: float = 0.0
    local: int = 0  # 1 if each cell's step is dt / its rate
    euler_dt: float = 0.0
    hancock_dt: float = 0.0


@inlined
def _enter(works: Any, stages: Any) -> tuple[Work, Stage]:
    align_stack()
    return works[0], stages[0]


@inlined
def _real(work: Work, number: float) -> Any:
    return like(work.totals[0, 0, 0], number)


@inlined
def _with_next(packs: Array, index: int) -> tuple[int, int]:
    """A loop reads the next pack's inputs while it waits for this one's divisions. The last reads its own again."""
    return packs[index], packs[numba.uint64(min(index + 1, len(packs) - 1))]


@once
def decode_kernel(signature: Any) -> int:
    def decode(works: Any, stages: Any, thread: int, first: int, last: int) -> None:
        work, stage = _enter(works, stages)
        for at in work.schedule.order[first:last]:
            decode_at(at, stage.state, work.primitives, _real(work, work.gamma))

    return by_address(decode, signature)


@once
def ghost_kernel(signature: Any) -> int:
    def find_ghosts(works: Any, stages: Any, thread: int, first: int, last: int) -> None:
        work, _ = _enter(works, stages)
        for at in work.schedule.order[first:last]:
            ghost_at(at, work.primitives, work.tables.ghosts, work.tables.boundary, _real(work, work.gamma))

    return by_address(find_ghosts, signature)


@once
def wave_rate_kernel(signature: Any) -> int:
    def wave_rates(works: Any, stages: Any, thread: int, first: int, last: int) -> None:
        work, _ = _enter(works, stages)
        tables, least = work.tables, load(work.totals, thread, MINUS_RATE)
        for at in work.schedule.order[first:last]:
            rate = wave_rate_at(at, work.primitives, tables.faces, tables.neighbours, _real(work, work.gamma))
            store(work.rates, at, 0, rate)
            least = minimum(least, -rate)
        store(work.totals, thread, MINUS_RATE, least)

    return by_address(wave_rates, signature)


@once
def extremes_kernel(signature: Any) -> int:
    def find_extremes(works: Any, stages: Any, thread: int, first: int, last: int) -> None:
        work, _ = _enter(works, stages)
        for at in work.schedule.order[first:last]:
            extremes_at(at, work.tables.ring_sizes[at], work.primitives, work.extremes, work.tables.rings)

    return by_address(find_extremes, signature)


@once
def evaluate_kernel(signature: Any, network: Part) -> int:
    def evaluate(works: Any, stages: Any, thread: int, first: int, last: int) -> None:
        work, stage = _enter(works, stages)
        tables, gamma = work.tables, _real(work, work.gamma)
        for at in work.schedule.order[first:last]:
            center, a, b, c = stencil_at(at, work.primitives, tables.neighbours)
            evaluate_at(
                center, a, b, c, network, tables.slopes, work.parameters, work.features, work.held, at,
                like(gamma, stage.euler_dt), like(gamma, stage.hancock_dt), gamma,
            )  # fmt: skip

    return by_address(evaluate, signature, network)


@inlined
def _prefetch_cell_tables(work: Work, at: int) -> None:
    prefetch(work.tables.slopes, at + AHEAD, 0, THRESHOLD + 1)
    prefetch(work.primitives, at + 16 * AHEAD, 0, 1)  # neighbours read them early
    if work.held.shape[1]:
        prefetch(work.held, at + AHEAD, 0, 12)  # alpha
        prefetch(work.features, at + AHEAD, 0, 7)  # the faces' frames


@once
def reconstruct_kernel(signature: Any, limiter: Limiter, bounds: Part, increments: Part, predict: Part) -> int:
    plain = (bounds, increments, predict) == (bounds_from_neighbours, increments_plain, predict_nothing)

    def reconstruct(works: Any, stages: Any, thread: int, first: int, last: int) -> None:
        work, stage = _enter(works, stages)
        tables, packs, places = work.tables, work.schedule.order[first:last], work.schedule.places
        count = load(work.totals, thread, FALLBACKS)
        least = total = like(count, 1.0)
        room, dt, gamma = _real(work, work.room), _real(work, stage.dt), _real(work, work.gamma)
        center, a, b, c = stencil_at(packs[0], work.primitives, tables.neighbours)
        for index in range(len(packs)):
            at, following = _with_next(packs, index)
            if work.cells > CACHED_CELLS:
                _prefetch_cell_tables(work, at)
            if plain:
                found = reconstruct_plain_at(
                    at, places[at], limiter, work.primitives, work.face_states, tables.slopes, tables.neighbours, room
                )
            else:
                faces = limited_faces(
                    center, a, b, c, limiter, bounds, increments, predict, tables.slopes, tables.faces,
                    work.extremes, tables.corners, work.held, work.features, at, room, dt, gamma,
                )  # fmt: skip
                center, a, b, c = stencil_at(following, work.primitives, tables.neighbours)
                found = store_faces(places[at], faces, work.face_states)
            least, total = minimum(least, found[0]), total + found[1]
        if len(work.first_order) or not surely_admissible(least, total, plain):
            for at in packs:
                count = count + fall_back_at(
                    at, places[at], work.primitives, work.face_states, work.first_order, tables.slopes
                )
            store(work.totals, thread, FALLBACKS, count)

    return by_address(reconstruct, signature, limiter, increments, predict)


@once
def flux_kernel(signature: Any, flux: Flux) -> int:
    def fluxes(works: Any, stages: Any, thread: int, first: int, last: int) -> None:
        work, _ = _enter(works, stages)
        tables, packs, gamma = work.tables, work.schedule.order[first:last], _real(work, work.gamma)
        for at in packs:
            if at >= len(tables.boundary):
                break
            ghost_at(at, work.face_states, tables.sides, tables.boundary, gamma)
        states = face_sides(packs[0], work.face_states, tables.sides)
        for index in range(len(packs)):
            at, following = _with_next(packs, index)
            if work.cells > CACHED_CELLS:
                prefetch(tables.sides, at + 2 * AHEAD, 0, 2)
                prefetch(tables.spans, at + 2 * AHEAD, 0, 3)
            outflow = outflow_at(at, flux, states, tables.spans, gamma)
            states = face_sides(following, work.face_states, tables.sides)
            store_outflows(at, outflow, work.outflows, tables.sides)

    return by_address(fluxes, signature, flux)


@inlined
def _feed_copies(outflows: Array, place: int, last_lane: int) -> None:
    """The copies that fill the last pack have no faces, so they take the outflows of the cell that they copy."""
    for lane in range(last_lane + 1, WIDTH):
        for face in range(3):
            for variable in range(4):
                outflows[place, face, seat(lane), variable] = outflows[place, face, seat(last_lane), variable]


@inlined
def _update_packs(work: Work, stage: Stage, thread: int, packs: Array, rates: Array, given_weight: float) -> None:
    least_density, least_pressure = load(work.totals, thread, DENSITY), load(work.totals, thread, PRESSURE)
    places, weight, dt = work.schedule.places, _real(work, given_weight), _real(work, stage.dt)
    given = stage.state, stage.start, work.outflows, work.tables.inverse_areas, rates, weight, dt
    new = updated_at(packs[0], places[packs[0]], *given)
    for index in range(len(packs)):
        at, following = _with_next(packs, index)
        store_state(stage.result, at, new)
        primitive = decoded(new, _real(work, work.gamma))
        new = updated_at(following, places[following], *given)
        density, pressure = store_primitives(at, primitive, work.new_primitives)
        least_density, least_pressure = minimum(least_density, density), minimum(least_pressure, pressure)
    store(work.totals, thread, DENSITY, least_density)
    store(work.totals, thread, PRESSURE, least_pressure)


@once
def update_kernel(signature: Any) -> int:
    def update(works: Any, stages: Any, thread: int, first: int, last: int) -> None:
        work, stage = _enter(works, stages)
        packs = work.schedule.order[first:last]
        if packs[-1] == len(work.rates) - 1:
            _feed_copies(work.outflows, work.schedule.places[packs[-1]], (work.cells - 1) % WIDTH)
        if stage.local or stage.weight != 1:
            _update_packs(work, stage, thread, packs, work.rates[: len(work.rates) * stage.local], stage.weight)
        else:  # the usual case gets a loop with no branch
            _update_packs(work, stage, thread, packs, work.rates[:0], 1.0)

    return by_address(update, signature)
