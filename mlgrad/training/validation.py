"""The gain over whole validation trajectories, where slow growth of noise shows that a short rollout never sees."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from statistics import fmean

import numpy as np
from torch import nn

from mlgrad.data.generate import StoredPart
from mlgrad.data.trajectories import l1_errors, start_run
from mlgrad.errors import BreakdownError
from mlgrad.solver.settings import Scheme, Stepping

BROKEN_DOWN = -1000.0  # the gain given to a run that does not reach its end


def validation_gains(
    parts: Sequence[StoredPart],
    scheme: Scheme,
    network: nn.Module | None,
    threads: int,
    portion: slice = slice(None),
    stepping: Stepping | None = None,
) -> list[tuple[str, float]]:
    """The part's name and the gain, for each validation trajectory in `portion` of them all."""
    jobs = [(part, index) for part in parts for index in range(len(part.file.validation_dt))][portion]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(lambda job: (job[0].name, _gain(job[0], job[1], scheme, network, stepping)), jobs))


def summarise(gains: Sequence[tuple[str, float]]) -> dict[str, float]:
    summary = {"val/gain": fmean(gain for _, gain in gains), "val/worst": min(gain for _, gain in gains)}
    for name in sorted({name for name, _ in gains}):
        own = [gain for part, gain in gains if part == name]
        summary |= {f"val/gain/{name}": fmean(own), f"val/worst/{name}": min(own)}
    return summary


def _gain(part: StoredPart, index: int, scheme: Scheme, network: nn.Module | None, stepping: Stepping | None) -> float:
    """In percent, as a mean over the stored frames after the first."""
    steps, reference, classical = part.file.validation(index)
    dt = part.file.validation_dt[index]
    try:
        run = start_run(
            part.case, scheme, network, part.settings.integrator, dt, reference[0], part.settings.time(stepping)
        )
        errors = l1_errors(run, dt, steps, reference)
    except BreakdownError:
        return BROKEN_DOWN
    gains = (classical - errors)[1:] / np.maximum(classical[1:], np.finfo(np.float32).tiny)
    return max(100 * float(gains.mean()), BROKEN_DOWN)
