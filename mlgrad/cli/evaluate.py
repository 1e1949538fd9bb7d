"""`mlgrad evaluate`: gains on a suite of cases."""

import logging
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from mlgrad.cli.loggers import log_evaluation
from mlgrad.cli.settings import resolve_weights, warn_of_other_integrator
from mlgrad.cli.study import build_trials, tested_methods
from mlgrad.studies.evaluation import evaluate, summarize
from mlgrad.studies.evaluation_report import case_records, write_evaluation
from mlgrad.studies.runner import Runner

log = logging.getLogger(__name__)


def run(config: DictConfig, folder: Path) -> dict[str, Any]:
    methods, runner = tested_methods(config), Runner(config.engine, config.precision, config.threads)
    trials = build_trials(config)
    for time in {trial.case.time.integrator: trial.case.time for trial in trials}.values():
        warn_of_other_integrator(resolve_weights(config), time)
    log.info("Evaluating weights=%s on %d cases", config.weights, len(trials))
    comparison = evaluate(trials, methods, config.baselines, runner)
    report = write_evaluation(comparison, str(config.weights), folder)
    records = case_records(comparison)
    log_evaluation(config, folder, list(records[0]), [list(record.values()) for record in records], report.figures)
    return summarize(comparison) | {"report": report.save()}
