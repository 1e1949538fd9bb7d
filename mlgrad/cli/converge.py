"""`mlgrad converge`: error against cell size and against run time."""

import logging
from dataclasses import fields
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from mlgrad.cli.settings import plain, resolve_stepping, resolve_weights
from mlgrad.cli.study import build_trials, suite_cases, tested_methods
from mlgrad.errors import InputError, require_choice, require_count
from mlgrad.mesh.generate import MeshSpec
from mlgrad.models.weights import load_weights
from mlgrad.solver.settings import Scheme, Time, with_stepping
from mlgrad.studies import convergence, frontier
from mlgrad.studies.convergence_report import write_convergence
from mlgrad.studies.frontier_report import write_frontier
from mlgrad.studies.methods import Method
from mlgrad.studies.race import Entrant, lay_out
from mlgrad.studies.runner import Runner
from mlgrad.studies.trial import Trial

log = logging.getLogger(__name__)

USUAL_STEPPING = Time("ssprk2", cfl=0.8, end=1.0)  # in a race, for weights that bring none


def run(config: DictConfig, folder: Path) -> dict[str, Any]:
    methods, runner = tested_methods(config), Runner(config.engine, config.precision, config.threads)
    if "rivals" in config.suite:
        return _frontier(config, methods, runner, folder)
    study = convergence.converge(build_ladder(config), methods, config.baselines, runner)
    report = write_convergence(study, str(config.weights), plain(config.suite.get("paper_slopes", {})), folder)
    return convergence.summarize(study) | {"report": report.save()}


def build_ladder(config: DictConfig) -> list[list[Trial]]:
    require_count("levels", config.levels, least=2)
    ladder = [build_trials(config, 0.5**level) for level in reversed(range(config.levels))]
    log.info("Running weights=%s on %d cases and %d meshes", config.weights, len(ladder[0]), len(ladder))
    for trials in zip(*ladder, strict=True):
        cells = [trial.case.mesh.cells for trial in trials]
        if cells != sorted(set(cells)):
            raise InputError(
                "the meshes do not grow from level to level; use generated ones, more cells or fewer levels"
            )
    return ladder


def _frontier(config: DictConfig, methods: list[Method], runner: Runner, folder: Path) -> dict[str, Any]:
    require_count("rounds", config.rounds)
    styles = {
        config.mesh.style or row.get("mesh", {}).get("style", "delaunay") for _, _, row in suite_cases(config.suite)
    }
    mesh = MeshSpec() if styles == {"delaunay"} else None
    tested = [Entrant(methods[0], resolve_stepping(config.time, USUAL_STEPPING, resolve_weights(config), mesh))]
    tested += [Entrant(method, load_weights(method.name).time(USUAL_STEPPING, mesh)) for method in methods[1:]]
    rivals = [rival(name, keys) for name, keys in (plain(config.suite.rivals) or {}).items() if keys is not None]
    if not rivals or any(each.method.name == method.name for each in rivals for method in methods):
        raise InputError("suite.rivals needs at least one scheme, and none with the name of a network in the study")
    courses = lay_out(build_ladder(config), runner)
    study = frontier.run_frontier(courses, tested, rivals, config.rounds, config.engine, config.precision)
    return frontier.summarize(study) | {"report": write_frontier(study, str(config.weights), folder).save()}


def rival(name: str, keys: Any) -> Entrant:
    """From the keys of `scheme`, with `integrator` and `cfl`."""
    try:
        if not isinstance(keys, dict):
            raise InputError(f"expected a section of keys, not {keys!r}")
        stepping = {key: value for key, value in keys.items() if key in ("integrator", "cfl")}
        scheme = {key: value for key, value in keys.items() if key not in stepping}
        for key in scheme:
            require_choice("a key", key, [*(each.name for each in fields(Scheme)), "integrator", "cfl"])
        return Entrant(Method(name, Scheme(**scheme)), with_stepping(USUAL_STEPPING, stepping))
    except InputError as error:
        raise InputError(f"suite.rivals.{name}: {error}") from error
