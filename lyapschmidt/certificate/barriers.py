"""Barriers: discrete sub- and supersolutions between which all solutions in a finite `u_range` lie.

They start from the ends of the range, and are tightened by a monotone iteration that rests on the discrete maximum
principle. `docs/explanation/shortcuts.md` derives it.
"""

import numpy as np
from petsc4py import PETSc

from ..discrete.factorisation import Factors, solve_by
from ..discrete.semilinear import SemilinearEquation
from ..discrete.space import Space
from ..formulas.intervals import Interval
from ..support.arrays import Array
from ..support.parallel import extent
from ..support.progress import Monitor
from .margins import ACCUMULATED_ROUNDING

#: Each step is a semi-implicit step in time of length 1/(rate b). Long steps converge fast, and short ones end tighter.
_RATES = 1.0, 6.0, 36.0
#: At each rate the iteration ends after this many steps, or when no bound moves by this fraction of the widest gap.
_MOST_STEPS, _TOLERANCE = 40, 1e-3
#: f is enclosed on this many subintervals of the range of values at each quadrature point.
_PARTS = 6


def has_barriers(equation: SemilinearEquation) -> bool:
    """Say whether there is one unknown with a finite `u_range`, of degree 1, so that nodal bounds hold everywhere."""
    finite = equation.u_range is not None and np.isfinite(equation.u_range).all()
    return bool(finite and equation.space.is_simple and equation.space.degree == 1)


def _positive_couplings(K: PETSc.Mat) -> PETSc.Mat:
    """Return K+, the matrix of the positive entries of K off its diagonal, which violate the maximum principle."""
    starts, columns, entries = K.getValuesCSR()
    rows = np.repeat(np.arange(*K.getOwnershipRange()), np.diff(starts))
    positive = np.where(rows == columns, 0.0, entries.clip(0.0))
    return PETSc.Mat().createAIJ(K.getSizes(), csr=(starts, columns, positive), comm=K.comm)


def _loads(equation: SemilinearEquation, bounds: Array) -> Array:
    """Enclose N(v) + load for all v with bounds[0] <= v <= bounds[1]. Both arrays have the shape (2, n)."""
    f, matrix_free = equation.scalar_f, equation.space.matrix_free
    assert f.u_range is not None
    lo, hi = np.clip(matrix_free.at_points(bounds) + f.lift_values, *f.u_range)
    edges = np.linspace(lo, hi, _PARTS + 1)
    values = f.f.enclosure(Interval(edges[:-1], edges[1:]))
    loads = equation.load + np.outer([-1, 1], ACCUMULATED_ROUNDING * equation.rounding.load_terms)
    return np.array([matrix_free.load_vector(z) for z in (values.lo.min(axis=0), values.hi.max(axis=0))]) + loads


class _Step:
    """A step of the monotone iteration, which solves (K - K+ + m) v = N(v) + load - K+ v + m v for bounds on v.

    K+ holds the positive couplings. The diagonal m >= 0 makes the row sums on the left positive, so that the matrix
    there is an M-matrix, whose inverse has no negative entry.
    """

    def __init__(self, space: Space, couplings: PETSc.Mat, rate: float) -> None:
        self._dofs, self._couplings = space.dofs, couplings
        self._matrix = A = space.K.copy()
        A.axpy(-1.0, couplings)
        self._least_sums = rate * space.matrix_free.load_vector(1.0)
        row_sums = space.dofs.apply(A.mult, np.ones((1, space.dofs.local_size)))[0]
        added = A.createVecLeft()
        added.array[:] = self._added = self._least_sums - row_sums.clip(None, 0.0)
        A.setDiagonal(added, PETSc.InsertMode.ADD)
        A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._diagonal = A.getDiagonal().array.copy()
        self.factors = Factors(A, space.dim)

    def __call__(self, bounds: Array, loads: Array) -> Array:
        """Return new lower and upper bounds, shape (2, n), widened by the error that the solve's residual allows."""
        dofs = self._dofs
        sides = loads - dofs.apply(self._couplings.mult, bounds[::-1]) + self._added * bounds
        solved = solve_by(self.factors.pc, dofs, sides)
        terms = abs(loads) + self._diagonal * extent(dofs.comm, abs(bounds).ravel())[1]
        residuals = abs(sides - dofs.apply(self._matrix.mult, solved)) + ACCUMULATED_ROUNDING * terms
        errors = np.nan_to_num(residuals / self._least_sums, nan=np.inf, posinf=np.inf)
        return solved + np.array([[-1.0], [1.0]]) * extent(dofs.comm, errors.T)[1][:, None]


def barriers(equation: SemilinearEquation, monitor: Monitor) -> Interval:
    """Enclose v = u - lift at this rank's free nodes, for all solutions in `u_range`. Collective."""
    assert equation.u_range is not None
    space = equation.space
    lift = np.zeros(space.dofs.local_size) if equation.lift is None else equation.lift.x.array[space.dofs.owned]
    bounds = np.subtract.outer(equation.u_range, lift)
    couplings = _positive_couplings(space.K)
    for rate in _RATES:
        step = _Step(space, couplings, rate * max(equation.slopes[1], space.unit))
        with step.factors:
            for _ in range(_MOST_STEPS):
                monitor("bounding the values")
                lower, upper = step(bounds, _loads(equation, bounds))
                # Bounds that would cross show that there is no solution, and then any will do.
                lower = np.fmin(np.fmax(lower, bounds[0]), bounds[1])
                upper = np.fmax(np.fmin(upper, bounds[1]), lower)
                moved = extent(space.comm, abs(bounds - [lower, upper]).ravel())[1]
                bounds = np.array([lower, upper])
                if moved <= _TOLERANCE * extent(space.comm, upper - lower)[1]:
                    break
    couplings.destroy()
    return Interval(*bounds)
