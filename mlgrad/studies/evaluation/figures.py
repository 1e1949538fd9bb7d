"""The figures of `mlgrad evaluate`."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from mlgrad.output.fields import draw_field
from mlgrad.output.figures import add_legend
from mlgrad.output.names import file_stems, shortened
from mlgrad.output.slices import sample_points
from mlgrad.studies.core.comparison import Comparison
from mlgrad.studies.core.labels import label, line_style, panels
from mlgrad.studies.core.measures import Array
from mlgrad.studies.core.problems import Problem
from mlgrad.studies.evaluation.study import by_row

REFERENCE = "paper's reference"
SLICE_POINTS = 600


def draw_all(comparison: Comparison) -> Iterator[tuple[str, str, Callable[[], Figure]]]:
    """Each figure's file name, its caption, and what draws it."""
    yield "gains", "Gain at the last step", partial(_gains, comparison)
    stems = file_stems(problem.row for problem in comparison.problems)
    for row, scores in by_row(comparison.subject).items():
        stem = stems[row]
        indices = [comparison.problems.index(score.problem) for score in scores]
        if len(scores[0].gains) > 1:
            yield f"{stem}_history", f"{row}: error and gain against step", partial(_history, comparison, indices)
            if len(indices) > 1:
                yield (
                    f"{stem}_cases",
                    f"{row}: gain against step, case by case",
                    partial(_case_histories, comparison, indices),
                )
        index = indices[int(np.argmin([score.gain for score in scores]))]
        problem = comparison.problems[index]
        title = problem.name if len(indices) == 1 else f"{problem.name}, the lowest gain of its row"
        yield f"{stem}_density", f"{title}: density, 30 contours", partial(_fields, comparison, index)
        if (y := problem.options.slice_y) is not None:
            yield f"{stem}_slice", f"{title}: density along y = {y:g}", partial(_slice, comparison, index, y)
        if problem.options.mirror_drift is not None:
            yield f"{stem}_symmetry", f"{title}: symmetry error of the density", partial(_symmetry, comparison, index)


def symmetry_error(problem: Problem, density: Array) -> Array:
    """For densities [F, N], the mean of |density - its mirror image| at each of the problem's times.

    The mirror is the line y = x - drift * t. Cells whose image lies outside the square are left out.
    """
    mesh, errors = problem.case.mesh, []
    for time, values in zip(problem.times, density, strict=True):
        images = mesh.centroids[:, ::-1] + (problem.options.mirror_drift or 0.0) * time * np.array([1, -1])
        inside = ((images > mesh.points.min(axis=0)) & (images < mesh.points.max(axis=0))).all(axis=1)
        mirrored = sample_points(mesh, values, images[inside])
        errors.append(np.average(np.abs(values[inside] - mirrored), weights=mesh.areas[inside]))
    return np.array(errors)


def _clock(problem: Problem) -> tuple[str, Array]:
    return ("time", problem.times) if problem.steps is None else ("step", np.array(problem.steps))


def _gains(comparison: Comparison) -> Figure:
    figure, (axes,) = panels(1, 1, max(7, 2 + 0.22 * len(comparison.problems)), 4.5)
    names = [shortened(problem.name, 24) for problem in comparison.problems]
    for name, scores in comparison.scores.items():
        marker = {"linestyle": "none", "marker": "o" if name in comparison.tested else "x"}
        if scores[0].setup != scores[0].classical or name in comparison.tested:
            axes.plot([score.gain for score in scores], **line_style(comparison, name) | marker)
    axes.axhline(0, color="black", linewidth=0.8)
    axes.set_xticks(range(len(names)), names, rotation=90)
    axes.set(ylabel="gain in %")
    axes.grid(alpha=0.3)
    add_legend(figure, loc="outside upper center", ncols=3, frameon=False)
    return figure


def _history(comparison: Comparison, indices: list[int]) -> Figure:
    """Means over a row's cases. Where their clocks differ, the first case's stands for all."""
    problem = comparison.problems[indices[0]]
    indices = [index for index in indices if len(comparison.problems[index].times) == len(problem.times)]
    titles = {"errors": "error, paper's reference", "gains": "gain in %, paper's reference"}
    if comparison.subject[indices[0]].fine_gains is not None:
        titles["fine_gains"] = "gain in %, fine reference"
    figure, grid = panels(len(titles), 3, 4 * len(titles), 4)
    unit, clock = _clock(problem)
    for axes, (key, title) in zip(grid, titles.items(), strict=True):
        for name, scores in comparison.scores.items():
            mean = np.mean([getattr(scores[index], key) for index in indices], axis=0)
            axes.plot(clock, mean, **line_style(comparison, name))
        axes.set(xlabel=unit, ylabel=title if len(indices) == 1 else f"mean {title}")
        axes.grid(alpha=0.3)
    add_legend(figure, axes, loc="outside upper center", ncols=4, frameon=False)
    return figure


def _case_histories(comparison: Comparison, indices: list[int]) -> Figure:
    figure, grid = panels(len(indices), 5, max(7, 2.4 * min(5, len(indices))), 2, margin=1)
    for axes, index in zip(grid, indices, strict=True):
        unit, clock = _clock(comparison.problems[index])
        for name, scores in comparison.scores.items():
            axes.plot(clock, scores[index].gains, **line_style(comparison, name))
        axes.set_title(shortened(comparison.problems[index].name, 24), fontsize="medium")
    figure.supxlabel(unit)
    figure.supylabel("gain in %")
    add_legend(figure, axes, loc="outside upper center", ncols=4, frameon=False)
    return figure


def _densities(comparison: Comparison, index: int) -> dict[str, Array]:
    """Densities [F, N] of the reference and of the main schemes that reached the end."""
    names = ["classical", *comparison.tested, "barth_jespersen"]
    runs = {name: comparison.scores[name][index].run for name in names if name in comparison.scores}
    runs = {REFERENCE: comparison.subject[index].reference} | runs
    return {name: run.frames[:, 0] for name, run in runs.items() if not run.breakdown}


def _fields(comparison: Comparison, index: int) -> Figure:
    mesh, densities = comparison.problems[index].case.mesh, _densities(comparison, index)
    width, height = np.ptp(mesh.points, axis=0)
    columns = 2 if width > 1.4 * height else 3 if len(densities) > 4 else len(densities)
    figure, grid = panels(len(densities), columns, 12, min(10.5 / columns * height / width, 6) + 0.4)
    limits = float(densities[REFERENCE][-1].min()), float(densities[REFERENCE][-1].max())
    for axes, (name, density) in zip(grid, densities.items(), strict=True):
        colours = draw_field(axes, mesh, density[-1], contours=30, limits=limits)
        axes.set(title=shortened(label(name), 30), xticks=[], yticks=[], xlabel="", ylabel="")
    figure.colorbar(colours, ax=figure.axes, shrink=0.8, label="density")
    return figure


def _slice(comparison: Comparison, index: int, y: float) -> Figure:
    mesh = comparison.problems[index].case.mesh
    x = np.linspace(mesh.points[:, 0].min(), mesh.points[:, 0].max(), SLICE_POINTS)
    points = np.column_stack([x, np.full_like(x, y)])
    return _curves(comparison, index, 10, ("x", x), "density", lambda density: sample_points(mesh, density[-1], points))


def _symmetry(comparison: Comparison, index: int) -> Figure:
    problem, title = comparison.problems[index], "mean |density - mirror image|"
    return _curves(comparison, index, 7, _clock(problem), title, lambda density: symmetry_error(problem, density))


def _curves(
    comparison: Comparison, index: int, width: float, x: tuple[str, Array], title: str, curve: Callable[[Array], Array]
) -> Figure:
    """A `curve` of each of the main densities, against the named values `x`."""
    figure, (axes,) = panels(1, 1, width, 4.5)
    for name, density in _densities(comparison, index).items():
        style = {"label": name, "color": "silver", "lw": 4} if name == REFERENCE else line_style(comparison, name)
        axes.plot(x[1], curve(density), **style)
    axes.set(xlabel=x[0], ylabel=title)
    add_legend(axes, frameon=False)
    return figure
