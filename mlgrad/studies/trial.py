"""One case of a suite, and the runs that a study makes of it."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mlgrad.cases.case import Case
from mlgrad.errors import InputError, require_count, require_number
from mlgrad.solver.settings import Time
from mlgrad.studies.measures import Array
from mlgrad.studies.methods import FINE, Method, classical

FINE_SPLITS = 2
FINE_CFL = 1.0
ROUND_OFF = 1e-6  # of a step


@dataclass(frozen=True)
class RowOptions:
    """What a suite's row may set besides its case, mesh and time; docs/evaluation.md explains each."""

    frames: int = 1
    fine: bool = True
    at_co_limit: bool = False
    paper_gain: dict[str, str] = field(default_factory=dict)
    slice_y: float | None = None
    mirror_drift: float | None = None

    def __post_init__(self) -> None:
        require_count("a row's frames", self.frames)
        for key in ("slice_y", "mirror_drift"):
            if getattr(self, key) is not None:
                require_number(f"a row's {key}", getattr(self, key))


@dataclass(frozen=True, eq=False)
class Trial:
    """`recipe` is the config that built the case. It stands for the boundaries in the keys of cached runs."""

    name: str
    row: str
    case: Case
    recipe: str
    options: RowOptions = field(default_factory=RowOptions)

    def __post_init__(self) -> None:
        time = self.case.time
        if time.steady or (time.co is None and time.end is None):
            raise InputError(f"{self.name}: schemes are compared at one time; give time.end, or time.steps and time.co")
        if time.steps is not None:
            require_count("time.steps", time.steps)
        if self.options.at_co_limit and (time.co is None or time.end is None):
            raise InputError(f"{self.name}: a row at the limit of Co needs time.co to start from, and time.end")

    @property
    def cell_size(self) -> float:
        return float(np.sqrt(self.case.mesh.areas).mean())

    @property
    def step(self) -> float | None:
        """The constant time step, if there is one."""
        co = self.case.time.co
        return None if co is None else co * self.case.mesh.smallest_size

    @property
    def end(self) -> float:
        time = self.case.time
        return min(time.end or math.inf, time.steps * self.step if time.steps and self.step else math.inf)

    @property
    def times(self) -> Array:
        """When the runs are compared. With a constant step these fall on whole steps, so they alter no run."""
        times = self.end * np.arange(1, self.options.frames) / self.options.frames
        if self.step is not None:
            times = np.unique(np.floor(times / self.step + ROUND_OFF)) * self.step
        return np.append(times[times > 0], self.end)

    @property
    def steps(self) -> list[int] | None:
        """The number of constant steps taken by each of `times`."""
        step = self.step
        return None if step is None else [math.ceil(time / step - ROUND_OFF) for time in self.times]

    def with_case(self, **changes: Any) -> "Trial":
        return replace(self, case=replace(self.case, **changes))

    def until(self, end: float) -> "Trial":
        """The same, compared only at `end`."""
        trial = replace(self, options=replace(self.options, frames=1))
        return trial.with_case(time=replace(self.case.time, end=end, steps=None))


@dataclass(frozen=True)
class Job:
    """A trial run by one method on its mesh split `splits` times, always from the trial's own cell values.

    A split halves every length, so the same Co takes two substeps for each step on the mesh before.
    """

    trial: Trial
    method: Method
    splits: int = 0
    stepping: Time | None = None

    @property
    def time(self) -> Time:
        return replace(self.stepping or self.trial.case.time, end=self.trial.end, steps=None)


def paper_reference(trial: Trial, gradient: str) -> Job:
    return Job(trial, classical(gradient, "paper's reference"), splits=1)


def fine_reference(trial: Trial, splits: int = FINE_SPLITS) -> Job:
    return Job(trial, FINE, splits, Time("hancock", cfl=FINE_CFL, end=trial.end))
