"""Whole runs of several schemes on one mesh: each one's error against a common reference, and its time."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from time import thread_time
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from torch import Tensor

from mlgrad.errors import BreakdownError, InputError
from mlgrad.logs import log_level
from mlgrad.mesh.mesh import Mesh
from mlgrad.mesh.refine import split
from mlgrad.physics.gas import to_conserved, to_primitive
from mlgrad.simulation import Simulation
from mlgrad.solver import marching
from mlgrad.solver.settings import Scheme, Time
from mlgrad.studies.measures import Array, mean_error
from mlgrad.studies.methods import Method
from mlgrad.studies.runner import Runner
from mlgrad.studies.trial import FINE_CFL, FINE_SPLITS, Job, Trial

REFERENCE = Method("reference", Scheme("lsq", "mlp", "hllc"))


@dataclass(frozen=True)
class Entrant:
    """A method with a way of stepping. The end of `time` is replaced by each case's."""

    method: Method
    time: Time


@dataclass(frozen=True, eq=False)
class Course:
    """One case on one mesh. Both fields are cell means of states on finer meshes."""

    trial: Trial
    start: Tensor  # conserved [4, N]
    references: Array  # primitives [3, 4, N], from the finest mesh of the ladder split 0, 1 and 2 times


class Finish(NamedTuple):
    """All but the counts are NaN after a breakdown."""

    error: float
    rougher_error: float  # against the reference that was split once
    seconds: float
    steps: int
    fallback_cells: int
    shortened_steps: int


def lay_out(ladder: Sequence[Sequence[Trial]], runner: Runner) -> list[list[Course]]:
    """The courses [cases][meshes] of trials [meshes][cases]. References start from the case, not from cell values."""

    def references(finest: Trial) -> list[Job]:
        time = Time("hancock", cfl=FINE_CFL, end=finest.end)
        finest = finest.until(finest.end)
        meshes = [runner.mesh(Job(finest, REFERENCE, splits)) for splits in range(FINE_SPLITS + 1)]
        return [Job(finest.with_case(mesh=mesh, time=time), REFERENCE) for mesh in meshes]

    meshes: dict[str, Mesh] = {}

    @cache
    def averaging(*fingerprints: str) -> csr_array:
        return averaging_matrix(*(meshes[each] for each in fingerprints))

    def means(conserved: Tensor, source: Mesh, target: Mesh) -> Tensor:
        meshes.update({source.fingerprint: source, target.fingerprint: target})
        return torch.from_numpy(averaging(source.fingerprint, target.fingerprint) @ conserved.numpy().T).T

    def course(trial: Trial, jobs: list[Job]) -> Course:
        mesh, gamma, finest = trial.case.mesh, trial.case.gamma, jobs[-1].trial.case
        ends = [to_conserved(torch.from_numpy(runner.reference(job).last).double(), gamma) for job in jobs]
        ends = [means(end, job.trial.case.mesh, mesh) for end, job in zip(ends, jobs, strict=True)]
        start = means(finest.initial_conserved(), finest.mesh, mesh)
        return Course(trial.with_case(time=finest.time), start, to_primitive(torch.stack(ends), gamma).numpy())

    by_case = [references(trial) for trial in ladder[-1]]
    runner.run_all([job for jobs in by_case for job in jobs], "References")
    return [[course(level[index], jobs) for level in ladder] for index, jobs in enumerate(by_case)]


def averaging_matrix(source: Mesh, target: Mesh) -> csr_array:
    """From cell values on `source` to cell means on `target`. It is exact if `source` is a split of `target`."""
    if not np.isclose(source.areas.sum(), target.areas.sum(), rtol=1e-6):
        raise InputError("the meshes do not cover the same domain, so no one reference fits them")
    splits = int(np.ceil(np.log2(source.cells / target.cells) / 2).clip(0))
    _, nearest = KDTree(source.centroids).query(split(target, splits).centroids)
    rows = np.arange(len(nearest)) // 4**splits
    return csr_array((np.full(len(rows), 0.25**splits), (rows, nearest)), (target.cells, source.cells))


# The report counts the shortened steps; a warning from every round of every run would bury it.
@log_level(logging.ERROR, marching.log.name)
def race(course: Course, entrants: Sequence[Entrant], rounds: int, engine: str, precision: int) -> list[Finish]:
    """The entrants take turns on one thread, so that they meet the same load. Each keeps its least CPU time."""
    case, options = course.trial.case, {"engine": engine, "precision": precision, "threads": 1, "initial": course.start}

    def start(entrant: Entrant) -> Simulation:
        time = replace(entrant.time, end=course.trial.end, steps=None)
        return Simulation(case, entrant.method.scheme, entrant.method.alpha_model(), time, **options)  # type: ignore[arg-type]

    def timed(run: Simulation) -> float:
        before = thread_time()
        try:
            run.advance()
        except BreakdownError:
            return np.nan
        return thread_time() - before

    runs, times = [start(entrant) for entrant in entrants], np.empty((rounds, len(entrants)))
    beginnings = [run.progress() for run in runs]
    for turn, index in np.ndindex(times.shape):
        runs[index].restore(beginnings[index])
        times[turn, index] = timed(runs[index])

    def finish(run: Simulation, seconds: float) -> Finish:
        errors = [mean_error(run.primitives.numpy(), course.references[k], case.mesh.areas) for k in (-1, -2)]
        error, rougher = errors if run.done else (np.nan, np.nan)
        return Finish(error, rougher, seconds, run.step, run.fallback_cells, run.shortened_steps)

    return [finish(run, float(seconds)) for run, seconds in zip(runs, times.min(axis=0), strict=True)]
