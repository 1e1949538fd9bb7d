"""The numbers in one section of a Gmsh file, served alike from text and from binary."""

from abc import ABC, abstractmethod
from typing import Literal

import numpy as np

from mlgrad.errors import InputError
from mlgrad.mesh.formats.records import checked_count
from mlgrad.mesh.formats.text import Table, whole_numbers
from mlgrad.mesh.mesh import Indices

Kind = Literal["int", "size", "double"]


class Stream(ABC):
    section: str

    @abstractmethod
    def place(self) -> str:
        """Where the next number is."""

    @abstractmethod
    def take(self, kind: Kind, count: int) -> np.ndarray:
        """The next numbers, as int64 or float64. Nothing is allocated unless the file holds that many."""

    @abstractmethod
    def rows(self, kind: Kind, count: int, width: int) -> tuple[np.ndarray, Indices]:
        """The next records [count, width], and their lines (zero in a binary file)."""

    @abstractmethod
    def require_end(self) -> None:
        """Refuse a section that holds more than it announced."""

    def count(self, what: str) -> int:
        return checked_count(self.place(), what, int(self.take("size", 1)[0]))

    def truncated(self) -> InputError:
        return InputError(
            f"{self.place()}: ${self.section} ends before all that it announces; "
            "the file is truncated or a count is wrong"
        )

    def overfull(self) -> InputError:
        return InputError(f"{self.place()}: expected $End{self.section}; the file is truncated or a count is wrong")


class TextStream(Stream):
    def __init__(self, section: str, table: Table, last_line: int) -> None:
        self.section, self.table, self._last_line, self._next = section, table, last_line, 0

    def _lines(self, at: Indices) -> Indices:
        return self.table.lines[np.searchsorted(self.table.starts, at, "right") - 1]

    def place(self) -> str:
        ended = self._next == len(self.table.values)
        return f"line {self._last_line if ended else self._lines(np.array(self._next))}"

    def take(self, kind: Kind, count: int) -> np.ndarray:
        return self._advance(kind, count, 1)[0].ravel()

    def rows(self, kind: Kind, count: int, width: int) -> tuple[np.ndarray, Indices]:
        if width > 1:
            first = int(np.searchsorted(self.table.starts, self._next))
            self.table[first : first + count].require_width(f"a record of ${self.section}", width)
        return self._advance(kind, count, width)

    def _advance(self, kind: Kind, count: int, width: int) -> tuple[np.ndarray, Indices]:
        start, end = self._next, self._next + count * width
        if end > len(self.table.values):
            raise self.truncated()
        self._next = end
        values, lines = self.table.values[start:end].reshape(count, width), self._lines(np.arange(start, end, width))
        return values if kind == "double" else whole_numbers(values, lines), lines

    def remaining_lines(self, count: int) -> Table:
        """The rest of the section, which must be `count` lines."""
        rest = self.table[int(np.searchsorted(self.table.starts, self._next)) :]
        if len(rest) != count:
            raise InputError(
                f"line {self.table.lines[0]}: ${self.section} announces {count} records, but {len(rest)} follow; "
                "the file is truncated or the count is wrong"
            )
        self._next = len(self.table.values)
        return rest

    def require_end(self) -> None:
        if self._next < len(self.table.values):
            raise self.overfull()


class BinaryStream(Stream):
    def __init__(self, section: str, data: bytes, start: int, byte_order: str, size_bytes: int) -> None:
        self.section, self.data, self.offset = section, data, start
        self.types = {"int": f"{byte_order}i4", "size": f"{byte_order}i{size_bytes}", "double": f"{byte_order}f8"}

    def place(self) -> str:
        return f"byte {self.offset}"

    def records(self, dtype: np.dtype, count: int) -> np.ndarray:
        if count * dtype.itemsize > len(self.data) - self.offset:
            raise self.truncated()
        values = np.frombuffer(self.data, dtype, count, self.offset)
        self.offset += values.nbytes
        return values

    def take(self, kind: Kind, count: int) -> np.ndarray:
        return self.records(np.dtype(self.types[kind]), count).astype(np.float64 if kind == "double" else np.int64)

    def rows(self, kind: Kind, count: int, width: int) -> tuple[np.ndarray, Indices]:
        return self.take(kind, count * width).reshape(count, width), np.zeros(count, np.int64)

    def require_end(self) -> None:
        if not self.data[self.offset : self.offset + 64].lstrip().startswith(f"$End{self.section}".encode()):
            raise self.overfull()
