"""What happens between updates: logging, the progress bar, validation, the best weights and checkpoints."""

import copy
import csv
import logging
import math
from pathlib import Path
from typing import Any, cast

import lightning.pytorch as lightning
import torch
from torch import Tensor

from mlgrad.data.progress import progress_bar
from mlgrad.files import atomic_path
from mlgrad.models.weights import save_weights
from mlgrad.training import checkpoints
from mlgrad.training.module import LearnedGradient
from mlgrad.training.validation import summarise, validation_gains

log = logging.getLogger(__name__)

WEIGHTS = "weights.safetensors"


class Monitor(lightning.Callback):
    """Reads from the device once in `log_every_n_steps` updates, and at the end of an epoch."""

    def __init__(self, folder: Path, config: dict[str, Any], threads: int) -> None:
        self.folder, self.config, self.threads = folder, config, threads
        self.history: list[dict[str, float]] = []
        self.best: dict[str, float] = {}  # the best validation's row of the history
        self.best_state: dict[str, Tensor] = {}
        self.stuck = False  # every update of the last epoch was skipped
        self._terms: list[dict[str, Tensor]] = []

    def state_dict(self) -> dict[str, Any]:
        return {"history": self.history, "best": self.best, "best_state": self.best_state}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history, self.best, self.best_state = state_dict["history"], state_dict["best"], state_dict["best_state"]

    def on_train_batch_start(self, trainer: lightning.Trainer, pl_module: Any, batch: Any, batch_idx: int) -> None:
        if not self.history:
            self._validate(trainer, pl_module)
            trainer.save_checkpoint(self.folder / checkpoints.NAME, weights_only=False)

    def on_train_start(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        self._bar = progress_bar()
        self._task = self._bar.add_task("training", total=trainer.max_steps, completed=trainer.global_step)
        if trainer.is_global_zero:
            self._bar.start()

    def on_train_end(self, trainer: lightning.Trainer, pl_module: Any) -> None:
        if self._last_validation()["update"] < trainer.global_step:  # stopped early, as by Lightning's max_time
            self._end_epoch(trainer, pl_module)
        self._bar.stop()

    def on_exception(self, trainer: lightning.Trainer, pl_module: Any, exception: BaseException) -> None:
        if hasattr(self, "_bar"):
            self._bar.stop()

    def on_train_batch_end(
        self, trainer: lightning.Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        module, done = cast(LearnedGradient, pl_module), trainer.global_step
        self._terms.append(outputs)
        self._bar.advance(self._task)
        ends_epoch = done % module.per_epoch == 0 or done == module.updates
        if ends_epoch or done % module.recipe.trainer.log_every_n_steps == 0:
            self._record_losses(trainer, module)
        if ends_epoch:
            self._end_epoch(trainer, module)

    def write_metrics(self) -> None:
        with atomic_path(self.folder / "metrics.csv") as scratch, scratch.open("w", newline="") as file:
            writer = csv.DictWriter(file, list(dict.fromkeys(key for row in self.history for key in row)))
            writer.writeheader()
            writer.writerows(self.history)

    def _record_losses(self, trainer: lightning.Trainer, module: LearnedGradient) -> None:
        names = list(self._terms[0])
        values = torch.stack([torch.stack([terms[name] for name in names]) for terms in self._terms])
        values = trainer.strategy.reduce(values, reduce_op="mean")
        means = values[values.isfinite().all(dim=1)].mean(dim=0).tolist()
        row = {f"loss/{name}": mean for name, mean in zip(names, means, strict=True) if math.isfinite(mean)}
        self._record(trainer, row | {"lr": module.learning_rate(trainer.global_step - 1)})
        self._terms.clear()

    def _last_validation(self) -> dict[str, float]:
        return next(row for row in reversed(self.history) if "val/gain" in row)

    def _end_epoch(self, trainer: lightning.Trainer, module: LearnedGradient) -> None:
        previous = self._last_validation()
        row = self._validate(trainer, module)
        self.stuck = trainer.should_stop = row["skipped"] - previous["skipped"] == row["update"] - previous["update"]
        if self.stuck:
            return
        if row["val/gain"] > self.best.get("val/gain", -math.inf):
            self.best, self.best_state = row, copy.deepcopy(module.network).cpu().state_dict()
            if trainer.is_global_zero:
                save_weights(self.folder / WEIGHTS, copy.deepcopy(module.network).cpu(), module.scheme, self.config)
        trainer.save_checkpoint(self.folder / checkpoints.NAME, weights_only=False)

    def _validate(self, trainer: lightning.Trainer, module: LearnedGradient) -> dict[str, float]:
        network = copy.deepcopy(module.network).to("cpu", torch.float32).eval().requires_grad_(False)
        portion = slice(trainer.global_rank, None, trainer.world_size)
        gains = validation_gains(module.parts, module.scheme, network, self.threads, portion, module.recipe.step)
        by_rank = [gains] * trainer.world_size
        if trainer.world_size > 1:
            torch.distributed.all_gather_object(by_rank, by_rank[0])
        row = summarise([gain for gains in by_rank for gain in gains]) | {"skipped": int(module.skipped)}
        row = self._record(trainer, row)
        self._bar.update(self._task, description=f"training, gain {row['val/gain']:.1f}%")
        if trainer.is_global_zero:
            self.write_metrics()
            parts = [f"{key.removeprefix('val/gain/')} {row[key]:.1f}" for key in row if key.startswith("val/gain/")]
            log.info(
                "Update %d of %d: validation gain %.1f%% (%s), worst %.1f%%, %d updates skipped",
                *(row["update"], module.updates, row["val/gain"], ", ".join(parts), row["val/worst"], row["skipped"]),
            )
        return row

    def _record(self, trainer: lightning.Trainer, row: dict[str, float]) -> dict[str, float]:
        for logger in trainer.loggers:
            logger.log_metrics(row, step=trainer.global_step)
        self.history.append({"update": trainer.global_step, **row})
        return self.history[-1]
