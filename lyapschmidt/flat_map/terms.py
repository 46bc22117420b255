"""The parts of a problem that are neither the linear operator nor f, and the sorting of a residual form into parts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as uc
from ufl.algorithms import expand_derivatives, expand_indices, extract_type

from ..discrete.expressions import Expression, entries_of
from ..discrete.forms import check_form, covers
from ..meshes.facets import boundary_facets
from ..support.arrays import Array
from ..support.errors import InputError

_ON_BOUNDARY = "exterior_facet"


@dataclass(frozen=True, eq=False)
class Terms:
    """Forms in a test function and in `unknown`, which a `FlatMap` takes beside its other arguments."""

    unknown: ufl.Coefficient
    flux: ufl.Form | None = None
    """The integrals of q(x, u) v over parts of the boundary. They are subtracted from F(u), as that of f is."""
    residual: ufl.Form | None = None
    """All of F(u), if it is not semilinear. The map's operator then only defines the norms and the modes."""
    reason: str = ""
    """Why it is not semilinear, as a clause."""
    integrals: tuple[tuple[ufl.Coefficient, ufl.Form], ...] = ()
    """Coefficients in the residual that stand for numbers, each with the integral that gives it from those before."""
    mass: ufl.Form | None = None
    """The bilinear form that multiplies u_t, if it is not the L2 product."""

    def forms(self) -> dict[str, ufl.Form]:
        """Return the forms by name."""
        named = {"flux": self.flux, "residual": self.residual, "mass": self.mass}
        named |= {f"integral {number}": form for number, (_, form) in enumerate(self.integrals, start=1)}
        return {name: form for name, form in named.items() if form is not None}

    def flux_parts(self) -> list[tuple[Array, Expression]]:
        """Return this rank's facets in each integral of the flux, with its q. For a system that is a vector."""
        if self.flux is None:
            return []
        (test,) = self.flux.arguments()
        facets = boundary_facets(test.ufl_function_space().mesh.topology)
        return [(facets[covers(z, facets)], _factor_of(test, _expanded(z.integrand()))) for z in self.flux.integrals()]


def _expanded(integrand: Expression) -> Expression:
    """Return an integrand in which all indices are numbers, and only terminals have derivatives."""
    return expand_indices(expand_derivatives(integrand))


def _derivatives(expression: Expression, of: Expression) -> list[Expression]:
    """Return the entries of the derivatives of a terminal that occur in an expanded expression."""

    def is_one(node: Expression) -> bool:
        return isinstance(node, uc.Grad) and (node.ufl_operands[0] == of or is_one(node.ufl_operands[0]))

    return [node for node in extract_type(expression, uc.Indexed) if is_one(node.ufl_operands[0])]


def _with_numbers(
    expression: Expression, values: list[float], terminal: Expression, keeps_derivatives: bool
) -> Expression:
    """Put numbers for the entries of a terminal in an expanded expression. Its derivatives stay, or become 0."""
    mapping = {z: z if keeps_derivatives else ufl.zero() for z in _derivatives(expression, terminal)}
    return ufl.replace(expression, mapping | dict(zip(entries_of(terminal), map(ufl.as_ufl, values))))


def _factor_of(test: ufl.Argument, integrand: Expression) -> Expression:
    """Return the factor on the value of the test function in an expanded integrand."""
    factors = [_with_numbers(integrand, row.tolist(), test, False) for row in np.eye(len(entries_of(test)))]
    return ufl.as_vector(factors) if test.ufl_shape else factors[0]


def _holds(expression: Expression | ufl.Form, u: ufl.Coefficient) -> bool:
    return u in ufl.algorithms.extract_coefficients(expression)


def _derivative(integral: uc.Integral, u: ufl.Coefficient) -> ufl.Form:
    return expand_derivatives(ufl.derivative(ufl.Form([integral]), u, ufl.TrialFunction(u.ufl_function_space())))


def _couples(integrand: Expression, test: ufl.Argument, u: ufl.Coefficient) -> bool:
    """Say whether the equation of one unknown holds another in an expanded integrand."""

    def numbers(expression: Expression, terminal: Expression) -> dict[Expression, int]:
        entries = [z for z in extract_type(expression, uc.Indexed) if z.ufl_operands[0] == terminal]
        return {z: int(z.ufl_operands[1][0]) for z in entries + _derivatives(expression, terminal)}

    if not test.ufl_shape:
        return False
    of_test = numbers(integrand, test)
    rows = {i: {z: z if own == i else ufl.zero() for z, own in of_test.items()} for i in set(of_test.values())}
    return any(set(numbers(ufl.replace(integrand, row), u).values()) - {i} for i, row in rows.items())


class NotSemilinear(Exception):
    """A residual has a term that the reduction does not cover. The message names it, as a clause."""


@dataclass(frozen=True)
class Semilinear:
    """A residual as a bilinear form, less the integral of f v, less a flux."""

    operator: ufl.Form
    f: Expression
    flux: ufl.Form | None


def _sum(forms: list[ufl.Form]) -> ufl.Form | None:
    integrals = [integral for form in forms for integral in form.integrals()]
    return ufl.Form(integrals) if integrals else None


def _pieces(residual: ufl.Form) -> Iterator[tuple[uc.Integral, Expression, Expression]]:
    """Yield each integral with the part of its integrand that has derivatives of the test function, and the rest."""
    (test,) = residual.arguments()
    for integral in residual.integrals():
        integrand = _expanded(integral.integrand())
        rest = ufl.replace(integrand, dict.fromkeys(_derivatives(integrand, test), ufl.zero()))
        yield integral, _with_numbers(integrand, [0.0] * len(entries_of(test)), test, True), rest


def _indicator(integral: uc.Integral, V: fem.FunctionSpace) -> fem.Function | float:
    """Return a coefficient that is 1 on the cells that an integral covers, and 0 on the others."""
    if integral.subdomain_id() in ("everywhere", "otherwise"):
        return 1.0
    if not hasattr(integral.subdomain_data(), "indices"):
        raise NotSemilinear("its subdomains are not given by mesh tags")
    indicator = fem.Function(fem.functionspace(V.mesh, ("DG", 0)), name="region")
    cells = indicator.function_space.dofmap.list[:, 0]
    indicator.x.array[cells] = covers(integral, np.arange(len(cells)))
    return indicator


def _switches_with(expression: Expression, u: ufl.Coefficient) -> bool:
    """Say whether u decides a conditional. The derivative of a step is 0, and does not show that."""
    return any(u in extract_type(condition, uc.Coefficient) for condition in extract_type(expression, uc.Condition))


def as_semilinear(residual: ufl.Form, u: ufl.Coefficient) -> Semilinear:
    """Sort the terms of a residual, or raise `NotSemilinear`. The operator may still be unsymmetric, or singular."""
    (test,) = residual.arguments()
    V, zeros = test.ufl_function_space(), [0.0] * len(entries_of(test))
    linear, fluxes, f = list[ufl.Form](), list[ufl.Form](), ufl.zero(test.ufl_shape)
    for integral, leading, rest in _pieces(residual):
        if integral.integral_type() not in ("cell", _ON_BOUNDARY):
            raise NotSemilinear("it has an integral over interior facets")
        if _derivatives(rest, u):
            raise NotSemilinear("it has a term with the gradient of an unknown")
        if not isinstance(leading, uc.Zero):
            linear.append(_derivative(integral.reconstruct(leading), u))
            if _holds(linear[-1], u) or _switches_with(leading, u):
                raise NotSemilinear("the diffusion depends on an unknown")
            if not isinstance(_with_numbers(leading, zeros, u, False), uc.Zero):
                raise NotSemilinear("it has the divergence of a source")
            if _couples(leading, test, u):
                raise NotSemilinear("one unknown's gradient drives the flux of another")
        if isinstance(rest, uc.Zero):
            continue
        if integral.integral_type() == "cell":
            f -= _indicator(integral, V) * _factor_of(test, rest)
            continue
        if extract_type(rest, uc.GeometricFacetQuantity):
            raise NotSemilinear("a boundary term holds the normal, or the size of a facet")
        robin = _derivative(integral.reconstruct(rest), u)
        if not (_holds(robin, u) or _switches_with(rest, u) or _couples(rest, test, u)):
            linear.append(robin)
            rest = _with_numbers(rest, zeros, u, False)
        fluxes += [] if isinstance(rest, uc.Zero) else [ufl.Form([integral.reconstruct(-rest)])]
    if (operator := _sum(linear)) is None:
        raise NotSemilinear("it has no diffusion")
    return Semilinear(operator, f, _sum(fluxes))


def leading_part(residual: ufl.Form) -> ufl.Form | None:
    """Return the integrals over cells that have derivatives of the test function."""
    pieces = [(integral, leading) for integral, leading, _ in _pieces(residual) if not isinstance(leading, uc.Zero)]
    return _sum([ufl.Form([z.reconstruct(leading)]) for z, leading in pieces if z.integral_type() == "cell"])


def checked_terms(residual: ufl.Form, u: fem.Function, mass: ufl.Form | None) -> Terms:
    """Return a user's residual with a placeholder for the Function u, or raise an `InputError`. Collective."""
    if not isinstance(u, fem.Function):
        raise InputError(f"u must be the Function that is the unknown of the residual, not {type(u).__name__}")
    V = u.function_space
    if not isinstance(residual, ufl.Form):
        raise InputError(
            "the residual must be a UFL form, such as (inner(grad(u), grad(v)) - exp(u)*v)*dx, and no equation"
        )
    if [argument.ufl_function_space() for argument in residual.arguments()] != [V]:
        raise InputError(
            "the residual must be linear in one test function, of the space of u. Write the unknown as the Function u, "
            "and not as a trial function"
        )
    check_form(residual, V.mesh, "the residual")
    if not _holds(residual, u):
        raise InputError("the residual does not hold u. For a mixed space, write it with ufl.split(u), not u.split()")
    if mass is not None:
        if not isinstance(mass, ufl.Form) or [argument.ufl_function_space() for argument in mass.arguments()] != [V, V]:
            raise InputError("mass must be a bilinear UFL form, in a trial and a test function of the space of u")
        if _holds(mass, u):
            raise InputError("mass must not depend on u")
        check_form(mass, V.mesh, "mass")
    terms = Terms(ufl.Coefficient(V), mass=mass)
    return replace(terms, residual=ufl.replace(residual, {u: terms.unknown}))
