"""Error against cell size and against run time, on a ladder of meshes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlgrad.errors import InputError
from mlgrad.mesh.mesh import Mesh
from mlgrad.output.slices import sample_points
from mlgrad.studies.comparison import Comparison, Score, compare
from mlgrad.studies.measures import Array, error_at_cost, gain, mean_error, slope
from mlgrad.studies.methods import Method
from mlgrad.studies.runner import Runner
from mlgrad.studies.trial import Job, Trial, fine_reference


@dataclass(frozen=True)
class Curve:
    """One method's results, each [meshes, cases]: mean errors against the two references, and CPU seconds."""

    method: Method
    errors: Array
    fine_errors: Array | None
    costs: Array

    def fine_error_at(self, cost: float) -> float:
        assert self.fine_errors is not None
        return error_at_cost(self.costs.mean(axis=1), self.fine_errors.mean(axis=1), cost)


@dataclass(frozen=True)
class Convergence:
    """`sizes` and `cells` are means over the cases, for each mesh from the coarsest on."""

    comparison: Comparison
    sizes: Array
    cells: Array
    curves: dict[str, Curve]

    def slope(self, errors: Array | None) -> float | None:
        return None if errors is None else slope(self.sizes, errors.mean(axis=1))

    def equal_time_gains(self, name: str, best: bool) -> list[float | None]:
        """On each mesh, against the classical scheme or the best with no network, refined to the same cost.

        None where the cost lies outside the classical scheme's ladder.
        """
        curve, baseline = self.curves[name], self.comparison.scores[name][0].baseline.method
        if curve.fine_errors is None:
            return [None] * len(self.sizes)
        rivals = [self.curves[each] for each in self.comparison.baselines]
        own = next(rival for rival in rivals if rival.method == baseline)
        cheapest, dearest = np.sort(own.costs.mean(axis=1))[[0, -1]]
        gains: list[float | None] = []
        for cost, error in zip(curve.costs.mean(axis=1), curve.fine_errors.mean(axis=1), strict=True):
            lowest = np.fmin.reduce([rival.fine_error_at(cost) for rival in (rivals if best else [own])])
            gains.append(None if cost < cheapest or cost > dearest else float(gain(lowest, error)))
        return gains


def converge(
    ladder: Sequence[Sequence[Trial]], tested: Sequence[Method], baselines: bool, runner: Runner
) -> Convergence:
    """`ladder` has the same cases on each mesh, from the coarsest on. All run to the finest mesh's end time."""
    finest = ladder[-1]
    cells = np.array([[trial.case.mesh.cells for trial in level] for level in ladder])
    trials = [trial.until(last.end) for level in ladder for trial, last in zip(level, finest, strict=True)]
    fine = [_common_reference(trial, runner) for trial in finest] if baselines else []
    comparison = compare(trials, tested, baselines, runner, also=fine)
    owners: dict[tuple[str, str], NDArray[np.int64]] = {}

    def fine_error(score: Score, reference: Job) -> float:
        mesh, fine_mesh = score.job.trial.case.mesh, reference.trial.case.mesh
        key = mesh.fingerprint, fine_mesh.fingerprint
        if key not in owners:
            owners[key] = _owners(mesh, fine_mesh)
        return mean_error(score.run.last[:, owners[key]], runner.reference(reference).last, fine_mesh.areas)

    def curve(scores: list[Score]) -> Curve:
        errors = [mean_error(s.run.frames[-1], s.reference.frames[-1], s.job.trial.case.mesh.areas) for s in scores]
        fine_errors = [fine_error(*pair) for pair in zip(scores, fine * len(ladder), strict=False)]
        return Curve(
            scores[0].job.method,
            np.reshape(errors, cells.shape),
            np.reshape(fine_errors, cells.shape) if fine else None,
            np.reshape([score.cost for score in scores], cells.shape),
        )

    sizes = np.reshape([trial.cell_size for trial in trials], cells.shape)
    curves = {name: curve(scores) for name, scores in comparison.scores.items()}
    return Convergence(comparison, sizes.mean(axis=1), cells.mean(axis=1), curves)


def _common_reference(finest: Trial, runner: Runner) -> Job:
    """It serves every mesh, so it starts from the case itself and not from any mesh's cell values."""
    trial = finest.until(finest.end).with_case(mesh=runner.mesh(fine_reference(finest)))
    return fine_reference(trial, splits=0)


def _owners(mesh: Mesh, fine_mesh: Mesh) -> NDArray[np.int64]:
    """The cell of `mesh` in which each centroid of `fine_mesh` lies."""
    owners = sample_points(mesh, np.arange(mesh.cells), fine_mesh.centroids)
    if np.isnan(owners).any():
        raise InputError("the meshes do not cover the same domain, so no one reference fits them; set baselines=false")
    return owners.astype(np.int64)


def summarize(study: Convergence) -> dict[str, Any]:
    def method_figures(name: str, curve: Curve) -> dict[str, Any]:
        scores = study.comparison.scores[name]
        return {
            "errors": curve.errors.mean(axis=1),
            "fine_errors": None if curve.fine_errors is None else curve.fine_errors.mean(axis=1),
            "costs": curve.costs.mean(axis=1),
            "equal_time_gains": study.equal_time_gains(name, best=False),
            "equal_time_gains_best": study.equal_time_gains(name, best=True),
            "fallback_cells": sum(score.run.fallback_cells for score in scores),
            "breakdowns": sorted({score.job.trial.name for score in scores if score.run.breakdown}),
        }

    return {
        "slopes": {name: study.slope(curve.errors) for name, curve in study.curves.items()},
        "fine_slopes": {name: study.slope(curve.fine_errors) for name, curve in study.curves.items()},
        "cells": study.cells,
        "sizes": study.sizes,
        "schemes": {name: method_figures(name, curve) for name, curve in study.curves.items()},
        "constant_alpha": study.comparison.alpha,
    }
