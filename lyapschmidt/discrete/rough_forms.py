"""The integrals of a user's forms whose coefficients vary within a cell or a facet, such as a narrow flux."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from ..meshes.facets import boundary_facets
from ..support.arrays import Array
from ..support.parallel import anywhere, extent
from .expressions import Expression, fingerprint
from .forms import covers
from .jit import compile_form
from .space import Space
from .subdivision import Integrand, Patches


class _Term(NamedTuple):
    """An integral of a coefficient times the values of test or trial functions, over this rank's cells or facets."""

    integral: ufl.classes.Integral
    coefficient: Expression
    integrand: Integrand
    patches: Patches


def owned_facets(space: Space, facets: Array) -> Patches:
    """Return a patch for each of the given boundary facets whose cell this rank owns."""
    patches = Patches.of_facets(space.V.mesh, facets)
    return patches[patches.cells < space.quadrature.cells].renumbered()


def _terms(form: ufl.Form, space: Space) -> Iterator[_Term]:
    """Yield the integrals that can be subdivided. One with a derivative or a normal cannot."""
    domain = space.V.mesh
    for integral in form.integrals():
        kind, nodes = integral.integral_type(), ufl.corealg.traversal.unique_pre_traversal(integral.integrand())
        if kind not in ("cell", "exterior_facet")[: space.dim] or any(
            isinstance(z, ufl.classes.Derivative) for z in nodes
        ):
            continue
        coefficient = ufl.replace(integral.integrand(), dict.fromkeys(form.arguments(), 1.0))
        if (integrand := Integrand.of(coefficient, domain)) is None:
            continue
        entities = np.arange(space.quadrature.cells) if kind == "cell" else boundary_facets(domain.topology)
        entities = entities[covers(integral, entities)]
        patches = Patches.of_cells(domain, entities) if kind == "cell" else owned_facets(space, entities)
        yield _Term(integral, coefficient, integrand, patches)


def misjudged(integrand: Integrand | None, patches: Patches, space: Space) -> Array:
    """Return the cells of those patches on which samples miss much of a coefficient that cannot be projected."""
    subdivision = integrand.subdivided(patches) if integrand else None
    if integrand is None or subdivision is None:
        return np.empty(0, dtype=int)
    degree, some = space.quadrature.degree, patches[subdivision.owners]
    points, weights = some.rule(space.V.mesh, degree)
    integrals = integrand.moments(subdivision, space.V.element.basix_element, degree)[0].sum(axis=1)
    errors = integrals - (integrand.at(some.cells, points) * weights).sum(axis=1)
    return patches.cells[subdivision.unresolved(space.quadrature.has_fixed_dofs(some.cells), errors)]


def misjudged_in(form: ufl.Form, space: Space) -> Array:
    """Return the cells on which samples miss much of a coefficient in a bilinear form. Collective."""
    cells = (misjudged(term.integrand, term.patches, space) for term in _terms(form, space))
    return np.concatenate([np.empty(0, dtype=int), *cells])


class LinearForm:
    """A linear form, in which each integral that its own rule misjudges is taken on patches. Calls are collective."""

    def __init__(self, form: ufl.Form, space: Space) -> None:
        self._space, self._compiled = space, compile_form(form)
        self._terms = list(_terms(form, space))
        self._known: dict[int, tuple[tuple[int, ...], Array | float, Array]] = {}
        """For each term: the checksums of its data, the correction to its load vector, and its unresolved cells."""

    @property
    def unresolved(self) -> Array:
        """This rank's cells on which the last assembly could not integrate a term well enough."""
        return np.concatenate([np.empty(0, dtype=int), *(cells for *_, cells in self._known.values())])

    def assembled(self) -> tuple[Array, Array]:
        """Return the entries on the free dofs, and this rank's part on the fixed dofs."""
        whole = fem.assemble_vector(self._compiled).array
        for number, term in enumerate(self._terms):
            checksums = self._space.projector.checksums() + fingerprint(term.coefficient)
            if anywhere(self._space.comm, number not in self._known or self._known[number][0] != checksums):
                self._known[number] = checksums, *self._correction(term)
            whole += self._known[number][1]
        return self._space.assembler.restricted(whole)

    def _correction(self, term: _Term) -> tuple[Array | float, Array]:
        """Return what to add to DOLFINx's load vector of a term, at all local dofs, and the unresolved cells."""
        space, V = self._space, self._space.V
        if (subdivision := term.integrand.subdivided(term.patches)) is None:
            return 0.0, np.empty(0, dtype=int)
        everywhere = subdivision.completed(term.patches)
        moments = term.integrand.moments(everywhere, V.element.basix_element, space.quadrature.degree)[0]
        sampled = fem.assemble_vector(compile_form(ufl.Form([term.integral]))).array
        accurate = np.bincount(V.dofmap.list[term.patches.cells].ravel(), moments.ravel(), len(sampled))
        error, size = extent(space.comm, abs(np.column_stack([accurate - sampled, accurate])))[1]
        rough = error > space.projector.threshold * size
        fixed = space.quadrature.has_fixed_dofs(term.patches.cells[subdivision.owners])
        return accurate - sampled if rough else 0.0, term.patches.cells[subdivision.unresolved(fixed)]
