"""What a rollout keeps of its stages for the way back, and the compiled loop that fills it."""

from typing import Any, NamedTuple

import numpy as np

from mlgrad.kernels.cpu.driver import Pinned, run_jobs
from mlgrad.kernels.cpu.jit import compiled
from mlgrad.kernels.cpu.loops import Call, Work
from mlgrad.kernels.cpu.memory import empty
from mlgrad.kernels.cpu.pointers import copy_to
from mlgrad.kernels.cpu.schedule import STEPPING, TIMING
from mlgrad.kernels.layout.access import Array
from mlgrad.physics.reconstruction import STEP_FACTOR


class Stages(NamedTuple):
    """Stage n has entry n of each, and leaves its result in entry n + 1. A shorter array is used over and over."""

    states: Array
    primitives: Array
    face_states: Array
    rates: Array  # an entry for each step


class Cycle(NamedTuple):
    """The steps from one evaluation of the network to the next."""

    steps: range
    outputs: Array
    memory: Any  # the evaluator's; None with no network


class History(NamedTuple):
    stages: Stages
    cycles: list[Cycle]

    def mean_log_factors(self) -> np.ndarray:
        """[blocks, WIDTH], of the step factors over all steps; zeros if the network sets none."""
        if self.cycles[0].outputs.shape[1] <= STEP_FACTOR:
            return np.zeros_like(self.stages.states[0, 0])
        total = sum(len(steps) * np.log(outputs[:, STEP_FACTOR]) for steps, outputs, _ in self.cycles)
        return np.asarray(total) / self.cycles[-1].steps.stop


def empty_stages(work: Work, state: Array, counts: tuple[int, int, int, int]) -> Stages:
    examples = state, work.primitives, work.face_states, work.rates
    return Stages(*(empty((count, *x.shape), x.dtype) for count, x in zip(counts, examples, strict=True)))


@compiled
def run_stages(
    pinned: Pinned, stages: Stages, weights: Array, first: int, last: int, kinds: int, numbers: tuple[float, int, float]
) -> int:
    """Up to `last`, or to one whose result is inadmissible; gives that number. The first does the jobs `kinds` too."""
    (states, primitives, face_states, rates), (dt, local, seen) = stages, numbers
    for number in range(first, last):
        step, within = divmod(number, len(weights))
        own, new = primitives[number % len(primitives)], primitives[(number + 1) % len(primitives)]
        copy_to(pinned.memory, (rates[step % len(rates)], own, face_states[number % len(face_states)], new))
        state, start = states[number % len(states)], states[(number - within) % len(states)]
        kinds |= STEPPING | (TIMING if local and not within else 0)
        call = Call(kinds, state, start, states[(number + 1) % len(states)], weights[within], dt, local, seen)
        if not run_jobs(pinned, call)[0] > 0:
            return number
        kinds = 0
    return last
