"""Meshes: boxes, mesh files, and their tagged regions and boundaries."""

from pdeopt_fletcher.mesh.box import box_mesh
from pdeopt_fletcher.mesh.limits import require_mesh_fits
from pdeopt_fletcher.mesh.read import bundled_mesh, read_mesh
from pdeopt_fletcher.mesh.shapes import describe_mesh
from pdeopt_fletcher.mesh.tagged import TaggedMesh
from pdeopt_fletcher.mesh.write import write_mesh

__all__ = ["TaggedMesh", "box_mesh", "bundled_mesh", "describe_mesh", "read_mesh", "require_mesh_fits", "write_mesh"]
