"""Numerical fluxes. Each takes (left, right, unit normal, gamma) and gives the flux from left to right per length."""

from collections.abc import Callable

from mlgrad.physics.gas import Conserved, Primitive, choose, conserved_state, sound_speed
from mlgrad.physics.pointwise import Value, Vector, formula, like, maximum, minimum, where

Flux = Callable[[Primitive, Primitive, Vector, Value], Conserved]


@formula
def normal_velocity(state: Primitive, normal: Vector) -> Value:
    return state.u * normal.x + state.v * normal.y


@formula
def wave_speed(state: Primitive, normal: Vector, gamma: Value) -> Value:
    return abs(normal_velocity(state, normal)) + sound_speed(state, gamma)


@formula
def flux_rusanov(left: Primitive, right: Primitive, normal: Vector, gamma: Value) -> Conserved:
    """Rusanov (1961): (f_L + f_R)/2 - speed (w_R - w_L)/2, with the terms gathered by side.

    `left` and `right` are primitives and `normal` has unit length. All their fields have one shape, as the result's do.
    """
    half = like(gamma, 0.5)
    velocity_left, velocity_right = normal_velocity(left, normal), normal_velocity(right, normal)
    speed = maximum(wave_speed(left, normal, gamma), wave_speed(right, normal, gamma))
    outgoing, incoming = half * (velocity_left + speed), half * (velocity_right - speed)
    w_left, w_right = conserved_state(left, gamma), conserved_state(right, gamma)
    pressure = half * (left.pressure + right.pressure)
    work = half * (left.pressure * velocity_left + right.pressure * velocity_right)
    return Conserved(
        outgoing * w_left.mass + incoming * w_right.mass,
        outgoing * w_left.momentum_x + incoming * w_right.momentum_x + pressure * normal.x,
        outgoing * w_left.momentum_y + incoming * w_right.momentum_y + pressure * normal.y,
        outgoing * w_left.energy + incoming * w_right.energy + work,
    )


@formula
def flux_hllc(left: Primitive, right: Primitive, normal: Vector, gamma: Value) -> Conserved:
    """Toro, Spruce and Speares (1994), with the wave speeds of Davis (1988). Arguments: as `flux_rusanov`."""
    zero = like(gamma, 0.0)
    velocity_left, velocity_right = normal_velocity(left, normal), normal_velocity(right, normal)
    sound_left, sound_right = sound_speed(left, gamma), sound_speed(right, gamma)
    # Each outer wave's speed relative to its own side: never zero, even if round-off hides sound in the velocity.
    jump = velocity_right - velocity_left
    lag, lead = minimum(-sound_left, jump - sound_right), maximum(sound_right, sound_left - jump)
    swept_left, swept_right = left.density * lag, right.density * lead
    contact = (right.pressure - left.pressure + swept_left * velocity_left - swept_right * velocity_right) / (
        swept_left - swept_right
    )

    from_left = contact >= zero
    upwind = choose(from_left, left, right)
    velocity = where(from_left, velocity_left, velocity_right)
    relative = where(from_left, lag, lead)
    wave = velocity + relative
    # Where the outer wave does not pass the face the flux is the upwind side's own, which is the case kick = 0.
    in_fan = where(from_left, -wave, wave) > zero
    kick = where(in_fan, contact - velocity, zero)
    compression = relative / (relative - kick)
    star_velocity = velocity + kick
    star_pressure = upwind.pressure + upwind.density * relative * kick
    star_energy = compression * (
        conserved_state(upwind, gamma).energy + kick * (upwind.density * star_velocity + upwind.pressure / relative)
    )
    mass = upwind.density * compression * star_velocity
    push = mass * kick + star_pressure
    return Conserved(
        mass,
        mass * upwind.u + push * normal.x,
        mass * upwind.v + push * normal.y,
        (star_energy + star_pressure) * star_velocity,
    )


FLUXES: dict[str, Flux] = {"rusanov": flux_rusanov, "hllc": flux_hllc}
