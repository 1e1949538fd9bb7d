"""Gains against the paper's reference: what `evaluate` and `converge` both start from."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlgrad.studies.cache import Run
from mlgrad.studies.measures import Array, gain, summed_error
from mlgrad.studies.methods import Method, classical, without_network
from mlgrad.studies.runner import Runner
from mlgrad.studies.trial import Job, Trial, paper_reference


@dataclass(eq=False)
class Score:
    """One method on one trial. Arrays follow the trial's times. NaN: a run broke down. None: not measured."""

    job: Job
    run: Run
    reference: Run
    errors: Array
    gains: Array
    cost: float
    relative_cost: float
    fine_errors: Array | None = None
    fine_gains: Array | None = None
    equal_time_gain: float | None = None
    equal_time_gain_best: float | None = None

    @property
    def gain(self) -> float:
        return float(self.gains[-1])

    @property
    def fine_gain(self) -> float | None:
        return None if self.fine_gains is None else float(self.fine_gains[-1])

    @property
    def baseline(self) -> Job:
        return Job(self.job.trial, classical(self.job.method.scheme.gradient))


@dataclass(frozen=True)
class Comparison:
    """Scores by method's name, each list in the order of `trials`. The first of `tested` is the study's subject."""

    trials: list[Trial]
    tested: dict[str, list[Score]]
    baselines: dict[str, list[Score]]

    @property
    def scores(self) -> dict[str, list[Score]]:
        return self.tested | self.baselines

    @property
    def subject(self) -> list[Score]:
        return next(iter(self.tested.values()))

    @property
    def alpha(self) -> float | None:
        """The best constant alpha, if the schemes with no network were run."""
        scores = self.baselines.get("constant_alpha")
        return scores[0].job.method.alpha if scores else None


def compare(
    trials: Sequence[Trial], tested: Sequence[Method], baselines: bool, runner: Runner, also: Sequence[Job] = ()
) -> Comparison:
    """Score each method against the classical scheme with its own gradient. `also`: jobs to share the threads with."""
    gradient = tested[0].scheme.gradient
    gradients = dict.fromkeys(method.scheme.gradient for method in tested)
    rivals = [classical(each, "classical" if each == gradient else f"classical_{each}") for each in gradients]
    rivals += without_network(gradient) if baselines else []
    jobs = [Job(trial, method) for trial in trials for method in (*tested, *rivals)]
    references = [paper_reference(trial, each) for trial in trials for each in gradients]
    runner.run_all([*also, *references, *jobs], "Running")

    def score_all(method: Method) -> list[Score]:
        return [_score(Job(trial, method), runner) for trial in trials]

    best: dict[str, list[Score]] = {}
    for method in rivals:  # the constant alphas share a name, and the highest mean gain keeps it
        best[method.name] = max(best.get(method.name, scores := score_all(method)), scores, key=_merit)
    return Comparison(list(trials), {method.name: score_all(method) for method in tested}, best)


def _merit(scores: list[Score]) -> float:
    return float(np.nan_to_num(np.mean([score.gain for score in scores]), nan=-np.inf))


def _score(job: Job, runner: Runner) -> Score:
    gradient = job.method.scheme.gradient
    baseline = Job(job.trial, classical(gradient))
    classical_run, reference = runner.reference(baseline), runner.reference(paper_reference(job.trial, gradient))
    errors = summed_error(runner[job].frames, reference.frames)
    gains = gain(summed_error(classical_run.frames, reference.frames), errors)
    return Score(job, runner[job], reference, errors, gains, runner.cost(job), runner.cost(job) / runner.cost(baseline))
