"""Sharing work among threads."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import chain
from typing import TypeVar

import torch

Result = TypeVar("Result")


@contextmanager
def torch_threads(count: int | None) -> Iterator[None]:
    """PyTorch's thread count is global, so whatever changes it puts it back. None changes nothing."""
    if count is None:
        yield
        return
    earlier = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(earlier)


@cache
def _pool(helpers: int, process: int) -> ThreadPoolExecutor:
    """One for each process, since a forked one has lost its parent's threads and would wait for them for ever."""
    return ThreadPoolExecutor(helpers)


def for_each(work: Callable[[int], Result], count: int, threads: int) -> list[Result]:
    """`work` on each number below `count`. The caller takes the first share, and the helpers stay for the next call."""
    shares = min(count, threads)

    def do_share(share: int) -> list[Result]:
        return [work(number) for number in range(share * count // shares, (share + 1) * count // shares)]

    others = _pool(threads - 1, os.getpid()).map(do_share, range(1, shares)) if shares > 1 else ()
    return [*do_share(0), *chain.from_iterable(others)]
