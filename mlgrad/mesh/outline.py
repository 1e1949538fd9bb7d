"""The outline of a domain, and the nodes along it."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from mlgrad.errors import InputError
from mlgrad.mesh.mesh import Floats, Indices, cross, position
from mlgrad.mesh.mesher import Size
from mlgrad.mesh.spatial import bounding_boxes, meeting_boxes

_JITTER = 0.1  # of the distance between nodes
_SAMPLES = 40  # of the size function, along a side and across the domain


class Outline:
    """Closed loops of corners [K, 2], the outer one first. Sides are numbered through all loops, and named."""

    def __init__(self, loops: Sequence[Floats], names: Sequence[str]) -> None:
        if any(loop.shape[1:] != (2,) or len(loop) < 3 or not np.isfinite(loop).all() for loop in loops):
            raise InputError("a polygon or a hole needs at least three finite corners, as [K, 2]")
        self.loops, self.names = loops, names
        self.starts = np.concatenate(loops)
        self.ends = np.concatenate([np.roll(loop, -1, axis=0) for loop in loops])
        bounds = np.cumsum([0, *map(len, loops)])
        self._sides = [range(first, last) for first, last in pairwise(bounds)]
        if len(names) != len(self.starts):
            raise InputError(f"the outline has {len(self.starts)} sides but {len(names)} names; give one for each side")
        self._require_simple()

    def _require_simple(self) -> None:
        """Gmsh may never return from an outline that crosses itself."""
        along = self.ends - self.starts
        corners, counts = np.unique(self.starts, axis=0, return_counts=True)
        for corner in corners[counts > 1][:1]:
            raise InputError(f"the outline has the corner {position(corner)} twice; list each corner once")
        sides = np.stack([self.starts, self.ends], axis=1)
        for i, j in meeting_boxes(bounding_boxes(sides), bounding_boxes(sides)):
            straddles = [cross(along[a, None], sides[b] - sides[a, :1]).prod(axis=1) < 0 for a, b in ((i, j), (j, i))]
            for side in i[straddles[0] & straddles[1]][:1]:
                raise InputError("the outline crosses itself between {} and {}".format(*map(position, sides[side])))
        if not np.ptp(self.starts, axis=0).all() or not cross(self.starts - self.starts[0], along).sum():
            raise InputError("the outline encloses no area")
        for hole in self.loops[1:]:
            if not _inside(self.loops[0], hole[:1])[0]:
                raise InputError(f"the hole at {position(hole[0])} lies outside the domain")

    def measures(self, size: Size | None) -> Floats:
        """For each side, the running integral of 1 / size at evenly spaced points along it."""
        steps = np.linalg.norm(self.ends - self.starts, axis=1, keepdims=True) / _SAMPLES
        middles = (np.arange(_SAMPLES)[:, None] + 0.5) / _SAMPLES
        samples = self.starts[:, None] + middles * (self.ends - self.starts)[:, None]
        return np.pad(np.cumsum(steps / _sizes(size, samples), axis=1), ((0, 0), (1, 0)))

    def weighted_area(self, size: Size | None) -> float:
        """Roughly, the integral of 1 / size² inside the outer loop."""
        outer = self.loops[0]
        middles = (np.arange(_SAMPLES) + 0.5) / _SAMPLES
        grid = outer.min(axis=0) + np.ptp(outer, axis=0) * np.stack(np.meshgrid(middles, middles), -1).reshape(-1, 2)
        samples = np.concatenate([grid[_inside(outer, grid)], outer[:1]])
        density = np.mean([each**-2 for each in _sizes(size, samples).tolist()])  # NumPy's power varies by processor
        return float(abs(cross(outer, np.roll(outer, -1, axis=0)).sum()) / 2 * density)

    def nodes(self, fractions: Sequence[Floats]) -> list[Floats]:
        """The nodes [M, 2] round each loop, given where they lie on each side, from 0 to 1."""
        along = self.ends - self.starts
        return [
            np.concatenate([self.starts[k] + fractions[k][:-1, None] * along[k] for k in loop]) for loop in self._sides
        ]

    def chains(self, fractions: Sequence[Floats]) -> list[Indices]:
        """For each side, the numbers of its nodes among those of all loops."""
        first = np.cumsum([0, *(len(side) - 1 for side in fractions)])
        return [
            np.append(np.arange(first[k], first[k + 1]), first[k + 1 if k + 1 in loop else loop.start])
            for loop in self._sides
            for k in loop
        ]


def spread(measure: Floats, count: int, rng: np.random.Generator | None) -> Floats:
    """count + 1 fractions from 0 to 1 that cut a side into parts of equal measure, or nearly equal with `rng`."""
    marks = np.arange(count + 1.0)
    if rng:
        marks[1:-1] += rng.uniform(-_JITTER, _JITTER, count - 1) / 2
    return np.interp(marks / count, measure / measure[-1], np.linspace(0, 1, len(measure)))


def _sizes(size: Size | None, points: Floats) -> Floats:
    if size is None:
        return np.ones(points.shape[:-1])
    values = np.array([size(x, y) for x, y in points.reshape(-1, 2).tolist()]).reshape(points.shape[:-1])
    for value in values[~(np.isfinite(values) & (values > 0))][:1]:
        raise InputError(f"the size function must be positive and finite in the whole domain, but it gave {value}")
    return values


def _inside(loop: Floats, points: Floats) -> np.ndarray:
    """Whether the loop winds round each point."""
    rays = loop - points[:, None]
    following = np.roll(rays, -1, axis=1)
    return np.abs(np.arctan2(cross(rays, following), (rays * following).sum(axis=-1)).sum(axis=1)) > np.pi
