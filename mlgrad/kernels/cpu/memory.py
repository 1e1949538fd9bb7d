"""Arrays for the CPU kernels. They start on a cache line, and NumPy asks for huge pages as PyTorch does not."""

import ctypes
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

CACHE_LINE = 64


def _allocate(allocator: Callable[..., Any], shape: tuple[int, ...], dtype: Any) -> Any:
    memory = allocator(math.prod(shape) * dtype.itemsize + CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, memory, -ctypes.addressof(ctypes.c_char.from_buffer(memory)) % CACHE_LINE)


empty, zeros = partial(_allocate, np.empty), partial(_allocate, np.zeros)


def empty_like(example: np.ndarray) -> np.ndarray:
    return empty(example.shape, example.dtype)


def zeros_like(example: np.ndarray) -> np.ndarray:
    return zeros(example.shape, example.dtype)


def aligned(values: Any) -> Any:
    source = np.asarray(values)
    copy = empty_like(source)
    copy[...] = source
    return copy
