"""Weights files: safetensors, with the network's kind, its scheme and the training config in the header."""

import json
import zlib
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import nn

from mlgrad.errors import InputError
from mlgrad.files import atomic_path
from mlgrad.mesh.generate import MeshSpec
from mlgrad.models.constant import ConstantAlpha
from mlgrad.models.deeponet import DeepONet
from mlgrad.models.equivariant import Equivariant
from mlgrad.models.tuner import Tuner
from mlgrad.solver.settings import Scheme, Time, with_stepping

FORMAT_VERSION = 1
SHIPPED = Path(__file__).parent / "shipped"
BUILT_IN: dict[type[nn.Module], str] = {
    Equivariant: "equivariant",
    DeepONet: "deeponet",
    ConstantAlpha: "constant",
    Tuner: "tuner",
}


class Weights(NamedTuple):
    network: nn.Module
    scheme: Scheme
    config: dict[str, Any]

    def time(self, default: Time, mesh: MeshSpec | None = None) -> Time:
        """`default` with the integrator and CFL number that the weights were made for, if any, unless it is steady."""
        stepping = self.config.get("stepping")
        return default if default.steady or not stepping else with_stepping(default, stepping, mesh)


def shipped_weights() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.safetensors"))


def save_weights(path: str | Path, network: nn.Module, scheme: Scheme, config: dict[str, Any] | None = None) -> None:
    kind = type(network)
    stored = asdict(replace(scheme, flux="rusanov")) | {"flux": None} if callable(scheme.flux) else asdict(scheme)
    tensors = {name: x.detach().to("cpu", copy=True).contiguous() for name, x in network.state_dict().items()}
    header = {
        "format_version": FORMAT_VERSION,
        "network": BUILT_IN.get(kind, f"{kind.__module__}.{kind.__qualname__}"),
        "scheme": stored,
        "config": config or {},
        "checksum": _checksum(tensors),
    }
    with atomic_path(path) as scratch:
        # One key, because safetensors writes several in no fixed order.
        scratch.write_bytes(save(tensors, {"mlgrad": json.dumps(header, default=str)}))


def load_weights(source: str | Path, network: nn.Module | None = None, *, flux: Any = None) -> Weights:
    """Read shipped weights by name, or a file.

    Loading runs no code, so weights of your own class need an instance of it as `network`, and weights trained with
    your own flux function need that as `flux`. A built-in network is always built from the file alone.
    """
    path = SHIPPED / f"{source}.safetensors" if source in shipped_weights() else Path(source).expanduser()
    if not path.is_file():
        raise InputError(
            f"the weights file {source} does not exist; give a file's path or one of: "
            f"{', '.join(['none', *shipped_weights()])}"
        )
    try:
        with safe_open(path, "pt") as file:
            header = json.loads((file.metadata() or {})["mlgrad"])
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        if header["format_version"] > FORMAT_VERSION:
            raise InputError(f"it has format version {header['format_version']}; upgrade mlgrad")
        if header["checksum"] != _checksum(tensors):
            raise ValueError("its values do not match its checksum")
        if not all(x.isfinite().all() for x in tensors.values()):
            raise InputError("it holds values that are not finite")
        if header["scheme"]["flux"] is None and flux is None:
            raise InputError("it was trained with a flux function of your own; pass that to load_weights as `flux`")
        scheme = Scheme(**header["scheme"] | {"flux": header["scheme"]["flux"] or flux})
        network = _build(header["network"], tensors, network)
        if any(x.dtype == torch.float64 for x in tensors.values()):
            network.double()
        network.load_state_dict(tensors)
        return Weights(network, scheme, header["config"])
    except InputError as error:
        raise InputError(f"the weights file {source} cannot be used: {error}") from None
    except (SafetensorError, OSError, KeyError, IndexError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"the weights file {source} is damaged, or does not hold this network's mlgrad weights "
            f"({' '.join(str(error).split())[:200]}); use a weights.safetensors that `mlgrad train` wrote"
        ) from None


def _checksum(tensors: dict[str, torch.Tensor]) -> int:
    """CRC-32 of the values in the order of their names: safetensors alone would not notice a changed bit."""
    return zlib.crc32(b"".join(tensors[name].flatten().view(torch.uint8).numpy().tobytes() for name in sorted(tensors)))


def _build(kind: str, tensors: dict[str, torch.Tensor], given: nn.Module | None) -> nn.Module:
    # Initial values are thrown away, so drawing them must not move the caller's random numbers.
    with torch.random.fork_rng(devices=[]):
        for built_in, name in BUILT_IN.items():
            if name == kind:
                return built_in(len(tensors["hidden.bias"])) if "hidden.bias" in tensors else built_in()
    if given is None:
        raise InputError(
            f"it holds your own network, {kind}, and loading runs no code; name the class with +model._target_={kind}, "
            "or pass an instance to load_weights"
        )
    return given
