"""The paper's operator L_c(u), and Newton's iteration with it."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..errors import ConvergenceError
from .equation import Equation
from .options import DEFAULT_PREFIX, Options, using_options
from .splitting import Splitting

#: The relative residual that a horizontal solve aims for, and the one it must reach where rounding stops it.
GOAL, LIMIT = 1e-12, 1e-9
#: "Exactly", for a linear solve.
EXACTLY = 1e-11

_MOST_STEPS = 400
_CORRECTIONS = 4


class ExtendedDerivative:
    """L_c(u) z = K z - P_Y M[df/du] P_X z - c M Q_X z, as the sparse J = K - M[df/du] plus a term of rank 2k.

    It is DF_v on the horizontal space and -Laplace - c on the vertical one, so it is invertible even at a fold.
    """

    def __init__(self, splitting: Splitting, slopes: Array, c: float) -> None:
        self._splitting, self._c = splitting, c
        space = splitting.space
        self._J = space.weighted_mass(slopes)
        self._coupled = space.dofs.apply(self._J.mult, splitting.phi)
        self._block = space.dofs.gram(self._coupled, splitting.phi) + c * np.eye(splitting.dim)
        self._J.aypx(-1.0, space.K)

    def mult(self, _: Any, z: Any, result: Any) -> None:
        """result = L_c z."""
        splitting, row = self._splitting, z.array_r[None]
        t, s = splitting.heights(row), splitting.space.dofs.gram(row, self._coupled)
        self._J.mult(z, result)
        result.array[:] += ((s - t @ self._block) @ splitting.moments + t @ self._coupled)[0]

    def apply(self, _: Any, residual: Any, result: Any) -> None:
        """result = about L_c^-1 residual."""
        splitting = self._splitting
        parts = splitting.parts(residual.array_r[None].copy())
        result.array[:] = (parts.correction + parts.vertical / (splitting.values - self._c) @ splitting.phi)[0]

    def destroy_matrix(self) -> None:
        """Free J now: in parallel, PETSc would keep it until the next collection."""
        self._J.destroy()

    def matrix(self) -> Any:
        """The operator as a PETSc shell matrix."""
        dofs = self._splitting.space.dofs
        shell = PETSc.Mat().createPython((dofs.layout,) * 2, self, comm=dofs.comm)
        shell.setUp()
        return shell


class Newton:
    """Horizontal Newton steps under PETSc's KSP, with continuation for when a full step does not help."""

    def __init__(
        self,
        splitting: Splitting,
        c: float = 0.0,
        exact: bool = False,
        options: Options | None = None,
        prefix: str = "",
    ) -> None:
        self._splitting, self._c, self._exact = splitting, c, exact
        self._options = {name: value for name, value in (options or {}).items() if name.startswith("ksp_")}
        self._prefix = prefix or DEFAULT_PREFIX

    def linear_solve(self, slopes: Array, residuals: Array, tolerance: float, must_converge: bool = False) -> Array:
        """P_X L_c^-1 P_Y of each row."""
        splitting, dofs = self._splitting, self._splitting.space.dofs
        operator = ExtendedDerivative(splitting, slopes, self._c)
        shell, ksp = operator.matrix(), PETSc.KSP().create(dofs.comm)
        try:
            ksp.setOptionsPrefix(self._prefix)
            ksp.setOperators(shell)
            ksp.setType("gmres")
            ksp.setGMRESRestart(100)
            ksp.setTolerances(rtol=EXACTLY if self._exact else tolerance, atol=0.0, max_it=500)
            with using_options(self._prefix, self._options, {"ksp_gmres_cgs_refinement_type": "refine_ifneeded"}):
                ksp.setFromOptions()
            if ksp.getType() == "preonly":  # L_c is never formed, so no preconditioner inverts it
                ksp.setType("gmres")
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(operator)
            steps = splitting.horizontal_residuals(residuals)
            for row in steps:
                b, x = shell.createVecs()
                b.array[:] = row
                ksp.solve(b, x)
                row[:] = x.array_r
                b.destroy()
                x.destroy()
                if must_converge and ksp.getConvergedReason() < 0:
                    raise ConvergenceError(
                        f"the linear solve with L_c failed: PETSc's reason {ksp.getConvergedReason()}"
                    )
        finally:
            ksp.destroy()
            shell.destroy()
            operator.destroy_matrix()
        return splitting.at_heights(steps, np.zeros((len(steps), splitting.dim)))

    def solve(self, equation: Equation, start: Array) -> tuple[Array, list[float]]:
        """The fiber's point at the heights of `start`, and the horizontal residual in H^-1 before and after each step.

        Each stage aims at the point a fraction of the way along the horizontal segment from P F(u) to P g. The
        fraction is 1, which is Newton's method, until a stage fails to cover half of its distance.
        """
        splitting = self._splitting

        def measure(v: Array) -> tuple[Array, float, float]:
            residual, size = equation.residual(v)
            residual = splitting.horizontal_residuals(residual)
            finite = np.isfinite(splitting.space.dofs.dots(residual, residual)).all()
            return residual, float(splitting.poisson.dual_norms(residual)[0]) if finite else np.inf, float(size[0])

        v = start[None]
        t = splitting.heights(v)
        residual, error, size = measure(v)
        errors, fraction, steps = [error], 1.0, 0
        if not np.isfinite(error):
            raise ConvergenceError("f is not finite at the starting point")
        if error and equation.zero_solves and np.linalg.norm(t) <= 1e-14 * splitting.space.l2_norms(v)[0]:
            return np.zeros_like(start), [error, 0.0]  # a relative error never falls on the way to zero
        while error > GOAL * size:
            trial, trial_residual, stage = v, residual, []
            for _ in range(_CORRECTIONS):
                forcing = float(np.clip(0.01 * error / errors[0], max(EXACTLY, 0.01 * GOAL * size / error), 1e-3))
                aim = trial_residual - (1 - fraction) * residual
                step = self.linear_solve(equation.slope_values(trial)[0], aim, min(forcing, 1e-3))
                trial, steps = splitting.at_heights(trial - step, t), steps + 1
                trial_residual, trial_error, trial_size = measure(trial)
                stage.append(trial_error)
                if trial_error <= (1 - fraction / 2) * error or error <= LIMIT * size or not np.isfinite(trial_error):
                    break
            if trial_error <= (1 - fraction / 2) * error:
                v, residual, error, size = trial, trial_residual, trial_error, trial_size
                errors += stage
                fraction = min(1.0, 2 * fraction)
            elif error <= LIMIT * size:
                break
            else:
                fraction /= 4
            if (steps > _MOST_STEPS or fraction < 1e-7) and error > LIMIT * size:
                raise ConvergenceError(
                    f"the horizontal iteration stalled at a relative residual of {error / size:.1e}. Either rounding "
                    "allows no less on this mesh, or the PETSc options are too tight, or df/du leaves the slopes."
                )
        return v[0], errors
