"""A batch's loss on the CPU kernels. A thread takes a window forwards and straight back, while it is in the cache."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from mlgrad.kernels.access import WIDTH
from mlgrad.kernels.loss_kernels import IS_CELL, distance_kernel, penalty_kernel
from mlgrad.kernels.memory import aligned, empty, zeros, zeros_like
from mlgrad.kernels.packing import pack_network
from mlgrad.kernels.rollout import FusedRollout, History, Plan
from mlgrad.kernels.tables import cell_positions, pack_state, pack_table
from mlgrad.mesh.geometry import gradient_weights
from mlgrad.solver.simulator import Simulator
from mlgrad.threads import for_each


class FusedLoss:
    """The data term called `data` and the penalties `tvd` and `entropy`, as `training/losses.py` defines them."""

    def __init__(self, simulator: Simulator, data: str, threads: int) -> None:
        self.rollout, self._simulator, self._squared = FusedRollout(simulator), simulator, data == "l2"
        geometry, self._threads = simulator.geometry, threads
        self._cells, self._neighbours = len(geometry.area), cell_positions(geometry.neighbour).numpy()
        per_cell = torch.stack([geometry.area, torch.ones_like(geometry.area)])
        self._weights = aligned(pack_table(torch.cat([gradient_weights(geometry, "lsq").flatten(0, 1), per_cell])))
        self._weights[-1, IS_CELL, self._cells % WIDTH or WIDTH :] = 0

    def __call__(
        self, start: Tensor, target: Tensor, dt: Tensor, integrator: str, steps: int, weights: Mapping[str, float]
    ) -> tuple[Tensor, Tensor]:
        """The sum of the terms, with a gradient to the network, and the data term and the weighted penalties apart."""
        packed, learning = pack_network(self._simulator), torch.is_grad_enabled()
        network = aligned(packed[0].detach()), aligned(packed[1].detach())
        starts, targets, dts = pack_state(start).numpy(), pack_state(target).numpy(), dt.flatten().tolist()
        plan = Plan(integrator, steps, 1 if weights else steps)

        def window(sample: int) -> tuple[np.ndarray, ...]:
            history: History = []
            later = self.rollout.forward(starts[sample], network, dts[sample], plan, history)
            states = np.stack([starts[sample], *later])
            of_states = zeros_like(states)
            terms = [self._data(states[-1], targets[sample], of_states[-1])]
            terms += [self._penalty(*named, states, of_states, dts[sample]) for named in weights.items()]
            gradients = (
                self.rollout.backward(of_states[1:], network, dts[sample], plan, history)[1:] if learning else ()
            )
            return np.array(terms, states.dtype), *gradients

        found = zip(*for_each(window, len(dts), self._threads), strict=True)
        terms, *gradients = (torch.from_numpy(sum(shares[1:], shares[0]) / len(dts)) for shares in found)
        # Zero, with the gradient that the kernels found.
        carrier = sum(((x - x.detach()) * gradient).sum() for x, gradient in zip(packed, gradients, strict=False))
        return terms.sum() + carrier, terms

    @np.errstate(all="ignore")  # a loss that is not finite is the caller's to deal with
    def _data(self, state: np.ndarray, target: np.ndarray, of_state: np.ndarray) -> float:
        sums = zeros((1, 2, WIDTH), state.dtype)
        distance_kernel(self._squared)(state, target, of_state, sums, self._weights, self._simulator.gamma)
        error, size = sums[0].sum(1, dtype=np.float64)
        if self._squared:
            value = 100 * np.sqrt(error / size)
            of_state *= 0.5 * value / error if error else 0
            return float(value)
        mean = error / (4 * self._cells) + 1e-20
        of_state *= 1 / (4 * self._cells * mean)
        return float(np.log(mean))

    def _penalty(self, name: str, weight: float, states: np.ndarray, of_states: np.ndarray, dt: float) -> float:
        packs, total = len(self._weights), zeros((1, 1, WIDTH), states.dtype)
        weight /= (len(states) - 1) * (self._cells if name == "entropy" else 1)
        room = (
            empty((2, *shape), states.dtype) for shape in ((packs, 1, WIDTH, 4), states.shape[1:], (packs, 3, WIDTH, 4))
        )
        penalty_kernel(name)(
            states, of_states, total, *room,
            self._weights, self._neighbours, self.rollout.twins, weight, dt, self._simulator.gamma,
        )  # fmt: skip
        return weight * float(total.sum())
