"""A steady flow's reference field, and a coarse solution's distance from it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mlgrad.cases.case import Case
from mlgrad.kernels.selection import ON_CPU, Placement
from mlgrad.mesh.mesh import Floats, Mesh
from mlgrad.mesh.refine import split
from mlgrad.output.slices import sample_points
from mlgrad.physics.gas import to_primitive
from mlgrad.simulation import Simulation


class ReferenceField(NamedTuple):
    points: Floats  # [M, 2]
    primitives: np.ndarray  # [4, M]


class Target(NamedTuple):
    """A reference field as one mesh meets it. Points outside the mesh, beside a curved wall, are left out."""

    cells: Tensor  # [M], the cell that holds each point
    primitives: Tensor  # [4, M]
    scales: Tensor  # [4, 1]: the mean density, sqrt(pressure / density) twice, and the mean pressure

    @classmethod
    def of(cls, field: ReferenceField, mesh: Mesh) -> "Target":
        cells = sample_points(mesh, np.arange(mesh.cells), field.points)
        inside = np.flatnonzero(np.isfinite(cells))
        inside = inside[np.argsort(cells[inside], kind="stable")]
        density, _, _, pressure = field.primitives.mean(1, dtype=float)
        speed = (pressure / density) ** 0.5
        scales = torch.tensor([[density], [speed], [speed], [pressure]], dtype=torch.float32)
        return cls(
            torch.from_numpy(cells[inside]).long(), torch.from_numpy(field.primitives[:, inside]).float(), scales
        )

    def pressure_range(self, mesh: Mesh) -> tuple[Tensor, Tensor]:
        """The least and the largest pressure [N] within three cells of each."""
        pressure, neighbours = self.primitives[3], torch.from_numpy(mesh.twin % mesh.cells)
        highest = torch.full((2, mesh.cells), -torch.inf)
        highest = highest.scatter_reduce(1, self.cells.expand(2, -1), torch.stack([-pressure, pressure]), "amax")
        for _ in range(3):
            highest = torch.maximum(highest, highest[:, neighbours].amax(1))
        highest = highest.where(highest.isfinite(), highest.amax(1, True))  # cells so small that no point is near
        return -highest[0], highest[1]

    def error(self, primitives: Tensor) -> Tensor:
        """Of cells [4, N], each taken as constant: the mean over the points and the primitives of |error| / scale."""
        return ((primitives.index_select(1, self.cells) - self.primitives).abs().mean(1, True) / self.scales).mean()


def exact_field(case: Case, splits: int = 2) -> ReferenceField:
    assert case.exact is not None
    points = split(case.mesh, splits).centroids
    x, y = torch.tensor(points).T
    return ReferenceField(points, case.exact(x, y, 0.0).numpy())


def converged_runs(cases: list[Case], tolerance: float, placement: Placement = ON_CPU) -> list[Simulation]:
    """Of one flow on ever finer meshes, with the flux that suits it best. Each starts from the one before."""
    from scipy.spatial import KDTree

    runs: list[Simulation] = []
    for case in cases:
        start = None
        if runs:
            start = runs[-1].conserved[:, KDTree(runs[-1].case.mesh.centroids).query(case.mesh.centroids)[1]]
        scheme = replace(case.scheme, flux="auto") if case.scheme.flux == "hllc_hybrid" else case.scheme
        time = replace(case.time, tolerance=tolerance)
        runs.append(Simulation(case, scheme, time=time, threads=1, initial=start, **placement._asdict()))
        runs[-1].advance()
    return runs


def field_of(run: Simulation) -> ReferenceField:
    return ReferenceField(run.case.mesh.centroids, to_primitive(run.conserved, run.case.gamma).numpy())
