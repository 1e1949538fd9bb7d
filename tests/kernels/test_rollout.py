import math

import pytest
import torch
from flows import random_network, rough_state, square, walls

from mlgrad.kernels.adjoint.evaluation import evaluator_for
from mlgrad.kernels.adjoint.rollout import FusedRollout, Plan, can_fuse
from mlgrad.kernels.layout.tables import pack_state
from mlgrad.physics.gas import Primitive, admissible, to_primitive
from mlgrad.physics.ghosts import BOUNDARY_KINDS
from mlgrad.solver.integrators import INTEGRATORS
from mlgrad.solver.pytorch.simulator import Simulator
from mlgrad.solver.settings import Boundary, Scheme


def trained(network):
    return [each for each in network.parameters() if each.requires_grad]


def through_kernels(simulator, start, dt, integrator, probe):
    """The state after each step, and the gradients of their product with `probe` [steps, 4, N]."""
    rollout, network = FusedRollout(simulator), evaluator_for(simulator)
    plan = Plan(INTEGRATORS[integrator], len(probe), 1)
    states, history = rollout.forward(pack_state(start.detach()).numpy(), network, dt, plan, True)
    cotangents = torch.nn.functional.pad(probe, (0, -probe.shape[-1] % 8)).unflatten(-1, (-1, 8)).numpy()
    grad_state, found = rollout.backward(cotangents, network, dt, plan, history, to_start=True)
    total = sum((each * torch.as_tensor(grad)).sum() for each, grad in zip(network.tensors, found, strict=True))
    ends, cells = torch.stack([torch.from_numpy(state).flatten(1) for state in states]), probe.shape[-1]
    assert torch.equal(rollout.advanced(start.detach(), dt, plan.integrator, plan.steps), ends[-1, :, :cells])
    gradients = torch.autograd.grad(total, trained(simulator.network))
    return ends[..., :cells], (torch.from_numpy(grad_state).flatten(1)[:, :cells], *gradients)


@pytest.mark.parametrize(
    ("name", "scheme", "integrator", "spread", "kinds"),
    [
        ("tuner", Scheme("lsq", "barth_jespersen", "hllc_hybrid", refresh=2), "hancock", 0.1, [*BOUNDARY_KINDS][2:6]),
        (
            "equivariant",
            Scheme("lsq", "barth_jespersen", "hllc", room=0.8, refresh=2),
            "ssprk3",
            0.3,
            [*BOUNDARY_KINDS][:4],
        ),
        ("paper", Scheme("gg", "venkatakrishnan", "rusanov", 0.5), "euler", 0.3, [*BOUNDARY_KINDS][3:]),
        ("own", Scheme("gg", "barth_jespersen", "hllc", refresh=2), "euler", 0.3, [*BOUNDARY_KINDS][2:6]),
        ("constant", Scheme("capped_lsq", "smooth", "hllc_low_mach", 0.05), "hancock", 0.3, [*BOUNDARY_KINDS][2:6]),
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
    start = rough_state(mesh, 1, spread).requires_grad_()
    assert simulator.reconstruct(start, simulator.conditions.at(0))[1].any() == (scheme.limiter == "none")
    expected = torch.stack([simulator.step(start, 4e-4, 0.0, integrator, steps) for steps in (1, 2, 3)])
    probe = torch.randn(expected.shape, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    found, gradients = through_kernels(simulator, start, 4e-4, integrator, probe)
    torch.testing.assert_close(found, expected, atol=1e-11, rtol=0)
    wanted = torch.autograd.grad(expected, [start, *trained(network)], probe)
    torch.testing.assert_close(gradients, wanted, atol=1e-9, rtol=1e-8)


def test_a_step_leaves_inadmissible_cells_as_they_were_and_still_has_a_gradient():
    mesh, network = square(), random_network("constant")
    simulator = Simulator(mesh, Scheme(limiter="none"), network, dtype=torch.float64)
    start = rough_state(mesh, spread=0.8)
    plain, ((end,), (_, gradient)) = (
        simulator.step(start, 0.02),
        through_kernels(simulator, start, 0.02, "euler", start[None]),
    )
    good = admissible(Primitive(*to_primitive(plain)))
    assert 0 < good.sum() < mesh.cells
    torch.testing.assert_close(end, plain.where(good, start))
    assert 0 < gradient.abs() < math.inf


def test_a_rollout_goes_on_from_the_cells_that_it_has_left_as_they_were():
    mesh, network = square(), random_network("constant")
    simulator = Simulator(mesh, Scheme(limiter="none", refresh=2), network, dtype=torch.float64)
    states = [rough_state(mesh, spread=0.8)]
    for _ in range(4):
        plain = simulator.step(states[-1], 0.02).detach()
        good = admissible(Primitive(*to_primitive(plain)))
        assert not good.all()
        states.append(plain.where(good, states[-1]))
    found, _ = through_kernels(simulator, states[0], 0.02, "euler", torch.stack(states[1:]))
    torch.testing.assert_close(found, torch.stack(states[1:]))


def test_what_the_kernels_cannot_differentiate_is_declined():
    closed = square(periodic=False)
    assert can_fuse(Simulator(square())) and can_fuse(Simulator(closed, boundaries=walls(closed)))
    for state in (lambda x, y, t: (1, t, 0, 1), torch.ones(4, requires_grad=True)):
        assert not can_fuse(Simulator(closed, boundaries=walls(closed) | {"left": Boundary("farfield", state)}))
    assert not can_fuse(Simulator(square(), Scheme(limiter="mlp")))
    assert not can_fuse(Simulator(square(), Scheme(flux=lambda *arguments: None)))
    assert not can_fuse(Simulator(square(), points=torch.tensor(square().points, requires_grad=True)))
