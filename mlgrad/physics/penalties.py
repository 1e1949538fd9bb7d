"""What one cell adds to the paper's two penalties, over one step."""

from mlgrad.physics.pointwise import Value, Vector, formula, like, sqrt, where


@formula
def _size(gradient: Vector) -> Value:
    guard = like(gradient.x, 1e-30)  # keeps the derivative finite in a constant field
    return sqrt(gradient.x * gradient.x + gradient.y * gradient.y + guard)


@formula
def _positive_part(value: Value) -> Value:
    zero = like(value, 0.0)
    return where(value <= zero, zero, value)


@formula
def slope_growth(before: Vector, after: Vector) -> Value:
    return _positive_part(_size(after) - _size(before))


@formula
def squared_entropy_made(change: Value, divergences: Value, area: Value, dt: Value) -> Value:
    """`divergences` is the sum of those of the entropy's flux before and after the step."""
    made = _positive_part(area * (change + like(change, 0.5) * dt * divergences))
    return made * made
