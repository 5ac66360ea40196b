"""The affine terms of c and ∇f, as products with matrices that a solve assembles once anyway."""

from functools import cached_property

import numpy as np

from pdeopt_fletcher.core.profiling import ASSEMBLY
from pdeopt_fletcher.fem.discrete.matrices import Matrices
from pdeopt_fletcher.fem.discrete.stage import Load
from pdeopt_fletcher.fem.statement.functionals import Term


class AffineTerms:
    """Lasts for one solve, in which the data stay as they are. Its methods are collective.

    The constant terms are assembled at x = 0, so that a start far from the solution leaves no round-off behind.

    Attributes:
        in_use: If not, everything comes from the forms.
    """

    def __init__(self, matrices: Matrices) -> None:
        self.matrices, self._stage, self._layout = matrices, matrices.stage, matrices.stage.layout
        self._gradients: dict[Term, np.ndarray] = {}
        self.in_use = True

    def residual(self, x: np.ndarray, load: Load, stages: range, out: np.ndarray) -> None:
        """Set some stages of a vector to c at x, which `load` loads."""
        stage, layout, forms = self._stage, self._layout, self._stage.forms
        if not (self.in_use and forms.affine):
            stage.equations(forms.residual, stages, load, out)
            return
        stage.equations(forms.rest, stages, load, out)
        rows, table = slice(stages.start, stages.stop), layout.states(out)
        table[rows] += layout.states(self._residual_at_zero)[rows]
        with ASSEMBLY:
            for block in forms.affine_jacobian:
                self.matrices.fixed(block).add_product(layout.tables(x), [table], stages=stages)

    def add_gradient(self, term: Term, x: np.ndarray, load: Load, out: np.ndarray) -> None:
        """Add the gradient of a term at x, which `load` loads."""
        stage, forms = self._stage, self._stage.forms
        if not (self.in_use and forms.has_affine_gradient(term)):
            stage.add(forms.gradient(term), term.stages, load, out)
            return
        out += self._gradient_at_zero(term)
        source, target = self._layout.tables(x), self._layout.tables(out)
        with ASSEMBLY:
            for block in forms.hessians[term]:
                self.matrices.fixed(block).add_hessian_product(source, target)

    @cached_property
    def _residual_at_zero(self) -> np.ndarray:
        stage, out = self._stage, np.empty(self._layout.split)
        stage.equations(stage.forms.affine, stage.every, stage.loader(np.zeros(self._layout.size)), out)
        return out

    def _gradient_at_zero(self, term: Term) -> np.ndarray:
        if term not in self._gradients:
            stage, size = self._stage, self._layout.size
            out = self._gradients[term] = np.zeros(size)
            stage.add(stage.forms.gradient(term), term.stages, stage.loader(np.zeros(size)), out)
        return self._gradients[term]
