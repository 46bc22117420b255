"""Showing that a map on R^k has no root but the known ones: in the far field, and in a bounded region."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..support.arrays import TINY, Array, least_singular_values, lengths, matvec
from ..support.tables import Rows
from ..support.work import Work
from .boxes import Boxes
from .cover import AROUND_ZERO, OUTSIDE, UNDECIDED, Cover, finest
from .exclusion import Bounds, Sector

#: The largest error of a cone's bound that is accepted, relative to |r|. A new radius aims for half of it.
_CONE_LIMIT = 0.7
#: The radius is given up once it has grown by this factor.
_MOST_GROWTH = 1e10
#: Once some region is sure to stay undecided, this many more points are spent on the rest.
_AFTER_FAILURE = 1500
#: The far radius grows to this many times its estimate, and by at least the second factor.
_OVERSHOOT, _LEAST_STEP = 1.2, 1.5
#: No estimate makes a radius grow by more than this factor in one step.
MOST_STEP = 8.0
#: A search for a root costs about as much as this many points.
_SEEKING_COST = 10
#: A failed search is repeated at the same place only if the root is now expected this many times closer.
_MUCH_CLOSER = 4


@dataclass(frozen=True)
class Balls(Rows):
    """Balls around the computed roots. An `isolated` ball holds exactly one root; of the others nothing is known."""

    centres: Array
    radii: Array
    isolated: Array
    errors: Array
    """How far the exact root may be from each centre. It is 0 where no root could be enclosed."""


class BoundedMap(Protocol):
    """A map r on R^k that supplies rigorous bounds on itself, and can search for its own roots."""

    sector: Sector

    def bounds(self, t: Array, spans: Array) -> Bounds:
        """Return bounds around each row of t. They are wanted out to about the distance in `spans`."""

    def cones(self, t: Array) -> Bounds:
        """Return bounds whose sector inequality holds if s (t + d) is a root, for any s >= 1."""

    def balls(self) -> Balls:
        """Return a ball around each root that is known so far."""

    def seek(self, t: Array) -> None:
        """Look for a new root near the coordinates t."""


@dataclass
class Budget:
    """The points and the work that a cover may still take. `pause` reports progress, and lets the user interrupt."""

    points: int
    work: Work
    pause: Callable[[float], None]
    after_failure: int = _AFTER_FAILURE
    curtailed: bool = False
    """Whether `points` was cut to `after_failure`, because more points could no longer bring a certificate."""
    _taken: int = 0
    _spent_before: float = 0.0

    @property
    def is_spent(self) -> bool:
        """Whether the points or the work have run out."""
        return self.points <= 0 or self.work.left <= 0

    def take(self, boxes: Boxes) -> Boxes:
        """Return as many of the boxes as are affordable at the last price, and charge one point for each."""
        price = (self.work.spent - self._spent_before) / max(self._taken, 1)
        affordable = min(self.points, np.ceil(self.work.left / (price + TINY))) if self._taken else self.points
        boxes = boxes[: 0 if self.is_spent else int(affordable)]
        self.points -= len(boxes)
        self._taken, self._spent_before = len(boxes), self.work.spent
        return boxes


def _keep_all(boxes: Boxes) -> tuple[Array, Array]:
    return np.full(len(boxes), -1), np.zeros(len(boxes), dtype=bool)


def far_radius(f: BoundedMap, start: float, largest: float, budget: Budget) -> float | None:
    """Return an R <= largest such that every root has max |t_i| < R, or None if none can be shown.

    Any other root lies on a ray through the surface of that cube, so it is enough to cover the surface with cones.
    """
    dim = len(f.sector.offsets)
    radius = min(start, largest)
    largest = min(largest, _MOST_GROWTH * start)
    faces = np.vstack([np.eye(dim), -np.eye(dim)])
    while True:
        cover = Cover(f.sector, Boxes(radius * faces, radius * (1 - abs(faces))))
        ratio = 0.0
        while ratio <= _CONE_LIMIT:
            wanted = budget.take(cover.wanted(_keep_all, budget.work, budget.pause))
            if not len(wanted):
                return None if len(cover.open) or len(cover.stuck) else radius
            budget.pause(cover.progress)
            cones = f.cones(wanted.centres)
            ratios = np.nan_to_num(cones.error / (lengths(cones.r) + TINY), nan=np.inf)
            worst, ratio = cones.t[np.argmax(ratios)] / radius, ratios.max()
            cover.add(cones)
        while 2 * ratio > _CONE_LIMIT:  # go out along the worst ray alone, before paying for a whole surface again
            if radius >= largest or budget.is_spent:
                return None
            radius = min(largest, radius * float(np.clip(_OVERSHOOT * 2 * ratio / _CONE_LIMIT, _LEAST_STEP, MOST_STEP)))
            cones = f.cones(radius * worst[None])
            budget.points -= 1
            ratio = np.nan_to_num(cones.error[0] / (lengths(cones.r[0]) + TINY), nan=np.inf)


def exclude(f: BoundedMap, cover: Cover, ellipsoid: Array | None, budget: Budget) -> None:
    """Run branch and bound until the cover is decided or the budget is spent, and seek roots where they are likely.

    With `ellipsoid`, only the part where |ellipsoid * t| <= 1 is covered.
    """
    tried: list[tuple[Array, float]] = []

    def classify(boxes: Boxes) -> tuple[Array, Array]:
        reasons, halve = _keep_all(boxes)
        size = lengths(boxes.halves)
        for centre, radius, isolated in zip(balls.centres, balls.radii, balls.isolated):
            offset = abs(boxes.centres - centre)
            inside = lengths(offset + boxes.halves) <= radius
            halve |= (lengths(offset) <= radius) & (size > finest(len(centre)) * radius)
            reasons[inside & (reasons != AROUND_ZERO)] = AROUND_ZERO if isolated else UNDECIDED
        if ellipsoid is not None:
            reasons[lengths(ellipsoid * np.maximum(abs(boxes.centres) - boxes.halves, 0.0)) > 1] = OUTSIDE
        return reasons, halve

    while True:
        balls = f.balls()
        wanted = cover.wanted(classify, budget.work, budget.pause)
        if len(cover.stuck) and not budget.curtailed:
            budget.curtailed = True
            budget.points = min(budget.points, budget.after_failure)
        wanted = budget.take(wanted)
        if not len(wanted):
            return
        budget.pause(cover.progress)
        bounds = f.bounds(wanted.centres, lengths(wanted.halves))
        cover.add(bounds)
        for t, distance in _promising(bounds):
            balls = f.balls()
            near_known = (lengths(balls.centres - t) <= balls.radii + distance / 2).any()
            new = all(lengths(t - old) > min(distance, span) or span > _MUCH_CLOSER * distance for old, span in tried)
            if new and not near_known and not budget.is_spent:
                tried.append((t, distance))
                budget.points -= _SEEKING_COST
                f.seek(t)


def _promising(bounds: Bounds) -> list[tuple[Array, float]]:
    """Return starts for a search for roots, each with the distance within which a root is expected.

    They are the ends of the Newton steps that pass a Newton-Kantorovich test, which is only a heuristic here, and the
    points at which r cannot be told from 0.
    """
    steps = -matvec(np.linalg.pinv(np.nan_to_num(bounds.S)), bounds.r)
    sigma = least_singular_values(bounds.S)
    curvature = bounds.theta[:, 0] / bounds.radii[:, 0]
    converging = (lengths(steps) <= bounds.radii[:, -1]) & (curvature * lengths(steps) < sigma)
    unresolved = lengths(bounds.r) <= 2 * bounds.error
    steps[unresolved & ~converging] = 0.0
    return [
        (bounds.t[i] + steps[i], float(lengths(steps[i]) if converging[i] else bounds.radii[i, -1]))
        for i in np.flatnonzero(converging | unresolved)
    ]
