"""The tables, figures, CSV file and report of `mlgrad converge suite=frontier`."""

import logging
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mlgrad.output.figures import add_legend
from mlgrad.output.names import shortened
from mlgrad.output.report import Report, Table, cell
from mlgrad.studies.core.engines import engine_note
from mlgrad.studies.core.labels import TESTED_COLOURS, panels, plain_ticks, step_label
from mlgrad.studies.core.measures import Array, geometric_mean
from mlgrad.studies.work_precision.study import WorkPrecision

log = logging.getLogger(__name__)

RATIO = "{:.2f}"
ZERO_NOTE = "A speed-up of 0 in a case, and so in the geometric mean: the error does not fall on finer meshes."
COLUMNS = 4
BASELINE_COLOURS = ("black", "C2", "C4", "C8", "C7", "navy", "darkgreen", "gold", "teal", "indigo", "tan", "lime")


def write_work_precision(study: WorkPrecision, weights: str, folder: Path) -> Report:
    introduction = (
        f"learned is weights={weights}. A speed-up is how many times faster a scheme reaches the same error than the "
        "lower envelope of the schemes with no network. Times are of whole runs on one thread. The reference is HLLC "
        "with the MLP limiter and Hancock's step, on the finest mesh split twice."
    )
    report = Report(folder, f"mlgrad converge: work against precision for weights={weights}", introduction)
    report.add_csv("runs", study.records)
    if engines := engine_note(study.engines):
        log.warning(engines)
    report.add_table(_by_case(study, engines))
    report.add_table(_by_scheme(study, engines))
    report.add_figure(
        "frontier", "Error against run time, and the speed-up by case", partial(_overview, study), engines
    )
    report.add_figure("cases", "Error against run time, case by case", partial(_each_case, study), engines)
    return report


def _by_case(study: WorkPrecision, engines: str) -> Table:
    numbers = study.speedups(), study.speedups(key="rougher_error"), study.reference_fractions()
    lines = [
        [name, *(cell(column[index], RATIO) for column in numbers), baseline]
        for index, (name, baseline) in enumerate(zip(study.cases, study.best_baselines(), strict=True))
    ]
    lines.append(["geometric mean", *(cell(geometric_mean(column), RATIO) for column in numbers), ""])
    note = (
        "The second column repeats the first against a reference that was split only once. The reference's error is "
        "Richardson's estimate, as a fraction of the least error of any scheme. " + ZERO_NOTE
    )
    columns = ["case", "speed-up", "rougher reference", "reference's error", "best baseline"]
    return Table("Speed-up of the learned scheme", columns, lines, f"{note} {engines}".strip())


def _by_scheme(study: WorkPrecision, engines: str) -> Table:
    lines = []
    for index, method in enumerate(study.methods):
        assert method.time is not None
        speedups = study.speedups(index)
        ratios = (cell(float(mean(speedups)), RATIO) for mean in (geometric_mean, np.median, np.min))
        counts = (str(study.measured[key][:, index].sum()) for key in ("fallback_cells", "shortened_steps"))
        lines.append([method.name, f"{method.time.integrator}, {step_label(method.time)}", *ratios, *counts])
    columns = ["scheme", "step", "speed-up", "median", "worst case", "fallback cells", "shortened steps"]
    return Table("Every scheme against the envelope", columns, lines, f"{ZERO_NOTE} {engines}".strip())


def _draw_curves(axes: Axes, study: WorkPrecision, seconds: Array, errors: Array) -> None:
    for index, method in enumerate(study.methods):
        tested = index < study.tested
        colours, number = (TESTED_COLOURS, index) if tested else (BASELINE_COLOURS, index - study.tested)
        style = {"color": colours[number % len(colours)], "linewidth": 1.8 if tested else 0.9, "zorder": 2 + tested}
        axes.loglog(seconds[index], errors[index], "o-" if tested else "o--", markersize=3, label=method.name, **style)
    plain_ticks(axes.xaxis, (1, 3))
    plain_ticks(axes.yaxis, (1, 1.5, 2, 3, 5, 7))
    axes.grid(alpha=0.3)


def _overview(study: WorkPrecision) -> Figure:
    figure = Figure((11, 5), layout="constrained")
    curves, bars = figure.subplots(1, 2, width_ratios=(3, 2))
    means = (np.apply_along_axis(geometric_mean, 0, study.measured[key]) for key in ("seconds", "error"))
    _draw_curves(curves, study, *means)
    curves.set(xlabel="CPU seconds", ylabel="mean error", title=f"geometric means over {len(study.cases)} cases")
    add_legend(curves, frameon=False, fontsize="small")
    speedups = study.speedups()
    bars.set_yticks(places := range(len(speedups)), [shortened(name, 24) for name in study.cases])
    bars.barh(places, np.nan_to_num(speedups, nan=1, posinf=1) - 1, left=1, color=TESTED_COLOURS[0])
    bars.axvline(1, color="black", linewidth=0.9)
    bars.set(xlabel="speed-up over the envelope", title=f"geometric mean {cell(geometric_mean(speedups), RATIO)}")
    bars.invert_yaxis()
    return figure


def _each_case(study: WorkPrecision) -> Figure:
    columns = int(np.clip(len(study.cases), 2, COLUMNS))
    figure, grid = panels(len(study.cases), columns, 3.2 * columns, 2.6, margin=1)
    for axes, name, seconds, errors in zip(grid, study.cases, study.measured["seconds"], study.measured["error"]):
        _draw_curves(axes, study, seconds, errors)
        axes.set(title=shortened(name, 24), xlabel="CPU seconds")
    figure.supylabel("mean error", fontsize="medium")
    add_legend(figure, axes, loc="outside lower center", ncols=columns, frameon=False)
    return figure
