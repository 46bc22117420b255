"""The solutions of the coarse model that are known, which all the methods on it share."""

from dataclasses import dataclass

import numpy as np

from ..fiber.coarse import CoarseModel
from ..horizontal.whole import SOFT, Arrival
from ..support.arrays import Array

#: The last step of a run on the model, as a share of its size.
TOLERANCE = 1e-7
#: Two solutions within this share of their size are one; or within the second, if they lie in a valley.
_SAME, _SAME_IN_VALLEY = 1e-5, 1e-3
#: In a valley, solutions whose norms agree to this share are copies. A mesh breaks a continuum into countless ones.
_ALIKE, _MOST_COPIES = 5e-3, 4


@dataclass
class Peak:
    """A solution of the model."""

    c: Array
    norms: Array
    """In L2 and in H^1."""
    morse_index: int
    excess: float
    """How far it leaves `u_range`."""
    soft: bool
    original: bool
    """Whether it is neither an image nor a copy of an earlier one, and so has neighbours of its own."""


class Landscape:
    """The list, in the order of finding. Under a continuum of symmetries, one copy stands for all."""

    def __init__(self, model: CoarseModel, continuous: bool) -> None:
        self.model, self._most_copies = model, 1 if continuous else _MOST_COPIES
        self.peaks: list[Peak] = []
        self.moments = np.empty((0, model.size))
        """M times each."""
        self._squares = np.empty(0)
        self.repulsion = model.scale * np.sqrt(model.weights.sum())
        """The distance over which a known solution repels."""
        self.mirroring = False
        """Whether what is added now is the image of a known solution."""

    def distances(self, c: Array) -> Array:
        """From each known solution, in L2, to about half of the digits."""
        return np.sqrt(abs(c @ self.model.mass(c) - 2 * self.moments @ c + self._squares))

    def _norms(self, c: Array) -> Array:
        return np.sqrt([c @ self.model.mass(c), c @ self.model.stiffness(c)])

    def _copies(self, c: Array) -> int:
        norms = self._norms(c)
        return sum(peak.soft and bool((abs(peak.norms - norms) <= _ALIKE * norms).all()) for peak in self.peaks)

    def has_enough_like(self, c: Array) -> bool:
        """Whether a run in a valley would only find one more copy."""
        return not self.mirroring and self._copies(c) >= self._most_copies

    def add(self, arrival: Arrival | None) -> bool:
        """Keep the end of a run, if it is new."""
        if arrival is None:
            return False
        model, c, soft = self.model, arrival.v, abs(arrival.firmness) < SOFT
        norms, near = self._norms(c), _SAME_IN_VALLEY if arrival.step > TOLERANCE else _SAME
        if (self.distances(c) <= near * max(norms[0], _SAME * self.repulsion)).any():
            return False
        original = not self.mirroring and not (soft and self._copies(c))
        self.peaks.append(Peak(c, norms, model.morse_index(c), model.excess(c), soft, original))
        self.moments, self._squares = np.vstack([self.moments, model.mass(c)]), np.append(self._squares, norms[0] ** 2)
        return True
