"""Gmsh's element types, up to order ten. Every type lists its corners first."""

from mlgrad.mesh.formats.records import describe_element, unsupported_element

# corners -> type -> nodes
_NODES = {
    1: {15: 1},
    2: {1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7, 63: 8, 64: 9, 65: 10, 66: 11},
    3: {2: 3, 9: 6, 21: 10, 23: 15, 25: 21, 42: 28, 43: 36, 44: 45, 45: 55, 46: 66}
    | {20: 9, 22: 12, 24: 15, 52: 18, 53: 21, 54: 24, 55: 27, 56: 30},
    4: {3: 4, 10: 9, 36: 16, 37: 25, 38: 36, 47: 49, 48: 64, 49: 81, 50: 100, 51: 121}
    | {16: 8, 39: 12, 40: 16, 41: 20, 57: 24, 58: 28, 59: 32, 60: 36, 61: 40},
}
SHAPES = {kind: (corners, nodes) for corners, kinds in _NODES.items() for kind, nodes in kinds.items()}
_SOLIDS = {
    *range(4, 8),
    *range(11, 15),
    *range(17, 20),
    *range(29, 34),
    *range(71, 76),
    *range(79, 84),
    *range(90, 133),
}


def shape_of(kind: int, number: int, line: int) -> tuple[int, int]:
    """The corners and nodes of an element type; the element's number and line are for the message if it has none."""
    if kind not in SHAPES:
        raise unsupported_element(describe_element(number, line), kind, solid=kind in _SOLIDS)
    return SHAPES[kind]
