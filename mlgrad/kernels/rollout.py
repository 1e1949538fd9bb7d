"""Many differentiable steps as one PyTorch operation, forward and backward on the CPU kernels."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mlgrad.kernels.access import WIDTH
from mlgrad.kernels.adjoint_kernels import state_adjoint_kernel, stencil_adjoint_kernel
from mlgrad.kernels.cpu_kernels import reconstruct_kernel, update_kernel
from mlgrad.kernels.networks import pack_network, runs_in_kernel
from mlgrad.kernels.tables import IS_CELL, Tables, build_tables, pack_state, pack_table
from mlgrad.physics.fluxes import FLUXES
from mlgrad.physics.limiters import LIMITERS
from mlgrad.solver.settings import INTEGRATORS
from mlgrad.solver.simulator import Simulator

History = list[tuple[np.ndarray, np.ndarray]]  # each stage's state and face states


def can_fuse(simulator: Simulator) -> bool:
    """The kernels differentiate a built-in scheme on a fixed mesh with no boundary."""
    area = simulator.geometry.area
    built_in = runs_in_kernel(simulator.network) and not callable(simulator.scheme.flux)
    return built_in and area.is_cpu and not area.requires_grad and simulator.conditions.at(0.0) is None


class FusedRollout:
    """`steps` calls of `simulator.step`, with gradients to the state and the network. Threads share a batch."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator, self._gamma = simulator, simulator.gamma
        self._tables = Tables(*(table.numpy() for table in build_tables(simulator)))
        self._areas = pack_table(simulator.geometry.area[None]).numpy()
        # The copies that fill the last pack must not count towards the network's gradient.
        self._is_cell = self._tables.slopes[:, IS_CELL, None, :, None]
        correct, parameters, _ = pack_network(simulator)
        limiter, flux = LIMITERS[simulator.scheme.limiter], FLUXES[str(simulator.scheme.flux)]
        self._reconstruct, self._update = reconstruct_kernel(limiter, correct, False), update_kernel(flux, False)
        self._stencil_adjoint = stencil_adjoint_kernel(limiter, correct, flux, len(parameters))

    def __call__(self, conserved: Tensor, dt: Tensor, steps: int, integrator: str = "euler") -> Tensor:
        """The states [B, 4, N] after `steps` steps of dt [B]."""
        _, parameters, features = pack_network(self._simulator)
        weights = [weight for weight, _ in INTEGRATORS[integrator]]
        plan = (self, dt.flatten().tolist(), steps, weights, torch.is_grad_enabled())
        return _Rollout.apply(conserved, parameters, features, plan)

    def forward(
        self, conserved: Tensor, network: Any, dt: float, steps: int, weights: list[float], history: History | None
    ) -> Tensor:
        slopes, faces, neighbours, twins, edges, boundary = self._tables
        state, euler_dt = pack_state(conserved).numpy(), dt if len(weights) == 1 else 0.0
        packs, absent = np.arange(len(state), dtype=np.int32), self._areas[:0]
        totals = np.zeros((1, 2, WIDTH), state.dtype)
        for _ in range(steps):
            start = state
            for weight in weights:
                result, face_states = np.empty_like(state), np.empty((len(state), 3, WIDTH, 4), state.dtype)
                self._reconstruct(
                    packs, totals, state, face_states, absent,
                    slopes, neighbours, edges, boundary, *network, euler_dt, self._gamma,
                )  # fmt: skip
                self._update(
                    packs, totals, state, start, result, face_states, absent,
                    faces, twins, edges, boundary, weight, dt, self._gamma,
                )  # fmt: skip
                if history is not None:
                    history.append((state, face_states))
                state = result
        return _unpack(state, conserved.shape[-1])

    def backward(
        self, cotangent: Tensor, network: Any, dt: float, weights: list[float], history: History
    ) -> tuple[Tensor, Tensor, Tensor]:
        slopes, faces, neighbours, twins, _, _ = self._tables
        of_state, euler_dt = pack_state(cotangent).numpy(), dt if len(weights) == 1 else 0.0
        of_centers, of_neighbours = np.empty_like(of_state), np.empty((len(of_state), 3, WIDTH, 4), of_state.dtype)
        of_parameters, of_features = np.zeros((1, len(network[0]), WIDTH), of_state.dtype), np.zeros_like(network[1])
        step_per_area = np.repeat(dt / self._areas[..., None], 4, -1)
        real_areas = self._areas * self._is_cell[..., 0]
        stages = reversed(history)
        for _ in range(len(history) // len(weights)):
            of_start = []
            for weight in reversed(weights):
                state, face_states = next(stages)
                if weight != 1:
                    of_start.append((1 - weight) * of_state)
                    of_state *= weight
                self._stencil_adjoint(
                    of_state * step_per_area, state, face_states, of_centers, of_neighbours, of_parameters, of_features,
                    real_areas, slopes, faces, neighbours, twins, *network, euler_dt, self._gamma,
                )  # fmt: skip
                state_adjoint_kernel()(of_state, state, of_centers, of_neighbours, twins, self._gamma)
            for share in of_start:
                of_state += share
        cells = cotangent.shape[-1]
        return _unpack(of_state, cells), torch.from_numpy(of_parameters[0].sum(1)), torch.from_numpy(of_features)


def _unpack(rows: np.ndarray, cells: int) -> Tensor:
    return torch.from_numpy(rows.reshape(-1, 4)[:cells].T)


def _each(work: Callable[[int], Any], count: int) -> Iterable[Any]:
    threads = min(count, torch.get_num_threads())
    if threads == 1:
        return map(work, range(count))
    with ThreadPoolExecutor(threads) as pool:
        return pool.map(work, range(count))


class _Rollout(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, conserved: Tensor, parameters: Tensor, features: Tensor, plan: Any) -> Tensor:
        rollout, dts, steps, weights, remember = ctx.plan = plan
        ctx.network = parameters.detach().numpy().copy(), features.detach().numpy()
        ctx.histories = [[] if remember else None for _ in dts]
        states = conserved.detach()

        def run(sample: int) -> Tensor:
            return rollout.forward(states[sample], ctx.network, dts[sample], steps, weights, ctx.histories[sample])

        return torch.stack(list(_each(run, len(dts))))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        rollout, dts, _, weights, _ = ctx.plan

        def run(sample: int) -> tuple[Tensor, Tensor, Tensor]:
            return rollout.backward(cotangent[sample].clone(), ctx.network, dts[sample], weights, ctx.histories[sample])

        of_states, of_parameters, of_features = map(torch.stack, zip(*_each(run, len(dts)), strict=True))
        return of_states, of_parameters.sum(0), of_features.sum(0), None
