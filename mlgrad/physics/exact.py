"""Exact solutions of the Euler equations."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mlgrad.errors import InputError


class Star(NamedTuple):
    """The state between the outer waves of a Riemann problem."""

    pressure: float
    velocity: float
    left_density: float
    right_density: float


class ObliqueShock(NamedTuple):
    """The angle to the oncoming flow in degrees, the ratios across the shock, and the Mach number behind it."""

    angle: float
    pressure_ratio: float
    density_ratio: float
    mach: float


def riemann_star(left: Sequence[float], right: Sequence[float], gamma: float = 1.4) -> Star:
    """For two states (density, u, v, pressure); Toro, Riemann Solvers and Numerical Methods, chapter 4."""
    from scipy.optimize import brentq

    def mismatch(pressure: float) -> float:
        return _wave(left, pressure, gamma)[0] + _wave(right, pressure, gamma)[0] + right[1] - left[1]

    if mismatch(0.0) >= 0:
        raise InputError(f"the states {list(left)} and {list(right)} part so fast that they leave a vacuum")
    high = max(left[3], right[3])
    while mismatch(high) < 0:
        high *= 4
    pressure = brentq(mismatch, 0.0, high, xtol=1e-300, maxiter=1000)
    (left_jump, left_density), (_, right_density) = _wave(left, pressure, gamma), _wave(right, pressure, gamma)
    return Star(pressure, left[1] - left_jump, left_density, right_density)


def riemann_solution(left: Sequence[float], right: Sequence[float], speed: Tensor, gamma: float = 1.4) -> Tensor:
    """Primitives [4, M] on the rays x / t = `speed` [M]."""
    star = riemann_star(left, right, gamma)
    on_left = _left_of_contact(left, star.left_density, star.velocity, star.pressure, speed, gamma)
    # The right half is the left half of the mirrored problem.
    mirrored = (right[0], -right[1], right[2], right[3])
    on_right = _left_of_contact(mirrored, star.right_density, -star.velocity, star.pressure, -speed, gamma)
    return torch.where(speed < star.velocity, on_left, on_right * speed.new_tensor([[1], [-1], [1], [1]]))


def _wave(state: Sequence[float], star_pressure: float, gamma: float) -> tuple[float, float]:
    """The velocity jump across the wave that takes `state` to `star_pressure`, and the density behind it."""
    density, _, _, pressure = state
    ratio, mu = star_pressure / pressure, (gamma - 1) / (gamma + 1)
    if ratio > 1:
        mass_flux = math.sqrt((gamma + 1) / 2 * density * (star_pressure + mu * pressure))
        return (star_pressure - pressure) / mass_flux, density * (ratio + mu) / (mu * ratio + 1)
    sound = math.sqrt(gamma * pressure / density)
    return 2 * sound / (gamma - 1) * (ratio ** ((gamma - 1) / (2 * gamma)) - 1), density * ratio ** (1 / gamma)


def _left_of_contact(
    state: Sequence[float], star_density: float, star_u: float, star_pressure: float, speed: Tensor, gamma: float
) -> Tensor:
    density, u, v, pressure = state
    sound = math.sqrt(gamma * pressure / density)
    if star_pressure > pressure:
        shock = u - sound * math.sqrt(((gamma + 1) * star_pressure / pressure + gamma - 1) / (2 * gamma))
        behind = speed.new_tensor([star_density, star_u, v, star_pressure])
        return torch.where(speed < shock, speed.new_tensor(state)[:, None], behind[:, None])
    # The fan's formula gives the constant state on either side once the ray is held at the fan's edge.
    ray = speed.clamp(u - sound, star_u - math.sqrt(gamma * star_pressure / star_density))
    local_sound = (2 * sound + (gamma - 1) * (u - ray)) / (gamma + 1)
    compression = (local_sound / sound) ** (2 / (gamma - 1))
    return torch.stack(
        [density * compression, ray + local_sound, torch.full_like(ray, v), pressure * compression**gamma]
    )


def oblique_shock(mach: float, deflection: float, gamma: float = 1.4) -> ObliqueShock | None:
    """The weak shock that turns a supersonic flow by `deflection` degrees; None if it would be detached."""
    # The relation between deflection and shock angle is a cubic in the angle's tangent.
    square, tangent = mach**2, math.tan(math.radians(deflection))
    a = (1 + (gamma - 1) / 2 * square) * tangent
    b, c, d = (1 - square) / a, (1 + (gamma + 1) / 2 * square) * tangent / a, 1 / a
    p, q = c - b**2 / 3, 2 * b**3 / 27 - b * c / 3 + d
    if 4 * p**3 + 27 * q**2 >= 0:
        return None
    radius = 2 * math.sqrt(-p / 3)
    angle = math.atan(radius * math.cos((math.acos(3 * q / (p * radius)) - 2 * math.pi) / 3) - b / 3)  # the middle root
    normal = square * math.sin(angle) ** 2
    normal_behind = (2 + (gamma - 1) * normal) / (2 * gamma * normal - gamma + 1)
    return ObliqueShock(
        math.degrees(angle),
        1 + 2 * gamma / (gamma + 1) * (normal - 1),
        (gamma + 1) * normal / (2 + (gamma - 1) * normal),
        math.sqrt(normal_behind) / math.sin(angle - math.radians(deflection)),
    )


def isentropic_vortex(x: Tensor, y: Tensor, strength: float, gamma: float = 1.4) -> Tensor:
    """Primitives [4, M] of a steady vortex about the origin, in gas at rest with unit density and pressure."""
    swirl = strength / (2 * math.pi) * ((1 - x**2 - y**2) / 2).exp()
    density = (1 - (gamma - 1) / (2 * gamma) * swirl**2) ** (1 / (gamma - 1))
    return torch.stack([density, -y * swirl, x * swirl, density**gamma])
