"""Pointwise bounds on the PDE's solutions: a range that holds them all, and whether each lies in `u_range`."""

from mpi4py import MPI

import numpy as np

from ..certificate.a_priori import edges_around
from ..certificate.boxes import Boxes
from ..certificate.margins import SAFETY
from ..discrete.semilinear import semilinear
from ..fiber.walker import FiberWalker
from ..formulas import intervals as iv
from ..formulas import tails
from ..formulas.intervals import Interval
from ..support.arrays import Array
from ..support.parallel import anywhere, extent, total
from .cells import WholeCells, hull
from .scope import NotCovered, TooCoarse, diffusion_of

#: By the dimension: C in the Faber-Krahn inequality lambda_1 >= C / measure^(2/dim), with Dirichlet conditions.
_FABER_KRAHN = {1: np.pi**2, 2: np.pi * 2.4048**2, 3: np.pi**2 * (4 * np.pi / 3) ** (2 / 3)}
#: By the dimension: the square of the L2 norm of the kernel of (k^2 - Laplace)^-1 is this times k^(dim - 4).
_KERNEL = {2: 1 / (4 * np.pi), 3: 1 / (8 * np.pi)}
#: The margins within which values count as near an end, as multiples of the mean error.
_MARGINS = np.geomspace(1, 1e4, 25)


def barriers(cells: WholeCells, comm: MPI.Comm) -> tuple[float, float]:
    """Narrow the cells' range to constant sub- and supersolutions, beyond which N pulls u back for every x.

    By the maximum principle no solution passes them.
    """
    N = cells.f.f
    spans = [Interval(extent(comm, span.lo)[0], extent(comm, span.hi)[1]) for span in N.ranges]
    lift = Interval(*extent(comm, cells.lift.ravel()))
    edges = edges_around(*cells.f.u_range or (-np.inf, np.inf), lift)
    values = Interval(*map(np.array, N.enclosure(Interval(edges[:-1], edges[1:]), spans)))
    for box, start in ((0, edges[1]), (-1, edges[-2])):
        if np.isinf(edges[box]):
            values.lo[box], values.hi[box] = N.on_tail(tails.ray(start), spans).range
    up, down = (edges[1:] < lift.lo) & (values.lo > 0), (edges[:-1] > lift.hi) & (values.hi < 0)
    # One box more, so that N pulls back at the ends themselves.
    first, last = int(np.argmin(up)) - 1, len(down) + 1 - int(np.argmin(down[::-1]))
    return float(edges[max(first, 0)]), float(edges[min(last, len(edges) - 1)])


class Range:
    """Decides whether a solution of the cut-off PDE stays in the range, and so solves the user's PDE. Collective.

    Args:
        cells: The enclosures of N, with the range.
        walker: The fiber.
        first: A lower bound on the PDE's first eigenvalue.
        everywhere: Whether the whole boundary has a Dirichlet condition.
    """

    def __init__(self, cells: WholeCells, walker: FiberWalker, first: float, everywhere: bool) -> None:
        self._cells, self._walker, self._space = cells, walker, walker.split.space
        self._first, self._everywhere = first, everywhere
        self._diffusion = diffusion_of(self._space)
        self._ends = [(side, end) for side, end in zip((-1, 1), cells.f.u_range or ()) if np.isfinite(end)]

    def heights(self, tau: float, force: float, steepest: float) -> Boxes | None:
        """Enclose the coordinates of T_h N(u) for all solutions u in the range, or return None unless that is finite.

        `force` bounds the L2 norm of N at the lift, and `steepest` bounds |df/du|.
        """
        if len(self._ends) < 2:
            return None
        cells, space, split = self._cells, self._space, self._walker.split
        (_, lo), (_, hi) = self._ends
        lift = semilinear(self._walker.equation).scalar_f.lift
        middle = space.matrix_free.load_vector(lo / 2 + hi / 2 - (0.0 if lift is None else lift))
        # |phi| is convex on each cell, so the mean at the vertices bounds its own.
        masses = total(space.comm, abs(cells.at_vertices(split.phi)).mean(axis=1) @ cells.sizes)
        distance = cells.norm(np.maximum(hi - cells.lift, cells.lift - lo).max(axis=0))
        halves = (hi / 2 - lo / 2) * masses + tau * (force + steepest * distance)
        return Boxes(space.dofs.gram(middle[None], split.phi), halves[None]).rounded()

    def holds(self, v: Array, beta: float, force: float) -> bool:
        """Say whether the solution within beta of lift + v stays in the range. `force` bounds the L2 norm of its N.

        If that cannot be decided, `TooCoarse` or `NotCovered` is raised.
        """
        u = hull(self._cells.lift + self._cells.at_vertices(v[None])[0])
        undecided = outside = False
        for side, end in self._ends:
            excess = Interval(u.lo - end, u.hi - end) if side > 0 else Interval(end - u.hi, end - u.lo)
            if self._cells.norm(np.maximum(excess.lo, 0.0)) > SAFETY * beta:
                return False
            outside |= bool((excess.hi > 0).any())
            undecided |= not (self._stays_clear(excess, beta, force) or self._is_held_back(side, end, excess, beta))
        if undecided and self._space.dim > 1 and not self._everywhere and not anywhere(self._space.comm, outside):
            raise NotCovered(
                "Where part of the boundary has no Dirichlet condition, the argument cannot show that a solution "
                "keeps to u_range."
            )
        if undecided:
            raise TooCoarse(
                "a solution comes too near an end of u_range to tell whether it leaves it, which a wider range may cure"
            )
        return True

    def _stays_clear(self, excess: Interval, beta: float, force: float) -> bool:
        """Say whether a bound in the maximum norm keeps u from an end, which the computed p passes by `excess`.

        w = (u - max p)+ has (k^2 - Laplace) w <= |N|/D + k^2 w for every k, so the maximum principle bounds it.
        """
        dim = self._space.dim
        clearance = -float(extent(self._space.comm, excess.hi)[1])
        if not beta:
            return clearance >= 0
        if dim == 1:  # whatever the conditions, D |w'|^2 <= |N| |w|, and Agmon's inequality holds
            squared = beta / self._shortest_piece() + 2 * np.sqrt(force / self._diffusion) * np.sqrt(beta)
            return bool(SAFETY * np.sqrt(beta) * np.sqrt(squared) <= clearance)
        if not self._everywhere:
            return False
        source = force / self._diffusion + beta / self._space.quadrature.volume ** (2 / dim)  # never 0
        k = np.sqrt((4 - dim) * source / (dim * beta))
        return bool(SAFETY * np.sqrt(_KERNEL[dim]) * k ** (dim / 2 - 2) * (source + k**2 * beta) <= clearance)

    def _shortest_piece(self) -> float:
        """Return a lower bound on the length of each connected component of a mesh in one dimension."""
        topology, comm = self._space.V.mesh.topology, self._space.comm
        # On a line, a piece with no overlapping cells is a path, and has one vertex more than it has cells.
        connected = topology.index_map(0).size_global == topology.index_map(1).size_global + 1
        return float(self._space.quadrature.volume if connected else extent(comm, self._cells.sizes)[0])

    def _is_held_back(self, side: int, end: float, excess: Interval, beta: float) -> bool:
        """Say whether the maximum principle keeps u from passing an end at which N does not push outwards.

        u could pass it only on a set whose first eigenvalue is below df/du at that end. That eigenvalue is bounded by
        the domain's, and by the Faber-Krahn inequality.
        """
        cells, comm, dim = self._cells, self._space.comm, self._space.dim
        push = cells.signs_at(end)
        if anywhere(comm, not np.all(push.hi <= 0 if side > 0 else push.lo >= 0)):
            return False
        slopes = cells.slopes_on(iv.exactly(np.full(len(excess.lo), end)))
        slope = float(extent(comm, np.broadcast_to(slopes.hi, excess.lo.shape))[1])
        if slope < self._first:
            return True
        margins = _MARGINS * beta / np.sqrt(self._space.quadrature.volume)
        near = total(comm, np.array([cells.sizes[excess.hi > -margin].sum() for margin in margins]))
        measure = (near + (beta / margins) ** 2).min()
        return self._everywhere and bool(SAFETY * slope * measure ** (2 / dim) < self._diffusion * _FABER_KRAHN[dim])
