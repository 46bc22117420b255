"""The mesh's whole equation as a `System` on single vectors, whose Jacobian is a factorised sparse matrix."""

from contextlib import suppress
from typing import Self

import numpy as np
from petsc4py import PETSc

from ..nonlinear.system import EllipticSystem, Linearisation, excess_of
from ..support.arrays import Array, Values
from ..support.parallel import extent, total
from ..support.signals import check
from .assembly import symmetrised
from .dofs import FreeDofs
from .equation import Equation
from .factorisation import Factors, is_quick_without_pivoting, solve_by, step_cost

#: With no pivoting, a count may be that of a matrix this far from DF(u). It is far below what counts as degenerate.
_BACKWARD_ERROR = 1e-9
#: The term of low rank may cancel the sparse part by this factor.
_MOST_CANCELLATION = 1e13


def jacobian_matrix(equation: Equation, v: Array, stiffness_shift: float = 0.0) -> PETSc.Mat:
    """Assemble the sparse part of the Jacobian at v, plus a multiple of K. The caller destroys it."""
    J = equation.reaction_matrix(equation.linearise(v[None])[0])
    J.scale(-1.0)
    J.axpy(1 + stiffness_shift, equation.space.K if equation.K is None else equation.K, PETSc.Mat.Structure.DIFFERENT)
    return J


def _inverse_of_one_plus(G: Array) -> Array:
    """Return the inverse of I + G. It is NaN if the rounding of that sum decides it, by Bauer and Skeel's condition."""
    identity = np.eye(len(G))
    with suppress(np.linalg.LinAlgError):
        inverse = np.linalg.inv(identity + G)
        if abs(np.linalg.eigvals(abs(inverse) @ (identity + abs(G)))).max() < _MOST_CANCELLATION:
            return inverse
    return np.full_like(G, np.nan)


class FactorisedJacobian(Linearisation):
    """The Jacobian as sparse factors, plus the term U' W of low rank, by the formula of Woodbury."""

    def __init__(self, factors: Factors, dofs: FreeDofs, U: Array, W: Array) -> None:
        self.factors, self.dofs, self._W = factors, dofs, W
        self._responses = U
        if len(U):
            responses = solve_by(factors.pc, dofs, U)
            self._responses = _inverse_of_one_plus(dofs.gram(responses, W)) @ responses

    def solve(self, b: Array) -> Array:
        """Return J^-1 times a vector, or times each row of an array."""
        x = solve_by(self.factors.pc, self.dofs, np.atleast_2d(b))
        if len(self._W):
            x -= self.dofs.gram(x, self._W) @ self._responses
        return x.reshape(b.shape)

    def negatives(self) -> int | None:
        """Count the negative eigenvalues by the signs of the pivots, if J is symmetric."""
        return self.factors.negatives(_BACKWARD_ERROR) if self.factors.symmetric else None

    def has_null_pivot(self) -> bool:
        return self.factors.has_null_pivot()


class MeshSystem(EllipticSystem):
    """Every call is collective. Each Jacobian overwrites the factors of the last, and a `with` block frees them."""

    def __init__(self, equation: Equation) -> None:
        self._equation = equation
        self._space = equation.space
        self._factors: dict[tuple[bool, bool], Factors] = {}
        """By whether they are symmetric, and whether they pivot."""
        self._spare: dict[tuple[bool, bool], Factors] = self._space.cache.setdefault("spare factors", {})
        """Small factors that earlier systems have left, so that their symbolic analysis serves again."""
        self.work = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        while self._factors:
            (symmetric, pivoting), factors = self._factors.popitem()
            if pivoting or self._spare.setdefault((symmetric, pivoting), factors) is not factors:
                factors.free()

    @property
    def scale(self) -> float:
        return self._equation.scale

    @property
    def nodes(self) -> Array:  # type: ignore[override]
        return self._space.dofs.coordinates()

    def residual(self, v: Array) -> Array:
        return self._equation.value(v[None])[0]

    def linearise(
        self, v: Array, stiffness_shift: float = 0.0, mass_shift: float = 0.0, time_shift: float = 0.0
    ) -> FactorisedJacobian:
        """`time_shift` adds a multiple of the matrix on v_t."""
        equation, space = self._equation, self._space
        check(space.comm)
        self.work += step_cost(space.dofs.size, space.dim, space.quadrature.size)
        J = jacobian_matrix(equation, v, stiffness_shift)
        for shift, mass in ((mass_shift, space.M), (time_shift, equation.time_mass)):
            if shift:
                J.axpy(shift, mass, PETSc.Mat.Structure.DIFFERENT)
        symmetric = equation.has_inertia if time_shift else equation.symmetric
        factors = self._factorised(symmetrised(J) if symmetric else J, symmetric)
        return FactorisedJacobian(factors, space.dofs, *equation.low_rank(v))

    def _factorised(self, J: PETSc.Mat, symmetric: bool) -> Factors:
        """Factorise J and destroy it. Small factors are tried without pivoting first."""
        space = self._space
        is_small = space.comm.size == 1 and is_quick_without_pivoting(space.dofs.size, space.dim)
        try:
            for pivoting in (False, True) if is_small else (True,):
                factors = self._factors.pop(kind := (symmetric, pivoting), None) or self._spare.pop(kind, None)
                if factors is not None and not factors.refactorise(J):
                    factors.free()
                    factors = None
                self._factors[kind] = factors = factors or Factors(J.copy(), space.dim, symmetric, pivoting)
                if pivoting or factors.is_reliable():
                    break
        finally:
            J.destroy()
        assert factors is not None
        return factors

    def mass(self, v: Array) -> Array:
        return self._space.mass(v[None])[0]

    def stiffness(self, v: Array) -> Array:
        return self._equation.stiffness(v[None])[0]

    def dot(self, a: Array, b: Array) -> Values:
        return total(self._space.comm, np.asarray(a @ b))[()]

    def largest(self, v: Array) -> float:
        return self._space.dofs.largest(v)

    def excess(self, v: Array) -> float:
        if self._equation.cut_off is None:
            return 0.0
        u, lo, hi = self._equation.function(v).x.array, *map(self._space.components.spread, self._equation.cut_off)
        beyond = extent(self._space.comm, np.maximum(lo - u, u - hi) / self._space.dofs.units)[1]
        return excess_of(float(beyond), self.largest(v))
