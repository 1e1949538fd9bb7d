"""From a batch to the terms of its loss: the warm-up, the rollout, and the penalties along it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from mlgrad.data.generate import StoredPart
from mlgrad.data.trajectories import start_run
from mlgrad.data.windows import Batch, Window
from mlgrad.errors import BreakdownError, InputError
from mlgrad.kernels.fused_loss import FusedLoss
from mlgrad.kernels.rollout import can_fuse
from mlgrad.solver.settings import Scheme, step_lengths
from mlgrad.solver.simulator import Simulator
from mlgrad.training import losses
from mlgrad.training.settings import PENALTIES, Recipe


class Objective:
    """The loss terms on one part. Nothing in here waits for the device."""

    def __init__(self, part: StoredPart, scheme: Scheme, network: nn.Module, recipe: Recipe, device: torch.device):
        self.part, self.scheme, self.network, self.recipe = part, scheme, network, recipe
        case = part.case
        self.integrator = recipe.stepping["integrator"] if recipe.stepping else part.settings.integrator
        self.dtype = torch.float32 if recipe.precision == 32 else torch.float64
        self.simulator = Simulator(
            case.mesh,
            scheme,
            network,
            case.boundaries,
            gamma=case.gamma,
            dtype=self.dtype,
            device=device,
            compiled=recipe.trainer.compile,
        )

        fusable = can_fuse(self.simulator) and not recipe.trainer.recompute
        if recipe.engine == "numba" and not fusable:
            raise InputError(
                f"engine=numba cannot train on data.parts.{part.name}: it needs a built-in network and flux, a CPU, a "
                "limiter other than mlp, boundary states that are constant in time and trainer.recompute=false. "
                "Use engine=auto"
            )
        self.fused = None
        if fusable and recipe.engine != "torch":
            self.fused = FusedLoss(self.simulator, recipe.loss.data, torch.get_num_threads())
        self.data_term = losses.loss_l2 if recipe.loss.data == "l2" else losses.loss_log_l1

    def __call__(self, batch: Batch, weights: Mapping[str, float]) -> tuple[Tensor, dict[str, Tensor]]:
        """The loss, and its terms to look at: the data term, and the weighted penalties as means over the steps."""
        state, target, dt = (values.to(self.dtype) for values in (batch.start, batch.target, batch.dt))
        if self.recipe.batch.warmup:
            state = torch.stack(
                [self._warm_up(*sample, batch.stride) for sample in zip(state, batch.windows, strict=True)]
            )
        steps = self.recipe.batch.rollout * batch.stride
        along = {name: weights[name] for name in ("tvd", "entropy") if name in weights}
        if self.fused:
            loss, values = self.fused(state, target, dt, self.integrator, steps, along)
        else:
            values = self._terms(state, target, dt, batch, steps, along)
            loss = values.sum()
        terms = dict(zip(["data", *along], values.detach(), strict=True))
        if "reg" in weights:
            size = weights["reg"] * losses.loss_reg(self.network.parameters())
            loss, terms["reg"] = loss + size, size.detach()
        return loss, terms

    def _terms(
        self, state: Tensor, target: Tensor, dt: Tensor, batch: Batch, steps: int, weights: dict[str, float]
    ) -> Tensor:
        before, sums = self._measure(state) if weights else (), [dt.new_zeros(())] * len(weights)
        held: list[Tensor | None] = []
        for step in range(steps):
            state, held = self._remembering(self._step, state, dt, batch, step, *held)
            if weights:
                before, values = self._remembering(self._penalties, state, dt, list(weights), *before)
                sums = [total + value for total, value in zip(sums, values, strict=True)]
        means = [weight * total / steps for weight, total in zip(weights.values(), sums, strict=True)]
        return torch.stack([self.data_term(state, target, self.part.case.gamma), *means])

    def _remembering(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if self.recipe.trainer.recompute:
            return checkpoint(function, *arguments, use_reentrant=False, preserve_rng_state=False)
        return function(*arguments)

    def _step(
        self, state: Tensor, dt: Tensor, batch: Batch, step: int, *earlier: Tensor | None
    ) -> tuple[Tensor, list[Tensor | None]]:
        simulator, integrator, held = self.simulator, self.integrator, list(earlier)
        runs: list[tuple[Tensor, Any, float]] = [(state, dt, 0.0)]
        if apart := simulator.conditions.varies_in_time:  # each window is at a time of its own
            lengths = [self._dt(window, batch.stride) for window in batch.windows]
            runs = [
                (one, length, ((window.frame + window.warmup) * batch.stride + step) * length)
                for one, length, window in zip(state, lengths, batch.windows, strict=True)
            ]
        if step % self.scheme.refresh == 0:
            held = [simulator.evaluate(one, time, *step_lengths(integrator, length)) for one, length, time in runs]
        ends = [simulator.step_holding(outputs, *run, integrator) for outputs, run in zip(held, runs, strict=True)]
        return torch.stack(ends) if apart else ends[0], held

    def _penalties(
        self, state: Tensor, dt: Tensor, penalties: list[str], *before: Tensor
    ) -> tuple[tuple[Tensor, ...], list[Tensor]]:
        (slopes, flux, eta), after = before, self._measure(state)
        values = [losses.loss_tvd(slopes, after[0])] if "tvd" in penalties else []
        if "entropy" in penalties:
            values.append(losses.loss_entropy(after[2] - eta, flux, after[1], self.simulator.geometry.area, dt[:, 0]))
        return after, values

    def _measure(self, state: Tensor) -> tuple[Tensor, ...]:
        """The gradients of the primitives, those of the entropy's flux, and the entropy."""
        values, eta = losses.with_entropy(state, self.part.case.gamma)
        return *self.simulator.gradient(values).split([4, 2], dim=1), eta

    def _dt(self, window: Window, stride: int) -> float:
        """`Batch.dt`, without asking the device for it."""
        return self.part.file.dt[window.trajectory] * (self.part.settings.stride / stride)

    @torch.no_grad()
    def _warm_up(self, state: Tensor, window: Window, stride: int) -> Tensor:
        dt, first, steps = self._dt(window, stride), window.frame * stride, window.warmup * stride
        if state.device.type != "cpu" or not steps:
            return self.simulator.step(state, dt, first * dt, self.integrator, steps)
        if self.fused:
            lengths = torch.tensor([dt], dtype=torch.float64)
            return self.fused.rollout(state[None], lengths, steps, self.integrator)[0, 0]
        run = start_run(self.part.case, self.scheme, self.network, self.integrator, dt, state)
        run.restore(replace(run.progress(), time=first * dt))
        try:
            run.advance(until=(first + steps) * dt, exactly=True)
        except BreakdownError:
            return torch.full_like(state, torch.nan)  # the update is then skipped and counted
        return run.conserved.to(state)


@torch.no_grad()
def penalty_weights(recipe: Recipe, objectives: Sequence[Objective], batches: Sequence[Batch]) -> dict[str, float]:
    """The weights that are not zero, with each "auto" set so that its penalty is `share` of the data term here."""
    weights = {name: getattr(recipe.loss, name) for name in PENALTIES}
    automatic = [name for name, weight in weights.items() if weight == "auto"]
    if automatic:
        with torch.compiler.set_stance("force_eager"):  # or every stage would be compiled again, without its gradient
            terms = [objectives[batch.part](batch, dict.fromkeys(automatic, 1.0))[1] for batch in batches]
        means = {name: float(torch.stack([term[name] for term in terms]).nanmean()) for name in terms[0]}
        # A logarithm has no size of its own: a change of 0.01 in it is a change of 1% in the error.
        data = means["data"] if recipe.loss.data == "l2" else 1.0
        weights |= {name: recipe.loss.share * data / means[name] if means[name] > 0 else 0 for name in automatic}
    return {name: float(weight) for name, weight in weights.items() if weight}
