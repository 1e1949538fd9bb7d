"""The tables, figures, CSV file and report of `mlgrad converge suite=frontier`."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from mlgrad.output.report import Report, Table, cell
from mlgrad.studies.frontier import Frontier, geometric_mean
from mlgrad.studies.measures import Array
from mlgrad.studies.race import Entrant

RATIO = "{:.2f}"
ZERO_NOTE = "A speed-up of 0 in a case, and so in the geometric mean: the error does not fall on finer meshes."
COLUMNS = 4
RIVAL_COLOURS = ("black", "C0", "C2", "C4", "C8", "C9", "C7", "C5", "navy", "darkgreen", "gold", "teal")
TESTED_COLOURS = ("tab:red", "tab:orange", "tab:pink")


def write_frontier(study: Frontier, weights: str, folder: Path) -> Report:
    introduction = (
        f"learned is weights={weights}. A speed-up is how many times sooner a scheme reaches the same error than the "
        "lower envelope of the schemes with no network. Times are of whole runs on one thread. The reference is HLLC "
        "with the MLP limiter and Hancock's step, on the finest mesh split twice."
    )
    report = Report(folder, f"mlgrad converge: the frontier of weights={weights}", introduction)
    report.add_csv("runs", _records(study))
    report.add_table(_by_case(study))
    report.add_table(_by_scheme(study))
    report.add_figure("frontier", "Error against run time, and the speed-up by case", _overview(study))
    report.add_figure("cases", "Error against run time, case by case", _each_case(study))
    return report


def _records(study: Frontier) -> list[dict[str, Any]]:
    return [
        {"case": course.trial.name, "cells": course.trial.case.mesh.cells, "scheme": name, **finish._asdict()}
        for ladder, by_mesh in zip(study.courses, study.finishes, strict=True)
        for course, finishes in zip(ladder, by_mesh, strict=True)
        for name, finish in zip(study.names, finishes, strict=True)
    ]


def _by_case(study: Frontier) -> Table:
    numbers = [study.speedups(study.names[0], key) for key in ("error", "rougher_error")] + [study.reference_shares()]
    lines = [
        [name, *(cell(column[index], RATIO) for column in numbers), rival]
        for index, (name, rival) in enumerate(zip(study.cases, study.best_rivals(), strict=True))
    ]
    lines.append(["geometric mean", *(cell(geometric_mean(column), RATIO) for column in numbers), ""])
    note = (
        "The second column repeats the first against a reference that was split only once. The reference's error is "
        "Richardson's estimate, as a share of the least error of any scheme. " + ZERO_NOTE
    )
    columns = ["case", "speed-up", "rougher reference", "reference's error", "best rival"]
    return Table("Speed-up of the learned scheme", columns, lines, note)


def _by_scheme(study: Frontier) -> Table:
    def line(index: int, entrant: Entrant) -> list[str]:
        name, time, speedups = entrant.method.name, entrant.time, study.speedups(entrant.method.name)
        step = f"{time.integrator}, " + (f"CFL {time.cfl:g}" if time.cfl else f"Co {time.co:g}")
        counts = (f"{study.measured(key)[:, index].sum():.0f}" for key in ("fallback_cells", "shortened_steps"))
        figures = geometric_mean(speedups), float(np.median(speedups)), speedups.min()
        return [name, step, *(cell(value, RATIO) for value in figures), *counts]

    columns = ["scheme", "step", "speed-up", "median", "worst case", "fallback cells", "shortened steps"]
    lines = [line(*each) for each in enumerate(study.tested + study.rivals)]
    return Table("Every scheme against the envelope", columns, lines, ZERO_NOTE)


def _draw_curves(axes: Axes, study: Frontier, seconds: Array, errors: Array) -> None:
    for index, name in enumerate(study.names):
        tested = index < len(study.tested)
        colours, number = (TESTED_COLOURS, index) if tested else (RIVAL_COLOURS, index - len(study.tested))
        style = {"color": colours[number % len(colours)], "linewidth": 1.8 if tested else 0.9, "zorder": 2 + tested}
        axes.loglog(seconds[index], errors[index], "o-" if tested else "o--", markersize=3, label=name, **style)
    for axis, steps in ((axes.xaxis, (1, 3)), (axes.yaxis, (1, 1.5, 2, 3, 5, 7))):
        axis.set_major_locator(LogLocator(subs=steps))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.3)


def _overview(study: Frontier) -> Figure:
    figure = Figure((11, 5), layout="constrained")
    curves, bars = figure.subplots(1, 2, width_ratios=(3, 2))
    means = (np.apply_along_axis(geometric_mean, 0, study.measured(key)) for key in ("seconds", "error"))
    _draw_curves(curves, study, *means)
    curves.set(xlabel="CPU seconds", ylabel="mean error", title=f"geometric means over {len(study.cases)} cases")
    curves.legend(frameon=False, fontsize="small")
    speedups = study.speedups(study.names[0])
    bars.barh(study.cases, np.nan_to_num(speedups, nan=1, posinf=1) - 1, left=1, color=TESTED_COLOURS[0])
    bars.axvline(1, color="black", linewidth=0.9)
    bars.set(xlabel="times sooner than the envelope", title=f"geometric mean {cell(geometric_mean(speedups), RATIO)}")
    bars.invert_yaxis()
    return figure


def _each_case(study: Frontier) -> Figure:
    columns, rows = min(COLUMNS, len(study.cases)), -(-len(study.cases) // COLUMNS)
    figure = Figure((3.2 * max(columns, 2), 2.6 * rows + 1), layout="constrained")
    for index, name in enumerate(study.cases):
        axes = figure.add_subplot(rows, columns, index + 1, title=name, xlabel="CPU seconds")
        _draw_curves(axes, study, study.measured("seconds")[index], study.measured("error")[index])
    figure.supylabel("mean error", fontsize="medium")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=max(columns, 2), frameon=False)
    return figure
