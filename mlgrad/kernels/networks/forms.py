"""Which networks run inside the kernels."""

from torch import Tensor, nn

from mlgrad.kernels.layout.tables import pack_table
from mlgrad.kernels.networks import constant, deeponet, equivariant, tuner
from mlgrad.models.constant import ConstantAlpha
from mlgrad.models.deeponet import DeepONet
from mlgrad.models.equivariant import Equivariant
from mlgrad.models.tuner import Tuner
from mlgrad.physics.pointwise import Formula
from mlgrad.solver.discretization import Discretization
from mlgrad.solver.settings import Scheme

# Each class's `pack` and `evaluate`. A subclass may compute something else, so only the class itself counts.
FORMS: dict[type, tuple[Formula, Formula]] = {
    ConstantAlpha: (constant.pack, constant.evaluate),
    DeepONet: (deeponet.pack, deeponet.evaluate),
    Equivariant: (equivariant.pack, equivariant.evaluate),
    Tuner: (tuner.pack, tuner.evaluate),
}


def runs_in_kernels(scheme: Scheme, network: nn.Module | None) -> bool:
    return (network is None or type(network) in FORMS) and not callable(scheme.flux)


def network_formula(discretization: Discretization) -> Formula | None:
    return None if discretization.network is None else FORMS[type(discretization.network)][1]


def pack_network(discretization: Discretization) -> tuple[Tensor, Tensor]:
    """The parameters and the table of features; a value of each with no network."""
    network, nothing = discretization.network, discretization.geometry.area.new_zeros(1, 1)
    parameters, features = (
        (nothing[0], nothing) if network is None else FORMS[type(network)][0](network, discretization)
    )
    return parameters, pack_table(features)
