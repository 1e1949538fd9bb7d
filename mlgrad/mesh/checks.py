"""Geometric checks on cells. Every tolerance is relative to the cells concerned, so units and origin do not matter."""

from collections.abc import Callable

import numpy as np

from mlgrad.errors import InputError
from mlgrad.mesh.mesh import UNMARKED, Floats, Mesh, cross, position, side_lengths, signed_areas
from mlgrad.mesh.spatial import bounding_boxes, meeting_boxes

Describe = Callable[[int], str]  # a cell's index -> how its source names it

_ROUND_OFF = 8 * np.finfo(np.float64).eps
_FLAT = 1e-12  # height over length
_TOUCHING = 1e-6  # distance over cell height
_TOUCHING_UNMARKED = 1e-3  # wider, as nobody vouches for an unmarked edge and files round their coordinates


def require_area(corners: Floats, describe: Describe) -> None:
    """Refuse triangles [N, 3, 2] whose corners lie on one line."""
    longest = side_lengths(corners).max(axis=1)
    least_height = _FLAT * longest + _ROUND_OFF * np.abs(corners[:, 0]).max(axis=1)
    for cell in np.flatnonzero(2 * np.abs(signed_areas(corners)) <= least_height * longest)[:1]:
        raise InputError(
            f"{describe(cell)} has zero area: its corners {', '.join(map(position, corners[cell]))} lie on one line; "
            "remove it or mesh that region again"
        )


def require_single_cover(mesh: Mesh, describe: Describe) -> None:
    """Refuse hanging nodes, unmerged seams and patches that lie over one another.

    Neighbours are already known to lie on opposite sides of their common face. A region that is covered twice is then
    bordered by boundary faces, so it is enough to compare the cell of each boundary face with the cells near that face.
    """
    slots = np.concatenate(list(mesh.boundaries.values()))
    unmarked = np.isin(slots, mesh.boundaries.get(UNMARKED, []))
    nodes = mesh.face_nodes(slots)
    on_boundary = np.zeros(len(mesh.points), bool)
    on_boundary[nodes] = True
    corners, ends = mesh.points[mesh.triangles], mesh.points[nodes]
    heights = 2 * mesh.areas / side_lengths(corners).max(axis=1)
    noise = _ROUND_OFF * np.abs(mesh.points).max()
    owners = slots % mesh.cells
    reach = bounding_boxes(ends) - (_TOUCHING_UNMARKED * heights[owners] + noise)[:, None]

    for face, other in meeting_boxes(reach, bounding_boxes(corners)):
        distinct = owners[face] != other
        face, other = face[distinct], other[distinct]
        owner = owners[face]
        height = np.minimum(heights[owner], heights[other])
        gap = (np.where(unmarked[face], _TOUCHING_UNMARKED, _TOUCHING) * height + noise)[:, None]
        along, across, length = _in_frame_of(ends[face], corners[other])
        on_line = (np.abs(across) <= gap) & on_boundary[mesh.triangles[other]]
        outside = across.min(axis=1, keepdims=True) < -gap

        for pair, corner in np.argwhere(on_line & outside & (along > gap) & (along < length - gap))[:1]:
            raise InputError(
                f"hanging node at {position(corners[other[pair], corner])}: it is a corner of {describe(other[pair])} "
                f"but lies within an edge of {describe(owner[pair])}; cells must meet edge to edge"
            )
        at_both_ends = (on_line & (np.abs(along) <= gap)).any(1) & (on_line & (np.abs(along - length) <= gap)).any(1)
        for pair in np.flatnonzero(at_both_ends & outside[:, 0] & unmarked[face])[:1]:
            raise InputError(
                f"{describe(owner[pair])} and {describe(other[pair])} meet without sharing their nodes at "
                f"{position(ends[face[pair]].mean(axis=0))}; merge the duplicate nodes, or put both edges in a "
                "boundary group if this is a thin wall"
            )
        depth = np.minimum(_intrusion(corners[owner], corners[other]), _intrusion(corners[other], corners[owner]))
        for pair in np.flatnonzero(depth > _TOUCHING * height + noise)[:1]:
            raise InputError(
                f"{describe(owner[pair])} and {describe(other[pair])} overlap near "
                f"{position(mesh.centroids[owner[pair]])}: two parts of the mesh cover the same region; remove one, or "
                "cut it out of the other"
            )


def _in_frame_of(ends: Floats, points: Floats) -> tuple[Floats, Floats, Floats]:
    """Distances of points [M, K, 2] along and to the left of segments `ends` [M, 2, 2], and their lengths [M, 1]."""
    tangent = ends[:, 1:] - ends[:, :1]
    length = np.hypot(tangent[..., 0], tangent[..., 1])
    offsets = points - ends[:, :1]
    return (offsets * tangent).sum(axis=-1) / length, cross(tangent, offsets) / length, length


def _intrusion(first: Floats, second: Floats) -> Floats:
    """How far each second triangle gets past every edge of the first; not positive if one of them separates the two."""
    depths = [_in_frame_of(first[:, [k, (k + 1) % 3]], second)[1].max(axis=1) for k in range(3)]
    return np.minimum.reduce(depths)
