"""Abaqus's element types, and the order of their nodes."""

import re

import numpy as np

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.mesh import shapes
from pdeopt_fletcher.mesh.abaqus_cards import Card

_SURFACES = {3: shapes.TRIANGLE, 6: shapes.TRIANGLE} | dict.fromkeys((4, 8, 9), shapes.QUADRILATERAL)
_SOLIDS = dict.fromkeys((4, 10), shapes.TETRAHEDRON) | dict.fromkeys((8, 20, 27), shapes.HEXAHEDRON)
# These names go on with the node count, and then with letters for the formulation.
_FAMILIES = {
    "T[23]D|DC1D|DCC1D|AC1D|R2D|RB[23]D|RAX": dict.fromkeys((2, 3), shapes.INTERVAL),
    "CPS|CPEG?|CG?AX|(?:DCC?|AC|EMC|COH)(?:2D|AX)|(?:SF)?M3D|R3D|D?S|STRI": _SURFACES,
    "(?:D?C|DCC|AC|EC|EMC|COH)3D|SC": _SOLIDS | {5: shapes.PYRAMID, 6: shapes.PRISM, 15: shapes.PRISM},
}
# These go on with the degree. Cubic beams have two nodes.
_BEAM = re.compile(r"(?:B[23]|PIPE[23]|D?SAX|MG?AX)([123])[A-Z]*")
_NO_EXTENT = re.compile(r"MASS|ROTARYI|HEATCAP|(?:SPRING|DASHPOT)[12A]|(?:CONN|DCOUP)[23]D2?|JOINTC|GAP[A-Z]+")


def element_rows(card: Card, *, by_meshio: bool) -> tuple[shapes.Shape, np.ndarray] | None:
    """Return the shape of a card's elements and rows of their numbers and nodes, or None for springs and the like."""
    name = card.require("TYPE").upper()
    if _NO_EXTENT.fullmatch(name):
        return None
    beam = _BEAM.fullmatch(name)
    if beam:
        # meshio calls its three-node lines B33H.
        shape, size = shapes.INTERVAL, 3 if beam[1] == "2" or (by_meshio and name == "B33H") else 2
    else:
        shape, size = _family(name)
    values, counts = card.numbers(int)
    # A beam may have one more node, which orients its section.
    if beam and np.isin(counts, (size + 1, size + 2)).all():
        return shape, card.table(int, size + 1)
    ends = counts.cumsum()
    if len(values) % (size + 1) or ((ends - counts) // (size + 1) != (ends - 1) // (size + 1)).any():
        raise InputError(f"an element of the type {name} does not have {size} nodes: the file is truncated or damaged")
    return shape, values.reshape(-1, size + 1)


def _family(name: str) -> tuple[shapes.Shape, int]:
    for family, by_size in _FAMILIES.items():
        match = re.fullmatch(rf"(?:{family})(\d+)(?:[A-Z]+5?)?", name.replace("STRI65", "STRI6"))
        if match and int(match[1]) in by_size:
            return by_size[int(match[1])], int(match[1])
    raise InputError(f"Abaqus elements of the type {name} are not supported")


def in_vtk_order(shape: shapes.Shape, nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Reorder the nodes of the elements on which Abaqus and VTK differ."""
    if nodes.shape[1] == 27:
        # Abaqus has the centre, the bottom, the top, and then the sides in turn.
        return nodes[:, [*range(20), 26, 24, 23, 25, 21, 22, 20]]
    if shape != shapes.INTERVAL or nodes.shape[1] != 3:
        return nodes
    # Abaqus has end, middle, end. Other writers put the middle last: then the first two are the farthest apart.
    first, *others = (np.linalg.norm(points[nodes[:, k]] - points[nodes[:, k - 2]], axis=1) for k in range(3))
    return nodes if (first > np.maximum(*others)).all() else nodes[:, [0, 2, 1]]
