"""The stages of the PyTorch step, as pure functions that `torch.compile` takes one at a time.

Compiled as one graph, the step would recompute each neighbour's reconstruction and run slower than eager code.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mlgrad.mesh.geometry import Geometry, gradient_weights
from mlgrad.physics.fluxes import Flux, wave_speed
from mlgrad.physics.gas import Primitive, admissible, to_primitive
from mlgrad.physics.ghosts import ghost_state
from mlgrad.physics.limiters import Limiter
from mlgrad.physics.pointwise import Vector
from mlgrad.physics.reconstruction import (
    correct_in_frame,
    correct_in_xy,
    dialled_increments,
    limited_increments,
    neighbour_bounds,
    predicted,
)
from mlgrad.solver.boundaries import BoundaryFaces
from mlgrad.solver.settings import Scheme
from mlgrad.solver.stencil import Stencil, directions

# Green-Gauss weighs a difference by 1/2 - alpha and least squares by 1 + alpha.
ALPHA_STRENGTH = {"lsq": 1.0, "gg": -2.0}


class Coefficients(NamedTuple):
    """What a scheme needs from the mesh at every step."""

    increments: Tensor  # [2, 3, N], the weights of `unlimited_increments`
    threshold: Tensor  # [N], for Venkatakrishnan's limiter
    strength: Tensor  # [N], the factor on alpha: zero in cells that touch a boundary
    normal: Tensor  # [2, 3, N]
    length_per_area: Tensor  # [3, N]
    room: float


def scheme_coefficients(geometry: Geometry, scheme: Scheme, example: Tensor) -> Coefficients:
    weights, to_face = gradient_weights(geometry, scheme.gradient), geometry.to_face[:, :2, None]
    tensors = (
        (to_face[0] * weights[0] + to_face[1] * weights[1]) * (scheme.steepening / scheme.room),
        (scheme.k * geometry.area.sqrt()) ** 3,
        ALPHA_STRENGTH[scheme.gradient] * geometry.interior,
        geometry.normal,
        geometry.length / geometry.area,
    )
    increments, threshold, strength, normal, length_per_area = (x.to(example) for x in tensors)
    return Coefficients(increments, threshold, strength, normal, length_per_area, float(scheme.room))


def _take(values: Tensor, index: Tensor) -> Tensor:
    """values [..., M] at index [3, N]."""
    return values.unsqueeze(-2).expand(*values.shape[:-1], 3, -1).gather(-1, index.expand(*values.shape[:-1], 3, -1))


class _Across(torch.autograd.Function):
    """`_take` of what lies across each face: from cells [..., N], or from faces [..., 3N].

    Swapping the two sides of every face is its own transpose, so the backward pass gathers too and never scatters.
    """

    @staticmethod
    def forward(ctx: Any, values: Tensor, index: Tensor, twin: Tensor, from_cells: bool) -> Tensor:
        ctx.save_for_backward(twin)
        ctx.from_cells = from_cells
        return _take(values, index)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        swapped = _take(gradient.flatten(-2), *ctx.saved_tensors)
        return swapped.sum(-2) if ctx.from_cells else swapped.flatten(-2), None, None, None


def _with_ghosts(beyond: Tensor, boundary: BoundaryFaces | None, gamma: float) -> Tensor:
    """`beyond` [..., 4, 3, N] holds the cell's own state at each boundary face; put its ghost there."""
    if boundary is None:
        return beyond
    flat = beyond.flatten(-2)
    interior = Primitive(*flat[..., boundary.slots].unbind(-2))
    ghost = ghost_state(boundary.kind, interior, Primitive(*boundary.prescribed), Vector(*boundary.normal), gamma)
    return flat.index_copy(-1, boundary.slots, torch.stack(ghost, -2)).view(beyond.shape)


def _by_variable(boundary: BoundaryFaces | None) -> bool:
    """Whether to gather each variable apart. Compiled, they then share one loop and each index is read once."""
    return boundary is None and torch.compiler.is_compiling() and not torch.is_grad_enabled()


def across_faces(faces: Tensor, twin: Tensor, boundary: BoundaryFaces | None, gamma: float) -> Tensor:
    """The other side of each of `faces` [..., 4, 3, N]."""
    flat = faces.flatten(-2)
    if _by_variable(boundary):
        return torch.stack([variable[..., twin] for variable in flat.unbind(-2)], -3)
    beyond = _Across.apply(flat, twin, twin.view_as(twin), False) if flat.requires_grad else _take(flat, twin)
    return _with_ghosts(beyond, boundary, gamma)


def neighbour_differences(
    values: Tensor, neighbour: Tensor, twin: Tensor, boundary: BoundaryFaces | None, gamma: float
) -> Tensor:
    if _by_variable(boundary):
        return torch.stack([x[..., neighbour] - x.unsqueeze(-2) for x in values.unbind(-2)], -3)
    beyond = _Across.apply(values, neighbour, twin, True) if values.requires_grad else _take(values, neighbour)
    return _with_ghosts(beyond, boundary, gamma) - values.unsqueeze(-2)


def primitive_stencil(
    conserved: Tensor, neighbour: Tensor, twin: Tensor, boundary: BoundaryFaces | None, gamma: float
) -> tuple[Tensor, Tensor]:
    primitive = to_primitive(conserved, gamma)
    return primitive, neighbour_differences(primitive, neighbour, twin, boundary, gamma)


def scaled_alpha(network: nn.Module, stencil: Stencil, strength: Tensor) -> Tensor:
    return network(stencil) * strength


def dial_settings(network: nn.Module, stencil: Stencil, geometry: Geometry, hancock_dt: Tensor) -> Tensor:
    return network(stencil, geometry, hancock_dt)


def learned_differences(differences: Tensor, alpha: Tensor, to_neighbour: Tensor | None) -> Tensor:
    """With `to_neighbour`, the velocity's alphas act in each neighbour's frame."""
    given = Primitive(*differences.unbind(-3)), Primitive(*alpha.unbind(-3))
    if to_neighbour is None:
        return torch.stack(correct_in_xy(*given), -3)
    return torch.stack(correct_in_frame(*given, Vector(*directions(to_neighbour))), -3)


def room_at_corners(primitive: Tensor, ring_cells: Tensor, corners: Tensor) -> tuple[Tensor, Tensor]:
    """Below and above each cell's value [..., 4, 3, N], among the cells that meet at each of its corners."""
    around, own = primitive[..., ring_cells], primitive.unsqueeze(-2)
    return around.amin(-2)[..., corners] - own, around.amax(-2)[..., corners] - own


def _triples(values: Tensor) -> Any:
    return tuple(row.unbind(-2) for row in values.unbind(-3))


def reconstruct(
    primitive: Tensor,
    differences: Tensor,
    corrected: Tensor | None,
    dials: tuple[Tensor, Tensor] | None,
    at_corners: tuple[Tensor, Tensor] | None,
    coefficients: Coefficients,
    limiter: Limiter,
    hancock_dt: Tensor | None,
    first_order: Tensor | None,
    gamma: float,
) -> tuple[Tensor, Tensor]:
    """The face states [..., 4, 3, N], and 1 in the cells [..., N] that kept their own value at their faces.

    The slope comes from the `corrected` differences, and its bounds from the true ones. `dials` come with `crossing`.
    """
    limits = _triples(coefficients.increments), coefficients.threshold, coefficients.room
    increments: Any
    if dials is None:
        true: Any = differences.unbind(-2)
        bounds: Any = neighbour_bounds(true) if at_corners is None else [side.unbind(-2) for side in at_corners]
        slopes: Any = true if corrected is None else corrected.unbind(-2)
        increments, lead = limited_increments(slopes, bounds, limiter, limits), (0.5, 0.5, 0.5)
    else:
        center, rows, crossing = Primitive(*primitive.unbind(-2)), _triples(dials[0]), _triples(dials[1][None])[0]
        by_variable = dialled_increments(center, _triples(differences), rows, crossing, limiter, limits, gamma)
        increments, lead = [torch.stack(face, -2) for face in zip(*by_variable)], rows[8]
    base = primitive
    if hancock_dt is not None:
        center, outward = Primitive(*primitive.unbind(-2)), _triples(coefficients.normal * coefficients.length_per_area)
        base = torch.stack(
            predicted(center, _triples(torch.stack(increments, -2)), outward, lead, hancock_dt, gamma), -2
        )
    faces = [base + increment for increment in increments]
    good = [admissible(Primitive(*face.unbind(-2))) for face in faces]
    fallback = ~(good[0] & good[1] & good[2])
    if first_order is not None:
        fallback = fallback | first_order
    count = fallback.to(primitive.dtype)  # compiled code is slow to store booleans
    return torch.stack([torch.where(count.unsqueeze(-2) > 0, primitive, face) for face in faces], -2), count


def euler_step(
    state: Tensor, dt: Tensor, faces: Tensor, outside: Tensor, coefficients: Coefficients, flux: Flux, gamma: float
) -> Tensor:
    """`state` after `dt` [..., 1 or N], from the states on the two sides of each face."""
    fluxes = flux(Primitive(*faces.unbind(-3)), Primitive(*outside.unbind(-3)), Vector(*coefficients.normal), gamma)
    outflows = [(part * coefficients.length_per_area).unbind(-2) for part in fluxes]
    return torch.stack([old - dt * (a + b + c) for old, (a, b, c) in zip(state.unbind(-2), outflows)], -2)


def wave_rates(primitive: Tensor, boundary: BoundaryFaces | None, coefficients: Coefficients, gamma: float) -> Tensor:
    """One over each cell's step at CFL 1 [..., N]. A ghost counts, since an inflow may be faster than the interior."""
    inside, normal = torch.stack([primitive] * 3, -2), Vector(*coefficients.normal)
    speed = wave_speed(Primitive(*inside.unbind(-3)), normal, gamma)
    if boundary is not None:
        outside = _with_ghosts(inside, boundary, gamma)
        speed = torch.maximum(speed, wave_speed(Primitive(*outside.unbind(-3)), normal, gamma))
    return 0.5 * (speed * coefficients.length_per_area).sum(-2)
