"""Many steps on the CPU kernels, forwards and backwards."""

from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mlgrad.kernels.adjoint import loops
from mlgrad.kernels.adjoint.evaluation import Evaluator, Gradients, evaluator_for
from mlgrad.kernels.adjoint.history import Cycle, History, empty_stages, run_stages
from mlgrad.kernels.adjoint.tracing import WithGradient
from mlgrad.kernels.cpu.driver import pin
from mlgrad.kernels.cpu.loops import Call
from mlgrad.kernels.cpu.memory import aligned, empty_like, zeros_like
from mlgrad.kernels.cpu.schedule import BLOCK_VALUES, CONVERTING
from mlgrad.kernels.cpu.work import build_work, kernel_addresses
from mlgrad.kernels.layout.access import WIDTH
from mlgrad.kernels.layout.tables import pack_state, slot_positions
from mlgrad.kernels.networks.forms import runs_in_kernels
from mlgrad.kernels.stage.reconstruct import reconstruction_formulas
from mlgrad.physics.gas import Conserved, admissible, primitive_state
from mlgrad.physics.reconstruction import STEP_FACTOR
from mlgrad.solver.discretization import Discretization
from mlgrad.solver.integrators import Integrator


class Plan(NamedTuple):
    integrator: Integrator
    steps: int
    span: int  # steps between the states that are given back
    local: bool = False  # `dt` is a CFL number, and each cell takes its own step. No gradient flows through its rate
    refresh: int | None = None  # in place of the scheme's


def can_fuse(discretization: Discretization) -> bool:
    """The kernels differentiate a built-in scheme, less the vertex limiter, on a fixed mesh with fixed boundaries."""
    area, conditions = discretization.geometry.area, discretization.conditions
    built_in = runs_in_kernels(discretization.scheme, discretization.network) and not discretization.rings
    fixed = (boundary := conditions.at(0.0)) is None or not (
        conditions.varies_in_time or boundary.prescribed.requires_grad
    )
    return built_in and fixed and area.is_cpu and not area.requires_grad


class FusedRollout:
    """`Simulator.step` on packed arrays, and the cotangents of its state and its network."""

    def __init__(self, discretization: Discretization) -> None:
        self._discretization, self._work = discretization, build_work(discretization, 1, None)
        self._kernels, sides = cache(partial(kernel_addresses, discretization, self._work)), self._work.tables.sides
        self._ghost = discretization.conditions.kernel_ghost
        self.twins = slot_positions(discretization.geometry.twin, self._work.cells).numpy()
        self._owners = sides // BLOCK_VALUES * (4 * WIDTH) + sides % (4 * WIDTH)

    def advanced(self, conserved: Tensor, dt: float, integrator: Integrator, steps: int) -> Tensor:
        """The state [4, N] after `steps`, with no gradient."""
        network, plan = evaluator_for(self._discretization), Plan(integrator, steps, steps)
        (end,), _ = self.forward(pack_state(conserved).numpy(), network, dt, plan, False)
        return torch.from_numpy(end).flatten(1)[:, : self._work.cells]

    def forward(
        self, state: np.ndarray, network: Evaluator, dt: float, plan: Plan, remember: bool
    ) -> tuple[np.ndarray, History]:
        """The state after each span, and a history, which serves `backward` only with `remember`."""
        discretization, work, weights = self._discretization, self._work, np.array(plan.integrator.weights)
        each, count = len(weights), len(weights) * plan.steps
        if remember:
            stages = empty_stages(work, state, (count + 1, count + 1, count, plan.steps if plan.local else 1))
        else:
            stages = empty_stages(work, state, (count + 1 if plan.span < plan.steps else each + 1, 1, 1, 1))
        (states, primitives, face_states, _), cycles = stages, []
        work = work._replace(
            kernels=self._kernels(plan.integrator.predicts),
            features=network.features,
            outflows=empty_like(work.face_states) if remember else face_states[0],
            totals=empty_like(work.totals),
            squares=work.squares.copy(),
        )
        seen = discretization.correction.seen_step(plan.integrator, 0.0 if plan.local else dt)
        numbers, refresh = (float(dt), int(plan.local), float(seen)), plan.refresh or discretization.scheme.refresh
        states[0], kinds = state, CONVERTING
        for first in range(0, plan.steps, refresh):
            steps, memory = range(first, min(first + refresh, plan.steps)), None
            number, last = each * steps.start, each * steps.stop
            if discretization.network is not None:
                start = states[number % len(states)]
                work = work._replace(primitives=primitives[number % len(primitives)])
                work, call, memory = network.forward(work, Call(kinds, start, start, start, 1.0, *numbers), remember)
                kinds = call.kinds
            pinned = pin(work)
            while number < last:
                number, kinds = run_stages(pinned, stages, weights, number, last, kinds, numbers), 0
                if number < last:
                    _keep_where_inadmissible(
                        states[(number + 1) % len(states)], states[number % len(states)], work.gamma
                    )
                    number, kinds = number + 1, CONVERTING
            if remember:
                cycles.append(Cycle(steps, work.outputs, memory))
        ends = each * np.arange(plan.span, plan.steps + 1, plan.span)
        return aligned(states[ends % len(states)]), History(stages, cycles)

    def backward(
        self,
        cotangents: np.ndarray,
        network: Evaluator,
        dt: float,
        plan: Plan,
        history: History,
        to_start: bool = False,
        clip: float | None = None,
        of_factors: np.ndarray | float = 0.0,
    ) -> tuple[np.ndarray, Gradients]:
        """The first state's cotangent, which is whole only with `to_start`, and those of `network.tensors`.

        Each step's are cut off at `clip` times the largest given, so that a few unstable cells cannot drown the rest.
        `of_factors` [blocks, WIDTH] is a further cotangent, of `History.mean_log_factors`.
        """
        discretization, tables, gamma = self._discretization, self._work.tables, self._work.gamma
        through_fluxes = loops.flux_adjoint_kernel(discretization.flux, self._ghost)
        through_faces = loops.stencil_adjoint_kernel(*reconstruction_formulas(discretization, plan.integrator.predicts))
        through_state, scalars = loops.state_adjoint_kernel(self._ghost), (self._work.bound_scale, dt, gamma)
        (states, primitives, face_states, all_rates), weights = history.stages, plan.integrator.weights
        examples = states[0], primitives[0], face_states[0], history.cycles[0].outputs
        grad_state, per_area, grad_sides, grad_outputs = map(zeros_like, examples)
        grad = loops.Cotangents(grad_state, empty_like(grad_state), grad_sides, self.twins)
        found, largest = network.no_gradients(), clip and clip * float(abs(cotangents).max())
        of_factors, has_factors = of_factors / len(face_states), plan.local and grad_outputs.shape[1] > STEP_FACTOR
        for steps, outputs, memory in reversed(history.cycles):
            read = WithGradient(outputs, grad_outputs), network.features
            for step in reversed(steps):
                if (step + 1) % plan.span == 0:
                    grad_state += cotangents[step // plan.span]
                if largest:
                    np.clip(grad_state, -largest, largest, out=grad_state)
                rates = slower = all_rates[step] if plan.local else all_rates[0, :0]
                grad_start, first = [], step * len(weights)
                for number, weight in reversed(list(enumerate(weights, first))):
                    if weight != 1:
                        grad_start.append((1 - weight) * grad_state)
                        grad_state *= weight
                    if has_factors:
                        start, state, result = states[first], states[number], states[number + 1]
                        change = result - state if weight == 1 else (result - start) / weight + start - state
                        of_logarithm = np.einsum("vbl,vbl->bl", change, grad_state) + of_factors
                        grad_outputs[:, STEP_FACTOR] += of_logarithm / outputs[:, STEP_FACTOR]
                        slower = np.divide(rates, outputs[:, STEP_FACTOR, None], out=empty_like(rates))
                    through_fluxes(grad, face_states[number], per_area, self._owners, tables, scalars, slower)
                    through_faces(grad, primitives[number], read, tables, scalars, rates)
                    to_state = partial(through_state, grad, states[number], primitives[number], tables, gamma)
                    if wanted := to_start or number > 0:
                        to_state()
                for term in grad_start:
                    grad_state += term
            if memory is not None:
                network.backward(memory, grad, grad_outputs, found, to_state if wanted else None)
                grad_outputs[:] = 0
        return grad_state, network.totals(found)


def _keep_where_inadmissible(result: np.ndarray, state: np.ndarray, gamma: float) -> None:
    """A stand-in for a `Simulation`'s retry. Were such windows dropped, nothing would teach a network to avoid them."""
    with np.errstate(all="ignore"):
        np.copyto(result, state, where=~admissible(primitive_state(Conserved(*result), gamma)))
