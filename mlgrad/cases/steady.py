"""The scheme and the stepping that bring a flow to its steady state soonest."""

from dataclasses import replace

import numpy as np
import torch

from mlgrad.cases.case import Case
from mlgrad.cases.conditions import wall_slots
from mlgrad.mesh.geometry import stencil_geometry
from mlgrad.mesh.mesh import Floats
from mlgrad.mesh.thin import THIN, aspect_ratios
from mlgrad.physics.gas import to_primitive
from mlgrad.physics.ghosts import BOUNDARY_KINDS
from mlgrad.solver.boundaries import BoundaryConditions
from mlgrad.solver.settings import Scheme, Time

LOW_MACH, WEAK_MACH, STRONG_MACH = 0.35, 1.3, 2.2
DETACHING = 0.72  # the sine of 46 degrees, the most by which any attached shock turns air
LAYERED = 0.1  # of the cells: with more thin ones, HLLC hardly converges
STEADY_SCHEME = Scheme("capped_lsq", "smooth", "hllc_hybrid")
MOST_STEPS = 100_000


def steady(case: Case) -> Case:
    """`case` as a steady run."""
    mach, scheme = driving_mach(case), STEADY_SCHEME
    if mach < LOW_MACH:  # no shock is expected, so the limiter may let more pass
        scheme, integrator, cfl = replace(scheme, flux="hllc_low_mach", k=0.05), "ssprk3", 1.2
    else:  # with local steps every cell is at its limit, which is lower in a strong shock and in a thin cell
        has_thin_cells = aspect_ratios(case.mesh).max() > THIN
        integrator = "hancock"
        cfl = 0.6 if _impact_mach(case, mach) >= STRONG_MACH else 0.7 if has_thin_cells else 0.96 if mach < 1 else 1.0
    return replace(case, scheme=scheme, time=Time(integrator, cfl=cfl, steps=MOST_STEPS, steady=True, accelerate=True))


def fitted_scheme(case: Case, scheme: Scheme) -> Scheme:
    """For a steady run, with `flux=auto` as HLLC unless a strong normal shock, and so a carbuncle, is expected."""
    if scheme.flux != "auto":
        return scheme
    machs, beside_walls, onto_walls = _initial_machs(case)
    if (onto_walls > np.maximum(DETACHING * beside_walls, WEAK_MACH)).any():
        return replace(scheme, flux="rusanov")  # at a bow shock
    # In slow gas a throat can choke, and so have a normal shock behind it, however low the Mach number at the outlet.
    is_nozzle = driving_mach(case) - machs.max() > (LOW_MACH if machs.max() < 1 else WEAK_MACH)
    has_layers = (aspect_ratios(case.mesh) > THIN).mean() > LAYERED
    return replace(scheme, flux="hllc_hybrid" if is_nozzle or has_layers else "hllc")


def _impact_mach(case: Case, driving: float) -> float:
    """How fast the flow runs into a wall, as onto a blunt body, or from a reservoir into slower gas."""
    machs, _, onto_walls = _initial_machs(case)
    return float(onto_walls.max(initial=driving - machs.max()))


def _initial_machs(case: Case) -> tuple[Floats, Floats, Floats]:
    """The Mach number in each cell, that beside each wall face, and the part of it that points into the wall."""
    density, u, v, pressure = to_primitive(case.initial_conserved(), case.gamma).numpy()
    vectors = np.stack([u, v], 1) * np.sqrt(density / (case.gamma * pressure))[:, None]
    slots, machs = wall_slots(case.mesh, case.boundaries), np.hypot(*vectors.T)
    cells, normals = slots % case.mesh.cells, case.mesh.face_normals(slots)
    return machs, machs[cells], (vectors[cells] * normals).sum(1) / np.hypot(*normals.T)


def given_states(case: Case) -> Floats:
    """[4, M] the primitives of the initial state and of the boundaries that take one."""
    states = [to_primitive(case.initial_conserved(), case.gamma)]
    mesh = case.mesh
    faces = BoundaryConditions(mesh, case.boundaries, stencil_geometry(mesh), None, torch.float64, "cpu").at(0.0)
    if faces is not None:
        takes_state = torch.tensor([kind.takes_state for kind in BOUNDARY_KINDS.values()])
        states.append(faces.prescribed[:, takes_state[faces.kind.long()]])
    return torch.cat(states, 1).numpy()


def total_pressure(states: Floats, gamma: float) -> Floats:
    density, u, v, pressure = states
    return pressure * (1 + (gamma - 1) / (2 * gamma) * density * (u * u + v * v) / pressure) ** (gamma / (gamma - 1))


def driving_mach(case: Case) -> float:
    """What the largest given total pressure reaches at the least given pressure: a free stream's own Mach number."""
    return reached_mach(given_states(case), case.gamma)


def reached_mach(states: Floats, gamma: float) -> float:
    ratio = total_pressure(states, gamma).max() / states[3].min()
    return float(np.sqrt(2 / (gamma - 1) * (ratio ** ((gamma - 1) / gamma) - 1)))
