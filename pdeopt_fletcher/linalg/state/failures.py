"""Why a solve with a sparse matrix can fail."""

from pdeopt_fletcher.core.errors import EvaluationError, InputError, memory_shortage

JACOBIAN = "the residual's derivative in the state (the state Jacobian)"
_LIKELY_CAUSES = (
    "look for a missing Dirichlet condition, a pressure fixed only up to a constant, "
    "or a coefficient that starts at zero"
)


class SingularError(EvaluationError):
    """The matrix is singular, as far as the solver in use can tell."""

    def __init__(self, doubt: str = "") -> None:
        super().__init__(f"{JACOBIAN} is singular{doubt}; {_LIKELY_CAUSES}")


class DivergedError(EvaluationError):
    """An iterative solver has failed."""

    def __init__(self) -> None:
        super().__init__(
            f"the iterative solver fails on {JACOBIAN}, which may be singular or indefinite; "
            "try the state solver 'direct'"
        )


class OutOfMemoryError(InputError):
    """The factors do not fit. Another point would not help, so it is no `EvaluationError`."""

    def __init__(self, size: int) -> None:
        super().__init__(
            f"{memory_shortage(MemoryError())}. The factors of a matrix of {size:,} unknowns did not fit; "
            "the state solver 'multigrid' needs none"
        )
