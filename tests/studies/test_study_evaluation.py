from dataclasses import replace

import numpy as np
import pytest
import torch

from mlgrad.cases.riemann import riemann
from mlgrad.cases.vortex import vortex
from mlgrad.errors import BreakdownError
from mlgrad.mesh.generate import MeshSpec
from mlgrad.mesh.refine import split
from mlgrad.models.constant import ConstantAlpha
from mlgrad.physics.gas import to_primitive
from mlgrad.simulation import Simulation
from mlgrad.solver.settings import Scheme, Time
from mlgrad.solver.simulator import Simulator
from mlgrad.studies import convergence
from mlgrad.studies.evaluation import evaluate, summarize
from mlgrad.studies.evaluation_figures import symmetry_error
from mlgrad.studies.evaluation_report import write_evaluation
from mlgrad.studies.methods import Method, classical
from mlgrad.studies.runner import Runner
from mlgrad.studies.step_limit import at_co_limit
from mlgrad.studies.trial import Job, RowOptions, Trial, fine_reference

SHARPER = Method("learned", Scheme(), ConstantAlpha(0.15))
SIX_STEPS = Time(co=0.03, steps=6)


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("MLGRAD_CACHE", str(tmp_path / "cache"))


def make_trial(number=6, cells=100, time=SIX_STEPS, **options):
    case = replace(riemann(MeshSpec(cells), number=number), time=time)
    return Trial(f"case_{number}", "row", case, "riemann", RowOptions(**options))


@pytest.mark.parametrize("scheme", [Scheme(), Scheme("gg", "barth_jespersen", "hllc")])
def test_gain_equals_its_definition_stepped_by_hand(scheme):
    trial = make_trial(frames=3)
    mesh, start = trial.case.mesh, trial.case.initial_conserved()
    dt, fine = 0.03 * mesh.areas.min() ** 0.5, split(mesh)

    def march(mesh, scheme, network, state, dt, steps):
        simulator = Simulator(mesh, scheme, network, dtype=torch.float64)
        for _ in range(steps):
            state = simulator.step(state, dt)
        return state.detach()

    def gain_after(steps):
        baseline = Scheme(scheme.gradient)
        children = march(fine, baseline, None, start.repeat_interleave(4, 1), dt / 2, 2 * steps)
        reference = to_primitive(children.reshape(4, -1, 4).mean(2))
        plain = to_primitive(march(mesh, baseline, None, start, dt, steps))
        learned = to_primitive(march(mesh, scheme, ConstantAlpha(0.15).double(), start, dt, steps))
        return float(100 - 100 * (learned - reference).abs().sum() / (plain - reference).abs().sum())

    (score,) = evaluate([trial], [replace(SHARPER, scheme=scheme)], False, Runner("torch", 64)).subject
    assert (score.run.steps, score.reference.steps) == (6, 12)
    assert score.gains == pytest.approx([gain_after(2), gain_after(4), gain_after(6)], abs=1e-7)


def test_the_fine_reference_lands_on_every_compared_time():
    """A contact in a uniform wind carries the phase of the density's first Fourier mode at exactly the wind's speed."""

    def wave(x, y):
        return torch.stack([1 + 0.1 * torch.sin(2 * torch.pi * x), 1 + 0 * x, 0 * x, 1 + 0 * x])

    trial = make_trial(cells=200, time=Time(co=0.03, steps=9), frames=3).with_case(initial=wave)
    mesh = trial.case.mesh
    densities = [trial.case.initial_conserved()[0].numpy(), *Runner("torch")[fine_reference(trial)].frames[:, 0]]
    phases = np.angle((np.array(densities) - 1) @ (mesh.areas * np.exp(2j * np.pi * mesh.centroids[:, 0])))
    assert (phases[1:] - phases[0]) / (2 * np.pi) == pytest.approx(trial.times, rel=0.05)


def test_cached_runs_are_reused_only_when_everything_matches(tmp_path):
    job = Job(make_trial(), classical("lsq"))
    first, second = Runner("torch")[job], Runner("torch")[job]
    assert (first.cached, second.cached) == (False, True)
    assert np.array_equal(first.frames, second.frames)

    (stored,) = (tmp_path / "cache" / "runs").iterdir()
    stored.write_bytes(stored.read_bytes()[:200])
    assert not Runner("torch")[job].cached

    others = [
        replace(job, trial=make_trial(number=3)),
        replace(job, trial=make_trial(cells=120)),
        replace(job, trial=make_trial(time=Time("ssprk2", co=0.03, steps=6))),
        replace(job, trial=make_trial(frames=2)),
        replace(job, trial=replace(job.trial, recipe="other boundaries")),
        replace(job, method=classical("gg")),
        replace(job, method=replace(job.method, alpha=0.1)),
        replace(job, method=SHARPER),
        replace(job, method=SHARPER),
        replace(job, splits=1),
    ]
    assert not any(Runner("torch")[other].cached for other in others)
    assert not Runner("torch", 64)[job].cached


def test_runs_side_by_side_equal_runs_one_at_a_time(tmp_path, monkeypatch):
    trials = [make_trial(number, 400, Time(co=0.03, steps=300)) for number in (3, 6, 12)]
    gains = []
    for threads in (1, 3):
        monkeypatch.setenv("MLGRAD_CACHE", str(tmp_path / str(threads)))
        gains.append([score.gain for score in evaluate(trials, [SHARPER], False, Runner("numba", 32, threads)).subject])
    assert gains[0] == gains[1]
    assert min(gains[0]) > 0


def test_equal_time_gain_with_known_costs(monkeypatch):
    """At the classical cost the rival is the classical scheme; at eight times that, it is the paper's reference."""
    trial, runner = make_trial(), Runner("torch")
    fine = runner[fine_reference(trial)].last
    areas = split(trial.case.mesh, 2).areas

    def error(method, splits):
        return (np.abs(runner[Job(trial, method, splits)].last.repeat(16 // 4**splits, 1) - fine) * areas).sum()

    for cost, splits in ((1, 0), (8, 1)):
        monkeypatch.setattr(runner, "cost", lambda job, cost=cost: cost if job.method == SHARPER else 8**job.splits)
        (score,) = evaluate([trial], [SHARPER], True, runner).subject
        expected = 100 * (1 - error(SHARPER, 0) / error(classical("lsq"), splits))
        assert score.equal_time_gain == pytest.approx(expected, abs=1e-3)
        assert score.equal_time_gain_best < score.equal_time_gain


def break_down_when(monkeypatch, condition):
    advance = Simulation.advance

    def failing(self, *args, **options):
        if condition(self):
            raise BreakdownError("the run broke down in step 3")
        advance(self, *args, **options)

    monkeypatch.setattr(Simulation, "advance", failing)


def test_a_learned_run_that_breaks_down_spoils_the_mean(monkeypatch, tmp_path, capsys):
    break_down_when(monkeypatch, lambda run: run.scheme.k == 1 and run.case.name == "lax_liu_3" and run.step >= 3)
    trials = [make_trial(3, frames=2), make_trial(6, frames=2)]
    comparison = evaluate(trials, [replace(SHARPER, scheme=Scheme(k=1))], True, Runner("torch"))
    result = summarize(comparison)
    assert result["breakdowns"] == ["case_3"]
    assert np.isnan([result["mean_gain"], result["min_gain"], result["mean_equal_time_gain"]]).all()
    assert np.isfinite([result["cases"]["case_6"]["gain"], result["baselines"]["barth_jespersen"]["mean_gain"]]).all()
    write_evaluation(comparison, "mine", tmp_path)
    assert "broke down" in capsys.readouterr().out


def test_a_reference_that_breaks_down_ends_the_study(monkeypatch):
    break_down_when(monkeypatch, lambda run: run.case.mesh.cells > 200)
    with pytest.raises(BreakdownError, match="case_6, paper's reference: the run broke down"):
        evaluate([make_trial()], [SHARPER], False, Runner("torch"))


def test_the_co_limit_scales_with_the_speed_of_sound():
    """Sixteen times the pressure and four times the velocity is the same flow, four times as fast."""

    def limit(speed):
        trial = make_trial(time=Time(co=0.05 / speed, end=0.2 / speed))
        scale, initial = torch.tensor([1, speed, speed, speed**2])[:, None], trial.case.initial
        trial = trial.with_case(initial=lambda x, y: scale * initial(x, y))
        return at_co_limit(trial, "lsq", Runner("torch")).case.time.co

    assert 0.07 < limit(1) < 0.5
    assert limit(1) == pytest.approx(4 * limit(4), rel=0.25)


def test_the_mirror_moves_with_the_flow():
    trial = make_trial(cells=2000, time=Time(co=0.03, end=1.0), mirror_drift=0.2)
    x, y = trial.case.mesh.centroids.T
    assert symmetry_error(trial, (x - 0.2 + y)[None]) < 0.015
    # The images of x - 0.2 - y differ by twice its size, whose mean over the part that has an image is 0.8 / 3.
    assert symmetry_error(trial, (x - 0.2 - y)[None]) == pytest.approx(2 * 0.8 / 3, rel=0.05)


def test_convergence_on_a_smooth_flow():
    """Cell means are near second order; a piecewise-constant field is first order on the fine cells."""
    time = Time("ssprk2", cfl=0.8, end=0.3)
    ladder = [
        [Trial("vortex", "row", replace(vortex(MeshSpec(n, style="frontal")), time=time), "vortex")]
        for n in (400, 1600)
    ]
    study = convergence.converge(ladder, [Method("learned", Scheme(limiter="none"))], True, Runner("torch"))
    result = convergence.summarize(study)
    assert result["sizes"][0] / result["sizes"][1] == pytest.approx(2, rel=0.06)
    assert 1.3 < result["slopes"]["classical"] < 2.5
    assert result["fine_slopes"]["learned"] == pytest.approx(1, abs=0.2)
    assert result["schemes"]["classical"]["equal_time_gains"] == pytest.approx([0, 0], abs=1e-9)
