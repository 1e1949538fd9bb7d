"""The state beyond a boundary face, from (interior state, prescribed state, outward unit normal, gamma).

The subsonic kinds linearise the characteristics about the interior state.
"""

from collections.abc import Callable, Collection
from functools import cache
from typing import NamedTuple

from mlgrad.physics.fluxes import normal_velocity
from mlgrad.physics.gas import Primitive, admissible, choose, sound_speed
from mlgrad.physics.pointwise import Formula, Value, Vector, formula, formula_for, like

Ghost = Callable[[Primitive, Primitive, Vector, Value], Primitive]


class BoundaryKind(NamedTuple):
    ghost: Ghost
    takes_state: bool = True


@formula
def _behind_sound_wave(state: Primitive, pressure: Value, normal: Vector, sound: Value, impedance: Value) -> Primitive:
    """`state` taken to `pressure` by a sound wave: along `normal` for a positive impedance, against it otherwise."""
    rise = pressure - state.pressure
    kick = rise / impedance
    return Primitive(
        state.density + rise / (sound * sound), state.u + kick * normal.x, state.v + kick * normal.y, pressure
    )


@formula
def ghost_prescribed(interior: Primitive, prescribed: Primitive, normal: Vector, gamma: Value) -> Primitive:
    return prescribed


@formula
def ghost_interior(interior: Primitive, prescribed: Primitive, normal: Vector, gamma: Value) -> Primitive:
    return interior


@formula
def ghost_subsonic_inflow(interior: Primitive, prescribed: Primitive, normal: Vector, gamma: Value) -> Primitive:
    sound = sound_speed(interior, gamma)
    impedance, slip = interior.density * sound, normal_velocity(prescribed, normal) - normal_velocity(interior, normal)
    pressure = like(gamma, 0.5) * (prescribed.pressure + interior.pressure - impedance * slip)
    ghost = _behind_sound_wave(prescribed, pressure, normal, sound, impedance)
    return choose(admissible(ghost), ghost, prescribed)  # far from that state the linearisation can go negative


@formula
def ghost_subsonic_outflow(interior: Primitive, prescribed: Primitive, normal: Vector, gamma: Value) -> Primitive:
    """A pressure is too little where gas flows back in: a jet would feed on itself. There it is an inflow."""
    sound, velocity = sound_speed(interior, gamma), normal_velocity(interior, normal)
    outflow = _behind_sound_wave(interior, prescribed.pressure, normal, sound, -(interior.density * sound))
    inflow = choose(velocity <= -sound, prescribed, ghost_subsonic_inflow(interior, prescribed, normal, gamma))
    return choose(velocity < like(gamma, 0.0), inflow, choose(admissible(outflow), outflow, interior))


@formula
def ghost_farfield(interior: Primitive, prescribed: Primitive, normal: Vector, gamma: Value) -> Primitive:
    supersonic = normal_velocity(interior, normal) >= sound_speed(interior, gamma)
    return choose(supersonic, interior, ghost_subsonic_outflow(interior, prescribed, normal, gamma))


@formula
def ghost_slip_wall(interior: Primitive, prescribed: Primitive, normal: Vector, gamma: Value) -> Primitive:
    twice = like(gamma, 2.0) * normal_velocity(interior, normal)
    return Primitive(interior.density, interior.u - twice * normal.x, interior.v - twice * normal.y, interior.pressure)


BOUNDARY_KINDS = {
    "supersonic_inflow": BoundaryKind(ghost_prescribed),
    "subsonic_inflow": BoundaryKind(ghost_subsonic_inflow),
    "subsonic_outflow": BoundaryKind(ghost_subsonic_outflow),
    "farfield": BoundaryKind(ghost_farfield),
    "supersonic_outflow": BoundaryKind(ghost_interior, takes_state=False),
    "slip_wall": BoundaryKind(ghost_slip_wall, takes_state=False),
}


def ghost_by_code(kinds: Collection[str] = BOUNDARY_KINDS) -> Formula:
    """One formula for all these kinds. Its first argument is a kind's code: its place in BOUNDARY_KINDS."""
    return _selection(
        *((code, kind.ghost) for code, (name, kind) in enumerate(BOUNDARY_KINDS.items()) if name in kinds)
    )


@cache
def _selection(last: tuple[int, Ghost], *others: tuple[int, Ghost]) -> Formula:
    (code, ghost), rest = last, _selection(*others) if others else None

    def only(kind: Value, *arguments: Value) -> Primitive:
        return ghost(*arguments)

    def either(kind: Value, *arguments: Value) -> Primitive:
        return choose(kind == like(kind, code), ghost(*arguments), rest(kind, *arguments))  # type: ignore[misc]

    return formula_for(either if rest else only, code, ghost, rest)
