"""Find the heat source, varying in time, that makes a plate follow a target temperature.

Solve it:              python -m pdeopt_fletcher THIS_FILE.py --cells 64 --steps 50 --output results
Test its derivatives:  python -m pdeopt_fletcher check THIS_FILE.py --cells 8 --steps 4
"""

from mpi4py import MPI  # noqa: F401  (first: the binary DOLFINx finds its MPI library through it)

# isort: split
import numpy as np
import ufl
from dolfinx import fem

from pdeopt_fletcher import Series, TransientProblem, boundary_dofs, box_mesh, read_mesh


def build(cells: int = 24, steps: int = 20, alpha: float = 1e-5, mesh: str | None = None) -> TransientProblem:
    """Each parameter becomes an option of the command line, with the help given here.

    Args:
        cells: Squares along each side.
        steps: Time steps.
        alpha: Weight of the control's cost.
        mesh: A mesh file to use instead of the square.
    """
    domain = read_mesh(mesh).mesh if mesh else box_mesh(cells, [0, 0], [1, 1])
    V = fem.functionspace(domain, ("Lagrange", 1))

    # The forms describe one step. The library loads each step's values into these.
    u, u_old, z = fem.Function(V, name="temperature"), fem.Function(V), fem.Function(V, name="source")
    t, dt = fem.Constant(domain, 0.0), fem.Constant(domain, 0.0)
    initial = fem.Function(V)

    # One step of backward Euler, from u_old to u at the time t.
    v = ufl.TestFunction(V)
    residual = ((u - u_old - dt * z) * v + dt * (1 + u**2) * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
    bc = fem.dirichletbc(0.0, boundary_dofs(V), V)

    # The objective is summed over the steps, so it contains dt.
    shape = fem.Function(V)
    shape.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(2 * np.pi * x[1]))
    cost = fem.Constant(domain, float(alpha))
    objective = dt * ((u - ufl.sin(3 * t) * shape) ** 2 + cost * z**2) / 2 * ufl.dx

    # A Series has a value for each step; control=z would be the same in all. List other Series in data=[...].
    return TransientProblem(
        residual=residual,
        objective=objective,
        state=u,
        previous=u_old,
        initial=initial,
        times=np.linspace(0, 1, steps + 1),
        time=t,
        step=dt,
        control=Series(z, steps),
        bcs=[bc],
    )
