"""The built-in networks inside the kernel.

Each has a `correct_*` formula, from the true differences to the learned ones, and a `_pack_*` that lays out its
`parameters` and the `features` table: whatever depends on the mesh alone and so is computed once.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mlgrad.kernels.access import Array, At, load
from mlgrad.kernels.cells import Correction, Network, Sides, add_scaled
from mlgrad.kernels.tables import pack_table
from mlgrad.models.constant import ConstantAlpha
from mlgrad.models.deeponet import DeepONet, branch_inputs
from mlgrad.models.equivariant import (
    CELL_INPUTS,
    FLOW_INPUTS,
    SHAPE_INPUTS,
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
Block = tuple[Values, Values, Values]  # four units, for each neighbour

GROUP = 4 * (FLOW_INPUTS + CELL_INPUTS + 4)  # the parameters of four hidden units of the equivariant network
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
def _feed(totals: Block, parameters: Array, first: int, a: Value, b: Value, c: Value) -> Block:
    """Add one input, as each neighbour sees it, to four units. Twelve sums fill the registers and share each load."""
    weights = _four(parameters, first)
    return add_scaled(totals[0], a, weights), add_scaled(totals[1], b, weights), add_scaled(totals[2], c, weights)


@formula
def _feed_four(totals: Block, parameters: Array, first: int, a: Values, b: Values, c: Values) -> Block:
    totals = _feed(totals, parameters, first, a[0], b[0], c[0])
    totals = _feed(totals, parameters, first + 4, a[1], b[1], c[1])
    totals = _feed(totals, parameters, first + 8, a[2], b[2], c[2])
    return _feed(totals, parameters, first + 12, a[3], b[3], c[3])


@formula
def _load_four(features: Array, at: At, field: int) -> Values:
    return (
        load(features, at, field),
        load(features, at, field + 1),
        load(features, at, field + 2),
        load(features, at, field + 3),
    )


@formula
def _relu(x: Values) -> Values:
    zero = like(x[0], 0.0)
    return maximum(x[0], zero), maximum(x[1], zero), maximum(x[2], zero), maximum(x[3], zero)


@formula
def correct_equivariant(
    center: Primitive, true: Sides, strength: Value, network: Network, at: At, euler_dt: Value, gamma: Value
) -> Sides:
    parameters, features = network
    step_ratio = euler_dt * load(features, at, 6)
    first_side, second_side, third_side, wind, scalars = cell_features(
        center, true[0], true[1], true[2], step_ratio, gamma
    )
    to_a = Vector(load(features, at, 0), load(features, at, 3))
    to_b = Vector(load(features, at, 1), load(features, at, 4))
    to_c = Vector(load(features, at, 2), load(features, at, 5))
    a = flow_inputs(first_side, second_side, third_side, wind, to_a) + scalars
    b = flow_inputs(second_side, third_side, first_side, wind, to_b) + scalars
    c = flow_inputs(third_side, first_side, second_side, wind, to_c) + scalars
    bias = _spread(_four(parameters, 0), strength)
    outputs = bias, bias, bias
    for group in range(len(parameters) // GROUP):
        first, field = 4 + GROUP * group, 7 + 12 * group
        hidden = (
            _load_four(features, at, field),
            _load_four(features, at, field + 4),
            _load_four(features, at, field + 8),
        )
        hidden = _feed_four(hidden, parameters, first, a[:4], b[:4], c[:4])
        hidden = _feed_four(hidden, parameters, first + 16, a[4:8], b[4:8], c[4:8])
        hidden = _feed_four(hidden, parameters, first + 32, a[8:12], b[8:12], c[8:12])
        hidden = _feed_four(hidden, parameters, first + 48, a[12:16], b[12:16], c[12:16])
        hidden = _feed(hidden, parameters, first + 64, a[16], b[16], c[16])
        outputs = _feed_four(outputs, parameters, first + 68, _relu(hidden[0]), _relu(hidden[1]), _relu(hidden[2]))
    return (
        correct_in_frame(true[0], _bounded_alpha(outputs[0]), strength, to_a),
        correct_in_frame(true[1], _bounded_alpha(outputs[1]), strength, to_b),
        correct_in_frame(true[2], _bounded_alpha(outputs[2]), strength, to_c),
    )


def _pack_equivariant(network: Equivariant, simulator: Simulator) -> tuple[Tensor, Tensor]:
    """The hidden units go in groups of four, filled up with units that do nothing."""
    units = torch.cat([network.hidden.weight, network.hidden.bias[:, None], network.head.weight.T], 1)
    groups = nn.functional.pad(units, (0, 0, 0, -network.width % 4)).unflatten(0, (-1, 4))
    varying, fixed, bias, head = groups.split([FLOW_INPUTS + CELL_INPUTS, SHAPE_INPUTS, 1, 4], 2)
    offsets = torch.tensordot(fixed, shape_inputs(simulator.shape), 1) + bias[..., None]  # [groups, 4, 3, N]
    geometry = simulator.geometry
    features = [directions(geometry.to_neighbour), geometry.area.rsqrt()[None], offsets.transpose(1, 2)]
    parameters = torch.cat([varying.transpose(1, 2), head], 1).flatten()
    return torch.cat([network.head.bias, parameters]), torch.cat([part.flatten(0, -2) for part in features])


@formula
@functools.singledispatch  # tracing.py has a form of its own
def dense_layer(parameters: Array, first: int, inputs: Values) -> Values:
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
def _times(x: Values, y: Values) -> Values:
    return x[0] * y[0], x[1] * y[1], x[2] * y[2], x[3] * y[3]


@formula
def correct_deeponet(
    center: Primitive, true: Sides, strength: Value, network: Network, at: At, euler_dt: Value, gamma: Value
) -> Sides:
    parameters, features = network
    x = dense_layer(parameters, 0, branch_inputs(center, true[0], true[1], true[2]))
    one = like(gamma, 1.0)
    for first in range(LAYER, LAYER + 2 * BLOCK, BLOCK):
        y, slopes = dense_layer(parameters, first, x), first + 2 * LAYER
        y = (
            _leaky(y[:4], _four(parameters, slopes))
            + _leaky(y[4:8], _four(parameters, slopes + 4))
            + _leaky(y[8:], _four(parameters, slopes + 8))
        )
        y = dense_layer(parameters, first + LAYER, y)
        x = add_scaled(x[:4], one, y[:4]) + add_scaled(x[4:8], one, y[4:8]) + add_scaled(x[8:], one, y[8:])
    x = (
        _times(x[:4], _load_four(features, at, 0))
        + _times(x[4:8], _load_four(features, at, 4))
        + _times(x[8:], _load_four(features, at, 8))
    )
    alpha = dense_layer(parameters, LAYER + 2 * BLOCK, x)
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
