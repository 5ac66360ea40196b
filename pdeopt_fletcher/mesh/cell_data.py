"""Arrays of one integer an element, as tags."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pdeopt_fletcher.mesh.source import Block, Group, normal_name, rows_by_value

_GHOSTS = "vtkGhostType"
# VTK's flags for a cell that another piece owns, that finer cells replace, or that is hidden.
_ABSENT = 1 | 8 | 32
_NO_TAGS = ("gmsh:geometrical", _GHOSTS, "vtkOriginalCellIds")


def tag_values(values: np.ndarray, count: int) -> np.ndarray | None:
    """Return an array as tags, if it gives one integer to each of `count` elements."""
    if values.size != count or values.dtype.kind not in "biuf":
        return None
    whole = (values == np.rint(values)).all() and (np.abs(values.astype(float)) < 2**31).all()
    return values.ravel().astype(np.int64) if whole else None


def numbered_groups(sets: Mapping[str, np.ndarray], *, titled: bool) -> dict[Group, np.ndarray]:
    """Return the rows that have each number in each set of tags. Titles tell several sets apart."""
    return {
        Group(number, f"{title}:{number}" if titled else ""): rows
        for title, tags in sets.items()
        for number, rows in rows_by_value(tags).items()
    }


def with_cell_data(blocks: Sequence[Block], data: Sequence[Mapping[str, np.ndarray]]) -> list[Block]:
    """Tag each block by those of its arrays that are integers in all blocks, and drop VTK's ghost cells."""
    tags = [
        {normal_name(name): tag_values(values, len(block.nodes)) for name, values in arrays.items()}
        for block, arrays in zip(blocks, data, strict=True)
    ]
    others = {name for sets in tags for name, values in sets.items() if values is None}
    titles = set().union(*tags) - others - set(_NO_TAGS)
    tagged = []
    for block, sets in zip(blocks, tags, strict=True):
        ghosts = sets.get(_GHOSTS)
        kept = slice(None) if ghosts is None else ghosts & _ABSENT == 0
        own = {name: values[kept] for name, values in sets.items() if name in titles and values is not None}
        groups = numbered_groups(own, titled=len(titles) > 1) | block.groups
        tagged.append(replace(block, nodes=block.nodes[kept], groups=groups))
    return tagged
