"""Seeing without a solve that J_u is singular, or nearly so."""

import math

import numpy as np

from pdeopt_fletcher.core.parallel import sum_array, sums
from pdeopt_fletcher.linalg.feedback.loop import Loop
from pdeopt_fletcher.linalg.span import orthonormal_rows


def softness(loop: Loop) -> tuple[bool, bool]:
    """Tell whether J_u is nearly singular on the smooth modes, and whether it is singular. Collective."""
    state, comm = loop.shared.state, loop.shared.workspace.comm
    if not state.fields():
        return False, False
    modes, (matrix, sizes) = state.smooth_modes(), loop.first_block()
    modes = orthonormal_rows(comm, modes)
    units = 1.0 if (own := loop.curvature.units.unknowns) is None else own
    images = np.empty_like(modes)
    mode, image = matrix.createVecs()
    for k, values in enumerate(modes):
        mode.array[:] = units * values
        matrix.mult(mode, image)
        images[k] = image.array_r / (units * np.where(sizes > 0, sizes, 1))
    mode.destroy()
    image.destroy()
    softest = np.linalg.eigh(sum_array(comm, images @ images.T))[1][:, 0] @ images
    ratio = math.sqrt(sums(comm, softest @ softest)[0])
    usual = matrix.getSize()[0] ** (-2 / state.dimension)  # for the smoothest mode under Dirichlet conditions
    return ratio < max(1e-3 * usual, 1e-14), ratio < 1e-14
