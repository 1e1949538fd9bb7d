"""The time loop that every engine shares: step sizes, stopping, and what a restart needs."""

import copy
import logging
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from mlgrad.errors import BreakdownError
from mlgrad.mesh.mesh import Mesh
from mlgrad.solver.engine import Engine, Field
from mlgrad.solver.positivity import MAX_HALVINGS, InadmissibleStateError, Outcome, PositiveStepper
from mlgrad.solver.settings import Scheme, Time, step_lengths

log = logging.getLogger(__name__)

TIME_SLACK = 1e-9  # relative: a sum of equal steps misses its goal by round-off
STALL_STEPS = 1000
STALL_CROSSINGS = 30  # times sqrt(cells): the residual stays level while the first waves cross the mesh
STALL_FALL = 0.9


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
    held: Tensor | None = None  # the network's outputs, between two of its evaluations


class Moment(NamedTuple):
    """`Progress` in the engine's layout. It is replaced whole, so an interrupt never finds half a step."""

    state: Field
    time: float
    step: int
    min_density: float
    min_pressure: float
    fallback_cells: int
    shortened_steps: int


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
        self, engine: Engine, mesh: Mesh, scheme: Scheme, settings: Time, gamma: float, start: Progress
    ) -> None:
        self.engine, self._mesh, self._settings, self._refresh = engine, mesh, settings, scheme.refresh
        self.constant_step = None if settings.co is None else settings.co * mesh.smallest_size
        self._stepper = PositiveStepper(engine, mesh, settings.integrator, gamma)
        self.restore(start)

    def restore(self, progress: Progress) -> None:
        scalars = [getattr(progress, name) for name in Moment._fields[1:]]
        self.now = Moment(self.engine.load(progress.conserved), *scalars)
        self.residuals = ResidualHistory(self._settings.tolerance, self._mesh.cells, progress.residuals)
        self._before_end: Progress | None = None
        own = None if progress.held is None else self.engine.held()
        self._stale = True  # whether the network must be evaluated before the next step, whatever its number
        if progress.held is not None and own is not None and own.shape == progress.held.shape:
            self.engine.hold(progress.held)
            self._stale = False

    def progress(self) -> Progress:
        """At `time.end`, the progress before the last step: a longer run would not have cut that step short."""
        if self._before_end is not None:
            return self._before_end
        state, *scalars = self.now
        values: dict[str, Any] = dict(zip(Moment._fields[1:], scalars, strict=True))
        conserved = self.engine.view(state).to("cpu", copy=True).contiguous()
        held = None if self._is_due() else self.engine.held()
        values |= {"residuals": self.residuals.values[: self.now.step], "held": None if held is None else held.cpu()}
        return Progress(conserved, **values)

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
            self._go_on(last_step, goal, barrier)

    def face_states(self) -> Tensor:
        """With the network evaluated here and now, so that they depend on the state alone."""
        engine, held = self.engine, self.engine.held()
        try:
            engine.refresh(self.now.state, self.now.time, 0.0, 0.0)
            return engine.face_states(self.now.state, self.now.time)
        finally:
            if held is not None:
                engine.hold(held)

    def _is_due(self) -> bool:
        return self._stale or self.now.step % self._refresh == 0

    def _go_on(self, last_step: float, goal: float, barrier: float) -> None:
        self._take_step(barrier)

    def _take_step(self, barrier: float) -> None:
        now, rates, dt = self.now, None, self.constant_step
        if dt is None:
            assert self._settings.cfl is not None
            local, fastest = self.engine.wave_rates(now.state, now.time)
            dt = self._settings.cfl / fastest
            if not now.time + dt > now.time:
                cell = int(self.engine.view(local).nan_to_num(math.inf).argmax())
                raise self._breakdown(cell, "the wave speed has grown so large that the time no longer advances")
            rates = local if self._settings.steady else None
        time, whole_dt = now.time + dt, dt if rates is None else 0.0
        if time >= barrier * (1 - TIME_SLACK):
            if time > barrier * (1 + TIME_SLACK):
                dt = barrier - now.time
            time = barrier
            if barrier == self._settings.end:
                self._before_end = self.progress()
        if self._is_due():  # for the step before any cut, since those that follow are whole
            self.engine.refresh(now.state, now.time, *step_lengths(self._settings.integrator, whole_dt))
            self._stale = False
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
            self.residuals.append(self._residual(self.engine.mean_square_change(outcome.state, now.state, rates)))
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
