"""Tune each scheme of conf/suite/rivals.yaml on the validation suite, from its present keys, and print the new ones.

Arguments are overrides of `mlgrad converge`; `suite.rivals.NAME=null` leaves a scheme out.
"""

import sys
from functools import cache

import numpy as np

from mlgrad.cli.compose import Composer, task_config
from mlgrad.cli.converge import build_ladder, rival
from mlgrad.cli.settings import plain
from mlgrad.studies.frontier import geometric_mean
from mlgrad.studies.race import Course, Finish, lay_out, race
from mlgrad.studies.runner import Runner

# Time goes as the cell size to the power -3, and the error on these cases as about its power 0.85.
TIME_PER_ERROR = 3 / 0.85
STEPS_PER_RETRY = 5
MOVES = {"cfl": 0.1, "steepening": 0.05, "room": 0.15, "k": 1.0}
OTHER_STEPS = [("euler", 0.5), ("euler", 1.0), ("ssprk2", 1.5), ("ssprk2", 1.9), ("ssprk3", 2.4), ("hancock", 1.1)]


def neighbours(keys: dict, name: str) -> list[dict]:
    if name == "gradient":
        return [keys | {name: "gg" if keys[name] == "lsq" else "lsq"}]
    values = [round(keys[name] + sign * MOVES[name], 2) for sign in (1, -1)] if name in keys else []
    return [keys | {name: value} for value in values if value > 0 or (value == 0 and name == "k")]


def tune(keys: dict, courses: list[Course]) -> tuple[dict, float]:
    """A pattern search for the least time to a given error. It counts steps, which are not noisy, wherever it can."""

    @cache
    def run(items: tuple) -> Finish:
        finishes = [race(course, [rival("candidate", dict(items))], 1, "numba", 32)[0] for course in courses]
        return Finish(*np.array(finishes).T)

    def cost(candidate: dict, unit: str = "steps") -> float:
        finish = run(tuple(candidate.items()))
        if not np.isfinite(finish.error).all():
            return np.inf
        spent = finish.seconds if unit == "seconds" else finish.steps + STEPS_PER_RETRY * finish.shortened_steps
        return geometric_mean(spent * finish.error**TIME_PER_ERROR)

    keys = min([keys, *(keys | {"integrator": i, "cfl": c} for i, c in OTHER_STEPS)], key=lambda x: cost(x, "seconds"))
    before = None
    while keys != before:
        before = keys
        for name in ("gradient", *MOVES):
            while (best := min([keys, *neighbours(keys, name)], key=cost)) != keys:
                if cost(best) > 0.995 * cost(keys):
                    break
                keys = best
    return keys, cost(keys, "seconds")


if __name__ == "__main__":
    config = task_config(Composer("converge").load(["suite=validation", *sys.argv[1:]]))
    second_finest = [ladder[-2] for ladder in lay_out(build_ladder(config), Runner(threads=config.threads))]
    for scheme, start in plain(config.suite.rivals).items():
        if start is not None:
            found, seconds = tune({"gradient": "lsq", "steepening": 1.0, "room": 1.0} | start, second_finest)
            print(f"  {scheme}: {str(found).replace(chr(39), '')}  # cost {seconds:.3g}", flush=True)
