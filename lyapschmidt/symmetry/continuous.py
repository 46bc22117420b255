"""Continuous symmetries: the rotations of a round domain, and the translations along periodic axes.

Such a motion is given by one or two angles. The one that best takes a solution to another maximises their
cross-correlation in the angles, which is computed from their Fourier coefficients by an FFT.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from ..support.arrays import Array
from ..support.parallel import total
from .group import Symmetries, Symmetry
from .shape import turned

#: By the number of angles: the highest wave number that is compared, and the size of the FFT along each angle.
_WAVE_NUMBERS, _STEPS = {1: 16, 2: 4}, {1: 4096, 2: 512}
#: In the directions transverse to the motion, a solution is tested against this many powers of one coordinate. That
#: coordinate combines the others with these weights, which no symmetry preserves.
_POWERS, _TRANSVERSE = 3, np.array([0.9, 0.55, 0.35])
#: A motion is tried if it gives at least this normalised correlation between the two solutions' Fourier coefficients.
_LEAST_CORRELATION = 0.9
#: An angle in radians, incommensurate with pi, so that only a round domain is invariant under a rotation by it.
_GENERIC_ANGLE = 1.0

type Field = tuple[Array, Array]
"""The pair (A, b), which stands for the vector field A x + b."""


def generators(symmetries: Symmetries) -> list[Field]:
    """List the vector fields whose flows preserve the problem. Collective.

    Each flow closes after the time 2 pi. The fields need not be independent.
    """
    shape, (lo, hi), identity = symmetries.shape, symmetries.box, symmetries.discrete[0]
    periodic, centre, fields = symmetries.space.operator.periodic, symmetries.centre, []
    for b in np.diag((hi - lo) / (2 * np.pi))[list(periodic)]:
        if symmetries.respects(identity.then(identity.Q, _GENERIC_ANGLE * b)):
            fields.append((0 * identity.Q, b))
    for frame in shape.frames():
        Q = turned(frame, _GENERIC_ANGLE)
        if shape.is_kept_by(Q) and symmetries.respects(identity.then(Q, centre - Q @ centre)):
            A = np.outer(frame[1], frame[0]) - np.outer(frame[0], frame[1])
            fields.append((A, -A @ centre))
    return fields


def moved_by(field: Field, angle: float) -> Symmetry:
    """Return the flow of one of the `generators` after this time. For a rotation, that is Rodrigues' formula."""
    A, b = field
    integral = angle * np.eye(len(b)) + (1 - np.cos(angle)) * A + (angle - np.sin(angle)) * A @ A
    return Symmetry(np.eye(len(b)) + A @ integral, integral @ b, 1.0)


class Motions:
    """The rotations about one axis, or the translations along the first two periodic axes. Every call is collective."""

    def __init__(self, symmetries: Symmetries, vectors: list[Array]) -> None:
        self._symmetries, self._vectors = symmetries, vectors
        space, shape = symmetries.space, symmetries.shape
        self._axes = list(space.operator.periodic[:2])
        frames = [] if self._axes else shape.frames()
        self._frame = next((frame for frame in frames if shape.is_kept_by(turned(frame, _GENERIC_ANGLE))), None)
        self.count = len(self._axes) or int(self._frame is not None)
        """The number of angles, which is 0 if there are no such motions."""
        self._x = space.dofs.coordinates()[:, : len(shape.centre)]
        self._cache: dict[tuple[int, int], Array] = {}

    def _cylindrical(self, x: Array) -> tuple[Array, Array]:
        """Return the angles of n points, of shape (n, count), and their transverse coordinate, of shape (n,)."""
        shape, (lo, hi) = self._symmetries.shape, self._symmetries.box
        y = (x - shape.centre) / shape.radius
        if self._frame is None:
            y[:, self._axes] = 0.0
            return 2 * np.pi * x[:, self._axes] / (hi - lo)[self._axes], y @ _TRANSVERSE[: y.shape[1]]
        y = y @ self._frame.T
        return np.arctan2(y[:, 1:2], y[:, :1]), np.hypot(y[:, 0], y[:, 1]) + _TRANSVERSE[1] * y[:, 2:].sum(axis=1)

    def _fourier(self, solution: int, symmetry: int) -> Array:
        """Return the Fourier coefficients in the angles of a solution's image under a discrete symmetry.

        There is a row for each tuple of wave numbers, and a column for each power of the transverse coordinate. The row
        of the mean is set to 0.
        """
        if (solution, symmetry) not in self._cache:
            space, chosen = self._symmetries.space, self._symmetries.discrete[symmetry]
            angles, transverse = self._cylindrical(self._symmetries.image(chosen, self._x))
            targets, signs = chosen.sources(space.components.count)  # the unknowns are mixed with unequal weights
            loads = (
                space.dofs.spread(signs * np.sqrt(1.0 + targets))
                * space.mass(self._vectors[solution][None])
                * transverse ** np.arange(_POWERS)[:, None]
            )
            highest = _WAVE_NUMBERS[self.count]
            numbers = itertools.product(range(-highest, highest + 1), repeat=self.count)
            coefficients = np.array([loads @ np.exp(1j * angles @ m) * any(m) for m in numbers])
            self._cache[solution, symmetry] = total(space.comm, coefficients)
        return self._cache[solution, symmetry]

    def _motion(self, angles: Array) -> tuple[Array, Array]:
        """Return (Q, shift) of the motion x -> Q x + shift with these angles."""
        centre, (lo, hi) = self._symmetries.shape.centre, self._symmetries.box
        if self._frame is not None:
            Q = turned(self._frame, angles[0])
            return Q, centre - Q @ centre
        shift = np.zeros(len(centre))
        shift[self._axes] = angles / (2 * np.pi) * (hi - lo)[self._axes]
        return np.eye(len(centre)), shift

    def are_symmetries(self) -> bool:
        """Tell whether the data are invariant under the motion along at least one angle, tested at a generic value."""
        identity = self._symmetries.discrete[0]
        motions = (identity.then(*self._motion(angles)) for angles in _GENERIC_ANGLE * np.eye(self.count))
        return any(map(self._symmetries.respects, motions))

    def between(self, a: int, b: int) -> Iterator[Symmetry]:
        """Yield the symmetries, each a discrete one followed by a motion, that may take solution a to solution b."""
        target = self._fourier(b, 0)
        highest, steps = _WAVE_NUMBERS[self.count], _STEPS[self.count]
        for number, symmetry in enumerate(self._symmetries.discrete):
            coefficients = self._fourier(a, number)
            products = (coefficients.conj() * target).sum(axis=1).reshape([2 * highest + 1] * self.count)
            least = _LEAST_CORRELATION * np.linalg.norm(coefficients) * np.linalg.norm(target)
            if abs(products).sum() <= least:
                continue
            # The FFT counts the wave numbers from 0 and not from -highest, which a phase factor corrects.
            phases = np.exp(2j * np.pi * highest / steps * np.indices([steps] * self.count).sum(axis=0))
            fit = (np.fft.fftn(products, [steps] * self.count, range(self.count)) * phases).real
            if fit.max() > least:
                angles = 2 * np.pi / steps * np.array(np.unravel_index(np.argmax(fit), fit.shape))
                moved = symmetry.then(*self._motion(angles))
                if self._symmetries.respects(moved):
                    yield moved
