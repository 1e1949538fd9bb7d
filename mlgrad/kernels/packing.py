"""A scheme and its network, as the kernels take them.

Each `_pack_*` lays out a network's `parameters` and its table of `features`: whatever depends on the mesh alone, and so
is computed once.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from mlgrad.kernels import networks, reconstruct
from mlgrad.kernels.reconstruct import Part
from mlgrad.kernels.tables import pack_table
from mlgrad.models.constant import ConstantAlpha
from mlgrad.models.deeponet import DeepONet
from mlgrad.models.equivariant import Equivariant, shape_inputs
from mlgrad.models.tuner import FACE_ROWS, Tuner, outline
from mlgrad.physics.limiters import LIMITERS
from mlgrad.physics.reconstruction import DIAL_ROWS
from mlgrad.solver.simulator import Simulator
from mlgrad.solver.stencil import directions


def _grouped(network: Equivariant | Tuner, shape: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The hidden units in groups of four, filled up with units that do nothing.

    Gives their weights [groups, inputs, 4] and the head's [groups, 4, outputs], and what the bias and the inputs
    `shape` add to them [groups, 3, 4, N].
    """
    hidden, outputs = network.hidden, network.head.out_features
    units = torch.cat([hidden.weight, hidden.bias[:, None], network.head.weight.T], 1)
    groups = nn.functional.pad(units, (0, 0, 0, -network.width % 4)).unflatten(0, (-1, 4))
    varying, fixed, bias, head = groups.split([hidden.in_features - len(shape), len(shape), 1, outputs], 2)
    return varying.transpose(1, 2), head, (torch.tensordot(fixed, shape, 1) + bias[..., None]).transpose(1, 2)


def _fields(*parts: Tensor) -> Tensor:
    return torch.cat([part.reshape(-1, part.shape[-1]) for part in parts])


def _pack_equivariant(network: Equivariant, simulator: Simulator) -> tuple[Tensor, Tensor]:
    weights, head, offsets = _grouped(network, shape_inputs(simulator.shape))
    parameters = torch.cat([network.head.bias, torch.cat([weights, head], 1).flatten()])
    return parameters, _fields(directions(simulator.geometry.to_neighbour), simulator.geometry.area.rsqrt(), offsets)


def _pack_tuner(network: Tuner, simulator: Simulator) -> tuple[Tensor, Tensor]:
    normal, gradient, rate, shape = outline(simulator.geometry)
    weights, head, offsets = _grouped(network, shape)
    bias = network.head.bias[:FACE_ROWS].repeat_interleave(3), network.head.bias[FACE_ROWS:]
    parameters = torch.cat([*bias, torch.cat([weights, head.transpose(1, 2)], 1).flatten()])
    return parameters, _fields(normal, simulator.geometry.crossing, gradient, rate, offsets)


def _pack_deeponet(network: DeepONet, simulator: Simulator) -> tuple[Tensor, Tensor]:
    named = dict(network.named_parameters())

    def layer(name: str) -> list[Tensor]:
        return [named[f"{name}.bias"], named[f"{name}.weight"].T.flatten()]

    parts = layer("branch.0")
    for block in ("branch.1", "branch.2"):
        parts += [*layer(f"{block}.inner"), *layer(f"{block}.outer"), named[f"{block}.slope"]]
    return torch.cat(parts + layer("head")), network.trunk(simulator.shape[0])


def _pack_constant(network: ConstantAlpha, simulator: Simulator) -> tuple[Tensor, Tensor]:
    return network.alpha[None], simulator.geometry.area.new_zeros(1, 1)


class Form(NamedTuple):
    """How the kernels run one class of network."""

    pack: Part
    evaluate: Part
    increments: Part
    rows: int  # of three values each, in the table `held`


FORMS: dict[type, Form] = {
    ConstantAlpha: Form(_pack_constant, networks.evaluate_constant, reconstruct.increments_in_xy, 4),
    DeepONet: Form(_pack_deeponet, networks.evaluate_deeponet, reconstruct.increments_in_xy, 4),
    Equivariant: Form(_pack_equivariant, networks.evaluate_equivariant, reconstruct.increments_in_frame, 4),
    Tuner: Form(_pack_tuner, networks.evaluate_tuner, reconstruct.increments_dialled, DIAL_ROWS),
}


def runs_in_kernel(network: nn.Module | None) -> bool:
    """A subclass may compute something else, so only the built-in classes themselves do."""
    return network is None or type(network) in FORMS


def network_form(simulator: Simulator) -> Form | None:
    return FORMS.get(type(simulator.network))


def pack_network(simulator: Simulator) -> tuple[Tensor, Tensor]:
    """The parameters and the table of features; a value of each with no network."""
    form, nothing = network_form(simulator), simulator.geometry.area.new_zeros(1, 1)
    parameters, features = form.pack(simulator.network, simulator) if form else (nothing[0], nothing)
    return parameters, pack_table(features)


def reconstruction_parts(simulator: Simulator, predict: bool) -> tuple[Part, Part, Part, Part]:
    """The functions that `limited_faces` is compiled with."""
    form = network_form(simulator)
    return (
        LIMITERS[simulator.scheme.limiter],
        reconstruct.bounds_from_corners if simulator.rings else reconstruct.bounds_from_neighbours,
        form.increments if form else reconstruct.increments_plain,
        reconstruct.predict_hancock if predict else reconstruct.predict_nothing,
    )
