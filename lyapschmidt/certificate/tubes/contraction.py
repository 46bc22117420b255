"""The step that shrinks a tube without losing a solution: steps 4 and 5 of the argument."""

import numpy as np

from ...formulas import intervals as iv
from ...formulas.intervals import Interval
from ...support.arrays import ROUNDING, TINY, Array, lengths, vecdot
from ...support.errors import ConvergenceError
from ...support.parallel import anywhere
from ..boxes import Boxes
from ..margins import ACCUMULATED_ROUNDING, SAFETY, WALL_MARGIN
from .medium import Medium
from .projection import Projection
from .quadrics import Ellipsoids
from .tube import Tube

#: The cells are bisected until there are `_CELLS` of them, for at most `_ROUNDS` rounds.
_CELLS, _ROUNDS = 128, 10
#: The bounds are computed for this many sites at once.
_BLOCK = 256


def contracted(medium: Medium, tube: Tube, walls: Array) -> "Contraction | None":
    """Apply the equation to a tube. None means it has no solution in the range whose heights a have walls @ a >= 0."""
    unclipped = medium.enclosure(tube.values(medium))
    values = medium.within_range(unclipped)
    excess = np.maximum(unclipped.lo - medium.range.hi, medium.range.lo - unclipped.hi)
    outside = np.maximum(excess - ACCUMULATED_ROUNDING * abs(values.lo), 0.0)
    if medium.modes.norms(outside) > SAFETY * tube.distance + medium.slack:
        return None
    projection = Projection(medium, tube, values)
    contraction = Contraction(medium, tube, projection, walls)
    return contraction if len(contraction.cells) else None


class Contraction:
    """The cells of a tube that may still hold a solution, with an ellipsoid over each. Every call is collective."""

    def __init__(self, medium: Medium, tube: Tube, projection: Projection, walls: Array) -> None:
        self._medium, self._modes, self.projection = medium, medium.modes, projection
        self._margin = ACCUMULATED_ROUNDING * projection.size + medium.slack
        self.tube = tube
        """The tube that was given, perhaps with more heights held."""
        self._families = self._solved()
        self._held, cells = medium.order[: self.tube.held], self.tube.cells
        known = Interval(cells.centres - cells.halves, cells.centres + cells.halves)
        lo, hi = iv.meet(known, self._by_the_bounds(self._held))
        cells = Boxes((lo + hi) / 2 - projection.x[self._held], (hi - lo) / 2 + self._margin)
        self.cells = self._kept(cells[~(lo > hi).any(axis=1)])
        """The boxes that hold the offsets y of the held heights."""
        if len(self.cells):
            self._bisect(walls)
        if len(self.cells):
            self._bound_the_tail()
            self._at_sites = self._family.extent(self._modes.at_sites)

    def _by_the_bounds(self, numbers: Array) -> Interval:
        """Enclose the heights on the modes with these numbers, from the bounds on v alone."""
        modes, projection = self._modes, self.projection
        spread = modes.integrals(modes.between(abs(modes.at_sites[numbers])) * projection.radius)
        spread += self.tube.distance + projection.off_mesh + self._margin
        return Interval(projection.x[numbers] - spread, projection.x[numbers] + spread)

    def _solved(self) -> list[Ellipsoids]:
        """Solve each inequality that bounds the free heights. Hold more heights until one does."""
        while True:
            held, free = np.split(self._medium.order, [self.tube.held])
            if families := [family for H in self.projection.forms if (family := Ellipsoids.of(H, held))]:
                return families
            self.tube = self.tube.holding(self._by_the_bounds(free[:1]))

    def _kept(self, cells: Boxes) -> Boxes:
        """Return the cells that no family excludes, and choose the family that has the smallest ellipsoids."""
        squares = np.array([family.squared_radii(cells) for family in self._families])
        kept = ~(squares < 0).any(axis=0)
        sizes = squares[:, kept].sum(axis=1) * [np.sum(family.axes**2) for family in self._families]
        self._family = self._families[int(np.argmin(sizes))]
        return cells[kept]

    def _bisect(self, walls: Array) -> None:
        """Test the cells and bisect those that are left, until there are enough."""
        modes, x = self._modes, self.projection.x
        self._bound_the_tail()
        rows, centres, slack = self._linear_constraints()
        widths = modes.integrals(abs(self._family.tangents.T @ modes.at_points) * self.projection.radius) + TINY
        cells = self.cells
        for turn in range(_ROUNDS):
            if turn:
                cells = cells.halved(widths)
                cells = Boxes(cells.centres, cells.halves + ROUNDING * self.projection.size)
            cells = cells[~(abs(cells.centres @ rows + centres) > cells.halves @ abs(rows) + slack).any(axis=1)]
            cells = self._kept(cells)
            if len(walls):
                inside = self._family.largest(walls.T, cells) + walls @ x + WALL_MARGIN * self.projection.size
                cells = cells[~(inside < 0).any(axis=1)]
            if not 0 < len(cells) < _CELLS or not len(widths):
                break
        self.cells = cells

    def _bound_the_tail(self) -> None:
        """Bound, over all the cells, the part w_1 of the rest, the mesh's error, and the offset y of the heights.

        The results are `_in_tail`, `off_mesh` and `_largest_offset`.
        """
        family, medium, projection, cells = self._family, self._medium, self.projection, self.cells
        radii = family.radii(cells)
        n = len(self._modes)
        centres = np.column_stack([family.centre + cells.centres @ family.tangents.T, np.ones(len(cells))])

        def largest(form: Array) -> float:
            """Bound the root of a positive quadratic form in y, or in (y, 1)."""
            own, at = form[:n, :n], centres[:, : len(form)]
            along = np.sqrt(abs(vecdot(family.tangents.T @ own, family.tangents.T)))
            across = np.sqrt(np.linalg.norm(family.axes.T @ own @ family.axes))
            return float((np.sqrt(abs(vecdot(at @ form, at))) + cells.halves @ along + radii * across).max())

        leak, self.off_mesh = largest(projection.leak), projection.off_mesh
        source = leak + projection.error + projection.fixed_error
        self._in_tail = SAFETY * (source + medium.steepest * self.off_mesh) / (medium.gap - medium.tail_slope)
        if medium.tau:
            force = largest(projection.force_on_modes.T @ projection.force_on_modes) + projection.other_force
            outside = (source + medium.tau * medium.steepest * force) / (1 - medium.coupling)
            force += medium.amplification * outside
            self._in_tail = min(self._in_tail, SAFETY * outside / medium.gap)
            self.off_mesh = min(self.off_mesh, SAFETY * medium.tau * force)
        self._largest_offset = largest(np.eye(n))

    def _linear_constraints(self) -> tuple[Array, Array, Array]:
        """Return C, b and e with |d C + b| <= e for the held offsets d, by testing the strip's equation.

        The strip's error then enters by its L1 norm, which is sharper than the L2 norm. One set of test functions gives
        Krawczyk's operator, and the other the reduced equation.
        """
        from scipy.linalg import lapack  # slow to import

        modes, held, projection = self._modes, self._held, self.projection
        krawczyk = lapack.dgesv(projection.A.T, np.eye(len(modes))[:, held])[2] if len(held) else projection.A[:, held]
        tests = np.hstack([krawczyk, krawczyk @ np.linalg.pinv(np.nan_to_num(krawczyk[held]))]).T
        rows = tests @ projection.A
        noise = modes.integrals(modes.between(abs(tests @ modes.at_sites)) * projection.chord.strip.error)
        on_free = lengths(np.delete(rows, held, axis=1)) + ACCUMULATED_ROUNDING * modes.values[-1] * lengths(tests)
        in_l2 = self._medium.tail_slope * self._in_tail + projection.fixed_error + self._medium.steepest * self.off_mesh
        return (
            rows.T[held],
            tests @ projection.R,
            SAFETY * (noise + lengths(tests) * in_l2 + on_free * self._largest_offset),
        )

    def part(self, cells: Boxes) -> Tube | None:
        """Return the tube of the solutions over a part of `self.cells`, or None if there is no such solution."""
        medium, modes, tube, family, projection = self._medium, self._modes, self.tube, self._family, self.projection
        if not len(cells := cells[~(family.squared_radii(cells) < 0)]):
            return None
        centre = projection.x + family.centre
        middle = centre @ modes.at_sites
        below, above = _excursions(self._at_sites, cells, family.radii(cells)) + self._margin * modes.amplitude
        bounds = Interval(middle - below, middle + above)
        bounds = bounds if tube.fresh else iv.meet(bounds, tube.bounds)
        if anywhere(modes.space.comm, (bounds.lo > bounds.hi).any()):
            return None
        tail = projection.tail
        distance = self._in_tail + abs(medium.gamma) / medium.gap * projection.moved + self.off_mesh
        if tube.distance < distance and not tube.fresh:
            tail, distance = tube.tail, tube.distance
        if not np.isfinite(distance + np.sum(cells.centres + cells.halves)):
            raise ConvergenceError("the bounds on the solutions overflowed")
        guess = centre + family.tangents @ cells.centres.mean(axis=0)
        absolute = Boxes(cells.centres + projection.x[self._held], cells.halves + self._margin)
        return Tube(bounds, tail, distance, absolute, guess)

    def contributions(self) -> tuple[Array, float]:
        """Estimate what each held height adds to the width of the next tube, and what the free ones add."""
        sizes = self._modes.integrals(self._modes.between(abs(self._at_sites)) * self.projection.radius)
        lo, hi = self.cells.hull()
        return (hi - lo) / 2 * sizes[:-1], float(sizes[-1] * self._family.radii(self.cells).max())

    def halves(self, axis: int) -> list[Tube]:
        """Cut the tube in two across a held height, and return the halves that are not empty."""
        return [part for cells in self.cells.cut(axis) if (part := self.part(cells))]

    def holding_more(self, part: Tube) -> Tube:
        """Return a part with one more height held."""
        x, number = self.projection.x, self._medium.order[part.held]
        cells = Boxes(part.cells.centres - x[self._held], part.cells.halves + self._margin)
        below, above = self._family.largest(np.eye(len(x))[:, [number]] * [-1, 1], cells).T + self._margin
        return part.holding(Interval(x[number] - below, x[number] + above))


def _excursions(extent: Array, cells: Boxes, radii: Array) -> Array:
    """Return two rows: how far linear functions fall and rise on the cells' ellipsoids, from `Ellipsoids.extent`."""
    terms = np.vstack([extent[:-1], abs(extent)])
    sizes = SAFETY * np.column_stack([cells.halves, radii])
    factors = np.array([np.hstack([side * cells.centres, sizes]) for side in (-1, 1)])
    starts = range(0, terms.shape[1] or 1, _BLOCK)
    return np.hstack([(factors @ terms[:, start : start + _BLOCK]).max(axis=1) for start in starts])
