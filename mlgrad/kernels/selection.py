"""Which engine runs a simulation."""

from collections.abc import Callable

import torch
from torch import nn

from mlgrad.errors import InputError, require_choice
from mlgrad.kernels.networks import runs_in_kernel
from mlgrad.solver.engine import Engine, TorchEngine
from mlgrad.solver.settings import Scheme
from mlgrad.solver.simulator import Simulator

ENGINES = ("auto", "torch", "numba")


def build_engine(
    name: str, scheme: Scheme, network: nn.Module | None, threads: int | None, simulator_on: Callable[[str], Simulator]
) -> Engine:
    """The engine called `name`; for `auto`, the fastest that can do the job. `simulator_on` takes a device."""
    require_choice("engine", name, ENGINES)
    fused = runs_in_kernel(network) and not callable(scheme.flux)
    if name not in ("auto", "torch") and not fused:
        raise InputError(f"engine={name} runs only the built-in networks and fluxes; use engine=torch or engine=auto")
    if name == "torch" or not fused:
        return TorchEngine(simulator_on("cuda" if torch.cuda.is_available() else "cpu"))

    from mlgrad.kernels.cpu import NumbaEngine

    return NumbaEngine(simulator_on("cpu"), threads)
