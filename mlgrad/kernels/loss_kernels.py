"""The terms of the training loss on the CPU. Each kernel gives a sum over the cells, and its derivative."""

from collections.abc import Callable
from typing import Any

from mlgrad.kernels.access import Array, At, load, store, transposed
from mlgrad.kernels.adjoint_kernels import add_stencils, as_primitives, store_stencil
from mlgrad.kernels.cells import (
    decoded,
    load_state,
    load_three,
    minus,
    plus,
    scaled,
    stencil_at,
    store_row,
    store_state,
)
from mlgrad.kernels.jit import compiled, inlined, once
from mlgrad.kernels.lanes import align_stack
from mlgrad.kernels.reconstruct import Part
from mlgrad.kernels.tracing import pullback
from mlgrad.physics.gas import Primitive, entropy
from mlgrad.physics.penalties import slope_growth, squared_entropy_made
from mlgrad.physics.pointwise import Value, Vector, like

AREA, IS_CELL = 6, 7  # fields of the table `weights`, after the gradient's three for x and three for y
Stencil = tuple[Primitive, Primitive, Primitive, Primitive]


@inlined
def _entropy_and_flux(conserved: Primitive, gamma: Value) -> tuple[Primitive]:
    state = decoded(conserved, gamma)
    eta = entropy(state, gamma)
    return (Primitive(eta, eta * state.u, eta * state.v, eta),)


@inlined
def _derivative(stencil: Stencil, weights: Array, at: At, field: int) -> tuple[Value, ...]:
    (center, a, b, c), (first, second, third) = stencil, load_three(weights, at, field)
    return plus(
        plus(scaled(first, minus(a, center)), scaled(second, minus(b, center))), scaled(third, minus(c, center))
    )


@inlined
def _tvd(before: Stencil, after: Stencil, weights: Array, at: At, dt: Value) -> Value:
    x, y = _derivative(before, weights, at, 0), _derivative(before, weights, at, 3)
    new_x, new_y = _derivative(after, weights, at, 0), _derivative(after, weights, at, 3)
    return (
        slope_growth(Vector(x[0], y[0]), Vector(new_x[0], new_y[0]))
        + slope_growth(Vector(x[1], y[1]), Vector(new_x[1], new_y[1]))
        + slope_growth(Vector(x[2], y[2]), Vector(new_x[2], new_y[2]))
        + slope_growth(Vector(x[3], y[3]), Vector(new_x[3], new_y[3]))
    )


@inlined
def _entropy(before: Stencil, after: Stencil, weights: Array, at: At, dt: Value) -> Value:
    x = _derivative(before, weights, at, 0)[1] + _derivative(after, weights, at, 0)[1]
    y = _derivative(before, weights, at, 3)[2] + _derivative(after, weights, at, 3)[2]
    return squared_entropy_made(after[0][0] - before[0][0], x + y, load(weights, at, AREA), dt)


# What each penalty reads of a cell's state, and its term.
_PENALTIES: dict[str, tuple[Part, Part]] = {"tvd": (as_primitives, _tvd), "entropy": (_entropy_and_flux, _entropy)}


@inlined
def _of_eight(*arguments: Any) -> tuple[tuple[Value]]:
    """A penalty as `pullback` calls it: the two stencils' states, the penalty and its other arguments."""
    return ((arguments[8](arguments[:4], arguments[4:8], *arguments[9:]),),)


@once
def penalty_kernel(name: str) -> Callable[..., Any]:
    """Adds the penalty over all steps to `total`, and `weight` times its derivative to `of_states`."""
    measure, term = _PENALTIES[name]

    def penalty(
        states: Array,
        of_states: Array,
        total: Array,
        rows: Array,
        of_centers: Array,
        of_sides: Array,
        weights: Array,
        neighbours: Array,
        twins: Array,
        weight: float,
        given_dt: float,
        given_gamma: float,
    ) -> None:
        """`rows`, `of_centers` and `of_sides` are room for two states' worth."""
        align_stack()
        found, dt, gamma = load(total, 0, 0), like(total[0, 0, 0], given_dt), like(total[0, 0, 0], given_gamma)
        for step in range(len(states)):
            old, new = rows[1 - step % 2], rows[step % 2]
            for at in range(len(weights)):
                store_row(new, at, 0, transposed(measure(load_state(states[step], at), gamma)[0]))
            if step == 0:
                continue
            for at in range(len(weights)):
                before, after = stencil_at(at, old, neighbours), stencil_at(at, new, neighbours)
                counts = load(weights, at, IS_CELL)
                found = found + counts * term(before, after, weights, at, dt)
                asked = pullback(_of_eight, before + after, ((counts * weight,),), (term, weights, at, dt), 0)
                store_stencil(of_centers[0], of_sides[0], at, asked[:4])
                store_stencil(of_centers[1], of_sides[1], at, asked[4:])
            for later in range(2):
                state, of_state = states[step - 1 + later], of_states[step - 1 + later]
                for at in range(len(weights)):
                    add_stencils(at, measure, of_state, state, of_centers[later], of_sides[later], twins, gamma)
        store(total, 0, 0, found)

    return compiled(penalty, term)


@inlined
def _squares(x: Primitive) -> Value:
    return x[0] * x[0] + x[1] * x[1] + x[2] * x[2] + x[3] * x[3]


@inlined
def _sizes(x: Primitive) -> Value:
    return abs(x[0]) + abs(x[1]) + abs(x[2]) + abs(x[3])


@inlined
def _distance(conserved: Primitive, reference: Primitive, norm: Part, gamma: Value) -> tuple[tuple[Value]]:
    return ((norm(minus(decoded(conserved, gamma), reference)),),)


@once
def distance_kernel(squared: bool) -> Callable[..., Any]:
    """Adds to `total` the norms of the primitives' error and of the target, and writes the first's derivative."""
    norm = _squares if squared else _sizes

    def distance(
        state: Array, target: Array, of_state: Array, total: Array, weights: Array, given_gamma: float
    ) -> None:
        align_stack()
        error, size, gamma = load(total, 0, 0), load(total, 0, 1), like(total[0, 0, 0], given_gamma)
        for at in range(len(weights)):
            own, counts = load_state(state, at), load(weights, at, IS_CELL)
            reference = decoded(load_state(target, at), gamma)
            error, size = error + counts * norm(minus(decoded(own, gamma), reference)), size + counts * norm(reference)
            store_state(of_state, at, pullback(_distance, (own,), ((counts,),), (reference[:4], norm, gamma), 0)[0])
        store(total, 0, 0, error)
        store(total, 0, 1, size)

    return compiled(distance, norm)
