import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from mlgrad.output.solution import read_solution
from mlgrad.simulation import Simulation

QUICK = ("simulate", "mesh.cells=300", "threads=1", "output.fields=[]")


def assert_same_ending(run, unbroken):
    for key in ("steps", "time", "min_density", "min_pressure", "fallback_cells", "stop_reason"):
        assert run.result[key] == unbroken.result[key]
    (*_, ours), (*_, theirs) = (read_solution(each.folder).frames() for each in (run, unbroken))
    np.testing.assert_array_equal(ours.primitives, theirs.primitives)


@pytest.mark.parametrize(
    ("settings", "early", "late"),
    [
        ("case.number=3", "time.steps=20", "time.end=0.02"),
        ("case=double_mach engine=torch precision=64", "time.end=0.007", "time.end=0.02"),
        ("weights=fast", "time.steps=6", "time.end=0.3"),
        ("case=wedge", "time.tolerance=0.3", "time.tolerance=0.01"),
    ],
)
def test_a_restart_equals_an_unbroken_run(cli, settings, early, late):
    first = cli(*QUICK, *settings.split(), early)
    second = cli("simulate", f"restart={first.folder / 'solution.h5'}", late)
    assert_same_ending(second, cli(*QUICK, *settings.split(), late))
    before, after = read_solution(first.folder), read_solution(second.folder)
    assert (np.diff(after.times) > 0).all()
    assert len(after.times) > len(before.times)
    for old, new in zip(before.frames(), after.frames(), strict=False):
        np.testing.assert_array_equal(old.primitives, new.primitives)


def test_restarting_a_finished_run_in_its_own_folder_changes_nothing(cli):
    first = cli(*QUICK, "time.end=0.01")
    times, steps = read_solution(first.folder).times, first.result["steps"]
    again = cli("simulate", f"restart={first.folder}", f"hydra.run.dir={first.folder}")
    assert (read_solution(again.folder).times, again.result["steps"]) == (times, steps)


@pytest.mark.parametrize(
    ("override", "named"),
    [
        ("mesh.cells=400", "another mesh"),
        ("case=vortex", "another mesh"),
        ("mesh.path=moved.msh", "needs the mesh"),
        ("time.steps=2", "behind the restart"),
    ],
)
def test_a_restart_that_does_not_fit_is_refused(cli, override, named):
    run = cli("simulate", f"restart={cli(*QUICK, 'time.steps=3').folder}", override)
    assert run.code == 2
    assert named in run.output


def test_ctrl_c_saves_the_step_that_was_reached(cli, monkeypatch):
    advance = Simulation.advance

    def interrupted(self, *arguments, **options):
        if self.step > 20:
            signal.raise_signal(signal.SIGINT)
        advance(self, *arguments, **options)

    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    with monkeypatch.context() as patch:
        patch.setattr(Simulation, "advance", interrupted)
        first = cli(*QUICK, "time.steps=200")
    signal.signal(signal.SIGINT, earlier)
    assert first.code == 130
    assert 20 < read_solution(first.folder).steps[-1] < 200
    assert_same_ending(cli("simulate", f"restart={first.folder}"), cli(*QUICK, "time.steps=200"))


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_killed_run_continues(cli, tmp_path, number):
    folder = tmp_path / "killed"
    overrides = ["time.steps=1000000000", "output.save_seconds=0", f"hydra.run.dir={folder}"]
    with subprocess.Popen([sys.executable, "-m", "mlgrad", *QUICK, *overrides], stdout=subprocess.DEVNULL) as process:
        try:
            log = folder / "simulate.log"
            while process.poll() is None and (not log.exists() or log.read_text().count("Saved step") < 4):
                time.sleep(0.02)
            os.kill(process.pid, number)
            assert process.wait(120) == (143 if number == signal.SIGTERM else -number)
        finally:
            process.kill()
    assert ("continue with" in log.read_text()) == (number == signal.SIGTERM)
    goal = f"time.steps={read_solution(folder).steps[-1] + 10}"
    assert_same_ending(cli("simulate", f"restart={folder}", goal), cli(*QUICK, goal))
