"""The elastic body that carries a pressure on the moving facets into a displacement of the whole mesh."""

from collections.abc import Sequence

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import expand_derivatives

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import sum_array, sums
from pdeopt_fletcher.fem.assembly.batches import Cells
from pdeopt_fletcher.fem.assembly.compilation import add, derive, merged
from pdeopt_fletcher.fem.assembly.dofs import blank_like
from pdeopt_fletcher.fem.assembly.kernels import Integrals
from pdeopt_fletcher.fem.shapes.cells import MovingCells, at_points
from pdeopt_fletcher.fem.shapes.facets import summed
from pdeopt_fletcher.fem.shapes.freedom import Freedom
from pdeopt_fletcher.fem.shapes.pull_back import PullBack
from pdeopt_fletcher.fem.shapes.surface import Surface
from pdeopt_fletcher.fem.statement.rewriting import Expression

_FOUNDATION = 4.0  # over the square of the shape's extent: a load is felt about half as far
_DEPENDENT = 1e-10  # the least eigenvalue of the Gram matrix of the kept integrals' slopes


class Extension:
    """The unknowns and the equations that a shape adds to a problem. Its methods are collective.

    The body is linear about a centre, where it is free of stress. Kept integrals are further equations, and the
    forces that keep them further states. All is free of units: the pressure is a strain, and the displacement
    counts in the thinnest cell.

    Args:
        cells: Those of the mesh at rest.
        freedom: What its nodes may do.
        surface: Its moving facets.
        keep: Forms that have been read.

    Attributes:
        states: The displacement, and the forces if there are any.
        residual: Their equations.
        control: The pressure.
        acting: Whether each of its owned dofs is an unknown.
        guard: A term that keeps cells from collapsing, and one that keeps the pressure smooth.
        guard_weight: The factor on the first, which is zero until it is needed.
        roughness_weight: That on the second, likewise.
    """

    def __init__(self, cells: MovingCells, freedom: Freedom, surface: Surface, keep: Sequence[ufl.Form]) -> None:
        space, mesh, dim = cells.space, cells.mesh, cells.dim
        self._cells, self._freedom, self._surface, self._comm, self._map = (
            cells,
            freedom,
            surface,
            mesh.comm,
            cells.index_map,
        )
        self.unit = cells.least_height()
        self._frame = fem.Constant(mesh, self.unit * np.linalg.inv(freedom.basis))
        motion = fem.Function(space, name="displacement")
        self.states, self.control, self._centre = [motion], blank_like(motion, "shape"), blank_like(motion)
        self.acting = np.repeat(freedom.pushed[: self._map.size_local], dim)
        self.bcs = [
            fem.dirichletbc(0.0, (dim * np.flatnonzero(held) + k).astype(np.int32), space.sub(k))
            for k, held in enumerate(freedom.held.T)
            if sums(self._comm, held.sum())[0]
        ]
        self.pull_back = PullBack(mesh.ufl_domain(), self._frame * motion)
        self.guard_weight = fem.Constant(mesh, 0.0)
        self.roughness_weight = fem.Constant(mesh, 0.0)
        self.guard = expand_derivatives(cells.guard(self.pull_back.gradient, self.guard_weight) + self._roughness())
        self._stiffness = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        self._foundation = fem.Constant(mesh, 0.0)  # It holds a body that nothing else does, and a slender one.
        self._pushes = [blank_like(motion) for _ in range(dim + len(keep))]
        amounts = list(self.control)
        self.residual = []
        if keep:
            forces = fem.Function(fem.functionspace(mesh, basix.ufl.real_element(mesh.basix_cell(), (len(keep),))))
            forces.name, self._row_scales = "forces", fem.Constant(mesh, np.ones(len(keep)))
            self.states.append(forces)
            amounts += list(forces)
            self.residual.append(
                self._kept(keep, ufl.elem_mult(self._row_scales, ufl.TestFunction(forces.function_space)))
            )
            slope = derive(self._kept(keep, self._row_scales), motion)
            self._slope = Integrals(Cells(mesh), [slope], "keep")
        self.residual.insert(0, self._elasticity(sum(a * push for a, push in zip(amounts, self._pushes, strict=True))))

    def _roughness(self) -> ufl.Form:
        """Return about the mean square of the pressure's differences between neighbours, times h over the extent."""
        mesh, dim, surface = self._cells.mesh, self._cells.dim, self._surface
        areas, factors = surface.areas(), blank_like(self.control)
        (total,) = sums(self._comm, areas[: self._map.size_local].sum())
        factors.x.array[::dim] = areas ** (3 / (dim - 1)) / (total * surface.extent)
        normal, slope = ufl.FacetNormal(mesh), ufl.grad(self.control)
        along = slope - ufl.outer(slope * normal, normal)
        density = self.roughness_weight * abs(factors[0]) * ufl.inner(along, along)
        degree = 2 * self._cells.element.degree
        return add(
            *(
                (density("+") if each.integral_type() == "interior_facet" else density) * each(degree=degree)
                for each in surface.measures
            )
        )

    def _elasticity(self, load: Expression) -> ufl.Form:
        space, element = self._centre.function_space, self._cells.element
        mesh, d, w = space.mesh, self._frame * (self.states[0] - self._centre), self._frame * ufl.TestFunction(space)
        energy = 2 * ufl.inner(ufl.sym(ufl.grad(d)), ufl.sym(ufl.grad(w))) + self._foundation * ufl.inner(d, w)
        body = self._stiffness * energy * ufl.dx(mesh, degree=2 * element.degree)
        at_nodes = at_points(mesh, element.points, np.ones(element.dim))
        loads = -ufl.inner(load, w) / abs(ufl.JacobianDeterminant(mesh)) * at_nodes
        centred = PullBack(mesh.ufl_domain(), self._frame * self._centre)
        return add(centred(expand_derivatives(body)), expand_derivatives(loads))

    def _kept(self, keep: Sequence[ufl.Form], factors: Expression) -> ufl.Form:
        """Return the sum of the changes of the kept integrals, each with a factor."""
        changes = [
            ufl.Form([term.reconstruct(integrand=factors[k] * term.integrand()) for term in change.integrals()])
            for k, change in enumerate(self.pull_back(form) - form for form in keep)
        ]
        whole, *others = merged(changes)
        if others:
            raise InputError("the forms in keep must all use the same subdomain_data")
        return expand_derivatives(whole)

    def displacement(self, values: np.ndarray) -> np.ndarray:
        """Return the displacement of each local node, from the values of its state there. Not collective."""
        return values @ self._frame.value.T

    def centre(self, displacement: np.ndarray) -> np.ndarray:
        """Put the state at a displacement, and make the body free of stress there. Return the pressure's metric."""
        cells, surface, owned = self._cells, self._surface, self._map.size_local
        values = displacement @ np.linalg.inv(self._frame.value).T
        for function in (*self.states, self.control):
            function.x.array[:] = 0
        self.states[0].x.array[:] = self._centre.x.array[:] = values.ravel()
        self._foundation.value = _FOUNDATION / surface.extent_at(displacement) ** 2
        sizes, nodes = cells.sizes(displacement), cells.nodes[: cells.owned]
        logarithms, count = sums(self._comm, np.log(sizes[: cells.owned]).sum(), cells.owned)
        typical = np.exp(logarithms / count)
        # Small cells are stiffer, as in Stein, Tezduyar and Benney (2003). The rest makes the matrix of order 1.
        stiffness = typical / sizes * typical ** (2 - cells.dim) / self.unit**2
        self._stiffness.x.array[self._stiffness.function_space.dofmap.list[:, 0]] = stiffness
        valences = summed(self._map, nodes)
        moduli = summed(self._map, nodes, np.broadcast_to(stiffness[: cells.owned, None], nodes.shape)) / valences
        projectors, areas = surface.projectors(displacement), surface.areas(displacement) * self._freedom.pushed
        (total,) = sums(self._comm, areas[:owned].sum())
        loads = [(moduli * areas)[:, None] * projectors[:, k] for k in range(cells.dim)]
        if len(self.states) > 1:
            (mean,) = sums(self._comm, (moduli * areas)[:owned].sum() / total)
            loads += [mean * areas[:, None] * each for each in self._keeping_pressures(projectors, areas / total)]
        for push, load in zip(self._pushes, loads, strict=True):
            push.x.array[:] = (load / valences[:, None]).ravel()
        return np.repeat(areas[:owned] / total, cells.dim)[self.acting]

    def _keeping_pressures(self, projectors: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Return orthonormal pressures that change the kept integrals the most, and scale their equations."""
        owned, scales, slopes = self._map.size_local, self._row_scales.value, []
        vector = blank_like(self._centre).x
        for row in np.eye(scales.size):
            scales[:], vector.array[:] = row, 0
            self._slope.plain.add_to_vector(vector.array)
            vector.scatter_reverse(la.InsertMode.add)
            vector.scatter_forward()
            slopes.append(vector.array.reshape(self._freedom.held.shape).copy())
        lengths = np.sqrt(sum_array(self._comm, np.square(slopes)[:, :owned].sum(axis=(1, 2))))
        scales[:] = 1 / np.where(lengths > 0, lengths, 1)
        free = scales[:, None, None] * slopes * ~self._freedom.held @ self._freedom.basis
        normal = np.einsum("nij,knj->kni", projectors, free)
        values = np.linalg.eigvalsh(gram := sum_array(self._comm, np.einsum("kni,lni->kl", *[normal[:, :owned]] * 2)))
        if not values[0] > _DEPENDENT:
            k = next(k for k in range(len(gram)) if not np.linalg.eigvalsh(gram[: k + 1, : k + 1])[0] > _DEPENDENT)
            raise InputError(
                f"keep[{k}] does not change when the moving facets do{', or only as those before it do' * (k > 0)}: "
                "leave it out, or start from another shape"
            )
        pressures = normal / np.where(shares > 0, shares, 1)[:, None]
        gram = sum_array(self._comm, np.einsum("kni,lni->kl", normal[:, :owned], pressures[:, :owned]))
        return np.tensordot(np.linalg.inv(np.linalg.cholesky(gram)), pressures, 1)
