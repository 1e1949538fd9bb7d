"""`mlgrad train`: train a learned gradient."""

import logging
import uuid
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf

from mlgrad.cli.config.data import data_set
from mlgrad.cli.config.settings import build, field_names, plain, resolve_scheme
from mlgrad.cli.loggers import log_training, wandb_run
from mlgrad.data.settings import Batching
from mlgrad.errors import InputError
from mlgrad.training.checkpoints import read_checkpoint
from mlgrad.training.fit import train
from mlgrad.training.settings import Loss, Optimizer, Recipe, Trainer

log = logging.getLogger(__name__)


def prepare(config: DictConfig, overrides: list[str]) -> DictConfig:
    """Give a resumed run the checkpoint's config, under the overrides, and give a W&B run the id that it will keep."""
    saved = {} if config.resume is None else read_checkpoint(str(config.resume))["config"]
    keys = [override.partition("=")[0].lstrip("+~") for override in overrides]
    if "resume" in saved and "experiment" not in keys:
        given, config = config, OmegaConf.create({"stepping": None} | saved)
        for key in ["resume", *keys]:
            if (value := OmegaConf.select(given, key, default=...)) is not ...:
                OmegaConf.update(config, key, value, merge=False)
    if config.logger.name == "wandb" and config.logger.id is None:
        config.logger.id = saved.get("logger", {}).get("id") or uuid.uuid4().hex[:12]
    return config


def run(config: DictConfig, folder: Path) -> dict[str, Any]:
    scheme, network, weights = resolve_scheme(config)
    if config.stepping is None and weights:
        config.stepping = weights.config.get("stepping")
    recipe = _recipe(config)
    torch.manual_seed(config.seed % 2**64)
    network = build(config.model) if network is None else network
    if not isinstance(network, torch.nn.Module):
        raise InputError(f"model._target_ must build a torch.nn.Module, not {type(network).__name__}")
    data = data_set(config.data, scheme)
    with wandb_run(config, folder, "train") as tracked:
        logger = None
        if tracked is not None:
            from lightning.pytorch.loggers import WandbLogger

            logger = WandbLogger(experiment=tracked)
            tracked.define_metric("*", step_metric="trainer/global_step")
        resume = None if config.resume is None else str(config.resume)
        options: dict[str, Any] = {"resume": resume, "threads": config.threads, "config": plain(config)}
        trained = train(network, data, folder, scheme, recipe, logger=logger, **options)
        if tracked is not None:
            log_training(tracked, trained)
    log.info("Best validation gain %.1f%%, at update %d: %s", trained.val_gain, trained.best_update, trained.weights)
    return asdict(trained)


def _recipe(config: DictConfig) -> Recipe:
    def with_rest(record: Any, section: str, rest: str) -> Any:
        given = plain(config[section])
        return record(**{key: given.pop(key) for key in field_names(record) if key in given} | {rest: given})

    return Recipe(
        Batching(**plain(config.batch)),
        with_rest(Loss, "loss", "others"),
        Optimizer(**plain(config.optimizer)),
        with_rest(Trainer, "trainer", "options"),
        config.seed,
        config.precision,
        config.engine,
        plain(config.stepping),
    )
