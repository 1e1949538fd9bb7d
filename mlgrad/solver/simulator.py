"""The differentiable finite volume step."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from mlgrad.errors import InputError, require_choice, require_count, require_number
from mlgrad.mesh.geometry import gradient_weights, stencil_geometry
from mlgrad.mesh.mesh import Mesh
from mlgrad.mesh.vertices import vertex_rings
from mlgrad.physics.fluxes import FLUXES
from mlgrad.physics.limiters import LIMITERS
from mlgrad.solver import stages
from mlgrad.solver.boundaries import BoundaryConditions, BoundaryFaces
from mlgrad.solver.compiling import compiled_stage
from mlgrad.solver.settings import INTEGRATORS, Boundary, Scheme, step_lengths
from mlgrad.solver.stencil import Stencil, stencil_shape


class Simulator:
    """Steps conserved states [..., 4, N] on one mesh, with no copy to the host.

    Gradients flow to the state, the network, the boundary states and the node positions `points` [P, 2]. A cell whose
    face states would be inadmissible falls back to first order. The further guards of a `Simulation` have to look at
    the result, so they are not here.
    """

    def __init__(
        self,
        mesh: Mesh,
        scheme: Scheme | None = None,
        network: nn.Module | None = None,
        boundaries: Mapping[str, Boundary] | None = None,
        *,
        gamma: float = 1.4,
        points: Tensor | None = None,
        dtype: torch.dtype = torch.float32,
        device: torch.device | str = "cpu",
        compiled: bool = False,
    ) -> None:
        require_number("gamma", gamma, above=1)
        self.scheme = scheme = scheme or Scheme()
        self.network, self.gamma, self.compiled = network, float(gamma), compiled
        exact = stencil_geometry(mesh, points)
        self.geometry = exact.to(dtype, device)
        self.conditions = BoundaryConditions(mesh, boundaries or {}, exact, points, dtype, device)
        self.coefficients = stages.scheme_coefficients(exact, scheme, self.geometry.area)
        self.rings = [torch.from_numpy(x).to(device) for x in vertex_rings(mesh)] if scheme.limiter == "mlp" else None
        self._sets_dials = getattr(network, "sets_dials", False)
        if self._sets_dials and self.rings:
            raise InputError("the tuner network sets bounds of its own, so it cannot run with scheme.limiter=mlp")
        self._smallest_size = float(exact.area.detach().min().sqrt())
        self._limiter = LIMITERS[scheme.limiter]
        self._flux = scheme.flux if callable(scheme.flux) else FLUXES[scheme.flux]

    def constant_step(self, co: float) -> float:
        return co * self._smallest_size

    def step(
        self, conserved: Tensor, dt: float | Tensor, time: float = 0.0, integrator: str = "euler", steps: int = 1
    ) -> Tensor:
        """The state after `steps` steps of `dt`, which may be a tensor that broadcasts to [..., 1, N].

        The network is evaluated in the first of them, and then as often as `scheme.refresh` says.
        """
        require_count("steps", steps, least=0)
        held = None
        for step in range(steps):
            now = self._later(time, step, dt)
            if step % self.scheme.refresh == 0:
                held = self.evaluate(conserved, now, *step_lengths(integrator, dt))
            conserved = self.step_holding(held, conserved, dt, now, integrator)
        return conserved

    def step_holding(
        self, held: Tensor | None, conserved: Tensor, dt: float | Tensor, time: float, integrator: str
    ) -> Tensor:
        require_choice("integrator", integrator, INTEGRATORS)
        state = conserved
        for weight, offset in INTEGRATORS[integrator]:
            now = self._later(time, offset, dt)
            state, _ = self.stage(state, conserved, weight, dt, now, held, integrator == "hancock")
        return state

    def evaluate(
        self, conserved: Tensor, time: float, euler_dt: float | Tensor = 0.0, hancock_dt: float | Tensor = 0.0
    ) -> Tensor | None:
        """What the network gives the stages [..., rows, 3, N]: its dials, or its alpha as the gradient takes it."""
        if self.network is None:
            return None
        stencil = self._stencil(*self._differences(conserved, self.conditions.at(time)), euler_dt)
        if self._sets_dials:
            return self._run(stages.dial_settings, self.network, stencil, self.geometry, self._per_cell(hancock_dt))
        return self._run(stages.scaled_alpha, self.network, stencil, self.coefficients.strength)

    def stage(
        self,
        state: Tensor,
        start: Tensor,
        weight: float,
        dt: float | Tensor,
        time: float,
        held: Tensor | None,
        predict: bool,
        first_order: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """One entry of INTEGRATORS, and 1 in the cells [..., N] that it took at first order."""
        boundary, dt = self.conditions.at(time), self._per_cell(dt)
        faces, fallback = self.reconstruct(state, boundary, held, dt if predict else None, first_order)
        outside = self._run(stages.across_faces, faces, self.geometry.twin, boundary, self.gamma, gathers=True)
        stepped = self._run(stages.euler_step, state, dt, faces, outside, self.coefficients, self._flux, self.gamma)
        return (stepped if weight == 1 else torch.lerp(start, stepped, weight)), fallback

    def reconstruct(
        self,
        conserved: Tensor,
        boundary: BoundaryFaces | None,
        held: Tensor | None = None,
        hancock_dt: Tensor | None = None,
        first_order: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        primitive, differences = self._differences(conserved, boundary)
        corrected = dials = at_corners = None
        if held is not None and self._sets_dials:
            dials = held, self.geometry.crossing
        elif held is not None:
            frames = self.geometry.to_neighbour if getattr(self.network, "neighbour_frame", False) else None
            corrected = self._run(stages.learned_differences, differences, held, frames)
        if self.rings:
            at_corners = self._run(stages.room_at_corners, primitive, self.rings[1], self.rings[0], gathers=True)
        return self._run(
            stages.reconstruct, primitive, differences, corrected, dials, at_corners,
            self.coefficients, self._limiter, hancock_dt, first_order, self.gamma,
        )  # fmt: skip

    def alpha(self, conserved: Tensor, time: float = 0.0, euler_dt: float = 0.0) -> Tensor:
        """The alpha [..., 4, 3, N] of a step from this state; `euler_dt` is its length if it is an Euler step."""
        if self._sets_dials and (dials := self.evaluate(conserved, time)) is not None:
            return dials[..., [0, 1, 1, 2], :, :] - 1
        primitive, differences = self._differences(conserved, self.conditions.at(time))
        if self.network is None:
            return torch.zeros_like(differences)
        alpha = self.network(self._stencil(primitive, differences, euler_dt))
        if not isinstance(alpha, Tensor) or alpha.shape != differences.shape:
            found = list(alpha.shape) if isinstance(alpha, Tensor) else type(alpha).__name__
            raise InputError(
                f"{type(self.network).__name__} must return alpha with the shape of stencil.differences, "
                f"{list(differences.shape)}, not {found}"
            )
        return alpha * self.geometry.interior

    def gradient(self, values: Tensor) -> Tensor:
        """The plain least-squares gradient [..., V, 2, N] of values [..., V, N]; nothing changes across a boundary."""
        differences = stages.neighbour_differences(
            values, self.geometry.neighbour, self.geometry.twin, None, self.gamma
        )
        (a, b, c), weights = differences.unsqueeze(-3).unbind(-2), self._least_squares.unbind(-2)
        return (a * weights[0]).addcmul(b, weights[1]).addcmul(c, weights[2])

    @cached_property
    def shape(self) -> Tensor:
        return stencil_shape(self.geometry.to_neighbour)

    @cached_property
    def _least_squares(self) -> Tensor:
        return gradient_weights(self.geometry, "lsq")

    def _later(self, time: float, steps: float, dt: float | Tensor) -> float:
        """Only boundaries read the time, and a tensor's value is not asked for unless they do."""
        if not self.conditions.varies_in_time:
            return time
        if isinstance(dt, Tensor) and dt.numel() > 1:
            raise InputError("boundary states that vary in time need one dt for the whole batch")
        return time + steps * float(dt)

    def _per_cell(self, dt: float | Tensor) -> Tensor:
        """[..., 1 or N]. A tensor, or each new value would be compiled in as a constant."""
        area = self.geometry.area
        return torch.atleast_2d(dt.to(area)).squeeze(-2) if isinstance(dt, Tensor) else area.new_full((1,), dt)

    def _stencil(self, primitive: Tensor, differences: Tensor, euler_dt: float | Tensor) -> Stencil:
        step_ratio = (euler_dt * self.geometry.area.rsqrt()[None]).squeeze(-2)
        return Stencil(primitive, differences, self.geometry.to_neighbour, self.shape, self.gamma, step_ratio)

    def _differences(self, conserved: Tensor, boundary: BoundaryFaces | None) -> tuple[Tensor, Tensor]:
        area = self.geometry.area
        if conserved.shape[-2:] != (4, len(area)) or conserved.dtype != area.dtype:
            raise InputError(
                f"the state must be a {area.dtype} tensor [..., 4, {len(area)}], "
                f"not {conserved.dtype} {list(conserved.shape)}"
            )
        links = self.geometry.neighbour, self.geometry.twin
        return self._run(stages.primitive_stencil, conserved, *links, boundary, self.gamma, gathers=True)

    def _run(self, stage: Callable[..., Any], *arguments: Any, gathers: bool = False) -> Any:
        return (compiled_stage(stage, gathers, torch.is_grad_enabled()) if self.compiled else stage)(*arguments)
