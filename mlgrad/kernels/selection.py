"""Which engine runs a simulation."""

import importlib.util
import logging
from collections.abc import Callable

import torch
from torch import Tensor, nn

from mlgrad.errors import InputError, require_choice
from mlgrad.kernels.packing import runs_in_kernel
from mlgrad.mesh.mesh import Mesh
from mlgrad.solver.chunks import marcher_for
from mlgrad.solver.engine import Engine, TorchEngine
from mlgrad.solver.marching import Progress
from mlgrad.solver.settings import Scheme, Time
from mlgrad.solver.simulator import Simulator

log = logging.getLogger(__name__)

ENGINES = ("auto", "torch", "numba", "cuda")
GPU_CELLS = 20_000  # an estimate: with fewer, the CPU takes a step in the time that launching its kernels does
TRIAL_CFL, TRIAL_STEPS = 0.5, 3
TRIAL_TOLERANCE = 1e-3  # relative to the change over the trial

_cuda_verdicts: dict[tuple[object, ...], bool] = {}  # for each set of kernels that this process has tried


def build_engine(
    name: str,
    scheme: Scheme,
    time: Time,
    network: nn.Module | None,
    threads: int | None,
    simulator_on: Callable[[str], Simulator],
    mesh: Mesh,
    start: Tensor,
) -> Engine:
    """The engine called `name`; for `auto`, the fastest that can do the job. `simulator_on` takes a device."""
    require_choice("engine", name, ENGINES)
    fused = runs_in_kernel(network) and not callable(scheme.flux)
    if name not in ("auto", "torch") and not fused:
        raise InputError(f"engine={name} runs only the built-in networks and fluxes; use engine=torch or engine=auto")
    if name == "torch" or not fused:
        return TorchEngine(simulator_on("cuda" if torch.cuda.is_available() else "cpu"))
    if name == "cuda":
        return _cuda_engine(simulator_on)
    if name == "auto" and mesh.cells >= GPU_CELLS and torch.cuda.is_available():
        kernels = (scheme.limiter, scheme.flux, type(network), time.integrator, start.dtype)
        if engine := _trusted_cuda_engine(kernels, time.integrator, simulator_on, mesh, start):
            return engine

    from mlgrad.kernels.cpu import NumbaEngine

    return NumbaEngine(simulator_on("cpu"), threads, time)


def _cuda_engine(simulator_on: Callable[[str], Simulator]) -> Engine:
    if importlib.util.find_spec("numba_cuda") is None:
        raise InputError("engine=cuda needs numba-cuda: pip install '.[cuda]', or use engine=numba")

    from numba import config

    simulated = config.ENABLE_CUDASIM  # type: ignore[attr-defined]
    if not simulated and not torch.cuda.is_available():
        raise InputError(
            f"engine=cuda needs an NVIDIA GPU, and PyTorch {torch.__version__} finds none: install a CUDA build of "
            "PyTorch and check the driver with nvidia-smi, or use engine=numba"
        )

    from mlgrad.kernels.cuda import CudaEngine
    from mlgrad.kernels.cuda_kernels import cuda

    if not cuda.is_available():
        raise InputError("engine=cuda: Numba cannot use the GPU; install a driver for CUDA 13, or use engine=numba")
    return CudaEngine(simulator_on("cpu" if simulated else "cuda"))


def _trusted_cuda_engine(
    kernels: tuple[object, ...], integrator: str, simulator_on: Callable[[str], Simulator], mesh: Mesh, start: Tensor
) -> Engine | None:
    if _cuda_verdicts.get(kernels) is False:
        return None
    try:
        engine = _cuda_engine(simulator_on)
        if kernels not in _cuda_verdicts:
            _check_against_pytorch(engine, integrator, simulator_on("cpu"), mesh, start)
    except Exception as error:  # drivers and compilers fail in many ways, and the CPU can still do the job
        log.warning(f"engine=auto declines the CUDA engine and runs on the CPU: {error}")
        _cuda_verdicts[kernels] = False
        return None
    _cuda_verdicts[kernels] = True
    return engine


def _check_against_pytorch(engine: Engine, integrator: str, simulator: Simulator, mesh: Mesh, start: Tensor) -> None:
    # A uniform flow would test little. Scaling a cell's whole state keeps it admissible.
    rough = start * (1 + 0.1 * torch.rand(mesh.cells, generator=torch.Generator().manual_seed(0)))
    trial = Time(integrator, cfl=TRIAL_CFL, steps=TRIAL_STEPS)

    def change(candidate: Engine) -> Tensor:
        marcher = marcher_for(candidate)(candidate, mesh, simulator.scheme, trial, simulator.gamma, Progress(rough))
        marcher.advance(None, None, False)
        return (marcher.progress().conserved - rough).double()

    found, expected = change(engine), change(TorchEngine(simulator))
    error = float(((found - expected).norm(dim=1) / expected.norm(dim=1)).max())
    if not error <= TRIAL_TOLERANCE:
        raise ArithmeticError(f"over {TRIAL_STEPS} steps it differs from PyTorch by {error:.2g} of the change")
