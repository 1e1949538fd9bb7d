"""`mlgrad generate`: write the trajectories that training reads."""

import logging
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, TypeVar

from omegaconf import DictConfig

from mlgrad.cli.messages import suggest
from mlgrad.cli.settings import build, plain, resolve_scheme
from mlgrad.data.generate import generate
from mlgrad.data.settings import DataSet, Part, Reference
from mlgrad.errors import InputError
from mlgrad.mesh.generate import MeshSpec
from mlgrad.solver.settings import Scheme

log = logging.getLogger(__name__)
Record = TypeVar("Record")


def run(config: DictConfig, folder: Path) -> dict[str, Any]:
    if config.engine != "auto" or config.precision != 32:
        log.warning("Data is always made on the fastest engine, in float32: engine and precision do not change it")
    scheme, _ = resolve_scheme(config)
    files = {part.name: part.file for part in generate(data_set(config.data, scheme), config.threads)}
    parts = {
        name: {"path": file.path, "trajectories": file.trajectories + len(file.validation_dt), "frames": file.frames}
        for name, file in files.items()
    }
    for name, part in parts.items():
        log.info(
            "%s: %d trajectories, %d frames for training in each, in %s",
            name,
            part["trajectories"],
            part["frames"],
            part["path"],
        )
    total = sum(file.trajectories + len(file.validation_dt) for file in files.values())
    return next(iter(parts.values())) | {"trajectories": total, "parts": parts}


def data_set(node: DictConfig, trained: Scheme) -> DataSet:
    """The data set in `node`. Its reference takes the gradient of the trained scheme unless it names one."""
    given = {key: value for key, value in plain(node.reference).items() if value is not None}
    scheme = {key.name: given.pop(key.name) for key in fields(Scheme) if key.name in given}
    reference = _record(Reference, given | {"scheme": replace(Scheme(trained.gradient), **scheme)})
    parts = {}
    for name, part in (node.parts or {}).items():
        try:
            if part is not None:
                parts[str(name)] = _part(part)
        except InputError as error:
            raise InputError(f"data.parts.{name!s}: {error}") from error
    return DataSet(parts, reference, node.seed)


def _part(node: Any) -> Part:
    if not isinstance(node, DictConfig):
        raise InputError(f"a part is a section of keys, or null to leave it out, not {node!r}")
    given = plain(node)
    if "mesh" in given:
        given["mesh"] = _record(MeshSpec, given["mesh"])
    if given.get("case") is not None:
        given["case"] = build(node.case, mesh=given.get("mesh"))
    return _record(Part, given)


def _record(kind: type[Record], given: Any) -> Record:
    known = [key.name for key in fields(kind)]  # type: ignore[arg-type]
    if not isinstance(given, dict):
        raise InputError(f"expected a section with keys among {', '.join(known)}, not {given!r}")
    for key in given.keys() - known:
        raise InputError(f"there is no key '{key}'. {suggest(key, known)}")
    return kind(**given)
