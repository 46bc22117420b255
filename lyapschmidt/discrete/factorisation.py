"""Sparse direct factorisations by PETSc or MUMPS: their cost, their options, and the inertia from their pivots."""

import functools
from typing import Self

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..support.arrays import Array
from ..support.compat import has_mumps
from ..support.errors import ConvergenceError
from ..support.memory import memory_of
from ..support.parallel import anywhere
from ..support.signals import long_call
from .dofs import FreeDofs
from .options import OWN_PREFIX, Options

#: For each dimension, the number of unknowns from which a factorisation or a set-up of multigrid takes seconds.
SLOW = {1: 5e6, 2: 4e5, 3: 4e4}
#: A factorisation is trusted only if its relative backward error is at most this.
BACKWARD_ERROR = 1e-12

#: Up to this many unknowns, on one rank, PETSc's own Cholesky beats MUMPS, whose single solves are slower.
_NATIVE = {1: np.inf, 2: 300_000, 3: 2_500}
#: A Jacobian is used for few solves, so there PETSc's own factorisation wins only up to this many nominal seconds.
_QUICK_WITHOUT_PIVOTING = 0.02
#: Below this condition number no pivot is near to being null.
_WELL_CONDITIONED = 1e9
#: MUMPS's control for the approximate minimum degree ordering (AMD).
_MINIMUM_DEGREE = {7: 0}
#: In the plane, nested dissection takes longer to find than it saves. So AMD is used there on p <= _FEW_RANKS ranks,
#: for up to _DISSECTED / p^2 unknowns.
_DISSECTED, _FEW_RANKS = 1_500_000, 2
#: The tolerance for a zero pivot. PETSc's default is absolute, and so depends on the units.
_NO_PIVOT_TOLERANCE = 1e-300
#: The bytes for an entry of a factor, with its index and the work space.
_BYTES_PER_ENTRY = 16
#: With nested dissection, a row of the factor has these multiples of 1, log2(n) and n^(1/3) entries in 1D, 2D and 3D.
_FILL = {1: 10, 2: 5, 3: 12}
#: The nominal seconds of a Newton step: for each flop of the factorisation, for each quadrature point, and fixed.
_FLOP_COST, _POINT_COST, _OVERHEAD = 2e-9, 7e-8, 3e-4
#: MUMPS takes this fraction of that time for each flop.
_BY_MUMPS = 0.1
#: MUMPS's controls for a count: no ScaLAPACK, which hides the root's pivots, and the detection of null pivots.
_FOR_COUNTING = {13: 1, 24: 1}
#: The entry of MUMPS's INFOG that counts the null pivots.
_NULL_PIVOTS = 28
#: MUMPS's control for the extra work space that delayed pivots may take, and the percentages that are tried in turn.
_WORKSPACE, _PERCENTAGES = 14, (50, 400, 3200)
#: MUMPS's error codes for a work space that was too small, and for a failed allocation.
_TOO_LITTLE_WORKSPACE, _OUT_OF_MEMORY = (-8, -9, -14, -15, -17, -20), (-5, -7, -13, -19)


def _has_solver(comm: MPI.Comm) -> bool:
    return comm.size == 1 or has_mumps()


def _factor_entries(size: int, dim: int) -> float:
    """Estimate the entries of a Cholesky factor under nested dissection."""
    growth = {1: 1, 2: np.log2(size + 1), 3: size ** (1 / 3)}
    return float(size * _FILL[dim] * growth[dim])


def nominal_cost(size: int, dim: int, points: int, entries: float | None = None) -> float:
    """Estimate the seconds of a Newton step with so many unknowns, quadrature points and entries of the factor."""
    return _FLOP_COST * (entries or _factor_entries(size, dim)) ** 2 / size + _POINT_COST * points + _OVERHEAD


def step_cost(size: int, dim: int, points: int, entries: float | None = None) -> float:
    """Estimate the seconds of a Newton step that reuses the symbolic analysis, and leaves a large matrix to MUMPS."""
    by_mumps = has_mumps() and not is_quick_without_pivoting(size, dim)
    return nominal_cost(size, dim, points, (entries or _factor_entries(size, dim)) * _BY_MUMPS ** (by_mumps / 2))


def is_quick_without_pivoting(size: int, dim: int) -> bool:
    """Say whether PETSc's own factorisation of a Jacobian on one rank is quicker than MUMPS."""
    return dim == 1 or nominal_cost(size, dim, 0) <= _QUICK_WITHOUT_PIVOTING


def can_factorise(dofs: FreeDofs, dim: int) -> bool:
    """Say whether there is a direct solver, and two factors with the estimated fill fit in half of the memory."""
    entries = _factor_entries(dofs.size, dim)
    return _has_solver(dofs.comm) and bool(2 * _BYTES_PER_ENTRY * entries < memory_of(dofs.comm) / 2)


def why_no_factorisation(comm: MPI.Comm) -> str:
    """Return the reason why `can_factorise` is false, worded as the end of a sentence."""
    if _has_solver(comm):
        return "that does not fit in the memory"
    return "on several ranks that takes MUMPS, which this PETSc lacks. Run on one rank, or build PETSc with MUMPS"


def cholesky_options(dofs: FreeDofs, dim: int) -> Options | None:
    """Return the PETSc options for the fastest Cholesky factorisation of K in this build, or None if it has none."""
    if not _has_solver(dofs.comm):
        return None
    if dofs.comm.size == 1 and (dofs.size <= _NATIVE[dim] or not has_mumps()):
        return {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": _NO_PIVOT_TOLERANCE}
    controls = {f"mat_mumps_icntl_{control}": value for control, value in _ordering(dofs.comm, dofs.size, dim).items()}
    return {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps", **controls}


def _ordering(comm: MPI.Comm, size: int, dim: int) -> dict[int, int]:
    return _MINIMUM_DEGREE if dim == 2 and comm.size <= _FEW_RANKS and size <= _DISSECTED / comm.size**2 else {}


def solve_by(pc: PETSc.PC, dofs: FreeDofs, rows: Array) -> Array:
    """Solve with a factorisation for each row. MUMPS gets all rows at once, since each call has a fixed cost."""
    dofs.cycles += len(rows)
    if len(rows) < 2 or pc.getFactorSolverType() != "mumps":
        return dofs.apply(pc.apply, rows)
    rows = np.ascontiguousarray(rows)
    results = np.empty_like(rows)
    sizes = (dofs.layout, (PETSc.DECIDE, len(rows)))
    given, solved = (PETSc.Mat().createDense(sizes, array=a.T, comm=dofs.comm) for a in (rows, results))
    pc.getFactorMatrix().matSolve(given, solved)
    given.destroy()
    solved.destroy()
    return results


@functools.lru_cache(4)
def _test_vector(size: int) -> Array:
    return np.random.default_rng(0).standard_normal(size)


def _test_solve(A: PETSc.Mat, pc: PETSc.PC) -> tuple[float, float]:
    """Return the relative backward error of one solve, and the lower bound on the condition number that it gives.

    PETSc's own factorisation does not pivot, and may fail if A is indefinite.
    """
    x, b = A.createVecs()
    residual = b.duplicate()
    b.array[:] = _test_vector(b.getLocalSize())
    pc.apply(b, x)
    A.mult(x, residual)
    residual.axpy(-1.0, b)
    largest = PETSc.NormType.NORM_INFINITY
    terms = np.float64(A.norm(largest) * x.norm(largest))
    return float(residual.norm(largest) / terms), float(terms / b.norm(largest))


def _direct_solver(A: PETSc.Mat, symmetric: bool) -> PETSc.PC:
    pc = PETSc.PC().create(A.comm)
    pc.setOptionsPrefix(OWN_PREFIX)
    pc.setOperators(A)
    pc.setType("cholesky" if symmetric else "lu")
    return pc


def _without_pivoting(A: PETSc.Mat, symmetric: bool = True) -> PETSc.PC:
    """Return PETSc's own factorisation of a matrix on one rank, not yet set up."""
    pc = _direct_solver(A, symmetric)
    pc.setFactorOrdering("nd")
    pc.setFactorPivot(zeropivot=_NO_PIVOT_TOLERANCE)
    return pc


class Factors:
    """The factors L D L' of a symmetric matrix, or L U of any other. A `with` block frees them, and the matrix.

    Args:
        A: The matrix.
        dim: The dimension of the mesh's cells.
        symmetric: Whether A is symmetric.
        pivoting: Whether MUMPS is to factorise it, if PETSc has MUMPS. PETSc's own factorisation does not pivot.
    """

    def __init__(self, A: PETSc.Mat, dim: int, symmetric: bool = True, pivoting: bool = True) -> None:
        self._A, self._dim, self.symmetric = A, dim, symmetric
        self._size = A.getSize()[0]
        self._pivoting = pivoting and has_mumps()
        self._percentages = list(_PERCENTAGES)
        """The work spaces that have not been found too small."""
        self._new_solver()
        self._factorise()

    def _new_solver(self) -> None:
        self.pc = pc = (_direct_solver if self._pivoting else _without_pivoting)(self._A, self.symmetric)
        if self._pivoting:
            pc.setFactorSolverType("mumps")
        pc.setFactorSetUpSolverType()
        self._factor = pc.getFactorMatrix()
        controls = _FOR_COUNTING | {_WORKSPACE: self._percentages[0]} | _ordering(self._A.comm, self._size, self._dim)
        for control, value in controls.items() if self._pivoting else ():
            self._factor.setMumpsIcntl(control, value)

    def _replace_solver(self) -> None:
        self._factor.destroy()
        self.pc.destroy()
        self._new_solver()

    def _factorise(self) -> None:
        vars(self).pop("_tested", None)
        while True:
            with long_call(self._size > SLOW[self._dim]):
                self.pc.setUp()
            if self._mumps_error() not in _TOO_LITTLE_WORKSPACE or len(self._percentages) == 1:
                break
            del self._percentages[0]
            self._replace_solver()
        if self._mumps_error() in _OUT_OF_MEMORY:
            self.free()
            raise ConvergenceError(f"the memory ran out in factorising a matrix of {self._size} unknowns")

    def update(self) -> None:
        """Factorise again after the matrix's entries have changed, with the same ordering and symbolic analysis."""
        if self.pc.getFailedReason():  # which PETSc would remember
            self._replace_solver()
        self._factorise()

    def refactorise(self, A: PETSc.Mat, negligible: Array | None = None) -> bool:
        """Take over the entries of another matrix and `update`, if it has the same pattern. Say whether it has.

        The factors stay as they are if no entry changes by more than `negligible`, which has a number for each row.
        """
        if not self.pc:  # the memory has run out before
            return False
        (starts, columns, entries), old = A.getValuesCSR(), self._A.getValuesCSR()
        comm = A.comm.tompi4py()
        if anywhere(comm, not (np.array_equal(starts, old[0]) and np.array_equal(columns, old[1]))):
            return False
        is_close = negligible is not None and (abs(entries - old[2]) <= negligible.repeat(np.diff(starts))).all()
        if anywhere(comm, not is_close):
            A.copy(self._A, PETSc.Mat.Structure.SAME)
            self.update()
        return True

    def is_reliable(self) -> bool:
        """Say whether a test solve shows that the factors are accurate, and that the matrix is far from singular."""
        if self.pc.getFailedReason():
            return False
        backward_error, condition = self._tested
        return backward_error <= BACKWARD_ERROR and condition <= _WELL_CONDITIONED

    @functools.cached_property
    def _tested(self) -> tuple[float, float]:
        """The result of `_test_solve` for the present factors."""
        return _test_solve(self._A, self.pc)

    def _mumps_error(self) -> int:
        """Return MUMPS's error code, which is the same on all ranks, or 0 if there was no error."""
        return min(int(self._factor.getMumpsInfog(1)), 0) if self._pivoting else 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.free()

    def free(self) -> None:
        """Destroy the factors and the matrix. Collective."""
        for owned in (self._factor, self.pc, self._A):
            owned.destroy()

    def negatives(self, backward_error: float = BACKWARD_ERROR) -> int:
        """Count the negative eigenvalues as the negative pivots, by Sylvester's law of inertia.

        Without pivoting, the count is refused unless a test solve has at most this relative backward error.
        """
        if self.pc.getFailedReason() and self._pivoting:
            cause = self._factor.getMumpsInfog(1)
            raise ConvergenceError(f"MUMPS could not count the eigenvalues: its error is {cause}")
        if not self._pivoting and (self.pc.getFailedReason() or not self._tested[0] <= backward_error):
            raise UnstableCount("counting the eigenvalues needs pivoting here, and this PETSc lacks MUMPS")
        return self.negative_pivots

    @property
    def negative_pivots(self) -> int:
        """The number of negative entries of D, with no test of its accuracy."""
        return int(self._factor.getInertia()[0])

    @property
    def entries(self) -> float:
        """The number of entries of a factor."""
        return float(self._factor.getInfo()["nz_used"])

    def has_null_pivot(self) -> bool:
        """Say whether MUMPS has met a pivot that is 0 to within rounding, and has replaced it."""
        return self._pivoting and self._factor.getMumpsInfog(_NULL_PIVOTS) > 0

    def count(self) -> int:
        """Count the negative eigenvalues for a certificate. Raise `UnstableCount` if rounding hides a pivot's sign."""
        negatives = self.negatives()
        if self._factor.getInertia()[1]:
            raise UnstableCount("the eigenvalues could not be counted, since rounding hides the sign of a pivot")
        return negatives


class UnstableCount(ConvergenceError):
    """A factorisation met a pivot that is too small to trust. A slightly different shift may not."""
