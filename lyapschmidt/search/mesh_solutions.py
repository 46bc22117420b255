"""The `SolutionSet` of the mesh's own equation, whose roots are what the user gets."""

import itertools
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from dolfinx import fem

from ..discrete.equation import GOAL
from ..discrete.measures import MOST_ERROR, Measures, measure
from ..discrete.mesh_system import MeshSystem
from ..discrete.semilinear import SemilinearEquation, semilinear
from ..fiber.aggregation import stacked
from ..fiber.singular import balances
from ..fiber.stability import growing_modes
from ..fiber.walker import FiberWalker
from ..nonlinear.roots import Root
from ..plan.request import SMALL_FIBER
from ..support.arguments import RTOL
from ..support.arrays import EPS, Array, lengths
from ..symmetry.permutations import Permutation, permutations_of
from .driver import NEARLY_INSIDE, STEP_BOUND, STEPS
from .solution_set import MOST_COPIES, Period, SolutionSet

#: A kink counts if df/du jumps by this fraction of the slopes' width, on this fraction of the domain.
_KINK = 1e-3
#: Two solutions whose norms agree to this fraction suggest that the mesh has a symmetry.
_SAME_NORM = 1e-6
#: A model's root stands for a solution of the mesh that lies within the first fraction of its norm. That grows, up to
#: the second, to this multiple of the distances that have been seen.
_MODEL_ERRORS, _MARGIN = (0.1, 0.5), 1.5


class MeshSolutions(SolutionSet):
    """The solutions of a walker's equation, with their coordinates on its modes. Every call is collective.

    Args:
        walker: The fiber.
        roots: Distinct solutions that are known already, perhaps from another fiber.
        period: The shift of v that the equation ignores, if there is one.
        images: Whether `add` also takes in a solution's images under the symmetries that the mesh has exactly.
    """

    def __init__(
        self, walker: FiberWalker, roots: Iterable[Root] = (), period: Period | None = None, images: bool = False
    ) -> None:
        super().__init__(MeshSystem(walker.equation), walker.split.mass_phi, period=period)
        self.walker = walker
        self.t_determines = walker.flat
        if walker.dim <= SMALL_FIBER:  # there is room for one continuum alone, and its members may differ in size
            self.most_degenerate = MOST_COPIES
        self.images = images
        self._permutations: list[Permutation] | None = None
        self.image_positions: set[int] = set()
        """The positions of the solutions that were added as images."""
        self.unmatched: list[Root] = []
        """The solutions that a model has not led to, and that none of its roots has been matched with."""
        self._model_error = _MODEL_ERRORS[0]
        self._measures: dict[int, tuple[Root, Measures]] = {}
        roots = list(roots)
        self._counted = {id(root.v) for root in roots}
        for root in roots:
            self.append(root)

    def replaced(self, roots: Iterable[Root], walker: FiberWalker | None = None) -> "MeshSolutions":
        """Return a set for the same equation with other roots, or with coordinates on another walker's modes."""
        new = MeshSolutions(walker or self.walker, roots, self.period, self.images)
        new.degree, new.scale = self.degree, self.scale
        return new

    def measured(self, root: Root) -> tuple[fem.Function, Measures]:
        """Return the Function u of a solution, and its measures."""
        if id(root) in self._measures:
            return self.walker.equation.function(root.v), self._measures[id(root)][1]
        u, measures = measure(self.walker.equation, root)
        self._measures[id(root)] = root, measures  # holding the root keeps its id from being reused
        return u, measures

    def settle(self, start: Array, most_steps: int = STEPS, step_bound: float = STEP_BOUND) -> Root | None:
        """Return the solution that Newton's method on the whole equation reaches, unless it may be only rounding."""
        root = self.within_a_period(lambda v: self.walker.settle(v, most_steps, step_bound), start)
        if root is None or self.may_be_rounding(root):
            return None
        return None if root.degenerate and not balances(self.walker.equation, root.v) else root

    def add(self, root: Root | None) -> Root | None:
        """Keep a solution and, with `images`, its images under the mesh's exact symmetries. Return it if it is new.

        An image is kept only if its own residual is small. It has the Morse index of the original, since the two
        Jacobians differ by a permutation. The symmetries are looked for once two solutions have the same norm.
        """
        new = super().add(root)
        if new is None or not self.images:
            return new
        originals = [new]
        if self._permutations is None and any(abs(z.size - new.size) < _SAME_NORM * new.size for z in self[:-1]):
            self._permutations = permutations_of(semilinear(self.walker.equation), each_tested=False)
            originals = list(self)
        for original, permutation in itertools.product(originals, self._permutations or ()):
            image = replace(original, v=permutation(original.v))
            if not original.degenerate and not self.find(image):
                residual = float(self.walker.equation.relative_residuals(image.v[None])[0])
                if residual <= self.walker.equation.rtol:
                    self.unmatched.append(self.append(replace(image, residual=residual)))
                    self.image_positions.add(len(self) - 1)
        return new

    def match(self, v: Array, morse_index: int | None) -> bool:
        """Say whether a model's root, as a vector of the mesh, stands for one of the `unmatched`, and strike that out.

        A solution that is wrongly taken for an image of another is still found, through its own images.
        """
        t, alike = self.system.dot(self.walker.split.mass_phi, v), []
        for number, root in enumerate(self.unmatched):
            if root.morse_index == morse_index and lengths(root.t - t) < self._model_error * root.size:
                alike.append((self.system.norm(root.v - v) / root.size, number))
        distance, number = min(alike, default=(np.inf, 0))
        if is_near := bool(distance < self._model_error):
            del self.unmatched[number]
        return is_near

    def add_from_model(self, v: Array) -> Root | None:
        """Add the solution that Newton's method reaches from a model's root. Return it, new or not, or None."""
        root = self.settle(v)
        if self.add(root) and root is not None and root.size:
            error = _MARGIN * self.system.norm(root.v - v) / root.size
            self._model_error = max(self._model_error, error * (error < _MODEL_ERRORS[1]))
        return root

    def append(self, root: Root) -> Root:
        """Where there is no inertia, a solution that is near the range gets its number of growing modes here."""
        if not self.walker.equation.has_inertia and id(root.v) not in self._counted:
            is_near = self.system.excess(root.v) <= NEARLY_INSIDE
            root = replace(root, morse_index=growing_modes(self.walker, root.v) if is_near else None)
        return super().append(root)

    def in_range(self, root: Root) -> bool:
        return self.measured(root)[1].in_range

    def has_sign(self, root: Root) -> bool:
        return super().has_sign(root) and not self.on_kink(root)

    def on_kink(self, root: Root) -> bool:
        """Say whether df/du jumps at the solution's values over a region, so that DF(u) is not defined."""
        equation, space = self.walker.equation, self.walker.split.space
        if not isinstance(equation, SemilinearEquation) or not equation.f.switches:
            return False
        count, weights = space.components.count, space.rule.weights
        error = (RTOL * max(root.size, self.scale) + GOAL * equation.lift_norm) / space.root_volume
        v = space.matrix_free.at_points(root.v[None])[0]
        above, below = (stacked(equation.f.slope, v + side * error, count).reshape(count**2, -1) for side in (1, -1))
        jumps = (abs(above - below) > _KINK * self.walker.width).any(axis=0)
        return bool(space.comm.allreduce(weights @ jumps) > _KINK * space.rule.volume)


def horizontal_error(walker: FiberWalker, root: Root) -> float:
    """Return the error in L2 that a solution's relative residual leaves in its horizontal part."""
    return float(np.fmin((root.residual + EPS) * walker.band.condition, MOST_ERROR) * root.size)
