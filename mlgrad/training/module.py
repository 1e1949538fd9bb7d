"""The LightningModule."""

from collections.abc import Sequence
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lion_pytorch import Lion
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector

from mlgrad.data.generate import StoredPart
from mlgrad.data.windows import Batch, Batches
from mlgrad.solver.settings import Scheme
from mlgrad.threads import torch_threads
from mlgrad.training.objective import Objective, penalty_weights
from mlgrad.training.settings import Recipe
from mlgrad.training.soap import Soap

CALIBRATION_BATCHES = 16
OPTIMIZERS: dict[str, Any] = {"adam": torch.optim.Adam, "lion": Lion, "soap": Soap}


class LearnedGradient(LightningModule):
    """Trains `network` inside `scheme`. An update whose loss or gradient is not finite is skipped and counted."""

    skipped: Tensor

    def __init__(self, network: nn.Module, scheme: Scheme, parts: Sequence[StoredPart], recipe: Recipe) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.network, self.scheme, self.parts, self.recipe = network, scheme, parts, recipe
        self.batches = Batches(parts, recipe.batch, recipe.seed, recipe.step)
        self.updates, self.per_epoch = recipe.length(self.batches.per_epoch)
        self.objectives: list[Objective] = []
        self.weights: dict[str, float] | None = None
        self.register_buffer("skipped", torch.zeros((), dtype=torch.int64))

    @property
    def trained(self) -> list[Tensor]:
        return [parameter for parameter in self.network.parameters() if parameter.requires_grad]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        optimizer = OPTIMIZERS[self.recipe.optimizer.name]
        # It steps a copy of all parameters as one vector: on tensors this small, the cost is the number of calls.
        return optimizer([parameters_to_vector(self.trained).detach()], lr=self.recipe.optimizer.lr)

    def on_train_start(self) -> None:
        self.objectives = [Objective(part, self.scheme, self.network, self.recipe, self.device) for part in self.parts]
        if self.weights is None:
            # Whole batches on every rank, so that all arrive at the same weights.
            batches = [self.batches[update] for update in range(CALIBRATION_BATCHES)]
            self.weights = penalty_weights(self.recipe, self.objectives, [batch.to(self.device) for batch in batches])

    def training_step(self, batch: Batch) -> dict[str, Tensor]:
        optimizer: Any = self.optimizers()
        optimizer.param_groups[0]["lr"] = self.learning_rate(self.global_step)
        # PyTorch's threads spin while they wait, on the cores that the kernels' threads need.
        with torch_threads(1 if self.objectives[batch.part].fused else None):
            loss, terms = self.loss(batch)
            self.manual_backward(loss)
            self.apply_gradient(optimizer)
        return {"total": loss.detach(), **terms}

    def learning_rate(self, update: int) -> float:
        return self.recipe.optimizer.learning_rate(update, self.updates, self.per_epoch)

    def loss(self, batch: Batch) -> tuple[Tensor, dict[str, Tensor]]:
        """The loss, and its weighted terms."""
        assert self.weights is not None
        loss, terms = self.objectives[batch.part](batch, self.weights)
        # The factor is 1, or NaN if the loss is not finite. The gradient then carries that news to every rank.
        return loss * (1 + 0 * loss.detach()), terms

    @torch.no_grad()
    def apply_gradient(self, optimizer: torch.optim.Optimizer) -> None:
        """Clip and step. The choice to skip is made on the device; the optimiser's moments then see a zero gradient."""
        (vector,) = optimizer.param_groups[0]["params"]
        trained = self.trained
        before = parameters_to_vector(trained)
        gradient = parameters_to_vector(torch.zeros_like(p) if p.grad is None else p.grad for p in trained)
        norm, clip = gradient.norm(), self.recipe.optimizer.clip
        finite = norm.isfinite()
        vector.copy_(before)
        vector.grad = torch.where(finite, gradient if clip is None else gradient * (clip / norm).clamp(max=1), 0)
        optimizer.step()
        after = torch.where(finite, vector, before).split([parameter.numel() for parameter in trained])
        for parameter, values in zip(trained, after, strict=True):
            parameter.copy_(values.view_as(parameter))
            parameter.grad = None
        self.skipped += ~finite

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["loss_weights"] = self.weights

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.weights = checkpoint["loss_weights"]
