"""When a steady run has converged, or has stalled."""

import copy
import math

STALL_STEPS = 1000
STALL_CROSSINGS = 30  # times sqrt(cells): the residual stays level while the first waves cross the mesh
STALL_FALL = 0.9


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
