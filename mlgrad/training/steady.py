"""Training for steady runs: windows that go on from the network's own state, and whole runs to validate."""

import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mlgrad.cases.steady import fitted_scheme
from mlgrad.data.steady_flows import TOLERANCE, FlowPart, SteadyFlow
from mlgrad.data.steady_module import SteadyBatch, SteadyWindow
from mlgrad.errors import BreakdownError, InputError
from mlgrad.kernels.adjoint.evaluation import Evaluator, evaluator_for
from mlgrad.kernels.adjoint.rollout import FusedRollout, Plan, can_fuse
from mlgrad.kernels.cpu.memory import aligned
from mlgrad.kernels.layout.tables import pack_state
from mlgrad.logs import log_level
from mlgrad.physics.gas import to_primitive
from mlgrad.physics.losses import STEADY_TERMS
from mlgrad.simulation import DTYPES, Simulation
from mlgrad.solver.discretization import Discretization
from mlgrad.solver.integrators import INTEGRATORS
from mlgrad.solver.settings import Scheme, Time
from mlgrad.threads import for_each
from mlgrad.training.settings import Recipe

log = logging.getLogger(__name__)

SMOOTHING = 1e-3  # of |error| near zero, or round-off in a uniform flow would count in the gradient as a shock does
USUAL_NORM = 3.0  # of a window's gradient. A larger one comes from an unstable flow, and counts for less
LOST = 3.0  # times the classical error: such a flow goes back to the classical solution, with a short window
SLOW_FLOW = 500  # steps to converge. A flow that needs several times as many gets as many warm-ups
SETTLED = 0.1  # times the classical error: a flow that changed by less in its last window may have a frozen one
FROZEN_LENGTH = 3  # times that of other windows
FRAME, SHORT_SPAN = 32, 7  # in steps: the unit of batch.warmup and batch.rollout, and half of that short window
VALIDATION_STEPS = 2  # times those of the classical scheme, at most


def steady_time(flow: SteadyFlow, recipe: Recipe) -> Time:
    return recipe.step.time(flow.case.time) if recipe.step else flow.case.time


def steady_run(flow: SteadyFlow, scheme: Scheme, network: nn.Module, recipe: Recipe) -> Simulation | None:
    """From the initial state until it converges, or has had its steps; None if it breaks down."""
    time = replace(steady_time(flow, recipe), tolerance=TOLERANCE, steps=VALIDATION_STEPS * flow.classical_steps)
    run = Simulation(flow.case, scheme, network, time, threads=1, device="cpu")
    try:
        with log_level(logging.ERROR, "mlgrad.solver"):
            run.advance()
    except BreakdownError:
        return None
    return run


class _Flow:
    """One flow's kernels, and what it keeps from one window to the next."""

    def __init__(self, flow: SteadyFlow, scheme: Scheme, network: nn.Module, recipe: Recipe) -> None:
        self.given, self.time, self.dtype = flow, steady_time(flow, recipe), DTYPES[recipe.precision]
        case, scheme = flow.case, fitted_scheme(flow.case, scheme)
        self.scheme = Discretization(case.mesh, scheme, network, case.boundaries, gamma=case.gamma, dtype=self.dtype)
        if not can_fuse(self.scheme):
            raise InputError("steady flows train on the CPU kernels, so they need a built-in flux and no mlp limiter")
        self.rollout, self.state = FusedRollout(self.scheme), self.packed(flow.classical)
        self.lost, self.change = False, 0.0  # the second is that of the last window, over the classical error
        self.lowest, self.highest = flow.target.pressure_range(case.mesh)

    def packed(self, conserved: Tensor) -> np.ndarray:
        return aligned(pack_state(conserved.to(self.dtype)))

    def terms(self, states: Tensor, log_factors: Tensor, weights: Mapping[str, float]) -> dict[str, Tensor]:
        """Of the packed states halfway through a window and at its end, which are an odd number of steps apart."""
        target, case = self.given.target, self.given.case
        primitives = to_primitive(states.flatten(2)[..., : case.mesh.cells], case.gamma)
        errors = (primitives.index_select(2, target.cells) - target.primitives) / target.scales
        distances = (errors.square() + SMOOTHING**2).sqrt().mean((1, 2)) - 0.7 * SMOOTHING
        changes = ((primitives[1] - primitives[0]).abs() / target.scales).mean(0) / self.given.classical_error
        change, moving = changes.mean(), changes.detach() / (changes.detach().sum() + 1e-20)
        self.change = float(change.detach())
        excess = (self.lowest - primitives[1, 3]).relu() + (primitives[1, 3] - self.highest).relu()
        excess = excess / (self.highest.max() - self.lowest.min())
        penalties = {"change": (1 + 100 * change).log(), "overshoot": (excess.square().sum() + 1e-4).sqrt()}
        # Short steps would lower the other terms of a window, and make the whole run longer.
        penalties["slowness"] = -(moving * log_factors.flatten()[: case.mesh.cells]).sum()
        data = (distances / self.given.classical_error).log().mean()
        return {"data": data} | {name: weight * penalties[name] for name, weight in weights.items()}


class SteadyObjective:
    """The loss terms on one part, as `Objective` gives them. The data term is ln(error / the classical error)."""

    fused = True

    def __init__(self, part: FlowPart, scheme: Scheme, network: nn.Module, recipe: Recipe, device: torch.device):
        if device.type != "cpu" or recipe.engine == "torch":
            raise InputError("steady flows train on the CPU kernels; use trainer.accelerator=cpu and engine=auto")
        others = [name for name, weight in recipe.loss.weights.items() if weight and name not in STEADY_TERMS]
        if recipe.loss.data != "log_l1" or others or "auto" in recipe.loss.weights.values():
            raise InputError(
                f"steady flows take loss.data=log_l1, and numbers as weights of: {', '.join(STEADY_TERMS)}"
            )
        self.part, self._threads, self._clip = part, torch.get_num_threads(), recipe.optimizer.clip_cotangents
        self._parameters = [parameter for parameter in network.parameters() if parameter.requires_grad]
        self._flows = [_Flow(flow, scheme, network, recipe) for flow in part.train]
        self._warmup, self._span = recipe.batch.warmup * FRAME, (recipe.batch.rollout * FRAME // 2 - 1) | 1

    def __call__(self, batch: SteadyBatch, weights: Mapping[str, float]) -> tuple[Tensor, dict[str, Tensor]]:
        flows = [self._flows[window.flow] for window in batch.windows]
        networks = [evaluator_for(flow.scheme) for flow in flows]

        def work(index: int) -> tuple[Any, ...]:
            return self._window(flows[index], batch.windows[index], networks[index], weights)

        results = for_each(work, len(flows), self._threads if networks[0].in_threads else 1)
        values, carrier = [], torch.zeros(())
        for flow, network, (terms, gradients, state) in zip(flows, networks, results, strict=True):
            flow.lost = not terms["data"] < math.log(LOST) and not flow.lost
            flow.state = state
            values.append(torch.stack(list(terms.values())))
            carrier = carrier + self._carrier(network.tensors, gradients)
        means = torch.stack(values).mean(0)
        return means.sum() + carrier / len(flows), dict(zip(["data", *weights], means, strict=True))

    def state_dict(self) -> list[dict[str, Any]]:
        return [
            {"mesh": flow.given.case.mesh.fingerprint, "state": torch.tensor(flow.state)}
            | {"lost": flow.lost, "change": flow.change}
            for flow in self._flows
        ]

    def load_state_dict(self, saved: list[dict[str, Any]]) -> None:
        for flow, own in zip(self._flows, saved, strict=True):
            if own["mesh"] == flow.given.case.mesh.fingerprint:
                flow.state, flow.lost, flow.change = aligned(own["state"]), own["lost"], own["change"]
            else:
                log.warning("A mesh of part %s is not the checkpoint's, so its flow starts again", self.part.name)

    @np.errstate(all="ignore")  # a flow that has blown up gives no finite loss, and its update is skipped
    def _window(
        self, flow: _Flow, window: SteadyWindow, network: Evaluator, weights: Mapping[str, float]
    ) -> tuple[Any, ...]:
        """Its terms, the gradients of `network.tensors`, and the flow's next state."""
        integrator, cfl = INTEGRATORS[flow.time.integrator], (flow.time.cfl or 0) * window.cfl_factor
        state, span = flow.state, self._span
        if flow.lost:
            state, span = flow.packed(flow.given.classical), SHORT_SPAN
        elif window.restart:
            state = flow.packed(flow.given.case.initial_conserved())
        elif self._warmup:
            steps = self._warmup * max(1, flow.given.classical_steps // SLOW_FLOW)
            (state,), _ = flow.rollout.forward(state, network, cfl, Plan(integrator, steps, steps, True), False)
        frozen = window.frozen and not window.restart and not flow.lost and flow.change < SETTLED
        if frozen:
            span *= FROZEN_LENGTH
        plan = Plan(integrator, 2 * span, span, True, refresh=2 * span if frozen else None)
        states, history = flow.rollout.forward(state, network, cfl, plan, True)
        with torch.enable_grad():
            ends = torch.from_numpy(states).requires_grad_()
            log_factors = torch.from_numpy(history.mean_log_factors()).requires_grad_()
            terms = flow.terms(ends, log_factors, weights)
            total = torch.stack(list(terms.values())).sum()
            found = torch.autograd.grad(total, (ends, log_factors), materialize_grads=True)
        cotangents, of_factors = (each.numpy() for each in found)
        _, gradients = flow.rollout.backward(cotangents, network, cfl, plan, history, False, self._clip, of_factors)
        return {name: value.detach() for name, value in terms.items()}, gradients, states[-1]

    def _carrier(self, tensors: list[Tensor], gradients: list[np.ndarray]) -> Tensor:
        """Zero, with the window's gradient. That has a norm of at most 1, and less if it was unusually large."""
        pairs = [(x, torch.from_numpy(each)) for x, each in zip(tensors, gradients, strict=True) if x.requires_grad]
        found = torch.autograd.grad(
            [x for x, _ in pairs], self._parameters, [g for _, g in pairs], materialize_grads=True
        )
        norm = torch.stack([each.norm() for each in found]).norm()
        scale = (1 / norm).clamp(max=1) * (USUAL_NORM / norm).clamp(max=1).sqrt()
        return scale * sum(((x - x.detach()) * each).sum() for x, each in zip(self._parameters, found, strict=True))
