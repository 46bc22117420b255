"""A set of functions that are bounded at every point, but for a small distance in L2: step 1 of the argument."""

from dataclasses import dataclass, replace

import numpy as np

from ...formulas import intervals as iv
from ...formulas.intervals import Interval
from ...support.arrays import Array
from ..boxes import Boxes
from .medium import Medium

#: A finite stand-in for an infinite bound, which could not be interpolated. A range as wide overflows in any norm.
_HUGE = 1e300


@dataclass(frozen=True)
class Tube:
    """The functions v = Phi a + tail + w with |w| <= distance in L2, whose part Phi a lies between bounds at the sites.

    A few of the heights a are *held*: the first in the order of `Medium.order`. These lie in one of the cells.
    """

    bounds: Interval
    tail: Array
    distance: float
    cells: Boxes
    guess: Array | None = None
    """The heights that a solution in the tube is expected to have."""
    fresh: bool = False
    """Whether it is only known that v is within `distance` of some function between the bounds."""

    @classmethod
    def of_range(cls, medium: Medium) -> "Tube":
        """Return the tube of all the solutions in a finite range."""
        anything = np.full(medium.modes.at_sites.shape[1], _HUGE)
        return cls.around(medium, Interval(-anything, anything), 0.0)

    @classmethod
    def of_size(cls, medium: Medium, size: float) -> "Tube":
        """Return the tube of the solutions whose L2 norm is at most this."""
        radius = size * medium.modes.amplitude
        return replace(cls.around(medium, Interval(-radius, radius), size), fresh=False)

    @classmethod
    def around(cls, medium: Medium, bounds: Interval, distance: float) -> "Tube":
        """Return the tube of the solutions that are within a distance of a function between bounds at the sites."""
        tail, cell = medium.modes.space.dofs.zeros()[0], Boxes(np.empty((1, 0)), np.empty((1, 0)))
        return cls(bounds, tail, distance, cell, fresh=True)

    def values(self, medium: Medium) -> Interval:
        """Return the bounds at the sites on Phi a + tail."""
        return iv.add(self.bounds, iv.exactly(medium.modes.sites_of(self.tail[None])[0]))

    def width(self, medium: Medium) -> float:
        """Return the L2 norm of the radius of the bounds on v, within the range. Collective."""
        lo, hi = medium.within_range(medium.enclosure(self.values(medium)))
        return float(medium.modes.norms(hi - lo)) / 2

    @property
    def held(self) -> int:
        """The number of held heights."""
        return self.cells.centres.shape[1]

    def holding(self, ends: Interval) -> "Tube":
        """Return the same tube with one more height held, which has an interval for each cell or one for all."""
        new = (np.broadcast_to(z, len(self.cells)) for z in (ends.middle, ends.radius))
        return replace(self, cells=Boxes(*map(np.column_stack, zip((self.cells.centres, self.cells.halves), new))))
