"""Numbers drawn from a flow: derived fields, errors, wall pressure and forces."""

import math

import numpy as np
import torch

from mlgrad.cases.case import Case, State
from mlgrad.cases.conditions import wall_slots
from mlgrad.mesh.mesh import Floats
from mlgrad.physics.gas import Primitive
from mlgrad.simulation import Simulation

FIELDS = (*Primitive._fields, "speed", "mach")


def named_field(name: str, primitives: np.ndarray, gamma: float) -> Floats:
    """[N] one of FIELDS, from primitives [4, N]."""
    density, u, v, pressure = primitives.astype(np.float64)
    speed = np.hypot(u, v)
    return (density, u, v, pressure, speed, speed / np.sqrt(gamma * pressure / density))[FIELDS.index(name)]


def exact_errors(simulation: Simulation) -> dict[str, float]:
    """For each primitive, the area-weighted mean distance from the case's exact solution at the centroids."""
    mesh, exact = simulation.case.mesh, simulation.case.exact
    assert exact is not None
    x, y = torch.tensor(mesh.centroids).T
    distance = (simulation.primitives - exact(x, y, simulation.time)).abs().numpy()
    return dict(zip(Primitive._fields, np.average(distance, axis=1, weights=mesh.areas).tolist(), strict=True))


def face_pressures(simulation: Simulation) -> Floats:
    """[3 N] the reconstructed pressure, by slot."""
    return simulation.face_states()[3].double().flatten().numpy()


def moving_freestream(case: Case) -> State | None:
    """The case's free stream, if it has the dynamic pressure that coefficients need."""
    return case.freestream if case.freestream and any(case.freestream[1:3]) else None


def pressure_coefficient(pressure: Floats, freestream: State) -> Floats:
    density, u, v, ambient = freestream
    return (pressure - ambient) / (density * (u**2 + v**2) / 2)


def force_coefficients(case: Case, pressures: Floats) -> dict[str, float | None]:
    """Lift and drag of all walls together, from `face_pressures`; None where there is no free stream to refer to."""
    freestream, slots = moving_freestream(case), wall_slots(case.mesh, case.boundaries)
    if freestream is None:
        return {"lift": None, "drag": None}
    force_x, force_y = pressure_coefficient(pressures[slots], freestream) @ case.mesh.face_normals(slots) / case.length
    angle = math.atan2(freestream[2], freestream[1])
    cosine, sine = math.cos(angle), math.sin(angle)
    return {"lift": float(force_y * cosine - force_x * sine), "drag": float(force_x * cosine + force_y * sine)}
