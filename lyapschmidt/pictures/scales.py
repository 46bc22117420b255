"""The colour scales of the solutions: a common one, and a separate one for each solution that would look flat on it."""

from dataclasses import dataclass

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, Normalize

from ..support.arrays import TINY, Array

#: Values count as having one sign if those of the other sign stay below this fraction of the largest magnitude.
_ONE_SIGN = 1e-3
#: A solution that varies by less than this fraction of the common scale gets its own scale.
_SMALL = 0.08
#: A solution that varies by no more than this fraction of its largest magnitude is constant, up to the solver's error.
_CONSTANT = 1e-8


@dataclass(frozen=True)
class Scale:
    """The range of values from `lo` to `hi`, and the colour map that shows it."""

    lo: float
    hi: float
    cmap: str | Colormap

    @classmethod
    def of(cls, values: Array, cmap: str | Colormap | None) -> "Scale":
        """The scale that suits these values, in the colours `cmap` if that is given.

        Values that stay away from 0, as temperatures in kelvin do, get their own range. Otherwise the scale starts at 0
        or is symmetric about it, and by default positive values are red and negative ones blue.
        """
        lo, hi = float(values.min()), float(values.max())
        if max(lo, -hi) > hi - lo and not is_constant(values):
            return cls(lo, hi, cmap or "viridis")
        size = max(hi, -lo) or 1.0
        if lo >= -_ONE_SIGN * size and hi > 0:
            return cls(0.0, size, cmap or "Reds")
        if hi <= _ONE_SIGN * size and lo < 0:
            return cls(-size, 0.0, cmap or "Blues_r")
        return cls(-size, size, cmap or "RdBu_r")

    @property
    def colours(self) -> ScalarMappable:
        """The map from values to colours."""
        return ScalarMappable(Normalize(self.lo, self.hi), self.cmap)

    def levels(self, count: int, values: Array) -> Array:
        """Of `count` evenly spaced contour levels inside the scale, those that the values cross, unless constant."""
        levels = np.linspace(self.lo, self.hi, count + 2)[1:-1]
        return levels[(levels > values.min()) & (levels < values.max()) & (not is_constant(values))]


def is_constant(values: Array) -> bool:
    """Whether max - min of the values is negligible relative to their largest magnitude."""
    return bool(np.ptp(values) <= _CONSTANT * abs(values).max())


def without_noise(values: Array) -> Array:
    """Set to 0 each unknown that is no larger than the solver's error. The shape is (unknowns, solutions, nodes)."""
    sizes = abs(values).max(axis=2)
    relative = sizes / (sizes.max(axis=1, keepdims=True) + TINY)
    return values * (relative >= _CONSTANT * relative.max(axis=0))[..., None]


def scales_for(solutions: Array, cmap: str | Colormap | None) -> tuple[Scale, list[Scale | None]]:
    """The common scale of the rows of `solutions`, and for each row its own scale if it needs one, or else None."""
    common = Scale.of(solutions, cmap)
    small = (np.ptp(row) < _SMALL * (common.hi - common.lo) and not is_constant(row) for row in solutions)
    return common, [Scale.of(row, cmap) if own else None for row, own in zip(solutions, small)]
