"""The stages of the PyTorch step, as pure functions that `torch.compile` takes one at a time.

Compiled as one graph, the step would recompute each neighbour's reconstruction and run slower than eager code.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mlgrad.mesh.geometry import Geometry, gradient_weights
from mlgrad.physics.fluxes import Flux, wave_speed
from mlgrad.physics.gas import Primitive, admissible
from mlgrad.physics.ghosts import ghost_state
from mlgrad.physics.limiters import Limiter
from mlgrad.physics.pointwise import Vector
from mlgrad.physics.reconstruction import correct_in_frame, correct_in_xy, face_values
from mlgrad.solver.boundaries import BoundaryFaces
from mlgrad.solver.settings import Scheme
from mlgrad.solver.stencil import Stencil, directions

# Green-Gauss weighs a difference by 1/2 - alpha and least squares by 1 + alpha.
ALPHA_STRENGTH = {"lsq": 1.0, "gg": -2.0}


class Coefficients(NamedTuple):
    """What a scheme needs from the mesh at every step."""

    increments: Tensor  # [2, 3, N], the `weights` of `face_values`
    threshold: Tensor  # [N], for Venkatakrishnan's limiter
    strength: Tensor  # [N], the factor on alpha: zero in cells that touch a boundary
    normal: Tensor  # [2, 3, N]
    length_per_area: Tensor  # [3, N]


def scheme_coefficients(geometry: Geometry, scheme: Scheme) -> Coefficients:
    weights, to_face = gradient_weights(geometry, scheme.gradient), geometry.to_face[:, :2, None]
    return Coefficients(
        to_face[0] * weights[0] + to_face[1] * weights[1],
        (scheme.k * geometry.area.sqrt()) ** 3,
        ALPHA_STRENGTH[scheme.gradient] * geometry.interior,
        geometry.normal,
        geometry.length / geometry.area,
    )


class _Exchange(torch.autograd.Function):
    """Swap the values [..., 3, N] on the two sides of every face. This is its own transpose: nothing scatters."""

    @staticmethod
    def forward(values: Tensor, twin: Tensor) -> Tensor:
        flat = values.flatten(-2)
        return flat.gather(-1, twin.flatten().expand_as(flat)).view(values.shape)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(inputs[1])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _Exchange.forward(gradient, *ctx.saved_tensors), None


def across_faces(inside: Tensor, twin: Tensor, boundary: BoundaryFaces | None, gamma: float) -> Tensor:
    """What lies beyond each face of `inside` [..., 4, 3, N]: the neighbour's side, or the ghost at a boundary."""
    outside = _Exchange.apply(inside, twin) if inside.requires_grad else _Exchange.forward(inside, twin)
    if boundary is None:
        return outside
    interior = Primitive(*inside.flatten(-2)[..., boundary.slots].unbind(-2))
    ghost = ghost_state(boundary.kind, interior, Primitive(*boundary.prescribed), Vector(*boundary.normal), gamma)
    return outside.flatten(-2).index_copy(-1, boundary.slots, torch.stack(ghost, -2)).view(inside.shape)


def at_faces(values: Tensor) -> Tensor:
    """Cell values [..., N] repeated at the three faces."""
    return values.unsqueeze(-2).expand(*values.shape[:-1], 3, -1)


def neighbour_differences(values: Tensor, twin: Tensor, boundary: BoundaryFaces | None, gamma: float) -> Tensor:
    inside = at_faces(values)
    return across_faces(inside, twin, boundary, gamma) - inside


def learned_differences(network: nn.Module, stencil: Stencil, strength: Tensor) -> Tensor:
    alpha = Primitive(*network(stencil).unbind(-3))
    differences = Primitive(*stencil.differences.unbind(-3))
    if getattr(network, "neighbour_frame", False):
        corrected = correct_in_frame(differences, alpha, strength, Vector(*directions(stencil.to_neighbour)))
    else:
        corrected = correct_in_xy(differences, alpha, strength)
    return torch.stack(corrected, -3)


def reconstruct(
    primitive: Tensor,
    differences: Tensor,
    corrected: Tensor | None,
    coefficients: Coefficients,
    limiter: Limiter,
    first_order: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """The face states [..., 4, 3, N], and which cells [..., N] kept their own value at their faces."""
    weights: Any = tuple(row.unbind(0) for row in coefficients.increments.unbind(0))
    true: Any = differences.unbind(-2)
    slopes: Any = true if corrected is None else corrected.unbind(-2)
    faces = face_values(primitive, true, slopes, weights, limiter, coefficients.threshold)
    good = [admissible(Primitive(*face.unbind(-2))) for face in faces]
    fallback = ~(good[0] & good[1] & good[2])
    if first_order is not None:
        fallback = fallback | first_order
    return torch.stack([torch.where(fallback.unsqueeze(-2), primitive, face) for face in faces], -2), fallback


def rate_of_change(
    faces: Tensor, twin: Tensor, boundary: BoundaryFaces | None, coefficients: Coefficients, flux: Flux, gamma: float
) -> Tensor:
    """d(conserved)/dt [..., 4, N] from the face states."""
    outside = across_faces(faces, twin, boundary, gamma)
    fluxes = flux(Primitive(*faces.unbind(-3)), Primitive(*outside.unbind(-3)), Vector(*coefficients.normal), gamma)
    return torch.stack([-(part * coefficients.length_per_area).sum(-2) for part in fluxes], -2)


def wave_rates(
    primitive: Tensor, twin: Tensor, boundary: BoundaryFaces | None, coefficients: Coefficients, gamma: float
) -> Tensor:
    """One over each cell's step at CFL 1 [..., N]. A ghost counts, since an inflow may be faster than the interior."""
    inside, normal = at_faces(primitive), Vector(*coefficients.normal)
    speed = wave_speed(Primitive(*inside.unbind(-3)), normal, gamma)
    if boundary is not None:
        in_place = torch.arange(twin.numel(), device=twin.device).view_as(twin)
        outside = across_faces(inside, in_place, boundary, gamma)
        speed = torch.maximum(speed, wave_speed(Primitive(*outside.unbind(-3)), normal, gamma))
    return 0.5 * (speed * coefficients.length_per_area).sum(-2)
