"""The tables, figures, CSV file and report of `mlgrad converge`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from mlgrad.output.report import Report, Table, cell
from mlgrad.studies.convergence import Convergence
from mlgrad.studies.labels import alpha_note, introduction, label, line_style

REFERENCES = {"errors": "the paper's reference", "fine_errors": "the fine reference"}
EQUAL_TIME_NOTE = (
    "Against the fine reference, with the rival's log error interpolated in log time along its ladder of meshes. A "
    "dash: the cost lies outside the classical scheme's ladder."
)


def write_convergence(study: Convergence, weights: str, paper_slopes: Mapping[str, float], folder: Path) -> Report:
    report = Report(folder, f"mlgrad converge: weights={weights}", introduction(study.comparison, weights))
    report.add_csv("errors", _records(study))
    report.add_table(_slopes(study, paper_slopes))
    measured = [key for key in REFERENCES if getattr(study.curves["classical"], key) is not None]
    for key in measured:
        report.add_table(_by_mesh(study, key, f"Mean error against {REFERENCES[key]}"), printed=key == "errors")
    report.add_table(_by_mesh(study, "costs", "Mean CPU seconds of a run"), printed=False)
    if "fine_errors" in measured:
        for best, rival in ((False, "the classical scheme"), (True, "the best scheme with no network")):
            lines = [[label(name), *map(cell, study.equal_time_gains(name, best))] for name in study.curves]
            report.add_table(
                Table(f"Gain in % over {rival} at equal run time", _columns(study), lines, EQUAL_TIME_NOTE)
            )
    report.add_figure("slopes", "Error against cell size", _figure(study, measured, against_cost=False))
    report.add_figure("cost", "Error against run time", _figure(study, measured, against_cost=True))
    return report


def _records(study: Convergence) -> list[dict[str, Any]]:
    return [
        {
            "case": score.job.trial.name,
            "scheme": name,
            "cells": score.job.trial.case.mesh.cells,
            "size": score.job.trial.cell_size,
            "error": float(curve.errors.flat[index]),
            "fine_error": None if curve.fine_errors is None else float(curve.fine_errors.flat[index]),
            "cost": score.cost,
            "steps": score.run.steps,
            "cached": score.run.cached,
            "fallback_cells": score.run.fallback_cells,
            "breakdown": score.run.breakdown,
        }
        for name, curve in study.curves.items()
        for index, score in enumerate(study.comparison.scores[name])
    ]


def _slopes(study: Convergence, paper_slopes: Mapping[str, float]) -> Table:
    lines = []
    for name, curve in study.curves.items():
        printed = paper_slopes.get(curve.method.scheme.gradient if curve.method.network is not None else name)
        slopes = study.slope(curve.errors), printed, study.slope(curve.fine_errors)
        fallback = sum(score.run.fallback_cells for score in study.comparison.scores[name])
        lines.append([label(name), *(cell(value, "{:.3f}") for value in slopes), str(fallback)])
    columns = ["scheme", "paper's reference", "paper reports", "fine reference", "fallback cells"]
    note = "Errors are area-weighted means, averaged over the cases." + alpha_note(study.comparison)
    return Table("Slope of log error against log mean cell size", columns, lines, note)


def _columns(study: Convergence) -> list[str]:
    return ["scheme", *(f"{cells:.0f} cells" for cells in study.cells)]


def _by_mesh(study: Convergence, key: str, title: str) -> Table:
    lines = [
        [label(name), *(cell(value, "{:.2e}") for value in getattr(curve, key).mean(axis=1))]
        for name, curve in study.curves.items()
    ]
    return Table(title, _columns(study), lines)


def _figure(study: Convergence, keys: list[str], against_cost: bool) -> Figure:
    figure = Figure((6 * len(keys), 5), layout="constrained")
    for axes, key in zip(figure.subplots(1, len(keys), squeeze=False)[0], keys, strict=True):
        for name, curve in study.curves.items():
            errors, style = getattr(curve, key), line_style(study.comparison, name)
            if not against_cost:
                style["label"] += f", {cell(study.slope(errors), 'slope {:.3f}')}"
            x = curve.costs.mean(axis=1) if against_cost else study.sizes
            axes.loglog(x, errors.mean(axis=1), marker="o", markersize=4, **style)
        if against_cost:
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.xaxis.set_major_formatter("{x:g}")
        else:
            axes.set_xticks(study.sizes, [f"{size:.3g}" for size in study.sizes])
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.set(xlabel="CPU seconds" if against_cost else "mean cell size", ylabel=f"mean error, {REFERENCES[key]}")
        axes.grid(alpha=0.3, which="both")
        axes.legend(frameon=False, fontsize="small")
    return figure
