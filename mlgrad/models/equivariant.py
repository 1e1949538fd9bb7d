"""A network that rotation, the order of the neighbours and the units cannot change."""

import math

import torch
from torch import Tensor, nn

from mlgrad.errors import require_count
from mlgrad.models.deeponet import CellLinear
from mlgrad.physics.gas import Primitive, sound_speed
from mlgrad.physics.pointwise import Triple, Value, Vector, formula, like, sqrt, to_frame
from mlgrad.solver.stencil import Stencil, directions

FLOW_INPUTS, CELL_INPUTS, SHAPE_INPUTS = 14, 3, 6
NOISE_FLOOR = 1e-4  # relative differences well below this are not blown up into inputs of order one


@formula
def _relative(center: Primitive, difference: Primitive, slowness: Value) -> Primitive:
    half = like(slowness, 0.5)
    return Primitive(
        difference.density / (center.density + half * difference.density),
        difference.u * slowness,
        difference.v * slowness,
        difference.pressure / (center.pressure + half * difference.pressure),
    )


@formula
def _squared_norm(x: Primitive) -> Value:
    return x[0] * x[0] + x[1] * x[1] + x[2] * x[2] + x[3] * x[3]


@formula
def _scaled(x: Primitive, scale: Value) -> Primitive:
    return Primitive(x[0] * scale, x[1] * scale, x[2] * scale, x[3] * scale)


@formula
def cell_features(
    center: Primitive, a: Primitive, b: Primitive, c: Primitive, step_ratio: Value, gamma: Value
) -> tuple[Primitive, Primitive, Primitive, Vector, Triple]:
    """The pattern of the differences to neighbours a, b and c, the wind, and the inputs that have no direction.

    Those are the strength of the differences, on two scales, and the Courant number.
    """
    sound = sound_speed(center, gamma)
    slowness = like(sound, 1.0) / sound
    a, b, c = _relative(center, a, slowness), _relative(center, b, slowness), _relative(center, c, slowness)
    floor = like(sound, NOISE_FLOOR * NOISE_FLOOR)
    size = sqrt(_squared_norm(a) + _squared_norm(b) + _squared_norm(c) + floor)
    scale = like(sound, 2.0) / size
    speed = sqrt(center.u * center.u + center.v * center.v + floor * sound * sound)
    wind = like(sound, 2.0) / (sound + speed)
    courant = (sound + speed) * step_ratio * like(size, 4.0)
    scalars = size / (size + like(size, 0.05)), size / (size + like(size, 0.5)), courant
    return _scaled(a, scale), _scaled(b, scale), _scaled(c, scale), Vector(wind * center.u, wind * center.v), scalars


@formula
def _in_frame(x: Primitive, direction: Vector) -> tuple[Value, Value, Value, Value]:
    velocity = to_frame(x.u, x.v, direction)
    return x.density, velocity.x, velocity.y, x.pressure


@formula
def flow_inputs(a: Primitive, b: Primitive, c: Primitive, wind: Vector, direction: Vector) -> tuple[Value, ...]:
    """The features as seen from `direction`, which points to neighbour a."""
    along, across = to_frame(wind.x, wind.y, direction)
    return _in_frame(a, direction) + _in_frame(b, direction) + _in_frame(c, direction) + (along, across)


@formula
def bounded(output: Value) -> Value:
    return (output + output) / (like(output, 1.0) + abs(output))


def shape_inputs(shape: Tensor) -> Tensor:
    """`Stencil.shape` as seen from each neighbour [6, 3, N]."""
    angle, distance = shape[0] - 2 * math.pi / 3, 2 * shape[1]
    return torch.stack([x.roll(-turn, 0) for x in (angle, distance) for turn in range(3)])


class Equivariant(nn.Module):
    """One small MLP, applied once per neighbour in that neighbour's frame, on inputs that have no units."""

    neighbour_frame = True

    def __init__(self, width: int = 8) -> None:
        super().__init__()
        require_count("model.width", width)
        self.width = width
        self.hidden = CellLinear(FLOW_INPUTS + CELL_INPUTS + SHAPE_INPUTS, width)
        self.head = CellLinear(width, 4)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def forward(self, stencil: Stencil) -> Tensor:
        a, b, c = (Primitive(*neighbour.unbind(-2)) for neighbour in stencil.differences.unbind(-2))
        center = Primitive(*stencil.center.unbind(-2))
        a, b, c, wind, scalars = cell_features(center, a, b, c, stencil.step_ratio, stencil.gamma)
        direction, shape = directions(stencil.to_neighbour), shape_inputs(stencil.shape)
        alphas = []
        for k, (first, second, third) in enumerate([(a, b, c), (b, c, a), (c, a, b)]):
            flow = flow_inputs(first, second, third, wind, Vector(*direction[:, k]))
            inputs = torch.stack([*flow, *scalars, *(x.expand_as(wind.x) for x in shape[:, k])], -2)
            alphas.append(bounded(self.head(self.hidden(inputs).relu())))
        return torch.stack(alphas, -2)
