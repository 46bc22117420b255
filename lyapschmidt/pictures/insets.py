"""The solutions along the branches of a diagram that get a small picture. Choosing them needs no Matplotlib."""

from typing import NamedTuple

import numpy as np

from ..meshes.cells import Cells
from ..records.diagram import DiagramRecord, by_class
from ..storage.functions import Stored
from ..storage.vtu import straight_grid
from ..support.arguments import as_count
from ..support.arrays import TINY, lengths

#: No more solutions are shown than this.
_MOST = 40
#: A solution lies between these fractions of its part of a branch, which the golden section spreads evenly.
_OFFSETS, _GOLDEN = (0.45, 0.95), 0.618
#: A chosen point keeps this far from the special points, as a fraction of the axes.
_CLEARANCE = 0.04


class Inset(NamedTuple):
    """A point of a branch, with its solution as rank 0 has it."""

    branch: int
    point: int
    stored: Stored

    @property
    def grid(self) -> Cells:
        """The solution on straight cells."""
        return straight_grid(self.stored.cells, self.stored.element, self.stored.values)


def most_positive(diagram: DiagramRecord, positions: list[int]) -> int:
    """Return the branch that stands for a symmetry class. Of u and -u, that is the more positive one."""
    sums = [np.mean(diagram.branches[n].max + diagram.branches[n].min) for n in positions]
    size = max(float(diagram.branches[positions[0]].l2_norm.max()), TINY)
    return positions[int(np.argmax(np.round(np.array(sums) / size, 2)))]


def insets_of(diagram: DiagramRecord, count: int) -> list[Inset]:
    """Gather `count` solutions, evenly spread, from one branch of each class other than u = 0. Collective."""
    chosen: list[tuple[int, int]] = []
    for positions in by_class(diagram.branches) if as_count(count, "insets", 0) else ():
        branch = diagram.branches[number := most_positive(diagram, positions)]
        if branch.l2_norm.any():
            path = np.column_stack([branch.parameter / np.ptp(diagram.range), branch.l2_norm / branch.l2_norm.max()])
            along = np.append(0.0, np.cumsum(lengths(np.diff(path, axis=0))))
            # The offset differs from class to class, so that the points of neighbouring branches lie apart.
            offset = np.interp(_GOLDEN * len(chosen) % 1, [0, 1], _OFFSETS)
            wanted = along[-1] * (np.arange(count) + offset) / count
            special = along[np.isin(branch.parameter, [point.parameter for point in diagram.special_points])]
            on_a_marker = (abs(along[:, None] - special) < _CLEARANCE).any(axis=1)
            points = np.argmin(abs(along - wanted[:, None]) + along[-1] * on_a_marker, axis=1)
            chosen += [(number, int(point)) for point in np.unique(points)]
    functions = ((number, point, diagram.branches[number].solution(point).u) for number, point in chosen[:_MOST])
    return [Inset(number, point, Stored.gathered(u.function_space, [u])) for number, point, u in functions]
