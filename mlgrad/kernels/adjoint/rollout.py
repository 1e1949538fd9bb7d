"""Many steps on the CPU kernels, forwards and backwards."""

from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mlgrad.kernels.adjoint import loops
from mlgrad.kernels.adjoint.tracing import WithGradient
from mlgrad.kernels.cpu.driver import run_stage
from mlgrad.kernels.cpu.loops import Call
from mlgrad.kernels.cpu.memory import aligned, empty_like, zeros, zeros_like
from mlgrad.kernels.cpu.schedule import BLOCK_VALUES, CONVERTING, EVALUATING, STEPPING
from mlgrad.kernels.cpu.work import build_work, kernel_addresses
from mlgrad.kernels.layout.access import WIDTH
from mlgrad.kernels.layout.tables import pack_state, slot_positions
from mlgrad.kernels.networks.forms import network_formula, pack_network, runs_in_kernels
from mlgrad.kernels.stage.reconstruct import reconstruction_formulas
from mlgrad.physics.gas import Conserved, admissible, primitive_state
from mlgrad.physics.ghosts import ghost_by_code
from mlgrad.solver.discretization import Discretization
from mlgrad.solver.integrators import Integrator

History = list[tuple[np.ndarray, ...]]  # each stage's state, primitives, face states and network outputs
States = list[np.ndarray]
Packed = tuple[np.ndarray, np.ndarray]  # a network's parameters and features


class Plan(NamedTuple):
    integrator: Integrator
    steps: int
    span: int  # steps between the states that are given back


def can_fuse(discretization: Discretization) -> bool:
    """The kernels differentiate a built-in scheme, less the vertex limiter, on a fixed mesh with fixed boundaries."""
    area, conditions, boundary = (
        discretization.geometry.area,
        discretization.conditions,
        discretization.conditions.at(0),
    )
    built_in = runs_in_kernels(discretization.scheme, discretization.network) and not discretization.rings
    fixed = boundary is None or not (conditions.varies_in_time or boundary.prescribed.requires_grad)
    return built_in and fixed and area.is_cpu and not area.requires_grad


class FusedRollout:
    """`Simulator.step` on packed arrays, and the cotangents of its state and its packed network."""

    def __init__(self, discretization: Discretization) -> None:
        self._discretization, self._work = discretization, build_work(discretization, 1, None)
        self._kernels, sides = cache(partial(kernel_addresses, discretization, self._work)), self._work.tables.sides
        self._evaluate, self._ghost = network_formula(discretization), ghost_by_code()
        self.twins = slot_positions(discretization.geometry.twin, self._work.cells).numpy()
        self._owners = sides // BLOCK_VALUES * (4 * WIDTH) + sides % (4 * WIDTH)

    def advanced(self, conserved: Tensor, dt: float, integrator: Integrator, steps: int) -> Tensor:
        """The state [4, N] after `steps`, with no gradient."""
        parameters, features = (aligned(each.detach()) for each in pack_network(self._discretization))
        (end,) = self.forward(
            pack_state(conserved).numpy(), (parameters, features), dt, Plan(integrator, steps, steps), None
        )
        return torch.from_numpy(end).flatten(1)[:, : self._work.cells]

    def forward(self, state: np.ndarray, network: Packed, dt: float, plan: Plan, history: History | None) -> States:
        work, seen, states = self._work, self._discretization.correction.seen_step(plan.integrator, dt), []
        kernels, outflows = self._kernels(plan.integrator.predicts), empty_like(work.face_states)
        work = work._replace(kernels=kernels, totals=empty_like(work.totals), outflows=outflows)
        work = work._replace(parameters=network[0], features=network[1])
        primitives, outputs, pending = empty_like(work.primitives), work.outputs, CONVERTING
        for step in range(plan.steps):
            if self._evaluate and step % self._discretization.scheme.refresh == 0:
                outputs, pending = empty_like(outputs), pending | EVALUATING
            start = state
            for weight in plan.integrator.weights:
                result, new = empty_like(state), empty_like(primitives)
                face_states = outflows if history is None else empty_like(outflows)
                own = work._replace(outputs=outputs, primitives=primitives, face_states=face_states, new_primitives=new)
                least_density = run_stage(own, Call(STEPPING | pending, state, start, result, weight, dt, 0, seen))[0]
                pending = 0
                if not least_density > 0:
                    _keep_where_inadmissible(result, state, work.gamma)
                    pending = CONVERTING
                if history is not None:
                    history.append((state, primitives, face_states, outputs))
                state, primitives = result, new
            if (step + 1) % plan.span == 0:
                states.append(state)
        return states

    def backward(
        self, cotangents: np.ndarray, network: Packed, dt: float, plan: Plan, history: History
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        discretization, tables, gamma = self._discretization, self._work.tables, self._work.gamma
        through_fluxes = loops.flux_adjoint_kernel(discretization.flux, self._ghost)
        through_faces = loops.stencil_adjoint_kernel(*reconstruction_formulas(discretization, plan.integrator.predicts))
        to_state, scalars = loops.state_adjoint_kernel(self._ghost), (self._work.bound_scale, dt, gamma)
        grad_state, per_area, grad_sides, grad_outputs = map(zeros_like, history[0])
        grad, stages = loops.Cotangents(grad_state, empty_like(grad_state), grad_sides, self.twins), reversed(history)
        grad_packed = zeros((1, len(network[0]), WIDTH), grad_state.dtype), zeros_like(network[1])
        for step in reversed(range(plan.steps)):
            if (step + 1) % plan.span == 0:
                grad_state += cotangents[step // plan.span]
            grad_start = []
            for weight in reversed(plan.integrator.weights):
                state, primitives, face_states, values = next(stages)
                if weight != 1:
                    grad_start.append((1 - weight) * grad_state)
                    grad_state *= weight
                outputs = WithGradient(values, grad_outputs)
                through_fluxes(grad, face_states, per_area, self._owners, tables, scalars)
                through_faces(grad, primitives, (outputs, network[1]), tables, scalars)
                to_state(grad, state, primitives, tables, gamma)
            for term in grad_start:
                grad_state += term
            if self._evaluate and step % discretization.scheme.refresh == 0:
                through_network = loops.network_adjoint_kernel(self._evaluate, len(network[0]))
                seen = discretization.correction.seen_step(plan.integrator, dt), gamma
                through_network(grad, primitives, tuple(map(WithGradient, network, grad_packed)), outputs, tables, seen)
                to_state(grad, state, primitives, tables, gamma)
                grad_outputs[:] = 0
        return grad_state, grad_packed[0][0].sum(1), grad_packed[1]


def _keep_where_inadmissible(result: np.ndarray, state: np.ndarray, gamma: float) -> None:
    """A stand-in for a `Simulation`'s retry. Were such windows dropped, nothing would teach a network to avoid them."""
    with np.errstate(all="ignore"):
        np.copyto(result, state, where=~admissible(primitive_state(Conserved(*result), gamma)))
