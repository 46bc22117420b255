"""The [boundary] table on a mesh: which facets have which condition, and the terms that each brings."""

from dataclasses import dataclass, field

import numpy as np
import ufl
from dolfinx import fem, mesh

from ..discrete.boundary import Dirichlet, facets_with_a_condition, periodic_facets
from ..discrete.expressions import Expression
from ..discrete.fields import Field
from ..discrete.jit import compile_form
from ..discrete.operator import Operator
from ..formulas.parser import Value
from ..meshes.facets import boundary_facets, corners_of, facet_count
from ..support.arrays import Array
from ..support.errors import NOT_FINITE, InputError, position
from ..support.parallel import anywhere, shared_errors, warn_all
from .domain import Domain
from .file import REST, ProblemFile
from .names import Names
from .piecewise import BoundaryTerms


@dataclass
class Conditions:
    """What the table adds to the equation."""

    dirichlet: list[Dirichlet] = field(default_factory=list)
    robin: list[ufl.Form] = field(default_factory=list)
    """Terms of the operator."""
    fluxes: list[ufl.Form] = field(default_factory=list)
    """Terms of g."""


def _refuse(domain: mesh.Mesh, facets: Array, complaint: str) -> None:
    """Raise on every rank, naming a place, if any has such facets."""
    places = corners_of(domain, facets).mean(axis=1)[:, : domain.geometry.dim]
    with shared_errors(domain.comm):
        if len(places):
            raise InputError(complaint.replace("{where}", position(places[0])))


def _parts(file: ProblemFile, domain: Domain, operator: Operator) -> dict[str, Array]:
    """The facets of each named part, after those of the rest."""
    outer, parts = boundary_facets(domain.mesh.topology), dict[str, Array]()
    periodic = periodic_facets(domain.mesh, outer, operator.periodic)
    owners = np.full(facet_count(domain.mesh.topology), -1)
    for name in (name for name in file.conditions if name != REST):
        with file.at("boundary", name):
            facets = domain.facets(name)
            inside = "this part lies inside the domain, as at {where}. Only the boundary takes a condition: remove it"
            _refuse(domain.mesh, np.setdiff1d(facets, outer), inside)
            joined = "this part is on a periodic side, as at {where}, which takes no condition. Remove it, or the axis"
            _refuse(domain.mesh, np.intersect1d(facets, periodic), joined)
            if (earlier := domain.mesh.comm.allreduce(int(owners[facets].max(initial=-1)), max)) >= 0:
                other = list(parts)[earlier]
                twice = f"the facet at {{where}} has the condition of {other} too. Keep one, or split the groups"
                _refuse(domain.mesh, facets[owners[facets] == earlier], twice)
        owners[facets] = len(parts)
        parts[name] = facets
    rest = facets_with_a_condition(domain.mesh, operator.weight, operator.periodic)
    return {REST: np.setdiff1d(rest, np.concatenate([rest[:0], *parts.values()])), **parts}


def conditions_of(
    file: ProblemFile, domain: Domain, V: fem.FunctionSpace, names: Names, operator: Operator
) -> Conditions:
    """The file's conditions. `operator` has its weight and its periodic axes."""
    parts, result = _parts(file, domain, operator), Conditions()
    fluxes, coefficients = dict[str, Value](), dict[str, Value]()
    if "boundary" in file.formulas and (REST in file.conditions or not anywhere(V.mesh.comm, len(parts[REST]))):
        warn_all(V.mesh.comm, f"{file.path}: boundary under [equation] is ignored, since [boundary] leaves it no part.")
    for name, facets in parts.items():
        if name not in file.conditions:
            result.dirichlet.append(_dirichlet(facets, names.value("boundary"), V))
            continue
        kind, formulas = file.conditions[name]
        *coefficient, value = (names.of(formula, "boundary", name) for formula in formulas)
        if kind == "dirichlet":
            result.dirichlet.append(_dirichlet(facets, value, V))
            continue
        fluxes[name] = value
        if coefficient:
            coefficients[name] = coefficient[0]
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    # Exact for two basis functions and a quadratic weight. UFL's own estimate has no limit.
    terms = BoundaryTerms(V.mesh, parts, [fluxes, coefficients], 2 * V.ufl_element().degree + 2)
    for values in (fluxes, coefficients):
        _check_finite(file, terms, values, v)
    result.fluxes = terms.integrals(fluxes, operator.weighted(v))
    result.robin = terms.integrals(coefficients, operator.weighted(u * v))
    return result


def _dirichlet(facets: Array, value: float | Expression | None, V: fem.FunctionSpace) -> Dirichlet:
    return Dirichlet(facets, Field(0.0 if value is None else value, V.mesh, "the boundary value"))


def _check_finite(file: ProblemFile, terms: BoundaryTerms, values: dict[str, Value], v: ufl.Argument) -> None:
    """Refuse a formula that is not finite on its part. They are tried together, and one by one only if that fails."""

    def is_finite(some: dict[str, Value]) -> bool:
        moments = fem.assemble_vector(compile_form(sum(terms.integrals(some, v)))).array
        return not anywhere(v.ufl_function_space().mesh.comm, not np.isfinite(moments).all())

    formulas = {name: value for name, value in values.items() if not isinstance(value, float)}
    if formulas and not is_finite(formulas):
        culprit = next(name for name, value in formulas.items() if not is_finite({name: value}))
        with file.at("boundary", culprit):
            raise InputError(f"this is not finite on all of the part: {NOT_FINITE}")
