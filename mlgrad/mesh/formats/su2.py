"""SU2's native mesh format."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mlgrad.errors import InputError
from mlgrad.mesh.formats.records import (
    MAX_RECORDS,
    Elements,
    MeshFile,
    checked_count,
    describe_element,
    unsupported_element,
)
from mlgrad.mesh.formats.text import Table, decode_name, excerpt, parse_table
from mlgrad.mesh.mesh import MAX_CELLS

# VTK's type -> corners, nodes
_EDGES = {3: (2, 2), 21: (2, 3)}
_CELLS = {5: (3, 3), 9: (4, 4), 22: (3, 6), 23: (4, 8), 28: (4, 9)}
_SOLIDS = {10, 11, 12, 13, 14, 24, 25, 26, 27, 29}
_COMMENT = re.compile(rb"%[^\n]*|(?:#|//)[^\n=]*=[^\n]*")  # `#` may also be part of a name


@dataclass(frozen=True)
class _Entry:
    """A line `KEY= value`, and the lines under it."""

    key: str
    value: bytes
    line: int
    body: bytes

    def count(self, what: str, limit: int = MAX_RECORDS) -> int:
        if not (number := re.match(rb"\s*([-+]?\d{1,99})(\s|$)", self.value)):
            raise InputError(f"line {self.line}: {self.key}= needs a whole number, not {excerpt(self.value)}")
        return checked_count(f"line {self.line}", what, int(number[1]), limit)

    def rows(self, what: str, limit: int = MAX_RECORDS) -> Table:
        count = self.count(what, limit)
        table = parse_table(self.body, self.line)
        if len(table) != count:
            raise InputError(
                f"line {self.line}: {self.key}= announces {count} {what}, but {len(table)} follow; "
                "the file is truncated or the count is wrong"
            )
        return table


def parse_su2(text: bytes) -> MeshFile:
    entries = list(_entries(_COMMENT.sub(b"", text)))
    for entry in entries:
        if entry.key == "NZONE" and entry.count("zones") != 1:
            raise InputError(f"line {entry.line}: the file has several zones; save each zone as a mesh of its own")
    ndime = _only(entries, "NDIME")
    dimensions = ndime.count("dimensions")
    if dimensions not in (2, 3):
        raise InputError(f"line {ndime.line}: NDIME= must be 2, not {dimensions}")
    cells = _elements(_only(entries, "NELEM").rows("cells", MAX_CELLS), _CELLS)
    points = _only(entries, "NPOIN").rows("points")
    points.require_width("a point", dimensions, optional=2)
    groups = _markers(entries)
    # Gmsh leaves NMARK= out when there are no markers; the last line's end then shows that the file is whole.
    if not any(entry.key == "NMARK" for entry in entries) and (groups or not text.rstrip(b" \t").endswith(b"\n")):
        last_line = text.count(b"\n") + 1
        raise InputError(f"the file ends at line {last_line} with no NMARK=; it is truncated, or needs that line")
    return MeshFile(np.arange(len(points)), points.floats(dimensions), cells, groups)


def _entries(text: bytes) -> Iterator[_Entry]:
    start, equals = text.rfind(b"\n", 0, text.find(b"=")) + 1, text.find(b"=")
    line = 1 + text.count(b"\n", 0, start)
    while equals >= 0:
        body = text.find(b"\n", equals) % (len(text) + 1)
        following = text.find(b"=", body)
        end = text.rfind(b"\n", body, following) + 1 if following >= 0 else len(text)
        key = text[start:equals].strip().upper().decode(errors="replace")
        yield _Entry(key, text[equals + 1 : body], line, text[body:end])
        start, equals, line = end, following, line + text.count(b"\n", start, end)


def _only(entries: list[_Entry], key: str) -> _Entry:
    found = [entry for entry in entries if entry.key == key]
    if not found:
        last = entries[-1]
        raise InputError(f"there is no {key}=; the file is truncated after {last.key}= on line {last.line}")
    if len(found) > 1:
        raise InputError(f"line {found[1].line}: a second {key}=; the file must hold one mesh")
    return found[0]


def _markers(entries: list[_Entry]) -> list[tuple[str, Elements]]:
    announced = [(entry, entry.count("markers")) for entry in entries if entry.key == "NMARK"]
    groups, found = [], 0
    for tag, edges in zip(entries, [*entries[1:], None], strict=True):
        if tag.key == "MARKER_TAG":
            found += 1
            name = decode_name(tag.value, tag.line) or str(found)
            if edges is None or edges.key != "MARKER_ELEMS":
                raise InputError(f"line {tag.line}: marker '{name}' has no MARKER_ELEMS=; the file is truncated")
            groups += [(name, part) for part in _elements(edges.rows("edges"), _EDGES)]
    for entry, count in announced:
        if count != found:
            raise InputError(
                f"line {entry.line}: NMARK= announces {count} markers, but {found} follow; "
                "the file is truncated or the count is wrong"
            )
    return groups


def _elements(table: Table, known: dict[int, tuple[int, int]]) -> list[Elements]:
    """SU2 numbers elements by their order, from zero, whatever a row's optional last number says."""
    kinds = table.integers(1)[:, 0]
    parts = []
    for kind in np.unique(kinds).tolist():
        numbers = np.flatnonzero(kinds == kind)
        rows = table[numbers]
        if kind not in known:
            element = describe_element(numbers[0], rows.lines[0])
            if kind in _SOLIDS:
                raise unsupported_element(element, kind, solid=True)
            raise InputError(f"{element} has type {kind}; the types allowed there are {', '.join(map(str, known))}")
        corners, nodes = known[kind]
        rows.require_width(f"an element of type {kind}", 1 + nodes, optional=1)
        parts.append(Elements(rows.integers(corners, skip=1), numbers, rows.lines))
    return parts
