"""The terms of the loss, as docs/method.md gives them. Each is a mean over the batch, so devices can share one."""

from collections.abc import Iterable

import torch
from torch import Tensor

from mlgrad.physics.gas import Primitive, entropy, to_primitive
from mlgrad.physics.penalties import slope_growth, squared_entropy_made
from mlgrad.physics.pointwise import Vector


def loss_l2(conserved: Tensor, target: Tensor, gamma: float) -> Tensor:
    """The paper's data term: the relative 2-norm of the error in the primitives, in percent. States are [B, 4, N]."""
    reference = to_primitive(target, gamma)
    error = torch.linalg.vector_norm(to_primitive(conserved, gamma) - reference, dim=(1, 2))
    return 100 * (error / torch.linalg.vector_norm(reference, dim=(1, 2))).mean()


def loss_log_l1(conserved: Tensor, target: Tensor, gamma: float) -> Tensor:
    """The logarithm of the mean absolute error in the primitives: weak and strong flows then count alike."""
    error = (to_primitive(conserved, gamma) - to_primitive(target, gamma)).abs().mean(dim=(1, 2))
    return (error + 1e-20).log().mean()


def with_entropy(conserved: Tensor, gamma: float) -> tuple[Tensor, Tensor]:
    """The primitives followed by the entropy's flux [B, 6, N], and the entropy [B, N]."""
    primitive = to_primitive(conserved, gamma)
    eta = entropy(Primitive(*primitive.unbind(1)), gamma)
    return torch.cat([primitive, eta[:, None] * primitive[:, 1:3]], dim=1), eta


def loss_tvd(before: Tensor, after: Tensor) -> Tensor:
    """The summed growth in the size of the primitives' gradients [B, 4, 2, N] over one step."""
    return slope_growth(Vector(*before.unbind(2)), Vector(*after.unbind(2))).sum(dim=(1, 2)).mean()


def loss_entropy(change: Tensor, flux_before: Tensor, flux_after: Tensor, area: Tensor, dt: Tensor) -> Tensor:
    """The mean squared entropy made in a cell, from its change [B, N], its flux's gradients [B, 2, 2, N], dt [B, 1]."""
    xx, _, _, yy = (flux_before + flux_after).flatten(1, 2).unbind(1)
    return squared_entropy_made(change, xx + yy, area, dt).mean()


def loss_reg(parameters: Iterable[Tensor]) -> Tensor:
    return torch.cat([parameter.flatten() for parameter in parameters]).abs().sum()
