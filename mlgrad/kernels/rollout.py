"""Many differentiable steps as one PyTorch operation, forward and backward on the CPU kernels."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mlgrad.kernels import adjoint_kernels
from mlgrad.kernels.access import WIDTH
from mlgrad.kernels.cpu_kernels import evaluate_kernel, reconstruct_kernel, update_kernel
from mlgrad.kernels.packing import network_form, pack_network, reconstruction_parts, runs_in_kernel
from mlgrad.kernels.tables import IS_CELL, Tables, build_tables, pack_state, pack_table
from mlgrad.physics.fluxes import FLUXES
from mlgrad.physics.gas import Conserved, admissible, primitive_state
from mlgrad.solver.settings import INTEGRATORS, step_lengths
from mlgrad.solver.simulator import Simulator

History = list[tuple[np.ndarray, np.ndarray, np.ndarray]]  # each stage's state, face states and network outputs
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
    """`simulator.step`, with gradients to the state and the network. Threads share a batch."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator, self._gamma, self._room = simulator, simulator.gamma, simulator.coefficients.room
        self._tables = Tables(*(table.numpy() for table in build_tables(simulator)))
        self._areas = pack_table(simulator.geometry.area[None]).numpy()
        # The copies that fill the last pack must not count towards the network's gradient.
        self._real_areas = self._areas * self._tables.slopes[:, IS_CELL, None]
        self._inverse_areas = np.repeat(1 / self._areas[..., None], 4, -1)
        self._form, self._flux = network_form(simulator), FLUXES[str(simulator.scheme.flux)]

    def __call__(
        self, conserved: Tensor, dt: Tensor, steps: int, integrator: str = "euler", span: int | None = None
    ) -> Tensor:
        """From states [B, 4, N], those after every `span` of `steps` steps of dt [B]: [steps / span, B, 4, N]."""
        plan = Plan(integrator, steps, span or steps)
        job = self, dt.flatten().tolist(), plan, torch.is_grad_enabled()
        return _Rollout.apply(conserved, *pack_network(self._simulator), job)

    def forward(self, conserved: Tensor, network: Network, dt: float, plan: Plan, history: History | None) -> Tensor:
        slopes, faces, neighbours, twins, edges, boundary, corners, _, _ = self._tables
        reconstruct = reconstruct_kernel(*reconstruction_parts(self._simulator, plan.integrator == "hancock"), False)
        update, lengths, gamma = update_kernel(self._flux, False), step_lengths(plan.integrator, dt), self._gamma
        state, states = pack_state(conserved).numpy(), []
        packs, absent = np.arange(len(state), dtype=np.int32), self._areas[:0]
        totals, held = np.zeros((1, 2, WIDTH), state.dtype), absent
        for step in range(plan.steps):
            if self._form and step % self._simulator.scheme.refresh == 0:
                held = np.empty((len(state), 3 * self._form.rows, WIDTH), state.dtype)
                evaluate = evaluate_kernel(self._form.evaluate, False)
                evaluate(1, state, held, slopes, neighbours, edges, boundary, *network, *lengths, gamma)
            start = state
            for weight, _ in INTEGRATORS[plan.integrator]:
                result, face_states = np.empty_like(state), np.empty((len(state), 3, WIDTH, 4), state.dtype)
                reconstruct(
                    packs, totals, state, face_states, absent, slopes, faces, neighbours, edges, boundary,
                    state[:0], corners, held, network[1], self._room, dt, gamma,
                )  # fmt: skip
                least_density, _ = update(
                    packs, totals, state, start, result, face_states, absent,
                    faces, twins, edges, boundary, weight, dt, gamma,
                )  # fmt: skip
                if not least_density > 0:
                    _keep_where_spoiled(result, state, gamma)
                if history is not None:
                    history.append((state, face_states, held))
                state = result
            if (step + 1) % plan.span == 0:
                states.append(_unpack(state, conserved.shape[-1]))
        return torch.stack(states)

    def backward(
        self, cotangents: Tensor, network: Network, dt: float, plan: Plan, history: History
    ) -> tuple[Tensor, Tensor, Tensor]:
        slopes, faces, neighbours, twins, edges, boundary, *_ = self._tables
        parts, gamma = reconstruction_parts(self._simulator, plan.integrator == "hancock"), self._gamma
        of_state, of_centers, of_sides, of_held = (np.zeros_like(history[0][index]) for index in (0, 0, 1, 2))
        of_parameters, of_features = np.zeros((1, len(network[0]), WIDTH), of_state.dtype), np.zeros_like(network[1])
        step_per_area, stages = dt * self._inverse_areas, reversed(history)

        def gather(state: np.ndarray) -> None:
            kernel = adjoint_kernels.state_adjoint_kernel()
            kernel(of_state, state, of_centers, of_sides, slopes, twins, edges, boundary, gamma)

        for step in reversed(range(plan.steps)):
            if (step + 1) % plan.span == 0:
                of_state += pack_state(cotangents[step // plan.span]).numpy()
            of_start = []
            for weight, _ in reversed(INTEGRATORS[plan.integrator]):
                state, face_states, held = next(stages)
                if weight != 1:
                    of_start.append((1 - weight) * of_state)
                    of_state *= weight
                adjoint_kernels.flux_adjoint_kernel(self._flux)(
                    of_state * step_per_area, face_states, of_sides, self._real_areas,
                    slopes, faces, neighbours, twins, edges, boundary, gamma,
                )  # fmt: skip
                adjoint_kernels.stencil_adjoint_kernel(*parts)(
                    state, of_centers, of_sides, held, of_held,
                    slopes, faces, neighbours, edges, boundary, network[1], self._room, dt, gamma,
                )  # fmt: skip
                gather(state)
            for share in of_start:
                of_state += share
            if self._form and step % self._simulator.scheme.refresh == 0:
                adjoint_kernels.network_adjoint_kernel(self._form.evaluate, len(network[0]))(
                    state, of_centers, of_sides, of_held, of_parameters, of_features,
                    slopes, neighbours, edges, boundary, *network, *step_lengths(plan.integrator, dt), gamma,
                )  # fmt: skip
                gather(state)
                of_held[:] = 0
        cells = cotangents.shape[-1]
        return _unpack(of_state, cells), torch.from_numpy(of_parameters[0].sum(1)), torch.from_numpy(of_features)


def _keep_where_spoiled(result: np.ndarray, state: np.ndarray, gamma: float) -> None:
    """A stand-in for a `Simulation`'s retry. Were such windows dropped, nothing would teach a network to avoid them."""
    with np.errstate(all="ignore"):
        spoiled = ~admissible(primitive_state(Conserved(*np.moveaxis(result, -1, 0)), gamma))
    result[spoiled] = state[spoiled]


def _unpack(rows: np.ndarray, cells: int) -> Tensor:
    return torch.from_numpy(rows.reshape(-1, 4)[:cells].T)


_pool = cache(ThreadPoolExecutor)


def _each(work: Callable[[int], Any], count: int) -> Iterable[Any]:
    threads = min(count, torch.get_num_threads())
    return map(work, range(count)) if threads == 1 else _pool(threads).map(work, range(count))


class _Rollout(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, conserved: Tensor, parameters: Tensor, features: Tensor, job: Any) -> Tensor:
        rollout, dts, plan, remember = ctx.job = job
        ctx.network = parameters.detach().numpy().copy(), features.detach().numpy()
        ctx.histories = [[] if remember else None for _ in dts]
        states = conserved.detach()

        def run(sample: int) -> Tensor:
            return rollout.forward(states[sample], ctx.network, dts[sample], plan, ctx.histories[sample])

        return torch.stack(list(_each(run, len(dts))), 1)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, cotangents: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        rollout, dts, plan, _ = ctx.job

        def run(sample: int) -> tuple[Tensor, Tensor, Tensor]:
            return rollout.backward(cotangents[:, sample], ctx.network, dts[sample], plan, ctx.histories[sample])

        of_states, of_parameters, of_features = zip(*_each(run, len(dts)), strict=True)
        return (
            torch.stack(of_states),
            sum(of_parameters[1:], of_parameters[0]),
            sum(of_features[1:], of_features[0]),
            None,
        )
