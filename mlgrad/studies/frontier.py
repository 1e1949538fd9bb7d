"""How many times sooner a learned scheme reaches an error than the best of the schemes with no network."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import track

from mlgrad.studies.measures import TINY, Array, mean_error, slope
from mlgrad.studies.race import Course, Entrant, Finish, race

ERROR_LEVELS = 16
LEAST_RATIO = 2**0.5  # of successive differences between references: an order of 1/2, as at a contact at first order


def times_to_reach(levels: Array, errors: Array, seconds: Array) -> Array:
    """By the power law that fits a ladder of meshes, less any that broke down. Infinite if the error does not fall."""
    errors, seconds = errors[np.isfinite(errors)], seconds[np.isfinite(errors)]
    if len(errors) < 2 or not (rate := slope(seconds, errors)) < 0:
        return np.full(len(levels), np.inf)
    with np.errstate(over="ignore"):
        return geometric_mean(seconds) * (levels / geometric_mean(errors)) ** (1 / rate)


def speedup(errors: Array, seconds: Array, rival_errors: Array, rival_seconds: Array) -> float:
    """Of one ladder [meshes] over the lower envelope of others [rivals, meshes]: a geometric mean over its errors.

    Errors below any that a rival reached are left out, unless there are no others. NaN if the ladder broke down.
    """
    lowest = np.clip(np.fmin.reduce(rival_errors, axis=None), errors.min(), errors.max())
    if not lowest > 0:
        return np.nan
    levels = np.geomspace(lowest, errors.max(), ERROR_LEVELS)
    envelope = np.min([times_to_reach(levels, *rival) for rival in zip(rival_errors, rival_seconds, strict=True)], 0)
    with np.errstate(invalid="ignore"):
        return geometric_mean(envelope / times_to_reach(levels, errors, seconds))


def geometric_mean(values: Any) -> float:
    with np.errstate(divide="ignore"):
        return float(np.exp(np.log(values).mean()))


def reference_error(course: Course) -> float:
    """Richardson's estimate for the finest of the three references, from the rate at which they approach each other."""
    first, second = (mean_error(a, b, course.trial.case.mesh.areas) for a, b in pairwise(course.references))
    return second / (max(first / second, LEAST_RATIO) - 1) if second else 0.0


@dataclass(frozen=True)
class Frontier:
    courses: list[list[Course]]  # [cases][meshes]
    tested: list[Entrant]
    rivals: list[Entrant]
    finishes: list[list[list[Finish]]]  # [cases][meshes][entrants]

    @property
    def cases(self) -> list[str]:
        return [ladder[0].trial.name for ladder in self.courses]

    @property
    def names(self) -> list[str]:
        return [entrant.method.name for entrant in self.tested + self.rivals]

    def measured(self, key: str) -> Array:
        """A field of `Finish`, as [cases, entrants, meshes]."""
        return np.array(self.finishes)[..., Finish._fields.index(key)].swapaxes(1, 2)

    def speedups(self, name: str, key: str = "error", over: str | None = None) -> Array:
        """For each case, over the envelope of the rivals or `over` one entrant."""
        own, rivals = self.names.index(name), [self.names.index(over)] if over else slice(len(self.tested), None)
        by_case = zip(self.measured(key), self.measured("seconds"), strict=True)
        return np.array([speedup(error[own], time[own], error[rivals], time[rivals]) for error, time in by_case])

    def best_rivals(self) -> list[str]:
        """For each case, the rival over which the first of `tested` gains least."""
        rivals = self.names[len(self.tested) :]
        gains = np.nan_to_num([self.speedups(self.names[0], over=name) for name in rivals], nan=np.inf)
        return [rivals[index] for index in gains.argmin(axis=0)]

    def reference_shares(self) -> Array:
        """For each case, the reference's estimated error over the least error of any entrant."""
        least = np.fmin.reduce(self.measured("error"), axis=(1, 2))
        return np.array([reference_error(ladder[-1]) for ladder in self.courses]) / np.maximum(least, TINY)


def run_frontier(
    courses: list[list[Course]], tested: Sequence[Entrant], rivals: Sequence[Entrant], *options: Any
) -> Frontier:
    """`options` are those of `race`."""
    console = Console(stderr=True)
    ladders = track(courses, "Timing", console=console, transient=True, disable=not console.is_terminal)
    finishes = [[race(course, [*tested, *rivals], *options) for course in ladder] for ladder in ladders]
    return Frontier(courses, list(tested), list(rivals), finishes)


def summarize(study: Frontier) -> dict[str, Any]:
    subject, errors = study.names[0], study.measured("error")
    speedups = study.speedups(subject)
    sizes = np.mean([[course.trial.cell_size for course in ladder] for ladder in study.courses], axis=0)
    by_case = zip(speedups, study.best_rivals(), study.reference_shares(), strict=True)
    return {
        "speedup": geometric_mean(speedups),
        "worst_speedup": float(speedups.min()),
        "speedup_rougher_reference": geometric_mean(study.speedups(subject, "rougher_error")),
        "cases": {
            name: dict(zip(("speedup", "best_rival", "reference_share"), values, strict=True))
            for name, values in zip(study.cases, by_case, strict=True)
        },
        "speedups": {name: geometric_mean(study.speedups(name)) for name in study.names},
        "slopes": {
            name: float(np.mean([slope(sizes, case[index]) for case in errors]))
            for index, name in enumerate(study.names)
        },
    }
