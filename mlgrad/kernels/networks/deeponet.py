"""The DeepONet in the kernels. Its trunk sees the mesh alone, so its outputs are the features."""

import functools
from typing import Any

import torch
from torch import Tensor

from mlgrad.kernels.layout.access import Array, At
from mlgrad.kernels.layout.cells import add_scaled, load_four
from mlgrad.kernels.networks.layers import Packed, Rows, Values, four, joined, spread, starts
from mlgrad.models.deeponet import DeepONet, branch_inputs
from mlgrad.physics.gas import Primitive, Sides
from mlgrad.physics.pointwise import Value, formula, like, where
from mlgrad.solver.discretization import Discretization

LAYER = 12 * 13  # its bias, then the weights of each input
INNER, OUTER, SLOPES, RESIDUAL = starts(LAYER, LAYER, 12)  # in the parameters of a residual block
FIRST, BLOCKS, HEAD, _ = starts(LAYER, 2 * RESIDUAL, LAYER)


def pack(network: DeepONet, discretization: Discretization) -> tuple[Tensor, Tensor]:
    def layer(linear: Any) -> Tensor:
        return torch.cat([linear.bias, linear.weight.T.flatten()])

    blocks: Any = list(network.branch)[1:]
    blocks = [joined({INNER: layer(each.inner), OUTER: layer(each.outer), SLOPES: each.slope}) for each in blocks]
    parameters = joined({FIRST: layer(network.branch[0]), BLOCKS: torch.cat(blocks), HEAD: layer(network.head)})
    return parameters, network.trunk(discretization.shape[0])


@formula
@functools.singledispatch  # tracing.py has a form of its own
def dense_layer(parameters: Array, first: int, inputs: Values) -> Values:
    low = spread(four(parameters, first), inputs[0])
    middle = spread(four(parameters, first + 4), inputs[0])
    high = spread(four(parameters, first + 8), inputs[0])
    for value in inputs:
        first += 12
        low = add_scaled(low, value, four(parameters, first))
        middle = add_scaled(middle, value, four(parameters, first + 4))
        high = add_scaled(high, value, four(parameters, first + 8))
    return low + middle + high


@formula
def _leaky(x: Values, slope: Values) -> Values:
    (a, b, c, d), o = _times(slope, x), like(x[0], 0.0)
    return where(x[0] > o, x[0], a), where(x[1] > o, x[1], b), where(x[2] > o, x[2], c), where(x[3] > o, x[3], d)


@formula
def _times(x: Values, y: Values) -> Values:
    return x[0] * y[0], x[1] * y[1], x[2] * y[2], x[3] * y[3]


@formula
def evaluate(center: Primitive, true: Sides, network: Packed, at: At, dt: Value, gamma: Value) -> Rows:
    (parameters, features), one = network, like(gamma, 1.0)
    x = dense_layer(parameters, FIRST, branch_inputs(center, true))
    for first in range(BLOCKS, HEAD, RESIDUAL):
        y, slopes = dense_layer(parameters, first + INNER, x), first + SLOPES
        y = (
            _leaky(y[:4], four(parameters, slopes))
            + _leaky(y[4:8], four(parameters, slopes + 4))
            + _leaky(y[8:], four(parameters, slopes + 8))
        )
        y = dense_layer(parameters, first + OUTER, y)
        x = add_scaled(x[:4], one, y[:4]) + add_scaled(x[4:8], one, y[4:8]) + add_scaled(x[8:], one, y[8:])
    x = (
        _times(x[:4], load_four(features, at, 0))
        + _times(x[4:8], load_four(features, at, 4))
        + _times(x[8:], load_four(features, at, 8))
    )
    alpha = dense_layer(parameters, HEAD, x)
    return alpha[:3], alpha[3:6], alpha[6:9], alpha[9:]
