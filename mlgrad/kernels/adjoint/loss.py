"""A batch's loss on the CPU kernels. A thread takes a window forwards and straight back, while it is in the cache."""

import numpy as np
import torch
from torch import Tensor

from mlgrad.kernels.adjoint.evaluation import evaluator_for
from mlgrad.kernels.adjoint.loss_loops import IS_CELL, distance_kernel, penalty_kernel
from mlgrad.kernels.adjoint.rollout import FusedRollout, Plan
from mlgrad.kernels.cpu.memory import aligned, empty, zeros, zeros_like
from mlgrad.kernels.layout.access import WIDTH
from mlgrad.kernels.layout.tables import cell_positions, pack_state, pack_table
from mlgrad.physics.losses import DATA_TERMS, StepPenalty
from mlgrad.solver.discretization import Discretization
from mlgrad.solver.integrators import Integrator
from mlgrad.threads import for_each

Weighted = list[tuple[StepPenalty, float]]
COMPLEX_STEP = 1e-40


class FusedLoss:
    """The data term called `data`, and any penalties on the steps. `clip` is `optimizer.clip_cotangents`."""

    def __init__(self, discretization: Discretization, data: str, threads: int, clip: float | None = None) -> None:
        self._clip = clip
        self.rollout, self._discretization, self._term = FusedRollout(discretization), discretization, DATA_TERMS[data]
        geometry, self._threads, self._gamma = discretization.geometry, threads, discretization.gamma
        self._cells, self._neighbours = len(geometry.area), cell_positions(geometry.neighbour).numpy()
        per_cell = torch.stack([geometry.area, torch.ones_like(geometry.area)])
        self._weights = aligned(pack_table(torch.cat([discretization.least_squares.flatten(0, 1), per_cell])))
        self._weights[-1, IS_CELL, self._cells % WIDTH or WIDTH :] = 0

    def __call__(
        self, start: Tensor, target: Tensor, dt: Tensor, integrator: Integrator, steps: int, penalties: Weighted
    ) -> tuple[Tensor, Tensor]:
        """The sum of the terms, with a gradient to the network, and the data term and the weighted penalties apart."""
        network, learning = evaluator_for(self._discretization), torch.is_grad_enabled()
        starts, targets, dts = pack_state(start).numpy(), pack_state(target).numpy(), dt.flatten().tolist()
        plan = Plan(integrator, steps, 1 if penalties else steps)

        def window(sample: int) -> tuple[np.ndarray, ...]:
            later, history = self.rollout.forward(starts[sample], network, dts[sample], plan, learning)
            states = np.concatenate([starts[sample, None], later])
            grad_states = zeros_like(states)
            terms = [self._data(states[-1], targets[sample], grad_states[-1])]
            terms += [self._penalty(*each, states, grad_states, dts[sample]) for each in penalties]
            if not learning:
                return (np.array(terms, states.dtype),)
            _, gradients = self.rollout.backward(grad_states[1:], network, dts[sample], plan, history, clip=self._clip)
            return np.array(terms, states.dtype), *gradients

        found = zip(*for_each(window, len(dts), self._threads if network.in_threads else 1), strict=True)
        terms, *gradients = (torch.as_tensor(sum(each[1:], each[0]) / len(dts)) for each in found)
        # Zero, with the gradient that the kernels found.
        carrier = sum(
            ((x - x.detach()) * gradient).sum() for x, gradient in zip(network.tensors, gradients, strict=False)
        )
        return terms.sum() + carrier, terms

    @np.errstate(all="ignore")  # a loss that is not finite is the caller's to deal with
    def _data(self, state: np.ndarray, target: np.ndarray, grad_state: np.ndarray) -> float:
        sums = zeros((1, 2, WIDTH), state.dtype)
        distance_kernel(self._term.cell)(state, target, grad_state, sums, self._weights, self._gamma)
        error, size = sums[0].sum(1, dtype=np.float64) / self._cells
        value = self._term.total(error + COMPLEX_STEP * 1j, size)  # its derivative is in the imaginary part
        grad_state *= float(value.imag) / COMPLEX_STEP / self._cells
        return float(value.real)

    def _penalty(self, term: StepPenalty, weight: float, states: np.ndarray, grad: np.ndarray, dt: float) -> float:
        blocks, total = len(self._weights), zeros((1, 1, WIDTH), states.dtype)
        weight /= (len(states) - 1) * (1 if term.summed else self._cells)
        shapes = (blocks, 1, WIDTH, 4), states.shape[1:], (blocks, 3, WIDTH, 4)
        workspace = tuple(empty((2, *shape), states.dtype) for shape in shapes)
        tables, scalars = (self._weights, self._neighbours, self.rollout.twins), (weight, dt, self._gamma)
        penalty_kernel(term.measure, term.cell)(states, grad, total, workspace, tables, scalars)
        return weight * float(total.sum())
