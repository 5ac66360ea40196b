"""Differentiating UFL forms, and compiling them."""

import ufl
from dolfinx import fem, jit
from mpi4py import MPI
from ufl.algorithms import expand_derivatives

from pdeopt_fletcher.core.parallel import shared_errors
from pdeopt_fletcher.fem.form_cache import cached_folder

# Neither -ffast-math, which hides NaN, nor -march=native, as unlike nodes may share the cache.
_COMPILER_FLAGS = ["-O3", "-g0", "-fno-math-errno"]


def derive(form: ufl.Form, function: fem.Function, direction: ufl.core.expr.Expr | None = None) -> ufl.Form:
    """Differentiate a form, giving the empty form where the derivative vanishes identically."""
    if function not in form.coefficients():
        return ufl.Form([])
    if direction is None:
        direction = ufl.Argument(function.function_space, len(form.arguments()))
    return expand_derivatives(ufl.derivative(form, function, direction))


def add(*forms: ufl.Form) -> ufl.Form:
    """Sum forms, any of which may be empty."""
    return ufl.Form([integral for form in forms for integral in form.integrals()])


def compile_form(comm: MPI.Intracomm, form: ufl.Form, name: str, *, diagonal: bool = False) -> fem.Form | None:
    """Compile a form, or its diagonal; None stands for the empty form. Collective."""
    if form.empty():
        return None
    options = {"part": "diagonal"} if diagonal else {}
    user_flags = jit.get_options()["cffi_extra_compile_args"]
    default_flags = jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"][0]
    jit_options = {"cffi_extra_compile_args": _COMPILER_FLAGS if user_flags == default_flags else user_flags}
    # Rank 0 goes first, so that the others compile only if they cannot see its cache.
    for my_turn in (comm.rank == 0, comm.rank > 0):
        with shared_errors(comm, f"cannot compile {name}"):
            if my_turn:
                folder = cached_folder(form, {**options, "scalar_type": float}, jit_options)
    return fem.form(form, dtype=float, form_compiler_options=options, jit_options=jit_options | {"cache_dir": folder})
