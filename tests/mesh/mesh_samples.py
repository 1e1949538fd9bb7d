"""Small meshes and mesh files for the tests."""

import numpy as np

# The unit square in two triangles.
GMSH2 = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
2
1 1 "inlet"
2 1 "fluid"
$EndPhysicalNames
$Nodes
4
1 0.0 0.0 0
2 1.0 0.0 0
3 1.0 1.0 0
4 0.0 1.0 0
$EndNodes
$Elements
3
1 1 2 1 4 4 1
7 2 2 1 1 1 2 3
8 2 2 1 1 1 3 4
$EndElements
"""

GMSH4 = """$MeshFormat
4.1 0 8
$EndMeshFormat
$PhysicalNames
1
1 1 "inlet"
$EndPhysicalNames
$Entities
0 1 1 0
4 0 0 0 0 1 0 1 1 0
1 0 0 0 1 1 0 0 0
$EndEntities
$Nodes
1 4 1 4
2 1 0 4
1
2
3
4
0.0 0.0 0
1.0 0.0 0
1.0 1.0 0
0.0 1.0 0
$EndNodes
$Elements
2 3 1 8
1 4 1 1
1 4 1
2 1 2 2
7 1 2 3
8 1 3 4
$EndElements
"""

SU2 = """NDIME= 2
NELEM= 2
5 0 1 2 0
5 0 2 3 1
NPOIN= 4
0.0 0.0 0
1.0 0.0 1
1.0 1.0 2
0.0 1.0 3
NMARK= 1
MARKER_TAG= inlet
MARKER_ELEMS= 1
3 3 0
"""


def grid(columns, rows):
    """Points, triangles and the four sides' edges of a unit square of split rectangles."""
    points = np.stack(np.meshgrid(np.linspace(0, 1, columns + 1), np.linspace(0, 1, rows + 1)), axis=-1).reshape(-1, 2)
    node = np.arange(len(points)).reshape(rows + 1, columns + 1)
    a, b, c, d = node[:-1, :-1], node[:-1, 1:], node[1:, 1:], node[1:, :-1]
    triangles = np.stack([a, b, c, a, c, d], axis=-1).reshape(-1, 3)
    sides = {"left": node[:, 0], "right": node[:, -1], "bottom": node[0], "top": node[-1]}
    return points, triangles, {name: np.stack([chain[:-1], chain[1:]], axis=1) for name, chain in sides.items()}


def face_counts(mesh):
    return {name: len(slots) for name, slots in mesh.boundaries.items()}


def assert_consistent(mesh):
    """What the solver relies on."""
    slots, twin = np.arange(3 * mesh.cells), mesh.twin.ravel()
    assert (mesh.areas > 0).all()
    assert np.array_equal(twin[twin], slots)
    assert sorted(slot for group in mesh.boundaries.values() for slot in group) == slots[twin == slots].tolist()
    normals = mesh.face_normals(slots)
    round_off = 2e-15 * np.abs(mesh.points).max()
    np.testing.assert_allclose((normals + normals[twin])[twin != slots], 0, atol=round_off)
    assert ((mesh.face_midpoints(slots) - mesh.centroids[slots % mesh.cells]) * normals).sum(axis=1).min() > 0
