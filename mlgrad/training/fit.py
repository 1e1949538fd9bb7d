"""Train a network: the library's entry."""

import inspect
import json
import logging
import signal
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import lightning.pytorch as lightning
import torch
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import ClusterEnvironment
from lightning.pytorch.strategies import DDPStrategy
from torch import nn

from mlgrad.data.generate import StoredPart, generate
from mlgrad.data.module import TrajectoryData
from mlgrad.data.settings import DataSet
from mlgrad.errors import BreakdownError, InputError
from mlgrad.logs import log_level
from mlgrad.models.weights import save_weights
from mlgrad.simulation import DTYPES
from mlgrad.solver.settings import Scheme
from mlgrad.threads import torch_threads
from mlgrad.training import checkpoints
from mlgrad.training.figures import draw_figures
from mlgrad.training.module import LearnedGradient
from mlgrad.training.monitor import WEIGHTS, Monitor
from mlgrad.training.ranks import start_ranks
from mlgrad.training.settings import Recipe, Trainer


@dataclass(frozen=True)
class Trained:
    weights: Path
    parameters: int
    val_gain: float  # of those weights, in percent
    val_worst: float
    part_gains: dict[str, float]
    initial_gain: float  # of the network as it was given
    best_update: int
    updates: int
    skipped_updates: int
    loss_weights: dict[str, float]
    seconds: float  # training and validating, without making the data
    checkpoint: Path
    figures: dict[str, Path]


def train(
    network: nn.Module,
    data: DataSet,
    folder: str | Path,
    scheme: Scheme = Scheme(),
    recipe: Recipe | None = None,
    *,
    resume: str | Path | None = None,
    threads: int | None = None,
    logger: Logger | None = None,
    config: dict[str, Any] | None = None,
) -> Trained:
    """Train `network` inside `scheme`, making the data if it is missing, and leave it with its best validated weights.

    The weights, checkpoint, metrics and figures go to `folder`. `resume` is an earlier one, or its checkpoint. `config`
    is stored with the weights and checkpoints; by default it is the recipe and a description of the data.
    """
    recipe, folder, threads = recipe or Recipe(), Path(folder).absolute(), threads or torch.get_num_threads()
    _check(network, data, recipe.trainer)
    checkpoint = None if resume is None else checkpoints.read_checkpoint(resume)
    parts = generate(data, threads, checkpoints.data_origins(checkpoint or {}))
    settings = _settings(network, scheme, parts, recipe)
    config = _plain(config or {**asdict(recipe), "data": {part.name: part.file.config for part in parts}})
    if checkpoint is not None:
        checkpoints.require_same_settings(checkpoint, settings, config)
    module = LearnedGradient(network.to(DTYPES[recipe.precision]), scheme, parts, recipe)
    monitor = Monitor(folder, config, max(1, threads // recipe.trainer.devices))
    path = None if resume is None else checkpoints.checkpoint_path(resume).absolute()
    fit = partial(_fit, module, monitor, checkpoints.AtomicCheckpoints(config, settings, parts), path)
    started = time.perf_counter()
    with start_ranks(recipe.trainer.devices, recipe.trainer.num_nodes, fit) as environment:
        trainer = fit(environment, logger)
    if monitor.stuck:
        raise BreakdownError(
            f"every update of the epoch up to update {trainer.global_step} had a loss or gradient that was not finite. "
            "Lower optimizer.lr, batch.rollout, or the data's co or cfl"
        )
    if not monitor.best:
        raise InputError(f"Lightning stopped before the first update; check trainer: {dict(recipe.trainer.options)}")
    network.load_state_dict(monitor.best_state)
    figures = {}
    if trainer.is_global_zero:
        # Again, since a resumed run may have found its best in another folder.
        save_weights(folder / WEIGHTS, network, scheme, config)
        monitor.write_metrics()
        figures = draw_figures(folder, monitor.history, parts, scheme, network, recipe.step)
    return Trained(
        weights=folder / WEIGHTS,
        parameters=sum(parameter.numel() for parameter in network.parameters()),
        val_gain=monitor.best["val/gain"],
        val_worst=monitor.best["val/worst"],
        part_gains={part.name: monitor.best[f"val/gain/{part.name}"] for part in parts if part.file.validation_dt},
        initial_gain=monitor.history[0]["val/gain"],
        best_update=int(monitor.best["update"]),
        updates=trainer.global_step,
        skipped_updates=int(module.skipped),
        loss_weights=module.weights or {},
        seconds=time.perf_counter() - started,
        checkpoint=folder / checkpoints.NAME,
        figures=figures,
    )


def _fit(
    module: LearnedGradient,
    monitor: Monitor,
    saver: checkpoints.AtomicCheckpoints,
    resume: Path | None,
    environment: ClusterEnvironment,
    logger: Logger | None = None,
) -> lightning.Trainer:
    """One rank's part of the work."""
    settings = module.recipe.trainer
    arguments: dict[str, Any] = {
        "accelerator": settings.accelerator,
        "devices": settings.devices,
        "num_nodes": settings.num_nodes,
        "strategy": DDPStrategy() if settings.devices * settings.num_nodes > 1 else "auto",
        "max_steps": module.updates,
        "logger": logger or False,
        "default_root_dir": monitor.folder,
        "use_distributed_sampler": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        **settings.options,
        "plugins": [environment, saver, *settings.options.get("plugins", ())],
        "callbacks": [monitor, *settings.options.get("callbacks", ())],
    }
    with _quiet_lightning(), torch_threads(monitor.threads):
        trainer = lightning.Trainer(**arguments)
        data = TrajectoryData(module.parts, module.recipe.batch, module.recipe.seed, module.recipe.step)
        trainer.fit(module, datamodule=data, ckpt_path=resume, weights_only=True)
    return trainer


def _check(network: nn.Module, data: DataSet, trainer: Trainer) -> None:
    if not any(parameter.requires_grad for parameter in network.parameters()):
        raise InputError(f"the network {type(network).__name__} has no parameters to train; choose another model")
    for split in ("train", "validation"):
        if not any(count for part in data.parts.values() for count in getattr(part, split).values()):
            raise InputError(f"the data has no trajectories under '{split}'; set data.parts.NAME.{split}")
    for key in trainer.options.keys() - inspect.signature(lightning.Trainer).parameters.keys():
        raise InputError(f"trainer.{key} is not known to mlgrad or to Lightning's Trainer; see docs/training.md")
    if trainer.accelerator != "cpu" and torch.cuda.device_count() < trainer.devices:
        raise InputError(
            f"trainer.devices={trainer.devices} GPUs are needed and PyTorch sees {torch.cuda.device_count()}; "
            "lower that, or use trainer.accelerator=cpu"
        )


def _settings(network: nn.Module, scheme: Scheme, parts: Sequence[StoredPart], recipe: Recipe) -> dict[str, Any]:
    """What a resumed run may not change. The length of the run and the devices are free."""
    sections = {"scheme": scheme, "batch": recipe.batch, "loss": recipe.loss, "optimizer": recipe.optimizer}
    settings = {f"{name}.{key}": value for name, section in sections.items() for key, value in vars(section).items()}
    del settings["batch.workers"]
    settings |= {f"loss.{name}": weight for name, weight in settings.pop("loss.others").items()}
    settings |= {f"data.parts.{part.name}": [part.file.path.name, part.settings.weight] for part in parts}
    model = [type(network).__name__, sum(parameter.numel() for parameter in network.parameters())]
    return _plain(
        settings | {"model": model, "seed": recipe.seed, "precision": recipe.precision, "stepping": recipe.stepping}
    )


def _plain(values: dict[str, Any]) -> dict[str, Any]:
    return dict(json.loads(json.dumps(values, default=lambda value: getattr(value, "__name__", str(value)))))


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Drop its banners and tips, and let Ctrl-C end the run as it ends any other."""
    interrupt = signal.getsignal(signal.SIGINT)
    try:
        with log_level(logging.WARNING, "lightning.pytorch", "lightning.fabric"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(resuming from a checkpoint that ended|LeafSpec)")
            yield
    except SystemExit as error:
        if isinstance(error.__context__, KeyboardInterrupt):
            signal.signal(signal.SIGINT, interrupt)
            raise KeyboardInterrupt from None
        raise
