"""The record of one run, and the cache of those that need no network."""

import hashlib
import json
import zipfile
from dataclasses import asdict, dataclass, fields
from importlib.metadata import version
from pathlib import Path

import numpy as np

from mlgrad.files import atomic_path, cache_dir
from mlgrad.studies.measures import Array
from mlgrad.studies.trial import Job

FORMAT_VERSION = 1  # part of the key, so a file of another version is never opened


@dataclass(frozen=True, eq=False)
class Run:
    """Primitives: `frames` [F, 4, N] projected to the trial's mesh, `last` [4, M] on the run's own.

    After a `breakdown` (its message) both hold NaN. `seconds` is the CPU time that the run took when it was made.
    """

    frames: Array
    last: Array
    steps: int
    seconds: float
    fallback_cells: int
    shortened_steps: int
    breakdown: str = ""
    cached: bool = False


def describe(job: Job, precision: int) -> str:
    """All that decides a run's result."""
    case = job.trial.case
    return json.dumps(
        {
            "format_version": FORMAT_VERSION,
            "mlgrad": version("mlgrad"),
            "case": job.trial.recipe,
            "mesh": case.mesh.fingerprint,
            "initial": hashlib.sha256(case.initial_conserved().numpy().tobytes()).hexdigest(),
            "gamma": case.gamma,
            "scheme": asdict(job.method.scheme),
            "alpha": job.method.alpha,
            "splits": job.splits,
            "time": asdict(job.time),
            "times": job.trial.times.tolist(),
            "precision": precision,
        }
    )


def _path(description: str) -> Path:
    return cache_dir() / "runs" / f"{hashlib.sha256(description.encode()).hexdigest()[:24]}.npz"


def load_run(description: str) -> Run | None:
    """The cached run, or None if it is missing or damaged."""
    try:
        with _path(description).open("rb") as file, np.load(file) as stored:
            values = {item.name: stored[item.name] for item in fields(Run)}
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None
    return Run(**{name: value if value.ndim else value.item() for name, value in values.items()} | {"cached": True})


def save_run(description: str, run: Run) -> None:
    with atomic_path(_path(description)) as scratch, scratch.open("wb") as file:
        np.savez(file, description=description, **vars(run))
