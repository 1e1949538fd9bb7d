"""Sums over segments, with torch-scatter where it is installed."""

from collections.abc import Callable
from functools import cache
from importlib import import_module

from torch import Tensor


def segment_sum(values: Tensor, index: Tensor, count: int) -> Tensor:
    """[..., count] sums of the values [..., M] that share an index [M]."""
    if scatter_sum := _scatter_sum():
        return scatter_sum(values, index, dim=-1, dim_size=count)
    return values.new_zeros(*values.shape[:-1], count).scatter_reduce(-1, index.expand_as(values), values, "sum")


@cache
def _scatter_sum() -> Callable[..., Tensor] | None:
    try:
        return import_module("torch_scatter").scatter_sum
    except (ImportError, OSError):  # OSError: built against another version of PyTorch
        return None
