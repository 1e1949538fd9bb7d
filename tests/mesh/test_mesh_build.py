import numpy as np
import pytest
from mesh_samples import assert_consistent, face_counts, grid

from mlgrad.errors import InputError
from mlgrad.mesh.build import build_mesh, split_quads
from mlgrad.mesh.mesh import signed_areas
from mlgrad.mesh.periodic import join_periodic
from mlgrad.mesh.quality import mesh_quality
from mlgrad.mesh.spatial import bounding_boxes, hilbert_order, meeting_boxes

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
HALVES = [[0, 1, 2], [0, 2, 3]]


@pytest.fixture(params=[(1, 0), (1e-6, 0), (1e3, 0), (1, 1e7)], ids=["unit", "tiny", "large", "far"])
def place(request):
    """Turns, scales and shifts points: no check may depend on any of that."""
    scale, shift = request.param
    return lambda points: scale * np.asarray(points) @ np.array([[0.8, 0.6], [-0.6, 0.8]]) + shift


def test_cells_in_any_order_and_orientation_give_the_same_cells(place):
    points, triangles, groups = grid(7, 5)
    rng = np.random.default_rng(0)
    mesh = build_mesh(place(points), rng.permuted(rng.permutation(triangles), axis=1), groups)
    assert_consistent(mesh)
    assert face_counts(mesh) == {"left": 5, "right": 5, "bottom": 7, "top": 7}
    assert np.array_equal(np.sort(mesh.triangles), np.sort(build_mesh(place(points), triangles).triangles))


def test_boundary_layer_cells_are_accepted(place):
    points, triangles, _ = grid(6, 8)
    points[:, 1] **= 6  # the first row is 4e-6 high and 0.17 long
    assert face_counts(build_mesh(place(points), triangles)) == {"unmarked": 28}


@pytest.mark.parametrize(
    ("points", "triangles", "message"),
    [
        ([*SQUARE, [0.5, 0]], [*HALVES, [0, 1, 4]], "cell 2 has zero area"),
        (SQUARE, [*HALVES, [1, 1, 2]], "cell 2 has zero area"),
        (SQUARE, [*HALVES, [2, 1, 0]], "cell . and cell . overlap: they are duplicates"),
        (SQUARE, [[0, 1, 2], [0, 1, 3]], "overlap: both lie on the same side of the edge"),
        ([*SQUARE, [2, 0.5]], [*HALVES, [0, 2, 4]], "non-manifold mesh: the edge from"),
        ([*SQUARE, [0.6, 0.1], [0.9, 0.1], [0.9, 0.4]], [*HALVES, [4, 5, 6]], "cell [02] and cell [02] overlap near"),
        ([*SQUARE, [0.6, 0.1], [0.9, 0.4]], [*HALVES, [1, 4, 5]], "overlap near"),
        ([[0, 0], [2, 0], [1, 2], [0, 1.3], [2, 1.3], [1, -0.7]], [[0, 1, 2], [3, 4, 5]], "overlap near"),
        (SQUARE * 2, [*HALVES, [4, 5, 6], [4, 6, 7]], "overlap near"),
        ([*SQUARE, [0.5, 0.5]], [[0, 1, 2], [0, 4, 3], [4, 2, 3]], "hanging node at .* within an edge of cell 0"),
        ([*SQUARE, [0.33333, 0.33334]], [[0, 1, 2], [0, 4, 3], [4, 2, 3]], "hanging node"),
        (SQUARE * 2, [[0, 1, 2], [4, 6, 7]], "without sharing their nodes"),
        ([*SQUARE, [np.nan, 0]], [*HALVES, [0, 1, 4]], "cell 2 has a corner at .*nan"),
        (SQUARE, [[0, 1, 4]], "cell 0 uses point 4"),
        (SQUARE, [[0, 1, -1]], "cell 0 uses point -1"),
        (SQUARE, [[0.0, 1.0, 2.0]], "integer triangles"),
        (SQUARE, [], "empty"),
    ],
)
def test_broken_meshes_are_refused(place, points, triangles, message):
    with pytest.raises(InputError, match=message):
        build_mesh(place(points), triangles)


def test_a_second_patch_is_refused_exactly_when_it_overlaps():
    points, triangles, _ = grid(6, 6)
    rng = np.random.default_rng(1)
    for shift, size in zip(rng.uniform(-0.7, 1.2, (60, 2)), rng.uniform(0.01, 1, 60)):
        both = np.vstack([points, shift + size * points]), np.vstack([triangles, triangles + len(points)])
        if ((shift < 1) & (shift + size > 0)).all():
            with pytest.raises(InputError, match=r"overlap|hanging"):
                build_mesh(*both)
        else:
            assert build_mesh(*both).areas.sum() == pytest.approx(1 + size**2)


def test_a_strip_that_winds_over_itself_is_refused():
    points, triangles, _ = grid(40, 1)
    angle, radius = 7 * points[:, 0], 1 + points[:, 1] + 0.3 * points[:, 0]
    with pytest.raises(InputError, match="overlap near"):
        build_mesh(np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=1), triangles)


def test_a_thin_wall_is_accepted_when_it_is_marked():
    mesh = build_mesh(SQUARE * 2, [[0, 1, 2], [4, 6, 7]], {"plate": [[0, 2], [4, 6]]})
    assert face_counts(mesh) == {"plate": 2, "unmarked": 4}


def test_unused_points_interior_lines_and_loose_lines_are_dropped():
    groups = {"diagonal": [[0, 2]], "floor": [[1, 0], [0, 1], [0, 2]], "loose": [[4, 5]]}
    mesh = build_mesh([*SQUARE, [7, 7], [np.nan, 0]], HALVES, groups)
    assert len(mesh.points) == 4
    assert face_counts(mesh) == {"floor": 1, "unmarked": 3}
    assert mesh.face_normals(mesh.boundaries["floor"]).tolist() == [[0, -1]]


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ({"a": [[0, 1]], "b": [[1, 0]]}, r"edge from \(0, 0\) to \(1, 0\) is in two boundary groups, 'a' and 'b'"),
        ({"a": [[1, 3]]}, r"'a' lists an edge from \(1, 0\) to \(0, 1\) that no cell has"),
        ({"a": [[0, 9]]}, "'a' uses point 9"),
    ],
)
def test_broken_groups_are_refused(groups, message):
    with pytest.raises(InputError, match=message):
        build_mesh(SQUARE, HALVES, groups)


@pytest.mark.parametrize("first", range(4))
@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize(
    ("points", "area"),
    [([[0, 0], [5, -1], [4, 0], [5, 1]], 4), ([[0, 0], [1, 0], [2, 0], [1, 5]], 5)],
    ids=["dart", "straight corner"],
)
def test_a_quad_is_cut_along_its_longer_diagonal_when_it_must(points, area, first, way):
    points = np.array(points, float)
    halves = signed_areas(points[split_quads(points, np.roll(np.arange(4), first)[None, ::way])[0]])
    assert np.abs(halves).tolist() == [area / 2, area / 2]


def test_a_convex_quad_is_cut_along_its_shorter_diagonal_and_a_crossed_one_is_refused():
    points = np.array([[0, 0], [2, 0], [3, 1], [1, 1.0]])
    assert set.intersection(*map(set, split_quads(points, np.array([[0, 1, 2, 3]]))[0].tolist())) == {1, 3}
    with pytest.raises(InputError, match="quad 0 overlaps itself"):
        split_quads(points, np.array([[0, 1, 3, 2]]))


def test_the_hilbert_curve_steps_from_neighbour_to_neighbour():
    points = grid(15, 15)[0]
    np.testing.assert_allclose(np.linalg.norm(np.diff(points[hilbert_order(points)], axis=0), axis=1), 1 / 15)


def test_the_box_search_finds_what_brute_force_finds():
    rng = np.random.default_rng(2)
    first, second = (np.sort(rng.random((count, 2, 2)), axis=1) for count in (500, 333))
    found = np.hstack([np.stack(pairs) for pairs in meeting_boxes(bounding_boxes(first), bounding_boxes(second))])
    meets = ((first[:, None, 0] <= second[:, 1]) & (first[:, None, 1] >= second[:, 0])).all(axis=-1)
    assert sorted(found.T.tolist()) == np.argwhere(meets).tolist()


def test_the_fingerprint_follows_points_names_and_periodicity():
    points, triangles, groups = grid(3, 3)
    mesh = build_mesh(points, triangles, groups)
    others = [build_mesh(points * 2, triangles, groups), build_mesh(points, triangles)]
    assert mesh.fingerprint == build_mesh(points.copy(), triangles, dict(reversed(groups.items()))).fingerprint
    assert len({each.fingerprint for each in (mesh, *others, join_periodic(mesh, ["left", "right"]))}) == 4


def test_quality_of_two_right_triangles():
    quality = mesh_quality(build_mesh([[0, 0], [1, 0], [0, 1], [-(3**0.5), 0]], [[0, 1, 2], [0, 2, 3]]))
    sizes = {"min_size": 0.5**0.5, "max_size": 0.75**0.25, "max_size_jump": 3**0.25}
    assert quality == pytest.approx({"min_angle": 30, "max_angle": 90, "max_aspect_ratio": 2} | sizes)
