"""Finds how large a constant step the classical scheme can take."""

from dataclasses import replace

from mlgrad.studies.measures import summed_error
from mlgrad.studies.methods import classical
from mlgrad.studies.runner import Runner
from mlgrad.studies.trial import Job, Trial, paper_reference

GROWTH = 1.1
TOLERATED_ERROR = 1.5


def at_co_limit(trial: Trial, gradient: str, runner: Runner) -> Trial:
    """The trial at the largest Co, in steps of 10% from its own, at which the classical scheme is still sound.

    Positivity alone would not show the limit, because the fallback keeps an unstable run alive. So sound means: no
    fallback, no shortened step, and at most 1.5 times the error at the first Co, against that Co's reference.
    """
    reference = runner.reference(paper_reference(trial, gradient)).frames[-1]
    first_error = summed_error(runner.reference(Job(trial, classical(gradient))).frames[-1], reference)
    while True:
        time = trial.case.time
        assert time.co is not None
        bolder = trial.with_case(time=replace(time, co=float(f"{time.co * GROWTH:.3g}")))
        run = runner[Job(bolder, classical(gradient))]
        rescued = run.breakdown or run.fallback_cells or run.shortened_steps
        if rescued or run.steps == 1 or summed_error(run.frames[-1], reference) > TOLERATED_ERROR * first_error:
            return trial
        trial = bolder
