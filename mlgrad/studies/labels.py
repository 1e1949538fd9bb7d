"""How the schemes are named and drawn in every table and figure."""

from typing import Any

from mlgrad.studies.comparison import Comparison
from mlgrad.studies.methods import ALPHAS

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
    return heading(name).replace("- ", "-")


def line_style(comparison: Comparison, name: str) -> dict[str, Any]:
    """Solid lines for the tested weights, dashed ones for the schemes with no network."""
    if name in comparison.tested:
        return {"label": name, "color": TESTED_COLOURS[list(comparison.tested).index(name) % len(TESTED_COLOURS)]}
    return {"label": label(name), "color": BASELINES[name][1], "linestyle": "--", "linewidth": 1.1}


def introduction(comparison: Comparison, weights: str) -> str:
    scheme = comparison.subject[0].job.method.scheme
    flux = getattr(scheme.flux, "__name__", scheme.flux)
    return (
        f"learned is weights={weights} ({scheme.gradient}, {scheme.limiter}, {flux}). classical is Rusanov with "
        "Venkatakrishnan and the same gradient. The paper's reference is the classical scheme on the mesh split once; "
        "the fine reference is HLLC with Barth-Jespersen on the mesh split twice."
    )


def alpha_note(comparison: Comparison) -> str:
    if comparison.alpha is None:
        return ""
    return f" Constant α is {comparison.alpha:g}, the best of {', '.join(map(str, ALPHAS))} on these same cases."
