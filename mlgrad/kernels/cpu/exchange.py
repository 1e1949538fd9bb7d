"""A network that PyTorch evaluates beside the CPU kernels: its stencils go out, and its outputs come in."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from mlgrad.kernels.cpu.jit import compiled
from mlgrad.kernels.cpu.loops import Work
from mlgrad.kernels.cpu.memory import empty
from mlgrad.kernels.layout.access import WIDTH, Array, load, load_variable, store, store_variable
from mlgrad.kernels.layout.cells import minus, stencil_at
from mlgrad.kernels.layout.tables import STRENGTH
from mlgrad.solver.discretization import Discretization

CENTER, DIFFERENCES, STENCIL_ROWS = 0, 4, 16


@compiled
def _write_stencils(rows: Array, primitives: Array, neighbours: Array) -> None:
    for at in range(len(neighbours)):
        center, a, b, c = stencil_at(at, primitives, neighbours)
        a, b, c = minus(a, center), minus(b, center), minus(c, center)
        for variable in range(4):
            store_variable(rows, at, CENTER + variable, center[variable])
            store_variable(rows, at, DIFFERENCES + 3 * variable, a[variable])
            store_variable(rows, at, DIFFERENCES + 3 * variable + 1, b[variable])
            store_variable(rows, at, DIFFERENCES + 3 * variable + 2, c[variable])


@compiled
def _read_outputs(table: Array, rows: Array, slopes: Array) -> None:
    for at in range(len(table)):
        strength = load(slopes, at, STRENGTH)
        for field in range(len(rows)):
            store(table, at, field, strength * load_variable(rows, at, field))


def stencil_rows(work: Work) -> Tensor:
    """[16, N], from `work.primitives` with their ghosts."""
    rows = empty((STENCIL_ROWS, len(work.rates), WIDTH), work.rates.dtype)
    _write_stencils(rows, work.primitives, work.tables.neighbours)
    return torch.from_numpy(np.ascontiguousarray(rows.reshape(STENCIL_ROWS, -1)[:, : work.cells]))


def evaluate_beside(discretization: Discretization, work: Work, rows: Tensor, seen: float) -> Tensor:
    """Fill `work.outputs` from the `stencil_rows`. Gives the network's own outputs."""
    stencil = discretization.stencil(rows[:DIFFERENCES], rows[DIFFERENCES:].view(4, 3, -1), seen)
    outputs = discretization.checked_outputs(stencil)
    _read_outputs(work.outputs, in_blocks(outputs, work), work.tables.slopes)
    return outputs


def in_blocks(values: Tensor, work: Work) -> Any:
    """[..., N] as [rows, blocks, WIDTH], filled up with zeros."""
    padded = empty((*values.shape[:-1], len(work.rates) * WIDTH), work.rates.dtype)
    padded[..., work.cells :] = 0
    torch.from_numpy(padded)[..., : work.cells] = values.detach()
    return padded.reshape(-1, len(work.rates), WIDTH)
