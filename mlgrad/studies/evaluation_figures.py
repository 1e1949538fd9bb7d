"""The figures of `mlgrad evaluate`."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mlgrad.output.fields import draw_field
from mlgrad.output.slices import sample_line, sample_points
from mlgrad.studies.comparison import Comparison
from mlgrad.studies.evaluation import by_row
from mlgrad.studies.labels import label, line_style
from mlgrad.studies.measures import Array
from mlgrad.studies.trial import Trial

REFERENCE = "paper's reference"
SLICE_POINTS = 600


def draw_all(comparison: Comparison) -> Iterator[tuple[str, str, Figure]]:
    """Each figure's file name, caption and drawing."""
    yield "gains", "Gain at the last step", _gains(comparison)
    for row, scores in by_row(comparison.subject).items():
        indices = [comparison.trials.index(score.job.trial) for score in scores]
        if len(scores[0].gains) > 1:
            yield f"{row}_history", f"{row}: error and gain against step", _history(comparison, indices)
            if len(indices) > 1:
                yield f"{row}_cases", f"{row}: gain against step, case by case", _case_histories(comparison, indices)
        index = indices[int(np.argmin([score.gain for score in scores]))]
        trial = comparison.trials[index]
        title = trial.name if len(indices) == 1 else f"{trial.name}, the lowest gain of its row"
        yield f"{row}_density", f"{title}: density, 30 contours", _fields(comparison, index)
        if trial.options.slice_y is not None:
            yield f"{row}_slice", f"{title}: density along y = {trial.options.slice_y:g}", _slice(comparison, index)
        if trial.options.mirror_drift is not None:
            yield f"{row}_symmetry", f"{title}: symmetry error of the density", _symmetry(comparison, index)


def symmetry_error(trial: Trial, density: Array) -> Array:
    """For densities [F, N], the mean of |density - its mirror image| at each of the trial's times.

    The mirror is the line y = x - drift * t. Cells whose image lies outside the square are left out.
    """
    mesh, errors = trial.case.mesh, []
    for time, values in zip(trial.times, density, strict=True):
        images = mesh.centroids[:, ::-1] + (trial.options.mirror_drift or 0.0) * time * np.array([1, -1])
        inside = ((images > mesh.points.min(axis=0)) & (images < mesh.points.max(axis=0))).all(axis=1)
        mirrored = sample_points(mesh, values, images[inside])
        errors.append(np.average(np.abs(values[inside] - mirrored), weights=mesh.areas[inside]))
    return np.array(errors)


def _clock(trial: Trial) -> tuple[str, Array]:
    return ("time", trial.times) if trial.steps is None else ("step", np.array(trial.steps))


def _gains(comparison: Comparison) -> Figure:
    figure = Figure((max(7, 2 + 0.22 * len(comparison.trials)), 4.5), layout="constrained")
    axes = figure.subplots()
    names = [trial.name for trial in comparison.trials]
    for name, scores in comparison.scores.items():
        marker = {"linestyle": "none", "marker": "o" if name in comparison.tested else "x"}
        if scores[0].job != scores[0].baseline or name in comparison.tested:
            axes.plot(names, [score.gain for score in scores], **line_style(comparison, name) | marker)
    axes.axhline(0, color="black", linewidth=0.8)
    axes.tick_params(axis="x", rotation=90)
    axes.set(ylabel="gain in %")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def _history(comparison: Comparison, indices: list[int]) -> Figure:
    """Means over a row's cases. Where their clocks differ, the first case's stands for all."""
    trial = comparison.trials[indices[0]]
    indices = [index for index in indices if len(comparison.trials[index].times) == len(trial.times)]
    panels = {"errors": "error, paper's reference", "gains": "gain in %, paper's reference"}
    if comparison.subject[indices[0]].fine_gains is not None:
        panels["fine_gains"] = "gain in %, fine reference"
    figure = Figure((4 * len(panels), 4), layout="constrained")
    unit, clock = _clock(trial)
    for axes, (key, title) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        for name, scores in comparison.scores.items():
            mean = np.mean([getattr(scores[index], key) for index in indices], axis=0)
            axes.plot(clock, mean, **line_style(comparison, name))
        axes.set(xlabel=unit, ylabel=title if len(indices) == 1 else f"mean {title}")
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure


def _case_histories(comparison: Comparison, indices: list[int]) -> Figure:
    columns = min(5, len(indices))
    rows = math.ceil(len(indices) / columns)
    figure = Figure((max(7, 2.4 * columns), 2 * rows + 1), layout="constrained")
    for place, index in enumerate(indices, 1):
        axes = figure.add_subplot(rows, columns, place)
        unit, clock = _clock(comparison.trials[index])
        for name, scores in comparison.scores.items():
            axes.plot(clock, scores[index].gains, **line_style(comparison, name))
        axes.set_title(comparison.trials[index].name, fontsize="medium")
    figure.supxlabel(unit)
    figure.supylabel("gain in %")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure


def _densities(comparison: Comparison, index: int) -> dict[str, Array]:
    """Densities [F, N] of the reference and of the main schemes that reached the end."""
    names = ["classical", *comparison.tested, "barth_jespersen"]
    runs = {name: comparison.scores[name][index].run for name in names if name in comparison.scores}
    runs = {REFERENCE: comparison.subject[index].reference} | runs
    return {name: run.frames[:, 0] for name, run in runs.items() if not run.breakdown}


def _style(comparison: Comparison, name: str) -> dict[str, Any]:
    return {"label": name, "color": "silver", "linewidth": 4} if name == REFERENCE else line_style(comparison, name)


def _fields(comparison: Comparison, index: int) -> Figure:
    mesh, densities = comparison.trials[index].case.mesh, _densities(comparison, index)
    width, height = np.ptp(mesh.points, axis=0)
    columns = 2 if width > 1.4 * height else 3 if len(densities) > 4 else len(densities)
    rows = math.ceil(len(densities) / columns)
    figure = Figure((12, rows * (min(10.5 / columns * height / width, 6) + 0.4)), layout="constrained")
    limits = float(densities[REFERENCE][-1].min()), float(densities[REFERENCE][-1].max())
    for place, (name, density) in enumerate(densities.items(), 1):
        axes = figure.add_subplot(rows, columns, place)
        colours = draw_field(axes, mesh, density[-1], contours=30, limits=limits)
        axes.set(title=label(name), xticks=[], yticks=[], xlabel="", ylabel="")
    figure.colorbar(colours, ax=figure.axes, shrink=0.8, label="density")
    return figure


def _slice(comparison: Comparison, index: int) -> Figure:
    trial = comparison.trials[index]
    mesh, y = trial.case.mesh, trial.options.slice_y
    assert y is not None
    left, right = mesh.points[:, 0].min(), mesh.points[:, 0].max()
    figure = Figure((10, 4.5), layout="constrained")
    axes = figure.subplots()
    for name, density in _densities(comparison, index).items():
        distance, values = sample_line(mesh, density[-1], (left, y), (right, y), SLICE_POINTS)
        axes.plot(left + distance, values, **_style(comparison, name))
    axes.set(xlabel="x", ylabel="density")
    axes.legend(frameon=False)
    return figure


def _symmetry(comparison: Comparison, index: int) -> Figure:
    trial = comparison.trials[index]
    figure = Figure((7, 4.5), layout="constrained")
    axes = figure.subplots()
    unit, clock = _clock(trial)
    for name, density in _densities(comparison, index).items():
        axes.plot(clock, symmetry_error(trial, density), **_style(comparison, name))
    axes.set(xlabel=unit, ylabel="mean |density - mirror image|")
    axes.legend(frameon=False)
    return figure
