"""A quadratic inequality in R^n, solved for most coordinates while a few are held in boxes: step 4 of the argument."""

from dataclasses import dataclass

import numpy as np

from ...support.arrays import Array
from ..boxes import Boxes
from ..margins import ACCUMULATED_ROUNDING

#: A Cholesky factor is not used if its pivots span more than this factor, since rounding would spoil its inverse.
_MOST_PIVOT_RATIO = 1e4


def inverse_factor(H: Array) -> Array | None:
    """Return a matrix F with F F' = H^-1, or None unless the symmetric matrix H is clearly positive definite."""
    if not len(H):
        return H
    from scipy.linalg import lapack  # slow to import

    factor, failed = lapack.dpotrf(H)
    if failed or not factor.diagonal().max() < _MOST_PIVOT_RATIO * factor.diagonal().min():
        return None
    return lapack.dtrtri(factor)[0]


def less_rounding(H: Array) -> Array:
    """Lower a symmetric matrix by more than the rounding errors in forming it and in eliminating with it."""
    return H - ACCUMULATED_ROUNDING * abs(H).sum(axis=1).max() * np.eye(len(H))


@dataclass(frozen=True)
class Ellipsoids:
    """The points centre + tangents d + axes z with |z|^2 <= -(d, 1)' form (d, 1), where d are the held coordinates."""

    centre: Array
    tangents: Array
    axes: Array
    form: Array

    @classmethod
    def of(cls, H: Array, held: Array) -> "Ellipsoids | None":
        """Solve (x, 1)' H (x, 1) <= 0 for the coordinates that are not held. Return None if they are unbounded."""
        n = len(H) - 1
        kept = np.append(held, n)
        free = np.flatnonzero(np.bincount(kept) == 0)
        if (factor := inverse_factor(H[free][:, free])) is None:
            return None
        coupling = factor.T @ H[free][:, kept]
        affine, axes = np.zeros((n, len(kept))), np.zeros((n, len(free)))
        affine[held, np.arange(len(held))] = 1.0
        affine[free], axes[free] = -factor @ coupling, factor
        return cls(affine[:, -1], affine[:, :-1], axes, H[kept][:, kept] - coupling.T @ coupling)

    def squared_radii(self, cells: Boxes) -> Array:
        """Bound |z|^2 for the d in each cell. A negative bound shows that the cell has no such point."""
        S, r, constant = self.form[:-1, :-1], self.form[-1, :-1], self.form[-1, -1]
        d, h = cells.centres, cells.halves
        gradient = d @ S + r
        # Each coordinate's own terms are minimised exactly, and the mixed terms are bounded.
        steps = np.where(S.diagonal() > 0, np.fmin(abs(gradient) / S.diagonal(), h), h)
        mixed = h @ (abs(S) - np.diag(abs(S.diagonal())))
        terms = (gradient + r) * d + (S.diagonal() * steps - 2 * abs(gradient)) * steps - mixed * h
        far = abs(d) + h
        rounding = ACCUMULATED_ROUNDING * (((far @ abs(S) + 2 * abs(r)) * far).sum(axis=1) + abs(constant))
        return rounding - terms.sum(axis=1) - constant

    def radii(self, cells: Boxes) -> Array:
        """Bound |z| for the d in each cell."""
        return np.sqrt(np.maximum(self.squared_radii(cells), 0.0))

    def extent(self, rows: Array) -> Array:
        """Return what gives the range of some linear functions: their values on the tangents, and |rows axes|."""
        return np.vstack([self.tangents.T @ rows, np.sqrt(((self.axes.T @ rows) ** 2).sum(axis=0))])

    def largest(self, rows: Array, cells: Boxes) -> Array:
        """Bound from above the linear functions in the columns of `rows`, with a row for each cell."""
        extent = self.extent(rows)
        sizes = np.column_stack([cells.halves, self.radii(cells)])
        return self.centre @ rows + cells.centres @ extent[:-1] + sizes @ abs(extent)
