"""Tags that come in a file apart from their mesh."""

from dataclasses import replace

import numpy as np

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.mesh.source import SAME_POINT, Source, in_space, require_finite


def _dimension(source: Source) -> int:
    return max((block.shape.dim for block in source.blocks if len(block.nodes)), default=0)


def with_tags(mesh: Source, tags: Source, name: str) -> Source:
    """Give a mesh the tags of another file, in the place of its own of the same dimensions."""
    dim = _dimension(mesh)
    if _dimension(tags) > dim:
        raise InputError("its cells have more dimensions than the mesh's: are the two files swapped?")
    blocks = [block for block in tags.blocks if block.groups and block.shape.dim >= dim - 1]
    if not blocks:
        raise InputError("it tags no cells and no facets")
    own, given = in_space(mesh.points), in_space(tags.points)
    same_points = tags.points is not mesh.points and np.array_equal(own, given)
    numbers = np.arange(len(given)) if same_points or tags.points is mesh.points else _matches(own, given)
    added, shapes = [], {block.shape for block in mesh.blocks}
    for block in blocks:
        if block.shape.dim == dim and block.shape not in shapes:
            raise InputError(f"it belongs to another mesh, as it tags {block.shape.plural}")
        vertices = numbers[block.vertices]
        if (vertices < 0).any():
            raise InputError("it belongs to another mesh, as it tags points that this one lacks")
        # Two files from one model may tag the boundaries of regions that the mesh leaves out.
        added.append(replace(block, nodes=vertices, tag_file=name, may_miss=same_points and block.shape.dim < dim))
    replaced = {block.shape.dim for block in added}
    kept = [replace(block, groups={}) if block.shape.dim in replaced else block for block in mesh.blocks]
    declared = mesh.declared | {dim: tags.declared.get(dim, []) for dim in replaced}
    return replace(mesh, blocks=kept + added, declared=declared)


def _matches(own: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Return the index of each given point among the mesh's own, or −1."""
    from scipy.spatial import KDTree  # which takes long to import

    require_finite(own)
    require_finite(given)
    distances, nearest = KDTree(own).query(given)
    return np.where(distances <= SAME_POINT * np.ptp(own, axis=0).max(), nearest, -1)
