"""Numba's kernels on PyTorch's memory and stream. In Numba's CUDA simulator that memory is the CPU's."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mlgrad.kernels.cuda.loops import cuda

BLOCK = 128

cuda.config.CUDA_LOW_OCCUPANCY_WARNINGS = False  # the mesh sets the grid, so a user could do nothing about it


class Buffer(NamedTuple):
    """One piece of memory, as PyTorch and as a kernel see it."""

    tensor: Tensor
    array: Any


def as_buffer(tensor: Tensor) -> Buffer:
    tensor = tensor.detach().contiguous()
    return Buffer(tensor, cuda.as_cuda_array(tensor, sync=False) if tensor.is_cuda else tensor.numpy())


def launch(kernel: Any, cells: int, *arguments: Any) -> None:
    """Queue `kernel` behind PyTorch's work so far, with a thread for each cell. It does not wait."""
    stream = 0 if cuda.config.ENABLE_CUDASIM else _stream(torch.cuda.current_stream().cuda_stream)
    block = min(BLOCK, cells)
    kernel[-(-cells // block), block, stream](cells, *for_kernel(arguments))


def for_kernel(given: Any) -> Any:
    if isinstance(given, Buffer):
        return given.array
    return tuple(map(for_kernel, given)) if isinstance(given, tuple) else given


def read(*parts: Tensor) -> list[float]:
    """The values of all `parts`, in one copy to the host. It waits for the device."""
    return torch.cat([part.double() for part in parts]).tolist()


@functools.cache
def _stream(handle: int) -> Any:
    return cuda.external_stream(handle) if handle else 0
