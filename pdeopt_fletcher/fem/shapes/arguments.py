"""Reading the arguments of a shape problem, before there is a statement."""

import gc
from collections.abc import Iterable, Sequence

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.fem.observations import PointObservations, Probes
from pdeopt_fletcher.fem.statement import validation
from pdeopt_fletcher.fem.statement.integrals import Integral, has_integrals
from pdeopt_fletcher.fem.statement.rewriting import leaves, terminals
from pdeopt_fletcher.fem.statement.statement import read_form
from pdeopt_fletcher.private import shares_values


def forms_in(given: object) -> list[ufl.Form]:
    """Return the forms in equations, in functions of integrals, and in lists of them. Anything else has none."""
    if isinstance(given, list | tuple):
        return [form for each in given for form in forms_in(each)]
    if isinstance(given, ufl.equation.Equation):
        return forms_in([given.lhs, given.rhs])
    if has_integrals(given):
        return [leaf.form for leaf in leaves(given, Integral)]
    return [given] if isinstance(given, ufl.Form) and not given.empty() else []


def mesh_of(unknowns: Sequence[object], forms: Sequence[ufl.Form]) -> Mesh:
    """Return the mesh of a problem, which need not have a single Function."""
    functions = [*unknowns, *(leaf for form in forms for leaf in terminals(form))]
    if meshes := [each.function_space.mesh for each in functions if isinstance(each, fem.Function)]:
        mesh = meshes[0]
    elif forms and (domain := forms[0].integrals()[0].ufl_domain()).ufl_cargo() is not None:
        # A form holds only the C++ object, while the groups of a file belong to the user's own.
        living = (each for each in gc.get_objects() if type(each) is Mesh and each.ufl_domain() is domain)
        mesh = next(living, None) or Mesh(domain.ufl_cargo(), domain)
    else:
        raise InputError("a ShapeProblem needs a state, or an objective that is a form on a mesh of DOLFINx")
    if mesh.topology.dim == 1 or mesh.topology.dim != mesh.geometry.dim:
        raise InputError("a ShapeProblem needs a flat mesh in 2D or a solid one in 3D, and not a curve or a surface")
    if len(mesh.ufl_cell().facet_types) > 1:
        raise InputError(f"a ShapeProblem cannot move cells of the type {mesh.basix_cell().name}")
    return mesh


def read_keep(forms: Iterable[object], on_mesh: fem.Function, unknowns: Sequence[fem.Function]) -> list[ufl.Form]:
    """Check the forms that are to keep their values, and fix their quadrature. Collective."""
    kept = []
    for k, form in enumerate(forms):
        instead = "give it to constraints, as a Constraint with equal sides"
        if has_integrals(form):
            raise InputError(f"keep[{k}] is a function of integrals, and must be a form: keep each one, or {instead}")
        validation.check_functional(form, f"keep[{k}]")
        if any(shares_values(leaf, unknown) for leaf in terminals(form) for unknown in unknowns):
            raise InputError(f"keep[{k}] contains a state or a control, and may have only data in it: {instead}")
        kept.append(read_form(form, f"keep[{k}]", [on_mesh], {}))
    return kept


def sensor_cells(observations: Sequence[object], state: object) -> np.ndarray:
    """Return the owned cells that hold a sensor. Collective."""
    if observations and state is None:
        raise InputError("observations measure the state, and this ShapeProblem has none")
    cells = [Probes(each, state).cells for each in observations if isinstance(each, PointObservations)]
    return np.concatenate([np.empty(0, dtype=np.int32), *cells])
