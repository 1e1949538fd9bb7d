"""A simulator's mesh and scheme, laid out for the kernels as `access.py` describes."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mlgrad.kernels.access import WIDTH, Array
from mlgrad.solver.boundaries import BoundaryFaces
from mlgrad.solver.simulator import Simulator

# Fields of `Tables.slopes`: six increment weights from 0, then
THRESHOLD, STRENGTH, IS_CELL = 6, 7, 8
# Fields of `Tables.faces`: normal x, normal y and length per area, for face k from 3k, then
INTERIOR = 9


class Tables(NamedTuple):
    """A row is named by the position of its first value, which spares each gather a multiplication."""

    slopes: Array
    faces: Array
    neighbours: Array  # for each face, the neighbour's row in a state
    twins: Array  # for each face, the row of its other side in the face states
    edges: Array  # for each face, its row in `boundary`; 0 if it is not on the boundary
    boundary: Array  # rows with two fields: (kind, normal x, normal y, unused) and the prescribed state
    # Only the vertex limiter has more than one pack of these.
    corners: Array  # for each corner, its vertex's row in the extremes, which have the fields least and largest
    rings: Array  # for each vertex, the rows of its cells in a state
    ring_sizes: Array  # [packs of vertices], the most cells that any of them has


def pack_table(values: Tensor) -> Tensor:
    """[fields, N] as a table. The last pack is filled with copies of the last cell, which evolve as it does."""
    spare = -values.shape[1] % WIDTH
    padded = torch.cat([values, values[:, -1:].expand(-1, spare)], 1)
    return padded.view(len(values), -1, WIDTH).transpose(0, 1).contiguous()


def unpack_table(table: Tensor, cells: int) -> Tensor:
    """A copy as [fields, cells]."""
    return table.transpose(0, 1).flatten(1)[:, :cells].clone()


def pack_state(conserved: Tensor) -> Tensor:
    return pack_table(conserved).transpose(1, 2).unsqueeze(1).contiguous()


def boundary_rows(boundary: BoundaryFaces | None, example: Tensor) -> Tensor:
    """`Tables.boundary`. Row 0 has no kind, and a state that keeps the unused ghost finite."""
    rows = example.new_tensor([0, 1, 0, 0, 1, 0, 0, 1])[:, None]
    if boundary is not None:
        kind = boundary.kind[None]
        rows = torch.cat([rows, torch.cat([kind, boundary.normal, kind, boundary.prescribed])], 1)
    return pack_table(rows).unflatten(1, (2, 4)).transpose(2, 3).contiguous()


def build_tables(simulator: Simulator) -> Tables:
    coefficients, geometry = simulator.coefficients, simulator.geometry
    cells = len(geometry.area)
    per_cell = torch.stack([coefficients.threshold, coefficients.strength, torch.ones_like(geometry.area)])
    slopes = pack_table(torch.cat([coefficients.increments.flatten(0, 1), per_cell]))
    slopes[-1, IS_CELL, cells % WIDTH or WIDTH :] = 0
    per_face = torch.cat([coefficients.normal, coefficients.length_per_area[None]]).transpose(0, 1).flatten(0, 1)

    face, neighbour = geometry.twin // cells, geometry.neighbour
    boundary = simulator.conditions.at(0.0)
    edges = torch.zeros_like(geometry.twin)
    if boundary is not None:
        edges.view(-1)[boundary.slots] = _row(torch.arange(len(boundary.slots)).to(edges) + 1, 0, 2)
    corners, rings, counts = simulator.rings or (edges.new_zeros(3, 1), edges.new_zeros(1, 1), edges.new_zeros(1))
    return Tables(
        slopes,
        pack_table(torch.cat([per_face, geometry.interior[None]])),
        pack_table(4 * neighbour.int()),
        pack_table(4 * _row(neighbour, face, 3).int()),
        pack_table(4 * edges.int()),
        boundary_rows(boundary, geometry.area),
        pack_table(4 * _row(corners, 0, 2).int()),
        pack_table(4 * rings.int()),
        pack_table(counts[None].int()).amax((1, 2)),
    )


def _row(cell: Tensor, field: Tensor | int, fields: int) -> Tensor:
    return (cell // WIDTH * fields + field) * WIDTH + cell % WIDTH


def tile_schedule(neighbours: Tensor, tile_packs: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each tile, the packs to reconstruct and then the packs whose faces are all known by then.

    Going tile by tile keeps the face states in the cache between the two passes.
    """
    packs = np.arange(len(neighbours), dtype=np.int32)
    ready = np.maximum(neighbours.flatten(1).amax(1).numpy() // (4 * WIDTH), packs) // tile_packs
    by_readiness = np.argsort(ready, kind="stable").astype(np.int32)
    cuts = np.arange(tile_packs, len(packs), tile_packs)
    updates = np.split(by_readiness, np.searchsorted(ready[by_readiness], cuts // tile_packs))
    return list(zip(np.split(packs, cuts), updates, strict=True))
