"""A subsonic outflow through which gas flows back in."""

import pytest
import torch

import mlgrad


@pytest.mark.parametrize("seed", range(2))
def test_the_stream_comes_back_after_a_blast_beside_the_outflow(seed):
    sides = {"left": "farfield", "right": "subsonic_outflow", "bottom": "slip_wall", "top": "slip_wall"}
    blast = [{"disc": [0.7, 0.5, 0.1], "state": [1.4, 0.1, 0, 10]}]
    case = mlgrad.custom(
        mlgrad.MeshSpec(cells=1500, seed=seed), state=[1.4, 0.1, 0, 1], regions=blast, boundaries=sides
    )
    _, u, _, pressure = mlgrad.simulate(case, time=mlgrad.Time("ssprk2", cfl=0.8, end=8), threads=1).primitives
    assert (u - 0.1).abs().max() < 0.3 and (pressure - 1).abs().max() < 0.15


def test_no_jet_grows_where_gas_enters_lax_liu_11():
    case = mlgrad.riemann(mlgrad.MeshSpec(cells=5000), number=11, boundary="subsonic_outflow")
    sharp, time = mlgrad.Scheme(limiter="barth_jespersen", flux="hllc"), mlgrad.Time("ssprk2", cfl=0.8, end=0.3)
    fastest = torch.hypot(*mlgrad.simulate(case, sharp, time=time, threads=1).primitives[1:3]).max()
    assert fastest < 1.3 * 0.8276, "that is the speed of the fastest initial state"
