"""The PDE as tubes see it, with N enclosed over whole cells: "Large fibers" in `docs/explanation/pde.md`."""

from collections.abc import Iterable, Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..accuracy.prolongation import Prolongation
from ..certificate.tubes.chords import Chord, Lines, scalar_chord
from ..certificate.tubes.medium import Medium, Tangent
from ..certificate.tubes.modes import LowModes
from ..certificate.tubes.tube import Tube
from ..formulas import intervals as iv
from ..formulas.intervals import Interval
from ..support.arrays import ROUNDING, Array
from ..support.parallel import extent, total
from ..symmetry.permutations import Permutation
from .errors import Forces
from .simplices import linear_range

#: Two tubes go to the next mesh as one if that is at most this many times as wide as the first.
_WIDER = 1.5


class CellMedium(Medium):
    """The equation of the PDE's solutions. Bounds on u, and the slopes of the lines, are constant on each cell."""

    def __init__(self, forces: Forces, modes: LowModes) -> None:
        super().__init__(forces.equation, modes, forces.tau, forces.of_data)
        self._forces, self._cells, self._space = forces, forces.cells, modes.space
        self.load = forces.rest_of_load
        self._lift = self._cells.at_points(self._cells.lift)

    def _spread(self, of_cells: Array) -> Array:
        """Turn a value for each cell into values at the points."""
        return np.repeat(of_cells, len(self._space.quadrature.points))

    def _means(self, at_points: Array) -> Array:
        return at_points.reshape(-1, len(self._space.quadrature.points)).mean(axis=1)

    def enclosure(self, bounds: Interval) -> Interval:
        lo, hi = self._cells.lift + self._cells.at_vertices(np.array(bounds))
        return Interval(*(self._spread(end) - self._lift for end in (lo.min(axis=0), hi.max(axis=0))))

    def chord(self, centre: Array, radius: Array, guess: Array | None) -> Chord:
        cells, shift = self._cells, self._space.shift
        middle, radius = self._means(centre + self._lift), self._means(radius)
        radius = radius + ROUNDING * abs(middle)
        guess = None if guess is None else self._means(guess + self._lift)
        at_centroids = scalar_chord(cells.at_centroids, middle, radius, guess, cells.slopes)
        tilt, error = cells.variation_in_x(middle, radius)
        added = self._spread(shift * (middle - self._forces.offset)) + cells.at_points(tilt)

        def at_points(lines: Lines) -> Lines:
            value, slope, error, opening = map(self._spread, (lines.value, lines.slope, lines.error, lines.opening))
            return Lines(value + added, slope[None, None] + shift, error, opening)

        strip, sector, wedge = at_centroids.strip, at_centroids.sector, at_centroids.wedge
        remainder = self._spread(at_centroids.remainder + error)
        return Chord(at_points(strip), at_points(sector), wedge and at_points(wedge), remainder)

    def tangent(self, v: Array) -> Tangent:
        cells = self._cells
        u = cells.lift + cells.at_vertices(v[None])[0]
        slope = np.mean(cells.slopes_on(linear_range(u)), axis=0) + np.zeros(u.shape[1])

        def deviation(radius: Array, excess: float) -> Array:
            near = cells.at_vertices(radius[None])[0] + excess
            lo, hi = cells.slopes_on(Interval((u - near).min(axis=0), (u + near).max(axis=0)))
            return self._spread(np.maximum(hi - slope, slope - lo))

        quadrature, force = self._forces.of_points(v[None])
        matrix = self._spread(slope + self._space.shift)[None, None]
        return Tangent(matrix, deviation, self.residual(v) + float(quadrature[0]), float(force[0]))


class Leftovers:
    """Tubes that hold all the solutions in the range, in a form that can go to a finer mesh. Collective.

    Args:
        medium: The equation on their mesh.
        tubes: The tubes that were not shown to be empty.
        symmetries: The symmetries whose images of those tubes were left out.
    """

    def __init__(self, medium: Medium, tubes: Iterable[Tube], symmetries: Sequence[Permutation]) -> None:
        dofs, lift = medium.modes.space.dofs, medium.equation.lift
        self._bounds: list[Interval] = []
        self._distances: list[float] = []
        self._widest: list[float] = []
        """For each, the greatest sum of the widths at the nodes that it may grow to."""
        for tube in sorted(tubes, key=lambda tube: -tube.width(medium)):
            bounds = tube.values(medium)
            for image in (bounds, *(Interval(symmetry(bounds.lo), symmetry(bounds.hi)) for symmetry in symmetries)):
                self._add(image, tube.distance, dofs.comm)
        self._ends = [[dofs.function(end, lift) for end in bounds] for bounds in self._bounds]

    def _add(self, bounds: Interval, distance: float, comm: MPI.Comm) -> None:
        """Add a tube: as a part of one that it hardly widens, or else on its own."""
        hulls = [*(iv.hull(known, bounds) for known in self._bounds), bounds]
        *widths, own = total(comm, np.array([np.sum(z.hi - z.lo) for z in hulls]))
        if fits := [number for number, width in enumerate(widths) if width <= self._widest[number]]:
            self._bounds[fits[0]], self._distances[fits[0]] = hulls[fits[0]], max(self._distances[fits[0]], distance)
        else:
            self._bounds.append(bounds)
            self._distances.append(distance)
            self._widest.append(_WIDER * own)

    def __len__(self) -> int:
        return len(self._ends)

    def prolong(self, prolongation: Prolongation) -> None:
        """Move the bounds to a finer mesh."""
        self._ends = [[prolongation.function(u, fem.Function(prolongation.V)) for u in ends] for ends in self._ends]

    def tubes(self, medium: Medium, heavier: float) -> list[Tube]:
        """Return the tubes on the present mesh, whose weight is at most `heavier` times that of their own."""
        space, lift = medium.modes.space, medium.equation.lift
        given = 0.0 if lift is None else lift.x.array[space.dofs.boundary]
        tubes = []
        for ends, distance in zip(self._ends, self._distances):
            # The new mesh has other values on the Dirichlet boundary, where a tube has no room.
            moved = extent(space.comm, abs(ends[0].x.array[space.dofs.boundary] - given))[1].clip(0.0)
            bounds = Interval(*(space.dofs.vector(u, lift) for u in ends))
            tubes.append(Tube.around(medium, bounds, np.sqrt(heavier) * distance + moved * space.root_volume))
        return tubes
