"""Finds how large a constant step the classical scheme can take."""

import logging
from dataclasses import replace

from mlgrad.output.names import printable
from mlgrad.studies.core.measures import summed_error
from mlgrad.studies.core.methods import classical
from mlgrad.studies.core.problems import Problem, Setup
from mlgrad.studies.core.references import paper_reference
from mlgrad.studies.core.runner import Runner

log = logging.getLogger(__name__)

GROWTH = 1.1
TOLERATED_ERROR = 1.5


def at_co_limit(problem: Problem, gradient: str, runner: Runner) -> Problem:
    """The problem at the largest Co, in steps of 10% from its own, at which the classical scheme is stable.

    The fallback keeps an unstable run alive, so merely reaching the end shows nothing. Stable means no fallback, no
    shortened step, and an error against the first Co's reference of at most 1.5 times the first Co's. The run on the
    split mesh becomes the new reference, so it must be stable too, and no worse than that first error.
    """
    reference = runner.reference(paper_reference(problem, gradient)).frames[-1]
    first_error = summed_error(runner.reference(Setup(problem, classical(gradient))).frames[-1], reference)

    def is_stable(setup: Setup, tolerated: float) -> bool:
        run = runner[setup]
        if run.breakdown or run.fallback_cells or run.shortened_steps or run.steps == 1:
            return False
        return bool(summed_error(run.frames[-1], reference) <= tolerated * first_error)

    log.info("%s: raising Co until the classical scheme fails", printable(problem.name))
    tried = [problem]
    while is_stable(Setup(bolder := _bolder(tried[-1]), classical(gradient)), TOLERATED_ERROR):
        tried.append(bolder)
    limit = next((each for each in reversed(tried) if is_stable(paper_reference(each, gradient), 1)), problem)
    log.info("%s: the limit is Co = %g", printable(problem.name), limit.case.time.co)
    return limit


def _bolder(problem: Problem) -> Problem:
    time = problem.case.time
    assert time.co is not None
    return problem.with_case(time=replace(time, co=float(f"{time.co * GROWTH:.3g}")))
