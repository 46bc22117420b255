"""The n lowest modes, which a tube treats one by one, and what is known of the rest: step 1 of the argument."""

from collections.abc import Iterator

import numpy as np

from ...discrete.space import Space
from ...discrete.spectrum import modes_up_to, weyl_count
from ...support.arrays import Array, Values
from ...support.errors import ConvergenceError
from ...support.parallel import total
from ..inexactness import backward_error

#: The modes go up to where the coupling c = w/(lambda - gamma) to the rest is this small.
_COUPLING = 0.16
#: If that would take more than about this many modes, a greater coupling is accepted, up to the second number.
_MOST_MODES, _MOST_COUPLING = 130, 0.5
#: At least about this many modes are taken, so that there are enough to hold.
_FEWEST_MODES = 12
#: Gram matrices are summed over blocks of this many points, which stay in the cache.
_BLOCK = 1000


def highest_mode(space: Space, slopes: tuple[float, float]) -> float | None:
    """Return the eigenvalue up to which modes are to be computed, or None if the slopes would need too many."""
    centre, half_width = np.mean(slopes), np.ptp(slopes) / 2
    for coupling in np.linspace(_COUPLING, _MOST_COUPLING, 12):
        upper = max(float(centre + half_width / coupling), space.unit)
        if weyl_count(space, upper) <= _MOST_MODES:
            while weyl_count(space, upper) < min(_FEWEST_MODES, space.dofs.size):
                upper *= 1.2
            return upper
    return None


class LowModes:
    """The eigenpairs up to `upper`, with their values at this rank's quadrature points. Every call is collective.

    Bounds on a function are kept at its *sites*. At degree 1 those are the free nodes, since bounds there also hold
    between them. At a higher degree they are the quadrature points. In a system, the points of the unknowns follow one
    another.
    """

    def __init__(self, space: Space, upper: float) -> None:
        self.space = space
        modes = modes_up_to(space, space.factorised(), upper)
        assert modes.counted_below is not None
        known = modes.first(int(np.sum(modes.values < modes.counted_below)))
        self.epsilon = backward_error(space, known)
        """The eigenpairs are exact for a matrix within this distance of K."""
        self.beyond = modes.counted_below - self.epsilon
        """The matrix for which the eigenpairs are exact has no other eigenvalue below this number."""
        if not self.beyond > upper / 2:
            raise ConvergenceError("the eigenpairs are too inexact on this mesh")
        self.values, self.vectors, self._loads = known.values, known.vectors, known.mass_vectors
        self.weights = np.tile(space.rule.weights, space.components.count)
        self.at_points = space.matrix_free.at_points(self.vectors)
        self._rooted = self.at_points * np.sqrt(self.weights)
        self.nodal = space.degree == 1 and space.components.elements[0].interpolation_is_identity
        """Whether the sites are the nodes."""
        self.at_sites = self.vectors if self.nodal else self.at_points
        self.amplitude = np.sqrt((self.at_sites**2).sum(axis=0))
        """At each site, the most that Phi a can be for |a| = 1."""

    def __len__(self) -> int:
        return len(self.values)

    def sites_of(self, vectors: Array) -> Array:
        """Return the values of some vectors at the sites."""
        return vectors if self.nodal else self.space.matrix_free.at_points(vectors)

    def between(self, rows: Array) -> Array:
        """Turn rows of values, or of bounds, at the sites into rows at the quadrature points."""
        return self.space.matrix_free.at_points(rows) if self.nodal else rows

    def integrals(self, values: Values) -> Array:
        """Return the integral of each row of values at the points."""
        return total(self.space.comm, np.asarray(values @ self.weights))

    def norms(self, values: Values) -> Array:
        """Return the L2 norm of each row of values at the points."""
        return np.sqrt(self.integrals(values**2))

    def heights(self, values: Array) -> Array:
        """Return the integrals of each row of values against the modes."""
        return self.inner(values, self.at_points)

    def _scaled(self, matrix: Array, last: Array) -> Iterator[tuple[Array, Array]]:
        """Yield, for blocks of points, the modes and the rows (matrix Phi, last), both times the root of the weight."""
        count, n = len(matrix), len(self)
        rooted = self._rooted.reshape(n, count, -1)
        last = (last * np.sqrt(self.weights)).reshape(count, -1)
        for start in range(0, rooted.shape[2] or 1, _BLOCK):
            points = slice(start, start + _BLOCK)
            for i in range(count):
                rows = np.empty((n + 1, last[i, points].size))
                rows[n] = last[i, points]
                np.multiply(matrix[i, i, points], rooted[:, i, points], out=rows[:n])
                for j in set(range(count)) - {i}:
                    rows[:n] += matrix[i, j, points] * rooted[:, j, points]
                yield rooted[:, i, points], rows

    def products(self, matrix: Array, last: Array) -> tuple[Array, Array]:
        """Return the heights and the Gram matrix of n + 1 functions: a matrix field times each mode, and `last`."""
        sums = sum(np.hstack([rows @ modes.T, rows @ rows.T]) for modes, rows in self._scaled(matrix, last))
        sums = total(self.space.comm, np.asarray(sums))
        return sums[:, : len(self)], sums[:, len(self) :]

    def gram(self, factor: Array, last: Array) -> Array:
        """Return the Gram matrix of n + 1 functions: a factor times each mode, and `last`."""
        sums = sum(rows @ rows.T for _, rows in self._scaled(factor[None, None], last))
        return total(self.space.comm, np.asarray(sums))

    def inner(self, a: Array, b: Array) -> Array:
        """Return the integrals of the products of each row of values in `a` with each in `b`."""
        return total(self.space.comm, (a * self.weights) @ b.T)

    def heights_of(self, vectors: Array) -> Array:
        """Return the coefficients of some vectors on the modes."""
        return self.space.dofs.gram(vectors, self._loads)

    def tails(self, vectors: Array) -> Array:
        """Return the parts of some vectors that are orthogonal to the modes."""
        return vectors - self.heights_of(vectors) @ self.vectors

    def load_vectors(self, rows: Array) -> Array:
        """Return the load vector of each row of values at the points."""
        parts, numbers = np.split(rows, self.space.components.count, axis=1), np.arange(len(rows))
        return self.space.matrix_free.load_vectors(lambda block: [block.lookup(z, numbers) for z in parts], len(rows))
