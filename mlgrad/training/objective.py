"""From a batch to the terms of its loss: the warm-up, the rollout, and the penalties along it."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from mlgrad.data.generate import StoredPart
from mlgrad.data.trajectories import start_run
from mlgrad.data.windows import Batch, Window
from mlgrad.errors import BreakdownError, InputError
from mlgrad.kernels.rollout import FusedRollout, can_fuse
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
        self.fused = FusedRollout(self.simulator) if fusable and recipe.engine != "torch" else None
        self.data_term = losses.loss_l2 if recipe.loss.data == "l2" else losses.loss_log_l1

    def __call__(self, batch: Batch, penalties: Collection[str]) -> dict[str, Tensor]:
        """The data term at the end of the rollout, and the named penalties, unweighted, as means over its steps."""
        state, dt, gamma = batch.start.to(self.dtype), batch.dt.to(self.dtype), self.part.case.gamma
        if self.recipe.batch.warmup:
            state = torch.stack(
                [self._warm_up(*sample, batch.stride) for sample in zip(state, batch.windows, strict=True)]
            )
        steps = self.recipe.batch.rollout * batch.stride
        along = [name for name in ("tvd", "entropy") if name in penalties]
        before, sums = self._measure(state) if along else (), dict.fromkeys(along, 0.0)
        for end in self._rollout(state, dt, batch, steps, every_step=bool(along)):
            if along:
                before, values = self._remembering(self._penalties, end, dt, along, *before)
                sums = {name: sums[name] + value for name, value in zip(along, values, strict=True)}
        terms = {"data": self.data_term(end, batch.target.to(self.dtype), gamma)}
        terms |= {name: torch.as_tensor(total / steps) for name, total in sums.items()}
        if "reg" in penalties:
            terms["reg"] = losses.loss_reg(self.network.parameters())
        return terms

    def _rollout(self, state: Tensor, dt: Tensor, batch: Batch, steps: int, every_step: bool) -> Iterator[Tensor]:
        """The states along the way; the kernels give only the last unless `every_step`."""
        if self.fused:
            yield from self.fused(state, dt, steps, self.integrator, 1 if every_step else steps)
            return
        held: list[Tensor | None] = []
        for step in range(steps):
            state, held = self._remembering(self._step, state, dt, batch, step, *held)
            yield state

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
            return self.fused(state[None], torch.tensor([dt], dtype=torch.float64), steps, self.integrator)[0, 0]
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
            terms = [objectives[batch.part](batch, automatic) for batch in batches]
        means = {name: float(torch.stack([term[name] for term in terms]).nanmean()) for name in terms[0]}
        # A logarithm has no size of its own: a change of 0.01 in it is a change of 1% in the error.
        data = means["data"] if recipe.loss.data == "l2" else 1.0
        weights |= {name: recipe.loss.share * data / means[name] if means[name] > 0 else 0 for name in automatic}
    return {name: float(weight) for name, weight in weights.items() if weight}
