"""Checkpoints: plain data that loads with weights_only=True, written so that a kill cannot break them."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from mlgrad.data.generate import StoredPart
from mlgrad.data.store import Origin
from mlgrad.errors import InputError
from mlgrad.files import atomic_path
from mlgrad.mesh.stored import from_arrays, to_arrays

log = logging.getLogger(__name__)

FORMAT_VERSION = 2
NAME = "last.ckpt"


class AtomicCheckpoints(TorchCheckpointIO):
    """Stamps each checkpoint with the run's config, and with `settings`: all that a resumed run must share with it."""

    def __init__(self, config: dict[str, Any], settings: dict[str, Any], parts: Sequence[StoredPart]) -> None:
        data = {}
        for part in parts:
            mesh = {key: torch.tensor(array) for key, array in to_arrays(part.origin.mesh).items()}
            data[part.name] = part.origin._asdict() | {"mesh": mesh}
        self.stamp = {"format_version": FORMAT_VERSION, "config": config, "settings": settings, "data": data}

    def save_checkpoint(self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None) -> None:
        with atomic_path(path) as scratch:
            torch.save(checkpoint | self.stamp, scratch)


def checkpoint_path(path: str | Path) -> Path:
    """The checkpoint itself, given it or its run's folder."""
    return Path(path) / NAME if Path(path).is_dir() else Path(path)


def read_checkpoint(path: str | Path) -> dict[str, Any]:
    path = checkpoint_path(path)
    if not path.is_file():
        raise InputError(f"resume: there is no {path}; give a run's {NAME}, or start again if the run left none")
    try:
        checkpoint = dict(torch.load(path, map_location="cpu", weights_only=True))
        version = checkpoint["format_version"]
    except Exception as error:  # unpickling damaged bytes can raise nearly anything
        raise InputError(f"resume: {path} is damaged, or is no mlgrad checkpoint; give a run's {NAME}") from error
    if version > FORMAT_VERSION:
        raise InputError(f"resume: {path} has format version {version}; upgrade mlgrad to read it")
    return checkpoint


def data_origins(checkpoint: dict[str, Any]) -> dict[str, Origin]:
    try:
        parts = checkpoint.get("data", {}).items()
        return {name: Origin(**saved | {"mesh": from_arrays(saved["mesh"])}) for name, saved in parts}
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"resume: the checkpoint is damaged ({error}); start a new run with weights=PATH") from None


def require_same_settings(checkpoint: dict[str, Any], settings: dict[str, Any], config: dict[str, Any]) -> None:
    saved = dict(checkpoint["settings"])
    # Version 1 holds no mesh, and its names for the data follow the processor. So its config has to decide.
    before, now = (re.sub(r"'states': '\w{64}'", "", str(each.get("data"))) for each in (checkpoint["config"], config))
    if checkpoint["format_version"] == 1 and "data" in config and before == now:
        for key in saved.keys() & settings.keys():
            if key.startswith("data.parts.") and saved[key][0] != settings[key][0]:
                log.warning("%s: the checkpoint's data cannot be made again exactly, so it goes on with new data", key)
                saved[key] = [settings[key][0], *saved[key][1:]]
    changes = [
        f"{key} was {saved.get(key)} and is now {settings.get(key)}"
        for key in sorted(saved.keys() | settings.keys())
        if saved.get(key) != settings.get(key)
    ]
    if changes:
        raise InputError(
            f"resume: the checkpoint is of another recipe ({'; '.join(changes)}). "
            "Repeat that run's overrides, or start a new run from its weights with weights=PATH"
        )
