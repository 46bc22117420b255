"""Turning a round domain, or shifting along periodic axes: the motion that takes one solution closest to another."""

import itertools
from collections.abc import Iterator

import numpy as np

from ..support.arrays import Array
from ..support.parallel import total
from .group import Symmetries, Symmetry
from .shape import turned

#: By the number of angles: the highest wave number that is compared, and the motions that are tried along each.
_WAVES, _STEPS = {1: 16, 2: 4}, {1: 4096, 2: 512}
#: The profiles across the motion are the first few powers of a mix of the coordinates that no symmetry keeps.
_POWERS, _ACROSS = 3, np.array([0.9, 0.55, 0.35])
#: A motion is worth trying if it leaves this correlation between the waves of the two solutions.
_PROMISING = 0.9
#: A turn, in radians, that only a round domain survives.
_ODD_TURN = 1.0


class Motions:
    """The rotations about one axis, or the shifts along the first two periodic ones. Every call is collective."""

    def __init__(self, symmetries: Symmetries, vectors: list[Array]) -> None:
        self._symmetries, self._vectors, space, shape = symmetries, vectors, symmetries.space, symmetries.shape
        self._axes = list(space.operator.periodic[:2])
        frames = [] if self._axes else shape.frames()
        self._frame = next((frame for frame in frames if shape.is_kept_by(turned(frame, _ODD_TURN))), None)
        self.count = len(self._axes) or int(self._frame is not None)
        """The number of angles, which is 0 if there are no such motions."""
        self._x = space.dofs.coordinates()[:, : len(shape.centre)]
        self._known: dict[tuple[int, int], Array] = {}

    def _angles_and_across(self, x: Array) -> tuple[Array, Array]:
        shape, (lo, hi) = self._symmetries.shape, self._symmetries.box
        y = (x - shape.centre) / shape.radius
        if self._frame is None:
            y[:, self._axes] = 0.0
            return 2 * np.pi * x[:, self._axes] / (hi - lo)[self._axes], y @ _ACROSS[: y.shape[1]]
        y = y @ self._frame.T
        return np.arctan2(y[:, 1:2], y[:, :1]), np.hypot(y[:, 0], y[:, 1]) + _ACROSS[1] * y[:, 2:].sum(axis=1)

    def _waves(self, solution: int, symmetry: int) -> Array:
        """The Fourier coefficients of a solution's image, by wave numbers and profile."""
        if (solution, symmetry) not in self._known:
            space, chosen = self._symmetries.space, self._symmetries.discrete[symmetry]
            angles, across = self._angles_and_across(self._symmetries.image(chosen, self._x))
            moments = chosen.sign * space.mass(self._vectors[solution][None]) * across ** np.arange(_POWERS)[:, None]
            numbers = itertools.product(range(-_WAVES[self.count], _WAVES[self.count] + 1), repeat=self.count)
            waves = np.array([moments @ np.exp(1j * angles @ m) * any(m) for m in numbers])
            self._known[solution, symmetry] = total(space.comm, waves)
        return self._known[solution, symmetry]

    def _motion(self, angles: Array) -> tuple[Array, Array]:
        centre, (lo, hi) = self._symmetries.shape.centre, self._symmetries.box
        if self._frame is not None:
            Q = turned(self._frame, angles[0])
            return Q, centre - Q @ centre
        shift = np.zeros(len(centre))
        shift[self._axes] = angles / (2 * np.pi) * (hi - lo)[self._axes]
        return np.eye(len(centre)), shift

    def are_symmetries(self) -> bool:
        """Whether the data respect one of the motions throughout."""
        identity = self._symmetries.discrete[0]
        return any(
            self._symmetries.respects(identity.then(*self._motion(turn))) for turn in _ODD_TURN * np.eye(self.count)
        )

    def between(self, a: int, b: int) -> Iterator[Symmetry]:
        """Symmetries that may take the first solution to the second."""
        target, steps = self._waves(b, 0), _STEPS[self.count]
        for number, symmetry in enumerate(self._symmetries.discrete):
            waves = self._waves(a, number)
            products = (waves.conj() * target).sum(axis=1).reshape([2 * _WAVES[self.count] + 1] * self.count)
            least = _PROMISING * np.linalg.norm(waves) * np.linalg.norm(target)
            if abs(products).sum() <= least:
                continue
            # The wave numbers start below 0, which leaves a phase.
            phases = np.exp(2j * np.pi * _WAVES[self.count] / steps * np.indices([steps] * self.count).sum(axis=0))
            fit = (np.fft.fftn(products, [steps] * self.count, range(self.count)) * phases).real
            if fit.max() > least:
                angles = 2 * np.pi / steps * np.array(np.unravel_index(np.argmax(fit), fit.shape))
                if self._symmetries.respects(moved := symmetry.then(*self._motion(angles))):
                    yield moved
