"""The terms of the training loss on the CPU. Each kernel gives a sum over the cells, and its derivative."""

from typing import Any

from mlgrad.kernels.adjoint.loops import gathered, store_stencil
from mlgrad.kernels.adjoint.tracing import pullback
from mlgrad.kernels.cpu.jit import compiled, inlined
from mlgrad.kernels.cpu.lanes import align_stack
from mlgrad.kernels.layout import cells
from mlgrad.kernels.layout.access import Array, At, load, store, transposed
from mlgrad.kernels.layout.cells import load_state, minus, plus, primitives_of, scaled, stencil_at, store_state
from mlgrad.physics.gas import Primitive
from mlgrad.physics.losses import Sample
from mlgrad.physics.pointwise import Formula, Value, like
from mlgrad.threads import once

X, Y, AREA, IS_CELL = 0, 3, 6, 7  # fields of the table `weights`, whose first six are the gradient's


@inlined
def _derivative(stencil: Any, weights: Array, at: At, field: int) -> Primitive:
    (center, a, b, c), (first, second, third) = stencil, cells.load_three(weights, at, field)
    two = plus(scaled(first, minus(a, center)), scaled(second, minus(b, center)))
    return cells.as_primitive(plus(two, scaled(third, minus(c, center))))


@inlined
def _sample(stencil: Any, weights: Array, at: At) -> Sample:
    return Sample(stencil[0], _derivative(stencil, weights, at, X), _derivative(stencil, weights, at, Y))


@inlined
def _penalty(both: Any, term: Formula, weights: Array, at: At, dt: Value) -> tuple[tuple[Value]]:
    return ((term(_sample(both[:4], weights, at), _sample(both[4:], weights, at), load(weights, at, AREA), dt),),)


@inlined
def _measured(conserved: Any, measure: Formula, gamma: Value) -> tuple[Primitive]:
    return (measure(primitives_of(conserved[0], gamma), gamma),)


@once
def penalty_kernel(measure: Formula, term: Formula) -> Formula:
    """Adds the penalty over all steps to `total`, and `weight` times its derivative to `grad_states`."""

    def penalty(states: Array, grad_states: Array, total: Array, workspace: Any, tables: Any, scalars: Any) -> None:
        align_stack()
        (rows, grad_centers, grad_sides), (weights, neighbours, twins), weight = workspace, tables, scalars[0]
        found, dt, gamma = load(total, 0, 0), like(total[0, 0, 0], scalars[1]), like(total[0, 0, 0], scalars[2])
        for step in range(len(states)):
            old, new = rows[1 - step % 2], rows[step % 2]
            for at in range(len(weights)):
                cells.store_row(new, at, 0, transposed(_measured((load_state(states[step], at),), measure, gamma)[0]))
            if step == 0:
                continue
            for at in range(len(weights)):
                both, counts = (
                    stencil_at(at, old, neighbours) + stencil_at(at, new, neighbours),
                    load(weights, at, IS_CELL),
                )
                found = found + counts * _penalty(both, term, weights, at, dt)[0][0]
                asked = pullback(_penalty, both, ((counts * weight,),), (term, weights, at, dt), 0)
                store_stencil(grad_centers[0], grad_sides[0], at, asked[:4])
                store_stencil(grad_centers[1], grad_sides[1], at, asked[4:])
            for later in range(2):
                state, grad_state = states[step - 1 + later], grad_states[step - 1 + later]
                for at in range(len(weights)):
                    grad = gathered(at, grad_centers[later], grad_sides[later], twins)
                    (change,) = pullback(_measured, (load_state(state, at),), (grad,), (measure, gamma), 0)
                    store_state(grad_state, at, plus(load_state(grad_state, at), change))
        store(total, 0, 0, found)

    return compiled(penalty, measure, term)


@inlined
def _sizes(conserved: Any, target: Any, term: Formula, gamma: Value) -> tuple[tuple[Value, Value]]:
    return (term(minus(primitives_of(conserved[0], gamma), target), cells.as_primitive(target)),)


@once
def distance_kernel(term: Formula) -> Formula:
    """Adds the two sizes of a data term to `total`, and writes the first's derivative."""

    def distance(state: Array, target: Array, grad_state: Array, total: Array, weights: Array, given: float) -> None:
        align_stack()
        error, size, gamma = load(total, 0, 0), load(total, 0, 1), like(total[0, 0, 0], given)
        for at in range(len(weights)):
            own, counts = (load_state(state, at),), load(weights, at, IS_CELL)
            rest = primitives_of(load_state(target, at), gamma)[:4], term, gamma
            (found,) = _sizes(own, *rest)
            error, size = error + counts * found[0], size + counts * found[1]
            store_state(grad_state, at, pullback(_sizes, own, ((counts, like(counts, 0.0)),), rest, 0)[0])
        store(total, 0, 0, error)
        store(total, 0, 1, size)

    return compiled(distance, term)
