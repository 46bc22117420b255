"""The discrete equation K v - N(v) = b on the free dofs, for many vectors v at once."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ..arrays import EPS, Array
from ..formulas.pointwise import Nonlinearity
from ..parallel import anywhere, extent, total
from .poisson import Poisson
from .space import Space

#: Values this far outside `u_range`, as a share of its width, count as inside.
RANGE_TOLERANCE = 1e-9


class Measures(NamedTuple):
    """The size of a Function."""

    l2_norm: float
    min: float
    max: float
    in_range: bool
    """Whether its values lie in `u_range`, at the nodes and at the quadrature points."""


@dataclass(frozen=True)
class Equation:
    """The values of f and g at one moment. Here u = lift + v, and N(v) holds the moments of f(x, u)."""

    space: Space
    poisson: Poisson
    f: Nonlinearity
    slopes: tuple[float, float]
    load: Array
    lift: fem.Function | None

    def function(self, v: Array) -> fem.Function:
        """The Function u."""
        return self.space.dofs.function(v, self.lift)

    def measures(self, u: fem.Function) -> Measures:
        """Measure u, with its least and greatest values at the nodes."""
        comm, quadrature = self.space.comm, self.space.quadrature
        values, (least, greatest) = quadrature.sample(u), extent(comm, u.x.array)
        inside = True
        if self.f.u_range is not None:
            (lo, hi), (below, above) = self.f.u_range, extent(comm, values)
            inside = bool(max(lo - min(least, below), max(greatest, above) - hi) <= RANGE_TOLERANCE * (hi - lo))
        norm = np.sqrt(comm.allreduce(values**2 @ quadrature.weights))
        return Measures(float(norm), float(least) + 0.0, float(greatest) + 0.0, inside)

    def forcing(self, rows: Array) -> Array:
        """N(v) + b for each row."""
        return self.reaction(rows) + self.load

    def reaction(self, rows: Array) -> Array:
        """N(v) for each row. It is the UFL form of f(x, u) w dx, at a fraction of the cost of assembling that."""
        dofs, quadrature = self.space.dofs, self.space.quadrature
        padded = dofs.padded(rows)
        result = np.zeros_like(padded)
        for some, cells, points in quadrature.blocks(len(rows)):
            values = self.f.at(points).value(quadrature.values(padded[some], cells))
            quadrature.accumulate(result[some], values, cells, points)
        return dofs.folded(result)

    def residual(self, rows: Array) -> tuple[Array, Array]:
        """F(u) - g for each row, and the size |Laplace(u)| + |g| in H^-1 to measure it against."""
        result = self.space.stiffness(rows)
        size = np.sqrt(abs(self.space.dofs.dots(rows, result))) + self.load_norm
        result -= self.reaction(rows)
        result -= self.load
        return result, size

    def slope_values(self, rows: Array) -> Array:
        """df/du at the quadrature points, for each row."""
        values = self.space.quadrature.all_values(rows)
        for some, _, points in self.space.quadrature.blocks(len(rows)):
            values[some, points] = self.f.at(points).slope(values[some, points])
        return values

    def derivative(self, slopes: Array, owners: Array, rows: Array) -> Array:
        """(K - M[df/du]) z for each row z, with df/du from the row of `slopes` that `owners` names."""
        dofs, quadrature = self.space.dofs, self.space.quadrature
        padded = dofs.padded(rows)
        result = np.zeros_like(padded)
        for some, cells, points in quadrature.blocks(len(rows)):
            values = quadrature.values(padded[some], cells) * slopes[owners[some], points]
            quadrature.accumulate(result[some], values, cells, points)
        return self.space.stiffness(rows) - dofs.folded(result)

    @functools.cached_property
    def load_norm(self) -> float:
        """|g| in H^-1."""
        return float(self.poisson.dual_norms(self.load[None], 1e-2)[0])

    def relative_residuals(self, rows: Array, residuals: Array) -> Array:
        """|F(u) - g| / (|Laplace(u)| + |f(x, u)| + |g|) in H^-1, for rows that nearly solve the equation."""
        dots, stiff = self.space.dofs.dots, self.space.stiffness(rows)
        laplacian = dots(rows, stiff)
        # f = -Laplace(u) - g, up to the residual itself.
        reaction = np.maximum(laplacian - 2 * dots(rows, self.load[None]) + self.load_norm**2, 0.0)
        size = np.sqrt(abs(laplacian)) + np.sqrt(reaction) + self.load_norm
        norms = self.poisson.dual_norms(residuals, 0.15)
        return np.where((laplacian == 0) & self.zero_solves, 0.0, np.maximum(norms, self._resolution) / size)

    @functools.cached_property
    def zero_solves(self) -> bool:
        """Whether v = 0 is a solution, up to the rounding in f and g."""
        space = self.space
        reaction = self.reaction(np.zeros((1, space.dofs.local_size)))[0]
        if not anywhere(space.comm, (abs(reaction + self.load) > 16 * EPS * abs(self.load)).any()):
            return True
        return not anywhere(space.comm, self.load.any() or not self.f.vanishes_at_zero())

    def rounding(self, rows: Array, load: bool = True) -> Array:
        """A bound on the L2 norm of the rounding error in the residual of each row; without `load`, in J times it."""
        stiffness, mass = self.space.diagonals
        sizes = (stiffness + max(map(abs, self.slopes)) * mass) * abs(rows) + load * abs(self.load)
        return (
            4 * EPS * (np.sqrt(self.space.dofs.dots(sizes, sizes / mass)) + (self._magnitudes(rows) if load else 0.0))
        )

    def _magnitudes(self, rows: Array) -> Array:
        """The L2 norm of the terms that make up f, which may be far larger than f."""
        quadrature, padded, squares = self.space.quadrature, self.space.dofs.padded(rows), np.zeros(len(rows))
        for some, cells, points in quadrature.blocks(len(rows)):
            squares[some] += (
                self.f.at(points).magnitude(quadrature.values(padded[some], cells)) ** 2 @ quadrature.weights[points]
            )
        return np.sqrt(total(self.space.comm, squares))

    @functools.cached_property
    def _resolution(self) -> float:
        """The H^-1 norm below which cancellation in f(x, lift) hides a residual."""
        space = self.space
        terms = self.f.magnitude(np.zeros(len(space.quadrature.weights) if self.f.varies else 1))
        # In one dimension the Poincare constant is volume / pi; in more it is smaller.
        poincare = space.weyl_volume ** (1 / space.dim) / np.pi
        return EPS * poincare * float(np.sqrt(space.comm.allreduce(np.sum(terms**2 * space.quadrature.weights))))
