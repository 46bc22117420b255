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
from ..discrete.equation import Equation
from ..discrete.expressions import Coefficient
from ..discrete.mesh_system import MeshSystem
from ..discrete.options import DEFAULT_PREFIX, Options, for_ksp, for_preconditioner, in_database
from ..discrete.spectrum import MULTIPLE
from ..flat_map.functional import Functional, RightHandSide, Source
from ..flat_map.map import FlatMap
from ..flat_map.state import State
from ..nonlinear.anderson import Step, accelerate
from ..nonlinear.roots import Root
from ..support.arguments import RTOL
from ..support.arrays import TINY, Array, least_singular_values, lengths, matvec, vecmat
from ..support.errors import InputError, SlopeError
from ..support.parallel import numerics
from ..support.signals import check
from .krylov import Krylov
from .operator import ApproximateInverse, ExtendedDerivative
from .points import FiberPoint, Solved, Tangents
from .rebuilding import Rebuildable
from .system import EXACTLY, correct_by_factors, follow_segment, tangents_from_factors
from .whole import converge_at_nodes, polish_by_factors, solve_whole

#: The most steps of Anderson's iteration, before Newton's method takes over.
_MOST_STEPS = 60
#: A tangent whose relative residual rounding keeps below this will do, since its error enters S squared.
_TANGENT_LIMIT = 100 * RTOL


class HorizontalSolver(Rebuildable):
    """The corrector of the Lyapunov-Schmidt reduction: it solves P(F(u) - g) = 0 at given heights.

    The paper's iteration is u += P_X L_c(u)^-1 (g - F(u)), which converges from any start. `solve`, `step`, `apply`
    and `operator` take Functions. The other methods take many vectors of the free dofs at once, one to a row, and are
    what `ls.solve` spends its time in. They first iterate the preconditioner with Anderson acceleration, which
    assembles no matrix, unless `method`, an option for the KSP or a use of `ksp` asks for the paper's steps.

    Args:
        F: The map.
        split: A decomposition for an interval that holds every eigenvalue in `F.slopes`.
        c: The constant of L_c. It must not be one of `split.eigenvalues`, and the iterates do not depend on it.
            Where the operator is not positive, it counts from below the first eigenvalue, so that 0 is always safe.
        method: "inexact" solves each step only as well as it needs; "newton" solves each exactly. "direct" factorises
            the Jacobian, which suits a large fiber. It needs good guesses, and no flatness.
        petsc_options: Those that begin with ``ksp_`` go to the solver for L_c, the others to the preconditioner of K.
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
        if method not in ("inexact", "newton", "direct"):
            raise InputError(f'method must be "inexact", "newton" or "direct", not {method!r}')
        if not math.isfinite(c) or np.any(abs(split.shifted_eigenvalues - c) <= MULTIPLE * split.shifted_eigenvalues):
            raise InputError(f"c = {c:.9g} makes L_c singular: it must be finite, and no eigenvalue of the interval")
        self.F = F
        self.split = split
        self.method = method
        self._c = float(c)
        prefix, ksp_options = petsc_options_prefix or DEFAULT_PREFIX, for_ksp(petsc_options)
        self._accelerated = not (method == "newton" or ksp_options or in_database(f"{prefix}ksp_"))
        with numerics():
            space = self._state().space
            self._poisson = space.poisson(False, for_preconditioner(petsc_options), petsc_options_prefix)
        self._krylov = functools.cache(functools.partial(Krylov, space, prefix, ksp_options))

    def solve(self, g: RightHandSide, u0: Coefficient = 0.0) -> FiberPoint:
        """Return the point of the fiber of g that has the heights of u0.

        Args:
            g: A number, a UFL expression or linear form, a Function, or a value of F.
            u0: The start: a number, a UFL expression or a Function.
        """
        with numerics():
            equation = self.equation(g)
            return self.point(equation, *self.newton(equation, self.F.state().unknowns(u0)))

    def step(self, g: RightHandSide, u: Coefficient) -> fem.Function:
        """Return u + P_X L_c(u)^-1 (g - F(u)): one full step, solved exactly.

        Args:
            g: The right-hand side, as for `solve`.
            u: The iterate.
        """
        with numerics():
            equation, v = self.equation(g), self.F.state().unknowns(u)[None]
            residual, _ = equation.residual(v)
            step = self.linear_solve(equation, equation.linearise(v)[0], residual, EXACTLY, must_converge=True)
            return equation.function((v - step)[0])

    def apply(self, u: Coefficient, z: Coefficient) -> Functional:
        """Return L_c(u) z.

        Args:
            u: The point at which F is linearised.
            z: A function that vanishes where u is given.
        """
        space = self.split.space
        with self._derivative(u) as operator:
            return Functional(space, operator.times(space.dofs.vector(self.split.interpolant(z))[None])[0])

    def operator(self, u: Coefficient) -> PETSc.Mat:
        """Return L_c(u) as a shell matrix, for a KSP of your own. The caller destroys it.

        It acts on the vectors of V's Functions, and is the identity on the boundary, like a matrix that DOLFINx has
        assembled with boundary conditions. So such a stiffness matrix can precondition it.

        Args:
            u: The point at which F is linearised.
        """
        return self._derivative(u).on_whole_space()

    @property
    def ksp(self) -> PETSc.KSP:
        """The KSP that solves with L_c, to configure as in DOLFINx. Once it is asked for, every step goes through it.

        A preconditioner that you set is built from the stiffness matrix. A relative tolerance that you set replaces
        the one that each step would choose. Collective.
        """
        self._accelerated = False
        return self._krylov().ksp

    @property
    def dof_coordinates(self) -> Array:
        """The coordinates x, y and z of each free dof that this rank owns, in the order that vectors have them."""
        return self.split.space.dofs.coordinates()

    def precondition(self, residuals: Array) -> Array:
        """Return about K^-1 times each row, in a new array. Override this to bring a Poisson solver of your own.

        Args:
            residuals: Load vectors, one to a row.
        """
        return self._poisson.cycle(residuals)

    def equation(self, g: RightHandSide | Source, rtol: float = RTOL) -> Equation:
        """Return F(u) = g on the free dofs, as its Constants and Functions stand now."""
        state = self._state()
        source = g if isinstance(g, Source) else Source(g, state.space)
        return state.equation(source.load_vector(state.space), self._poisson, rtol)

    def copy_for(self, split: IDecomposition, F: FlatMap | None = None, direct: bool | None = None) -> Self:
        """Return a copy for another decomposition or map with the same K. `direct` says whether it is to factorise."""
        solver = copy.copy(self)
        solver.split = split
        solver.F = F or self.F
        if direct is not None and direct != (self.method == "direct"):
            solver.method = "direct" if direct else "inexact"
        return solver

    def point(self, equation: Equation, v: Array, errors: list[float]) -> FiberPoint:
        """Return a vector as a point of the fiber, with its heights and its image."""
        split, roots = self.split, self.split.sqrt_eigenvalues
        heights = split.origin(equation) + split.coordinates(v[None])[0] * roots
        image = split.space.dofs.gram(equation.value(v[None]) + equation.source, split.phi)[0] / roots
        return FiberPoint(equation.function(v), heights, image, np.array(errors))

    def parts(self, equation: Equation, residuals: Array, weighted: bool = False) -> Parts:
        """Return each residual's vertical part, a horizontal correction for it, and its norms."""
        parts = self.split.band(equation.slopes).parts(residuals, self.precondition, weighted)
        return parts if equation.K is None else replace(parts, correction=parts.correction / equation.stiffening)

    def newton(self, equation: Equation, start: Array) -> tuple[Array, list[float]]:
        """Run the paper's iteration. Return the fiber's point, and the residual's norm before and after each step.

        Args:
            equation: F(u) = g on the free dofs.
            start: One vector, whose heights are kept.
        """
        return follow_segment(equation, self.split, functools.partial(self.linear_solve, equation), start)

    def correct(self, equation: Equation, t: Array, guess: Array, share: float = 0.0) -> Solved:
        """Move guesses onto the fiber, and return them with their residuals.

        Args:
            equation: F(u) = g on the free dofs.
            t: The coordinates of each point, with the shape (m, k).
            guess: A vector for each point.
            share: The relative error that may be left in r. With 0, the iteration goes on to the level of rounding.
        """
        start, weight = self.split.moved_to(guess, t), self._weight(equation)
        if not t.any(axis=1).all() and equation.zero_solves:
            start[~t.any(axis=1)] = 0.0
        if self._factorises:
            vectors = np.array([correct_by_factors(equation, self.split, v, share) for v in start])
            return Solved(vectors, equation.value(vectors), np.full(len(t), np.nan))
        residuals, errors = np.empty_like(start), np.empty(len(t))

        def step(v: Array, rows: Array) -> Step:
            residuals[rows], size = equation.residual(v)
            parts = self.parts(equation, residuals[rows], weighted=True)
            errors[rows] = parts.weighted
            relative = parts.dual / (size + TINY)
            over_tolerance = weight * parts.weighted / (share * lengths(parts.vertical) + TINY)
            return Step(
                parts.correction, np.minimum(over_tolerance, relative / equation.goal), relative / equation.limit
            )

        vectors, converged = self._accelerate(step, start)
        for row in np.flatnonzero(~converged):
            vectors[row] = self.newton(equation, start[row])[0]
            step(vectors[[row]], np.array([row]))
        return Solved(vectors, residuals, errors)

    def tangents(
        self, equation: Equation, points: Array, guess: Array, goal: Callable[[Array], Array], first_order: bool = False
    ) -> Tangents:
        """Return the tangents Z at each point, for which Phi' M Z = I and J Z is vertical. The residuals are J Z.

        Args:
            equation: F(u) = g on the free dofs.
            points: m vectors on the fiber.
            guess: Their tangents, roughly, with the shape (m, k, n).
            goal: Maps the least singular values of the Schur complements S to the errors allowed in them.
            first_order: Whether that error is the one of S = Phi' J Z. Otherwise it is that of S = Z' J Z, which for a
                symmetric J is quadratic in the residual.
        """
        split, (m, k, n) = self.split, guess.shape
        highest = split.shifted_eigenvalues[-1]
        slope_values, owners = equation.linearise(points), np.repeat(np.arange(m), k)
        least, greatest = equation.slope_range(slope_values)
        scales = np.fmax(np.maximum(-least, greatest), highest)
        if self._factorises:
            with MeshSystem(equation) as system:
                Z = np.array([tangents_from_factors(split, system, v)[0] for v in points])
            images = equation.derivative(slope_values, owners, Z.reshape(m * k, n))
            return Tangents(Z, images.reshape(m, k, n), np.full((m, k), np.nan), scales)

        first_order |= not equation.symmetric
        condition, weight = split.band(equation.slopes).condition, self._weight(equation)
        sizes = np.sqrt(np.fmax(greatest, highest) * condition)
        Z = split.moved_to(guess.reshape(m * k, n), np.tile(np.eye(k), (m, 1)))
        images, errors, S = np.empty_like(Z), np.empty(m * k), np.zeros((m * k, k))

        def step(z: Array, rows: Array) -> Step:
            images[rows] = equation.derivative(slope_values, owners[rows], z)
            parts = self.parts(equation, images[rows], weighted=first_order)
            errors[rows] = parts.weighted
            S[rows] = parts.vertical
            allowed = goal(least_singular_values(S.reshape(m, k, k)))[owners[rows]]
            error = weight * parts.weighted if first_order else condition * parts.dual**2
            relative = parts.dual / sizes[owners[rows]]
            over_goal = np.minimum(error / (allowed + TINY), relative / EXACTLY)
            return Step(parts.correction, over_goal, relative / _TANGENT_LIMIT)

        solved, converged = self._accelerate(step, Z)
        for point in np.unique(owners[~converged]):
            rows = np.flatnonzero(owners == point)
            wrong = equation.derivative(slope_values, owners[rows], Z[rows])
            # This tolerance must be met, so it has some slack.
            solved[rows] = Z[rows] - self.linear_solve(equation, slope_values[point], wrong, 10 * EXACTLY, True)
            step(solved[rows], rows)
        return Tangents(solved.reshape(m, k, n), images.reshape(m, k, n), errors.reshape(m, k), scales)

    def polish(self, equation: Equation, start: Array, Z: Array, S: Array, tolerances: Array) -> tuple[Solved, Array]:
        """Solve the whole equation from good guesses by a quasi-Newton method. Also say which rows converged.

        The heights are free, and J^-1 is taken to be the horizontal preconditioner plus Z S^-1 Z'.

        Args:
            equation: F(u) = g on the free dofs.
            start: m vectors.
            Z: The fiber's tangents near each, roughly, with the shape (m, k, n).
            S: The Schur complements there, roughly, with the shape (m, k, k).
            tolerances: For each row, the step in the coordinates t below which they have converged.
        """
        if self._factorises:
            vectors, converged = map(np.array, zip(*(polish_by_factors(equation, v) for v in start)))
            return Solved(vectors, equation.value(vectors), np.full(len(start), np.nan)), converged
        dofs, inverse = self.split.space.dofs, np.linalg.pinv(S, hermitian=equation.symmetric)
        residuals, vertical_weights = np.empty_like(start), 1 / self.split.shifted_eigenvalues
        limit = equation.rtol / 2  # multigrid only estimates the norm
        goal = equation.goal if self._poisson.exact else limit

        def step(v: Array, rows: Array) -> Step:
            residual, size = equation.residual(v)
            residuals[rows] = residual
            parts = self.parts(equation, residual)
            tangents = Z if len(rows) == len(Z) else Z[rows]
            move = matvec(inverse[rows], dofs.gram(tangents, residual[:, None])[:, :, 0])
            relative = np.sqrt(parts.dual**2 + parts.vertical**2 @ vertical_weights) / (size + TINY)
            over_goal = np.maximum(relative / goal, lengths(move) / (tolerances[rows] + TINY))
            return Step(parts.correction + vecmat(move, tangents), over_goal, relative / limit)

        vectors, converged = self._accelerate(step, start)
        return Solved(vectors, residuals, np.full(len(start), np.nan)), converged

    def settle(self, equation: Equation, start: Array, most_steps: int, reach: float) -> Root | None:
        """Run Newton's method on the whole equation, factorising each Jacobian. Return the solution, or None.

        Args:
            equation: F(u) = g on the free dofs.
            start: One vector.
            most_steps: The steps after which to give up.
            reach: The longest step, relative to the iterate's maximum norm.
        """
        return solve_whole(equation, start, most_steps, reach)

    def sharpen(self, equation: Equation, v: Array, residual: float) -> Root | None:
        """Converge a solution in the maximum norm, if the operator is very uneven. Return it, or None on failure.

        Args:
            equation: F(u) = g on the free dofs.
            v: The solution's vector.
            residual: Its relative residual.
        """
        return converge_at_nodes(equation, v, residual)

    def linear_solve(
        self, equation: Equation, slope_values: Array, residuals: Array, tolerance: float, must_converge: bool = False
    ) -> Array:
        """Return P_X L_c^-1 P_Y of each row, by `ksp`.

        Args:
            equation: F(u) = g on the free dofs.
            slope_values: df/du at the quadrature points. On the back end for forms, the vector at which to linearise.
            residuals: Load vectors, one to a row.
            tolerance: The relative tolerance.
            must_converge: Whether to raise a `ConvergenceError` if that is not met.
        """
        split, rows = self.split, self.split.horizontal_residuals(residuals)
        inverse = ApproximateInverse(split, equation, slope_values, self._c, functools.partial(self.parts, equation))
        tolerance = EXACTLY if self.method == "newton" else tolerance
        with ExtendedDerivative(split, equation, slope_values, self._c) as operator:
            steps = self._krylov().solve(split.space, operator, inverse, rows, tolerance, must_converge)
        return split.moved_to(steps, np.zeros((len(steps), split.dim)))

    @property
    def _factorises(self) -> bool:
        """With no heights there is no nearby point to start from, so only the paper's iteration is sure to converge."""
        return self.method == "direct" and self.split.dim > 0

    def _accelerate(self, step: Callable[[Array, Array], Step], start: Array) -> tuple[Array, Array]:
        dofs = self.split.space.dofs

        def stoppable(x: Array, rows: Array) -> Step:
            check(dofs.comm)
            return step(x, rows)

        return accelerate(stoppable, start, _MOST_STEPS * self._accelerated, dofs.gram, dofs.long)

    def _weight(self, equation: Equation) -> float:
        """Return the factor that turns a weighted norm of a residual into an error in r."""
        band = self.split.band(equation.slopes)
        return max(band.half_width, band.width) if np.isfinite(band.half_width) else band.width

    def _derivative(self, u: Coefficient) -> ExtendedDerivative:
        with numerics():
            equation = self.equation(0.0)
            slope_values = equation.linearise(self.F.state().unknowns(u)[None])[0]
            return ExtendedDerivative(self.split, equation, slope_values, self._c)

    def _state(self) -> State:
        """Return the map as it is now, after checking that it is still flat for the decomposition."""
        state = self.F.state()
        self.split.check_current()
        if state.space is not self.split.space:
            raise InputError("F and the IDecomposition must have the same space and operator. Use IDecomposition.of(F)")
        (a, b), (below, above), shift = state.slopes.working, self.split.neighbours, state.space.shift
        if not self._factorises and not self.split.distance_to((a, b)) > 0:
            raise SlopeError(
                f"the slopes [{a - shift:.9g}, {b - shift:.9g}] reach the eigenvalue "
                f"{(above if above <= b else below) - shift:.9g}, which the decomposition leaves out, so F is not flat "
                "for it. Make a new IDecomposition from F.slopes."
            )
        return state
