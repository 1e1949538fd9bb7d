"""The time loop that every engine shares: step sizes, stopping, and what a restart needs."""

import copy
import logging
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, cast

import torch
from torch import Tensor

from mlgrad.errors import BreakdownError
from mlgrad.mesh.mesh import Mesh
from mlgrad.solver.engine import Engine, Field, Tally
from mlgrad.solver.positivity import MAX_HALVINGS, InadmissibleStateError, Outcome, PositiveStepper
from mlgrad.solver.settings import Time

log = logging.getLogger(__name__)

TIME_SLACK = 1e-9  # relative: a sum of equal steps misses its goal by round-off
STALL_STEPS = 1000
STALL_CROSSINGS = 30  # times sqrt(cells): the residual stays level while the first waves cross the mesh
STALL_FALL = 0.9
MAX_CHUNK = 256
CHUNK_REACH = 0.9  # of the time left: steps may grow, and a chunk that overshoots is taken twice


@dataclass(frozen=True)
class Progress:
    """All that a run needs in order to go on as if it had never stopped."""

    conserved: Tensor
    time: float = 0.0
    step: int = 0
    min_density: float = math.inf
    min_pressure: float = math.inf
    fallback_cells: int = 0
    shortened_steps: int = 0
    residuals: list[float] = field(default_factory=list)


class Moment(NamedTuple):
    """`Progress` in the engine's layout. It is replaced whole, so an interrupt never finds half a step."""

    state: Field
    time: float
    step: int
    min_density: float
    min_pressure: float
    fallback_cells: int
    shortened_steps: int


class Chunk(NamedTuple):
    """Steps that were taken without a look at their results."""

    state: Field
    tally: Tally
    sound_steps: int  # how many came before the first that spoiled a cell
    fastest: list[float]  # each step's largest wave rate, if the step adapts
    mean_squares: list[float]  # each step's `mean_square_change`, in a steady run


class ChunkEngine(Engine, Protocol):
    """An engine for which a look is costly, because the host has to wait for a device."""

    takes_chunks: bool

    def chunk(self, first: Field, steps: int, settings: Time, constant_step: float | None) -> Chunk:
        """Whole steps from `first`, which stays intact, with no retry and no regard for the end."""


def mean_square_change(new: Tensor, old: Tensor, rates: Tensor) -> Tensor:
    """The square of cfl times the residual of a steady step, on the states' device."""
    change = (new[0] - old[0]) * rates
    if change.is_cpu:  # NumPy's sum does not depend on the number of threads
        return torch.as_tensor((change.numpy().astype(float) ** 2).mean())
    return change.double().square().mean()


class ResidualHistory:
    """A steady run's density residuals, and its stopping rule."""

    def __init__(self, tolerance: float, cells: int, values: list[float]) -> None:
        self._patience = max(STALL_STEPS, STALL_CROSSINGS * math.sqrt(cells))
        self.values: list[float] = []
        self._tolerance, self._peak, self._low, self._low_step = tolerance, 0.0, math.inf, 0
        for value in values:
            self.append(value)

    def append(self, value: float) -> None:
        self.values.append(value)
        if value > self._peak or value < STALL_FALL * self._low:
            self._peak, self._low, self._low_step = max(self._peak, value), value, len(self.values)

    def copy(self) -> "ResidualHistory":
        other = copy.copy(self)
        other.values = self.values.copy()
        return other

    def verdict(self) -> str | None:
        """Converged, stalled (no real fall in the last half of the run, as when a limiter chatters) or neither."""
        if self.values and self.values[-1] <= self._tolerance * self._peak:
            return "converged"
        return "stalled" if len(self.values) - self._low_step >= max(self._patience, self._low_step) else None


class Marcher:
    def __init__(
        self, engine: Engine, mesh: Mesh, settings: Time, constant_step: float | None, gamma: float, start: Progress
    ) -> None:
        self.engine, self._mesh, self._settings, self._constant_step = engine, mesh, settings, constant_step
        self._stepper = PositiveStepper(engine, mesh, settings.integrator, gamma)
        self._takes_chunks = getattr(engine, "takes_chunks", False)
        self._chunk_steps, self._last_dt = 1, math.ulp(0)
        self.restore(start)

    def restore(self, progress: Progress) -> None:
        scalars = [getattr(progress, name) for name in Moment._fields[1:]]
        self.now = Moment(self.engine.load(progress.conserved), *scalars)
        self.residuals = ResidualHistory(self._settings.tolerance, self._mesh.cells, progress.residuals)
        self._before_end: Progress | None = None

    def progress(self) -> Progress:
        """At `time.end`, the progress before the last step: a longer run would not have cut that step short."""
        if self._before_end is not None:
            return self._before_end
        state, *scalars = self.now
        values: dict[str, Any] = dict(zip(Moment._fields[1:], scalars, strict=True))
        conserved = self.engine.view(state).to("cpu", copy=True).contiguous()
        return Progress(conserved, **values, residuals=self.residuals.values[: self.now.step])

    def stop_reason(self) -> str | None:
        settings = self._settings
        if settings.end is not None and self.now.time >= settings.end:
            return "end"
        if settings.steady and (verdict := self.residuals.verdict()):
            return verdict
        return "steps" if settings.steps is not None and self.now.step >= settings.steps else None

    def advance(self, steps: int | None, until: float | None, exactly: bool) -> None:
        last_step = math.inf if steps is None else self.now.step + steps
        goal = math.inf if until is None else until * (1 - TIME_SLACK)
        barrier = min(self._settings.end or math.inf, until if exactly and until is not None else math.inf)
        while self.now.step < last_step and self.now.time < goal and not self.stop_reason():
            if self._takes_chunks:
                self._take_chunk(min(last_step, self._settings.steps or math.inf), goal, barrier)
            else:
                self._take_step(barrier)

    def _take_chunk(self, last_step: float, goal: float, barrier: float) -> None:
        """Go on by one or more steps, exactly as `_take_step` would. Chunks double in length while all goes well."""
        now, engine = self.now, cast(ChunkEngine, self.engine)
        in_reach = CHUNK_REACH * (min(goal, barrier) - now.time) / self._last_dt
        steps = min(self._chunk_steps, last_step - now.step, in_reach)
        if steps < 2:
            self._take_step(barrier)
            times, whole = [now.time, self.now.time], True
        else:
            chunk = engine.chunk(now.state, int(steps), self._settings, self._constant_step)
            times, residuals = self._audit(chunk, goal, barrier)
            kept = len(times) - 1
            whole = kept == int(steps)
            if kept:
                if not whole:  # only the last state is stored, so the good steps are taken again
                    chunk = engine.chunk(now.state, kept, self._settings, self._constant_step)
                self.residuals = residuals
                self._move(times[-1], kept, Outcome(chunk.state, *chunk.tally, False))
        self._chunk_steps = min(2 * self._chunk_steps, MAX_CHUNK) if whole else 1
        if whole and times[-1] > times[-2]:
            self._last_dt = times[-1] - times[-2]

    def _audit(self, chunk: Chunk, goal: float, barrier: float) -> tuple[list[float], ResidualHistory]:
        """The times from now through each step that `_take_step` would have taken alike, and the residuals by then."""
        times, residuals = [self.now.time], self.residuals.copy()
        for step in range(chunk.sound_steps):
            time = times[-1] + (self._constant_step or (self._settings.cfl or 0) / chunk.fastest[step])
            if not times[-1] < time < barrier * (1 - TIME_SLACK):
                break
            times.append(time)
            if self._settings.steady:
                residuals.append(self._residual(chunk.mean_squares[step]))
            if time >= goal or (self._settings.steady and residuals.verdict()):
                break
        return times, residuals

    def _take_step(self, barrier: float) -> None:
        now, rates, dt = self.now, None, self._constant_step
        if dt is None:
            assert self._settings.cfl is not None
            local, fastest = self.engine.wave_rates(now.state, now.time)
            dt = self._settings.cfl / fastest
            if not now.time + dt > now.time:
                cell = int(self.engine.view(local).nan_to_num(math.inf).argmax())
                raise self._breakdown(cell, "the wave speed has grown so large that the time no longer advances")
            rates = local if self._settings.steady else None
        time = now.time + dt
        if time >= barrier * (1 - TIME_SLACK):
            if time > barrier * (1 + TIME_SLACK):
                dt = barrier - now.time
            time = barrier
            if barrier == self._settings.end:
                self._before_end = self.progress()
        try:
            outcome = self._stepper.step(now.state, dt if rates is None else self._settings.cfl or dt, now.time, rates)
        except InadmissibleStateError as error:
            raise self._breakdown(
                error.cell,
                f"density or pressure does not stay positive and finite, even at first order with 1/{2**MAX_HALVINGS} "
                "of the step",
            ) from None
        if outcome.shortened and not now.shortened_steps:
            log.warning(f"Step {now.step + 1} was shortened to stay positive. If many are, lower time.co or time.cfl.")
        if rates is not None:
            view = self.engine.view
            mean_square = mean_square_change(view(outcome.state), view(now.state), view(rates))
            self.residuals.append(self._residual(float(mean_square)))
        self._move(time, 1, outcome)

    def _residual(self, mean_square: float) -> float:
        return math.sqrt(mean_square) / (self._settings.cfl or 1)

    def _move(self, time: float, steps: int, outcome: Outcome) -> None:
        now = self.now
        self.now = Moment(
            outcome.state,
            time,
            now.step + steps,
            min(now.min_density, outcome.min_density),
            min(now.min_pressure, outcome.min_pressure),
            now.fallback_cells + outcome.fallback_cells,
            now.shortened_steps + outcome.shortened,
        )

    def _breakdown(self, cell: int, cause: str) -> BreakdownError:
        x, y = self._mesh.centroids[cell]
        return BreakdownError(
            f"in step {self.now.step + 1}, at time {self.now.time:.6g}, in cell {cell} at "
            f"({x:.6g}, {y:.6g}): {cause}. Try a smaller time.co or time.cfl, or precision=64"
        )
