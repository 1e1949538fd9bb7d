"""The state beyond a boundary face. The subsonic kinds linearise the characteristics about the interior state."""

from mlgrad.physics.fluxes import normal_velocity
from mlgrad.physics.gas import Primitive, admissible, choose, sound_speed
from mlgrad.physics.pointwise import Value, Vector, formula, like

SUPERSONIC_INFLOW, SUBSONIC_INFLOW, SUBSONIC_OUTFLOW, SUPERSONIC_OUTFLOW, FARFIELD, SLIP_WALL = range(1, 7)
KIND_CODES = {
    "supersonic_inflow": SUPERSONIC_INFLOW,
    "subsonic_inflow": SUBSONIC_INFLOW,
    "subsonic_outflow": SUBSONIC_OUTFLOW,
    "supersonic_outflow": SUPERSONIC_OUTFLOW,
    "farfield": FARFIELD,
    "slip_wall": SLIP_WALL,
}


@formula
def _behind_sound_wave(state: Primitive, pressure: Value, normal: Vector, sound: Value, impedance: Value) -> Primitive:
    """`state` taken to `pressure` by a sound wave: along `normal` for a positive impedance, against it otherwise."""
    rise = pressure - state.pressure
    kick = rise / impedance
    return Primitive(
        state.density + rise / (sound * sound), state.u + kick * normal.x, state.v + kick * normal.y, pressure
    )


@formula
def ghost_state(kind: Value, interior: Primitive, prescribed: Primitive, normal: Vector, gamma: Value) -> Primitive:
    """The ghost for the boundary kind with code `kind`, at a face with outward unit `normal`."""
    sound = sound_speed(interior, gamma)
    impedance = interior.density * sound
    velocity = normal_velocity(interior, normal)

    slip = normal_velocity(prescribed, normal) - velocity
    inflow_pressure = like(gamma, 0.5) * (prescribed.pressure + interior.pressure - impedance * slip)
    inflow = _behind_sound_wave(prescribed, inflow_pressure, normal, sound, impedance)
    outflow = _behind_sound_wave(interior, prescribed.pressure, normal, sound, -impedance)
    # Far from the prescribed state the linearisation can go negative.
    inflow = choose(admissible(inflow), inflow, prescribed)
    outflow = choose(admissible(outflow), outflow, interior)
    twice = velocity + velocity
    wall = Primitive(interior.density, interior.u - twice * normal.x, interior.v - twice * normal.y, interior.pressure)

    farfield = choose(
        velocity < like(gamma, 0.0),
        choose(velocity <= -sound, prescribed, inflow),
        choose(velocity >= sound, interior, outflow),
    )
    ghost = choose(kind == like(gamma, SUPERSONIC_INFLOW), prescribed, interior)
    ghost = choose(kind == like(gamma, SUBSONIC_INFLOW), inflow, ghost)
    ghost = choose(kind == like(gamma, SUBSONIC_OUTFLOW), outflow, ghost)
    ghost = choose(kind == like(gamma, FARFIELD), farfield, ghost)
    return choose(kind == like(gamma, SLIP_WALL), wall, ghost)
