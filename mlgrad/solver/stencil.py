"""What a network sees."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from mlgrad.errors import InputError
from mlgrad.mesh.geometry import Geometry
from mlgrad.physics.gas import Primitive, Sides


@dataclass(frozen=True, eq=False)
class Stencil:
    """Each of N cells with its three neighbours. It unpacks as its first six fields."""

    center: Tensor  # [..., 4, N], the cell's density, u, v and pressure
    differences: Tensor  # [..., 4, 3, N], each neighbour's less the cell's; neighbours go anticlockwise
    to_neighbour: Tensor  # [2, 3, N], from the cell's centroid to each neighbour's
    shape: Tensor  # [2, 3, N], the angle from each neighbour to the next, and ln(its distance / the mean distance)
    gamma: float
    step_ratio: Tensor | float = 0.0  # [..., N], dt / sqrt(area) under the correction's integrator, and otherwise 0
    geometry: Geometry | None = None  # of the whole mesh; an exported network has none

    @property
    def neighbours(self) -> Tensor:
        """[3, N], the cell beyond each face; the cell itself at a boundary."""
        if self.geometry is None:
            raise InputError("stencil.neighbours needs a whole mesh, so a network that reads it cannot be exported")
        return self.geometry.neighbour

    def states(self) -> tuple[Primitive, Sides]:
        """`center` and `differences`, as the formulas take them."""
        a, b, c = (Primitive(*neighbour.unbind(-2)) for neighbour in self.differences.unbind(-2))
        return Primitive(*self.center.unbind(-2)), (a, b, c)

    def __getitem__(self, index: Any) -> Any:
        return (self.center, self.differences, self.to_neighbour, self.shape, self.gamma, self.step_ratio)[index]

    def _replace(self, **changes: Any) -> "Stencil":
        return replace(self, **changes)


def stencil_shape(to_neighbour: Tensor) -> Tensor:
    """`Stencil.shape`: all that is left of the geometry without its orientation and its size."""
    x, y = to_neighbour
    next_x, next_y = to_neighbour.roll(-1, 1)
    # The cut of atan2 is moved to 0, because neighbours can be more than half a turn apart but never coincide.
    angle = torch.atan2(y * next_x - x * next_y, -x * next_x - y * next_y) + torch.pi
    distance = torch.hypot(x, y)
    return torch.stack([angle, (distance / distance.mean(0)).log()])


def directions(to_neighbour: Tensor) -> Tensor:
    x, y = to_neighbour
    return to_neighbour / (x * x + y * y).sqrt()
