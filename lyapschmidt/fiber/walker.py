"""Moving along the fiber of g, where all the solutions of F(u) = g lie."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ..decomposition.band import Band
from ..decomposition.split import IDecomposition
from ..discrete.equation import Equation
from ..discrete.semilinear import SemilinearEquation
from ..flat_map.functional import Functional, RightHandSide, Source
from ..horizontal.points import FiberPoint, Solved, Tangents
from ..horizontal.solver import HorizontalSolver
from ..nonlinear.reduced import Points
from ..nonlinear.roots import Root
from ..support.arguments import RTOL
from ..support.arrays import ROUNDING, Array, vecmat
from ..support.errors import InputError
from ..support.parallel import numerics
from ..support.signals import stoppable_on_root
from .reduced_model import ReducedModel
from .scales import Scales, find_scales
from .scan import guided_scan, scan, turning_points

#: The errors that `evaluate` leaves: in r, relative to |r|, and in S, relative to its least singular value.
_R_TOLERANCE, _S_TOLERANCE = 0.02, 0.03


class FiberWalker:
    """The fiber of g as a function of the heights, and the reduced equation of Lyapunov and Schmidt on it.

    `target`, `at`, `trace` and `thresholds` take the paper's heights, and F and g as they stand at the call. The other
    methods are what `ls.solve`, the certificate and `ls.diagram` walk with. They take many points at once, by their
    `coordinates` t, and work on `equation`. There the PDE is r(t) = Phi' (F(u(t)) - g) = 0.

    Args:
        solver: The corrector.
        g: A number, a UFL expression, a Function, or a value F(u0).
    """

    def __init__(self, solver: HorizontalSolver, g: RightHandSide = 0.0) -> None:
        if not isinstance(solver, HorizontalSolver):
            raise InputError(f"FiberWalker takes a HorizontalSolver first, not {type(solver).__name__}")
        self.solver = solver
        self.source = Source(g, solver.split.space)
        self.model: ReducedModel | None = None
        """The Galerkin model on a reduced basis that predicts points, once `add_model` has made one."""
        self._equation: Equation | None = None

    @property
    def target(self) -> Array:
        """The heights of g. A point of the fiber is a solution when its image has them."""
        return self.split.heights(Functional(self.split.space, self.source.load_vector(self.split.space)))

    def at(self, heights: ArrayLike) -> FiberPoint:
        """Return the fiber's point at some heights, with its image, tangent and reduced Jacobian.

        Args:
            heights: k numbers.
        """
        return self.trace([heights])[0]

    def trace(self, path: Iterable[ArrayLike]) -> list[FiberPoint]:
        """Return the points along a path. Each is predicted from the last one's tangent, and then corrected.

        Args:
            path: The heights of each point in turn.
        """
        split, dofs, points = self.split, self.split.space.dofs, []
        with numerics():
            equation = self.refresh()
            last, v, Z = np.zeros(self.dim), np.zeros(dofs.local_size), split.phi
            for heights in path:
                t = self.coordinates(self._checked(heights))
                v, errors = self.solver.newton(equation, split.moved_to((v + (t - last) @ Z)[None], t)[0])
                last, S = t, np.zeros((0, 0))
                if self.dim:
                    tangents = self.tangents(v[None], Z[None], np.zeros_like)
                    Z, S = tangents.vectors[0], dofs.gram(tangents.vectors[0], tangents.residuals[0])
                tangent = [dofs.function(z, name="tangent") for z in Z / split.sqrt_eigenvalues[:, None]]
                point = self.solver.point(equation, v, errors)
                points.append(replace(point, tangent=tangent, jacobian=split.in_heights(self._without_rounding(S))))
        return points

    def thresholds(self) -> Array:
        """On a one-dimensional fiber, the heights of g at which the number of solutions changes, in increasing order.

        They are the turning values of the image. In the Ambrosetti-Prodi case there is one, with no solution above it.
        """
        if self.dim != 1:
            raise InputError(f"thresholds need a fiber of dimension 1, and this one has {self.dim}")
        with numerics():
            self.refresh()
            scales = self.scales()
            if self.model:
                self.model.enrich(np.outer([-1, 1], scales).reshape(-1, 1))
            is_cheap = self.equation.poisson.exact
            points = scan(self, scales, True) if is_cheap or not self.model else guided_scan(self, self.model, scales)
            turns = turning_points(self, points).t
            vectors = (self.correct(t[None], self.predict(t[None])[0]).vectors[0] for t in turns)
            return np.sort([self.solver.point(self.equation, v, []).image[0] for v in vectors])

    def _checked(self, heights: ArrayLike) -> Array:
        try:
            values = np.atleast_1d(np.asarray(heights).astype(float, casting="same_kind"))
        except (TypeError, ValueError):
            values = np.array([np.nan])
        if values.shape != (self.dim,) or not np.isfinite(values).all():
            raise InputError(
                f"the fiber has dimension {self.dim}, so heights must be {self.dim} finite numbers, not {heights!r}"
            )
        return values

    @property
    def split(self) -> IDecomposition:
        """The solver's decomposition."""
        return self.solver.split

    @property
    def dim(self) -> int:
        """The dimension of the fiber."""
        return self.split.dim

    @property
    def equation(self) -> Equation:
        """F(u) = g as it stood at the last `refresh`."""
        return self._equation or self.refresh()

    @property
    def flat(self) -> bool:
        """Whether every eigenvalue in the slopes is vertical, so that this is the whole fiber."""
        return self.split.distance_to(self.equation.slopes) > 0

    @property
    def band(self) -> Band:
        """How the equation's slopes lie among the eigenvalues."""
        return self.split.band(self.equation.slopes)

    @property
    def width(self) -> float:
        """The scale of the reduced Jacobian."""
        return self.band.width

    @property
    def symmetric(self) -> bool:
        """Whether the Schur complement S is symmetric, so that r is a gradient."""
        return self.equation.symmetric

    def heights(self, t: Array) -> Array:
        """Return the paper's heights for some coordinates: the heights of the lift, plus sqrt(lambda) t.

        Args:
            t: Coefficients on the eigenfunctions of norm 1 in L2, along the last axis.
        """
        return self.split.origin(self.equation) + t * self.split.sqrt_eigenvalues

    def coordinates(self, heights: Array) -> Array:
        """Return the coordinates t for some of the paper's heights.

        Args:
            heights: Coefficients on the eigenfunctions of norm 1 in H^1, along the last axis.
        """
        return (heights - self.split.origin(self.equation)) / self.split.sqrt_eigenvalues

    def refresh(self, rtol: float = RTOL) -> Equation:
        """Take F and g as their Constants and Functions stand now."""
        self._equation = self.solver.equation(self.source, rtol)
        self.model = None
        return self._equation

    def on(self, equation: Equation, split: IDecomposition | None = None, direct: bool | None = None) -> Self:
        """Return a copy that walks the fiber of another equation on this space, such as one with a narrower range."""
        walker = copy.copy(self)
        walker._equation = equation
        walker.model = None
        walker.solver = self.solver if split is None else self.solver.copy_for(split, direct=direct)
        return walker

    def copy_for(self, solver: HorizontalSolver, g: RightHandSide) -> Self:
        """Return a copy of the same class for another solver and another g."""
        walker = copy.copy(self)
        FiberWalker.__init__(walker, solver, g)
        return walker

    def add_model(self) -> ReducedModel | None:
        """Return the Galerkin model on a reduced basis, made now if there is none. A form has no such model."""
        if self.model is None and isinstance(self.equation, SemilinearEquation):
            self.model = ReducedModel(self.equation, self.solver)
        return self.model

    def scales(self) -> Scales:
        """Return the distances between which r changes its character, by the model if there can be one."""
        model, space, least = self.add_model(), self.split.space, self.equation.least_size
        if model is None:
            return find_scales(self, space.root_volume, least)
        return stoppable_on_root(space.comm, lambda: find_scales(model, space.root_volume, least))

    def predict(self, t: Array, near: Points | None = None) -> tuple[Array, Array]:
        """Return first guesses for the points, with the shape (m, n), and for their tangents, with (m, k, n).

        Args:
            t: The coordinates, with the shape (m, k).
            near: A point of the fiber near each, from `evaluate`. With none, the guesses come from the reduced basis
                if there is one, and are vertical otherwise.
        """
        if near is not None:
            return near.state[:, 0] + vecmat(t - near.t, near.state[:, 1:]), near.state[:, 1:].copy()
        if self.model is None:
            return t @ self.split.phi, np.repeat(self.split.phi[None], len(t), axis=0)
        return self.model.on_mesh(self.model.evaluate(t))

    def correct(self, t: Array, guess: Array, share: float = 0.0) -> Solved:
        """Move guesses onto the fiber, and return them with their residuals.

        Args:
            t: The coordinates, with the shape (m, k).
            guess: A vector for each point.
            share: The relative error that may be left in r. With 0, the iteration goes on to the level of rounding.
        """
        return self.solver.correct(self.equation, t, guess, share)

    def tangents(
        self, points: Array, guess: Array, goal: Callable[[Array], Array], first_order: bool = False
    ) -> Tangents:
        """Return the fiber's tangents at some of its points.

        Args:
            points: m vectors on the fiber.
            guess: Their tangents, roughly, with the shape (m, k, n).
            goal: Maps the least singular values of the Schur complements S to the errors allowed in them.
            first_order: As for `HorizontalSolver.tangents`.
        """
        return self.solver.tangents(self.equation, points, guess, goal, first_order)

    def polish(self, t: Array, accuracy: float) -> tuple[Solved, Array, Array]:
        """Go from near zeros of r to solutions. Return them, the rough tangents there, and which rows converged.

        Args:
            t: The coordinates of the near zeros, with the shape (m, k).
            accuracy: The relative accuracy of the solutions' coordinates.
        """
        model = self.add_model()
        guess = (model or self).evaluate(t)
        v, Z = model.on_mesh(guess) if model else self.predict(t, guess)
        solved, converged = self.solver.polish(self.equation, v.copy(), Z, guess.S, accuracy * guess.size)
        return solved, Z, converged

    def settle(self, guess: Array, most_steps: int, reach: float) -> Root | None:
        """Run Newton's method on the whole equation, with the heights free. Return the solution, or None.

        Args:
            guess: One vector.
            most_steps: The steps after which to give up.
            reach: The longest step, relative to the iterate's maximum norm.
        """
        return self.solver.settle(self.equation, guess, most_steps, reach)

    def sharpen(self, v: Array, residual: float) -> Root | None:
        """Converge a solution in the maximum norm, if the operator is very uneven. Return it, or None on failure.

        Args:
            v: The solution's vector.
            residual: Its relative residual.
        """
        return self.solver.sharpen(self.equation, v, residual)

    def linearise(self, t: Array, on_fiber: Solved, guess: Array, tolerance: float = _S_TOLERANCE) -> Points:
        """Return r and S at points of the fiber. The tolerance of S is relative to its least singular value."""
        space, phi, v = self.split.space, self.split.phi, on_fiber.vectors
        Z = self.tangents(v, guess, lambda sigma: tolerance * sigma)
        S = space.dofs.gram(Z.vectors, Z.residuals)
        r = space.dofs.gram(Z.vectors, on_fiber.residuals[:, None])[:, :, 0]  # also of second order in the errors
        size = space.l2_norms(v)
        # The rounding errors of K v are independent, and add up in squares. Those of f and g need not be.
        terms = np.sqrt(space.dofs.gram((self.equation.diagonal * v) ** 2, phi**2).sum(axis=1))
        terms += 2 * Z.scales * (size + self.equation.lift_norm)
        terms += np.linalg.norm(space.dofs.gram(abs(phi), abs(self.equation.load)[None]))
        state = np.concatenate([v[:, None], Z.vectors], axis=1)
        return Points(t.copy(), r, self._without_rounding(S), size, ROUNDING * terms, state)

    def _without_rounding(self, S: Array) -> Array:
        """Make Schur complements exactly symmetric, if the equation says that they are symmetric."""
        return (S + S.swapaxes(-1, -2)) / 2 if self.equation.symmetric else S

    def evaluate(self, t: Array, near: Points | None = None) -> Points:
        """Return the reduced map r and its Jacobian S. The `state` of each row is its point, then its tangents.

        Args:
            t: The coordinates, with the shape (m, k).
            near: A point of the fiber near each, from which to predict it.
        """
        tables = []
        for batch in self.split.space.dofs.batches(len(t), self.dim):
            v, Z = self.predict(t[batch], None if near is None else near[batch])
            tables.append(self.linearise(t[batch], self.correct(t[batch], v, _R_TOLERANCE), Z))
        return tables[0] if len(tables) == 1 else Points.joined(tables)

    def evaluate_from(self, guess: Array) -> Points:
        """Return r and S at the heights of some vectors, with those vectors for the guesses."""
        t = self.split.coordinates(guess)
        return self.linearise(t, self.correct(t, guess, _R_TOLERANCE), np.repeat(self.split.phi[None], len(t), axis=0))
