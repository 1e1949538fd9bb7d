"""Pictures of a field on a mesh."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.tri import Triangulation
from numpy.typing import ArrayLike

from mlgrad.mesh.mesh import Floats, Mesh

_ROUND_OFF = 1e-5  # relative, in float32


def draw_field(
    axes: Axes, mesh: Mesh, values: ArrayLike, contours: int = 30, limits: tuple[float, float] | None = None
) -> Collection:
    """Colour the mesh by `values` [N] and draw evenly spaced contours. Returns what a colour bar needs."""
    values = np.asarray(values, np.float64)
    low, high = limits or (values.min(), values.max())
    least_range = _ROUND_OFF * max(abs(low), abs(high)) or 1.0
    if high - low < least_range:  # a uniform field: do not magnify its round-off
        low, high, contours = low - 100 * least_range, high + 100 * least_range, 0
    grid, nodal = Triangulation(mesh.points[:, 0], mesh.points[:, 1], mesh.triangles), _at_points(mesh, values)
    colours = axes.tripcolor(grid, nodal, shading="gouraud", vmin=low, vmax=high, cmap="viridis", rasterized=True)
    if contours:
        levels = np.linspace(low, high, contours + 2)[1:-1]
        axes.tricontour(grid, nodal, levels=levels, colors="black", linewidths=0.35, linestyles="solid")
    (x0, y0), (x1, y1) = mesh.points.min(axis=0), mesh.points.max(axis=0)
    axes.set(xlim=(x0, x1), ylim=(y0, y1), aspect="equal")
    return colours


def _at_points(mesh: Mesh, values: Floats) -> Floats:
    """[P] the area-weighted mean of the cells round each point."""
    corners, weights = mesh.triangles.ravel(), mesh.areas.repeat(3)
    return np.bincount(corners, weights * values.repeat(3)) / np.bincount(corners, weights)
