"""Which engine runs a simulation."""

import importlib.util
import logging
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mlgrad.errors import InputError, require_choice
from mlgrad.kernels.networks.forms import form_of
from mlgrad.solver.engine import Engine
from mlgrad.solver.marching.chunks import start_marcher
from mlgrad.solver.marching.loop import Progress
from mlgrad.solver.pytorch.engine import TorchEngine
from mlgrad.solver.pytorch.simulator import Simulator
from mlgrad.solver.settings import Time

log = logging.getLogger(__name__)

GPU_CELLS = 20_000  # an estimate: with fewer, the CPU takes a step in the time that launching its kernels does
TRIAL_CFL, TRIAL_STEPS = 0.5, 3
TRIAL_TOLERANCE = 1e-3  # relative to the change over the trial

_cuda_verdicts: dict[tuple[object, ...], bool] = {}  # for each set of kernels that this process has tried


class Request(NamedTuple):
    simulator_on: Callable[[str], Simulator]  # takes a device
    fused: bool  # the kernels have its flux and its network's correction
    settings: Time
    threads: int | None
    start: Tensor


def build_engine(name: str, request: Request) -> Engine:
    require_choice("engine", name, ENGINES)
    build, needs_kernels = ENGINES[name]
    if needs_kernels and not request.fused:
        raise InputError(
            f"engine={name} runs only the built-in fluxes and corrections; use engine=torch or engine=auto"
        )
    return build(request)


def _fastest_engine(request: Request) -> Engine:
    if not request.fused:
        return _torch_engine(request)
    worth_a_gpu = request.start.shape[1] >= GPU_CELLS and torch.cuda.is_available()
    return (_trusted_cuda_engine(request) if worth_a_gpu else None) or _numba_engine(request)


def _torch_engine(request: Request) -> Engine:
    return TorchEngine(request.simulator_on("cuda" if torch.cuda.is_available() else "cpu"), request.settings)


def _numba_engine(request: Request) -> Engine:
    from mlgrad.kernels.cpu.engine import NumbaEngine

    return NumbaEngine(request.simulator_on("cpu"), request.settings, request.threads)


def _cuda_engine(request: Request) -> Engine:
    if importlib.util.find_spec("numba_cuda") is None:
        raise InputError("engine=cuda needs numba-cuda: pip install '.[cuda]', or use engine=numba")

    from numba import config

    simulated = config.ENABLE_CUDASIM  # type: ignore[attr-defined]
    if not simulated and not torch.cuda.is_available():
        raise InputError(
            f"engine=cuda needs an NVIDIA GPU, and PyTorch {torch.__version__} finds none: install a CUDA build of "
            "PyTorch and check the driver with nvidia-smi, or use engine=numba"
        )

    from mlgrad.kernels.cuda.engine import CudaEngine
    from mlgrad.kernels.cuda.loops import cuda

    if not cuda.is_available():
        raise InputError("engine=cuda: Numba cannot use the GPU; install a driver for CUDA 13, or use engine=numba")
    return CudaEngine(request.simulator_on("cpu" if simulated else "cuda"), request.settings)


# What builds each engine, and whether it runs only what the kernels can.
ENGINES: dict[str, tuple[Callable[[Request], Engine], bool]] = {
    "auto": (_fastest_engine, False),
    "torch": (_torch_engine, False),
    "numba": (_numba_engine, True),
    "cuda": (_cuda_engine, True),
}


def _trusted_cuda_engine(request: Request) -> Engine | None:
    simulator, integrator = request.simulator_on("cpu"), request.settings.integrator
    network = form_of(simulator.network), type(simulator.correction)
    kernels = (simulator.limiter, simulator.flux, *network, integrator, request.start.dtype)
    if _cuda_verdicts.get(kernels) is False:
        return None
    try:
        engine = _cuda_engine(request)
        if kernels not in _cuda_verdicts:
            _check_against_pytorch(engine, integrator, simulator, request.start)
    except Exception as error:  # drivers and compilers fail in many ways, and the CPU can still do the job
        log.warning(f"engine=auto declines the CUDA engine and runs on the CPU: {error}")
        _cuda_verdicts[kernels] = False
        return None
    _cuda_verdicts[kernels] = True
    return engine


def _check_against_pytorch(engine: Engine, integrator: str, simulator: Simulator, start: Tensor) -> None:
    # A uniform flow would test little. Scaling a cell's whole state keeps it admissible.
    rough = start * (1 + 0.1 * torch.rand(start.shape[1], generator=torch.Generator().manual_seed(0)))
    trial = Time(integrator, cfl=TRIAL_CFL, steps=TRIAL_STEPS)

    def change(candidate: Engine) -> Tensor:
        marcher = start_marcher(candidate, trial, Progress(rough))
        marcher.advance(None, None, False)
        return (marcher.progress().conserved - rough).double()

    found, expected = change(engine), change(TorchEngine(simulator, trial))
    error = float(((found - expected).norm(dim=1) / expected.norm(dim=1)).max())
    if not error <= TRIAL_TOLERANCE:
        raise ArithmeticError(f"over {TRIAL_STEPS} steps it differs from PyTorch by {error:.2g} of the change")
