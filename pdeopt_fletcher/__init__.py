"""Matrix-free PDE-constrained optimisation with Fletcher's smooth exact penalty.

The names in `__all__` are the public interface. They are imported on first use, so that the command
line can start PETSc itself and a missing DOLFINx gets a message that says what to do.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.version import __version__

if TYPE_CHECKING:
    from pdeopt_fletcher.analysis.functional import ReducedFunctional
    from pdeopt_fletcher.analysis.posterior import Posterior, posterior
    from pdeopt_fletcher.analysis.sensitivity import Sensitivity, sensitivity
    from pdeopt_fletcher.analysis.weight import choose_weight
    from pdeopt_fletcher.core.model import Counts
    from pdeopt_fletcher.core.status import Status
    from pdeopt_fletcher.fem.forward import boundary_dofs, solve_state
    from pdeopt_fletcher.fem.grids import load_field
    from pdeopt_fletcher.fem.observations import PointObservations
    from pdeopt_fletcher.fem.problems import ControlProblem, MultiExperimentProblem, TransientProblem
    from pdeopt_fletcher.fem.shapes.problem import ShapeProblem
    from pdeopt_fletcher.fem.statement.constraint import Constraint
    from pdeopt_fletcher.fem.statement.integrals import integral
    from pdeopt_fletcher.fem.statement.prior import MaternPrior
    from pdeopt_fletcher.fem.statement.series import Series
    from pdeopt_fletcher.mesh import TaggedMesh, box_mesh, bundled_mesh, read_mesh
    from pdeopt_fletcher.nlp.problem import NonlinearProblem
    from pdeopt_fletcher.run.checks import CheckReport, check_derivatives
    from pdeopt_fletcher.run.result import Iteration, Result
    from pdeopt_fletcher.run.solve import estimate_threshold, solve

__all__ = [
    "CheckReport",
    "Constraint",
    "ControlProblem",
    "Counts",
    "InputError",
    "Iteration",
    "MaternPrior",
    "MultiExperimentProblem",
    "NonlinearProblem",
    "PointObservations",
    "Posterior",
    "ReducedFunctional",
    "Result",
    "Sensitivity",
    "Series",
    "ShapeProblem",
    "Status",
    "TaggedMesh",
    "TransientProblem",
    "__version__",
    "boundary_dofs",
    "box_mesh",
    "bundled_mesh",
    "check_derivatives",
    "choose_weight",
    "estimate_threshold",
    "integral",
    "load_field",
    "posterior",
    "read_mesh",
    "sensitivity",
    "solve",
    "solve_state",
]

_MODULES = {
    "analysis.functional": ("ReducedFunctional",),
    "analysis.posterior": ("Posterior", "posterior"),
    "analysis.sensitivity": ("Sensitivity", "sensitivity"),
    "analysis.weight": ("choose_weight",),
    "run.checks": ("CheckReport", "check_derivatives"),
    "fem.statement.constraint": ("Constraint",),
    "fem.statement.integrals": ("integral",),
    "fem.problems": ("ControlProblem", "MultiExperimentProblem", "TransientProblem"),
    "fem.shapes.problem": ("ShapeProblem",),
    "fem.statement.prior": ("MaternPrior",),
    "fem.statement.series": ("Series",),
    "fem.forward": ("boundary_dofs", "solve_state"),
    "fem.grids": ("load_field",),
    "mesh": ("TaggedMesh", "box_mesh", "bundled_mesh", "read_mesh"),
    "fem.observations": ("PointObservations",),
    "core.model": ("Counts",),
    "nlp.problem": ("NonlinearProblem",),
    "core.status": ("Status",),
    "run.result": ("Iteration", "Result"),
    "run.solve": ("estimate_threshold", "solve"),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            from pdeopt_fletcher.core.stack import require_stack

            require_stack()
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
