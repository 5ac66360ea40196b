"""A mesh that comes in pieces, each with points of its own."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.mesh.cells import near
from pdeopt_fletcher.mesh.source import Source, in_space, require_finite, same_point_tolerance


def _shortest_edge(piece: Source) -> float:
    shortest = np.inf
    for block in piece.blocks:
        for column in block.nodes.T[1:]:
            lengths = np.linalg.norm(piece.points[column] - piece.points[block.nodes[:, 0]], axis=1)
            shortest = min(shortest, lengths.min(where=lengths > 0, initial=np.inf))
    return shortest


def _used(piece: Source) -> tuple[np.ndarray, int]:
    """Return the points that elements use, with the vertices first, and the number of those."""
    used, is_vertex = np.zeros((2, len(piece.points)), dtype=bool)
    for block in piece.blocks:
        used[block.nodes] = is_vertex[block.vertices] = True
    return np.concatenate([np.flatnonzero(is_vertex), np.flatnonzero(used & ~is_vertex)]), int(is_vertex.sum())


def _twins(earlier: np.ndarray, points: np.ndarray, tolerance: float, name: str) -> np.ndarray:
    """Return the index of each point among the earlier ones, or −1."""
    from scipy.spatial import KDTree  # which takes long to import

    low, high = points.min(axis=0) - tolerance, points.max(axis=0) + tolerance
    close = np.flatnonzero(((low <= earlier) & (earlier <= high)).all(axis=1))
    # The tree gives the index after its last for no match.
    nearest = KDTree(earlier[close]).query(points, k=2, distance_upper_bound=tolerance)[1]
    twins, second = np.append(close, -1)[nearest].T
    unclear = (second >= 0) | ((twins >= 0) & (np.bincount(twins + 1)[twins + 1] > 1))
    if unclear.any():
        raise InputError(
            f"{name} meets another {near(points[unclear][:1])}, where one of them has several points, "
            "so it is unclear which to join: save the mesh in one piece"
        )
    return twins


def join(pieces: Mapping[str, Source]) -> Source:
    """Make one mesh of pieces, given by the words for them. Their vertices at one place become one."""
    filled = {name: piece for name, piece in pieces.items() if any(block.nodes.size for block in piece.blocks)}
    first = next(iter((filled or pieces).values()))
    if len(filled) < 2:
        return first
    used = [_used(piece) for piece in filled.values()]
    own = [in_space(piece.points[rows]) for piece, (rows, _) in zip(filled.values(), used, strict=True)]
    points = np.concatenate(own)
    require_finite(points)
    tolerance = same_point_tolerance(points, min(map(_shortest_edge, filled.values())))
    blocks, count = [], 0
    for (name, piece), (rows, vertices), x in zip(filled.items(), used, own, strict=True):
        # The other nodes follow from the vertices, once the cells are checked.
        twins = np.full(len(x), -1)
        twins[:vertices] = _twins(points[:count], x[:vertices], tolerance, name)
        new = np.flatnonzero(twins < 0)
        twins[new] = count + np.arange(len(new))
        points[twins[new]] = x[new]
        count += len(new)
        numbers = np.empty(len(piece.points), dtype=np.int64)
        numbers[rows] = twins
        blocks += [replace(block, nodes=numbers[block.nodes], piece=name) for block in piece.blocks]
    return replace(first, points=points[:count], blocks=blocks)
