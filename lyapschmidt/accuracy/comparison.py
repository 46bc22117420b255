"""Solves near one point of the mesh's equation, in its own space and in the enrichment.

The Jacobian of the enrichment is inverted on two levels. Its diagonal serves for what the mesh's space lacks, and the
mesh's own Jacobian for the rest. The reduction splits that in turn: the horizontal part is well conditioned, and the
vertical part goes through the inverse of S. So an error grows near a fold, as it should.
"""

import functools
from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple, Self

import numpy as np
from dolfinx import fem

from ..discrete.equation import Equation
from ..discrete.factorisation import can_factorise, nominal_cost
from ..discrete.measures import MOST_ERROR
from ..discrete.mesh_system import MeshSystem
from ..discrete.space import Space
from ..fiber.walker import FiberWalker
from ..nonlinear.anderson import Step, accelerate
from ..nonlinear.roots import DEGENERATE
from ..support.arrays import ROUNDING, TINY, Array
from ..support.signals import check
from .enrichment import Enrichment
from .resolution import stretching

type Linear = Callable[[Array], Array]
"""A linear map that acts on each row."""

#: An iteration stops once its correction is the fraction _GOAL of its result. If it stalls, _LIMIT is accepted.
_GOAL, _LIMIT = 0.01, 0.1
_MOST_STEPS = 60
#: A Jacobian is factorised if that takes up to _CHEAP nominal seconds, or up to _AFFORDABLE where an iteration fails.
_CHEAP, _AFFORDABLE = 0.01, 30.0
#: With more `stretching` than this, the iteration on two levels is not worth trying.
_MOST_STRETCHING = 30.0
#: This multiple of K is added to a Jacobian that may be singular.
REGULARISATION = 10 * DEGENERATE


class _Inverse(NamedTuple):
    """An approximate inverse of a matrix. Its correction may understate an error by the factor `slowness`."""

    apply: Linear
    slowness: float = 1.0


def _constrained(inverse: Linear, space: Space, fixed: Array) -> Linear:
    """Return the inverse among the vectors that are orthogonal in L2 to the rows of `fixed`."""
    if not len(fixed):
        return inverse
    loads = space.mass(fixed)
    responses = inverse(loads)
    responses = np.linalg.pinv(np.nan_to_num(space.dofs.gram(responses, loads))) @ responses

    def apply(rows: Array) -> Array:
        free = inverse(rows)
        return free - space.dofs.gram(free, loads) @ responses

    return apply


def _iterated(
    residual: Callable[[Array, Array], Array], inverse: _Inverse, space: Space, count: int, floor: float = 0.0
) -> tuple[Array, bool]:
    """Find `count` zeros of a residual, which takes iterates and their rows' numbers, from 0. Say if all converged.

    The size of a zero counts as at least `floor`. One that is not reached is replaced by its best approximation.
    """
    best, least = np.zeros((count, space.dofs.local_size)), np.full(count, np.inf)

    def step(x: Array, rows: Array) -> Step:
        check(space.comm)
        correction = inverse.apply(residual(x, rows))
        following = x - correction
        relative = inverse.slowness * space.l2_norms(correction) / (space.l2_norms(following) + floor + TINY)
        better = relative < least[rows]
        best[rows[better]], least[rows[better]] = following[better], relative[better]
        return Step(correction, relative / _GOAL, relative / _LIMIT)

    accelerate(step, best.copy(), _MOST_STEPS, space.dofs.gram, space.dofs.long)
    return best, bool((least <= _LIMIT).all())


def _takes_at_most(seconds: float, space: Space) -> bool:
    """Say whether a Jacobian can be factorised in so many nominal seconds. On an interval that is always best."""
    cost = nominal_cost(space.dofs.size, space.dim, space.quadrature.size) + _CHEAP * space.matrix_free.large
    return (cost <= seconds or space.dim == 1) and can_factorise(space.dofs, space.dim)


class Comparison:
    """The linearisations at a vector v. A `with` block frees their factors. Every call is collective.

    Args:
        walker: The mesh's equation.
        enrichment: Returns its enrichment, which is asked for only when it is needed.
        v: The point.
        singular: Whether the Jacobian may be singular there.
    """

    def __init__(self, walker: FiberWalker, enrichment: Callable[[], Enrichment], v: Array, singular: bool) -> None:
        self._walker, self._enrichment, self.v = walker, enrichment, v
        self._shift = REGULARISATION * singular
        self._held = ExitStack()
        self._rich_factors: Linear | None = None
        self.space = walker.split.space
        self.fixed = self.space.dofs.zeros()[:0]
        """Directions in which nothing may move, one to a row: those along a family, or the heights."""
        self.held = self.fixed
        """Further directions in which `change` may not move: the null vectors of a degenerate solution."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()

    @property
    def rich(self) -> Enrichment:
        """The enrichment."""
        return self._enrichment()

    @functools.cached_property
    def slope_values(self) -> Array:
        """The slope values that determine the mesh's Jacobian at v, as one row."""
        return self._walker.equation.linearise(self.v[None])

    def _factors(self, equation: Equation, v: Array) -> Linear:
        system = self._held.enter_context(MeshSystem(equation, few_solves=equation is self._walker.equation))
        return system.linearise(v, self._shift).solve

    @functools.cached_property
    def _inverse(self) -> Linear:
        """An approximate inverse of the mesh's Jacobian: by the reduction if factors are expensive, else by those."""
        walker, space = self._walker, self.space
        reduces = (
            (walker.model is not None or not walker.dim) and not walker.band.steep and not _takes_at_most(_CHEAP, space)
        )
        if not reduces and can_factorise(space.dofs, space.dim):
            return self._factors(walker.equation, self.v)
        Z, S = space.dofs.zeros()[:0], np.zeros((0, 0))
        if walker.dim:
            model = walker.add_model()
            point = (model or walker).evaluate(walker.split.coordinates(self.v[None]))
            Z, S = (model.on_mesh(point) if model else walker.predict(point.t, point))[1][0], point.S[0]
        vertical = np.linalg.pinv(S + self._shift * np.diag(walker.split.shifted_eigenvalues)).T @ Z
        return lambda rows: walker.solver.parts(walker.equation, rows).correction + space.dofs.gram(rows, Z) @ vertical

    def inverse(self) -> Linear:
        """Return an approximate inverse of the mesh's Jacobian, with no move along the `fixed` directions."""
        return _constrained(self._inverse, self.space, self.fixed)

    def _solve(self, equation: Equation, slope_values: Array, inverse: _Inverse, loads: Array) -> tuple[Array, bool]:
        def residual(x: Array, rows: Array) -> Array:
            shifted = self._shift * equation.stiffness(x) if self._shift else 0.0
            return equation.derivative(slope_values, 0 * rows, x) + shifted - loads[rows]

        return _iterated(residual, inverse, equation.space, len(loads))

    def solve(self, loads: Array) -> Array:
        """Solve with the mesh's Jacobian for each row."""
        return self._solve(self._walker.equation, self.slope_values, _Inverse(self.inverse()), loads)[0]

    def settled(self) -> Array:
        """Approximate the vector near v whose residual lies along the `fixed` directions alone."""

        def residual(x: Array, _: Array) -> Array:
            return self._walker.equation.value(self.v + x)

        change, _ = _iterated(residual, _Inverse(self.inverse()), self.space, 1, ROUNDING / _GOAL * self._size)
        return self.v + change[0]

    @functools.cached_property
    def _size(self) -> float:
        return float(self.space.l2_norms(self.v[None])[0] + self._walker.equation.lift_norm)

    @functools.cached_property
    def _carried(self) -> tuple[Array, fem.Function]:
        return self.rich.carried(self.v)

    @property
    def start(self) -> Array:
        """The prolongation of v to the enrichment, as one row."""
        return self._carried[0]

    @property
    def misfit(self) -> fem.Function:
        """What the enrichment's boundary values add to u."""
        return self._carried[1]

    def source_defect(self) -> Array:
        """Return the load vector, as one row, by which the two integrals of f + g differ on the mesh's own space."""
        rich, own = self.rich.equation, self._walker.equation
        return self.rich.restricted(rich.reaction(self.start) + rich.source) - own.reaction(self.v[None]) - own.source

    @functools.cached_property
    def diagonal(self) -> Array:
        """The positive part of the diagonal of the enrichment's Jacobian."""
        return self.rich.diagonal(self.rich.equation.linearise(self.start)[0])

    def _two_level_inverse(self, fixed: Array) -> _Inverse:
        rich, coarse = self.rich, _constrained(self._inverse, self.space, fixed)
        smoother = _constrained(lambda rows: rows / self.diagonal, rich.space, rich.prolonged(fixed))
        return _Inverse(
            lambda rows: smoother(rows) + rich.prolonged(coarse(rich.restricted(rows))), stretching(self.space)
        )

    def _in_enrichment(self, iteration: Callable[[_Inverse], tuple[Array, bool]], fixed: Array) -> tuple[Array, bool]:
        """Run an iteration with an inverse of the enrichment's Jacobian that makes no move along the rows of `fixed`.

        The Jacobian is factorised if that is cheap, or if two levels do not converge, as on stretched cells.
        """
        rich = self.rich
        is_hard = stretching(self.space) > _MOST_STRETCHING or self._walker.solver.F.terms.residual
        at_once = _AFFORDABLE if is_hard else _CHEAP
        if self._rich_factors is None and not _takes_at_most(at_once, rich.space):
            result = iteration(self._two_level_inverse(fixed))
            if result[1] or not _takes_at_most(_AFFORDABLE, rich.space):
                return result
        self._rich_factors = self._rich_factors or self._factors(rich.equation, self.start[0])
        return iteration(_Inverse(_constrained(self._rich_factors, rich.space, rich.prolonged(fixed))))

    @functools.cached_property
    def change(self) -> tuple[Array, bool]:
        """The change of v, as one row, that solves the enrichment's equation, and whether the iteration reached it."""
        rich, equation = self.rich, self._walker.equation
        if equation.zero_solves and not self.space.dofs.largest(self.v) and rich.equation.zero_solves:
            return 0 * self.start, True

        def residual(x: Array, _: Array) -> Array:
            return rich.equation.value(self.start + x)

        def iteration(inverse: _Inverse) -> tuple[Array, bool]:
            change, converged = _iterated(residual, inverse, rich.space, 1, ROUNDING / _GOAL * self._size)
            is_rounding = 0 < inverse.slowness * rich.space.l2_norms(change)[0] <= MOST_ERROR * self._size
            return change, converged or bool(is_rounding)

        return self._in_enrichment(iteration, np.vstack([self.fixed, self.held]))

    def solve_rich(self, loads: Array) -> tuple[Array, bool]:
        """Solve with the enrichment's Jacobian at its own solution for each row, and say whether all converged."""
        equation = self.rich.equation
        slope_values = equation.linearise(self.start + self.change[0])
        return self._in_enrichment(lambda inverse: self._solve(equation, slope_values, inverse, loads), self.fixed)


def relative_drops(walker: FiberWalker, rich: Enrichment, modes: Array) -> tuple[Array, Array]:
    """Return by what fraction the eigenvalue of each mode is lower in the enrichment, and the modes there."""
    space, poisson, start = rich.space, walker.equation.poisson, rich.prolonged(modes)
    values = walker.split.space.dofs.dots(modes, walker.split.space.stiffness(modes))
    loads = values[:, None] * space.mass(start)

    def inverse(rows: Array) -> Array:
        return rows / space.diagonals[0] + rich.prolonged(poisson.cycle(rich.restricted(rows)))

    def residual(x: Array, rows: Array) -> Array:
        return space.stiffness(start[rows] + x) - loads[rows]

    # One step of inverse iteration, and then Rayleigh's quotient.
    better = start + _iterated(residual, _Inverse(inverse, stretching(walker.split.space)), space, len(modes))[0]
    return 1 - space.dofs.dots(better, space.stiffness(better)) / space.l2_norms(better) ** 2 / values, better
