"""The range of values that each solution is drawn on: one for all, but for those that it would hide."""

from dataclasses import dataclass

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, Normalize

from ..support.arrays import Array

#: Values have an offset, as temperatures in kelvin do, if they keep farther from 0 than this many times their spread.
_OFFSET = 1.0
#: Values have one sign if those of the other stay below this share of them.
_ONE_SIGN = 1e-3
#: A solution that varies by less than this share of the common scale gets its own.
_SMALL = 0.08
#: One that varies by less than this share of its values is a constant, but for the error of the solve.
_CONSTANT = 1e-8


@dataclass(frozen=True)
class Scale:
    """From `lo` to `hi`, in these colours."""

    lo: float
    hi: float
    cmap: str | Colormap

    @classmethod
    def of(cls, values: Array, cmap: str | Colormap | None) -> "Scale":
        """The one that suits these values. Unless colours are given, positive values are red and negative ones blue."""
        lo, hi = float(values.min()), float(values.max())
        if max(lo, -hi) > _OFFSET * (hi - lo) and not is_constant(values):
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
        """Those of this many evenly spaced ones that the values cross."""
        levels = np.linspace(self.lo, self.hi, count + 2)[1:-1]
        return levels[(levels > values.min()) & (levels < values.max()) & (not is_constant(values))]


def is_constant(values: Array) -> bool:
    """Whether they are all one number."""
    return bool(np.ptp(values) <= _CONSTANT * abs(values).max())


def scales_for(solutions: Array, cmap: str | Colormap | None) -> tuple[Scale, list[Scale | None]]:
    """The common scale of the rows, and for each that it would show as flat, its own."""
    common = Scale.of(solutions, cmap)
    small = (np.ptp(row) < _SMALL * (common.hi - common.lo) and not is_constant(row) for row in solutions)
    return common, [Scale.of(row, cmap) if own else None for row, own in zip(solutions, small)]
