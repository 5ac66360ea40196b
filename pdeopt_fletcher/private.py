"""Every use of a private name of DOLFINx, FFCx, UFL, Basix or PETSc. After an upgrade of those, look here first."""

import ctypes
from typing import Any

import basix.ufl
import ffcx
import ffcx.codegeneration.jit as ffcx_jit
import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx.graph import adjacencylist
from dolfinx.mesh import Mesh
from petsc4py import PETSc

type Element = basix.ufl._ElementBase

gmsh_node_order, vtk_node_order = cpp.io.perm_gmsh, cpp.io.perm_vtk


def _unwrapped(value: object) -> Any:
    return getattr(value, "_cpp_object", value)


def storage_of(value: object) -> object:
    """Return what holds the values of a Function or a Constant, or of the C++ object of one. Views share it."""
    return getattr(_unwrapped(value), "x", _unwrapped(value))


def shares_values(value: object, field: fem.Function | fem.Constant) -> bool:
    """Tell whether a Function or a Constant, or the C++ object of one, reads the memory of a field."""
    return storage_of(value) is storage_of(field)


def topology_of(mesh: object) -> Any:
    """Return a mesh's topology as MeshTags refer to it."""
    return _unwrapped(mesh).topology


def plain_elements(space: Any) -> list[fem.FiniteElement]:
    """Return the element of a space or of the C++ object of one, or the parts of a mixed element."""
    space = _unwrapped(space)
    if not space.element.signature.startswith("Mixed"):
        return [fem.FiniteElement(space.element)]
    return [part for k in range(space.element.num_sub_elements) for part in plain_elements(space.sub([k]))]


def contains(space: fem.FunctionSpace, part: object) -> bool:
    """Tell whether a space, or the C++ object of one, is a given space or one of its subspaces."""
    return space._cpp_object.contains(_unwrapped(part))


def is_real_condition(bc: fem.DirichletBC) -> bool:
    """Tell whether the value of a Dirichlet condition is real, in double precision."""
    return isinstance(bc._cpp_object, cpp.fem.DirichletBC_float64)


def add_to_matrix(matrix: PETSc.Mat, form: fem.Form) -> None:
    """Assemble dof by dof. The Python wrapper would insert by nodes, of which only some dofs may be fixed."""
    blocked = any(space.dofmap.bs > 1 for space in form.function_spaces)
    data = fem.pack_constants(form), fem.pack_coefficients(form)
    cpp.fem.petsc.assemble_matrix(matrix, form._cpp_object, *data, [], blocked)


def destinations(links: np.ndarray, offsets: np.ndarray) -> object:
    """Return an adjacency list as a cell partitioner must."""
    return adjacencylist(links.astype(np.int32), offsets.astype(np.int32))._cpp_object


def with_topology(mesh: Mesh, vertices: np.ndarray, names: np.ndarray) -> Mesh:
    """Return a mesh with the same geometry and the same cells on each rank, which are linked anew. Collective.

    Args:
        mesh: The mesh.
        vertices: For each local cell, ghosts included, a global number for each of its corners.
        names: The `original_cell_index` of each.
    """
    comm, cells = mesh.comm, mesh.topology.index_map(mesh.topology.dim)
    maybe_shared = np.unique(vertices[: cells.size_local]).tolist() if comm.size > 1 else []
    lists = ([np.ravel(each).tolist()] for each in (vertices, names, cells.owners))
    topology = cpp.mesh.create_topology(comm, [mesh.topology.cell_type], *lists, maybe_shared, 1)
    linked = type(mesh._cpp_object)(comm, topology, mesh.geometry._cpp_object)
    return Mesh(linked, ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element()))


def with_operands(node: ufl.core.expr.Expr, *operands: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Return the same operation on other operands."""
    return node._ufl_expr_reconstruct_(*operands)


def stored_part(pullback: ufl.pullback.SymmetricPullback, place: tuple[int, ...]) -> int:
    """Return the sub-element that holds an entry of a symmetric tensor."""
    return pullback._symmetry[place]


def module_name(form: ufl.Form, options: dict[str, Any], settings: dict[str, Any]) -> str:
    """Return what FFCx calls the module that it compiles from a form, given its own and the compiler's options."""
    tag = ffcx_jit._compute_option_signature(ffcx.get_options(options))
    tag += ffcx_jit._compilation_signature(settings["cffi_extra_compile_args"], settings["cffi_debug"])
    return "libffcx_forms_" + ffcx.naming.compute_signature([form], tag)


def mumps_inverse_entries(factors: PETSc.Mat, wanted: PETSc.Mat) -> None:
    """Overwrite the entries of a matrix on rank 0 with those of an inverse. petsc4py does not wrap this call."""
    handles = (ctypes.c_void_p(each.handle) for each in (factors, wanted))
    if code := ctypes.CDLL(PETSc.__file__).MatMumpsGetInverseTranspose(*handles):
        raise PETSc.Error(code)
