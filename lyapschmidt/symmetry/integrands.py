"""The data of a system, or of any residual form: its integrands, as functions of x and of `Jets`."""

from collections.abc import Iterator

import basix.ufl
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from ..discrete.boundary import Dirichlet, fixed_facets
from ..discrete.expressions import Expression, entries_of
from ..fiber.walker import FiberWalker
from ..support.errors import InputError
from ..support.parallel import anywhere
from .data import Datum, Term
from .sites import BoundarySites, Opaque, Sites

#: An integral stands in the integrands as this multiple of its own integrand, at the second set of unknowns.
_GENERIC = 0.37
_UNKNOWNS, _TEST, _SECOND = range(3)


class _OnJets:
    """Rewrites the integrands of a walker's forms as expressions in the entries of one vector `w`."""

    def __init__(self, walker: FiberWalker, shape: tuple[int, int, int]) -> None:
        self._F = F = walker.solver.F
        element = basix.ufl.element("DG", F.V.mesh.basix_cell(), 0, shape=(int(np.prod(shape)),))
        self.w = ufl.Coefficient(ufl.FunctionSpace(F.V.mesh.ufl_domain(), element))
        self.jets = np.array(entries_of(self.w), dtype=object).reshape(shape)
        self.numbers: dict[Expression, Expression] = {}
        for number, form in F.terms.integrals:
            self.numbers[number] = _GENERIC * sum(self.of(z.integrand(), _SECOND) for z in form.integrals())

    def of(self, integrand: Expression, unknowns: int = _UNKNOWNS) -> Expression:
        """Put the jets in the place of the unknown, and of the test and the trial function."""
        V, integrand, mapping = self._F.V, expand_derivatives(integrand), dict(self.numbers)
        terminals = {self._F.unknown: unknowns, ufl.TestFunction(V): _TEST, ufl.TrialFunction(V): _SECOND}
        nodes = set(ufl.corealg.traversal.unique_pre_traversal(integrand))
        for terminal, number in terminals.items():
            if ufl.grad(ufl.grad(terminal)) in nodes:
                raise Opaque
            jets = self.jets[number] if terminal.ufl_shape else self.jets[number, 0]
            mapping[terminal] = ufl.as_tensor(jets[..., 0].tolist()) if terminal.ufl_shape else jets[0]
            mapping[ufl.grad(terminal)] = ufl.as_tensor(jets[..., 1:].tolist())
        return ufl.replace(integrand, mapping)

    def terms(self, form: ufl.Form, kind: str, sites: Sites) -> Iterator[Term]:
        """Yield a term for each of a form's integrals of one kind."""
        for integral in form.integrals_by_type(kind):
            support = None if integral.subdomain_id() == "everywhere" else sites.under(integral)
            yield Term(self.of(integral.integrand()), sites, support=support, u=self.w)


def _dirichlet_terms(walker: FiberWalker, jets: _OnJets, sites: BoundarySites) -> Iterator[Term]:
    """Yield (u_i - its given value) v_i on the facets where an unknown is given."""
    given, space = walker.solver.F.boundary_values, walker.split.space
    if given.conditions is not None and all(isinstance(z, Dirichlet) for z in given.conditions):
        parts = [(z.unknown, z.facets, z.value.expression) for z in given.conditions]
    else:
        values = [given.everywhere.expression] if given.everywhere else entries_of(given.function(space))
        parts = [(i, fixed_facets(space.V, space.dofs, i), value) for i, value in enumerate(values)]
        on_facets = np.concatenate([space.components.on(facets, i) for i, facets, _ in parts])
        if anywhere(space.comm, len(np.setdiff1d(space.dofs.boundary, on_facets))):
            raise Opaque  # u is given at single nodes
    for i, facets, value in parts:
        term = (jets.jets[_UNKNOWNS, i, 0] - value) * jets.jets[_TEST, i, 0]
        yield Term(term, sites, support=np.isin(sites.facets, facets), u=jets.w)


def integrands_of(walker: FiberWalker, shape: tuple[int, int, int]) -> Iterator[Datum]:
    """Yield the data, as `data_of` does. Each is a number that a symmetry must keep. Collective."""
    F, space, g = walker.solver.F, walker.split.space, walker.source.expression
    if g is None:  # a value of F, which may make up for anything in f
        raise Opaque
    dx, test, weighted = space.quadrature.measure(), ufl.TestFunction(F.V), space.operator.weighted
    residual = F.residual_as_given() - (g if isinstance(g, ufl.Form) else weighted(ufl.inner(g, test)) * dx)
    mass = F.terms.mass or weighted(ufl.inner(ufl.TrialFunction(F.V), test)) * dx
    if {z.integral_type() for z in (*residual.integrals(), *mass.integrals())} - {"cell", "exterior_facet"}:
        raise Opaque
    jets, cells, facets = _OnJets(walker, shape), Sites(space), BoundarySites(space)
    try:
        for form in (residual, mass):
            yield Datum(cells, 0, False, list(jets.terms(form, "cell", cells)))
            yield Datum(facets, 0, False, list(jets.terms(form, "exterior_facet", facets)))
        for value in jets.numbers.values():  # it may change its sign, which the residual's own test allows for
            yield Datum(cells, 0, False, [Term(value**2, cells, u=jets.w)])
        yield Datum(facets, 0, False, list(_dirichlet_terms(walker, jets, facets)))
    except InputError:  # an expression that has no translation
        raise Opaque from None
