"""The built-in networks inside a kernel. Each `evaluate_*` writes to the table `held` what the stages will read."""

import functools

from mlgrad.kernels.access import Array, At, all_lanes, load, store
from mlgrad.kernels.cells import Sides, add_scaled, load_four, load_three, minus
from mlgrad.kernels.reconstruct import Part, axis_at
from mlgrad.kernels.tables import STRENGTH
from mlgrad.models import tuner
from mlgrad.models.deeponet import branch_inputs
from mlgrad.models.equivariant import CELL_INPUTS, FLOW_INPUTS, bounded, cell_features, flow_inputs
from mlgrad.models.tuner import dials, is_quiet, stiffness_of, tuner_features
from mlgrad.physics.gas import Primitive
from mlgrad.physics.pointwise import Triple, Value, Vector, formula, like, maximum, where
from mlgrad.physics.reconstruction import plus_scaled

Network = tuple[Array, Array, Array]  # its parameters, its table of features, and `held`
Lengths = tuple[Value, Value]  # as `step_lengths` gives them
Values = tuple[Value, ...]
Block = tuple[Values, Values, Values]  # four units, for each neighbour

GROUP = 4 * (FLOW_INPUTS + CELL_INPUTS + 4)  # the parameters of four hidden units of the equivariant network
TUNER_GROUP = 4 * (FLOW_INPUTS + tuner.CELL_INPUTS + tuner.FACE_ROWS + 3 * tuner.CELL_ROWS)
LAYER = 12 * 13  # the parameters of one layer of the DeepONet
BLOCK = 2 * LAYER + 12


@formula
def _four(parameters: Array, first: int) -> Values:
    return parameters[first], parameters[first + 1], parameters[first + 2], parameters[first + 3]


@formula
def _spread(row: Values, example: Value) -> Values:
    return like(example, row[0]), like(example, row[1]), like(example, row[2]), like(example, row[3])


@formula
def _hold(held: Array, at: At, row: int, values: Triple) -> None:
    store(held, at, 3 * row, values[0])
    store(held, at, 3 * row + 1, values[1])
    store(held, at, 3 * row + 2, values[2])


@formula
def _hold_rows(held: Array, at: At, rows: tuple[Triple, ...]) -> None:
    row = 0
    for values in rows:
        _hold(held, at, row, values)
        row += 1  # noqa: SIM113


@formula
def _hold_alpha(held: Array, at: At, strength: Value, a: Values, b: Values, c: Values) -> None:
    _hold(held, at, 0, (strength * a[0], strength * b[0], strength * c[0]))
    _hold(held, at, 1, (strength * a[1], strength * b[1], strength * c[1]))
    _hold(held, at, 2, (strength * a[2], strength * b[2], strength * c[2]))
    _hold(held, at, 3, (strength * a[3], strength * b[3], strength * c[3]))


@formula
def evaluate_constant(
    center: Primitive, true: Sides, strength: Value, network: Network, at: At, lengths: Lengths, gamma: Value
) -> None:
    value = network[0][0]
    alpha = value, value, value, value
    _hold_alpha(network[2], at, strength, alpha, alpha, alpha)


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
def _relu(x: Values) -> Values:
    zero = like(x[0], 0.0)
    return maximum(x[0], zero), maximum(x[1], zero), maximum(x[2], zero), maximum(x[3], zero)


@formula
def _in_each_frame(sides: Sides, wind: Vector, features: Array, at: At) -> Block:
    a, b, c = sides
    return (
        flow_inputs(a, b, c, wind, axis_at(features, at, 0)),
        flow_inputs(b, c, a, wind, axis_at(features, at, 1)),
        flow_inputs(c, a, b, wind, axis_at(features, at, 2)),
    )


@formula
def _hidden(shared: Values, flow: Block, parameters: Array, first: int, features: Array, at: At, field: int) -> Block:
    """Four hidden units in each frame, from the mesh's part at `field`, the `shared` part and the flow's inputs."""
    one, (a, b, c) = like(shared[0], 1.0), flow
    hidden = (
        add_scaled(shared, one, load_four(features, at, field)),
        add_scaled(shared, one, load_four(features, at, field + 4)),
        add_scaled(shared, one, load_four(features, at, field + 8)),
    )
    hidden = _feed_four(hidden, parameters, first, a[:4], b[:4], c[:4])
    hidden = _feed_four(hidden, parameters, first + 16, a[4:8], b[4:8], c[4:8])
    hidden = _feed_four(hidden, parameters, first + 32, a[8:12], b[8:12], c[8:12])
    hidden = _feed(hidden, parameters, first + 48, a[12], b[12], c[12])
    hidden = _feed(hidden, parameters, first + 52, a[13], b[13], c[13])
    return _relu(hidden[0]), _relu(hidden[1]), _relu(hidden[2])


@formula
def _shared(inputs: Values, parameters: Array, first: int) -> Values:
    """What the inputs that have no direction add to four hidden units, in every frame alike."""
    zero = like(inputs[0], 0.0)
    totals = zero, zero, zero, zero
    for value in inputs:
        totals = add_scaled(totals, value, _four(parameters, first))
        first += 4
    return totals


@formula
def evaluate_equivariant(
    center: Primitive, true: Sides, strength: Value, network: Network, at: At, lengths: Lengths, gamma: Value
) -> None:
    parameters, features, held = network
    step_ratio = lengths[0] * load(features, at, 6)
    a, b, c, wind, scalars = cell_features(center, true[0], true[1], true[2], step_ratio, gamma)
    flow, bias = _in_each_frame((a, b, c), wind, features, at), _spread(_four(parameters, 0), strength)
    outputs = bias, bias, bias
    for group in range(len(parameters) // GROUP):
        first = 4 + GROUP * group
        shared = _shared(scalars, parameters, first + 4 * FLOW_INPUTS)
        hidden = _hidden(shared, flow, parameters, first, features, at, 7 + 12 * group)
        outputs = _feed_four(outputs, parameters, first + GROUP - 16, hidden[0], hidden[1], hidden[2])
    _hold_alpha(held, at, strength, _bounded_alpha(outputs[0]), _bounded_alpha(outputs[1]), _bounded_alpha(outputs[2]))


@formula
def _three(parameters: Array, first: int, example: Value) -> Triple:
    return like(example, parameters[first]), like(example, parameters[first + 1]), like(example, parameters[first + 2])


@formula
def _face_row(total: Triple, hidden: Block, parameters: Array, first: int) -> Triple:
    """Add four hidden units to one output of each face."""
    (a, b, c), weights = hidden, _four(parameters, first)
    total = plus_scaled(total, weights[0], (a[0], b[0], c[0]))
    total = plus_scaled(total, weights[1], (a[1], b[1], c[1]))
    total = plus_scaled(total, weights[2], (a[2], b[2], c[2]))
    return plus_scaled(total, weights[3], (a[3], b[3], c[3]))


@formula
def _weighted(total: Value, pooled: Values, parameters: Array, first: int) -> Value:
    weights = _four(parameters, first)
    return total + weights[0] * pooled[0] + weights[1] * pooled[1] + weights[2] * pooled[2] + weights[3] * pooled[3]


@formula
def _cell_row(total: Triple, pooled: Values, parameters: Array, first: int) -> Triple:
    """Add four hidden units, summed over the faces, to three outputs of the cell."""
    return (
        _weighted(total[0], pooled, parameters, first),
        _weighted(total[1], pooled, parameters, first + 4),
        _weighted(total[2], pooled, parameters, first + 8),
    )


@formula
def evaluate_tuner(
    center: Primitive, true: Sides, strength: Value, network: Network, at: At, lengths: Lengths, gamma: Value
) -> None:
    parameters, features, held = network
    x, y, courant = load_three(features, at, 9), load_three(features, at, 12), lengths[1] * load(features, at, 15)
    a, b, c, wind, scalars = tuner_features(center, true[0], true[1], true[2], x, y, courant, gamma)
    one, zero = like(strength, 1.0), like(strength, 0.0)
    if all_lanes(is_quiet(scalars)):
        rest = zero, zero, zero
        resting = rest, rest, rest, rest, rest, rest, rest, rest, rest
        _hold_rows(held, at, dials(resting, one, center, scalars[1], gamma))
        return
    flow = _in_each_frame((a, b, c), wind, features, at)
    rows = (
        _three(parameters, 0, one), _three(parameters, 3, one), _three(parameters, 6, one),
        _three(parameters, 9, one), _three(parameters, 12, one), _three(parameters, 15, one),
        _three(parameters, 18, one), _three(parameters, 21, one), _three(parameters, 24, one),
    )  # fmt: skip
    for group in range(len(parameters) // TUNER_GROUP):
        first = 27 + TUNER_GROUP * group
        shared = _shared(scalars, parameters, first + 4 * FLOW_INPUTS)
        hidden = _hidden(shared, flow, parameters, first, features, at, 16 + 12 * group)
        pooled, head = add_scaled(add_scaled(hidden[0], one, hidden[1]), one, hidden[2]), first + TUNER_GROUP - 60
        rows = (
            _face_row(rows[0], hidden, parameters, head),
            _face_row(rows[1], hidden, parameters, head + 4),
            _face_row(rows[2], hidden, parameters, head + 8),
            _face_row(rows[3], hidden, parameters, head + 12),
            _face_row(rows[4], hidden, parameters, head + 16),
            _face_row(rows[5], hidden, parameters, head + 20),
            _cell_row(rows[6], pooled, parameters, head + 24),
            _cell_row(rows[7], pooled, parameters, head + 36),
            _cell_row(rows[8], pooled, parameters, head + 48),
        )
    _hold_rows(held, at, dials(rows, stiffness_of(scalars), center, scalars[1], gamma))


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
def evaluate_deeponet(
    center: Primitive, true: Sides, strength: Value, network: Network, at: At, lengths: Lengths, gamma: Value
) -> None:
    parameters, features, held = network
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
        _times(x[:4], load_four(features, at, 0))
        + _times(x[4:8], load_four(features, at, 4))
        + _times(x[8:], load_four(features, at, 8))
    )
    alpha = dense_layer(parameters, LAYER + 2 * BLOCK, x)
    _hold(held, at, 0, (strength * alpha[0], strength * alpha[1], strength * alpha[2]))
    _hold(held, at, 1, (strength * alpha[3], strength * alpha[4], strength * alpha[5]))
    _hold(held, at, 2, (strength * alpha[6], strength * alpha[7], strength * alpha[8]))
    _hold(held, at, 3, (strength * alpha[9], strength * alpha[10], strength * alpha[11]))


@formula
def evaluate_at(
    center: Primitive,
    a: Primitive,
    b: Primitive,
    c: Primitive,
    evaluate: Part,
    slopes: Array,
    parameters: Array,
    features: Array,
    held: Array,
    at: At,
    euler_dt: Value,
    hancock_dt: Value,
    gamma: Value,
) -> None:
    true, strength = (minus(a, center), minus(b, center), minus(c, center)), load(slopes, at, STRENGTH)
    evaluate(center, true, strength, (parameters, features, held), at, (euler_dt, hancock_dt), gamma)
