"""Ordering cells along a Hilbert curve, and a box search that uses that order."""

from collections.abc import Iterator

import numpy as np

from mlgrad.mesh.mesh import Floats, Indices

_HILBERT_BITS = 24
_PAIRS_AT_ONCE = 50_000


def hilbert_order(points: Floats) -> Indices:
    """The permutation that puts points [N, 2] in order along a Hilbert curve."""
    offsets = points - points.min(axis=0)
    x, y = (offsets.T / (offsets.max() or 1.0) * (2**_HILBERT_BITS - 1)).astype(np.int32, order="C")
    distance = np.zeros(len(points), np.int64)
    for bit in reversed(range(_HILBERT_BITS)):
        right, upper = (x >> bit) & 1, (y >> bit) & 1
        distance = (distance << 2) | ((3 * right) ^ upper)
        # Masks of all ones: the lower quadrants are transposed, and the lower right one is mirrored as well.
        lower = upper - 1
        change = ((x ^ y) & lower) ^ (lower & -right)
        x, y = x ^ change, y ^ change
    return np.argsort(distance, kind="stable")


def bounding_boxes(shapes: Floats) -> Floats:
    """[M, 4] least x, least y, -greatest x, -greatest y of shapes [M, K, 2]: a union of boxes is then a minimum."""
    corners = list(shapes.swapaxes(0, 1))
    return np.hstack([np.minimum.reduce(corners), -np.maximum.reduce(corners)])


def meeting_boxes(queries: Floats, boxes: Floats) -> Iterator[tuple[Indices, Indices]]:
    """Yield, in batches of bounded size, the indices of every query box and box that meet.

    Consecutive boxes are merged into a binary tree, so the search is quick when they follow a space-filling curve.
    """
    levels = [boxes]
    while len(levels[-1]) > 1:
        if len(levels[-1]) % 2:
            levels[-1] = np.vstack([levels[-1], np.full(4, np.inf)])
        levels.append(np.minimum(levels[-1][::2], levels[-1][1::2]))
    reach = -queries[:, [2, 3, 0, 1]]
    pending = [(len(levels) - 1, np.arange(len(queries)), np.zeros(len(queries), np.int64))]
    while pending:
        level, query, node = pending.pop()
        if len(query) > _PAIRS_AT_ONCE:
            half = len(query) // 2
            pending += [(level, query[half:], node[half:]), (level, query[:half], node[:half])]
            continue
        meets = (levels[level][node] <= reach[query]).all(axis=1)
        query, node = query[meets], node[meets]
        if level == 0:
            yield query, node
        else:
            pending.append((level - 1, query.repeat(2), (2 * node[:, None] + np.arange(2)).ravel()))
