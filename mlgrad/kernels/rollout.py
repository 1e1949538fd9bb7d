"""Many differentiable steps as one PyTorch operation, forward and backward on the CPU kernels."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mlgrad.kernels import adjoint_kernels
from mlgrad.kernels.access import WIDTH
from mlgrad.kernels.cpu_driver import DECODING, EVALUATING, STEPPING, run_stage
from mlgrad.kernels.cpu_kernels import Stage
from mlgrad.kernels.cpu_work import Kernels, build_work
from mlgrad.kernels.memory import aligned, empty_like, zeros, zeros_like
from mlgrad.kernels.packing import network_form, pack_network, reconstruction_parts, runs_in_kernel
from mlgrad.kernels.schedule import PACK_VALUES
from mlgrad.kernels.tables import pack_state, slot_positions, unpack_states
from mlgrad.physics.fluxes import FLUXES
from mlgrad.physics.gas import Conserved, admissible, primitive_state
from mlgrad.solver.settings import INTEGRATORS, step_lengths
from mlgrad.solver.simulator import Simulator

History = list[tuple[np.ndarray, ...]]  # each stage's state, primitives, face states and network outputs
States = list[np.ndarray]
Network = tuple[np.ndarray, np.ndarray]  # its parameters and features


class Plan(NamedTuple):
    integrator: str
    steps: int
    span: int  # steps between the states that are given back


def can_fuse(simulator: Simulator) -> bool:
    """The kernels differentiate a built-in scheme, less the vertex limiter, on a fixed mesh with fixed boundaries."""
    area, boundary = simulator.geometry.area, simulator.conditions.at(0.0)
    built_in = runs_in_kernel(simulator.network) and not callable(simulator.scheme.flux) and not simulator.rings
    fixed = boundary is None or not (simulator.conditions.varies_in_time or boundary.prescribed.requires_grad)
    return built_in and fixed and area.is_cpu and not area.requires_grad


class FusedRollout:
    """`simulator.step`, with gradients to the state and the network."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator, self._work = simulator, build_work(simulator, 1, None)
        self._kernels, sides = Kernels(simulator, self._work), self._work.tables.sides
        self._form, self._flux = network_form(simulator), FLUXES[str(simulator.scheme.flux)]
        self.twins = slot_positions(simulator.geometry.twin, self._work.cells).numpy()
        self._cells_of_faces = sides // PACK_VALUES * (4 * WIDTH) + sides % (4 * WIDTH)

    def __call__(
        self, conserved: Tensor, dt: Tensor, steps: int, integrator: str = "euler", span: int | None = None
    ) -> Tensor:
        """From states [B, 4, N], those after every `span` of `steps` steps of dt [B]: [steps / span, B, 4, N]."""
        plan = Plan(integrator, steps, span or steps)
        job = self, dt.flatten().tolist(), plan, torch.is_grad_enabled()
        return _Rollout.apply(conserved, *pack_network(self._simulator), job)

    def forward(self, state: np.ndarray, network: Network, dt: float, plan: Plan, history: History | None) -> States:
        work, lengths, states = self._work, step_lengths(plan.integrator, dt), []
        kernels, outflows = self._kernels.addresses(plan.integrator == "hancock"), empty_like(work.face_states)
        work = work._replace(
            kernels=kernels,
            parameters=network[0],
            features=network[1],
            totals=empty_like(work.totals),
            outflows=outflows,
        )
        primitives, held, pending = empty_like(work.primitives), work.held, DECODING
        for step in range(plan.steps):
            if self._form and step % self._simulator.scheme.refresh == 0:
                held, pending = empty_like(held), pending | EVALUATING
            start = state
            for weight, _ in INTEGRATORS[plan.integrator]:
                result, following = empty_like(state), empty_like(primitives)
                face_states = outflows if history is None else empty_like(outflows)
                own = work._replace(held=held, primitives=primitives, face_states=face_states, new_primitives=following)
                least_density, *_ = run_stage(
                    own, Stage(STEPPING | pending, state, start, result, weight, dt, 0, *lengths)
                )
                pending = 0
                if not least_density > 0:
                    _keep_where_spoiled(result, state, work.gamma)
                    pending = DECODING
                if history is not None:
                    history.append((state, primitives, face_states, held))
                state, primitives = result, following
            if (step + 1) % plan.span == 0:
                states.append(state)
        return states

    def backward(
        self, cotangents: np.ndarray, network: Network, dt: float, plan: Plan, history: History
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        work, tables, gamma = self._work, self._work.tables, self._work.gamma
        parts = reconstruction_parts(self._simulator, plan.integrator == "hancock")
        of_state, per_area, of_sides, of_held = map(zeros_like, history[0])
        of_parameters, of_features = zeros((1, len(network[0]), WIDTH), of_state.dtype), zeros_like(network[1])
        of_centers, stages = empty_like(of_state), reversed(history)

        def gather(state: np.ndarray, primitives: np.ndarray) -> None:
            adjoint_kernels.state_adjoint(
                of_state, state, primitives, of_centers, of_sides,
                self.twins, tables.sides, tables.ghosts, tables.boundary, gamma,
            )  # fmt: skip

        for step in reversed(range(plan.steps)):
            if (step + 1) % plan.span == 0:
                of_state += cotangents[step // plan.span]
            of_start = []
            for weight, _ in reversed(INTEGRATORS[plan.integrator]):
                state, primitives, face_states, held = next(stages)
                if weight != 1:
                    of_start.append((1 - weight) * of_state)
                    of_state *= weight
                adjoint_kernels.flux_adjoint_kernel(self._flux)(
                    of_state, per_area, face_states, of_sides, tables.inverse_areas,
                    self._cells_of_faces, tables.sides, tables.spans, tables.boundary, dt, gamma,
                )  # fmt: skip
                adjoint_kernels.stencil_adjoint_kernel(*parts)(
                    primitives, of_centers, of_sides, held, of_held,
                    tables.slopes, tables.faces, tables.neighbours, network[1], work.room, dt, gamma,
                )  # fmt: skip
                gather(state, primitives)
            for share in of_start:
                of_state += share
            if self._form and step % self._simulator.scheme.refresh == 0:
                adjoint_kernels.network_adjoint_kernel(self._form.evaluate, len(network[0]))(
                    primitives, of_centers, of_sides, of_held, of_parameters, of_features,
                    tables.slopes, tables.neighbours, *network, *step_lengths(plan.integrator, dt), gamma,
                )  # fmt: skip
                gather(state, primitives)
                of_held[:] = 0
        return of_state, of_parameters[0].sum(1), of_features


def _keep_where_spoiled(result: np.ndarray, state: np.ndarray, gamma: float) -> None:
    """A stand-in for a `Simulation`'s retry. Were such windows dropped, nothing would teach a network to avoid them."""
    with np.errstate(all="ignore"):
        np.copyto(result, state, where=~admissible(primitive_state(Conserved(*result), gamma)))


class _Rollout(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, conserved: Tensor, parameters: Tensor, features: Tensor, job: Any) -> Tensor:
        rollout, dts, plan, remember = ctx.job = job
        ctx.network = aligned(parameters.detach()), aligned(features.detach())
        ctx.histories = [[] if remember else None for _ in dts]
        states = pack_state(conserved.detach()).numpy()

        def run(sample: int) -> States:
            return rollout.forward(states[sample], ctx.network, dts[sample], plan, ctx.histories[sample])

        return unpack_states(list(zip(*map(run, range(len(dts))), strict=True)), conserved.shape[-1])

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, cotangents: Tensor) -> tuple[Tensor | None, ...]:
        rollout, dts, plan, _ = ctx.job
        packed = pack_state(cotangents).numpy()

        def run(sample: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            return rollout.backward(packed[:, sample], ctx.network, dts[sample], plan, ctx.histories[sample])

        of_states, of_parameters, of_features = zip(*map(run, range(len(dts))), strict=True)
        totals = (torch.from_numpy(sum(shares[1:], shares[0])) for shares in (of_parameters, of_features))
        return unpack_states(of_states, cotangents.shape[-1]), *totals, None
