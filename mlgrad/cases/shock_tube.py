"""Toro's five shock tubes (Riemann Solvers and Numerical Methods for Fluid Dynamics, chapter 4), on a strip."""

import torch
from torch import Tensor

from mlgrad.cases.case import SHARP_SCHEME, Case, State, adaptive_time, column
from mlgrad.cases.conditions import Conditions, box_with_conditions
from mlgrad.errors import require_choice, require_count
from mlgrad.mesh.generate import MeshSpec
from mlgrad.physics.exact import riemann_solution

# Number -> the left state, the right state and the end time.
TORO: dict[int, tuple[State, State, float]] = {
    1: ((1, 0, 0, 1), (0.125, 0, 0, 0.1), 0.25),
    2: ((1, -2, 0, 0.4), (1, 2, 0, 0.4), 0.15),
    3: ((1, 0, 0, 1000), (1, 0, 0, 0.01), 0.012),
    4: ((1, 0, 0, 0.01), (1, 0, 0, 100), 0.035),
    5: ((5.99924, 19.5975, 0, 460.894), (5.99242, -6.19633, 0, 46.0950), 0.035),
}
_SIZE = (1.0, 0.1)


def shock_tube(mesh: MeshSpec | None = None, number: int = 1, boundaries: Conditions | None = None) -> Case:
    """Toro's test `number`, 1 to 5, with open ends unless `boundaries` says otherwise. A longer `mesh` runs longer."""
    require_count("case.number", number)
    require_choice("case.number", number, TORO)
    left, right, end = TORO[number]

    def exact(x: Tensor, y: Tensor, time: float = 0.0) -> Tensor:
        offset = x - (x0 + x1) / 2
        if time == 0:
            return torch.where(offset < 0, column(left), column(right))
        return riemann_solution(left, right, offset / time)

    kinds = ("supersonic_outflow", "slip_wall")
    domain, conditions = box_with_conditions(mesh or MeshSpec(4000), kinds, boundaries, exact, _SIZE)
    (x0, y0), (x1, y1) = domain.points.min(axis=0).tolist(), domain.points.max(axis=0).tolist()
    axis = ((x0, (y0 + y1) / 2), (x1, (y0 + y1) / 2))
    time = adaptive_time(end * (x1 - x0))
    return Case(f"toro_{number}", domain, exact, conditions, time, SHARP_SCHEME, exact=exact, line=axis)
