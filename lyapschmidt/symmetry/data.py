"""The data of a problem, as fields that a symmetry must preserve: coefficients, sources, conditions and forms."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from ..discrete.boundary import Dirichlet, fixed_facets
from ..discrete.expressions import Expression
from ..discrete.fields import is_formula, value_at
from ..discrete.space import Space
from ..fiber.walker import FiberWalker
from ..flat_map.map import FlatMap
from ..formulas.from_ufl import translate
from ..formulas.program import NUMBERS, Program
from ..formulas.sampled import Sampled
from ..meshes.facets import dofs_on
from ..support.arrays import Array
from ..support.parallel import anywhere
from .sites import BoundarySites, Opaque, Sites


class Term:
    """A scalar expression that adds to one entry of a `Datum`. The constructor is collective.

    Args:
        expression: The UFL expression.
        sites: The places at which any Functions in it are sampled.
        entry: The flat index of the datum's entry.
        support: A mask of the sites outside which the term is 0, or None for all sites.
        u: The unknown, if the expression may depend on it.
    """

    def __init__(
        self, expression: Expression, sites: Sites, entry: int = 0, support: Array | None = None, u: Expression = None
    ) -> None:
        translation = translate(ufl.as_ufl(expression), u)
        self.entry, self.support = entry, support
        self.depends_on_u = u is not None
        self._program, self._sources = Program(translation.expr), translation.sources
        self.fields = {symbol: sites.values(z) for symbol, z in translation.sources.items() if not is_formula(z)}
        """The values at the sites of each part, such as a Function, that is no formula in x and the Constants."""

    def __call__(self, x: Array, sites: Array, u: Array) -> Array:
        """Evaluate the term at the points x and the values u, with its Functions and its support taken at `sites`."""
        values = {symbol: value_at(source, x) for symbol, source in self._sources.items() if symbol not in self.fields}
        values |= {symbol: sampled[sites] for symbol, sampled in self.fields.items()}
        result = np.broadcast_to(Sampled.of(self._program, values.__getitem__).run(NUMBERS, u.T), len(x))
        return result if self.support is None else np.where(self.support[sites], result, 0.0)


@dataclass
class Datum:
    """A tensor field of rank 0, 1 or 2, as a sum of terms.

    Each index runs over the 1-jet (v, dv/dx_1, ..., dv/dx_d) of a test or trial function v.
    """

    sites: Sites
    rank: int
    odd: bool
    """Whether the datum must change its sign under u -> -u, as a source must."""
    terms: list[Term] = field(default_factory=list)

    @property
    def is_formula(self) -> bool:
        """Whether the datum's values follow from x and u alone, with no Function and no restricted support."""
        return not any(term.fields or term.support is not None for term in self.terms)

    @property
    def depends_on_u(self) -> bool:
        """Whether the datum contains the nonlinearity f."""
        return any(term.depends_on_u for term in self.terms)

    def __call__(self, x: Array, sites: Array, u: Array) -> Array:
        """Evaluate the datum at n points x in d dimensions, with shape ((d + 1)^rank, n)."""
        values = np.zeros(((x.shape[1] + 1) ** self.rank, len(x)))
        for term in self.terms:
            values[term.entry] += term(x, sites, u)
        return values


def _terms_of_form(form: ufl.Form | None, kind: str, sites: Sites, gdim: int) -> Iterator[Term]:
    """Yield the coefficients of the values and gradients of the arguments, in a form's integrals of one kind.

    `Opaque` is raised if an argument has second derivatives.
    """
    for integral in form.integrals_by_type(kind) if form is not None else ():
        integrand = expand_derivatives(integral.integrand())
        arguments = ufl.algorithms.extract_arguments(integrand)
        if any(ufl.grad(ufl.grad(v)) in set(ufl.corealg.traversal.unique_pre_traversal(integrand)) for v in arguments):
            raise Opaque
        support = None if integral.subdomain_id() == "everywhere" else sites.under(integral)
        for entry, jets in enumerate(itertools.product(np.eye(gdim + 1).tolist(), repeat=len(arguments))):
            values = {v: jet[0] for v, jet in zip(arguments, jets)}
            gradients = {ufl.grad(v): ufl.as_vector(jet[1:]) for v, jet in zip(arguments, jets)}
            coefficient = ufl.replace(integrand, values | gradients)
            if not isinstance(coefficient, ufl.classes.Zero):
                yield Term(coefficient, sites, entry, support)


def _dirichlet_data(F: FlatMap, space: Space, sites: BoundarySites) -> Iterator[Datum]:
    """Yield the indicator of the Dirichlet boundary, unless that is the whole boundary, and the Dirichlet values."""
    given, fixed = F.boundary_values, fixed_facets(space.V, space.dofs)
    if given.everywhere is not None:
        parts = [(fixed, given.everywhere.expression)]
    elif all(isinstance(condition, Dirichlet) for condition in given.conditions or ()):
        parts = [(condition.facets, condition.value.expression) for condition in given.conditions or ()]
    elif anywhere(space.comm, len(np.setdiff1d(space.dofs.boundary, dofs_on(F.V, fixed)))):
        raise Opaque  # u is given at single nodes
    else:
        parts = [(fixed, given.function(space))]
    if given.conditions is None and not space.operator.periodic and space.operator.weight is None:
        yield Datum(sites, 0, True, [Term(value, sites) for _, value in parts])  # on the whole boundary
        return
    where = np.concatenate([fixed[:0], *(facets for facets, _ in parts)]) if given.conditions else fixed
    yield Datum(sites, 0, False, [Term(1.0, sites, support=np.isin(sites.facets, where))])
    yield Datum(sites, 0, True, [Term(value, sites, support=np.isin(sites.facets, facets)) for facets, value in parts])


def data_of(walker: FiberWalker) -> Iterator[Datum]:
    """Yield the problem's data, first on the cells and then on the boundary. The call is collective.

    `Opaque` is raised at the first datum that cannot be evaluated at the sites.
    """
    F, space, g = walker.solver.F, walker.split.space, walker.source
    operator, gdim = space.operator, space.V.mesh.geometry.dim
    cells = Sites(space)
    if operator.weight is not None:
        yield Datum(cells, 0, False, [Term(operator.weight, cells)])
    D = operator.diffusion
    if D is not None and D.ufl_shape:
        entries = [Term(D[i, j], cells, (i + 1) * (gdim + 1) + j + 1) for i, j in np.ndindex(gdim, gdim)]
        yield Datum(cells, 2, False, entries)
    elif D is not None:
        yield Datum(cells, 0, False, [Term(D, cells)])
    if g.expression is None:  # a value of F, which may make up for anything in f
        raise Opaque
    load = g.given if isinstance(g.given, ufl.Form) else None
    force = operator.weighted(F.expressions()["f"] + (0.0 if g.field is None else g.field.expression))
    yield Datum(cells, 1, True, [Term(force, cells, u=F.unknown), *_terms_of_form(load, "cell", cells, gdim)])
    yield Datum(cells, 2, False, list(_terms_of_form(operator.given_form, "cell", cells, gdim)))

    facets = BoundarySites(space)
    yield from _dirichlet_data(F, space, facets)
    for form, rank in ((load, 1), (operator.given_form, 2)):
        yield Datum(facets, rank, rank == 1, list(_terms_of_form(form, "exterior_facet", facets, gdim)))
        if form is not None and {one.integral_type() for one in form.integrals()} - {"cell", "exterior_facet"}:
            raise Opaque
