"""The mesh's whole equation as a `System` on single vectors, whose Jacobian is a sparse matrix."""

from collections.abc import Callable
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
from .factorisation import SLOW, Factors, is_quick_without_pivoting, solve_by, step_cost
from .poisson import conjugate_gradients, set_shell_preconditioner, solve_each
from .semilinear import SemilinearEquation

#: Without pivoting, the inertia is accepted up to this relative backward error, which is far below the eigenvalues
#: that count as degenerate.
_BACKWARD_ERROR = 1e-9
#: Woodbury's formula is refused if the term of low rank cancels the sparse part by more than this factor.
_MOST_CANCELLATION = 1e13
#: MINRES solves to this relative tolerance, in at most so many steps.
_KRYLOV_TOLERANCE, _MOST_KRYLOV_STEPS = 1e-5, 150
#: MINRES takes up to about _ITERATIONS_COST (n + _FIXED_COST) nominal seconds for one Newton step with n unknowns.
_ITERATIONS_COST, _FIXED_COST = 2e-5, 1000
#: On one rank, factors are kept for the next system if the number of unknowns is below this fraction of `SLOW`.
_SPARE_FRACTION = 0.1


def jacobian_matrix(equation: Equation, v: Array, stiffness_shift: float = 0.0) -> PETSc.Mat:
    """Assemble the sparse part of the Jacobian at v, plus a multiple of K. The caller destroys it."""
    J = equation.reaction_matrix(equation.linearise(v[None])[0])
    J.scale(-1.0)
    K = equation.K
    if K is None:
        is_small = isinstance(equation, SemilinearEquation) and not equation.space.matrix_free.large
        K = equation.space.padded_stiffness if is_small else equation.space.K
    J.axpy(1 + stiffness_shift, K, PETSc.Mat.Structure.UNKNOWN)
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


class IteratedJacobian(Linearisation):
    """A symmetric Jacobian that is solved with by MINRES, with the preconditioner of K.

    Few eigenvalues of K^-1 J lie far from 1, so that converges fast. J is factorised only for its inertia, or if the
    iteration fails.
    """

    def __init__(self, J: PETSc.Mat, equation: Equation, factorise: Callable[[], FactorisedJacobian]) -> None:
        self._J, self._equation, self._factorise = J, equation, factorise
        self._factorised: FactorisedJacobian | None = None

    def _factors(self) -> FactorisedJacobian:
        self._factorised = self._factorised or self._factorise()
        return self._factorised

    def solve(self, b: Array) -> Array:
        """Return J^-1 times a vector, or times each row of an array."""
        if self._factorised is None and (x := self._by_minres(np.atleast_2d(b))) is not None:
            return x.reshape(b.shape)
        return self._factors().solve(b)

    def _by_minres(self, rows: Array) -> Array | None:
        """Return J^-1 times each row, or None if the iteration fails for any."""
        dofs = self._equation.space.dofs
        ksp = conjugate_gradients(self._J, dofs, _KRYLOV_TOLERANCE, _MOST_KRYLOV_STEPS)
        ksp.setType("minres")
        ksp.setNormType(PETSc.KSP.NormType.PRECONDITIONED)
        pc = set_shell_preconditioner(self._equation.poisson.cycle, dofs, ksp)
        try:
            solved, reason, _ = solve_each(ksp, dofs, rows)
        finally:
            pc.destroy()
            ksp.destroy()
        return solved if reason >= 0 else None

    def negatives(self) -> int | None:
        return self._factors().negatives()

    def has_null_pivot(self) -> bool:
        return self._factors().has_null_pivot()


class MeshSystem(EllipticSystem):
    """The equation F(u) - g = 0 on all the free dofs, for Newton's method and the search. Every call is collective.

    Each Jacobian overwrites the factors of the last, and a `with` block frees them.

    Args:
        equation: The equation.
        few_solves: Whether each Jacobian serves so few solves that an iteration may beat a factorisation.
    """

    def __init__(self, equation: Equation, few_solves: bool = False) -> None:
        self._equation = equation
        size = equation.space.dofs.size
        is_costly = few_solves and step_cost(size, equation.space.dim, 0) > _ITERATIONS_COST * (size + _FIXED_COST)
        self._iterates = is_costly and not equation.poisson.exact and equation.has_inertia
        self._matrix: PETSc.Mat | None = None
        """The last Jacobian."""
        self._space = equation.space
        self._factors: dict[tuple[bool, bool], Factors] = {}
        """The factors in use, by whether their matrix is symmetric and whether they were made with pivoting."""
        self._spare: dict[tuple[bool, bool], Factors] = self._space.cache.setdefault("spare factors", {})
        """Small factors that earlier systems have left, so that their symbolic analysis serves again."""
        self._keeps_spares = self._space.comm.size == 1 and size < _SPARE_FRACTION * SLOW[self._space.dim]
        self.work = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._hold(None)
        while self._factors:
            kind, factors = self._factors.popitem()
            if not self._keeps_spares or self._spare.setdefault(kind, factors) is not factors:
                factors.free()

    def _hold(self, J: PETSc.Mat | None) -> None:
        """Take ownership of a Jacobian, and destroy the one before."""
        if self._matrix is not None:
            self._matrix.destroy()
        self._matrix = J

    @property
    def symmetric(self) -> bool:
        """Whether the Jacobian is symmetric."""
        return self._equation.symmetric

    @property
    def scale(self) -> float:
        return self._equation.scale

    @property
    def nodes(self) -> Array:  # type: ignore[override]
        return self._space.dofs.coordinates()

    def residual(self, v: Array) -> Array:
        return self._equation.value(v[None])[0]

    def linearise(
        self,
        v: Array,
        stiffness_shift: float = 0.0,
        mass_shift: float = 0.0,
        time_shift: float = 0.0,
        slack: float = 0.0,
    ) -> FactorisedJacobian | IteratedJacobian:
        """Return J + stiffness_shift K + mass_shift M + time_shift B at v, where B is the matrix on v_t.

        With a `slack`, the last factors are used again if no entry (i, j) of their matrix differs from the new one by
        more than slack M_ii. That allows df/du to have changed by about `slack`. The solves and the inertia are then
        those of the earlier matrix.
        """
        equation, space = self._equation, self._space
        check(space.comm)
        self.work += step_cost(space.dofs.size, space.dim, space.quadrature.size)
        J = jacobian_matrix(equation, v, stiffness_shift)
        for shift, mass in ((mass_shift, space.M), (time_shift, equation.time_mass)):
            if shift:
                J.axpy(shift, mass, PETSc.Mat.Structure.DIFFERENT)
        symmetric = equation.has_inertia if time_shift else equation.symmetric
        if symmetric and (time_shift or not (isinstance(equation, SemilinearEquation) and space.is_simple)):
            symmetrised(J)  # the Jacobian of one pointwise f is symmetric as it stands
        J.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        self._hold(J)
        U, W = equation.low_rank(v)

        def factorise() -> FactorisedJacobian:
            factors = self._factorised(J, symmetric, slack * space.diagonals[1] if slack else None)
            self._hold(None)
            return FactorisedJacobian(factors, space.dofs, U, W)

        return IteratedJacobian(J, equation, factorise) if self._iterates and not len(U) else factorise()

    def _factorised(self, J: PETSc.Mat, symmetric: bool, negligible: Array | None) -> Factors:
        """Return the factors of a copy of J. Small ones are tried without pivoting first."""
        space = self._space
        is_small = space.comm.size == 1 and is_quick_without_pivoting(space.dofs.size, space.dim)
        for pivoting in (False, True) if is_small else (True,):
            factors = self._factors.pop(kind := (symmetric, pivoting), None) or self._spare.pop(kind, None)
            if factors is not None and not factors.refactorise(J, negligible):
                factors.free()
                factors = None
            self._factors[kind] = factors = factors or Factors(J.copy(), space.dim, symmetric, pivoting)
            if pivoting or factors.is_reliable():
                break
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
