"""The ideal gas: pointwise conversions between its states, and the same on whole fields [..., 4, N]."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mlgrad.physics.pointwise import Value, formula, like, log, sqrt, where


class Primitive(NamedTuple):
    density: Value
    u: Value
    v: Value
    pressure: Value


Sides = tuple[Primitive, Primitive, Primitive]  # one for each face of a cell


class Conserved(NamedTuple):
    """The conserved variables, or a flux of them."""

    mass: Value
    momentum_x: Value
    momentum_y: Value
    energy: Value


@formula
def conserved_state(state: Primitive, gamma: Value) -> Conserved:
    density, u, v, pressure = state
    one = like(gamma, 1.0)
    momentum_x, momentum_y = density * u, density * v
    kinetic = like(gamma, 0.5) * (momentum_x * u + momentum_y * v)
    return Conserved(density, momentum_x, momentum_y, pressure * (one / (gamma - one)) + kinetic)


@formula
def primitive_state(state: Conserved, gamma: Value) -> Primitive:
    mass, momentum_x, momentum_y, energy = state
    one = like(gamma, 1.0)
    volume = one / mass
    u, v = momentum_x * volume, momentum_y * volume
    kinetic = like(gamma, 0.5) * (momentum_x * u + momentum_y * v)
    return Primitive(mass, u, v, (gamma - one) * (energy - kinetic))


@formula
def sound_speed(state: Primitive, gamma: Value) -> Value:
    return sqrt(gamma * state.pressure / state.density)


@formula
def entropy(state: Primitive, gamma: Value) -> Value:
    """The mathematical entropy -density * s, which cannot grow in a physical solution."""
    return -state.density * (log(state.pressure) - gamma * log(state.density)) / (gamma - like(gamma, 1.0))


@formula
def admissible(state: Primitive) -> Value:
    """Whether density and pressure are positive and finite. NaN fails every comparison, so it is caught too."""
    zero, infinity = like(state.density, 0.0), like(state.density, math.inf)
    return (state.density > zero) & (state.pressure > zero) & (state.density + state.pressure < infinity)


@formula
def choose(condition: Value, if_true: Primitive, if_false: Primitive) -> Primitive:
    return Primitive(
        where(condition, if_true[0], if_false[0]),
        where(condition, if_true[1], if_false[1]),
        where(condition, if_true[2], if_false[2]),
        where(condition, if_true[3], if_false[3]),
    )


def to_conserved(primitive: Tensor, gamma: float = 1.4) -> Tensor:
    """(density, u, v, pressure) [..., 4, N] as (density, x and y momentum, total energy) [..., 4, N]."""
    return torch.stack(conserved_state(Primitive(*primitive.unbind(-2)), gamma), -2)


def to_primitive(conserved: Tensor, gamma: float = 1.4) -> Tensor:
    """(density, x and y momentum, total energy) [..., 4, N] as (density, u, v, pressure) [..., 4, N]."""
    return torch.stack(primitive_state(Conserved(*conserved.unbind(-2)), gamma), -2)
