import math

import pytest
import torch
from flows import random_network, rough_state, square, walls

from mlgrad.kernels.adjoint.rollout import FusedRollout, can_fuse
from mlgrad.physics.gas import Primitive, admissible, to_primitive
from mlgrad.physics.ghosts import BOUNDARY_KINDS
from mlgrad.solver.integrators import INTEGRATORS
from mlgrad.solver.pytorch.simulator import Simulator
from mlgrad.solver.settings import Boundary, Scheme


@pytest.mark.parametrize(
    ("name", "scheme", "integrator", "spread", "kinds"),
    [
        ("tuner", Scheme("lsq", "barth_jespersen", "hllc", refresh=2), "hancock", 0.1, [*BOUNDARY_KINDS][2:]),
        (
            "equivariant",
            Scheme("lsq", "barth_jespersen", "hllc", room=0.8, refresh=2),
            "ssprk3",
            0.3,
            [*BOUNDARY_KINDS][:4],
        ),
        ("deeponet", Scheme("gg", "venkatakrishnan", "rusanov", 0.5), "euler", 0.3, ()),
        ("constant", Scheme(limiter="none"), "ssprk2", 0.8, ()),
    ],
)
def test_values_and_gradients_equal_pytorch(name, scheme, integrator, spread, kinds):
    mesh, network = square(periodic=not kinds), random_network(name)
    assert mesh.cells % 8, "the last block must be partly empty"
    boundaries = {
        side: Boundary(kind, (1.1, 0.3, -0.2, 0.9)) for side, kind in zip(mesh.boundaries, kinds, strict=True)
    }
    simulator = Simulator(mesh, scheme, network, boundaries, dtype=torch.float64)
    start = torch.stack([rough_state(mesh, seed, spread) for seed in range(2)]).requires_grad_()
    assert simulator.reconstruct(start, simulator.conditions.at(0))[1].any() == (scheme.limiter == "none")
    dt = torch.tensor([2e-4, 4e-4], dtype=torch.float64)
    expected = torch.stack([simulator.step(start, dt[:, None, None], 0.0, integrator, steps) for steps in (1, 2, 3)])
    found = FusedRollout(simulator)(start, dt, 3, INTEGRATORS[integrator], span=1)
    torch.testing.assert_close(found, expected, atol=1e-11, rtol=0)
    torch.testing.assert_close(
        FusedRollout(simulator)(start, dt, 3, INTEGRATORS[integrator]), found[-1:], atol=0, rtol=0
    )
    probe = torch.randn(found.shape, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    gradients = [torch.autograd.grad(end, [start, *network.parameters()], probe) for end in (found, expected)]
    torch.testing.assert_close(*gradients, atol=1e-9, rtol=1e-8)


def test_a_step_leaves_inadmissible_cells_as_they_were_and_still_has_a_gradient():
    mesh, network = square(), random_network("constant")
    simulator = Simulator(mesh, Scheme(limiter="none"), network, dtype=torch.float64)
    start, dt = rough_state(mesh, spread=0.8), torch.tensor([0.02], dtype=torch.float64)
    plain, end = simulator.step(start, 0.02), FusedRollout(simulator)(start[None], dt, 1)[0, 0]
    good = admissible(Primitive(*to_primitive(plain)))
    assert 0 < good.sum() < mesh.cells
    torch.testing.assert_close(end, plain.where(good, start))
    assert 0 < torch.autograd.grad(end.square().sum(), network.alpha)[0].abs() < math.inf


def test_what_the_kernels_cannot_differentiate_is_declined():
    closed = square(periodic=False)
    assert can_fuse(Simulator(square())) and can_fuse(Simulator(closed, boundaries=walls(closed)))
    for state in (lambda x, y, t: (1, t, 0, 1), torch.ones(4, requires_grad=True)):
        assert not can_fuse(Simulator(closed, boundaries=walls(closed) | {"left": Boundary("farfield", state)}))
    assert not can_fuse(Simulator(square(), Scheme(limiter="mlp")))
    assert not can_fuse(Simulator(square(), network=torch.nn.Identity()))
    assert not can_fuse(Simulator(square(), points=torch.tensor(square().points, requires_grad=True)))
