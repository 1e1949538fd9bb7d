"""How the schemes are named and drawn in every table and figure."""

import math
from typing import Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from mlgrad.solver.settings import Time
from mlgrad.studies.core.comparison import Comparison
from mlgrad.studies.core.methods import constant_alphas

BASELINES = {
    "classical": ("classical", "black"),
    "classical_lsq": ("classical lsq", "tab:gray"),
    "classical_gg": ("classical gg", "tab:gray"),
    "barth_jespersen": ("Barth- Jespersen", "tab:green"),
    "constant_alpha": ("constant α", "tab:olive"),
    "hllc_barth_jespersen": ("HLLC + Barth-J.", "tab:purple"),
}
TESTED_COLOURS = ("tab:red", "tab:blue", "tab:orange", "tab:cyan", "tab:pink", "tab:brown")


def heading(name: str) -> str:
    """A column's heading, which may break at its spaces."""
    return BASELINES[name][0] if name in BASELINES else name


def label(name: str) -> str:
    return heading(name).replace("- ", "-") if name in BASELINES else name


def step_label(time: Time) -> str:
    return f"Co {time.co:g}" if time.co else f"CFL {time.cfl:g}"


def line_style(comparison: Comparison, name: str) -> dict[str, Any]:
    """Solid lines for the tested weights, dashed ones for the schemes with no network."""
    if name in comparison.tested:
        return {"label": name, "color": TESTED_COLOURS[list(comparison.tested).index(name) % len(TESTED_COLOURS)]}
    return {"label": label(name), "color": BASELINES[name][1], "linestyle": "--", "linewidth": 1.1}


def introduction(comparison: Comparison, weights: str) -> str:
    scheme = comparison.subject[0].method.scheme
    flux = getattr(scheme.flux, "__name__", scheme.flux)
    return (
        f"learned is weights={weights} ({scheme.gradient}, {scheme.limiter}, {flux}). classical is Rusanov with "
        "Venkatakrishnan and the same gradient. The paper's reference is the classical scheme on the mesh split once; "
        "the fine reference is HLLC with Barth-Jespersen on the mesh split twice."
    )


def alpha_note(comparison: Comparison) -> str:
    if comparison.alpha is None:
        return ""
    tried = ", ".join(map(str, constant_alphas(comparison.subject[0].method.scheme.gradient)))
    return f" Constant α is {comparison.alpha:g}, the best of {tried} on these same cases."


def panels(count: int, columns: int, width: float, row_height: float, margin: float = 0) -> tuple[Figure, list[Axes]]:
    """A figure with `count` axes, in rows of at most `columns`. Sizes are in inches; `margin` adds to the height."""
    columns, rows = min(count, columns), math.ceil(count / columns)
    figure = Figure((width, rows * row_height + margin), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def plain_ticks(axis: Axis, steps: tuple[float, ...]) -> None:
    """Label a logarithmic axis with plain numbers, at these steps of each decade."""
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())
