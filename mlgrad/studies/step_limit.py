"""Finds how large a constant step the classical scheme can take."""

import logging
from dataclasses import replace

from mlgrad.studies.measures import summed_error
from mlgrad.studies.methods import classical
from mlgrad.studies.runner import Runner
from mlgrad.studies.trial import Job, Trial, paper_reference

log = logging.getLogger(__name__)

GROWTH = 1.1
TOLERATED_ERROR = 1.5


def at_co_limit(trial: Trial, gradient: str, runner: Runner) -> Trial:
    """The trial at the largest Co, in steps of 10% from its own, at which the classical scheme is still sound.

    The fallback keeps an unstable run alive, so merely reaching the end shows nothing. Sound means no fallback, no
    shortened step, and an error against the first Co's reference of at most 1.5 times the first Co's. The run on the
    split mesh becomes the new reference, so it must be sound too, and no worse than that first error.
    """
    reference = runner.reference(paper_reference(trial, gradient)).frames[-1]
    first_error = summed_error(runner.reference(Job(trial, classical(gradient))).frames[-1], reference)

    def is_sound(job: Job, tolerated: float) -> bool:
        run = runner[job]
        if run.breakdown or run.fallback_cells or run.shortened_steps or run.steps == 1:
            return False
        return bool(summed_error(run.frames[-1], reference) <= tolerated * first_error)

    log.info("%s: raising Co until the classical scheme fails", trial.name)
    ladder = [trial]
    while is_sound(Job(bolder := _bolder(ladder[-1]), classical(gradient)), TOLERATED_ERROR):
        ladder.append(bolder)
    limit = next((each for each in reversed(ladder) if is_sound(paper_reference(each, gradient), 1)), trial)
    log.info("%s: the limit is Co = %g", trial.name, limit.case.time.co)
    return limit


def _bolder(trial: Trial) -> Trial:
    time = trial.case.time
    assert time.co is not None
    return trial.with_case(time=replace(time, co=float(f"{time.co * GROWTH:.3g}")))
