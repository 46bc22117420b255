"""The discrete equation on an interval as a three-term recurrence, and tubes that enclose its trajectories.

An array of nodal values has the shape (n + 2, m), for n unknowns and m trajectories. Unknown i - 1 is in row i. The
first row is 0, and the last is a node past the end, where a solution vanishes. Cell i lies between rows i and i + 1.
`docs/explanation/shortcuts.md` derives the tubes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from ..discrete.semilinear import SemilinearEquation
from ..fiber.coarse import CoarseModel
from ..formulas import intervals as iv
from ..formulas.intervals import Interval
from ..formulas.pointwise import Nonlinearity
from ..support.arrays import EPS, TINY, Array, Values
from ..support.signals import pause
from .margins import SAFETY, TERM_ROUNDING

#: The counterpart of `TERM_ROUNDING` for the terms of K v, which are summed in long double.
_LONG_ROUNDING = TERM_ROUNDING / EPS * float(np.finfo(np.longdouble).eps)
#: The number of steps of the chord method that solve one row for the next value.
_STEPS = 3
#: Epsilon-inflation: the number of proposals for a tube, the factor on the last bound, and the fraction of the
#: tangent's amplitude that is added.
_PROPOSALS, _INFLATION, _FLOOR = 3, 1.5, 0.02
#: The lower slope may cancel this fraction of a cell's coupling. At 1 a row would no longer determine the next value.
_MOST_CANCELLED = 0.9


class Tube(NamedTuple):
    """An enclosure of the exact trajectories near a computed one, p. z is the derivative of p by its start.

    The trajectory that starts d from p is within |d| spread + noise of p + d z. The difference quotient of any two such
    trajectories is within `spread` of z.
    """

    z: Array
    spread: Array
    noise: Array
    valid: Array
    """Whether the enclosure holds up to each node."""

    def radii(self, halves: Array | float) -> Array:
        """Bound the distance from p at each node, for starts within `halves` of its own. It is inf where not valid."""
        return np.where(self.valid, halves * (abs(self.z) + self.spread) + self.noise, np.inf)


@dataclass(frozen=True)
class Chain:
    """K v - N(v) = load for elements of degree 1, with the unknowns numbered along the interval. It is not collective.

    Values at the quadrature points have the shape (n + 1, 2, m): by cell, point and trajectory.
    """

    diagonal: Array
    couplings: Array
    """Minus the entry of K across each cell."""
    load: Array
    load_terms: Array
    weights: Array
    left: Array
    right: Array
    """The values of a cell's two basis functions at its points."""
    f: Nonlinearity
    slopes: tuple[float, float]
    gap: float

    @classmethod
    def of(cls, model: CoarseModel, equation: SemilinearEquation) -> "Chain | None":
        """Make the recurrence from an exact model, or return None unless each row determines the next unknown."""
        K, B, count = model.K, sparse.csr_array(model.B), model.size
        load_terms = model.restricted(equation.rounding.load_terms)
        B.sort_indices()
        entries = K.tocoo()
        if count < 3 or (abs(entries.row - entries.col) > 1).any() or not np.diff(B.indptr).all():
            return None
        first, last = B.indices[B.indptr[:-1]], B.indices[B.indptr[1:] - 1]
        cells = np.where(last > first, last, np.where(first == 0, 0, count))
        per_cell = np.bincount(cells, minlength=count + 1)
        branches = (first == last) & (first != 0) & (first != count - 1)
        if (last > first + 1).any() or branches.any() or (per_cell[1:-1] != 2).any() or per_cell.max() > 2:
            return None
        points = np.zeros((count + 1, 2), dtype=int)
        points[per_cell > 0] = np.argsort(cells, kind="stable").reshape(-1, 2)
        left, right = B.data[B.indptr[:-1]][points, None], B.data[B.indptr[1:] - 1][points, None]
        left[0] = right[-1] = 0.0
        weights = model.weights[points, None] * (per_cell[:, None, None] > 0)
        couplings = np.concatenate([[0.0], -K.diagonal(1), -K.diagonal(1)[-1:]])[:, None]
        cancelled = -min(equation.slopes[0], 0.0) * (weights * left * right).sum(axis=1)
        if not (cancelled < _MOST_CANCELLED * couplings)[1:].all():
            return None
        diagonal, load, load_terms = (z[:, None] for z in (K.diagonal(), model.load, load_terms))
        f = cast(Nonlinearity, model.f).mapped(lambda field: field[points, None])
        return cls(diagonal, couplings, load, load_terms, weights, left, right, f, equation.slopes, equation.gap)

    def at_points(self, v: Array) -> Array:
        """Interpolate nodal values to the quadrature points. Bounds at the nodes give bounds at the points."""
        return (self.left * v[:-1, None] + self.right * v[1:, None]).astype(float)

    def load_vectors(self, values: Values) -> Array:
        """Return the load vectors, shape (n, m), of values at the points. An end cell that is absent adds nothing."""
        weighted = np.where(self.weights > 0, self.weights * values, 0.0)
        return (weighted * self.right)[:-1].sum(axis=1) + (weighted * self.left)[1:].sum(axis=1)

    def march(self, starts: Array) -> Array:
        """Return the trajectories, in long double, that start from these values of the first unknown."""
        v = np.zeros((len(self.diagonal) + 2, len(starts)), dtype=np.longdouble)
        v[1] = starts
        here = v[1].astype(float)
        carried = self._in_cell(0, self.f.at(0), 0 * here, here)[1]
        for cell in range(1, len(v) - 1):
            pause()
            f, coupling = self.f.at(cell), self.couplings[cell]
            known = self.diagonal[cell - 1] * v[cell] - self.couplings[cell - 1] * v[cell - 1]
            known -= self.load[cell - 1] + carried
            # The row reads coupling v[cell + 1] = known - force. Only the terms of K v need the long double.
            linear, force = known.astype(float) / coupling, carried
            weights = (self.weights[cell] * self.left[cell] * self.right[cell])[:, 0]
            chord = 1 + weights @ f.slope(self._values(cell, here, linear - force / coupling)) / coupling
            for _ in range(_STEPS):
                force = force + (self._in_cell(cell, f, here, linear - force / coupling)[0] - force) / chord
            v[cell + 1] = (known - force) / coupling
            before, here = here, v[cell + 1].astype(float)
            carried = self._in_cell(cell, f, before, here)[1]
        return v

    def _values(self, cell: int, at_left: Array, at_right: Array) -> Array:
        return self.left[cell] * at_left + self.right[cell] * at_right

    def _in_cell(self, cell: int, f: Nonlinearity, at_left: Array, at_right: Array) -> tuple[Array, Array]:
        """Return the integrals over one cell of f times its left and its right basis function."""
        values = self._values(cell, at_left, at_right)
        weighted = self.weights[cell] * f.value(values) if self.weights[cell].any() else 0 * values
        return self.left[cell, :, 0] @ weighted, self.right[cell, :, 0] @ weighted

    @property
    def load_bound(self) -> Array:
        """A bound on the size of the exact load in each row."""
        return abs(self.load) + TERM_ROUNDING * self.load_terms

    def defects(self, v: Array, values: Array) -> Array:
        """Bound the exact residual |K v - N(v) - load| in each row, with the rounding and the jumps of f included.

        `values` are those of v at the points.
        """
        residuals = _residual_bounds(
            self.diagonal, self.couplings, v, self.load + self.load_vectors(self.f.value(values))
        )
        terms = self.load_vectors(self.f.magnitude(values) + abs(self.f.slope(values) * values)) + self.load_terms
        return residuals + TERM_ROUNDING * terms + self.load_vectors(2 * self.gap)

    def deviations(self, enclosure: Interval, slopes: Array) -> Array:
        """Bound |df/du - slopes|, from an enclosure of df/du and the global bounds [a, b]."""
        return iv.deviation(enclosure, slopes, self.slopes)

    def tube(self, slopes: Array, defects: Array, halves: Array | float, deviation: Callable[[Array], Array]) -> Tube:
        """Return the tubes around trajectories with these slopes and residuals, for starts within `halves` of theirs.

        `deviation` bounds how far a secant slope of f is from `slopes`, for values within a given distance at each
        point.
        """
        system = _FundamentalSystem(self, slopes)
        z = abs(system.z)
        spread, noise = np.zeros_like(z), system.response(defects, np.zeros_like(z))
        for _ in range(_PROPOSALS):
            proposed = _INFLATION * spread + _FLOOR * system.amplitude, _INFLATION * noise + TINY
            tangents, noises = self.at_points(z + proposed[0]), self.at_points(proposed[1])
            omega = deviation(halves * tangents + noises) + TERM_ROUNDING * abs(slopes)
            spread = system.response(self.load_vectors(omega * tangents) + system.z_defects, proposed[0])
            noise = system.response(self.load_vectors(omega * noises) + defects, proposed[1])
        return Tube(
            system.z, spread, noise, np.logical_and.accumulate((spread <= proposed[0]) & (noise <= proposed[1]))
        )


def _residual_bounds(diagonal: Array, couplings: Array, v: Array, sides: Values = 0.0) -> Array:
    """Bound the residuals of a tridiagonal system with right sides `sides`, rounding included. v is in long double."""
    residuals = diagonal * v[1:-1] - couplings[:-1] * v[:-2] - couplings[1:] * v[2:] - sides
    residuals, diagonal, couplings, v = (abs(z.astype(float)) for z in (residuals, diagonal, couplings, v))
    return residuals + _LONG_ROUNDING * (diagonal * v[1:-1] + couplings[:-1] * v[:-2] + couplings[1:] * v[2:])


class _FundamentalSystem:
    """Two solutions z and y of the linearised recurrence J = K - M[slopes], for variation of constants.

    z is the tangent, and y is orthogonal to it in the phase plane at the far end. Their Wronskians with any e change by
    z (J e) and y (J e) from row to row, and together determine e. So an error is carried by two sums, which avoids the
    wrapping effect of interval arithmetic.
    """

    def __init__(self, chain: Chain, slopes: Array) -> None:
        weighted = np.where(chain.weights > 0, chain.weights * slopes, 0.0)
        mass = (weighted * chain.right**2)[:-1].sum(axis=1) + (weighted * chain.left**2)[1:].sum(axis=1)
        diagonal = chain.diagonal - mass.astype(np.longdouble)
        couplings = chain.couplings + (weighted * chain.left * chain.right).sum(axis=1).astype(np.longdouble)
        z, y = np.zeros((2, len(diagonal) + 2, slopes.shape[-1]), dtype=np.longdouble)
        z[1] = 1.0
        for row in range(1, len(z) - 1):
            z[row + 1] = (diagonal[row - 1] * z[row] - couplings[row - 1] * z[row - 1]) / couplings[row]
        # About the angle by which a state turns across a cell, which makes differences comparable with values.
        turn = np.sqrt(chain.slopes[1] * chain.weights.sum(axis=1)[1:-1] / chain.couplings[1:-1]).mean()
        y[-1] = (z[-2] - z[-1]) / turn
        y[-2] = y[-1] - turn * z[-1]
        for row in range(len(z) - 2, 1, -1):
            y[row - 1] = (diagonal[row - 1] * y[row] - couplings[row] * y[row + 1]) / couplings[row - 1]
        y /= abs(y).max(axis=0)
        products = z[1:-1] * y[2:], z[2:] * y[1:-1]
        wronskians = couplings[1:] * (abs(products[0] - products[1]) - _LONG_ROUNDING * sum(map(abs, products)))
        self._wronskians = wronskians.clip(0).astype(float)
        self.z, self._y = z.astype(float), abs(y).astype(float)
        self.z_defects, self._y_defects = (
            _residual_bounds(diagonal, couplings, z),
            _residual_bounds(diagonal, couplings, y),
        )
        self._y_defects[0] = 0.0  # it would multiply e at the first node
        self.amplitude = abs(self.z) + abs(np.diff(self.z, axis=0, prepend=0.0)) / turn

    def response(self, forces: Array, assumed: Array) -> Array:
        """Bound |e|, for an e that starts with 0 and has |J e| <= forces, provided that |e| <= assumed."""
        z, y = abs(self.z), self._y
        with_z = np.cumsum(z[1:-1] * forces + self.z_defects * assumed[1:-1], axis=0)
        with_y = np.cumsum(y[1:-1] * forces + self._y_defects * assumed[1:-1], axis=0)
        bounds = SAFETY * (y[2:] * with_z + z[2:] * with_y) / self._wronskians
        return np.vstack([np.zeros_like(assumed[:2]), bounds])
