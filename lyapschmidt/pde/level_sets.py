"""From a bound in L2 to one at every point, by Stampacchia's argument: "With a range" in `docs/explanation/pde.md`."""

import math
from typing import NamedTuple

import numpy as np

from ..certificate.margins import SAFETY
from ..support.arrays import NUMERICAL_ZERO, Array
from ..support.parallel import anywhere, extent, total
from .constant import is_one_piece
from .model import Model
from .simplices import Simplices

#: By the dimension: C in the Faber-Krahn inequality lambda_1 >= C / measure^(2/dim), with Dirichlet conditions.
_FABER_KRAHN = {1: np.pi**2, 2: np.pi * 2.4048**2, 3: np.pi**2 * (4 * np.pi / 3) ** (2 / 3)}
#: The measures of the level sets that are followed, as fractions of the domain's. Smaller ones add only rounding.
_MEASURES = np.geomspace(1, 1e-140, 3000)


class Pieces(NamedTuple):
    """Convex pieces that fill the domain, each of which can be cut into j^dim smaller ones, for any j."""

    length: float
    """Each piece's Poincare constant is at most this over pi, and after the cuts at most this over j pi."""
    mass: float
    """After the cuts, the integral of r^n over each is at least this over j^(dim + n)."""
    trace: tuple[float, float]
    """The boundary integral of r^n y is at most these times the integrals of r^n y and of r^n |grad y|."""


def pieces_of(model: Model) -> Pieces:
    """Return the domain itself as one piece if it is a box, and otherwise the cells of this mesh. Collective."""
    space, cells, radial = model.space, model.coefficients.cells, model.coefficients.radial
    comm, dim, power = space.comm, space.dim, radial.power
    lo, hi = extent(comm, space.V.mesh.geometry.x[:, :dim])
    sides = hi - lo
    box = np.array([sides.prod(), 2 * (sides.prod() / sides).sum()])
    own = total(comm, np.array([cells.sizes.sum(), model.boundary.facets.sizes.sum()]))
    if np.allclose(own, box, rtol=NUMERICAL_ZERO / 100, atol=0.0) and (dim > 1 or is_one_piece(model)):
        trace = 2 * (dim + power) / sides.min(), float(np.linalg.norm(sides) / sides.min())
        return Pieces(float(sides.max()), float(box[0] * sides[radial.axis] ** power / (power + 1)), trace)
    sides_of_cells = (np.full(len(cells), side) for side in range(dim + 1))
    largest = np.max([Simplices(space.quadrature, radial, cells.cells, side).sizes for side in sides_of_cells], axis=0)
    masses = cells.sizes * np.ptp(cells.r, axis=0) ** power / math.comb(dim + power, dim)
    traces = (dim + 1) * largest / (dim * cells.sizes)
    least, most = extent(comm, np.column_stack([masses, cells.diameters, traces, traces * cells.diameters]))
    # The parts of a tetrahedron are not all like it, and their edges are up to twice as long.
    return Pieces(float(most[1]) * (2 if dim == 3 else 1), float(least[0]), ((dim + power) * most[2], most[3]))


class LevelSets:
    """Bounds on a solution's excess over a level, from the measures of its level sets. Making one is collective.

    Args:
        model: The problem, in whose weight all measures and norms are taken.
        pieces: From `pieces_of`, on any mesh of the domain.
        first: A lower bound on the PDE's first eigenvalue, with no shift.
    """

    def __init__(self, model: Model, pieces: Pieces, first: float) -> None:
        space, coefficients = model.space, model.coefficients
        self._pieces, self._first, self._volume = pieces, first, space.quadrature.volume
        self._dim, self._power = space.dim, coefficients.radial.power
        self._lightest, self._heaviest = extent(space.comm, coefficients.density)
        self._diffusion = float(extent(space.comm, coefficients.least)[0])
        self._is_enclosed = not self._power and not anywhere(space.comm, not model.boundary.given.all())

    def eigenvalues(self, measures: Array) -> Array:
        """Bound from below the Rayleigh quotient of a function that vanishes outside a set of each measure."""
        plain, dim = measures / self._lightest, self._dim + self._power
        cuts = np.floor((2 * self._pieces.mass / ((dim + 2) * plain)) ** (1 / dim)).clip(1.0)
        bounds = (np.pi * cuts / self._pieces.length) ** 2 * (1 - plain * cuts**dim / self._pieces.mass)
        if self._is_enclosed:
            bounds = np.maximum(bounds, _FABER_KRAHN[self._dim] / plain ** (2 / self._dim))
        return np.asarray(np.fmax(self._diffusion / self._heaviest * bounds / SAFETY, max(self._first, 0.0)))

    def stays_within(self, rises: Array, beta: float, source: float, slope: float, inflow: float) -> bool:
        """Say whether a solution can be shown to rise by no more than one of `rises` above a level.

        Args:
            rises: The distances above the level.
            beta: A bound on the L2 norm of the solution's excess over the level.
            source: A bound on N at the level.
            slope: A bound on df/du.
            inflow: A bound on the inward flux over r^n, at the level.
        """
        measures, slope = self._volume * _MEASURES, max(slope, 0.0)
        eigenvalues = np.maximum.accumulate(self.eigenvalues(measures))
        sources = max(source, 0.0) + slope * rises[:, None] + inflow * self._pieces.trace[0] / self._lightest
        through = inflow * self._pieces.trace[1] * np.sqrt(measures / (self._lightest * self._diffusion))
        reach = np.sqrt(measures / eigenvalues)
        # A level set of each measure holds at most this integral of the excess.
        masses = np.where(eigenvalues > slope, reach * (sources * reach + through) / (1 - slope / eigenvalues), np.inf)
        at_start = beta**2 / (4 * rises[:, None] / 3)  # a third of the way up
        masses = np.hstack([at_start, np.minimum(masses, at_start), 0 * at_start])
        rates = np.append(measures, measures[-1])  # what the last set still holds is negligible, or else infinite
        return bool((SAFETY * (-np.diff(masses) / rates).sum(axis=1) <= 2 * rises / 3).any())
