"""Find each part of a data set in the cache, or generate it there."""

import hashlib
import json
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from threading import Event
from typing import Any

import h5py
import numpy as np
import torch
from filelock import FileLock
from torch import Tensor

from mlgrad.cases.case import Case
from mlgrad.data.progress import progress_bar
from mlgrad.data.settings import DataSet, Part, Reference
from mlgrad.data.store import FORMAT_VERSION, TrajectoryFile
from mlgrad.data.trajectories import initial_states, l1_errors, part_case, start_run, states_at, time_step
from mlgrad.errors import BreakdownError, InputError
from mlgrad.files import atomic_path, cache_dir
from mlgrad.mesh.refine import project, prolong, split
from mlgrad.solver.settings import Scheme

log = logging.getLogger(__name__)

VALIDATION_FRAMES = 10


@dataclass(frozen=True, eq=False)
class StoredPart:
    name: str
    settings: Part
    case: Case
    reference: Reference
    file: TrajectoryFile


def generate(data: DataSet, threads: int | None = None) -> list[StoredPart]:
    """Every part on disk, with `threads` trajectories running at a time where one is missing."""
    return [_stored_part(name, part, data, threads or torch.get_num_threads()) for name, part in data.parts.items()]


def _stored_part(name: str, part: Part, data: DataSet, threads: int) -> StoredPart:
    case = part_case(name, part)
    drawn_on = _split_case(case, data.reference) if data.reference.fine_start else case
    starts = {group: initial_states(name, part, drawn_on, group, data.seed) for group in ("train", "validation")}
    config = _describe(part, case, data, starts)
    key = hashlib.sha256(json.dumps([FORMAT_VERSION, config, case.mesh.fingerprint]).encode()).hexdigest()[:20]
    path = cache_dir() / "data" / f"{key}.h5"
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_suffix(".lock")):
        if not _is_finished(path, config, case):
            for left_by_a_kill in path.parent.glob(f".{path.name}.*.partial"):
                left_by_a_kill.unlink()
            log.info("Generating the data of part %s, on %d cells, in %s", name, case.mesh.cells, path)
            with atomic_path(path) as scratch, h5py.File(scratch, "w") as file:
                _Writer(name, part, case, data.reference).write(file, starts, threads)
                file.attrs.update(
                    format_version=FORMAT_VERSION, config=json.dumps(config), mesh_fingerprint=case.mesh.fingerprint
                )
    return StoredPart(name, part, case, data.reference, TrajectoryFile(path))


def _split_case(case: Case, reference: Reference) -> Case:
    return replace(case, mesh=split(case.mesh, reference.splits))


def _coarse_start(start: Tensor, case: Case, reference: Reference) -> Tensor:
    # The children of a split have equal areas.
    return start.view(4, case.mesh.cells, -1).mean(-1) if reference.fine_start else start


def _is_finished(path: Path, config: dict[str, Any], case: Case) -> bool:
    try:
        file = TrajectoryFile(path)
    except InputError:
        return False
    return file.config == config and file.mesh_fingerprint == case.mesh.fingerprint


def _describe(part: Part, case: Case, data: DataSet, starts: dict[str, list[Tensor]]) -> dict[str, Any]:
    """All that decides the file besides the mesh. States may come from a user's functions, so their values count."""
    states = hashlib.sha256()
    for start in starts["train"] + starts["validation"]:
        states.update(start.numpy().tobytes())
        duration = 0.0
        if any(callable(boundary.state) and boundary.varies_in_time for boundary in case.boundaries.values()):
            dt = time_step(part, case, _coarse_start(start, case, data.reference))
            duration = dt * max(part.steps, part.validation_steps or 0)
        for name, boundary in sorted(case.boundaries.items()):
            x, y = torch.from_numpy(case.mesh.face_midpoints(case.mesh.boundaries[name])).T
            for time in np.linspace(0, duration, 33).tolist():
                state = boundary.state(x, y, time) if callable(boundary.state) else boundary.state
                states.update(b"" if state is None else torch.as_tensor(state).detach().numpy().tobytes())
    config = {key.name: getattr(part, key.name) for key in fields(part) if key.name not in ("mesh", "case", "weight")}
    config |= {
        "reference": asdict(data.reference),
        "seed": data.seed,
        "gamma": case.gamma,
        "boundaries": {name: [boundary.kind, boundary.varies_in_time] for name, boundary in case.boundaries.items()},
        "states": states.hexdigest(),
    }
    return dict(json.loads(json.dumps(config, sort_keys=True, default=repr)))


class _Writer:
    def __init__(self, name: str, part: Part, case: Case, reference: Reference) -> None:
        self.name, self.part, self.case, self.reference = name, part, case, reference
        self.fine = _split_case(case, reference)
        self.cancelled = Event()
        last = part.validation_steps or part.steps
        self.steps = {
            "train": list(range(0, part.steps + 1, part.stride)),
            "validation": sorted({-(-last * frame // VALIDATION_FRAMES) for frame in range(VALIDATION_FRAMES + 1)}),
        }

    def write(self, file: h5py.File, starts: dict[str, list[Tensor]], threads: int) -> None:
        for group, states in starts.items():
            shape = (len(states), len(self.steps[group]))
            file[f"{group}/step"] = self.steps[group]
            coarse = [_coarse_start(state, self.case, self.reference) for state in states]
            file[f"{group}/dt"] = np.array([time_step(self.part, self.case, state) for state in coarse])
            file.create_dataset(f"{group}/conserved", (*shape, 4, self.case.mesh.cells), "float32")
        file.create_dataset("validation/classical_error", file["validation/conserved"].shape[:2], "float64")
        total = sum(len(states) * self.steps[group][-1] for group, states in starts.items())
        with progress_bar() as bar, ThreadPoolExecutor(threads) as pool:
            task = bar.add_task(f"data {self.name}", total=total)
            jobs = [
                pool.submit(self._trajectory, file, group, index, state, lambda steps: bar.advance(task, steps))
                for group, states in starts.items()
                for index, state in enumerate(states)
            ]
            try:
                for job in jobs:
                    job.result()
            except BreakdownError as error:
                raise BreakdownError(f"data.parts.{self.name}: {error}. Lower that part's co or cfl.") from error
            finally:
                self.cancelled.set()
                pool.shutdown(cancel_futures=True)

    def _trajectory(
        self, file: h5py.File, group: str, index: int, drawn: Tensor, report: Callable[[int], None]
    ) -> None:
        reference, steps, frames = self.reference, self.steps[group], file[f"{group}/conserved"]
        dt, substeps = float(file[f"{group}/dt"][index]), reference.substeps or 2**reference.splits
        start = _coarse_start(drawn, self.case, reference)
        fine_start = drawn if reference.fine_start else prolong(start, reference.splits)
        integrator = reference.integrator or self.part.integrator
        run = start_run(self.fine, reference.scheme, None, integrator, dt / substeps, fine_start)
        for frame, state in enumerate(states_at(run, dt / substeps, [step * substeps for step in steps])):
            if self.cancelled.is_set():
                return
            frames[index, frame] = (project(state, self.fine.mesh, reference.splits) if frame else start).numpy()
            report(steps[frame] - steps[max(frame - 1, 0)])
        if run.shortened_steps:
            log.warning(
                "data.parts.%s: %s trajectory %d had to shorten %d steps; lower that part's co or cfl",
                *(self.name, group, index, run.shortened_steps),
            )
        if group == "validation":
            scheme, step = Scheme(reference.scheme.gradient), reference.classical_step(dt)
            classical = start_run(self.case, scheme, None, self.part.integrator, step, start)
            file["validation/classical_error"][index] = l1_errors(classical, dt, steps, torch.from_numpy(frames[index]))
