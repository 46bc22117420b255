"""DF(u) as a factorised matrix, and the equation as Newton's method on the whole space sees it."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Self

import numpy as np
from petsc4py import PETSc

from ..support.arrays import Array
from ..support.parallel import extent
from ..support.signals import check
from .assembly import symmetrised
from .equation import Equation
from .factorisation import Factors, solve_by

#: With no pivoting, a count may be that of a matrix this far from DF(u). It is far below what counts as degenerate.
_BACKWARD_ERROR = 1e-9


class FactorisedEquation:
    """The equation on single vectors. It holds one factorisation at a time, which a `with` block frees."""

    def __init__(self, equation: Equation) -> None:
        self._equation, self._space, self._held = equation, equation.space, ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()

    @property
    def scale(self) -> float:
        """A size of u - lift below which f is nearly linear."""
        return self._equation.scale

    def factorise(self, v: Array, stiffer_by: float = 0.0) -> None:
        """Factorise K - M[df/du] at v, with K made larger by a share."""
        equation, space = self._equation, self._space
        check(space.comm)
        self._held.close()
        J = space.weighted_mass(-np.nan_to_num(equation.slope_values(v[None])[0]))
        J.axpy(1 + stiffer_by, space.K if equation.K is None else equation.K, PETSc.Mat.Structure.DIFFERENT)
        self._factors = self._held.enter_context(Factors(symmetrised(J), space.dim))

    def solve(self, rows: Array) -> Array:
        """The inverse of the last factorised matrix, times each row."""
        return solve_by(self._factors.pc, self._space.dofs, rows)

    def negatives(self) -> int:
        """The number of its negative eigenvalues."""
        return self._factors.negatives(_BACKWARD_ERROR)

    def jacobian_inverse(self, v: Array) -> Callable[[Array], Array]:
        """That of DF(u), until the next is asked for."""
        self.factorise(v)
        return lambda b: self.solve(b[None])[0]

    def residual(self, v: Array) -> Array:
        """F(u) - g."""
        return self._equation.residual(v[None])[0][0]

    def mass(self, v: Array) -> Array:
        """M v."""
        return self._space.mass(v[None])[0]

    def stiffness(self, v: Array) -> Array:
        """K v."""
        return self._equation.stiffness(v[None])[0]

    def dot(self, a: Array, b: Array) -> float:
        """That of two vectors."""
        return np.float64(self._space.dofs.dots(a[None], b[None])[0])

    def largest(self, v: Array) -> float:
        """The maximum norm."""
        return np.float64(extent(self._space.comm, np.where(np.isnan(v), np.inf, abs(v)))[1])
