"""Find the heat source that brings a plate closest to a target temperature.

Solve it:              python -m pdeopt_fletcher THIS_FILE.py --cells 64 --output results
Test its derivatives:  python -m pdeopt_fletcher check THIS_FILE.py
"""

from mpi4py import MPI  # noqa: F401  (first: the binary DOLFINx finds its MPI library through it)

# isort: split
import numpy as np
import ufl
from dolfinx import fem

from pdeopt_fletcher import ControlProblem, boundary_dofs, box_mesh, read_mesh


def build(cells: int = 32, alpha: float = 1e-5, mesh: str | None = None) -> ControlProblem:
    """Each parameter becomes an option of the command line, with the help given here.

    Args:
        cells: Squares along each side.
        alpha: Weight of the control's cost.
        mesh: A mesh file to use instead of the square.
    """
    domain = read_mesh(mesh).mesh if mesh else box_mesh(cells, [0, 0], [1, 1])
    V = fem.functionspace(domain, ("Lagrange", 1))

    # The state and the control hold the start, and receive the solution.
    u, z = fem.Function(V, name="temperature"), fem.Function(V, name="source")

    # The PDE in weak form, written with u itself and no trial function.
    v = ufl.TestFunction(V)
    residual = ((1 + u**2) * ufl.inner(ufl.grad(u), ufl.grad(v)) - z * v) * ufl.dx
    bc = fem.dirichletbc(0.0, boundary_dofs(V), V)

    # What to minimise. A Constant can change without the forms being compiled again.
    target = fem.Function(V)
    target.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(2 * np.pi * x[1]))
    cost = fem.Constant(domain, float(alpha))
    objective = ((u - target) ** 2 + cost * z**2) / 2 * ufl.dx

    # To bound the control, add for example bounds=(-30, 30).
    return ControlProblem(objective=objective, residual=residual, state=u, control=z, bcs=[bc])
