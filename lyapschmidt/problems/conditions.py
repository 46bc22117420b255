"""The [boundary] table on a mesh: the facets of each condition, and the terms that it adds to the weak form."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem, mesh

from ..discrete.boundary import Dirichlet, facets_with_a_condition, periodic_facets
from ..discrete.expressions import Expression, entries_of
from ..discrete.fields import Field
from ..discrete.jit import compile_form
from ..discrete.operator import Operator
from ..formulas.parser import Value
from ..meshes.facets import boundary_facets, corners_of, facet_count
from ..support.arrays import Array
from ..support.errors import NOT_FINITE, InputError, position
from ..support.parallel import anywhere, from_all_ranks, lasting, shared_errors, warn_all
from .domain import Domain
from .file import REST, ProblemFile
from .names import Names
from .piecewise import BoundaryTerms
from .unknowns import Unknown

type Piece = tuple[str | None, ...]
"""For each unknown, the name of a part of the boundary. None stands for an axis."""


@dataclass(frozen=True)
class Conditions:
    """The boundary conditions of a problem file: Dirichlet data, and the boundary integrals of the weak form."""

    dirichlet: list[Dirichlet]
    robin: list[ufl.Form]
    """The integrals of a u v w over the parts where n.D grad u + a u = b, with the weight w. They add to K."""
    loads: list[ufl.Form]
    """The integrals of b v w over the Neumann and Robin parts. They add to the load vector of g."""
    fluxes: list[ufl.Form]
    """The integrals of (b - a u) v w over the parts where a or b holds an unknown."""


def _refuse(domain: mesh.Mesh, facets: Array, complaint: str) -> None:
    """Raise an `InputError` on every rank if any rank has facets. A facet's midpoint replaces {where} in the text."""
    midpoints = corners_of(domain, facets).mean(axis=1)[:, : domain.geometry.dim]
    with shared_errors(domain.comm):
        if len(midpoints):
            raise InputError(complaint.replace("{where}", position(midpoints[0])))


def _facets(file: ProblemFile, domain: Domain, name: str) -> Array:
    try:
        return domain.facets(name)
    except InputError:
        if all(name != unknown.name for unknown in file.unknowns):
            raise
    raise InputError(f"a condition is for a part of the boundary. Write rest = {{ ... }} under [boundary.{name}]")


def _parts(file: ProblemFile, unknown: Unknown, domain: Domain, operator: Operator) -> dict[str, Array]:
    """The local facets of each part of the boundary, by name, with `REST` first.

    A named part must not lie inside the domain or on a periodic side, nor overlap another.
    """
    parts: dict[str, Array] = {}
    outer = boundary_facets(domain.mesh.topology)
    periodic = periodic_facets(domain.mesh, outer, operator.periodic)
    owners = np.full(facet_count(domain.mesh.topology), -1)
    for name in (name for name in unknown.conditions if name != REST):
        with file.at(unknown.conditions[name].section, name):
            facets = _facets(file, domain, name)
            inside = "this part lies inside the domain, as at {where}. Only the boundary takes a condition: remove it"
            _refuse(domain.mesh, np.setdiff1d(facets, outer), inside)
            joined = "this part is on a periodic side, as at {where}, which takes no condition. Remove it, or the axis"
            _refuse(domain.mesh, np.intersect1d(facets, periodic), joined)
            earlier = lasting(domain.mesh.comm).allreduce(int(owners[facets].max(initial=-1)), max)
            if earlier >= 0:
                other = list(parts)[earlier]
                twice = f"the facet at {{where}} has the condition of {other} too. Keep one, or split the groups"
                _refuse(domain.mesh, facets[owners[facets] == earlier], twice)
        owners[facets] = len(parts)
        parts[name] = facets
    rest = facets_with_a_condition(domain.mesh, operator.weight, operator.periodic)
    return {REST: np.setdiff1d(rest, np.concatenate([rest[:0], *parts.values()])), **parts}


def is_singular_neumann(file: ProblemFile, domain: Domain, operator: Operator) -> bool:
    """Say whether an unknown has only fluxes, and neither they nor its f hold any unknown. Collective.

    Its equation then has a solution only if its sources balance.
    """
    names = {unknown.name for unknown in file.unknowns}
    for unknown in file.unknowns:
        conditions = unknown.conditions.values()
        formulas = [unknown.formulas.get("f"), *(formula for z in conditions for formula in z.formulas)]
        if any(formula and names & set(formula.names) for formula in formulas):
            continue
        if any(condition.kind != "neumann" for condition in conditions):
            continue
        if REST in unknown.conditions:
            return True
        if not anywhere(domain.mesh.comm, len(_parts(file, unknown, domain, operator)[REST])):
            return True
    return False


def _common_parts(domain: mesh.Mesh, partitions: list[dict[str, Array]]) -> dict[Piece, Array]:
    """Return the facets on which each unknown has one condition. A form can have only one set of tags."""
    facets = np.unique(np.concatenate([part for parts in partitions for part in parts.values()]))
    numbers = np.full((len(facets), len(partitions)), -1)
    for column, parts in zip(numbers.T, partitions):
        for number, part in enumerate(parts.values()):
            column[np.searchsorted(facets, part)] = number
    own, labels = np.unique(numbers, axis=0, return_inverse=True)
    members = {tuple(row): facets[labels.ravel() == label] for label, row in enumerate(own)}
    names = [[*parts, None] for parts in partitions]
    rows = map(tuple, np.unique(from_all_ranks(domain.comm, own), axis=0))
    return {tuple(z[number] for z, number in zip(names, row)): members.get(row, facets[:0]) for row in rows}


class _OfOneUnknown:
    """The conditions of one unknown: its Dirichlet data, and the factors of each kind of boundary integral by part."""

    def __init__(self, file: ProblemFile, number: int, parts: dict[str, Array], names: Names) -> None:
        unknown, domain = file.unknowns[number], names.mesh
        self.dirichlet: list[Dirichlet] = []
        self.loads, self.coefficients, self.fluxes = (dict[str, Value]() for _ in range(3))
        if "boundary" in unknown.formulas and (
            REST in unknown.conditions or not anywhere(domain.comm, len(parts[REST]))
        ):
            where = f"{file.path}: boundary under [{unknown.section}]"
            warn_all(domain.comm, f"{where} is ignored, since [boundary] leaves it no part.")
        for name, facets in parts.items():
            if condition := unknown.conditions.get(name):
                kind, values = condition.kind, [names.of(z, condition.section, name) for z in condition.formulas]
            else:
                given = names.value(unknown, "boundary")
                kind, values = "dirichlet", [0.0 if given is None else given]
            *coefficient, value = values
            if kind == "dirichlet":
                self.dirichlet.append(Dirichlet(facets, Field(value, domain, "the boundary value"), number))
            elif any(map(names.varies_with_u, values)):
                self.fluxes[name] = value - sum(z * entries_of(names.u)[number] for z in coefficient)
            else:
                self.loads[name] = value
                if kind == "robin":
                    self.coefficients[name] = coefficient[0]


def conditions_of(
    file: ProblemFile, domain: Domain, V: fem.FunctionSpace, names: Names, operator: Operator
) -> Conditions:
    """Build the file's boundary conditions on V. Of `operator`, only the weight and the periodic axes are used."""
    partitions = [_parts(file, unknown, domain, operator) for unknown in file.unknowns]
    each = [_OfOneUnknown(file, number, parts, names) for number, parts in enumerate(partitions)]
    pieces = _common_parts(V.mesh, partitions)

    def on_pieces(number: int, values: dict[str, Value]) -> dict[Piece, Value]:
        return {piece: values[name] for piece in pieces if (name := piece[number]) in values}

    factors = [[on_pieces(i, values) for values in (z.loads, z.coefficients, z.fluxes)] for i, z in enumerate(each)]
    # The quadrature is exact for two basis functions times a quadratic weight. UFL's own estimate has no upper limit.
    terms = BoundaryTerms(V.mesh, pieces, [z for own in factors for z in own], 2 * file.degree + 2)
    result = Conditions([condition for own in each for condition in own.dirichlet], [], [], [])
    arguments = zip(entries_of(ufl.TrialFunction(V)), entries_of(ufl.TestFunction(V)))
    for number, ((loads, coefficients, fluxes), (u, v)) in enumerate(zip(factors, arguments)):
        for values in (loads, coefficients):
            _check_finite(file, number, terms, values, v)
        result.loads.extend(terms.integrals(loads, operator.weighted(v)))
        result.robin.extend(terms.integrals(coefficients, operator.weighted(u * v)))
        result.fluxes.extend(terms.integrals(fluxes, operator.weighted(v)))
    return result


def _check_finite(
    file: ProblemFile, number: int, terms: BoundaryTerms, values: dict[Piece, Value], v: Expression
) -> None:
    """Refuse a formula of an unknown whose load vector on its part is not finite.

    The formulas are assembled together, and one by one only to find the part at fault.
    """

    def is_finite(some: dict[Piece, Value]) -> bool:
        form = compile_form(sum(terms.integrals(some, v)))
        return not anywhere(form.mesh.comm, not np.isfinite(fem.assemble_vector(form).array).all())

    formulas = {piece: value for piece, value in values.items() if not isinstance(value, float)}
    if formulas and not is_finite(formulas):
        culprit = str(next(piece[number] for piece, value in formulas.items() if not is_finite({piece: value})))
        with file.at(file.unknowns[number].conditions[culprit].section, culprit):
            raise InputError(f"this is not finite on all of the part: {NOT_FINITE}")
