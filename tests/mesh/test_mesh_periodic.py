import numpy as np
import pytest
from mesh_samples import assert_consistent, face_counts, grid

from mlgrad.errors import InputError
from mlgrad.mesh.build import build_mesh
from mlgrad.mesh.periodic import join_periodic


def shifts(mesh):
    slots = mesh.periodic_slots
    return {tuple(row) for row in (mesh.face_midpoints(mesh.twin.ravel()[slots]) - mesh.face_midpoints(slots)).round(3)}


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("shape", [(1, 1), (4, 4), (5, 3)])
def test_faces_are_joined_straight_across(shape, named):
    points, triangles, groups = grid(*shape)
    mesh = build_mesh(points, triangles, groups if named else {})
    joined = join_periodic(mesh, mesh.boundaries)
    assert_consistent(joined)
    assert not joined.boundaries
    assert shifts(joined) == {(1, 0), (-1, 0), (0, 1), (0, -1)}


def test_curved_sides_pair_by_a_slanted_translation():
    points, triangles, groups = grid(6, 9)
    points[:, 0] += 0.2 * np.sin(5 * points[:, 1])
    points[:, 1] += 0.5 * points[:, 0]
    joined = join_periodic(build_mesh(points, triangles, groups), ["right", "left"])
    assert face_counts(joined) == {"bottom": 6, "top": 6}
    assert shifts(joined) == {(1, 0.5), (-1, -0.5)}


def test_rounded_coordinates_become_exact_translates():
    points, triangles, groups = grid(6, 5)
    points += np.random.default_rng(0).uniform(-1e-6, 1e-6, points.shape)
    joined = join_periodic(build_mesh(points, triangles, groups), groups)
    assert_consistent(joined)
    assert np.abs(joined.points - points).max() < 1e-5


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["left"], r"no periodic side lies opposite 'left' near \(0, 0.5\)"),
        (["left", "top"], "no periodic side lies opposite 'left'"),
        (["left", "right"], r"the face of 'left' at \(0, 0.[13].*\) has no translate in 'right'"),
        (["bottom", "top"], "'bottom' near .* has 4 faces and 'top' has 3"),
        (["left", "rihgt"], "no boundary 'rihgt'.*left, right, bottom, top"),
    ],
)
def test_sides_that_do_not_match_are_refused(names, message):
    points, triangles, groups = grid(4, 4)
    points[9, 1] += 0.02
    groups["top"] = groups["top"][1:]
    with pytest.raises(InputError, match=message):
        join_periodic(build_mesh(points, triangles, groups), names)


def test_a_declared_rotation_is_refused():
    points, triangles, groups = grid(3, 3)
    link = np.stack([np.unique(groups["left"]), np.unique(groups["bottom"])], axis=1)
    mesh = build_mesh(points, triangles, groups, links=[link])
    assert mesh.declared_periodic == ("left", "bottom")
    with pytest.raises(InputError, match="rotational periodicity"):
        join_periodic(mesh, mesh.declared_periodic)
