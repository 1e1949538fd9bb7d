import csv

import numpy as np
import pytest
import torch
from flows import square

from mlgrad.cases.vortex import vortex
from mlgrad.mesh.generate import MeshSpec
from mlgrad.mesh.refine import project, split
from mlgrad.solver.settings import Time
from mlgrad.studies.frontier import reference_error, speedup
from mlgrad.studies.measures import mean_error
from mlgrad.studies.race import averaging_matrix, lay_out
from mlgrad.studies.runner import Runner
from mlgrad.studies.trial import Trial

SECONDS = np.array([1.0, 8.0, 64.0, 512.0])
ERRORS = SECONDS ** (-1 / 3)
SMALL = ("converge", "suite=frontier", "mesh.cells=200", "levels=2", "rounds=1", "only=[lax_liu_6]")
SMALL += tuple(
    f"suite.rivals.{name}=null" for name in ("venkat_hllc", "venkat_rusanov", "barth_rusanov", "mlp_rusanov")
)


def test_a_speedup_is_over_the_quickest_rival_at_each_error():
    assert speedup(ERRORS, SECONDS, np.stack([ERRORS] * 2), np.outer([2, 5], SECONDS)) == pytest.approx(2)
    assert speedup(ERRORS, SECONDS, 1.1 * ERRORS[None], SECONDS[None]) == pytest.approx(1.1**3)
    # The second rival is the quicker on the coarse half of the range, by a factor that falls from 8**0.5 to 1.
    crossing = np.stack([SECONDS, SECONDS ** (4 / 3) / 8**0.5])
    assert speedup(ERRORS, SECONDS, np.stack([ERRORS] * 2), crossing) == pytest.approx(8**-0.125, rel=0.02)


def test_a_rival_still_counts_where_it_broke_down_but_the_subject_does_not():
    broken = np.where(SECONDS > 100, np.nan, ERRORS)
    assert speedup(ERRORS, SECONDS, np.stack([ERRORS, broken]), np.outer([5, 2], SECONDS)) == pytest.approx(2)
    assert np.isnan(speedup(broken, SECONDS, ERRORS[None], SECONDS[None]))


def test_cell_means_are_exact_on_a_split_and_close_on_another_mesh():
    fine = split(square(600), 2)
    values = np.sin(5 * fine.centroids[:, 0]) + (fine.centroids[:, 1] > 0.4)
    np.testing.assert_allclose(averaging_matrix(fine, square(600)) @ values, project(torch.tensor(values), fine, 2))
    miss = np.abs(averaging_matrix(fine, square()) @ fine.centroids - square().centroids).max(1)
    assert (miss < 0.05 * np.sqrt(square().areas)).all()


def test_the_references_estimated_error_is_near_its_true_one():
    case = vortex(MeshSpec(1200))
    trial = Trial("vortex", "vortex", case, "vortex")
    trial = trial.with_case(time=Time(cfl=1, end=case.time.end / 5))
    ((course,),) = lay_out([[trial]], Runner(threads=1))
    fine = split(case.mesh, 3)
    exact = project(case.exact(*torch.tensor(fine.centroids).T, trial.end), fine, 3).numpy()
    assert 0.5 < reference_error(course) / mean_error(course.references[-1], exact, case.mesh.areas) < 2


def test_the_command_races_the_weights_at_their_own_step_and_reports(cli):
    same = "+suite.rivals.same={limiter:barth_jespersen,flux:hllc,integrator:hancock,cfl:1.0}"
    run = cli(*SMALL, same)
    with (run.folder / "runs.csv").open() as file:
        rows = {row["scheme"]: row for row in csv.DictReader(file)}  # each one's last, on the finer mesh
    assert int(rows["learned"]["steps"]) < 0.6 * int(rows["same"]["steps"])
    assert 0 < float(rows["learned"]["error"]) < float(rows["same"]["error"])
    assert run.result["speedup"] == pytest.approx(run.result["cases"]["lax_liu_6"]["speedup"])
    assert f"{run.result['speedup']:.2f}" in run.output and run.result["speedups"]["same"] <= 1
    assert {path.name for path in (run.folder / "figures").iterdir()} == {"frontier.png", "cases.png"}


def test_shortened_steps_are_counted_and_not_each_announced(cli):
    run = cli(*SMALL, "+suite.rivals.rash={flux:hllc,integrator:euler,cfl:8.0}")
    with (run.folder / "runs.csv").open() as file:
        assert all(int(row["shortened_steps"]) for row in csv.DictReader(file) if row["scheme"] == "rash")
    assert "was shortened" not in run.output


@pytest.mark.parametrize(
    ("override", "named"),
    [
        ("+suite.rivals.x={flux:hllc}", "suite.rivals.x: a stepping must be"),
        ("+suite.rivals.x={flx:hllc,integrator:euler,cfl:1}", "flx"),
        ("+suite.rivals.learned={integrator:euler,cfl:1}", "name of a network"),
        ("+suite.rivals.x=3", "suite.rivals.x"),
        ("rounds=0", "rounds"),
    ],
)
def test_mistakes_are_named(cli, override, named):
    run = cli(*SMALL, override)
    assert run.code == 2 and named in run.output
