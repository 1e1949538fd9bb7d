"""The baseline with no network."""

import torch
from torch import Tensor, nn

from mlgrad.errors import require_number
from mlgrad.solver.correction import Network
from mlgrad.solver.stencil import Stencil


class ConstantAlpha(Network):
    """The same alpha everywhere, which only scales the gradient."""

    def __init__(self, alpha: float = 0.2) -> None:
        super().__init__()
        require_number("model.alpha", alpha)
        self.alpha = nn.Parameter(torch.tensor(float(alpha)))

    def forward(self, stencil: Stencil) -> Tensor:
        return self.alpha.expand_as(stencil.differences)
