"""`mlgrad evaluate`: gains on a suite of cases."""

import logging
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from mlgrad.cli.config.study import build_problems, tested_methods
from mlgrad.cli.loggers import log_evaluation
from mlgrad.studies.core.runner import Runner
from mlgrad.studies.evaluation.report import case_records, write_evaluation
from mlgrad.studies.evaluation.study import evaluate, summarize

log = logging.getLogger(__name__)


def run(config: DictConfig, folder: Path) -> dict[str, Any]:
    tested, runner = tested_methods(config), Runner(config.engine, config.precision, config.threads)
    problems = build_problems(config)
    log.info("Evaluating weights=%s on %d cases", config.weights, len(problems))
    comparison = evaluate(problems, [method for method, _ in tested], config.baselines, runner)
    report = write_evaluation(comparison, str(config.weights), folder)
    records = case_records(comparison)
    log_evaluation(config, folder, list(records[0]), [list(record.values()) for record in records], report.figures)
    return summarize(comparison) | {"report": report.save()}
