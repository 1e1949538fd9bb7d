"""The sections of Gmsh's format 4.1."""

import numpy as np

from mlgrad.errors import InputError
from mlgrad.mesh.formats.gmsh_elements import SHAPES, shape_of
from mlgrad.mesh.formats.gmsh_streams import Stream
from mlgrad.mesh.formats.records import Elements, MeshFile

CurveGroups = dict[int, list[int]]  # a curve's tag -> its physical groups


def read_entities(stream: Stream, curves: CurveGroups) -> None:
    partitioned = stream.section == "PartitionedEntities"
    if partitioned:
        stream.count("partitions")
        stream.take("int", 2 * stream.count("ghost entities"))
    for dimension, count in enumerate([stream.count("entities") for _ in range(4)]):
        for _ in range(count):
            tag, parent_dimension = int(stream.take("int", 1)[0]), dimension
            if partitioned:
                parent_dimension = stream.take("int", 2)[0]
                stream.take("int", stream.count("partitions"))
            stream.take("double", 6 if dimension else 3)
            physical = stream.take("int", stream.count("physical groups"))
            if dimension:
                stream.take("int", stream.count("bounding entities"))
            if dimension == parent_dimension == 1:
                curves[tag] = np.unique(np.abs(physical)).tolist()


def read_nodes(stream: Stream, file: MeshFile) -> None:
    place, blocks, total = _header(stream, "nodes")
    numbers, coordinates = [file.node_numbers], [file.coordinates]
    for _ in range(blocks):
        block_place = stream.place()
        dimension, _, parametric = stream.take("int", 3).tolist()
        if dimension not in range(4) or parametric not in range(2):
            raise InputError(f"{block_place}: expected the header of a block of nodes; the file is damaged")
        count = stream.count("nodes")
        numbers.append(stream.take("size", count))
        coordinates.append(stream.rows("double", count, 3 + dimension * parametric)[0][:, :3])
    file.node_numbers, file.coordinates = np.concatenate(numbers), np.concatenate(coordinates)
    _require_total(place, "nodes", total, len(file.node_numbers))


def read_elements(stream: Stream, file: MeshFile, curves: CurveGroups) -> None:
    place, blocks, total = _header(stream, "elements")
    found = 0
    for _ in range(blocks):
        _, entity, kind = stream.take("int", 3).tolist()
        count = stream.count("elements")
        if count == 0:
            continue
        if kind not in SHAPES:
            number, line = stream.rows("size", 1, 1)
            shape_of(kind, number.item(), line.item())
        corners, nodes = SHAPES[kind]
        rows, lines = stream.rows("size", count, 1 + nodes)
        elements = Elements(rows[:, 1 : 1 + corners], rows[:, 0], lines)
        if corners == 2:
            file.groups += [(str(tag), elements) for tag in curves.get(entity, [])]
        elif corners > 2:
            file.cells.append(elements)
        found += count
    _require_total(place, "elements", total, found)


def read_periodic(stream: Stream, file: MeshFile) -> None:
    for _ in range(stream.count("periodic links")):
        stream.take("int", 3)
        stream.take("double", stream.count("affine coefficients"))
        file.links.append(stream.take("size", 2 * stream.count("periodic nodes")).reshape(-1, 2))


def _header(stream: Stream, what: str) -> tuple[str, int, int]:
    header = stream.place(), stream.count("blocks"), stream.count(what)
    stream.take("size", 2)  # the least and the greatest number
    return header


def _require_total(place: str, what: str, announced: int, found: int) -> None:
    if announced != found:
        raise InputError(
            f"{place}: the header announces {announced} {what}, but its blocks hold {found}; "
            "the file is truncated or the count is wrong"
        )
