"""Coefficients and sources that the quadrature rule misjudges, and the values that stand in for their samples.

On a cell where the rule gets the moments of a coefficient wrong, the coefficient is *rough*. It is then replaced there
by its L2 projection on the element's polynomials, whose moments are right. The rule itself stays as it is, and so
does all that rests on its positive weights.
"""

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from ..formulas.intervals import Interval
from ..meshes.cells import lagrange, tabulate
from ..support.arrays import TINY, Array
from ..support.parallel import anywhere
from .expressions import Expression, fingerprint, nodes_checksum
from .factors import Role, factors, substituted
from .fields import Field
from .quadrature import Quadrature
from .subdivision import Integrand, Patches

#: A coefficient is rough on a cell if the rule's moments are wrong by this fraction of their natural size. For an
#: estimate of the error, the second fraction applies.
_ROUGH, _ROUGH_FOR_ESTIMATE = 1e-2, 1e-10


class _Finding(NamedTuple):
    """What the examination of one factor has shown, on this rank."""

    rough: Array
    """The cells on which it is rough."""
    values: Array
    """Its projection at their quadrature points, with a row for each."""
    unresolved: Array
    """The cells on which it could not be integrated well enough."""


class Projector:
    """Examines and projects the factors of expressions, on one mesh with one weight. Every call is collective.

    Args:
        quadrature: The rule.
        degree: The degree of the polynomials to project on.
        weight: The weight of all integrals, or None.
        for_estimate: Whether the problem serves to estimate the error of another, whose faults it must not share.
    """

    def __init__(self, quadrature: Quadrature, degree: int, weight: "Projected | None", for_estimate: bool) -> None:
        self.quadrature, self.for_estimate = quadrature, for_estimate
        self.threshold = _ROUGH_FOR_ESTIMATE if for_estimate else _ROUGH
        self._element = lagrange(quadrature.mesh.topology.cell_name(), degree)
        self._weight = weight
        self._integrand_of_weight = None if weight is None else Integrand.of(weight.given, quadrature.mesh)

    def checksums(self) -> tuple[int, ...]:
        """Return checksums of what a projection depends on beside its factor: the nodes and the weight."""
        return nodes_checksum(self.quadrature.mesh), *fingerprint(self._weight and self._weight.given)

    def examine(self, integrand: Integrand | None, role: Role) -> _Finding:
        """Find the cells on which a factor is rough, and project it there."""
        quadrature, domain, nowhere = self.quadrature, self.quadrature.mesh, np.empty(0, dtype=int)
        subdivision = integrand.subdivided(Patches.of_cells(domain, np.arange(quadrature.cells))) if integrand else None
        if integrand is None or subdivision is None:
            return _Finding(nowhere, np.empty((0, len(quadrature.points))), nowhere)
        cells = subdivision.owners
        points, plain = Patches.of_cells(domain, cells).rule(domain, quadrature.degree)
        basis, samples = tabulate(self._element, quadrature.points), integrand.at(cells, points)
        moments, ends = integrand.moments(subdivision, self._element, quadrature.degree)
        errors, fixed = abs(moments - (samples * plain) @ basis).sum(axis=1), quadrature.has_fixed_dofs(cells)
        if role is Role.NONLINEAR:
            return _Finding(nowhere, samples[:0], subdivision.unresolved(fixed, errors))
        sizes = np.maximum(subdivision.size, abs(samples).mean(axis=1)) * plain.sum(axis=1)
        # The projection sets in gradually, so that the equation stays continuous in a diagram's parameter.
        shares = np.clip(2 * errors / (self.threshold * sizes + TINY) - 1, 0, 1) * ~subdivision.divergent
        rough, weights = shares > 0, plain
        if self._weight is not None:
            moments = integrand.moments(subdivision, self._element, quadrature.degree, self._integrand_of_weight)[0]
            values = Field(self._weight.expression, domain, "the weight").samples(quadrature)
            weights = plain * np.broadcast_to(values, quadrature.weights.shape).reshape(-1, plain.shape[1])[cells]
        masses = np.einsum("cq,qi,qj->cij", weights[rough], basis, basis, optimize=True)
        values = np.linalg.solve(masses, moments[rough, :, None])[:, :, 0] @ basis.T
        if role is Role.COEFFICIENT:
            flat = self.for_estimate & (errors > _ROUGH * sizes)[rough]
            values = _limited(values, weights[rough], Interval(ends.lo[rough], ends.hi[rough]), flat)
        values = shares[rough, None] * values + (1 - shares[rough, None]) * samples[rough]
        return _Finding(cells[rough], values, subdivision.unresolved(fixed))


def _limited(values: Array, weights: Array, ends: Interval, flat: Array) -> Array:
    """Scale each row about its mean until it lies within its ends. This is the limiter of Zhang and Shu.

    A row that is to be `flat` becomes its mean.
    """
    means = np.clip((values * weights).sum(axis=1) / weights.sum(axis=1), *ends)[:, None]
    room = np.where(values > means, ends.hi[:, None] - means, means - ends.lo[:, None])
    scales = (room / np.maximum(abs(values - means), room + TINY)).min(axis=1) * ~flat
    return np.clip(means + scales[:, None] * (values - means), ends.lo[:, None], ends.hi[:, None])


class Projected:
    """An expression in which each rough factor is replaced by a Function with values at the quadrature points.

    Args:
        given: A scalar or a matrix. A matrix is replaced by its means on a cell, which keeps it positive definite.
        projector: That of the space.
        role: How the expression itself enters the equation.
        unknown: The coefficient that stands for u in it.
    """

    def __init__(self, given: Expression, projector: Projector, role: Role, unknown: Expression | None = None) -> None:
        self.given, self.projector = given, projector
        self.expression = given
        """The expression to integrate. It is the given one as long as no factor has been rough."""
        self._entries = [given[index] for index in np.ndindex(given.ufl_shape)] if given.ufl_shape else []
        self._roles = dict.fromkeys(self._entries, role) or factors(given, unknown, role)
        if projector.for_estimate and unknown is not None:  # no bounds on df/du are needed there
            self._roles = {z: Role.SOURCE if own is Role.COEFFICIENT else own for z, own in self._roles.items()}
        self._integrands = {factor: Integrand.of(factor, projector.quadrature.mesh) for factor in self._roles}
        self._findings: dict[Expression, _Finding] = {}
        self._checksums: dict[Expression, tuple[int, ...]] = {}
        self._functions: dict[Expression, fem.Function] = {}
        self.update()

    @property
    def unresolved(self) -> Array:
        """This rank's cells on which some factor is not integrated well enough."""
        return np.concatenate([np.empty(0, dtype=int), *(finding.unresolved for finding in self._findings.values())])

    def update(self) -> Expression:
        """Examine again the factors whose Constants or Functions have changed, and return `expression`. Collective."""
        comm, known = self.projector.quadrature.comm, len(self._functions)
        shared = self.projector.checksums() if self._roles else ()
        changed = [z for z in self._roles if anywhere(comm, self._checksums.get(z) != shared + fingerprint(z))]
        for factor in changed:
            self._checksums[factor] = shared + fingerprint(factor)
            self._findings[factor] = self.projector.examine(self._integrands[factor], self._roles[factor])
        rough = [z for z in changed if z in self._functions or anywhere(comm, len(self._findings[z].rough))]
        for factor in self._roles if rough and self._entries else rough:
            self._fill(factor)
        if len(self._functions) > known and self._entries:
            entries = np.array([self._functions[entry] for entry in self._entries], dtype=object)
            self.expression = ufl.as_tensor(entries.reshape(self.given.ufl_shape).tolist())
        elif len(self._functions) > known:
            self.expression = substituted(self.given, self._functions)
        return self.expression

    def _fill(self, factor: Expression) -> None:
        quadrature, finding = self.projector.quadrature, self._findings[factor]
        shape = quadrature.cells, len(quadrature.points)
        samples = Field(factor, quadrature.mesh, "a coefficient").samples(quadrature)
        values = np.array(np.broadcast_to(samples, quadrature.weights.shape)).reshape(shape)
        values[finding.rough] = finding.values
        if self._entries:
            cells = np.unique(np.concatenate([one.rough for one in self._findings.values()]))
            values[cells] = np.average(values[cells], 1, quadrature.weights.reshape(shape)[cells], keepdims=True)
        if factor not in self._functions:
            self._functions[factor] = quadrature.function(0.0)
        quadrature.fill(self._functions[factor], values.ravel())
