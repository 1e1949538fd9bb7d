import dataclasses
import itertools

import pytest
import torch
from flows import NETWORKS, random_network, rough_case, rough_primitives, square, walls

from mlgrad.kernels import cpu
from mlgrad.simulation import simulate
from mlgrad.solver.settings import BOUNDARY_KINDS, FLUXES, GRADIENTS, LIMITERS, Boundary, Scheme, Time
from mlgrad.solver.simulator import Simulator


def assert_engines_agree(case, scheme, network, precision=64, tolerance=1e-11):
    fused, eager = (simulate(case, scheme, network, engine=name, precision=precision) for name in ("numba", "torch"))
    assert (fused.engine, eager.engine) == ("numba", "torch")
    torch.testing.assert_close(fused.conserved, eager.conserved, atol=tolerance, rtol=0)
    torch.testing.assert_close(fused.face_states(), eager.face_states(), atol=10 * tolerance, rtol=0)
    for figure in ("time", "min_density", "min_pressure", "fallback_cells"):
        assert getattr(fused, figure) == pytest.approx(getattr(eager, figure), abs=tolerance)


# A limiter and a network meet only through the increments, so each is tried once beside the other's usual choice.
PAIRS = dict.fromkeys([*((each, "none") for each in LIMITERS), *(("barth_jespersen", each) for each in NETWORKS)])


@pytest.mark.parametrize(("limiter", "name"), [*PAIRS, ("venkatakrishnan", "equivariant"), ("mlp", "equivariant")])
def test_every_scheme_and_network_equals_pytorch(limiter, name):
    for gradient, flux in itertools.product(GRADIENTS, FLUXES):
        scheme = Scheme(gradient, limiter, flux, k=0.5, steepening=1.1, room=0.9, refresh=2)
        assert_engines_agree(rough_case(square()), scheme, random_network(name))


@pytest.mark.parametrize(("limiter", "name"), [("mlp", "none"), ("barth_jespersen", "tuner")])
def test_hancocks_step_equals_pytorch(limiter, name):
    mesh = square(periodic=False)
    case = rough_case(mesh, walls(mesh), time=Time("hancock", cfl=1.0, steps=5))
    assert_engines_agree(case, Scheme(limiter=limiter, flux="hllc", refresh=3), random_network(name))


def test_skipping_the_tuner_in_quiet_cells_equals_pytorch():
    def initial(x, y):
        return torch.where(x < 0.3, rough_primitives(len(x)), 1 + rough_primitives(len(x), spread=1e-5))

    case, network = dataclasses.replace(rough_case(square(600)), initial=initial), random_network("tuner")
    gains = Simulator(case.mesh, network=network, dtype=torch.float64).evaluate(case.initial_conserved(), 0.0)[0]
    assert 0.4 < (gains == 1.1).double().mean() < 0.7
    assert_engines_agree(case, Scheme(limiter="barth_jespersen"), network)


@pytest.mark.parametrize("name", ["none", "equivariant"])
def test_float32_equals_pytorch(name):
    assert_engines_agree(rough_case(square()), Scheme(), random_network(name), 32, 2e-5)


@pytest.mark.parametrize("kind", BOUNDARY_KINDS)
@pytest.mark.parametrize("time", [Time("ssprk3", cfl=0.7, steps=4), Time("ssprk2", cfl=0.7, steps=4, steady=True)])
def test_every_boundary_equals_pytorch(kind, time):
    def outside(x, y, t):
        return torch.stack([1 + x, 3 * torch.sin(5 * y), 2 * torch.cos(7 * x + 40 * t), 1 + y])

    mesh = square(periodic=False)
    case = rough_case(mesh, {name: Boundary(kind, outside) for name in mesh.boundaries}, spread=0.5, time=time)
    assert_engines_agree(case, Scheme(flux="hllc"), random_network("equivariant"))


def test_threads_and_tiles_change_no_bit(monkeypatch):
    case = rough_case(square(2500), time=Time("ssprk2", cfl=0.8, steps=5))
    plain = simulate(case, engine="numba", threads=1)
    monkeypatch.setattr(cpu, "TILE_CELLS", 256)
    for threads in (1, 2):
        run = simulate(case, engine="numba", threads=threads)
        assert torch.equal(run.conserved, plain.conserved) and run.min_pressure == plain.min_pressure
