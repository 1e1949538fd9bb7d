"""Weights & Biases. Nothing here imports or calls it unless the user chose logger=wandb."""

from __future__ import annotations

import netrc
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import urlparse

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from mlgrad.cli.config.settings import plain
from mlgrad.cli.job import rank
from mlgrad.errors import InputError, require_choice

if TYPE_CHECKING:
    from wandb import Run

    from mlgrad.training.fit import Trained


@contextmanager
def wandb_run(config: DictConfig, folder: Path, command: str) -> Iterator[Run | None]:
    """This job's own run, finished however the job ends; None for another logger, and on every rank but the first."""
    options = config.get("logger") or {"name": "csv"}
    require_choice("logger.name", options["name"], ("csv", "wandb"))
    if options["name"] != "wandb" or rank():
        yield None
        return
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    import wandb

    settings = wandb.Settings()
    settings.update_from_system_settings()
    settings.update_from_env_vars(dict(os.environ))
    mode: Any = options["mode"] or settings.mode
    require_choice("logger.mode", mode, ("online", "offline", "disabled"))
    if mode == "online" and not _has_login(settings):
        raise InputError(
            "logger=wandb found no login. Run `wandb login` or set WANDB_API_KEY; or add logger.mode=offline, "
            "and send the run later with `wandb sync`"
        )
    try:
        run = wandb.init(
            project=options["project"],
            entity=options["entity"],
            group=options["group"] or _sweep_name(folder),
            id=os.environ.get("WANDB_RUN_ID") or options["id"],  # an agent of a W&B sweep hands out the id
            resume="allow" if mode == "online" else None,
            mode=mode,
            job_type=command,
            dir=folder,
            config=plain(config),
            reinit="create_new",
            settings=wandb.Settings(console="off", quiet=True),
        )
    except wandb.Error as error:
        raise InputError(f"W&B did not start the run ({error}); check the login, or add logger.mode=offline") from error
    with run:
        yield run


def log_training(run: Run, trained: Trained) -> None:
    run.log(_images(trained.figures))
    run.summary["val_gain"] = trained.val_gain
    run.log_artifact(trained.weights, name=f"weights-{run.id}", type="model")


def log_evaluation(
    config: DictConfig, folder: Path, columns: Sequence[str], rows: Sequence[Sequence[Any]], figures: Mapping[str, Path]
) -> None:
    with wandb_run(config, folder, "evaluate") as run:
        if run is not None:
            import wandb

            table = wandb.Table(columns=list(columns), data=[list(row) for row in rows])
            run.log({"evaluation": table, **_images(figures)})


def _images(figures: Mapping[str, Path]) -> dict[str, Any]:
    import wandb

    return {name: wandb.Image(str(path)) for name, path in figures.items()}


def _has_login(settings: Any) -> bool:
    """Whether W&B has credentials on this machine. Asking W&B itself would prompt, or go to the network."""
    if settings.api_key or settings.identity_token_file:
        return True
    try:
        return netrc.netrc(os.environ.get("NETRC")).authenticators(urlparse(settings.base_url).netloc) is not None
    except (OSError, netrc.NetrcParseError):
        return False


def _sweep_name(folder: Path) -> str | None:
    in_sweep = HydraConfig.initialized() and not OmegaConf.is_missing(HydraConfig.get().job, "num")
    return folder.parent.name if in_sweep else None
