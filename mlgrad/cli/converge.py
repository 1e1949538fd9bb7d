"""`mlgrad converge`: error against cell size and against run time."""

import logging
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from mlgrad.cli.settings import plain
from mlgrad.cli.study import build_trials, tested_methods
from mlgrad.errors import require_count
from mlgrad.studies.convergence import converge, summarize
from mlgrad.studies.convergence_report import write_convergence
from mlgrad.studies.runner import Runner

log = logging.getLogger(__name__)


def run(config: DictConfig, folder: Path) -> dict[str, Any]:
    require_count("levels", config.levels, least=2)
    methods, runner = tested_methods(config), Runner(config.engine, config.precision, config.threads)
    ladder = [build_trials(config, 0.5**level) for level in reversed(range(config.levels))]
    log.info("Running weights=%s on %d cases and %d meshes", config.weights, len(ladder[0]), len(ladder))
    study = converge(ladder, methods, config.baselines, runner)
    report = write_convergence(study, str(config.weights), plain(config.suite.get("paper_slopes", {})), folder)
    return summarize(study) | {"report": report.save()}
