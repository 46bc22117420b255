"""The values of the unknowns at which a problem's data are compared with their images."""

import itertools
from typing import Protocol

import numpy as np

from ..discrete.equation import Equation
from ..support.arguments import ANYWHERE
from ..support.arrays import Array, Values
from ..support.parallel import extent

#: Samples of u are drawn around 0 and around the lift, at distances between these multiples of the equation's scale.
_SIZES = 0.1, 10.0
#: With more unknowns than this, they are not swapped, and change their signs only all together.
_MOST_PERMUTED = 4


def as_matrix(sign: Values, count: int) -> Array:
    """Return a symmetry's action on `count` unknowns as a matrix."""
    return sign if np.ndim(sign) else sign * np.eye(count)


def changes_of_unknowns(equation: Equation) -> list[Values]:
    """List the possible actions on the unknowns: 1, -1, and the signed permutations of unknowns of one scale."""
    scaling, count = equation.space.scaling, equation.space.components.count
    scales, changes = np.column_stack([scaling.sizes, scaling.factors]), list[Values]((1.0, -1.0))
    for order in map(list, itertools.permutations(range(count)) if 1 < count <= _MOST_PERMUTED else ()):
        if np.allclose(scales[order], scales, atol=0.0):
            matrices = (np.eye(count)[order] * signs for signs in itertools.product((1, -1), repeat=count))
            changes += [P for P in matrices if abs(np.trace(P)) < count]
    return changes


class States(Protocol):
    """Draws states, one to a row, and maps them by a symmetry."""

    repeats: int
    """The number of consecutive states that one point needs, to test every part of the equation."""

    def drawn(self, count: int) -> Array:
        """Return `count` states within the range."""

    def mapped(self, states: Array, Q: Array, sign: Values) -> Array:
        """Return the images of the states under a symmetry with this matrix and this sign."""

    def in_range(self, states: Array) -> Array:
        """Say for each state whether it lies in the range. f says nothing of the others."""


class Numbers:
    """Values of one unknown, around 0 and around the lift."""

    repeats = 1

    def __init__(self, equation: Equation) -> None:
        self._lift = 0.0 if equation.lift is None else np.mean(extent(equation.space.comm, equation.lift.x.array))
        self._scale, self._range = equation.scale, equation.u_range or ANYWHERE

    def drawn(self, count: int) -> Array:
        rng = np.random.default_rng(0)
        offsets = self._scale * rng.permutation(np.geomspace(*_SIZES, count)) * rng.choice([-1, 1], count)
        return np.clip(self._lift * rng.integers(2, size=count) + offsets, *self._range)

    def mapped(self, states: Array, Q: Array, sign: Values) -> Array:
        return sign * states

    def in_range(self, states: Array) -> Array:
        return (self._range[0] <= states) & (states <= self._range[1])


class Jets:
    """The values and the gradients of all the unknowns, of a test function, and of a second set of unknowns.

    A state is an array of that `shape`, flattened. The test function has one entry that is not 0, and the entries take
    turns, so that no equation hides a smaller one.
    """

    def __init__(self, equation: Equation, offsets: Values, length: float) -> None:
        space = equation.space
        self.shape = 3, space.components.count, 1 + space.V.mesh.geometry.dim
        self.repeats = self.shape[1] * self.shape[2]
        self._offsets, self._length = offsets, length
        self._sizes, self._range = equation.scale * space.scaling.sizes, equation.u_range or ANYWHERE

    def drawn(self, count: int) -> Array:
        rng, shape = np.random.default_rng(0), (count, *self.shape)
        factors = np.exp(rng.uniform(np.log(_SIZES[0]), np.log(_SIZES[1]), shape))
        jets = self._sizes[:, None] * factors * rng.choice([-1, 1], shape)
        jets[..., 1:] /= self._length
        lo, hi = self._range
        evenly = lo + (hi - lo) * rng.random(shape[:-1])
        jets[..., 0] = np.where(np.isfinite(evenly), evenly, np.clip(self._offsets + jets[..., 0], lo, hi))
        jets[:, 1] = np.resize(np.eye(self.repeats), (count, *self.shape[1:]))
        return jets.reshape(count, np.prod(self.shape))

    def mapped(self, states: Array, Q: Array, sign: Values) -> Array:
        jets = as_matrix(sign, self.shape[1]) @ states.reshape(-1, *self.shape)
        jets[..., 1:] = jets[..., 1:] @ Q.T
        return jets.reshape(states.shape)

    def in_range(self, states: Array) -> Array:
        u = states.reshape(-1, *self.shape)[:, ::2, :, 0]
        return ((self._range[0] <= u) & (u <= self._range[1])).all(axis=(1, 2))
