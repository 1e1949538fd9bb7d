"""The built-in networks inside the kernel.

Each has a `correct_*` formula, from the true differences to the learned ones, and a `_pack_*` that lays out its
`parameters` and the `features` table: whatever depends on the mesh alone and so is computed once.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from mlgrad.kernels.access import Array, At, load
from mlgrad.kernels.cells import Correction, Network, Sides, add_scaled
from mlgrad.kernels.tables import pack_table
from mlgrad.models.constant import ConstantAlpha
from mlgrad.models.deeponet import DeepONet, branch_inputs
from mlgrad.models.equivariant import (
    FLOW_INPUTS,
    CELL_INPUTS,
    Equivariant,
    bounded,
    cell_features,
    flow_inputs,
    shape_inputs,
)
from mlgrad.physics.gas import Primitive
from mlgrad.physics.pointwise import Value, Vector, formula, like, maximum, where
from mlgrad.physics.reconstruction import correct_in_frame, correct_in_xy
from mlgrad.solver.simulator import Simulator
from mlgrad.solver.stencil import directions

Values = tuple[Value, ...]

UNIT = FLOW_INPUTS + CELL_INPUTS + 4  # the parameters of one hidden unit of the equivariant network
LAYER = 12 * 13  # the parameters of one layer of the DeepONet
BLOCK = 2 * LAYER + 12


@formula
def _four(parameters: Array, first: int) -> Values:
    return parameters[first], parameters[first + 1], parameters[first + 2], parameters[first + 3]


@formula
def _spread(row: Values, example: Value) -> Values:
    return like(example, row[0]), like(example, row[1]), like(example, row[2]), like(example, row[3])


@formula
def correct_nothing(
    center: Primitive, true: Sides, strength: Value, network: Network, at: At, euler_dt: Value, gamma: Value
) -> Sides:
    return true


@formula
def correct_constant(
    center: Primitive, true: Sides, strength: Value, network: Network, at: At, euler_dt: Value, gamma: Value
) -> Sides:
    value = network[0][0]
    alpha = Primitive(value, value, value, value)
    return (
        correct_in_xy(true[0], alpha, strength),
        correct_in_xy(true[1], alpha, strength),
        correct_in_xy(true[2], alpha, strength),
    )


@formula
def _bounded_alpha(output: Values) -> Primitive:
    return Primitive(bounded(output[0]), bounded(output[1]), bounded(output[2]), bounded(output[3]))


@formula
def _dot(total: Value, parameters: Array, first: int, x: Values) -> Value:
    """`total` plus 14 products, in two chains so that each does not wait for the one before."""
    w = _four(parameters, first) + _four(parameters, first + 4) + _four(parameters, first + 8)
    even = total + w[0] * x[0] + w[2] * x[2] + w[4] * x[4] + w[6] * x[6] + w[8] * x[8] + w[10] * x[10]
    odd = w[1] * x[1] + w[3] * x[3] + w[5] * x[5] + w[7] * x[7] + w[9] * x[9] + w[11] * x[11]
    return (even + parameters[first + 12] * x[12]) + (odd + parameters[first + 13] * x[13])


@formula
def correct_equivariant(
    center: Primitive, true: Sides, strength: Value, network: Network, at: At, euler_dt: Value, gamma: Value
) -> Sides:
    parameters, features = network
    step_ratio = euler_dt * load(features, at, 6)
    a, b, c, wind, scalars = cell_features(center, true[0], true[1], true[2], step_ratio, gamma)
    to_a = Vector(load(features, at, 0), load(features, at, 3))
    to_b = Vector(load(features, at, 1), load(features, at, 4))
    to_c = Vector(load(features, at, 2), load(features, at, 5))
    from_a = flow_inputs(a, b, c, wind, to_a)
    from_b = flow_inputs(b, c, a, wind, to_b)
    from_c = flow_inputs(c, a, b, wind, to_c)
    zero = like(strength, 0.0)
    out_a = out_b = out_c = _spread(_four(parameters, 0), strength)
    for unit in range(len(parameters) // UNIT):
        first, field = 4 + UNIT * unit, 7 + 3 * unit
        w = _four(parameters, first + FLOW_INPUTS)
        shared = w[0] * scalars[0] + w[1] * scalars[1] + w[2] * scalars[2]
        head = _four(parameters, first + UNIT - 4)
        hidden_a = _dot(load(features, at, field), parameters, first, from_a) + shared
        hidden_b = _dot(load(features, at, field + 1), parameters, first, from_b) + shared
        hidden_c = _dot(load(features, at, field + 2), parameters, first, from_c) + shared
        out_a = add_scaled(out_a, maximum(hidden_a, zero), head)
        out_b = add_scaled(out_b, maximum(hidden_b, zero), head)
        out_c = add_scaled(out_c, maximum(hidden_c, zero), head)
    return (
        correct_in_frame(true[0], _bounded_alpha(out_a), strength, to_a),
        correct_in_frame(true[1], _bounded_alpha(out_b), strength, to_b),
        correct_in_frame(true[2], _bounded_alpha(out_c), strength, to_c),
    )


def _pack_equivariant(network: Equivariant, simulator: Simulator) -> tuple[Tensor, Tensor]:
    varying, fixed = network.hidden.weight.tensor_split([FLOW_INPUTS + CELL_INPUTS], 1)
    units = torch.cat([varying, network.head.weight.T], 1)
    offsets = torch.tensordot(fixed, shape_inputs(simulator.shape), 1) + network.hidden.bias[:, None, None]
    geometry = simulator.geometry
    features = torch.cat(
        [directions(geometry.to_neighbour).flatten(0, 1), geometry.area.rsqrt()[None], offsets.flatten(0, 1)]
    )
    return torch.cat([network.head.bias, units.flatten()]), features


@formula
def _layer(parameters: Array, first: int, inputs: Values) -> Values:
    """A 12 x 12 layer whose bias stands at `first`, followed by the weights of each input."""
    low = _spread(_four(parameters, first), inputs[0])
    middle = _spread(_four(parameters, first + 4), inputs[0])
    high = _spread(_four(parameters, first + 8), inputs[0])
    for value in inputs:
        first += 12
        low = add_scaled(low, value, _four(parameters, first))
        middle = add_scaled(middle, value, _four(parameters, first + 4))
        high = add_scaled(high, value, _four(parameters, first + 8))
    return low + middle + high


@formula
def _leaky(x: Values, slope: Values) -> Values:
    zero = like(x[0], 0.0)
    return (
        where(x[0] > zero, x[0], slope[0] * x[0]),
        where(x[1] > zero, x[1], slope[1] * x[1]),
        where(x[2] > zero, x[2], slope[2] * x[2]),
        where(x[3] > zero, x[3], slope[3] * x[3]),
    )


@formula
def _times_trunk(x: Values, features: Array, at: At, field: int) -> Values:
    return (
        x[0] * load(features, at, field),
        x[1] * load(features, at, field + 1),
        x[2] * load(features, at, field + 2),
        x[3] * load(features, at, field + 3),
    )


@formula
def correct_deeponet(
    center: Primitive, true: Sides, strength: Value, network: Network, at: At, euler_dt: Value, gamma: Value
) -> Sides:
    parameters, features = network
    x = _layer(parameters, 0, branch_inputs(center, true[0], true[1], true[2]))
    one = like(gamma, 1.0)
    for first in range(LAYER, LAYER + 2 * BLOCK, BLOCK):
        y, slopes = _layer(parameters, first, x), first + 2 * LAYER
        y = (
            _leaky(y[:4], _four(parameters, slopes))
            + _leaky(y[4:8], _four(parameters, slopes + 4))
            + _leaky(y[8:], _four(parameters, slopes + 8))
        )
        y = _layer(parameters, first + LAYER, y)
        x = add_scaled(x[:4], one, y[:4]) + add_scaled(x[4:8], one, y[4:8]) + add_scaled(x[8:], one, y[8:])
    x = (
        _times_trunk(x[:4], features, at, 0)
        + _times_trunk(x[4:8], features, at, 4)
        + _times_trunk(x[8:], features, at, 8)
    )
    alpha = _layer(parameters, LAYER + 2 * BLOCK, x)
    return (
        correct_in_xy(true[0], Primitive(alpha[0], alpha[3], alpha[6], alpha[9]), strength),
        correct_in_xy(true[1], Primitive(alpha[1], alpha[4], alpha[7], alpha[10]), strength),
        correct_in_xy(true[2], Primitive(alpha[2], alpha[5], alpha[8], alpha[11]), strength),
    )


def _pack_deeponet(network: DeepONet, simulator: Simulator) -> tuple[Tensor, Tensor]:
    named = dict(network.named_parameters())

    def layer(name: str) -> list[Tensor]:
        return [named[f"{name}.bias"], named[f"{name}.weight"].T.flatten()]

    parts = layer("branch.0")
    for block in ("branch.1", "branch.2"):
        parts += [*layer(f"{block}.inner"), *layer(f"{block}.outer"), named[f"{block}.slope"]]
    return torch.cat(parts + layer("head")), network.trunk(simulator.shape[0])


class PackedNetwork(NamedTuple):
    correct: Correction
    parameters: Tensor
    features: Tensor


def runs_in_kernel(network: nn.Module | None) -> bool:
    """A subclass may compute something else, so only the built-in classes themselves do."""
    return network is None or type(network) in (ConstantAlpha, Equivariant, DeepONet)


def pack_network(simulator: Simulator) -> PackedNetwork:
    network, nothing = simulator.network, simulator.geometry.area.new_zeros(1, 1)
    if isinstance(network, Equivariant):
        correct, (parameters, features) = correct_equivariant, _pack_equivariant(network, simulator)
    elif isinstance(network, DeepONet):
        correct, (parameters, features) = correct_deeponet, _pack_deeponet(network, simulator)
    elif isinstance(network, ConstantAlpha):
        correct, parameters, features = correct_constant, network.alpha[None], nothing
    else:
        correct, parameters, features = correct_nothing, nothing[0], nothing
    return PackedNetwork(correct, parameters, pack_table(features))
