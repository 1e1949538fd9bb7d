"""A suite's gains: against the paper's reference, against the fine one, and at equal run time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mlgrad.studies.comparison import Comparison, Score, compare
from mlgrad.studies.measures import error_at_cost, gain, mean_error, summed_error
from mlgrad.studies.methods import Method
from mlgrad.studies.runner import Runner
from mlgrad.studies.step_limit import at_co_limit
from mlgrad.studies.trial import Job, Trial, fine_reference

AVERAGED = ("gain", "fine_gain", "equal_time_gain", "equal_time_gain_best", "relative_cost")


def evaluate(trials: Sequence[Trial], tested: Sequence[Method], baselines: bool, runner: Runner) -> Comparison:
    """Without `baselines`, only the classical and the tested schemes run, against the paper's reference alone."""
    gradient = tested[0].scheme.gradient
    trials = [at_co_limit(trial, gradient, runner) if trial.options.at_co_limit else trial for trial in trials]
    fine = [index for index, trial in enumerate(trials) if baselines and trial.options.fine]
    comparison = compare(trials, tested, baselines, runner, also=[fine_reference(trials[index]) for index in fine])
    rivals = {index: _best([scores[index].job for scores in comparison.baselines.values()], runner) for index in fine}
    runner.run_all([replace(rival, splits=1) for rival in rivals.values()], "Refining the best scheme with no network")
    for index, rival in rivals.items():
        for scores in comparison.scores.values():
            _add_fine_figures(scores[index], rival, runner)
    return comparison


def _distance(job: Job, runner: Runner) -> float:
    """The mean error at the end, taken on the fine reference's own cells so that it is the same for every mesh."""
    fine = fine_reference(job.trial)
    on_fine_cells = np.repeat(runner[job].last, 4 ** (fine.splits - job.splits), axis=-1)
    return mean_error(on_fine_cells, runner.reference(fine).last, runner.mesh(fine).areas)


def _best(jobs: list[Job], runner: Runner) -> Job:
    return jobs[int(np.nanargmin([_distance(job, runner) for job in jobs]))]


def _add_fine_figures(score: Score, rival: Job, runner: Runner) -> None:
    reference = runner.reference(fine_reference(score.job.trial)).frames
    score.fine_errors = summed_error(score.run.frames, reference)
    score.fine_gains = gain(summed_error(runner[score.baseline].frames, reference), score.fine_errors)

    def refined_to_same_cost(job: Job) -> float:
        ladder = [job, replace(job, splits=1)]
        costs, errors = [runner.cost(each) for each in ladder], [_distance(each, runner) for each in ladder]
        return error_at_cost(costs, errors, score.cost)

    error, classical_error = _distance(score.job, runner), refined_to_same_cost(score.baseline)
    score.equal_time_gain = float(gain(classical_error, error))
    score.equal_time_gain_best = float(gain(np.fmin(classical_error, refined_to_same_cost(rival)), error))


def mean_of(scores: Sequence[Score], figure: str) -> float | None:
    """The mean over the cases where `figure` was measured. One run that broke down makes it NaN."""
    values = [value for score in scores if (value := getattr(score, figure)) is not None]
    return float(np.mean(values)) if values else None


def by_row(scores: Sequence[Score]) -> dict[str, list[Score]]:
    rows: dict[str, list[Score]] = {}
    for score in scores:
        rows.setdefault(score.job.trial.row, []).append(score)
    return rows


def case_figures(score: Score) -> dict[str, Any]:
    trial, run = score.job.trial, score.run
    return {
        **{figure: getattr(score, figure) for figure in AVERAGED},
        "error": float(score.errors[-1]),
        "fine_error": None if score.fine_errors is None else float(score.fine_errors[-1]),
        "cost": score.cost,
        "cells": trial.case.mesh.cells,
        "co": trial.case.time.co,
        "time": trial.end,
        "steps": run.steps,
        "seconds": run.seconds,
        "cached": run.cached,
        "fallback_cells": run.fallback_cells,
        "shortened_steps": run.shortened_steps,
        "reference_fallback_cells": score.reference.fallback_cells,
        "breakdown": run.breakdown or None,
    }


def method_figures(scores: Sequence[Score]) -> dict[str, Any]:
    return {
        **{f"mean_{figure}": mean_of(scores, figure) for figure in AVERAGED},
        "min_gain": float(np.min([score.gain for score in scores])),
        "fallback_cells": sum(score.run.fallback_cells for score in scores),
        "breakdowns": [score.job.trial.name for score in scores if score.run.breakdown],
        "rows": {row: mean_of(members, "gain") for row, members in by_row(scores).items()},
        "cases": {score.job.trial.name: case_figures(score) for score in scores},
    }


def summarize(comparison: Comparison) -> dict[str, Any]:
    """The subject's figures, with the same for each baseline and each further set of weights."""
    _, *further = comparison.tested.items()
    return {
        **method_figures(comparison.subject),
        "baselines": {name: method_figures(scores) for name, scores in comparison.baselines.items()},
        "compared": {name: method_figures(scores) for name, scores in further},
        "constant_alpha": comparison.alpha,
    }
