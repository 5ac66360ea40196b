"""The sizes at which the solver changes to a faster path. docs/performance.md has the gain of each."""

import math
from dataclasses import dataclass, field


@dataclass
class Thresholds:
    """A path is taken from its size on, unless the name says "up to". A table is by the dimension of the mesh."""

    # Cells. On fewer, compiling the parts of a form takes longer than they save.
    batches: float = 30_000
    affine_terms: float = 30_000  # in all stages together
    # Unknowns of one stage's state. For fewer, a factorisation takes less time than renumbering it or sparing it.
    pairs: dict[int, float] = field(default_factory=lambda: {1: math.inf, 2: 4_000, 3: 4_000})
    kept_factors: dict[int, float] = field(default_factory=lambda: {1: math.inf, 2: 4_000, 3: 4_000})
    multigrid: dict[int, float] = field(default_factory=lambda: {1: math.inf, 2: 2_000_000, 3: 25_000})
    blocks: float = 2_000  # of a block triangular matrix, which is then solved block by block
    multigrid_levels: int = 400  # a smaller level is the coarsest
    # Every rank factorises its own copy. A distributed MUMPS solve costs some hundred messages,
    # which is 500 ms for 513 unknowns when ranks outnumber cores.
    redundant_up_to: dict[int, float] = field(default_factory=lambda: {1: 2_000_000, 2: 100_000, 3: 10_000})
    # PETSc's own factorisation is several times slower than that of MUMPS, and its solves several times faster.
    # The sizes are for a matrix that changes, and for one that does not.
    native_up_to: dict[int, tuple[float, float]] = field(
        default_factory=lambda: {1: (math.inf, math.inf), 2: (8_000, 200_000), 3: (1_500, 5_000)}
    )
    # Controls of all stages, where their norm couples each stage to the one before.
    incomplete_factors: float = 10_000


THRESHOLDS = Thresholds()
