"""An optimiser for networks so small that the covariance of their whole gradient fits in memory."""

import logging
from typing import Any

import torch
from torch import Tensor

log = logging.getLogger(__name__)

MAX_PARAMETERS = 4096
MOMENTUM, MEMORY, COVARIANCE_MEMORY = 0.9, 0.99, 0.998
UPDATES_PER_BASIS = 20


class Soap(torch.optim.Optimizer):
    """Adam along the eigenvectors of the gradient's covariance: SOAP (Vyas et al. 2024) on one vector, unfactored."""

    def __init__(self, parameters: list[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    def step(self, closure: Any = None) -> Any:
        loss = closure() if closure else None
        (vector,) = self.param_groups[0]["params"]
        gradient, state = vector.grad, self.state[vector]
        if not state:
            basis = torch.eye(len(vector)).to(vector)
            state.update(updates=0, mean=0 * gradient, square=0 * gradient, covariance=0 * basis, basis=basis)
        state["updates"] = updates = state["updates"] + 1
        basis = state["basis"]
        state["mean"].lerp_(gradient, 1 - MOMENTUM)
        state["square"].lerp_((gradient @ basis).square(), 1 - MEMORY)
        state["covariance"].lerp_(gradient.outer(gradient), 1 - COVARIANCE_MEMORY)
        size = (state["square"] / (1 - MEMORY**updates)).sqrt()
        # Directions that no gradient has taken yet would otherwise get whole steps of round-off.
        direction = basis @ (state["mean"] @ basis / (size + 1e-3 * size.mean() + 1e-12))
        vector.sub_(direction, alpha=self.param_groups[0]["lr"] / (1 - MOMENTUM**updates))
        if updates % UPDATES_PER_BASIS == 0:
            state["basis"] = torch.linalg.eigh(state["covariance"].double())[1].to(vector).contiguous()
            state["square"] = state["square"] @ (basis.T @ state["basis"]).square()
        return loss


def soap_or_adam(parameters: list[Tensor], lr: float) -> torch.optim.Optimizer:
    """The default recipe has SOAP, and must still take any network."""
    if (count := len(parameters[0])) <= MAX_PARAMETERS:
        return Soap(parameters, lr)
    log.warning(
        "SOAP takes up to %d parameters and this network has %d, so it is trained with Adam", MAX_PARAMETERS, count
    )
    return torch.optim.Adam(parameters, lr)
