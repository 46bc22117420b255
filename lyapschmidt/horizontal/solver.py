"""Moving horizontally: from any point to the fiber of g, at the same heights."""

import copy
import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Self

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..decomposition.band import Parts
from ..decomposition.split import IDecomposition
from ..discrete.equation import GOAL, LIMIT, Equation
from ..discrete.expressions import Coefficient
from ..discrete.options import DEFAULT_PREFIX, Options, for_ksp, for_preconditioner, in_database, using_options
from ..discrete.spectrum import MULTIPLE
from ..flat_map.functional import Functional, RightHandSide, Source
from ..flat_map.map import FlatMap
from ..flat_map.state import State
from ..support.arrays import TINY, Array, least_singular_values, lengths, matvec, vecmat
from ..support.errors import ConvergenceError, InputError, SlopeError
from ..support.parallel import extent, numerics
from ..support.signals import check
from .anderson import Step, accelerate
from .operator import ApproximateInverse, ExtendedDerivative
from .points import FiberPoint, Solved, Tangents
from .segment import EXACTLY, follow_segment
from .settling import Settled, settle
from .sharpening import Sharpened, sharpen

#: Accelerated steps, before Newton's method takes over.
_MOST_STEPS = 60
#: A tangent whose relative residual rounding keeps below this will do: its error enters S squared.
_TANGENT_LIMIT = 100 * LIMIT
#: That of the linear solve for a tangent where the quick iteration has failed. It must be met, so it has some slack.
_TANGENT_TOLERANCE = 10 * EXACTLY
#: GMRES's steps with L_c: between restarts, and in all.
_RESTART, _MOST_ITERATIONS = 100, 500


class HorizontalSolver:
    """The paper's iteration u += P_X L_c(u)^-1 (g - F(u)), which converges from any start.

    `solve`, `step`, `apply` and `operator` take Functions. The other methods take many vectors of the free dofs at
    once, and are what `ls.solve` spends its time in. They first iterate the preconditioner with Anderson acceleration,
    which assembles no matrix, unless `method` or an option for the KSP asks for the paper's steps.

    Args:
        F: The map.
        split: A decomposition for an interval that holds every eigenvalue in `F.slopes`.
        c: The constant of L_c. It must not be one of `split.eigenvalues`, and the iterates do not depend on it.
            Where the operator is not positive, it counts from below the first eigenvalue, so that 0 always serves.
        method: "inexact" solves each step only as well as it needs; "newton" solves each exactly.
        petsc_options: Those that begin with ksp_ go to the solver for L_c, the others to the preconditioner of K.
        petsc_options_prefix: The prefix under which PETSc reads them.
    """

    def __init__(
        self,
        F: FlatMap,
        split: IDecomposition,
        c: float = 0.0,
        *,
        method: str = "inexact",
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "",
    ) -> None:
        if not isinstance(F, FlatMap) or not isinstance(split, IDecomposition):
            raise InputError("HorizontalSolver takes a FlatMap and then an IDecomposition")
        if method not in ("inexact", "newton"):
            raise InputError(f'method must be "inexact" or "newton", not {method!r}')
        if not math.isfinite(c) or np.any(abs(split.shifted_eigenvalues - c) <= MULTIPLE * split.shifted_eigenvalues):
            raise InputError(f"c = {c:.9g} makes L_c singular: it must be finite, and no eigenvalue of the interval")
        self.F, self.split, self._c, self._exact = F, split, float(c), method == "newton"
        self._prefix = petsc_options_prefix or DEFAULT_PREFIX
        self._ksp_options = for_ksp(petsc_options)
        self._accelerated = not (self._exact or self._ksp_options or in_database(f"{self._prefix}ksp_"))
        with numerics():
            self._poisson = self._state().space.poisson(False, for_preconditioner(petsc_options), petsc_options_prefix)

    def solve(self, g: RightHandSide, u0: Coefficient = 0.0) -> FiberPoint:
        """The point of g's fiber that has the heights of u0."""
        with numerics():
            equation = self.equation(g)
            return self.point(equation, *self.newton(equation, self.F.state().unknowns(u0)))

    def step(self, g: RightHandSide, u: Coefficient) -> fem.Function:
        """The iterate after u: one full step, solved exactly."""
        with numerics():
            equation, v = self.equation(g), self.F.state().unknowns(u)[None]
            residual, _ = equation.residual(v)
            step = self.linear_solve(equation, equation.slope_values(v)[0], residual, EXACTLY, must_converge=True)
            return equation.function((v - step)[0])

    def apply(self, u: Coefficient, z: Coefficient) -> Functional:
        """L_c(u) z, for a z that vanishes on the boundary."""
        operator, space = self._derivative(u), self.split.space
        result = operator.times(self.split.interpolant(z).x.array[space.dofs.owned][None])
        operator.free()
        return Functional(space, result[0])

    def operator(self, u: Coefficient) -> PETSc.Mat:
        """L_c(u) as a symmetric shell matrix, for a KSP of your own. The caller destroys it.

        It acts on the vectors of V's Functions, and is the identity on the boundary, like a matrix that DOLFINx has
        assembled with boundary conditions. So such a stiffness matrix can precondition it.
        """
        return self._derivative(u).on_whole_space()

    @property
    def dof_coordinates(self) -> Array:
        """x, y and z of each free dof that this rank owns, in the order that vectors have them."""
        return self.split.space.dofs.coordinates()

    def precondition(self, residuals: Array) -> Array:
        """About K^-1 times each row, in a new array. Override this to bring a Poisson solver of your own."""
        return self._poisson.cycle(residuals)

    def equation(self, g: RightHandSide | Source) -> Equation:
        """F(u) = g on the free dofs, as its Constants and Functions stand now."""
        state = self._state()
        source = g if isinstance(g, Source) else Source(g, state.space)
        return state.equation(source.moments(state.space), self._poisson)

    def with_split(self, split: IDecomposition) -> Self:
        """A copy for another decomposition of the same space."""
        solver = copy.copy(self)
        solver.split = split
        return solver

    def point(self, equation: Equation, v: Array, errors: list[float]) -> FiberPoint:
        """A vector as a point of the fiber."""
        split, roots = self.split, self.split.sqrt_eigenvalues
        heights = split.origin(equation) + split.coordinates(v[None])[0] * roots
        image = split.space.dofs.gram(equation.residual(v[None])[0] + equation.source, split.phi)[0] / roots
        return FiberPoint(equation.function(v), heights, image, np.array(errors))

    def parts(self, equation: Equation, residuals: Array, weighted: bool = False) -> Parts:
        """Each residual's vertical part, a horizontal correction for it, and its norms."""
        parts = self.split.band(equation.slopes).parts(residuals, self.precondition, weighted)
        return parts if equation.K is None else replace(parts, correction=parts.correction / equation.stiffening)

    def newton(self, equation: Equation, start: Array) -> tuple[Array, list[float]]:
        """The fiber's point at the heights of a vector by the paper's steps, with the error before and after each."""
        return follow_segment(equation, self.split, functools.partial(self.linear_solve, equation), start)

    def correct(self, equation: Equation, t: Array, guess: Array, share: float = 0.0) -> Solved:
        """Move the guesses onto the fiber at t, until the error in r is this share of |r| or rounding is met."""
        start, weight = self.split.moved_to(guess, t), self._weight(equation)
        if equation.zero_solves:
            start[~t.any(axis=1)] = 0.0
        residuals, errors = np.empty_like(start), np.empty(len(t))

        def step(v: Array, rows: Array) -> Step:
            residuals[rows], size = equation.residual(v)
            parts = self.parts(equation, residuals[rows], weighted=True)
            errors[rows], relative = parts.weighted, parts.dual / (size + TINY)
            over_share = weight * parts.weighted / (share * lengths(parts.vertical) + TINY)
            return Step(parts.correction, np.minimum(over_share, relative / GOAL), relative / LIMIT)

        vectors, converged = accelerate(self.split.space.dofs, step, start, _MOST_STEPS * self._accelerated)
        for row in np.flatnonzero(~converged):
            vectors[row] = self.newton(equation, start[row])[0]
            step(vectors[[row]], np.array([row]))
        return Solved(vectors, residuals, errors)

    def tangents(
        self, equation: Equation, points: Array, guess: Array, goal: Callable[[Array], Array], first_order: bool = False
    ) -> Tangents:
        """The tangents Z at each point, with Phi' M Z = I and J Z vertical; the residuals are J Z.

        `goal` maps the smallest singular values of S to the errors allowed in S. That is in S = Z' J Z, whose error is
        quadratic in the residual, or with `first_order` in S = Phi' J Z.
        """
        split, (m, k, n) = self.split, guess.shape
        condition, weight = split.band(equation.slopes).condition, self._weight(equation)
        highest = split.shifted_eigenvalues[-1]
        slope_values, owners = equation.slope_values(points), np.repeat(np.arange(m), k)
        least, greatest = extent(split.space.comm, slope_values.T)
        sizes = np.sqrt(np.fmax(greatest, highest) * condition)
        Z = split.moved_to(guess.reshape(m * k, n), np.tile(np.eye(k), (m, 1)))
        images, errors, S = np.empty_like(Z), np.empty(m * k), np.zeros((m * k, k))

        def step(z: Array, rows: Array) -> Step:
            images[rows] = equation.derivative(slope_values, owners[rows], z)
            parts = self.parts(equation, images[rows], weighted=first_order)
            errors[rows], S[rows] = parts.weighted, parts.vertical
            allowed = goal(least_singular_values(S.reshape(m, k, k)))[owners[rows]]
            error = weight * parts.weighted if first_order else condition * parts.dual**2
            relative = parts.dual / sizes[owners[rows]]
            return Step(
                parts.correction, np.minimum(error / (allowed + TINY), relative / EXACTLY), relative / _TANGENT_LIMIT
            )

        solved, converged = accelerate(split.space.dofs, step, Z, _MOST_STEPS * self._accelerated)
        for point in np.unique(owners[~converged]):
            rows = np.flatnonzero(owners == point)
            wrong = equation.derivative(slope_values, owners[rows], Z[rows])
            solved[rows] = Z[rows] - self.linear_solve(
                equation, slope_values[point], wrong, _TANGENT_TOLERANCE, must_converge=True
            )
            step(solved[rows], rows)
        scales = np.fmax(np.maximum(-least, greatest), highest)
        return Tangents(solved.reshape(m, k, n), images.reshape(m, k, n), errors.reshape(m, k), scales)

    def polish(self, equation: Equation, start: Array, Z: Array, S: Array, tolerances: Array) -> tuple[Solved, Array]:
        """Solve the whole equation from each row, with J^-1 = (horizontal inverse) + Z S^-1 Z' for a rough Z and S.

        The heights are free, and must settle to within the tolerances. Also says which rows converged.
        """
        dofs, inverse = self.split.space.dofs, np.linalg.pinv(S, hermitian=True)
        residuals, vertical_weights = np.empty_like(start), 1 / self.split.shifted_eigenvalues
        limit = LIMIT / 2  # multigrid only estimates the norm
        goal = GOAL if self._poisson.exact else limit

        def step(v: Array, rows: Array) -> Step:
            residual, size = equation.residual(v)
            residuals[rows], parts = residual, self.parts(equation, residual)
            tangents = Z if len(rows) == len(Z) else Z[rows]
            move = matvec(inverse[rows], dofs.gram(tangents, residual[:, None])[:, :, 0])
            relative = np.sqrt(parts.dual**2 + parts.vertical**2 @ vertical_weights) / (size + TINY)
            over_goal = np.maximum(relative / goal, lengths(move) / (tolerances[rows] + TINY))
            return Step(parts.correction + vecmat(move, tangents), over_goal, relative / limit)

        vectors, converged = accelerate(dofs, step, start, _MOST_STEPS * self._accelerated)
        return Solved(vectors, residuals, np.full(len(start), np.nan)), converged

    def settle(self, equation: Equation, start: Array, most_steps: int, reach: float) -> Settled | None:
        """Solve the whole equation from one vector by Newton's method, factorising each Jacobian. None on failure."""
        return settle(equation, start, most_steps, reach)

    def sharpen(self, equation: Equation, v: Array, residual: float) -> Sharpened | None:
        """Converge a solution with this relative residual at every node, if the norms miss some. None on failure."""
        return sharpen(equation, v, residual)

    def linear_solve(
        self, equation: Equation, slope_values: Array, residuals: Array, tolerance: float, must_converge: bool = False
    ) -> Array:
        """P_X L_c^-1 P_Y of each row by PETSc's KSP, for df/du given at the quadrature points."""
        split, dofs = self.split, self.split.space.dofs
        operator = ExtendedDerivative(split, slope_values, self._c, equation.K)
        inverse = ApproximateInverse(
            split, slope_values, self._c, functools.partial(self.parts, equation), self._poisson.exact
        )
        matrix, ksp = operator.on_free_dofs(), PETSc.KSP().create(dofs.comm)
        b, x = matrix.createVecs()
        try:
            self._configure(ksp, matrix, inverse, EXACTLY if self._exact else tolerance)
            steps = split.horizontal_residuals(residuals)
            for row in steps:
                check(dofs.comm)
                b.array[:] = row
                ksp.solve(b, x)
                row[:] = x.array_r
                if must_converge and (reason := ksp.getConvergedReason()) < 0:
                    raise ConvergenceError(f"the linear solve with L_c failed, with PETSc's reason {reason}")
        finally:
            for owned in (b, x, ksp, matrix):
                owned.destroy()
            operator.free()
        return split.moved_to(steps, np.zeros((len(steps), split.dim)))

    def _configure(self, ksp: PETSc.KSP, matrix: PETSc.Mat, inverse: ApproximateInverse, tolerance: float) -> None:
        ksp.setOptionsPrefix(self._prefix)
        ksp.setOperators(matrix)
        ksp.setType("gmres")
        ksp.setGMRESRestart(_RESTART)
        ksp.setTolerances(rtol=tolerance, atol=0.0, max_it=_MOST_ITERATIONS)
        with using_options(self._prefix, self._ksp_options, {"ksp_gmres_cgs_refinement_type": "refine_ifneeded"}):
            ksp.setFromOptions()
        if ksp.getType() == "preonly":  # L_c is never formed, so no preconditioner inverts it
            ksp.setType("gmres")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(inverse)

    def _weight(self, equation: Equation) -> float:
        """What turns a weighted norm into an error in r."""
        band = self.split.band(equation.slopes)
        return max(band.half_width, band.width) if np.isfinite(band.half_width) else band.width

    def _derivative(self, u: Coefficient) -> ExtendedDerivative:
        with numerics():
            slope_values = self.equation(0.0).slope_values(self.F.state().unknowns(u)[None])[0]
            return ExtendedDerivative(self.split, slope_values, self._c)

    def _state(self) -> State:
        """The map as it is now, after checking that it is still flat for the decomposition."""
        state = self.F.state()
        self.split.check_current()
        if state.space is not self.split.space:
            raise InputError("F and the IDecomposition must have the same space and operator. Use IDecomposition.of(F)")
        self.check_flat(state)
        return state

    def check_flat(self, state: State) -> None:
        """Raise unless every eigenvalue in the slopes is vertical."""
        (a, b), (below, above), shift = state.slopes.working, self.split.neighbours, state.space.shift
        if not self.split.distance_to((a, b)) > 0:
            raise SlopeError(
                f"the slopes [{a - shift:.9g}, {b - shift:.9g}] reach the eigenvalue "
                f"{(above if above <= b else below) - shift:.9g}, which the decomposition leaves out, so F is not flat "
                "for it. Make a new IDecomposition from F.slopes."
            )
