import base64
import json
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from PIL import Image

from mlgrad.output.solution import read_solution

QUICK = ("simulate", "mesh.cells=300", "threads=1")


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def test_a_shock_tube_leaves_every_file(cli):
    run = cli(*QUICK, "case=shock_tube", "output.snapshots=2", "output.vtu=true", "output.animation=true")
    result = run.result
    assert result["time"] == 0.25
    assert result["error"]["density"] < 0.02
    with h5py.File(run.folder / "solution.h5") as file:
        points, triangles, time, primitives = (file[key][:] for key in ("points", "triangles", "time", "primitives"))
        assert json.loads(file.attrs["config"])["case"]["number"] == 1
    assert primitives.shape == (3, result["cells"], 4)
    np.testing.assert_allclose(time, [0, 0.125, 0.25], atol=0.004)
    np.testing.assert_array_equal(primitives[0, :, 0], np.where(points[triangles, 0].mean(1) < 0.5, 1, 0.125))

    grids = ElementTree.parse(run.folder / "solution.xdmf").findall(".//Grid[@GridType='Uniform']")
    assert [float(grid.find("Time").get("Value")) for grid in grids] == time.tolist()
    selection = grids[2].find("Attribute[@Name='pressure']/DataItem/DataItem").text
    assert selection == f"2 0 3 1 1 1 1 {result['cells']} 1"
    last = ElementTree.parse(run.folder / "solution.pvd").findall(".//DataSet")[-1].get("file")
    encoded = ElementTree.parse(run.folder / last).find(".//DataArray[@Name='pressure']").text
    np.testing.assert_array_equal(np.frombuffer(base64.b64decode(encoded)[8:], "<f4"), primitives[-1, :, 3])

    line = table(run.folder / "slice.csv")
    assert np.abs(line["density"] - line["exact_density"]).mean() < 0.03
    with Image.open(run.folder / "density.gif") as animation:
        assert animation.n_frames == 3
    assert {"density.png", "slice.png", "wall.png"} <= {path.name for path in run.folder.iterdir()}


def test_a_steady_run_reports_residuals_and_forces(cli):
    run = cli(*QUICK, "case=wedge", "time.tolerance=0.01")
    residuals, wall = table(run.folder / "residuals.csv")["residual"], table(run.folder / "wall.csv")
    assert run.result["stop_reason"] == "converged"
    assert len(residuals) == run.result["steps"]
    assert residuals[-1] <= 0.01 * residuals.max()
    assert (wall["cp"] * wall["normal_x"] * wall["length"]).sum() == pytest.approx(run.result["drag"])


def test_a_steady_case_also_runs_in_time(cli):
    assert cli(*QUICK, "case=wedge", "time.end=0.05").result["time"] == 0.05
    assert "residual" not in cli(*QUICK, "case=wedge", "time.steady=false", "time.steps=3").result


def test_a_custom_case_comes_from_a_yaml_file(cli, tmp_path):
    (tmp_path / "mine/case").mkdir(parents=True)
    (tmp_path / "mine/case/duct.yaml").write_text(
        """# @package _global_
defaults: [custom, _self_]
case:
  state: [1.2, 700, 0, 101325]
  boundaries:
    left: {kind: supersonic_inflow, state: [2.4, 700, 0, 101325]}
    right: supersonic_outflow
    bottom: periodic
    top: periodic
time:
  end: 0.004
"""
    )
    run = cli(*QUICK, "--config-dir", "mine", "case=duct")
    assert "lift" not in run.result
    *_, last = read_solution(run.folder).frames()
    np.testing.assert_allclose(last.primitives[:, [0, 1, 3]], [[2.4, 700, 101325]] * run.result["cells"], rtol=1e-3)


@pytest.mark.parametrize(
    ("overrides", "named"),
    [
        ("case=custom +case.boundaries={left:slip_wall}", "bottom, right, top"),
        ("case=forward_step +case.boundaries={floor:slip_wall}", "wall, outlet, inlet"),
        ("case=custom case.state=[1,0,0,-1]", "case.state"),
        ("case=custom case.state=[1,inf,0,1]", "case.state"),
        ("time.co=-1", "time.co"),
        ("output.fields=[heat]", "heat"),
        ("output.slice=[5,5,6,6]", "misses the mesh"),
        ("output.view=[1,0,0,1]", "output.view"),
        ("output.snapshots=0", "output.snapshots"),
        ("restart=nowhere", "nowhere"),
    ],
)
def test_a_mistake_exits_with_2(cli, overrides, named):
    run = cli(*QUICK, *overrides.split())
    assert run.code == 2
    assert named in run.output


def test_a_breakdown_keeps_its_last_good_frame(cli, tmp_path, monkeypatch):
    (tmp_path / "failing_flux.py").write_text(
        """from mlgrad.physics.fluxes import flux_rusanov
calls = []
def flux(*arguments):
    calls.append(None)
    good = flux_rusanov(*arguments)
    return good if len(calls) < 6 else type(good)(*(part * float("nan") for part in good))
"""
    )
    monkeypatch.syspath_prepend(tmp_path)
    run = cli(*QUICK, "scheme.flux=failing_flux.flux")
    stored = read_solution(run.folder)
    assert run.code == 1
    assert stored.steps[-1] > 0
    assert f"step {stored.steps[-1] + 1}, at time" in run.output
    assert all(np.isfinite(frame.primitives).all() for frame in stored.frames())

    refused = cli("simulate", f"restart={run.folder}")
    assert refused.code == 2
    assert "runs no code" in refused.output
    assert cli("simulate", f"restart={run.folder}", "scheme.flux=rusanov", "time.steps=9").result["steps"] == 9
