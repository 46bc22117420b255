"""Solves with the stiffness matrix K: by a Cholesky factorisation where that is cheap, else by algebraic multigrid."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..support.arrays import Array
from ..support.errors import ConvergenceError
from ..support.memory import release_unused
from ..support.parallel import extent, warn_all
from ..support.signals import long_call
from .dofs import FreeDofs
from .factorisation import BACKWARD_ERROR, SLOW, cholesky_options, solve_by
from .multigrid import BlockMultigrid
from .options import DEFAULT_PREFIX, OWN_PREFIX, Options, in_database, never_read, using_options

#: For each dimension, the number of unknowns up to which a factorisation beats multigrid.
_SMALL = {1: np.inf, 2: 40_000, 3: 5_000}
#: GAMG's threshold for strong couplings. Without one, stretched cells and higher degrees take several times the cycles.
_THRESHOLD = {1: 0.02, 2: 0.02, 3: 0.01}
#: A preconditioner converges slowly if conjugate gradients need more steps than this to reach this relative tolerance.
_TRIAL_STEPS, _TRIAL_TOLERANCE = {1: 5, 2: 5, 3: 15}, 0.03
#: A cycle must have the scale of K^-1 to within this factor, since residuals are measured with it.
_OFF_SCALE = 3.0
#: If a user's preconditioner is a poor approximation to K^-1, each use of it becomes a solve to this tolerance.
_ITERATED_TOLERANCE = 1e-10
#: The relative tolerance of a solve with K that needs only a few digits. An H^-1 norm from it has about eight.
ROUGH_TOLERANCE = 1e-4
#: The relative tolerance of an iteration that is to reach the accuracy of a factorisation.
FINE_TOLERANCE = 1e-13
_MOST_ITERATIONS = 10_000
#: The relative tolerance of the solve that gives the norm of a load vector.
_LOAD_TOLERANCE = 1e-2
#: Two load vectors count as multiples of each other if the angle between them is below about this.
_PARALLEL = 1e-6


def _defaults(dofs: FreeDofs, dim: int, exact: bool) -> Options:
    factorisation = cholesky_options(dofs, dim) if exact or dofs.size <= _SMALL[dim] else None
    return factorisation or {"pc_type": "gamg", "pc_gamg_threshold": _THRESHOLD[dim]}


class _Shell:
    """The context of a Python PC that applies an inverse of K.

    A solver that was given PETSc's preconditioner itself would reset it along with its own objects.
    """

    def __init__(self, inverse: Callable[[Array], Array], dofs: FreeDofs) -> None:
        self._inverse, self._dofs = inverse, dofs

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._inverse(x.array_r[None].copy())[0]

    def matApply(self, _: PETSc.PC, X: PETSc.Mat, Y: PETSc.Mat) -> None:
        given, results = X.getDenseArray(readonly=True).T, Y.getDenseArray().T
        for batch in self._dofs.batches(len(given), 2):
            results[batch] = self._inverse(given[batch].copy())


def set_shell_preconditioner(inverse: Callable[[Array], Array], dofs: FreeDofs, ksp: PETSc.KSP) -> PETSc.PC:
    """Make `inverse` the preconditioner of a KSP, and return the PC.

    The caller destroys the PC, which would leak if it were left to PETSc's garbage collection.
    """
    pc = ksp.getPC()
    pc.setType("python")
    pc.setPythonContext(_Shell(inverse, dofs))
    return pc


def conjugate_gradients(A: PETSc.Mat, dofs: FreeDofs, tolerance: float, most_steps: int | None = None) -> PETSc.KSP:
    """Return a solver for A that no option changes. The caller destroys it.

    The tolerance is relative, in the natural norm sqrt(r' B r) of the preconditioner B.
    """
    ksp = PETSc.KSP().create(dofs.comm)
    ksp.setOptionsPrefix(OWN_PREFIX)
    ksp.setOperators(A)
    ksp.setType("cg")
    ksp.setNormType(PETSc.KSP.NormType.NATURAL)
    ksp.setTolerances(rtol=tolerance, atol=0.0, max_it=most_steps)
    return ksp


def solve_each(ksp: PETSc.KSP, dofs: FreeDofs, rows: Array) -> tuple[Array, int, int]:
    """Solve for each row. Also return PETSc's reason for a failure, or 0, and the count of preconditioner calls."""
    reasons, cycles = [0], []

    def solve(b: PETSc.Vec, x: PETSc.Vec) -> None:
        ksp.solve(b, x)
        reasons.append(ksp.getConvergedReason())
        cycles.append(ksp.getIterationNumber() + 1)

    return dofs.apply(solve, rows), min(reasons), sum(cycles)


class Poisson:
    """An exact or approximate inverse of K, and conjugate gradients with it. One is used for a whole fiber.

    By default it is a factorisation on a small mesh or with `exact`, and GAMG otherwise. `options`, and those under
    `prefix` in PETSc's database, override that.
    """

    def __init__(
        self, K: PETSc.Mat, dofs: FreeDofs, dim: int, exact: bool, options: Options | None, prefix: str
    ) -> None:
        self._K, self._dofs, self._dim = K, dofs, dim
        prefix = prefix or DEFAULT_PREFIX
        self._pc = pc = PETSc.PC().create(dofs.comm)
        pc.setOptionsPrefix(prefix)
        pc.setOperators(K)
        self._iterated = False
        self._last_load = dofs.zeros(), 0.0
        """The last load vector whose norm was computed, scaled to the maximum norm 1, and that norm."""
        self.configured = configured = bool(options) or in_database(prefix)
        """Whether the user has given options for the preconditioner."""
        with using_options(prefix, options, {} if "pc_type" in (options or {}) else _defaults(dofs, dim, exact)):
            pc.setFromOptions()
            with long_call(dofs.size > SLOW[dim]):
                pc.setUp()
            self._name = pc.getType()
            self.exact = self._name in ("cholesky", "lu")
            self._blocks = None if self.exact or configured else BlockMultigrid.of(pc, dofs.comm)
            if self._blocks:
                pc.destroy()
                release_unused()
            smooth = self.cycle(np.ones((1, dofs.local_size)))  # multigrid reads more options on first use
            if not np.isfinite(dofs.dots(smooth, smooth)).all():
                raise ConvergenceError("the stiffness matrix is singular: does every part of the mesh have a boundary?")
            if unused := never_read(prefix, options):
                warn_all(dofs.comm, f"the preconditioner has no use for the PETSc options {', '.join(unused)}.")
        if configured:
            self._assess(smooth)

    def _assess(self, smooth: Array) -> None:
        """Decide whether the user's preconditioner is exact, approximates K^-1, or must be iterated.

        `smooth` is the preconditioner applied to a vector of ones.
        """
        dofs = self._dofs
        image = dofs.apply(self._K.mult, smooth)
        diagonal = self._K.getDiagonal().array
        backward = extent(dofs.comm, abs(image[0] - 1) / diagonal)[1] / extent(dofs.comm, abs(smooth[0]))[1]
        self.exact = self.exact and bool(backward <= BACKWARD_ERROR)
        scale = float(dofs.dots(smooth, image)[0] / dofs.dots(smooth, np.ones_like(smooth))[0])
        self._iterated = not self.exact and not (1 / _OFF_SCALE <= scale <= _OFF_SCALE and not self.converges_slowly())

    def converges_slowly(self) -> bool:
        """Say whether multigrid converges slowly on K, as it does with very distorted cells or a rough diffusion."""
        ones = np.ones((1, self._dofs.local_size))
        return not self.exact and self._iterate(ones, _TRIAL_TOLERANCE, _TRIAL_STEPS[self._dim])[1] < 0

    def cycle(self, rows: Array) -> Array:
        """Apply the preconditioner to each row: K^-1 if `exact`, else one multigrid cycle."""
        return self.solve(rows, _ITERATED_TOLERANCE) if self._iterated else self._precondition(rows)

    def _precondition(self, rows: Array) -> Array:
        if self.exact:
            return solve_by(self._pc, self._dofs, rows)
        self._dofs.cycles += len(rows)
        return self._blocks.cycle(rows) if self._blocks else self._dofs.apply(self._pc.apply, rows)

    def solve(self, rows: Array, tolerance: float, most_steps: int = _MOST_ITERATIONS) -> Array:
        """Return K^-1 times each row, to a relative tolerance in the energy norm."""
        if self.exact:
            return self.cycle(rows)
        tolerance = min(tolerance, _ITERATED_TOLERANCE) if self._iterated else tolerance
        solved, reason = self._iterate(rows, tolerance, most_steps)
        if reason < 0:
            raise ConvergenceError(
                f"conjugate gradients with the preconditioner {self._name} failed, with PETSc's reason {reason}. "
                "Set the PETSc option pc_type to cholesky or gamg"
            )
        return solved

    def _iterate(self, rows: Array, tolerance: float, most_steps: int) -> tuple[Array, int]:
        """Run conjugate gradients on each row. Also return PETSc's negative reason for a failure, or 0."""
        ksp = conjugate_gradients(self._K, self._dofs, tolerance, most_steps)
        if self._blocks:
            owned = [set_shell_preconditioner(self._blocks.cycle, self._dofs, ksp), ksp]
        else:
            ksp.setPC(self._pc)
            owned = [ksp]
        try:
            solved, reason, cycles = solve_each(ksp, self._dofs, rows)
            self._dofs.cycles += cycles
            return solved, reason
        finally:
            for one in owned:
                one.destroy()

    def dual_norms(self, rows: Array, tolerance: float = ROUGH_TOLERANCE) -> Array:
        """Return the H^-1 norm sqrt(b' K^-1 b) of each row b. Its relative error is about the tolerance squared."""
        return np.sqrt(abs(self._dofs.dots(rows, self.solve(rows, tolerance))))

    def load_norm(self, load: Array) -> float:
        """Return the H^-1 norm of a load vector, to about four digits.

        Under multigrid a multiple of the last load, as arises along a diagram, takes no solve.
        """
        largest = float(self._dofs.largest(load))
        if self.exact or not 0 < largest < np.inf:
            return float(self.dual_norms(load[None], _LOAD_TOLERANCE)[0])
        scaled, (last, norm) = load[None] / largest, self._last_load
        distances = (self._dofs.dots(z, z)[0] for z in (scaled - last, scaled + last))
        if not min(distances) < _PARALLEL**2 * self._dofs.dots(scaled, scaled)[0]:
            norm = float(self.dual_norms(scaled, _LOAD_TOLERANCE)[0])
            self._last_load = scaled, norm
        return largest * norm
