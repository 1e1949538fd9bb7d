import pytest
import torch

from mlgrad.data.random_cases import random_channel, random_flow
from mlgrad.mesh.generate import MeshSpec
from mlgrad.physics.fluxes import flux_rusanov
from mlgrad.physics.gas import Primitive, to_conserved
from mlgrad.physics.pointwise import Vector

POINTS = torch.rand(2, 50, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def test_a_number_gives_one_flow_on_every_mesh():
    one, same, other = (random_flow(MeshSpec(cells), n, "shards") for cells, n in ((60, 1), (120, 1), (60, 2)))
    assert torch.equal(one.initial(*POINTS), same.initial(*POINTS))
    assert not torch.equal(one.initial(*POINTS), other.initial(*POINTS))


@pytest.mark.parametrize("number", range(3))
def test_a_channels_shock_keeps_the_jump_conditions_with_a_supersonic_inflow(number):
    case = random_channel(MeshSpec(300), number, shock=True)
    sides = case.initial(torch.tensor([0.0, 1.9]), torch.tensor([0.5, 0.5]))
    flux = torch.stack(flux_rusanov(Primitive(*sides), Primitive(*sides), Vector(1.0, 0.0), 1.4))
    speeds = (flux.diff() / to_conserved(sides).diff())[[0, 1, 3], 0]
    assert 2.5 <= speeds[0] <= 8 and speeds.tolist() == pytest.approx([float(speeds[0])] * 3)
    density, u, _, pressure = sides[:, 0]
    assert u**2 > 1.4 * pressure / density
