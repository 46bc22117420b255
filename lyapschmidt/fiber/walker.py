"""Moving along the fiber of g, where all the solutions of F(u) = g lie."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from ..decomposition.band import Band
from ..decomposition.split import IDecomposition
from ..discrete.equation import Equation
from ..flat_map.functional import Functional, RightHandSide, Source
from ..horizontal.points import FiberPoint, Solved, Tangents
from ..horizontal.settling import Settled
from ..horizontal.sharpening import Sharpened
from ..horizontal.solver import HorizontalSolver
from ..support.arrays import EPS, Array, vecmat
from ..support.errors import InputError
from ..support.parallel import numerics
from ..support.signals import stoppable_on_root
from .model import Model
from .points import Points
from .scales import Scales, find_scales
from .scan import scan, turning_points

if TYPE_CHECKING:
    from .coarse import CoarseModel

#: What `evaluate` leaves in r, as a share of |r|, and in S, as a share of its smallest singular value.
_R_SHARE, _S_SHARE = 0.02, 0.03
#: The rounding error of a term of r, as a share of its size.
_ROUNDING = 4 * EPS


class FiberWalker:
    """The fiber of g as a function of the heights.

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
        self.model: Model | None = None
        """The small model that predicts points, once `add_model` has made one."""
        self._equation: Equation | None = None

    @property
    def target(self) -> Array:
        """The heights of g. A point of the fiber is a solution when its image has them."""
        return self.split.heights(Functional(self.split.space, self.source.moments(self.split.space)))

    def at(self, heights: ArrayLike) -> FiberPoint:
        """The fiber's point at these heights, with its image, tangent and reduced Jacobian."""
        return self.trace([heights])[0]

    def trace(self, path: Iterable[ArrayLike]) -> list[FiberPoint]:
        """The points along a path of heights. Each is predicted from the last one's tangent, then corrected."""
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
                points.append(replace(point, tangent=tangent, jacobian=split.in_heights((S + S.T) / 2)))
        return points

    def thresholds(self) -> Array:
        """On a one-dimensional fiber, the heights of g at which the number of solutions changes, in increasing order.

        They are the turning values of the image. In the Ambrosetti-Prodi case there is one, with no solution above it.
        """
        if self.dim != 1:
            raise InputError(f"thresholds need a fiber of dimension 1, and this one has {self.dim}")
        with numerics():
            self.refresh()
            model, scales = self.add_model(), self.scales()
            model.enrich(np.outer([-1, 1], scales).reshape(-1, 1))
            turns = turning_points(self, scan(self, scales, everywhere=True)).t
        return np.sort([point.image[0] for point in self.trace(self.heights(turns))])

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
        """How that equation's slopes lie among the eigenvalues."""
        return self.split.band(self.equation.slopes)

    @property
    def width(self) -> float:
        """The scale of the reduced Jacobian."""
        return self.band.width

    def heights(self, t: Array) -> Array:
        """The paper's heights for coordinates: those of the lift, plus sqrt(lambda) t."""
        return self.split.origin(self.equation) + t * self.split.sqrt_eigenvalues

    def coordinates(self, heights: Array) -> Array:
        """t for the paper's heights."""
        return (heights - self.split.origin(self.equation)) / self.split.sqrt_eigenvalues

    def refresh(self) -> Equation:
        """Take F and g as their Constants and Functions stand now."""
        self._equation, self.model = self.solver.equation(self.source), None
        return self._equation

    def on(self, equation: Equation, split: IDecomposition | None = None) -> Self:
        """A copy that walks the fiber of another equation on the same space, such as one with a narrower range."""
        walker = copy.copy(self)
        walker._equation, walker.model = equation, None
        walker.solver = self.solver if split is None else self.solver.with_split(split)
        return walker

    def add_model(self) -> Model:
        """The small model, made now if there is none."""
        self.model = self.model or Model(self.equation, self.solver)
        return self.model

    def scales(self) -> Scales:
        """Where on the fiber anything happens, by the model."""
        model, space = self.add_model(), self.split.space
        unit, least = np.sqrt(space.quadrature.volume), self.equation.least_size
        return stoppable_on_root(space.comm, lambda: find_scales(model, unit, least))

    def predict(self, t: Array, near: Points | None = None) -> tuple[Array, Array]:
        """First guesses for the points and their tangents: from nearby points, from the model, or vertical."""
        if near is not None:
            return near.state[:, 0] + vecmat(t - near.t, near.state[:, 1:]), near.state[:, 1:].copy()
        if self.model is None:
            return t @ self.split.phi, np.repeat(self.split.phi[None], len(t), axis=0)
        return self.model.on_mesh(self.model.evaluate(t))

    def correct(self, t: Array, guess: Array, share: float = 0.0) -> Solved:
        """Move the guesses onto the fiber, until the error in r is this share of |r| or rounding is met."""
        return self.solver.correct(self.equation, t, guess, share)

    def tangents(
        self, points: Array, guess: Array, goal: Callable[[Array], Array], first_order: bool = False
    ) -> Tangents:
        """The fiber's tangents at some of its points. See `HorizontalSolver.tangents`."""
        return self.solver.tangents(self.equation, points, guess, goal, first_order)

    def polish(self, t: Array, accuracy: float) -> tuple[Solved, Array, Array]:
        """Go from the model's points at t to solutions, with their coordinates to this relative accuracy.

        Also gives the model's tangents, and says which rows converged.
        """
        model = self.add_model()
        guess = model.evaluate(t)
        v, Z = model.on_mesh(guess)
        solved, converged = self.solver.polish(self.equation, v.copy(), Z, guess.S, accuracy * guess.size)
        return solved, Z, converged

    def settle(self, guess: Array, most_steps: int, reach: float) -> Settled | None:
        """Go from one vector to a solution with the heights free. See `HorizontalSolver.settle`."""
        return self.solver.settle(self.equation, guess, most_steps, reach)

    def sharpen(self, v: Array, residual: float) -> Sharpened | None:
        """Converge a solution at every node. See `HorizontalSolver.sharpen`."""
        return self.solver.sharpen(self.equation, v, residual)

    def coarse_model(self) -> "CoarseModel":
        """A sparse model of the whole equation, for a fiber that is too large for the small one."""
        from .coarse import CoarseModel  # SciPy is slow to import

        return CoarseModel(self.equation)

    def linearise(self, t: Array, on_fiber: Solved, guess: Array, share: float = _S_SHARE) -> Points:
        """r and S at points of the fiber, with S good to a share of its smallest singular value."""
        space, phi, v = self.split.space, self.split.phi, on_fiber.vectors
        Z = self.tangents(v, guess, lambda sigma: share * sigma)
        S = space.dofs.gram(Z.vectors, Z.residuals)
        r = space.dofs.gram(Z.vectors, on_fiber.residuals[:, None])[:, :, 0]  # also of second order in the errors
        size = space.l2_norms(v)
        # The rounding errors of K v are independent, and add up in squares. Those of f and g need not be.
        terms = np.sqrt(space.dofs.gram((self.equation.diagonal * v) ** 2, phi**2).sum(axis=1))
        terms += 2 * Z.scales * (size + self.equation.lift_norm)
        terms += np.linalg.norm(space.dofs.gram(abs(phi), abs(self.equation.load)[None]))
        state = np.concatenate([v[:, None], Z.vectors], axis=1)
        return Points(t.copy(), r, (S + S.swapaxes(1, 2)) / 2, size, _ROUNDING * terms, state)

    def evaluate(self, t: Array, near: Points | None = None) -> Points:
        """r and S at each row of t. The state holds the point, then its tangents."""
        tables = []
        for batch in self.split.space.dofs.batches(len(t), self.dim):
            v, Z = self.predict(t[batch], None if near is None else near[batch])
            tables.append(self.linearise(t[batch], self.correct(t[batch], v, _R_SHARE), Z))
        return tables[0] if len(tables) == 1 else Points.joined(tables)

    def evaluate_from(self, guess: Array) -> Points:
        """The same at the heights of some vectors, starting from them."""
        t = self.split.coordinates(guess)
        return self.linearise(t, self.correct(t, guess, _R_SHARE), np.repeat(self.split.phi[None], len(t), axis=0))
