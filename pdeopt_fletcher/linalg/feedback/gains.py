"""The gains of one closed mode. A stage's own controls feed back on its own state, so K is as sparse as J_u.

This is the matching of Pearson, Stoll and Wathen. Controls that several stages share do not feed back.
"""

import itertools

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.model import CONSTRAINTS, CONTROLS, StateLinearization, StateStructure
from pdeopt_fletcher.core.stages import first_of_each, labels_of
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.linalg.curvature import Curvature
from pdeopt_fletcher.linalg.entries import Entries
from pdeopt_fletcher.linalg.feedback.gain import Gain, Pattern, signed_rows
from pdeopt_fletcher.linalg.metric import NullSpaceProjector

_versions = itertools.count(1)


class Gains:
    """F in all stages: one `Gain` for each set of stages that are alike. Its methods are collective.

    Args:
        workspace: That of one stage.
        state: What the problem is like.
        pattern: The entries of J_z that carry the feedback.

    Attributes:
        labels: The index of each stage's gain.
        products: J_z F for each gain, once they are assembled.
        first_product: The same for the further term of J_z in stage 0.
        version: Changes with every design.
        strength: That of `Gain`, for the whole.
    """

    def __init__(self, workspace: Workspace, state: StateStructure, pattern: Pattern) -> None:
        self._workspace, self._state, self._pattern = workspace, state, pattern
        self._gains: list[Gain] = []
        self.labels: list[int] = []
        self.products: list[PETSc.Mat] = []
        self.first_product: PETSc.Mat | None = None
        self.designed_for: Curvature | None = None
        self.projector: NullSpaceProjector | None = None
        self.version, self.strength = 0, 0.0

    def __getitem__(self, stage: int) -> Gain:
        return self._gains[self.labels[stage]]

    def design(
        self,
        derivatives: StateLinearization,
        curvature: Curvature,
        entries: Entries,
        weights: tuple[np.ndarray, np.ndarray, np.ndarray | None],
    ) -> None:
        """Find the values of F, from the `states`, `controls` and `lifting` of `Gain.design` in all stages."""
        workspace, stages, dimension = self._workspace, self._state.stages, self._state.dimension
        acting, (states, controls, shares) = derivatives.acting, weights
        assert acting is not None
        w, r, sizes = stages.rows(states), stages.own_rows(controls), stages.rows(curvature.row_sizes)
        # J_u only limits the gain, so stages whose J_u differs may share one.
        labels = labels_of(workspace.comm, w, r, np.array(acting.versions))
        for label, stage in enumerate(first_of_each(labels)):
            if label == len(self._gains):
                self._gains.append(Gain(workspace, self._pattern, dimension))
            rows = signed_rows(workspace.comm, derivatives.diagonal.at(stage), sizes[stage])
            lifting = None if shares is None else stages.own_rows(shares)[stage]
            self._gains[label].design(entries, acting.at(stage), w[stage], r[stage], rows, lifting=lifting)
        strengths = np.array([gain.strength for gain in self._gains])[labels]
        # Short steps make J_u like a mass matrix, and then the effects of all steps add up.
        in_time = strengths.sum() * workspace.sizes(CONSTRAINTS)[1] ** (-2 / dimension)
        self.strength = float(max(strengths.max(), in_time if derivatives.below else 0.0))
        self.labels, self.products = labels.tolist(), []
        self.designed_for, self.version = curvature, next(_versions)

    def assemble(self, derivatives: StateLinearization, *, final: bool) -> None:
        """Make F usable, and find the products. With `final`, free what only a further design would need."""
        assert derivatives.acting is not None
        stages = first_of_each(self.labels)
        self.products = [self[stage].assemble(derivatives.acting.at(stage)) for stage in stages]
        if derivatives.acting_first:
            self.first_product = self[0].product_with(derivatives.acting_first.at(0), self.first_product)
        for stage in stages if final else ():
            self[stage].settle()

    def apply(self, source: np.ndarray, out: np.ndarray, *, transpose: bool = False) -> None:
        """Multiply the row of each stage by its F, or by the transpose."""
        multiply, spaces = PETSc.Mat.multTranspose if transpose else PETSc.Mat.mult, (CONSTRAINTS, CONTROLS)
        with self._workspace.borrow(*(spaces[::-1] if transpose else spaces)) as (operand, image):
            for stage, (values, result) in enumerate(zip(source, out, strict=True)):
                operand.array[:] = values
                multiply(self[stage].matrix, operand, image)
                result[:] = image.array_r
