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
from ..meshes.facets import boundary_facets, corners_of
from ..support.arrays import Array
from ..support.errors import NOT_FINITE, InputError, position
from ..support.parallel import anywhere, shared_errors, warn_all
from .domain import Domain
from .file import REST, ProblemFile
from .names import Names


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
    for name in (name for name in file.conditions if name != REST):
        with file.at("boundary", name):
            facets = domain.facets(name)
            inside = "this part lies inside the domain, as at {where}. Only the boundary takes a condition: remove it"
            _refuse(domain.mesh, np.setdiff1d(facets, outer), inside)
            joined = "this part is on a periodic side, as at {where}, which takes no condition. Remove it, or the axis"
            _refuse(domain.mesh, np.intersect1d(facets, periodic), joined)
            for other, taken in parts.items():
                twice = f"the facet at {{where}} has the condition of {other} too. Keep one, or split the groups"
                _refuse(domain.mesh, np.intersect1d(facets, taken), twice)
        parts[name] = facets
    rest = facets_with_a_condition(domain.mesh, operator.weight, operator.periodic)
    return {REST: np.setdiff1d(rest, np.concatenate([rest[:0], *parts.values()])), **parts}


def _measure(V: fem.FunctionSpace, parts: list[Array]) -> ufl.Measure:
    """ds, with the parts numbered from 0."""
    facets, numbers = np.concatenate(parts), np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    order = np.argsort(facets)
    tags = mesh.meshtags(
        V.mesh, V.mesh.topology.dim - 1, facets[order].astype(np.int32), numbers[order].astype(np.int32)
    )
    # Exact for two basis functions and a quadratic weight. UFL's own estimate has no limit.
    degree = 2 * V.ufl_element().degree + 2
    return ufl.Measure("ds", V.mesh, subdomain_data=tags, metadata={"quadrature_degree": degree})


def conditions_of(
    file: ProblemFile, domain: Domain, V: fem.FunctionSpace, names: Names, operator: Operator
) -> Conditions:
    """The file's conditions. `operator` has its weight and its periodic axes."""
    parts, result = _parts(file, domain, operator), Conditions()
    ds, u, v = _measure(V, list(parts.values())), ufl.TrialFunction(V), ufl.TestFunction(V)
    if "boundary" in file.formulas and (REST in file.conditions or not anywhere(V.mesh.comm, len(parts[REST]))):
        warn_all(V.mesh.comm, f"{file.path}: boundary under [equation] is ignored, since [boundary] leaves it no part.")
    for number, (name, facets) in enumerate(parts.items()):
        if name not in file.conditions:
            result.dirichlet.append(_dirichlet(facets, names.value("boundary"), V))
            continue
        kind, formulas = file.conditions[name]
        *coefficient, value = (names.of(formula, "boundary", name) for formula in formulas)
        if kind == "dirichlet":
            result.dirichlet.append(_dirichlet(facets, value, V))
            continue
        with file.at("boundary", name):
            for terms, factor, test in [(result.fluxes, value, v), *((result.robin, c, u * v) for c in coefficient)]:
                if not (isinstance(factor, float) and factor == 0):
                    _check_finite(ufl.as_ufl(factor) * v * ds(number))
                    terms.append(operator.weighted(factor * test) * ds(number))
    return result


def _dirichlet(facets: Array, value: float | Expression | None, V: fem.FunctionSpace) -> Dirichlet:
    return Dirichlet(facets, Field(0.0 if value is None else value, V.mesh, "the boundary value"))


def _check_finite(form: ufl.Form) -> None:
    comm = form.arguments()[0].ufl_function_space().mesh.comm
    if anywhere(comm, not np.isfinite(fem.assemble_vector(compile_form(form)).array).all()):
        raise InputError(f"this is not finite on all of the part: {NOT_FINITE}")
