"""What a network sees."""

from typing import NamedTuple

import torch
from torch import Tensor


class Stencil(NamedTuple):
    """A network is an `nn.Module` from this to alpha [..., 4, 3, N]: one number per variable, neighbour and cell.

    The two alphas of the velocity act on its x and y components, or along and across the line to the neighbour if the
    module has the attribute `neighbour_frame = True`.
    """

    center: Tensor  # [..., 4, N], the cell's density, u, v and pressure
    differences: Tensor  # [..., 4, 3, N], each neighbour's less the cell's; neighbours go anticlockwise
    to_neighbour: Tensor  # [2, 3, N], from the cell's centroid to each neighbour's
    shape: Tensor  # [2, 3, N], the angle from each neighbour to the next, and ln(its distance / the mean distance)
    gamma: float
    # [..., N], dt / sqrt(area) under explicit Euler, whose own error sharpens the flow. Zero under the other
    # integrators and with local steps.
    step_ratio: Tensor | float = 0.0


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
