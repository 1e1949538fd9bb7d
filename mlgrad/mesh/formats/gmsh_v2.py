"""The sections of Gmsh's format 2.2."""

import re
from array import array

import numpy as np

from mlgrad.errors import InputError
from mlgrad.mesh.formats.gmsh_elements import SHAPES, shape_of
from mlgrad.mesh.formats.gmsh_streams import BinaryStream, Stream, TextStream
from mlgrad.mesh.formats.records import Elements, MeshFile, checked_count
from mlgrad.mesh.formats.text import excerpt, whole_numbers
from mlgrad.mesh.mesh import Indices

# For each element: its type, number, line, count of tags, and where its tags and then its nodes start in the values.
_Layout = tuple[Indices, Indices, Indices, Indices, Indices]


def read_nodes(stream: Stream, file: MeshFile) -> None:
    count = _leading_count(stream, "nodes")
    if isinstance(stream, TextStream):
        rows = stream.remaining_lines(count)
        rows.require_width("a node", 4)
        file.node_numbers, file.coordinates = rows.integers(1)[:, 0], rows.floats(3, skip=1)
    elif isinstance(stream, BinaryStream):
        nodes = stream.records(np.dtype([("number", stream.types["int"]), ("xyz", stream.types["double"], 3)]), count)
        file.node_numbers, file.coordinates = nodes["number"].astype(np.int64), nodes["xyz"].astype(np.float64)


def read_elements(stream: Stream, file: MeshFile) -> None:
    count = _leading_count(stream, "elements")
    if isinstance(stream, TextStream):
        values, (kinds, numbers, lines, tags, starts) = _text_layout(stream, count)
    elif isinstance(stream, BinaryStream):
        values, (kinds, numbers, lines, tags, starts) = _binary_layout(stream, count)
    for kind in np.unique(kinds).tolist():
        rows = np.flatnonzero(kinds == kind)
        corners = SHAPES[kind][0]
        nodes = whole_numbers(values[(starts + tags)[rows, None] + np.arange(corners)], lines[rows])
        elements = Elements(nodes, numbers[rows], lines[rows])
        physical = np.abs(whole_numbers(values[starts[rows], None], lines[rows])[:, 0]) * (tags[rows] > 0)
        if corners == 2:
            file.groups += [(str(tag), elements[physical == tag]) for tag in np.unique(physical) if tag]
        elif corners > 2:
            entity = np.where(tags[rows] > 1, values[starts[rows] + 1], -1 - rows)
            file.cells.append(elements[~_repeats(nodes, physical, entity)])


def read_periodic(stream: Stream, file: MeshFile) -> None:
    """This section is text even in a binary file. Its `Affine` lines have been removed."""
    for _ in range(stream.count("periodic links")):
        stream.take("int", 3)
        file.links.append(stream.rows("int", stream.count("periodic nodes"), 2)[0])


def _leading_count(stream: Stream, what: str) -> int:
    """The first line of a section is text even in a binary file."""
    if not isinstance(stream, BinaryStream):
        return stream.count(what)
    head = stream.data[stream.offset : stream.offset + 64]
    if not (line := re.match(rb" *(-?\d+) *\r?\n", head)):
        raise InputError(f"{stream.place()}: expected the number of {what}, not {excerpt(head)}; the file is truncated")
    count = checked_count(stream.place(), what, int(line[1]))
    stream.offset += line.end()
    return count


def _text_layout(stream: TextStream, count: int) -> tuple[np.ndarray, _Layout]:
    rows = stream.remaining_lines(count)
    rows[rows.widths < 4].require_width("an element", 4)
    numbers, kinds, tags = rows.integers(3).T
    for row in np.flatnonzero(tags < 0)[:1]:
        checked_count(f"line {rows.lines[row]}", "tags", tags[row])
    _, first, inverse = np.unique(kinds, return_index=True, return_inverse=True)
    nodes = np.array([shape_of(kinds[row], numbers[row], rows.lines[row])[1] for row in first], np.int64)
    rows.require_width("an element of this type", 3 + tags + nodes[inverse])
    return rows.values, (kinds, numbers, rows.lines, tags, rows.starts + 3)


def _binary_layout(stream: BinaryStream, count: int) -> tuple[np.ndarray, _Layout]:
    base = stream.offset
    values = np.frombuffer(stream.data, stream.types["int"], (len(stream.data) - base) // 4, base).astype(np.int32)
    # Gmsh gives each element a block of its own, and only a block's header says where the next one is.
    words, blocks, at, left = values.data, array("q"), 0, count
    while left > 0:
        stream.offset = base + 4 * at
        if at + 4 > len(words):
            raise stream.truncated()
        kind, members, tags = words[at], words[at + 1], words[at + 2]
        if not 0 <= members <= left or tags < 0:
            raise stream.truncated()
        width = 1 + tags + shape_of(kind, words[at + 3], 0)[1]
        blocks.extend((kind, members, tags, width, at + 3))
        at, left = at + 3 + members * width, left - members
    if at > len(words):
        raise stream.truncated()
    stream.offset = base + 4 * at
    kinds, sizes, tag_counts, widths, firsts = np.array(blocks, np.int64).reshape(-1, 5).T
    block = np.repeat(np.arange(len(sizes)), sizes)
    starts = firsts[block] + widths[block] * (np.arange(count) - (np.cumsum(sizes) - sizes)[block])
    lines = np.zeros(count, np.int64)
    return values, (kinds[block], values[starts].astype(np.int64), lines, tag_counts[block], starts + 1)


def _repeats(nodes: Indices, physical: Indices, entity: np.ndarray) -> np.ndarray:
    """Gmsh writes a cell once for each physical group that its surface is in: mark all but the first."""
    repeats = np.zeros(len(nodes), bool)
    if np.ptp(physical):
        order = np.lexsort((physical, *nodes.T))
        this, previous = order[1:], order[:-1]
        same = (nodes[this] == nodes[previous]).all(axis=1) & (entity[this] == entity[previous])
        repeats[this] = same & (physical[this] != physical[previous])
    return repeats
