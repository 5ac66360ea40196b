"""The physical fields of a state, as the linear solvers see them. Arrays hold this rank's entries."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

# A scalar is a pressure if eliminating the vector fields adds at least so much, relatively, to its own diagonal.
COUPLED = 0.05


@dataclass(frozen=True)
class Coarsening:
    """The linear functions within a field of higher degree.

    Attributes:
        places: Where their dofs, which are those at the vertices, lie among the field's rows.
        node_size: How many of those in a row belong to each vertex, or 1 if that varies.
        interpolation: A SciPy matrix with the field's rows. Its columns count those dofs over all ranks.
    """

    places: np.ndarray
    node_size: int
    interpolation: Any


@dataclass(frozen=True)
class StateField:
    """A state of a list, or a part of a mixed one. What it computes on demand is collective.

    Attributes:
        rows: Its places in the state of one stage, in ascending order.
        modes: Returns the vectors that multigrid must represent on every level, as rows.
        masses: Returns the weight of each dof in the optimiser's norm, which is a multiple of its mass.
        node_size: How many rows in a row belong to each node, or 1 if that varies.
        is_vector: Whether its values have several components.
        is_nodal: Whether its dofs are on the scale of its values, with no Piola map between.
        is_global: Whether it is a few numbers for the whole mesh.
    """

    rows: np.ndarray
    modes: Callable[[], np.ndarray]
    masses: Callable[[], np.ndarray]
    coarsening: Callable[[], Coarsening] | None = None
    node_size: int = 1
    is_vector: bool = False
    is_nodal: bool = True
    is_global: bool = False
