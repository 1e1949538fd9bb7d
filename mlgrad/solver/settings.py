"""What the user chooses about a run: the scheme, the time stepping and the boundary conditions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from mlgrad.errors import InputError, require_choice, require_count, require_number

if TYPE_CHECKING:
    from mlgrad.mesh.generate import MeshSpec

GRADIENTS = ("lsq", "gg")
LIMITERS = ("venkatakrishnan", "barth_jespersen", "mlp", "none")
FLUXES = ("rusanov", "hllc")
KINDS_WITH_STATE = ("supersonic_inflow", "subsonic_inflow", "subsonic_outflow", "farfield")
BOUNDARY_KINDS = (*KINDS_WITH_STATE, "supersonic_outflow", "slip_wall")

# Shu and Osher's form: each stage takes an Euler step at `time + offset * dt` from the stage before, and blends it
# with the step's first state. Each entry is (weight of the Euler step, offset).
INTEGRATORS = {
    "euler": ((1.0, 0.0),),
    "ssprk2": ((1.0, 0.0), (1 / 2, 1.0)),
    "ssprk3": ((1.0, 0.0), (1 / 4, 1.0), (2 / 3, 0.5)),
    "hancock": ((1.0, 0.5),),  # its face states are predicted to the middle of the step
}


def step_lengths(integrator: str, dt: Any, zero: Any = 0.0) -> tuple[Any, Any]:
    """What a network is told of the step: its length if it is Euler's, and if it is Hancock's."""
    return dt if integrator == "euler" else zero, dt if integrator == "hancock" else zero


@dataclass(frozen=True)
class Scheme:
    """The spatial scheme. `k` is Venkatakrishnan's constant; `flux` may be a function like `flux_rusanov`.

    The gradient is multiplied by `steepening`, and the limiter's bounds by `room`. A network is evaluated at the start
    of every `refresh`-th step, and its outputs hold until the next.
    """

    gradient: str = "lsq"
    limiter: str = "venkatakrishnan"
    flux: str | Callable[..., Any] = "rusanov"
    k: float = 0.0
    steepening: float = 1.0
    room: float = 1.0
    refresh: int = 1

    def __post_init__(self) -> None:
        require_choice("scheme.gradient", self.gradient, GRADIENTS)
        require_choice("scheme.limiter", self.limiter, LIMITERS)
        if not callable(self.flux):
            require_choice("scheme.flux", self.flux, FLUXES)
        require_number("scheme.k", self.k, least=0)
        require_number("scheme.steepening", self.steepening, above=0)
        require_number("scheme.room", self.room, above=0)
        require_count("scheme.refresh", self.refresh)


@dataclass(frozen=True)
class Time:
    """How to step and when to stop.

    The step is `co` * min(sqrt(area)), or adapts to `cfl` * min(2 area / sum(wave speed * face length)). The run stops
    at `end` or after `steps` in all, whichever comes first. A `steady` run gives each cell its own step, and stops when
    the residual has fallen to `tolerance` times its peak or has stalled.
    """

    integrator: str = "euler"
    co: float | None = None
    cfl: float | None = None
    end: float | None = None
    steps: int | None = None
    steady: bool = False
    tolerance: float = 1e-5

    def __post_init__(self) -> None:
        require_choice("time.integrator", self.integrator, INTEGRATORS)
        require_choice("time.steady", self.steady, (True, False))
        for key in ("co", "cfl", "end"):
            if getattr(self, key) is not None:
                require_number(f"time.{key}", getattr(self, key), above=0)
        require_number("time.tolerance", self.tolerance, above=0)
        if self.steps is not None:
            require_count("time.steps", self.steps, least=0)
        if (self.co is None) == (self.cfl is None):
            raise InputError("give exactly one of time.co (a constant step) and time.cfl (an adaptive one)")
        if self.steady and self.cfl is None:
            raise InputError("time.steady=true takes local steps, so it needs time.cfl in place of time.co")
        if self.steady and self.integrator == "hancock":
            raise InputError("time.integrator=hancock needs one step for all cells; use ssprk2 in a steady run")
        if self.steady and self.end is not None:
            raise InputError("a steady run has no time.end; cap it with time.steps, or set time.steady=false")
        if not self.steady and self.end is None and self.steps is None:
            raise InputError("the run would never stop: give time.end, time.steps or time.steady=true")


def with_stepping(time: Time, stepping: object, mesh: "MeshSpec | None" = None) -> Time:
    """`time` with the keys `integrator` and `cfl`, or with `delaunay_cfl` for that on a generated Delaunay mesh.

    There the step is set by a few stray small cells, which stand a far larger CFL number than a patch of them would.
    """
    if not isinstance(stepping, Mapping) or set(stepping) - {"delaunay_cfl"} != {"integrator", "cfl"}:
        raise InputError(f"a stepping must be {{integrator:NAME,cfl:NUMBER}}, not {stepping!r}")
    irregular = mesh is not None and mesh.path is None and mesh.style == "delaunay"
    cfl = stepping.get("delaunay_cfl", stepping["cfl"]) if irregular else stepping["cfl"]
    return replace(time, integrator=stepping["integrator"], co=None, cfl=cfl)


@dataclass(frozen=True)
class Boundary:
    """The condition on one group of faces.

    `state` is the prescribed (density, u, v, pressure): four numbers, a tensor, or a function of the faces' midpoints
    and the time, f(x [B], y [B], t) -> [4, B]. With `varies_in_time=False` the function is called only once.
    """

    kind: str
    state: Any = None
    varies_in_time: bool = True

    def __post_init__(self) -> None:
        require_choice("boundary kind", self.kind, BOUNDARY_KINDS)
        if self.state is None and self.kind in KINDS_WITH_STATE:
            raise InputError(f"a {self.kind} boundary needs a state [density, u, v, pressure]")
