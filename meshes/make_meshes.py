"""Write the bundled meshes. Needs the `gmsh` package: `python meshes/make_meshes.py [FOLDER]`."""

import sys
from collections.abc import Callable
from pathlib import Path

import gmsh


def outline(dim: int, regions: list[int]) -> list[int]:
    """Return the entities that bound a union of regions."""
    return [tag for _, tag in gmsh.model.getBoundary([(dim, tag) for tag in regions], oriented=False)]


def inside(dim: int, lower: tuple[float, ...], upper: tuple[float, ...]) -> list[int]:
    """Return the entities that lie within a box, which may be flat."""
    corners = [x - 1e-4 for x in lower] + [x + 1e-4 for x in upper]
    return [tag for _, tag in gmsh.model.getEntitiesInBoundingBox(*corners, dim)]


def name_groups(dim: int, **groups: list[int]) -> None:
    """Make physical groups, numbered from 1 in the order given."""
    for number, (name, entities) in enumerate(groups.items(), start=1):
        gmsh.model.addPhysicalGroup(dim, entities, number, name)


def l_shape() -> None:
    """The square [-1, 1]² without the quadrant x > 0, y < 0."""
    occ = gmsh.model.occ
    occ.cut([(2, occ.addRectangle(-1, -1, 0, 2, 2))], [(2, occ.addRectangle(0, -1, 0, 1, 1))])
    occ.synchronize()
    domain = [tag for _, tag in gmsh.model.getEntities(2)]
    reentrant = inside(1, (0, -1, 0), (1, 0, 0))
    name_groups(2, domain=domain)
    name_groups(1, reentrant=reentrant, outer=sorted(set(outline(2, domain)) - set(reentrant)))
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.115)


def channel() -> None:
    """The channel [0, 2.2] × [0, 0.41] around a disc of radius 0.05 at (0.2, 0.2)."""
    occ = gmsh.model.occ
    disc = occ.addDisk(0.2, 0.2, 0, 0.05, 0.05)
    water, _ = occ.cut([(2, occ.addRectangle(0, 0, 0, 2.2, 0.41))], [(2, disc)])
    occ.fragment(water, [(2, occ.addRectangle(0.4, 0.1, 0, 0.6, 0.2))])
    occ.synchronize()
    name_groups(
        2,
        fluid=[tag for _, tag in gmsh.model.getEntities(2)],
        wake=inside(2, (0.4, 0.1, 0), (1, 0.3, 0)),
    )
    name_groups(
        1,
        inlet=inside(1, (0, 0, 0), (0, 0.41, 0)),
        outlet=inside(1, (2.2, 0, 0), (2.2, 0.41, 0)),
        walls=inside(1, (0, 0, 0), (2.2, 0, 0)) + inside(1, (0, 0.41, 0), (2.2, 0.41, 0)),
        obstacle=inside(1, (0.15, 0.15, 0), (0.25, 0.25, 0)),
    )
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.043)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 24)


def obstacle() -> None:
    """The channel [-3, 6] × [-2, 2] around a disc of radius 0.5 at the origin (Blauth, doi:10.1137/20M1367738)."""
    occ, field = gmsh.model.occ, gmsh.model.mesh.field
    occ.cut([(2, occ.addRectangle(-3, -2, 0, 9, 4))], [(2, occ.addDisk(0, 0, 0, 0.5, 0.5))])
    occ.synchronize()
    circle = inside(1, (-0.5, -0.5, 0), (0.5, 0.5, 0))
    name_groups(2, fluid=[tag for _, tag in gmsh.model.getEntities(2)])
    name_groups(
        1,
        inlet=inside(1, (-3, -2, 0), (-3, 2, 0)),
        outlet=inside(1, (6, -2, 0), (6, 2, 0)),
        walls=inside(1, (-3, -2, 0), (6, -2, 0)) + inside(1, (-3, 2, 0), (6, 2, 0)),
        obstacle=circle,
    )
    # An even count puts a node at each end of the disc, where the optimal shape has its tips.
    gmsh.model.mesh.setTransfiniteCurve(circle[0], 288 + 1)
    size = field.add("MathEval")
    field.setString(size, "F", "Min(0.011 + 0.17 * (Sqrt(x * x + y * y) - 0.5), 0.3)")
    field.setAsBackgroundMesh(size)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)


def bracket() -> None:
    """An angle of two 1 × 0.6 × 0.2 plates, with a hole of radius 0.15 through the upright one."""
    occ = gmsh.model.occ
    angle, _ = occ.cut([(3, occ.addBox(0, 0, 0, 1, 0.6, 1))], [(3, occ.addBox(0.2, 0, 0.2, 0.8, 0.6, 0.8))])
    occ.cut(angle, [(3, occ.addCylinder(0, 0.3, 0.65, 0.2, 0, 0, 0.15))])
    occ.synchronize()
    body = [tag for _, tag in gmsh.model.getEntities(3)]
    base = inside(2, (0, 0, 0), (1, 0.6, 0))
    hole = inside(2, (0, 0.15, 0.5), (0.2, 0.45, 0.8))
    name_groups(3, body=body)
    name_groups(2, base=base, hole=hole, surface=sorted(set(outline(3, body)) - {*base, *hole}))
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.083)


def write(build: Callable[[], None], folder: Path) -> None:
    """Mesh one model and save it under the name of its function."""
    gmsh.initialize(readConfigFiles=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        build()
        gmsh.model.mesh.generate(gmsh.model.getDimension())
        gmsh.write(str(folder / f"{build.__name__}.msh"))
    finally:
        gmsh.finalize()


if __name__ == "__main__":
    for model in (l_shape, channel, obstacle, bracket):
        write(model, Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
