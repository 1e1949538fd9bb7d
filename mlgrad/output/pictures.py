"""Whole figures of a flow: fields, and their animation."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from mlgrad.cases.case import Case
from mlgrad.cases.conditions import wall_slots
from mlgrad.files import atomic_path
from mlgrad.mesh.mesh import Floats
from mlgrad.output.fields import draw_field
from mlgrad.output.figures import plain_text
from mlgrad.output.measures import named_field
from mlgrad.output.names import shortened
from mlgrad.output.solution import Solution

_SMALL_BODY = 0.1  # of the domain: the picture closes in on walls that are smaller
_FRAME_MILLISECONDS = 80


def field_figure(
    case: Case,
    values: Floats,
    title: str,
    contours: int,
    view: Sequence[float] | None = None,
    limits: tuple[float, float] | None = None,
) -> Figure:
    """`view` is the box [x0, y0, x1, y1] to show."""
    x0, y0, x1, y1 = view or _default_view(case)
    aspect = (y1 - y0) / (x1 - x0)
    width = float(np.clip(5 / aspect, 2, 9))
    figure = Figure(figsize=(width + 1.6, min(width * aspect, 7) + 0.9), layout="constrained")
    axes = figure.subplots()
    colours = draw_field(axes, case.mesh, values, contours, limits)
    axes.set(xlim=(x0, x1), ylim=(y0, y1), xlabel="x", ylabel="y", title=title)
    figure.colorbar(colours, cax=axes.inset_axes((1 + 0.15 / width, 0, 0.18 / width, 1)))
    return figure


def write_animation(
    path: Path, case: Case, solution: Solution, field: str, contours: int, view: Sequence[float] | None = None
) -> None:
    """A GIF of every frame, on one colour scale."""

    def fields() -> Iterator[Floats]:
        return (named_field(field, frame.primitives.T, case.gamma) for frame in solution.frames())

    def images() -> Iterator[Image.Image]:
        for values, time in zip(fields(), solution.times, strict=True):
            title = f"{shortened(case.name)}: {field} at time {time:.4g}"
            canvas = FigureCanvasAgg(field_figure(case, values, title, contours, view, limits))
            with plain_text(canvas.figure):
                canvas.draw()
            yield Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")

    extremes = np.array([(values.min(), values.max()) for values in fields()])
    limits, rest = (extremes.min(), extremes.max()), images()
    with atomic_path(path) as scratch:
        next(rest).save(scratch, "GIF", save_all=True, append_images=rest, duration=_FRAME_MILLISECONDS, loop=0)


def _default_view(case: Case) -> list[float]:
    mesh = case.mesh
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    walls = mesh.points[mesh.face_nodes(wall_slots(mesh, case.boundaries)).ravel()]
    if len(walls) and (size := np.ptp(walls, axis=0).max()) < _SMALL_BODY * (high - low).max():
        low, high = np.maximum(low, walls.min(axis=0) - 0.75 * size), np.minimum(high, walls.max(axis=0) + 0.75 * size)
    return [*low, *high]
