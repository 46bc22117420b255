"""Pointwise bounds on the PDE's solutions: a range that holds them all, and whether each lies in `u_range`."""

from mpi4py import MPI

import numpy as np

from ..certificate.a_priori import edges_around
from ..certificate.boxes import Boxes
from ..certificate.margins import SAFETY
from ..formulas import intervals as iv
from ..formulas import tails
from ..formulas.intervals import Interval
from ..support.arrays import Array
from ..support.parallel import anywhere, extent, total
from .boundary import Boundary
from .cells import WholeCells
from .errors import Forces
from .level_sets import LevelSets
from .scope import TooCoarse
from .simplices import linear_range

#: The distances to an end within which a solution is shown to stay, as fractions of the room that it has.
_RISES = 0.5 ** np.arange(45)
#: No more room is used than this many times the size of the values.
_FAR = 1e3
#: The margins within which values count as near an end, as multiples of the mean error.
_MARGINS = np.geomspace(1, 1e4, 25)


def barriers(cells: WholeCells, boundary: Boundary, comm: MPI.Comm) -> tuple[float, float]:
    """Narrow the cells' range to constant sub- and supersolutions, beyond which N and the boundary pull u back.

    By the maximum principle no solution passes them.
    """
    N = cells.f.f
    spans = [Interval(extent(comm, span.lo)[0], extent(comm, span.hi)[1]) for span in N.ranges]
    lift = Interval(*extent(comm, cells.lift.ravel()))
    edges, levels = edges_around(*cells.f.u_range or (-np.inf, np.inf), lift), iv.hull(lift, boundary.levels())
    values = Interval(*map(np.array, N.enclosure(Interval(edges[:-1], edges[1:]), spans)))
    for box, start in ((0, edges[1]), (-1, edges[-2])):
        if np.isinf(edges[box]):
            values.lo[box], values.hi[box] = N.on_tail(tails.ray(start), spans).range
    up, down = (edges[1:] < levels.lo) & (values.lo > 0), (edges[:-1] > levels.hi) & (values.hi < 0)
    # One box more, so that N pulls back at the ends themselves.
    first, last = int(np.argmin(up)) - 1, len(down) + 1 - int(np.argmin(down[::-1]))
    return float(edges[max(first, 0)]), float(edges[min(last, len(edges) - 1)])


class Range:
    """Decides whether a solution of the cut-off PDE stays in the range, and so solves the user's PDE. Collective."""

    def __init__(self, forces: Forces, boundary: Boundary, level_sets: LevelSets) -> None:
        self._forces, self._cells, self._space = forces, forces.cells, forces.equation.space
        self._boundary, self._level_sets = boundary, level_sets
        self._ends = [(side, end) for side, end in zip((-1, 1), self._cells.f.u_range or ()) if np.isfinite(end)]

    def heights(self, phi: Array, steepest: float) -> Boxes | None:
        """Enclose the coordinates on some modes of all solutions in the range, or return None unless that is finite.

        `steepest` bounds |df/du|.
        """
        if len(self._ends) < 2:
            return None
        cells, space = self._cells, self._space
        (_, lo), (_, hi) = self._ends
        middle = space.matrix_free.load_vector(lo / 2 + hi / 2 - cells.at_points(cells.lift))
        # |phi| is convex on each cell, so its interpolant bounds it.
        masses = total(space.comm, cells.mean(abs(cells.at_vertices(phi))) @ cells.sizes)
        distance = cells.norm(np.maximum(hi - cells.lift, cells.lift - lo).max(axis=0))
        force = self._forces.of_points(space.dofs.zeros())[1][0]
        halves = (hi / 2 - lo / 2) * masses + self._forces.tau * (force + steepest * distance)
        return Boxes(space.dofs.gram(middle[None], phi), halves[None]).rounded()

    def holds(self, v: Array, beta: float) -> bool:
        """Say whether the solution within beta of lift + v stays in the range. Raise `TooCoarse` if that is open."""
        u = linear_range(self._cells.lift + self._cells.at_vertices(v[None])[0])
        undecided = False
        for side, end in self._ends:
            excess = Interval(u.lo - end, u.hi - end) if side > 0 else Interval(end - u.hi, end - u.lo)
            if self._cells.norm(np.maximum(excess.lo, 0.0)) > SAFETY * beta:
                return False
            undecided |= not (self._stays_clear(side, end, u, beta) or self._is_held_back(side, end, excess, beta))
        if undecided:
            raise TooCoarse(
                "a solution comes too near an end of u_range to tell whether it leaves it, which a wider range may cure"
            )
        return True

    def _farthest_given(self, side: int) -> float:
        """Return the greatest of side times the Dirichlet values. It is -inf if there are none."""
        return float(self._boundary.values.hi if side > 0 else -self._boundary.values.lo)

    def _stays_clear(self, side: int, end: float, p: Interval, beta: float) -> bool:
        """Say whether a bound in the maximum norm keeps u from an end. `p` has the computed values on each cell."""
        cells, comm = self._cells, self._space.comm
        level = side * max(float(extent(comm, p.hi if side > 0 else -p.lo)[1]), self._farthest_given(side))
        clearance = side * (end - level)
        if not (beta and clearance > 0):
            return not beta and clearance >= 0
        lo, hi = cells.values_on(iv.exactly(np.full(len(p.lo), level)))
        source = float(extent(comm, np.nan_to_num(np.ravel(hi if side > 0 else -lo), nan=np.inf))[1])
        rises = min(clearance, _FAR * (abs(level) + self._forces.equation.scale)) * _RISES
        return self._level_sets.stays_within(rises, beta, source, cells.slopes[1], self._boundary.inflow(side, level))

    def _is_held_back(self, side: int, end: float, excess: Interval, beta: float) -> bool:
        """Say whether the maximum principle keeps u from passing an end at which nothing pushes it outwards.

        u could pass it only on a set whose first eigenvalue is below df/du at that end, and that set is small.
        """
        cells, comm = self._cells, self._space.comm
        push = cells.signs_at(end)
        if anywhere(comm, not np.all(push.hi <= 0 if side > 0 else push.lo >= 0)):
            return False
        if self._boundary.inflow(side, end) > 0 or self._farthest_given(side) > side * end:
            return False
        slopes = cells.slopes_on(iv.exactly(np.full(len(excess.lo), end)))
        slope = float(extent(comm, np.broadcast_to(slopes.hi, excess.lo.shape))[1])
        margins = _MARGINS * beta / np.sqrt(self._space.quadrature.volume)
        near = total(comm, np.array([cells.sizes[excess.hi > -margin].sum() for margin in margins]))
        return bool(slope < self._level_sets.eigenvalues(near + (beta / margins) ** 2).max())
