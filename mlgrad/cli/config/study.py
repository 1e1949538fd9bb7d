"""From the keys of the study commands to their methods and problems."""

import dataclasses
import json
import logging
from collections import Counter
from collections.abc import Iterator
from typing import Any

from omegaconf import DictConfig, OmegaConf

from mlgrad.cli.config import settings
from mlgrad.cli.config.settings import build, checked_section, field_names, plain, resolve_time, within
from mlgrad.errors import InputError, require_choice
from mlgrad.logs import ROUTINE
from mlgrad.mesh.generate import MeshSpec
from mlgrad.models.weights import Weights
from mlgrad.output.names import printable
from mlgrad.solver.settings import Time
from mlgrad.studies.core.labels import BASELINES
from mlgrad.studies.core.methods import Method
from mlgrad.studies.core.problems import Problem, RowOptions

log = logging.getLogger(__name__)

OPTION_KEYS = field_names(RowOptions)


def tested_methods(config: DictConfig, name: str = "learned") -> list[tuple[Method, Weights | None]]:
    """`weights`, under `name`, and then each of `compare` with the scheme that it was trained for."""
    scheme, network, weights = settings.resolve_scheme(config)
    names = plain(config.compare) or []
    if not isinstance(names, list):
        raise InputError(f"compare must be a list; write compare=[{names}]")
    further, flux = {}, scheme.flux if callable(scheme.flux) else None
    with within("compare", ". To show no further weights, set compare=[]"):
        for entry in config.compare or []:
            source, model = entry, config.get("model")
            if isinstance(entry, DictConfig):  # weights of another class than `model` names
                checked_section(plain(entry), ["weights", "model"])
                source, model = entry.get("weights"), entry.get("model", model)
            if source != config.weights:
                further[str(source)] = settings.resolve_weights(str(source), model, flux)
    taken = {name, *BASELINES}  # a file of such a name would take that scheme's place in every table
    named = {f"./{each}" if each in taken else each: loaded for each, loaded in further.items()}
    compared = [(Method(each, loaded.scheme, loaded.network), loaded) for each, loaded in named.items()]
    return [(Method(name, scheme, network), weights), *compared]


def build_problems(config: DictConfig, cell_fraction: float = 1.0) -> list[Problem]:
    """The suite's cases that `only` selects, with the mesh.* and time.* overrides applied to every row."""
    cases = selected_cases(config)
    log.info(
        "Building the meshes%s",
        "" if cell_fraction == 1 else f" with 1/{1 / cell_fraction:g} of the cells",
        extra=ROUTINE,
    )
    problems = []
    for name, row_name, row in cases:
        spec = MeshSpec(**row.get("mesh", {}) | settings.not_null(config.mesh))
        spec = dataclasses.replace(spec, cells=max(2, round(spec.cells * cell_fraction)))
        case = build(OmegaConf.create({"case": row["case"]}).case, mesh=spec)
        time = resolve_time(config.time, resolve_time(row.get("time", {}), case.time))
        given = {key: row[key] for key in OPTION_KEYS if key in row}
        options = RowOptions(**{"exact": not case.time.steady} | given)  # a steady solution holds only in the end
        recipe = json.dumps(row["case"], sort_keys=True)
        problems.append(Problem(name, row_name, dataclasses.replace(case, time=time), recipe, options))
    return problems


def selected_cases(config: DictConfig) -> list[tuple[str, str, dict[str, Any]]]:
    """Those of `suite_cases` that `only` names, by themselves or by their rows."""
    cases = list(suite_cases(config.suite))
    for name, count in Counter(name for name, _, _ in cases).items():
        if count > 1:
            raise InputError(f"the suite has {count} cases named {printable(name)}; rename one of their rows")
    only = plain(config.only) or []
    only = [str(name) for name in (only if isinstance(only, list) else [only])]
    for name in only:
        require_choice("only", name, dict.fromkeys(each for case, row, _ in cases for each in (row, case)))
    return [(name, row_name, row) for name, row_name, row in cases if not only or name in only or row_name in only]


def suite_cases(suite: DictConfig) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Each case's name, its row's name, and the row with the case's number filled in."""
    rows = plain(suite.get("rows"))
    if not rows or not isinstance(rows, dict):
        raise InputError("the suite has no rows; docs/evaluation.md shows how to write one")
    for key, row in rows.items():
        name = str(key)  # YAML reads a name such as 1 as a number
        _check_row(f"suite.rows.{printable(name)}", row)
        if not row.get("numbers"):
            yield name, name, row
        for number in dict.fromkeys(row.get("numbers") or []):
            yield f"{name}_{number}", name, row | {"case": row["case"] | {"number": number}}


def _check_row(place: str, row: Any) -> None:
    if not isinstance(row, dict) or not isinstance(row.get("case"), dict):
        raise InputError(f"{place} needs a case with a _target_, such as mlgrad.cases.riemann.riemann")
    with within(place):
        checked_section(row, ["case", "numbers", "mesh", "time", *OPTION_KEYS])
    for section, kind in (("mesh", MeshSpec), ("time", Time)):
        with within(f"{place}.{section}"):
            checked_section(row.get(section, {}), field_names(kind))
