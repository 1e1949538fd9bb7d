"""From a batch to the terms of its loss: the warm-up, the rollout, and the penalties along it."""

from collections.abc import Collection, Sequence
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
from mlgrad.solver.settings import Scheme
from mlgrad.solver.simulator import Simulator
from mlgrad.training import losses
from mlgrad.training.settings import PENALTIES, Recipe


class Objective:
    """The loss terms on one part. Nothing in here waits for the device."""

    def __init__(self, part: StoredPart, scheme: Scheme, network: nn.Module, recipe: Recipe, device: torch.device):
        self.part, self.scheme, self.network, self.recipe = part, scheme, network, recipe
        case = part.case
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
                "mesh with no boundary and trainer.recompute=false. Use engine=auto"
            )
        self.fused = FusedRollout(self.simulator) if fusable and recipe.engine != "torch" else None
        self.data_term = losses.loss_l2 if recipe.loss.data == "l2" else losses.loss_log_l1

    def __call__(self, batch: Batch, penalties: Collection[str]) -> dict[str, Tensor]:
        """The data term at the end of the rollout, and the named penalties, unweighted, as means over its steps."""
        state, dt, gamma = batch.start.to(self.dtype), batch.dt.to(self.dtype), self.part.case.gamma
        if self.recipe.batch.warmup:
            state = torch.stack([self._warm_up(*sample) for sample in zip(state, batch.windows, strict=True)])
        steps = self.recipe.batch.rollout * self.part.settings.stride
        along = [name for name in ("tvd", "entropy") if name in penalties]
        measured = self._measure(state) if along else ()
        sums: list[Tensor] = []
        # The kernels take as many steps at once as no penalty has to look at.
        span = steps if self.fused and not along else 1
        for step in range(0, steps, span):
            arguments: tuple[Any, ...] = (state, dt, batch.windows, step, span, along, *measured)
            if self.recipe.trainer.recompute:
                state, measured, values = checkpoint(
                    self._step, *arguments, use_reentrant=False, preserve_rng_state=False
                )
            else:
                state, measured, values = self._step(*arguments)
            sums = [total + value for total, value in zip(sums, values, strict=True)] if step else values
        terms = {"data": self.data_term(state, batch.target.to(self.dtype), gamma)}
        terms |= {name: total / steps for name, total in zip(along, sums, strict=True)}
        if "reg" in penalties:
            terms["reg"] = losses.loss_reg(self.network.parameters())
        return terms

    def _step(
        self,
        state: Tensor,
        dt: Tensor,
        windows: list[Window],
        step: int,
        span: int,
        penalties: list[str],
        *before: Tensor,
    ) -> tuple[Tensor, tuple[Tensor, ...], list[Tensor]]:
        integrator = self.part.settings.integrator
        if self.fused:
            state = self.fused(state, dt, span, integrator)
        elif self.simulator.conditions.varies_in_time:  # each window is at a time of its own
            clocks = [(self.part.file.dt[w.trajectory], self._time(w, w.frame + w.warmup, step)) for w in windows]
            state = torch.stack([self.simulator.step(one, *clock, integrator) for one, clock in zip(state, clocks)])
        else:
            state = self.simulator.step(state, dt, integrator=integrator)
        if not penalties:
            return state, (), []
        (slopes, flux, eta), after = before, self._measure(state)
        values = [losses.loss_tvd(slopes, after[0])] if "tvd" in penalties else []
        if "entropy" in penalties:
            values.append(losses.loss_entropy(after[2] - eta, flux, after[1], self.simulator.geometry.area, dt[:, 0]))
        return state, after, values

    def _measure(self, state: Tensor) -> tuple[Tensor, ...]:
        """The gradients of the primitives, those of the entropy's flux, and the entropy."""
        values, eta = losses.with_entropy(state, self.part.case.gamma)
        return *self.simulator.gradient(values).split([4, 2], dim=1), eta

    def _time(self, window: Window, frame: int, step: int) -> float:
        return (frame * self.part.settings.stride + step) * self.part.file.dt[window.trajectory]

    @torch.no_grad()
    def _warm_up(self, state: Tensor, window: Window) -> Tensor:
        settings, dt = self.part.settings, self.part.file.dt[window.trajectory]
        steps = window.warmup * settings.stride
        if self.fused:
            return self.fused(state[None], torch.tensor([dt], dtype=torch.float64), steps, settings.integrator)[0]
        if state.device.type != "cpu" or not steps:
            for step in range(steps):
                state = self.simulator.step(state, dt, self._time(window, window.frame, step), settings.integrator)
            return state
        run = start_run(self.part.case, self.scheme, self.network, settings.integrator, dt, state)
        run.restore(replace(run.progress(), time=self._time(window, window.frame, 0)))
        try:
            run.advance(until=self._time(window, window.frame, steps), exactly=True)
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
