"""The exceptions of the package."""


class InputError(ValueError):
    """Bad input. It is raised on all ranks at once, and its message names the cause."""


class EvaluationError(ArithmeticError):
    """The problem cannot be evaluated at a point. It is raised on all ranks at once."""


class RankDeficientError(EvaluationError):
    """The constraint Jacobian has dependent rows at a point."""
