"""From the keys of a suite of steady flows to its problems and methods."""

import json
from dataclasses import replace
from typing import Any

from omegaconf import DictConfig, OmegaConf

from mlgrad.cases.case import Case
from mlgrad.cases.steady import STEADY_SCHEME, steady
from mlgrad.cli.config.settings import build, checked_section, field_names, not_null, plain, within
from mlgrad.cli.config.study import selected_cases
from mlgrad.errors import InputError, require_count, require_number
from mlgrad.mesh.generate import MeshSpec
from mlgrad.models.weights import Weights, load_weights
from mlgrad.solver.settings import Scheme
from mlgrad.studies.core.methods import Method
from mlgrad.studies.steady.study import SteadyMethod, SteadyProblem


def steady_problems(config: DictConfig) -> list[SteadyProblem]:
    """The rows that `only` selects. Each row's mesh is the finest of its sequence."""
    settings = checked_section(plain(config.suite.steady), ["levels", "styles", "refinement", "tolerance"])
    require_count("levels", config.levels, least=2)
    require_count("suite.steady.refinement", settings.get("refinement"), least=4)
    if not_null(config.time):
        raise InputError("a steady suite takes each case's stepping, so leave out time.*; see suite.steady.tolerance")
    problems = []
    for name, row_name, row in selected_cases(config):
        finest = MeshSpec(**row.get("mesh", {}) | not_null(config.mesh))
        if finest.path is not None:
            raise InputError(
                f"suite.rows.{row_name} needs a generated mesh, since the study makes finer and coarser ones"
            )
        styles = [config.mesh.style] if config.mesh.style else settings.get("styles") or [finest.style]
        sizes = [max(2, finest.cells >> level) for level in reversed(range(config.levels))]
        meshes = {style: [replace(finest, cells=cells, style=style) for cells in sizes] for style in styles}
        builder, recipe = _builder(row["case"], settings.get("tolerance")), json.dumps(row["case"], sort_keys=True)
        cells = settings["refinement"] * finest.cells
        problems.append(SteadyProblem(name, str(row.get("group", "")), builder, recipe, meshes, cells))
    return problems


def _builder(keys: dict[str, Any], tolerance: float | None) -> Any:
    def on(mesh: MeshSpec) -> Case:
        case = build(OmegaConf.create({"case": keys}).case, mesh=mesh)
        case = case if case.time.steady else steady(case)
        return replace(case, time=replace(case.time, tolerance=tolerance or case.time.tolerance))

    return on


def steady_method(method: Method, weights: Weights | None) -> SteadyMethod:
    stepping = weights.stepping if weights and weights.stepping and weights.stepping.steady else None
    return SteadyMethod(method.name, method.scheme, method.network, stepping=stepping)


def steady_baseline(name: str, keys: Any) -> SteadyMethod:
    """From the keys of `scheme` and a `cfl_factor`, or from `weights`."""
    with within(f"suite.rivals.{name}"):
        scheme = dict(checked_section(keys, [*field_names(Scheme), "cfl_factor", "weights"]))
        factor = scheme.pop("cfl_factor", 1.0)
        require_number("cfl_factor", factor, above=0)
        weights = load_weights(scheme.pop("weights")) if "weights" in scheme else None
        method = Method(
            name, replace(weights.scheme if weights else STEADY_SCHEME, **scheme), weights and weights.network
        )
        return replace(steady_method(method, weights), cfl_factor=factor)
