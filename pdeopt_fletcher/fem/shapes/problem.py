"""The public problem whose control is the shape of its domain."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from pathlib import Path
from types import NoneType
from typing import Any, ClassVar

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.model import Duals, Structure
from pdeopt_fletcher.core.parallel import anywhere, require_agreement
from pdeopt_fletcher.core.spelling import is_array, some
from pdeopt_fletcher.fem.base import Controls, Functions
from pdeopt_fletcher.fem.observations import PointObservations
from pdeopt_fletcher.fem.output.outline import shape_panel
from pdeopt_fletcher.fem.output.sequences import Shown, fields_of
from pdeopt_fletcher.fem.problems import ControlProblem
from pdeopt_fletcher.fem.shapes.arguments import forms_in, mesh_of, read_keep, sensor_cells
from pdeopt_fletcher.fem.shapes.cells import MovingCells
from pdeopt_fletcher.fem.shapes.chart import ShapeChart
from pdeopt_fletcher.fem.shapes.extension import Extension
from pdeopt_fletcher.fem.shapes.facets import Facets, FacetSets
from pdeopt_fletcher.fem.shapes.freedom import find_freedom
from pdeopt_fletcher.fem.shapes.surface import Surface
from pdeopt_fletcher.fem.statement.arguments import Given, listed
from pdeopt_fletcher.fem.statement.bounds import Bounds
from pdeopt_fletcher.fem.statement.constraint import Constraint
from pdeopt_fletcher.fem.statement.integrals import Scalar
from pdeopt_fletcher.fem.statement.residual import Residual
from pdeopt_fletcher.mesh.write import write_mesh


def _are_facets(value: object) -> bool:
    return some(ufl.Measure, NoneType)(value) or is_array(value)


class ShapeProblem(ControlProblem):
    """Minimise an objective over the shape of a domain, by moving the nodes of its mesh. Collective.

    The forms are written on the physical domain. Functions that are data keep their dofs, and so move with the mesh.
    After a solve the mesh has moved. As for `ControlProblem`, every argument is an attribute that can be edited.

    Args:
        objective: A scalar form, or a function of `integral`s. It may be None if there are observations.
        moving: The facets whose place is sought: a measure `ds` or `dS`, an array of facets, or a list of those.
            The rest of the boundary stays, and so do the interior borders of what the forms pick by tags.
        residual: As for `ControlProblem`, or None if there is no PDE.
        state: Likewise.
        bcs: Dirichlet conditions on the state.
        sliding: Facets that stay on their line or plane, given like `moving`.
        keep: Scalar forms of the geometry and of data, which keep the values that they have on the first mesh.
        control: Further controls, as for `ControlProblem`.
        bounds: On those.
        state_bounds: As for `ControlProblem`.
        constraints: Limits on scalars, each a `Constraint`.
        observations: Point misfits. A sensor stays where it is, and so does its cell.

    Attributes:
        displacement: A Function with that of each node from the first mesh. Coordinates that the user has
            written into the mesh make a new first mesh.

    Raises:
        InputError: On all ranks, if the problem is not well formed.
    """

    _editable: ClassVar = ControlProblem._editable | {
        "moving": _are_facets,
        "sliding": _are_facets,
        "keep": some(ufl.Form, NoneType),
    }

    def __init__(
        self,
        *,
        objective: Scalar | None,
        moving: Facets,
        residual: Residual | None = None,
        state: Functions | None = None,
        bcs: fem.DirichletBC | Sequence[fem.DirichletBC] | None = None,
        sliding: Facets | None = None,
        keep: ufl.Form | Sequence[ufl.Form] | None = None,
        control: Controls | None = None,
        bounds: Bounds = None,
        state_bounds: Bounds = None,
        constraints: Constraint | Sequence[Constraint] | None = None,
        observations: PointObservations | Sequence[PointObservations] | None = None,
    ) -> None:
        self.moving, self.sliding, self.keep = moving, sliding, listed(keep)
        mesh = self._mesh = mesh_of(listed(state) + listed(control), forms_in([objective, residual]))
        space = fem.functionspace(mesh, mesh.ufl_domain().ufl_coordinate_element())
        self.displacement = fem.Function(space, name="displacement")
        self._first, self._last = mesh.geometry.x.copy(), mesh.geometry.x.copy()
        self._held = np.zeros_like(self.displacement.x.array).reshape(-1, mesh.geometry.dim)
        self._at_rest = False
        super().__init__(
            objective=objective,
            residual=residual,  # type: ignore[arg-type]
            state=state,  # type: ignore[arg-type]
            control=control,  # type: ignore[arg-type]
            bcs=bcs,
            bounds=bounds,
            state_bounds=state_bounds,
            constraints=constraints,
            observations=observations,
        )

    @property
    def mesh(self) -> Mesh:
        """The mesh that moves."""
        return self._mesh

    @property
    def quality(self) -> float:
        """The mean ratio of the worst cell as the mesh now stands: 1 if it is regular, 0 if flat. Collective."""
        return MovingCells(self.displacement.function_space).least_quality(np.zeros_like(self._held))

    def _given(self) -> Given:
        arguments = [*_entries(self.moving), None, *_entries(self.sliding), None, *listed(self.keep)]
        return replace(super()._given(), addition=self._extension, further=arguments)

    def _discretize(self) -> None:
        with self.working():
            mesh, space, sets = self._mesh, self.displacement.function_space, FacetSets(self._mesh)
            if (self.residual is None) != (self.state is None):
                raise InputError("a ShapeProblem takes a residual and a state together, or neither if it has no PDE")
            if any(getattr(each, "function_space", space).mesh is not mesh for each in listed(self.state)):
                raise InputError("the state lives on another mesh than the one that this problem moves: make a new one")
            require_agreement(self.comm, {"the number of forms in keep": len(listed(self.keep))})
            keep = read_keep(listed(self.keep), self.displacement, listed(self.state) + listed(self.controls))
            limited = [getattr(each, "form", None) for each in listed(self.constraints)]
            self._facets = {name: sets.read(getattr(self, name), name) for name in ("moving", "sliding")}
            self._forms = forms_in([self.objective, self.residual, keep, limited])
            cells, still = MovingCells(space), sensor_cells(listed(self.observations), self.state)
            freedom = find_freedom(cells, sets, **self._facets, fixed=sets.inner_borders(self._forms), still=still)
            surface = Surface(cells, sets, self._facets["moving"], freedom.pushed)
            if anywhere(self.comm, (np.abs(self._held @ freedom.basis.T)[freedom.held] > 1e-12 * surface.extent).any()):
                self._begin_anew(self._last)  # what is now held has moved before
                self._discretize()
                return
            self._extension = Extension(cells, freedom, surface, keep)
            self._extension.centre(self._held)
            super()._discretize()
            self.chart = self._chart = ShapeChart(self.discretization, self._extension, cells, surface)

    def _begin_anew(self, coordinates: np.ndarray) -> None:
        self._first, self._last = coordinates.copy(), coordinates.copy()
        self._mesh.geometry.x[:], self._held[:], self.displacement.x.array[:] = coordinates, 0, 0

    @contextmanager
    def working(self) -> Iterator[None]:
        if self._at_rest:
            yield
            return
        if anywhere(self.comm, not np.array_equal(self._mesh.geometry.x, self._last)):
            self._begin_anew(self._mesh.geometry.x)
        if self._discrete:
            self._extension.guard_weight.value = self._extension.roughness_weight.value = 0.0
        with self._placed(at_rest=True):
            yield

    def shown(self) -> AbstractContextManager[None]:
        return self._placed(at_rest=False)

    @contextmanager
    def _placed(self, *, at_rest: bool) -> Iterator[None]:
        """The solver needs the first mesh, and the user the moved one."""
        before = self._at_rest
        try:
            self._mesh.geometry.x[:], self._at_rest = self._first if at_rest else self._last, at_rest
            yield
        finally:
            self._mesh.geometry.x[:], self._at_rest = self._first if before else self._last, before

    def structure(self) -> Structure:
        self.current()
        metric = self._extension.centre(self._held)
        structure = super().structure()
        metric = self._chart.weigh(structure.weights, structure.start, metric)
        return replace(structure, metric=metric, longest=self._chart.longest)

    def store(
        self, x: np.ndarray, y: np.ndarray | None = None, duals: Duals | None = None
    ) -> tuple[None, Functions | list[Functions]]:
        self._held, nodes = self._chart.displacement(x), self._mesh.geometry.dofmaps[0]
        self.displacement.x.array[:] = self._held.ravel()
        self._last = self._first.copy()
        self._last[nodes, : self._held.shape[1]] += self._held[self.displacement.function_space.dofmap.list]
        return super().store(x, y, duals)

    def write_fields(self, folder: Path) -> None:
        super().write_fields(folder)
        given = [
            *_entries(self.moving),
            *_entries(self.sliding),
            *(t for form in self._forms for t in form.integrals()),
        ]
        sources = [each.subdomain_data() for each in given if isinstance(each, ufl.Measure | ufl.Integral)]
        tags = {id(each): each for each in sources if isinstance(each, MeshTags)}
        groups = {
            name: np.flatnonzero(facets) for name, facets in self._facets.items() if anywhere(self.comm, facets.any())
        }
        write_mesh(folder / "mesh.msh", self._mesh, list(tags.values()), groups)

    def sketch(self) -> Callable[[], list[Any]]:
        fields, shapes = super().sketch(), (self._first, self._last, np.flatnonzero(self._facets["moving"]))
        return lambda: [panel for panel in (shape_panel(self._mesh, *shapes), *fields()) if panel]

    def _shown(self) -> list[Shown]:
        return [*super()._shown(), *fields_of([("displacement", [self.displacement], None)])]

    def as_first_released(self) -> None:
        return None


def _entries(facets: object) -> list[object]:
    return list(facets) if isinstance(facets, list | tuple) else [facets]
