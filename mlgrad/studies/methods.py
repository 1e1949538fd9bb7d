"""The schemes that a study compares, and those that serve as its references."""

from dataclasses import dataclass, field

from torch import nn

from mlgrad.models.constant import ConstantAlpha
from mlgrad.solver.settings import Scheme

ALPHAS = (0.1, 0.2, 0.3)


@dataclass(frozen=True)
class Method:
    """A scheme with a network, a constant alpha or neither. Methods that differ only in name share their runs."""

    name: str = field(compare=False)
    scheme: Scheme
    network: nn.Module | None = None
    alpha: float | None = None

    def alpha_model(self) -> nn.Module | None:
        return self.network if self.alpha is None else ConstantAlpha(self.alpha)


FINE = Method("fine reference", Scheme("lsq", "barth_jespersen", "hllc"))


def classical(gradient: str, name: str = "classical") -> Method:
    """The paper's baseline. Split once, it is also the paper's reference."""
    return Method(name, Scheme(gradient, "venkatakrishnan", "rusanov"))


def without_network(gradient: str) -> list[Method]:
    """What one would try before a network. Of the constant alphas, a study reports the best."""
    return [
        Method("barth_jespersen", Scheme(gradient, "barth_jespersen", "rusanov")),
        *(Method("constant_alpha", classical(gradient).scheme, alpha=alpha) for alpha in ALPHAS),
        Method("hllc_barth_jespersen", Scheme(gradient, "barth_jespersen", "hllc")),
    ]
