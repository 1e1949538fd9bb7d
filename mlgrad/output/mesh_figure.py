"""A picture of a mesh with its named boundaries."""

from itertools import cycle
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mlgrad.mesh.mesh import Floats, Mesh, side_lengths
from mlgrad.output.figures import add_legend, optional_figure, save_figure

_INCHES, _DPI = 8.0, 150
_LEAST_PIXELS = 4  # a smaller cell is drawn as a dot, which is much quicker and looks the same
_LEGEND_ENTRIES = 24
_CELL_COLOUR = "0.55"


def save_mesh_figure(path: Path, mesh: Mesh) -> None:
    with optional_figure(path):
        _save(path, mesh)


def _save(path: Path, mesh: Mesh) -> None:
    extent = np.ptp(mesh.points, axis=0)
    width, height = np.maximum(_INCHES * extent / extent.max(), 2.0)
    figure = Figure(figsize=(width, height), dpi=_DPI)
    axes = figure.add_axes((0, 0, 1, 1), aspect="equal", title=f"{mesh.cells:,} cells", xlabel="x", ylabel="y")
    axes.margins(0.02)
    _draw_cells(axes, mesh, pixel=extent.max() / (_INCHES * _DPI))

    groups = [*mesh.boundaries.items(), ("joined periodic faces", mesh.periodic_slots)]
    colours = cycle(colormaps["tab10"]([0, 1, 2, 3, 4, 5, 6, 8, 9]))  # all but its grey
    groups = [(name, slots) for name, slots in groups if len(slots)]
    for index, (name, slots) in enumerate(groups):
        label = f"{name} ({len(slots)})" if index < _LEGEND_ENTRIES else None
        axes.plot(*_segments(mesh.points[mesh.face_nodes(slots)]), color=next(colours), linewidth=2, label=label)
    title = "boundary (faces)" + (f": {_LEGEND_ENTRIES} of {len(groups)}" if len(groups) > _LEGEND_ENTRIES else "")
    add_legend(axes, title=title, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    save_figure(figure, path, _DPI, bbox_inches="tight")


def _draw_cells(axes: Axes, mesh: Mesh, pixel: float) -> None:
    visible = side_lengths(mesh.points[mesh.triangles]).max(axis=1) > _LEAST_PIXELS * pixel
    dot = _LEAST_PIXELS * 72 / _DPI
    axes.plot(*mesh.centroids[~visible].T, "s", color=_CELL_COLOUR, markersize=dot, markeredgewidth=0)
    slots, twin = np.arange(3 * mesh.cells), mesh.twin.ravel()
    slots = slots[np.tile(visible, 3) & ((slots < twin) | ~visible[twin % mesh.cells])]
    for batch in np.array_split(slots, len(slots) // 20_000 + 1):  # the renderer has a limit on one path's size
        axes.plot(*_segments(mesh.points[mesh.face_nodes(batch)]), color=_CELL_COLOUR, linewidth=0.4)


def _segments(ends: Floats) -> Floats:
    """x and y [2, 3E] of one line that visits the segments [E, 2, 2] and is broken between them."""
    return np.pad(ends, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2).T
