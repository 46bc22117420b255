"""Starts that give each unknown an amplitude of its own, drawn from its range.

A ray scales all the unknowns alike, and finds its balance from an energy. In a system, or with gradient terms, the
solutions need not lie near any such point.
"""

from dataclasses import dataclass

import numpy as np

from ..nonlinear.system import EllipticSystem
from ..support.arrays import Array

#: The fractions of the draws in which an unknown keeps its base, is flat, or takes its amplitude evenly from its range.
_LEFT_ALONE, _FLAT, _EVEN = 0.15, 0.35, 0.6
#: Any other amplitude lies between these multiples of the equation's scale.
_MULTIPLES = 0.1, 100.0
#: An unknown that is not flat mixes up to so many of its lowest modes.
_MOST_MODES = 6


@dataclass(frozen=True)
class Box:
    """The unknowns of a system's vectors, and their ranges."""

    masks: Array
    """A row for each unknown, which is 1 at its entries and 0 at the others."""
    plateau: Array
    """A vector that is 0 where u is given, and positive elsewhere. Its maximum is 1 for each unknown."""
    ends: Array
    """The vectors at the lower and the upper ends of the ranges. Their entries may be infinite."""

    def start(self, system: EllipticSystem, modes: Array, base: Array, rng: np.random.Generator) -> Array:
        """Draw a start. The draws do not depend on how many entries a rank has."""
        start = base.copy()
        for mask in self.masks[rng.random(len(self.masks)) > _LEFT_ALONE]:
            own = mask > 0
            lo, hi = self.ends[:, own]
            amplitude = rng.choice([-1, 1]) * system.scale * np.exp(rng.uniform(*np.log(_MULTIPLES)))
            level, swing = rng.random(2)
            is_bounded = np.isfinite(system.largest(np.where(own, self.ends[1] - self.ends[0], 0.0)))
            if rng.random() < _EVEN and is_bounded:
                middle, amplitude = lo + level * (hi - lo), swing * (hi - lo) / 2
            else:
                middle = np.where((lo <= amplitude) & (amplitude <= hi), amplitude, -amplitude) * (level > _FLAT)
            shape = self._shape(system, modes * mask, rng)[own] * (rng.random() > _FLAT)
            start[own] = np.clip(middle * self.plateau[own] ** rng.random() + amplitude * shape, lo, hi)
        return start

    def _shape(self, system: EllipticSystem, modes: Array, rng: np.random.Generator) -> Array:
        """Return a mixture of some of the lowest modes that are not 0, with the maximum norm 1."""
        norms = np.array([system.largest(mode) for mode in modes])
        modes = (modes / np.maximum(norms, norms.max() / 100)[:, None])[norms > norms.max() / 100][:_MOST_MODES]
        if not len(modes):
            return self.plateau
        chosen = modes[rng.permutation(len(modes))[: round(len(modes) ** rng.random())]]
        mixture = rng.standard_normal(len(chosen)) @ chosen
        return mixture / system.largest(mixture)
