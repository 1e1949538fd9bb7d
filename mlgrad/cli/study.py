"""From the keys that `evaluate` and `converge` share to a study's methods and trials."""

import dataclasses
import json
from collections.abc import Iterator
from typing import Any

from omegaconf import DictConfig, OmegaConf

from mlgrad.cli.settings import build, plain, resolve_scheme, resolve_time
from mlgrad.errors import InputError, require_choice
from mlgrad.mesh.generate import MeshSpec
from mlgrad.models.weights import load_weights
from mlgrad.solver.settings import Time
from mlgrad.studies.methods import Method
from mlgrad.studies.trial import RowOptions, Trial

OPTION_KEYS = [option.name for option in dataclasses.fields(RowOptions)]
ROW_KEYS = ["case", "numbers", "mesh", "time", *OPTION_KEYS]


def tested_methods(config: DictConfig) -> list[Method]:
    """`weights`, named learned, and then each of `compare` with the scheme that it was trained for."""
    methods = [Method("learned", *resolve_scheme(config))]
    names = plain(config.compare) or []
    if not isinstance(names, list):
        raise InputError(f"compare must be a list; write compare=[{names}]")
    for name in dict.fromkeys(map(str, names)):
        if name != config.weights:
            try:
                weights = load_weights(name)
            except InputError as error:
                raise InputError(f"compare: {error}. To show no further weights, set compare=[]") from error
            methods.append(Method(name, weights.scheme, weights.network))
    return methods


def build_trials(config: DictConfig, share_of_cells: float = 1.0) -> list[Trial]:
    """The suite's cases that `only` selects, with the mesh.* and time.* overrides applied to every row."""
    cases = list(suite_cases(config.suite))
    only = plain(config.only) or []
    for name in only:
        require_choice("only", name, dict.fromkeys(each for case, row, _ in cases for each in (row, case)))
    overrides = {key: value for key, value in plain(config.mesh).items() if value is not None}
    trials = []
    for name, row_name, row in cases:
        if only and name not in only and row_name not in only:
            continue
        spec = MeshSpec(**row.get("mesh", {}) | overrides)
        spec = dataclasses.replace(spec, cells=max(2, round(spec.cells * share_of_cells)))
        case = build(OmegaConf.create({"case": row["case"]}).case, mesh=spec)
        time = resolve_time(config.time, resolve_time(OmegaConf.create(dict(row.get("time", {}))), case.time))
        options = RowOptions(**{key: row[key] for key in OPTION_KEYS if key in row})
        recipe = json.dumps(row["case"], sort_keys=True)
        trials.append(Trial(name, row_name, dataclasses.replace(case, time=time), recipe, options))
    return trials


def suite_cases(suite: DictConfig) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Each case's name, its row's name, and the row with the case's number filled in."""
    rows = plain(suite.get("rows"))
    if not rows or not isinstance(rows, dict):
        raise InputError("the suite has no rows; docs/evaluation.md shows how to write one")
    for name, row in rows.items():
        _check_row(f"suite.rows.{name}", row)
        if not row.get("numbers"):
            yield name, name, row
        for number in dict.fromkeys(row.get("numbers") or []):
            yield f"{name}_{number}", name, row | {"case": row["case"] | {"number": number}}


def _check_row(place: str, row: Any) -> None:
    if not isinstance(row, dict) or not isinstance(row.get("case"), dict):
        raise InputError(f"{place} needs a case with a _target_, such as mlgrad.cases.riemann.riemann")
    for key in row:
        require_choice(f"a key of {place}", key, ROW_KEYS)
    for section, record in (("mesh", MeshSpec), ("time", Time)):
        for key in row.get(section, {}):
            require_choice(f"a key of {place}.{section}", key, [each.name for each in dataclasses.fields(record)])
