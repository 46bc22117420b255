"""The symmetry group: the isometries of the domain, with or without u -> -u, that preserve the problem's data."""

import functools
from dataclasses import dataclass

import numpy as np

from ..fiber.walker import FiberWalker
from ..support.arrays import Array, Values
from ..support.parallel import extent
from .data import data_of
from .integrands import integrands_of
from .invariance import Invariance
from .shape import shape_of
from .sites import Opaque
from .states import Jets, Numbers, as_matrix, changes_of_unknowns


@dataclass(frozen=True)
class Symmetry:
    """The map from a function u to the function w with w(Q x + shift) = sign u(x), for an orthogonal matrix Q."""

    Q: Array
    shift: Array
    sign: Values
    """1 or -1. In a system it may also be a matrix that swaps the unknowns, or changes the signs of some."""

    @property
    def keeps_values(self) -> bool:
        """Whether `sign` is 1."""
        return not np.ndim(self.sign) and self.sign > 0

    def sources(self, count: int) -> tuple[Array, Array]:
        """Return, for each of `count` unknowns, the one that it becomes, and the sign that it then gets."""
        P = as_matrix(self.sign, count)
        return abs(P).argmax(axis=0), P.sum(axis=0)

    @property
    def moves(self) -> bool:
        """Whether x -> Q x + shift is not the identity."""
        return bool((np.eye(len(self.Q)) != self.Q).any() or self.shift.any())

    def then(self, Q: Array, shift: Array) -> "Symmetry":
        """Compose this symmetry with the motion x -> Q x + shift, which is applied second."""
        return Symmetry(Q @ self.Q, Q @ self.shift + shift, self.sign)


class Symmetries:
    """The symmetries of the domain, with tests of which ones preserve the problem's data. Every call is collective."""

    def __init__(self, walker: FiberWalker) -> None:
        self.space = space = walker.split.space
        self._signs = changes_of_unknowns(walker.equation)
        self.box = extent(space.comm, space.V.mesh.geometry.x[:, : space.V.mesh.geometry.dim])
        self.shape = shape_of(space)
        self.centre, self.error_radius = self.shape.centre, self.shape.error_radius
        """The point that the rotations keep, and the distance by which the image of a point may be wrong."""
        self.is_opaque = False
        """Whether a part of the problem, such as a g that is a value of F, cannot be compared with its image."""
        self._tests: list[Invariance] = []
        F, states = walker.solver.F, Jets(walker.equation, walker.solver.F.state().lift.offset, self.shape.radius)
        try:
            for datum in data_of(walker) if F.is_plain else integrands_of(walker, states.shape):
                if datum.terms:
                    self._tests.append(
                        Invariance(datum, self.shape, space.comm, Numbers(walker.equation) if F.is_plain else states)
                    )
        except Opaque:
            self.is_opaque = True

    def image(self, symmetry: Symmetry, x: Array) -> Array:
        """Map points, one to a row, by a symmetry, and wrap them into the domain along periodic axes."""
        x = x @ symmetry.Q.T + symmetry.shift
        lo, hi = self.box
        margin = self.shape.error_radius
        for axis in self.space.operator.periodic:
            outside = (x[:, axis] < lo[axis] - margin) | (x[:, axis] > hi[axis] + margin)
            x[outside, axis] = lo[axis] + (x[outside, axis] - lo[axis]) % (hi[axis] - lo[axis])
        return x

    @functools.cached_property
    def discrete(self) -> list[Symmetry]:
        """The symmetries that preserve the formulas in x and u, the identity first. Of a continuum, a few are listed.

        The boundary conditions or a Function may still break one. It then maps a solution to a good start for the
        search.
        """
        centre = self.centre
        maps = [Symmetry(Q, centre - Q @ centre, sign) for Q in self.shape.symmetries for sign in self._signs]
        return maps[:1] + [symmetry for symmetry in maps[1:] if self.respects(symmetry, formulas_only=True)]

    def respects(self, symmetry: Symmetry, formulas_only: bool = False) -> bool:
        """Tell whether the symmetry preserves all the data that can be compared, or just the formulas among them."""
        tests = [test for test in self._tests if test.datum.is_formula or not formulas_only]
        image = functools.partial(self.image, symmetry)
        return all(test.holds(symmetry.Q, symmetry.sign, image, self.error_radius) for test in tests)
