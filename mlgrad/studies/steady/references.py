"""A steady case's reference: its field, its wall pressure and its forces, exact or converged on a much finer mesh."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mlgrad.cases.case import Case
from mlgrad.cases.forces import Forces
from mlgrad.data.fields import ReferenceField, Target, converged_runs, exact_field, field_of
from mlgrad.data.steady_flows import REVISION
from mlgrad.errors import BreakdownError
from mlgrad.files import cache_dir, cached_arrays, digest, save_arrays
from mlgrad.mesh.generate import MeshSpec
from mlgrad.mesh.geometry import gradient_weights, stencil_geometry
from mlgrad.mesh.mesh import Floats
from mlgrad.mesh.refine import split
from mlgrad.output.slices import sample_points
from mlgrad.simulation import Simulation
from mlgrad.studies.core.cache import source_digests

log = logging.getLogger(__name__)

TOLERANCE = 1e-4  # of each of the three runs; the later two start near their end


class SteadyReference(NamedTuple):
    points: Floats  # [M, 2]
    primitives: np.ndarray  # [4, M]
    wall_points: Floats  # [W, 2]
    wall_pressures: Floats  # [W]
    forces: Floats  # lift and drag; NaN with no free stream
    error: Floats  # [], its own as estimated, in the measure of `Target.error`

    @property
    def field(self) -> ReferenceField:
        return ReferenceField(self.points, self.primitives)


def wall_figures(case: Case, faces: Tensor, forces: Forces) -> tuple[Floats, Floats, Floats]:
    """The midpoints of the wall faces, their pressures, and lift and drag."""
    total = forces.total(faces)
    coefficients = np.array([total["lift"], total["drag"]], float)
    return case.mesh.face_midpoints(forces.slots), forces.pressures(faces), coefficients


def reference(build: Callable[[MeshSpec], Case], cells: int, recipe: str, name: str) -> SteadyReference:
    """On about `cells` points. `recipe` describes the case, for the cache."""
    coarse = build(MeshSpec(cells // 16, style="frontal", seed=1))
    if coarse.exact is not None:
        fine = replace(coarse, mesh=split(coarse.mesh, 2))
        x, y = torch.tensor(fine.mesh.face_midpoints(np.arange(3 * fine.mesh.cells))).T
        faces = coarse.exact(x, y, 0.0).view(4, 3, -1)
        return SteadyReference(*exact_field(coarse), *wall_figures(fine, faces, Forces(fine)), np.zeros(()))
    path = cache_dir() / "steady" / f"{digest(REVISION, source_digests(recipe), recipe, cells)}.npz"
    if (stored := cached_arrays(path)) is not None:
        return SteadyReference(**stored)
    log.info("Converging the reference of %s on %d cells", name, cells)
    finer = [build(MeshSpec(cells // part, style="frontal", seed=1)) for part in (4, 1)]
    _, middle, last = converged_runs([coarse, *finer], TOLERANCE)
    if last.stop_reason == "diverged":
        raise BreakdownError(f"the reference of {name} diverged, so the flow may have no steady state")
    if last.stop_reason not in ("converged", "settled"):
        log.warning("The reference of %s is not steady: its residual is at %.1e", name, last.residual_fall)
    walls = wall_figures(last.case, last.face_states(), Forces(last.case, last.scheme))
    found = SteadyReference(*field_of(last), *walls, np.array(_distance(middle, last)))
    save_arrays(path, found._asdict())
    return found


def _distance(coarser: Simulation, finer: Simulation) -> float:
    """At the coarser run's centroids. At first order, which shocks allow no more than, it is the finer run's error."""
    mesh, points = finer.case.mesh, coarser.case.mesh.centroids
    cells = sample_points(mesh, np.arange(mesh.cells), points)
    inside = np.isfinite(cells)
    cells, values, geometry = cells[inside].astype(int), finer.primitives.double(), stencil_geometry(mesh)
    differences = values[:, geometry.neighbour] - values[:, None]
    gradients = torch.einsum("xjn,vjn->vxn", gradient_weights(geometry, "lsq"), differences).numpy()
    there = values.numpy()[:, cells] + (gradients[..., cells] * (points[inside] - mesh.centroids[cells]).T).sum(1)
    return float(Target.of(ReferenceField(points[inside], there), coarser.case.mesh).error(coarser.primitives))
