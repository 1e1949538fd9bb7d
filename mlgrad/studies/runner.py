"""Carries out a study's runs: each once, side by side in threads, from the cache where it can."""

import logging
import os
import threading
from collections.abc import Iterable
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextlib import nullcontext
from dataclasses import replace
from time import thread_time

import numpy as np
from rich.console import Console
from rich.progress import Progress

from mlgrad.errors import BreakdownError, require_count
from mlgrad.mesh.mesh import Mesh
from mlgrad.mesh.refine import project, prolong, split
from mlgrad.physics.gas import to_primitive
from mlgrad.simulation import Simulation
from mlgrad.solver.settings import INTEGRATORS
from mlgrad.studies.cache import Run, describe, load_run, save_run
from mlgrad.studies.trial import Job

log = logging.getLogger(__name__)

CHUNK_STEPS = 200  # between looks at whether the study was interrupted
TIMING_SECONDS = 0.02
TIMING_REPEATS = 5


class Runner:
    def __init__(self, engine: str = "auto", precision: int = 32, threads: int | None = None) -> None:
        if threads is not None:
            require_count("threads", threads)
        self._engine, self._precision = engine, precision
        self._workers = threads or (
            len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        )
        self._runs: dict[Job, Run] = {}
        self._doubted: set[Job] = set()
        self._meshes: dict[tuple[str, int], Mesh] = {}
        self._step_costs: dict[tuple[object, ...], float] = {}
        self._serial = threading.RLock()  # for compiling and for PyTorch, neither of which is safe in threads
        self._interrupted = threading.Event()

    def __getitem__(self, job: Job) -> Run:
        if job not in self._runs:
            self._runs[job] = self._load_or_run(job)
        return self._runs[job]

    def reference(self, job: Job) -> Run:
        """A run without which there is nothing to compare."""
        run, place = self[job], f"{job.trial.name}, {job.method.name}"
        if run.breakdown:
            raise BreakdownError(f"{place}: {run.breakdown}")
        if run.shortened_steps and job not in self._doubted:
            self._doubted.add(job)
            log.warning("%s: %d steps were shortened, so it may be unstable", place, run.shortened_steps)
        return run

    def run_all(self, jobs: Iterable[Job], title: str) -> None:
        """Run the jobs, the longest first so that the threads end together."""
        work = {job: _work(job) for job in jobs if job not in self._runs}
        console = Console(stderr=True)
        progress = Progress(console=console, transient=True, disable=not console.is_terminal)
        with progress, ThreadPoolExecutor(self._workers) as pool:
            bar = progress.add_task(title, total=sum(work.values()))
            futures = {pool.submit(self.__getitem__, job): job for job in sorted(work, key=_work, reverse=True)}
            try:
                for future in as_completed(futures):
                    future.result()
                    progress.advance(bar, work[futures[future]])
            except BaseException:
                self._interrupted.set()
                pool.shutdown(cancel_futures=True)
                raise

    def mesh(self, job: Job) -> Mesh:
        coarse = job.trial.case.mesh
        with self._serial:
            if (coarse.fingerprint, job.splits) not in self._meshes:
                self._meshes[coarse.fingerprint, job.splits] = split(coarse, job.splits) if job.splits else coarse
        return self._meshes[coarse.fingerprint, job.splits]

    def cost(self, job: Job) -> float:
        """The run's steps times the CPU time of one, measured now: a cached run may come from another machine."""
        if self[job].breakdown:
            return np.nan
        key = (self.mesh(job).fingerprint, job.method, job.time.integrator, job.time.co is None)
        if key not in self._step_costs:
            self._step_costs[key] = self._time_step(job)
        return self[job].steps * self._step_costs[key]

    def _time_step(self, job: Job) -> float:
        simulation = self._start(job)
        start = simulation.progress()

        def seconds_per_step(steps: int) -> float:
            simulation.restore(start)
            before = thread_time()
            simulation.advance(steps=steps)
            return max(thread_time() - before, 1e-9) / simulation.step

        cycle = 2 * job.method.scheme.refresh  # whole cycles, since only a cycle's first step evaluates the network
        steps = cycle * max(1, round(TIMING_SECONDS / cycle / min(seconds_per_step(cycle), seconds_per_step(cycle))))
        return min(seconds_per_step(steps) for _ in range(TIMING_REPEATS))  # other load only ever adds time

    def _start(self, job: Job) -> Simulation:
        case = job.trial.case
        with self._serial:
            return Simulation(
                replace(case, mesh=self.mesh(job)),
                job.method.scheme,
                job.method.alpha_model(),
                job.time,
                engine=self._engine,
                precision=self._precision,
                threads=1,
                initial=prolong(case.initial_conserved(), job.splits),
            )

    def _load_or_run(self, job: Job) -> Run:
        if job.method.network is not None or callable(job.method.scheme.flux):
            return self._run(job)
        description = describe(job, self._precision)
        run = load_run(description)
        if run is None:
            run = self._run(job)
            if not run.breakdown:
                save_run(description, run)
        return run

    def _run(self, job: Job) -> Run:
        simulation, case, times = self._start(job), job.trial.case, job.trial.times
        frames = np.full((len(times), 4, case.mesh.cells), np.nan, dtype=f"float{self._precision}")
        seconds, breakdown = 0.0, ""
        with nullcontext() if simulation.engine == "numba" else self._serial:
            try:
                for index, time in enumerate(times):
                    seconds += self._advance(simulation, float(time))
                    conserved = simulation.conserved.double()
                    coarse = project(conserved, self.mesh(job), job.splits) if job.splits else conserved
                    frames[index] = to_primitive(coarse, case.gamma).numpy()
            except BreakdownError as error:
                breakdown = str(error)
        last = simulation.primitives.numpy()
        counts = simulation.fallback_cells, simulation.shortened_steps
        return Run(
            frames, np.full_like(last, np.nan) if breakdown else last, simulation.step, seconds, *counts, breakdown
        )

    def _advance(self, simulation: Simulation, until: float) -> float:
        """Land on `until` exactly, and return the CPU time that this took."""
        before, step = thread_time(), -1
        while simulation.step > step:
            if self._interrupted.is_set():
                raise CancelledError
            step = simulation.step
            simulation.advance(steps=CHUNK_STEPS, until=until, exactly=True)
        return thread_time() - before


def _work(job: Job) -> float:
    """Roughly the number of cell updates; an adaptive step is taken as Co = cfl / 6."""
    mesh, time = job.trial.case.mesh, job.time
    step = (time.co or (time.cfl or 1) / 6) * mesh.smallest_size
    return float(8**job.splits * mesh.cells * job.trial.end / step * len(INTEGRATORS[time.integrator]))
