"""The HDF5 file of one part. docs/formats.md lists its layout."""

import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import torch
from torch import Tensor

from mlgrad.errors import InputError
from mlgrad.mesh.mesh import Mesh
from mlgrad.mesh.stored import from_arrays

FORMAT_VERSION = 2


class Origin(NamedTuple):
    """What tells a part's file again on any processor, and lets it be made again on the same mesh."""

    file: str
    request: str  # a digest of the part's settings and of its mesh's request
    mesh: Mesh
    projections: list[list[float]]  # [4, 4] of the initial and boundary states, onto fixed random vectors


class TrajectoryFile:
    """Reads frames from disk as they are asked for, through a handle that each process opens for itself."""

    def __init__(self, path: Path, request: str | None = None) -> None:
        """`origin` is read only from a file that was made for `request`."""
        self.path = path
        self._reader: tuple[int, h5py.Dataset] | None = None
        try:
            with h5py.File(path, "r", locking=False) as file:
                if file.attrs["format_version"] > FORMAT_VERSION:
                    raise InputError(f"{path} has format version {file.attrs['format_version']}; upgrade mlgrad")
                self.config: dict[str, Any] = json.loads(file.attrs["config"])
                self.mesh_fingerprint: str = file.attrs["mesh_fingerprint"]
                self.origin: Origin | None = None
                if request is not None and file.attrs.get("request") == request:
                    self.origin = Origin(path.name, request, from_arrays(file), file["projections"][:].tolist())
                self.trajectories, self.frames = file["train/conserved"].shape[:2]
                self.dt: list[float] = file["train/dt"][:].tolist()
                self.validation_dt: list[float] = file["validation/dt"][:].tolist()
        except InputError:
            raise
        except (OSError, KeyError, ValueError) as error:
            raise InputError(f"{path} is not a finished trajectory file ({error}); generate it again") from error

    def frame(self, trajectory: int, frame: int) -> np.ndarray:
        """Conserved variables [4, N] of a training trajectory."""
        if self._reader is None or self._reader[0] != os.getpid():
            self._reader = os.getpid(), h5py.File(self.path, "r", locking=False)["train/conserved"]
        return self._reader[1][trajectory, frame]

    def validation(self, trajectory: int) -> tuple[list[int], Tensor, np.ndarray]:
        """The stored steps [F], the conserved variables [F, 4, N] and the classical scheme's errors [F] at them."""
        with h5py.File(self.path, "r", locking=False) as file:
            group = file["validation"]
            frames = torch.from_numpy(group["conserved"][trajectory])
            return group["step"][:].tolist(), frames, group["classical_error"][trajectory]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_reader": None}
