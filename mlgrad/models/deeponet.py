"""The paper's network."""

import torch
from torch import Tensor, nn

from mlgrad.physics.gas import Primitive, Sides
from mlgrad.physics.pointwise import Triple, Value, formula, like, sqrt
from mlgrad.solver.correction import Network
from mlgrad.solver.stencil import Stencil

WIDTH = 12
NOISE_FLOOR = 1e-4  # relative differences well below this are not blown up into inputs of order one


@formula
def _normalised(differences: Triple, squared_size: Value) -> Triple:
    first, second, third = differences
    floor = like(first, NOISE_FLOOR * NOISE_FLOOR) * squared_size
    scale = like(first, 1.0) / sqrt(first * first + second * second + third * third + floor)
    return first * scale, second * scale, third * scale


@formula
def branch_inputs(center: Primitive, true: Sides) -> tuple[Value, ...]:
    """The differences to the neighbours, each variable divided by its own 2-norm.

    Alpha multiplies the differences, which puts the scale back.
    """
    (a, b, c), squared_speed = true, center.pressure / center.density
    return (
        _normalised((a.density, b.density, c.density), center.density * center.density)
        + _normalised((a.u, b.u, c.u), squared_speed)
        + _normalised((a.v, b.v, c.v), squared_speed)
        + _normalised((a.pressure, b.pressure, c.pressure), center.pressure * center.pressure)
    )


class CellLinear(nn.Linear):
    """A linear layer on [..., features, cells]."""

    def forward(self, input: Tensor) -> Tensor:
        return self.weight @ input + self.bias[:, None]

    def zeroed(self) -> "CellLinear":
        nn.init.zeros_(self.weight)
        nn.init.zeros_(self.bias)
        return self


class ResidualBlock(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.inner, self.outer = CellLinear(WIDTH, WIDTH), CellLinear(WIDTH, WIDTH)
        self.slope = nn.Parameter(torch.full((WIDTH,), 0.25))

    def forward(self, features: Tensor) -> Tensor:
        hidden = self.inner(features)
        return features + self.outer(torch.where(hidden > 0, hidden, self.slope[:, None] * hidden))


class DeepONet(Network):
    """From a `Stencil` to alpha [..., 4, 3, N]: a branch on the differences times a trunk on the three angles.

    The paper gives its size, 1332 parameters, and not its layers. Width 12 with PReLU blocks has exactly that many.
    """

    def __init__(self) -> None:
        super().__init__()
        self.branch = nn.Sequential(CellLinear(12, WIDTH), ResidualBlock(), ResidualBlock())
        self.trunk = nn.Sequential(CellLinear(3, WIDTH), ResidualBlock())
        self.head = CellLinear(WIDTH, 12).zeroed()

    def forward(self, stencil: Stencil) -> Tensor:
        inputs = torch.stack(branch_inputs(*stencil.states()), -2)
        return self.head(self.branch(inputs) * self.trunk(stencil.shape[0])).unflatten(-2, (4, 3))
