"""Inverting the stiffness matrix K: one factorisation when that is cheap, else algebraic multigrid."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..errors import ConvergenceError
from ..memory import memory
from .dofs import FreeDofs
from .options import DEFAULT_PREFIX, Options, using_options

#: By the dimension of the cells: up to this many unknowns, a factorisation beats multigrid.
_SMALL = {1: np.inf, 2: 40_000, 3: 5_000}
#: Up to this many, on one rank, PETSc's own Cholesky beats MUMPS, whose solves are five times slower.
_NATIVE = {1: np.inf, 2: 300_000, 3: 8_000}
#: Multigrid that needs more cycles than this for a factor of 30 is given up for a factorisation, if one fits.
_SLUGGISH = {1: 5, 2: 5, 3: 15}


def factor_fits(dofs: FreeDofs, dim: int) -> bool:
    """Whether two Cholesky factors fit in half of the memory, by the fill of nested dissection."""
    entries = dofs.size * {1: 10, 2: 5 * np.log2(dofs.size + 1), 3: 12 * dofs.size ** (1 / 3)}[dim]
    return bool(dofs.comm.bcast(2 * 16 * entries < memory() / 2))


def _mumps(pc: Any) -> Any:
    pc.setType("cholesky")
    pc.setFactorSolverType("mumps")
    pc.setFactorSetUpSolverType()
    factor = pc.getFactorMatrix()
    factor.setMumpsIcntl(14, 50)  # room for delayed pivots
    return factor


def negative_eigenvalues(A: Any) -> int:
    """The number of negative eigenvalues of a symmetric matrix, by Sylvester's law of inertia."""
    pc = PETSc.PC().create(A.comm)
    pc.setOperators(A)
    factor = _mumps(pc)
    factor.setMumpsIcntl(13, 1)  # ScaLAPACK does not count the pivots of the root node
    factor.setMumpsIcntl(24, 1)
    try:
        pc.setUp()
        if pc.getFailedReason():
            raise ConvergenceError(f"MUMPS could not count the eigenvalues: its error is {factor.getMumpsInfog(1)}")
        return int(factor.getInertia()[0])
    finally:
        factor.destroy()
        pc.destroy()


class Poisson:
    """The preconditioner that serves a whole fiber, and conjugate gradients with it."""

    def __init__(
        self, K: Any, dofs: FreeDofs, dim: int, exact: bool = False, options: Options | None = None, prefix: str = ""
    ) -> None:
        self._dofs, self._dim, prefix = dofs, dim, prefix or DEFAULT_PREFIX
        self.pc = pc = PETSc.PC().create(dofs.comm)
        pc.setOptionsPrefix(prefix)
        pc.setOperators(K)
        # With no threshold on the couplings, stretched cells and higher degrees take several times the cycles.
        defaults: dict[str, Any] = {"pc_type": "gamg", "pc_gamg_threshold": 0.02 if dim < 3 else 0.01}
        if exact or dofs.size <= _SMALL[dim]:
            defaults = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
            if dofs.comm.size == 1 and dofs.size <= _NATIVE[dim]:
                # The default pivot tolerance is absolute, and so depends on the units.
                defaults = {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": 1e-300}
        if options and "pc_type" in options:
            defaults = {}
        with using_options(prefix, options, defaults):
            pc.setFromOptions()
            pc.setUp()
            self.exact = pc.getType() in ("cholesky", "lu")
            self._together = self.exact and pc.getFactorSolverType() == "mumps"
            self.cycles = 0
            # Multigrid reads its coarse solver's options on first use.
            if not np.isfinite(dofs.dots(*[self.cycle(np.ones((1, dofs.local_size)))] * 2)).all():
                raise ConvergenceError("the stiffness matrix is singular: does every part of the mesh have a boundary?")
        self._ksp = PETSc.KSP().create(dofs.comm)
        self._ksp.setPC(pc)
        self._ksp.setType("cg")
        self._ksp.setNormType(PETSc.KSP.NormType.NATURAL)

    def sluggish(self) -> bool:
        """Whether multigrid does badly on this matrix, as on very distorted cells or a rough diffusion."""
        if self.exact:
            return False
        self._ksp.setTolerances(rtol=0.03, atol=0.0, max_it=_SLUGGISH[self._dim])
        self._dofs.apply(self._ksp.solve, np.ones((1, self._dofs.local_size)))
        self.cycles += self._ksp.getIterationNumber() + 1
        return bool(self._ksp.getConvergedReason() < 0)

    def cycle(self, rows: Array) -> Array:
        """Apply the preconditioner to each row: K^-1 if `exact`, else one multigrid cycle."""
        self.cycles += len(rows)
        if not self._together or len(rows) < 2:
            return self._dofs.apply(self.pc.apply, rows)
        # MUMPS pays for its messages once a call, however many right-hand sides there are.
        rows = np.ascontiguousarray(rows)
        results = np.empty_like(rows)
        sizes = (self._dofs.layout, (PETSc.DECIDE, len(rows)))
        given, solved = (PETSc.Mat().createDense(sizes, array=a.T, comm=self._dofs.comm) for a in (rows, results))
        self.pc.getFactorMatrix().matSolve(given, solved)
        given.destroy()
        solved.destroy()
        return results

    def solve(self, rows: Array, tolerance: float) -> Array:
        """K^-1 of each row, to a relative tolerance in the energy norm."""
        if self.exact:
            return self.cycle(rows)
        self._ksp.setTolerances(rtol=tolerance, atol=0.0, max_it=10_000)
        return self._dofs.apply(self._solve, rows)

    def _solve(self, b: Any, x: Any) -> None:
        self._ksp.solve(b, x)
        self.cycles += self._ksp.getIterationNumber() + 1
        if self._ksp.getConvergedReason() < 0:
            raise ConvergenceError(f"the Poisson solver failed, with PETSc's reason {self._ksp.getConvergedReason()}")

    def dual_norms(self, rows: Array, tolerance: float = 1e-4) -> Array:
        """The H^-1 norm of each row. Its relative error is about the square of the tolerance."""
        return np.sqrt(abs(self._dofs.dots(rows, self.solve(rows, tolerance))))
