"""Preparing UFL forms for differentiation, and compiling them."""

import re
from collections import defaultdict
from pathlib import Path

import ufl
from dolfinx import fem, jit
from mpi4py import MPI
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from pdeopt_fletcher.core.parallel import shared_errors

# Neither -ffast-math, which hides NaN, nor -march=native, as unlike nodes may share the cache.
_COMPILER_FLAGS = ["-O3", "-g0", "-fno-math-errno"]


def normalize(form: ufl.Form) -> ufl.Form:
    """Pin each integral's quadrature, so that the derivatives are those of the discrete form.

    UFL would otherwise estimate another degree for the derivative of a term that is not a polynomial.
    Also give every integral of a type the same tags, as DOLFINx reads those of the first alone.
    """
    integrals = expand_derivatives(form).integrals()

    def group(integral: ufl.Integral) -> tuple[object, ...]:
        return integral.integral_type(), integral.subdomain_id(), repr(sorted(integral.metadata().items()))

    degrees: dict[tuple[object, ...], int] = defaultdict(int)
    tags = {}
    for integral in integrals:
        estimate = estimate_total_polynomial_degree(integral.integrand())
        degrees[group(integral)] = max(degrees[group(integral)], estimate)
        if integral.subdomain_data() is not None:
            tags[integral.integral_type()] = integral.subdomain_data()
    pinned = []
    for integral in integrals:
        metadata = dict(integral.metadata())
        if metadata.get("quadrature_degree") is None or metadata["quadrature_degree"] < 0:
            metadata["quadrature_degree"] = degrees[group(integral)]
        pinned.append(integral.reconstruct(metadata=metadata, subdomain_data=tags.get(integral.integral_type())))
    return ufl.Form(pinned)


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
    # Rank 0 fills the cache first, so that all ranks get its message if that fails.
    with shared_errors(comm, f"cannot compile {name}"):
        if comm.rank == 0:
            _fill_cache(form, {**options, "scalar_type": float}, jit_options)
    return fem.form(form, dtype=float, form_compiler_options=options, jit_options=jit_options)


def _fill_cache(form: ufl.Form, options: dict[str, object], jit_options: dict[str, object]) -> None:
    try:
        jit.ffcx_jit(MPI.COMM_SELF, form, options, jit_options)
    except TimeoutError as error:
        # A run that was killed while compiling leaves a lock behind, which the message names.
        lock = re.search(r"remove (.*\.c)\)", str(error))
        if not lock:
            raise
        Path(lock[1]).unlink(missing_ok=True)
        jit.ffcx_jit(MPI.COMM_SELF, form, options, jit_options)
