"""Compiling UFL, with quadrature rules and tags that FFCx and DOLFINx handle rightly."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from ..support.arrays import Array
from ..support.errors import InputError
from .form_cache import compiled


def _raised(integral: ufl.classes.Integral) -> ufl.classes.Integral:
    """With the degree 2 where FFCx would choose a single point."""
    metadata = integral.metadata()
    if "quadrature_degree" in metadata:
        return integral
    degree = estimate_total_polynomial_degree(expand_derivatives(integral.integrand()))
    return integral if np.max(degree) > 1 else integral.reconstruct(metadata={**metadata, "quadrature_degree": 2})


def _without_midpoint(integral: ufl.classes.Integral) -> ufl.classes.Integral:
    metadata = integral.metadata()
    if metadata.get("quadrature_degree", 2) <= 1 and metadata.get("quadrature_rule", "default") == "default":
        raise InputError(
            "a form mixes a quadrature degree of 0 or 1 with another, which FFCx can compile wrongly. "
            "Raise that degree to 2"
        )
    return _raised(integral)


def with_lasting_rules(form: ufl.Form) -> ufl.Form:
    """The same form, with rules that stay as they are when other terms are added to it."""
    return ufl.Form([_raised(integral) for integral in form.integrals()])


def with_shared_tags(form: ufl.Form) -> ufl.Form:
    """The same form, with the tags of any integral on all of its kind. DOLFINx may take those of the first for all."""
    integrals = form.integrals()
    tags = {one.integral_type(): one.subdomain_data() for one in integrals if one.subdomain_data() is not None}
    return ufl.Form(
        [
            one.reconstruct(subdomain_data=tags.get(one.integral_type())) if one.subdomain_data() is None else one
            for one in integrals
        ]
    )


def with_safe_rules(form: ufl.Form) -> ufl.Form:
    """The same form, with no one-point rule beside another: FFCx would use the values at that point for both."""
    integrals: list[ufl.classes.Integral] = []
    for kind in dict.fromkeys(integral.integral_type() for integral in form.integrals()):
        alike = form.integrals_by_type(kind)
        mixed = len({repr(integral.metadata()) for integral in alike}) > 1
        integrals += map(_without_midpoint, alike) if mixed else alike
    return ufl.Form(integrals)


def compile_form(form: ufl.Form) -> fem.Form:
    """A form, ready to be assembled."""
    safe = with_shared_tags(with_safe_rules(form))
    comm = form.ufl_domains()[0].ufl_cargo().comm
    return compiled(comm, lambda options: fem.form(safe, jit_options=options))


def compile_expression(expression: ufl.core.expr.Expr, points: Array, comm: MPI.Comm) -> fem.Expression:
    """An expression, ready to be evaluated at these points of the reference cell."""
    return compiled(comm, lambda options: fem.Expression(expression, points, comm=comm, jit_options=options))
