"""From the differences to a cell's three neighbours to the values at its three faces."""

from mlgrad.physics.gas import Primitive
from mlgrad.physics.limiters import Limiter
from mlgrad.physics.pointwise import Triple, Value, Vector, formula, like, maximum, minimum, to_frame


@formula
def correct_in_xy(difference: Primitive, alpha: Primitive, strength: Value) -> Primitive:
    """One neighbour's differences times 1 + strength * alpha: the learned form of either gradient."""
    return Primitive(
        difference[0] + strength * alpha[0] * difference[0],
        difference[1] + strength * alpha[1] * difference[1],
        difference[2] + strength * alpha[2] * difference[2],
        difference[3] + strength * alpha[3] * difference[3],
    )


@formula
def correct_in_frame(difference: Primitive, alpha: Primitive, strength: Value, direction: Vector) -> Primitive:
    """The same, where the velocity's two alphas act along and across the unit `direction` to the neighbour."""
    velocity = to_frame(difference.u, difference.v, direction)
    along, across = strength * alpha.u * velocity.x, strength * alpha.v * velocity.y
    return Primitive(
        difference.density + strength * alpha.density * difference.density,
        difference.u + along * direction.x - across * direction.y,
        difference.v + along * direction.y + across * direction.x,
        difference.pressure + strength * alpha.pressure * difference.pressure,
    )


@formula
def face_values(
    value: Value,
    differences: Triple,
    corrected: Triple,
    weights: tuple[Triple, Triple],
    limiter: Limiter,
    threshold: Value,
) -> Triple:
    """One variable at the three faces: the slope comes from `corrected`, its bounds from the true `differences`.

    `weights` gives the increments to the first two faces. The centroid is the mean of the three midpoints, so the
    third increment is minus their sum.
    """
    first = weights[0][0] * corrected[0] + weights[0][1] * corrected[1] + weights[0][2] * corrected[2]
    second = weights[1][0] * corrected[0] + weights[1][1] * corrected[1] + weights[1][2] * corrected[2]
    third = -first - second
    zero = like(value, 0.0)
    below = minimum(minimum(minimum(differences[0], differences[1]), differences[2]), zero)
    above = maximum(maximum(maximum(differences[0], differences[1]), differences[2]), zero)
    factor = limiter((first, second, third), below, above, threshold)
    return value + factor * first, value + factor * second, value + factor * third
