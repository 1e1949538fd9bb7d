import pytest
import torch
from flows import random_network, rough_state, square, walls

from mlgrad.kernels.rollout import FusedRollout, can_fuse
from mlgrad.solver.settings import Scheme
from mlgrad.solver.simulator import Simulator


@pytest.mark.parametrize(
    ("name", "scheme", "integrator", "spread"),
    [
        ("equivariant", Scheme("lsq", "barth_jespersen", "hllc"), "ssprk3", 0.3),
        ("deeponet", Scheme("gg", "venkatakrishnan", "rusanov", 0.5), "euler", 0.3),
        ("constant", Scheme(limiter="none"), "ssprk2", 0.8),
    ],
)
def test_values_and_gradients_equal_pytorch(name, scheme, integrator, spread):
    mesh, network = square(), random_network(name)
    assert mesh.cells % 8, "the last pack must be partly empty"
    simulator = Simulator(mesh, scheme, network, dtype=torch.float64)
    start = torch.stack([rough_state(mesh, seed, spread) for seed in range(2)]).requires_grad_()
    assert simulator.reconstruct(start, None)[1].any() == (scheme.limiter == "none")
    dt, expected = torch.tensor([2e-4, 4e-4], dtype=torch.float64), start
    for _ in range(3):
        expected = simulator.step(expected, dt[:, None, None], integrator=integrator)
    found = FusedRollout(simulator)(start, dt, 3, integrator)
    torch.testing.assert_close(found, expected, atol=1e-11, rtol=0)
    probe = torch.randn(start.shape, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    gradients = [torch.autograd.grad(end, [start, *network.parameters()], probe) for end in (found, expected)]
    torch.testing.assert_close(*gradients, atol=1e-9, rtol=1e-8)


def test_what_the_kernels_cannot_differentiate_is_declined():
    closed = square(periodic=False)
    assert can_fuse(Simulator(square()))
    assert not can_fuse(Simulator(closed, boundaries=walls(closed)))
    assert not can_fuse(Simulator(square(), network=torch.nn.Identity()))
    assert not can_fuse(Simulator(square(), points=torch.tensor(square().points, requires_grad=True)))
