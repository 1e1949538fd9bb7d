"""Clocks and gauges: time, resident memory and memory bandwidth."""

import ctypes
import gc
import math
import re
import sys
import time
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import torch

from mlgrad.threads import torch_threads

Key = TypeVar("Key", bound=Hashable)

BURST_SECONDS = 0.03
COPY_BYTES = 2**28


def least_seconds(jobs: Mapping[Key, Callable[[int], object]], rounds: int) -> dict[Key, float]:
    """Seconds per repetition for each job, which takes the number of repetitions.

    The jobs take turns, so that they meet the same load, and the least time counts, since load only ever adds.
    """

    def timed(job: Callable[[int], object], count: int) -> float:
        started = time.perf_counter()
        job(count)
        return (time.perf_counter() - started) / count

    least, counts = {}, {}
    for key, job in jobs.items():
        least[key] = timed(job, 1)  # it may have compiled
        counts[key] = math.ceil(BURST_SECONDS / least[key])
    for _ in range(rounds):
        for key, job in jobs.items():
            least[key] = min(least[key], timed(job, counts[key]))
            counts[key] = math.ceil(BURST_SECONDS / least[key])
    return least


def peak_memory(work: Callable[[], object]) -> int | None:
    """The most bytes that the process held during `work`. None where the system cannot say, as outside Linux."""
    if sys.platform != "linux":
        return None
    gc.collect()
    with suppress(AttributeError):  # only glibc has it
        ctypes.CDLL(None).malloc_trim(0)
    try:
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return None
    work()
    found = re.search(r"VmHWM:\s+(\d+) kB", Path("/proc/self/status").read_text())
    return found and 1024 * int(found[1])


def bandwidth(threads: int) -> float:
    """Gigabytes read and written per second, in a copy far larger than any cache."""
    source, target = torch.ones(COPY_BYTES // 4), torch.ones(COPY_BYTES // 4)
    with torch_threads(threads):
        seconds = least_seconds({"copy": lambda count: [target.copy_(source) for _ in range(count)]}, 5)["copy"]
    return 2 * COPY_BYTES / seconds / 1e9
