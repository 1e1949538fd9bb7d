"""A finished mesh as the plain arrays that solutions, trajectories and checkpoints hold. See docs/formats.md."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mlgrad.mesh.build import Faces
from mlgrad.mesh.mesh import Floats, Indices, Mesh
from mlgrad.mesh.periodic import join_periodic


def to_arrays(mesh: Mesh) -> dict[str, np.ndarray]:
    group = np.full(3 * mesh.cells, -1, np.int32)
    for number, slots in enumerate(mesh.boundaries.values()):
        group[slots] = number
    names = np.array(bytearray(json.dumps(list(mesh.boundaries)).encode()))
    return {"points": mesh.points, "triangles": mesh.triangles, "twin": mesh.twin, "group": group, "group_names": names}


def from_arrays(arrays: Mapping[str, Any]) -> Mesh:
    """The mesh of `to_arrays`, cell for cell. The kernels check no index, so a damaged one is a ValueError here."""
    points, triangles, twin, group, names = (
        np.asarray(arrays[key]) for key in ("points", "triangles", "twin", "group", "group_names")
    )
    boundaries = {name: np.flatnonzero(group == number) for number, name in enumerate(json.loads(names.tobytes()))}
    slots = np.arange(triangles.size)
    in_range = np.isin(triangles, np.arange(len(points))).all() and np.array_equal(np.sort(twin, axis=None), slots)
    if not in_range or not np.array_equal(np.isin(group, np.arange(len(boundaries))), twin.ravel() == slots):
        raise ValueError("the arrays of its mesh do not fit together")
    return Mesh(points, triangles, twin, boundaries)


def with_boundaries_of(other: Mesh, points: Floats, triangles: Indices) -> Mesh:
    """These cells in their order, with the boundary groups and periodic sides of another mesh of the same domain."""
    from scipy.spatial import KDTree

    bare = Mesh(points, triangles, Faces(points, triangles).twins("cell {}".format).reshape(3, -1), {})
    slots = np.flatnonzero(bare.twin.ravel() == np.arange(bare.twin.size))
    sides = [*other.boundaries.values(), other.periodic_slots]
    # Several marks on each face: beside a corner, the nearest midpoint can be on the other side.
    ends, along = other.points[other.face_nodes(np.concatenate(sides))], np.linspace(0.03, 0.97, 16)[:, None, None]
    marks = (1 - along) * ends[:, 0] + along * ends[:, 1]
    nearest = KDTree(marks.reshape(-1, 2)).query(bare.face_midpoints(slots))[1] % len(ends)
    side = np.repeat(np.arange(len(sides)), [len(each) for each in sides])[nearest]
    *named, periodic = (slots[side == number] for number in range(len(sides)))
    twin = join_periodic(replace(bare, boundaries={"periodic": periodic}), ["periodic"]).twin
    return Mesh(points, triangles, twin, dict(zip(other.boundaries, named, strict=True)))
