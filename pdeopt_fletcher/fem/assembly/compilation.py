"""Differentiating UFL forms, and compiling them."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem, jit
from mpi4py import MPI
from ufl.algorithms import expand_derivatives

from pdeopt_fletcher.core.parallel import shared_errors
from pdeopt_fletcher.fem.assembly.form_cache import cached_folder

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


def _tags(form: ufl.Form) -> dict[str, object]:
    return {t.integral_type(): t.subdomain_data() for t in form.integrals() if t.subdomain_data() is not None}


def share_tags(form: ufl.Form) -> ufl.Form:
    """Give every integral of a type the same tags, as DOLFINx reads those of the first alone."""
    tags = _tags(form)
    return ufl.Form([term.reconstruct(subdomain_data=tags.get(term.integral_type())) for term in form.integrals()])


def merged(forms: Sequence[ufl.Form]) -> list[ufl.Form]:
    """Sum forms as far as their tags agree, and leave out the empty ones."""
    sums: list[ufl.Form] = []
    for form in (form for form in forms if not form.empty()):
        for k, known in enumerate(map(_tags, sums)):
            if all(known.get(kind, tags) is tags for kind, tags in _tags(form).items()):
                sums[k] = share_tags(add(sums[k], form))
                break
        else:
            sums.append(form)
    return sums


def rules_apart(form: ufl.Form) -> list[ufl.Form]:
    """Split a form into parts that compile to the right values.

    FFCx 0.11 lets the values of a one-point rule leak into the next rule of the same kernel. It also files a custom
    rule on facets under another shape than its own rules there.
    """
    groups: dict[tuple[object, ...], list[ufl.Integral]] = {}
    for term in form.integrals():
        rule = term.metadata()
        degree, points = rule.get("quadrature_degree", 2), np.asarray(rule.get("quadrature_points", ()))
        key = (degree, rule.get("quadrature_rule"), points.tobytes()) if degree < 2 or points.size else ()
        groups.setdefault(key, []).append(term)
    return [share_tags(ufl.Form(terms)) for terms in groups.values()]


def weighted_by(residual: Sequence[ufl.Form], multipliers: Sequence[fem.Function]) -> list[ufl.Form]:
    """Return the terms of yᵀc: each state's equations, with its multiplier for the test function."""
    return merged([ufl.replace(row, {row.arguments()[0]: y}) for row, y in zip(residual, multipliers, strict=True)])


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
