"""What a parser returns: the contents of a file, still in the file's own numbering."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from mlgrad.errors import InputError
from mlgrad.mesh.mesh import Floats, Indices, require_within_limit

MAX_RECORDS = 40_000_000  # for any count in a header: nodes, elements, blocks, names


@dataclass(frozen=True)
class Elements:
    corners: Indices  # [E, 2, 3 or 4] node numbers
    numbers: Indices  # [E]
    lines: Indices  # [E] zero in a binary file

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: np.ndarray) -> "Elements":
        return Elements(self.corners[rows], self.numbers[rows], self.lines[rows])

    def describe(self, row: int) -> str:
        return describe_element(self.numbers[row], self.lines[row])

    @staticmethod
    def join(parts: Sequence["Elements"], corners: int) -> "Elements":
        """All those parts whose elements have this many corners."""
        empty = Elements(np.empty((0, corners), np.int64), np.empty(0, np.int64), np.empty(0, np.int64))
        fields = [
            (part.corners, part.numbers, part.lines) for part in (empty, *parts) if part.corners.shape[1] == corners
        ]
        return Elements(*map(np.concatenate, zip(*fields, strict=True)))


@dataclass
class MeshFile:
    node_numbers: Indices = field(default_factory=lambda: np.empty(0, np.int64))  # [P]
    coordinates: Floats = field(default_factory=lambda: np.empty((0, 3)))  # [P, 2 or 3]
    cells: list[Elements] = field(default_factory=list)
    groups: list[tuple[str, Elements]] = field(default_factory=list)  # edges; a name may repeat
    links: list[Indices] = field(default_factory=list)  # [M, 2] node numbers on periodic sides


def describe_element(number: int, line: int) -> str:
    return f"element {number} (line {line})" if line else f"element {number}"


def checked_count(place: str, what: str, count: int, limit: int = MAX_RECORDS) -> int:
    if count < 0:
        raise InputError(f"{place}: the number of {what} is {count}, which is negative")
    require_within_limit(f"{place}: the number of {what}", count, limit)
    return count


def unsupported_element(element: str, kind: int, solid: bool) -> InputError:
    if solid:
        return InputError(
            f"this is a 3D mesh: {element} is a solid (type {kind}); give a 2D mesh of triangles or quads"
        )
    return InputError(f"{element} has type {kind}, which is not known here; a 2D mesh has lines, triangles and quads")
