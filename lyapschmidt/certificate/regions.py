"""Showing that a map on R^k has no zero but the known ones: far away, and in a bounded region."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..support.arrays import TINY, Array, least_singular_values, lengths, matvec
from ..support.tables import Rows
from .boxes import Boxes
from .cover import AROUND_ZERO, OUTSIDE, UNDECIDED, Cover, finest
from .exclusion import Bounds, Sector

#: The error of a cone's bound, as a share of |r|: the most that is accepted, and what a new radius aims for.
_CONE_LIMIT, _CONE_AIM = 0.7, 0.35
#: The radius is given up once it has grown by this factor.
_MOST_GROWTH = 1e10
#: Once some region is sure to stay undecided, this many more points are spent on the rest.
_AFTER_FAILURE = 1500
#: A radius grows to just past its estimate, by a factor between these.
_OVERSHOOT, _LEAST_STEP, _MOST_STEP = 1.2, 1.5, 8.0
#: Seeking a zero costs about this many points. A place is tried again from this many times closer.
_SEEKING_COST, _MUCH_CLOSER = 10, 4


@dataclass(frozen=True)
class Balls(Rows):
    """Balls around the computed zeros. An `isolated` one holds exactly one zero; of the others nothing is known."""

    centres: Array
    radii: Array
    isolated: Array


class BoundedMap(Protocol):
    """A map on R^k that can bound itself."""

    sector: Sector

    def bounds(self, t: Array, spans: Array) -> Bounds:
        """Bounds around each row of t, wanted out to about its span."""

    def cones(self, t: Array) -> Bounds:
        """Bounds of the first kind that hold for a zero at s (t + d), for every s >= 1."""

    def balls(self) -> Balls:
        """The zeros known so far."""

    def seek(self, t: Array) -> None:
        """Look for a new zero near these coordinates."""


@dataclass
class Budget:
    """Points of the map that may still be spent, with a place to report and be interrupted."""

    points: int
    pause: Callable[[float], None] = lambda share: None
    after_failure: int = _AFTER_FAILURE
    curtailed: bool = False
    """Whether the points were cut down, because more of them could not bring a certificate."""

    def take(self, boxes: Boxes) -> Boxes:
        """As many of the boxes as there are points left for."""
        boxes = boxes[: max(self.points, 0)]
        self.points -= len(boxes)
        return boxes


def _keep_all(boxes: Boxes) -> tuple[Array, Array]:
    return np.full(len(boxes), -1), np.zeros(len(boxes), dtype=bool)


def far_radius(f: BoundedMap, start: float, largest: float, budget: Budget) -> float | None:
    """An R <= largest such that no zero has a coordinate of size R or more, if one can be shown.

    Every such zero lies on a ray through the surface of the cube, so it is enough to cover the surface with cones.
    """
    dim = len(f.sector.offsets)
    radius, largest = min(start, largest), min(largest, _MOST_GROWTH * start)
    faces = np.vstack([np.eye(dim), -np.eye(dim)])
    while True:
        cover = Cover(f.sector, Boxes(radius * faces, radius * (1 - abs(faces))))
        worst, ratio = faces[0], 0.0
        while ratio <= _CONE_LIMIT and len(wanted := budget.take(cover.wanted(_keep_all, budget.pause))):
            budget.pause(cover.share)
            cones = f.cones(wanted.centres)
            ratios = np.nan_to_num(cones.error / (lengths(cones.r) + TINY), nan=np.inf)
            worst, ratio = cones.t[np.argmax(ratios)] / radius, ratios.max()
            cover.add(cones)
        if ratio <= _CONE_LIMIT:
            return None if len(cover.open) or len(cover.stuck) else radius
        while ratio > _CONE_AIM:  # go out along the worst ray alone, before paying for a whole surface again
            if radius >= largest or budget.points <= 0:
                return None
            radius = min(largest, radius * float(np.clip(_OVERSHOOT * ratio / _CONE_AIM, _LEAST_STEP, _MOST_STEP)))
            cones = f.cones(radius * worst[None])
            budget.points -= 1
            ratio = np.nan_to_num(cones.error[0] / (lengths(cones.r[0]) + TINY), nan=np.inf)


def exclude(f: BoundedMap, cover: Cover, ellipsoid: Array | None, budget: Budget) -> None:
    """Decide as much of a cover as the budget allows. With `ellipsoid`, only where |ellipsoid * t| <= 1."""
    tried: list[tuple[Array, float]] = []

    def settle(boxes: Boxes) -> tuple[Array, Array]:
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
        wanted = cover.wanted(settle, budget.pause)
        if len(cover.stuck) and not budget.curtailed:
            budget.curtailed, budget.points = True, min(budget.points, budget.after_failure)
        if not len(wanted := budget.take(wanted)):
            return
        budget.pause(cover.share)
        bounds = f.bounds(wanted.centres, lengths(wanted.halves))
        cover.add(bounds)
        for t, distance in _promising(bounds):
            balls = f.balls()
            near_known = (lengths(balls.centres - t) <= balls.radii + distance / 2).any()
            if not near_known and all(
                lengths(t - old) > min(distance, span) or span > _MUCH_CLOSER * distance for old, span in tried
            ):
                tried.append((t, distance))
                budget.points -= _SEEKING_COST
                f.seek(t)


def _promising(bounds: Bounds) -> list[tuple[Array, float]]:
    """Where Newton's step leads from the points at which it should converge, and how long that step is."""
    steps = -matvec(np.linalg.pinv(np.nan_to_num(bounds.S)), bounds.r)
    sigma = least_singular_values(bounds.S)
    curvature = bounds.theta[:, 0] / bounds.radii[:, 0]
    converging = (lengths(steps) <= bounds.radii[:, -1]) & (curvature * lengths(steps) < sigma)
    blind = lengths(bounds.r) <= 2 * bounds.error
    steps[blind & ~converging] = 0.0
    return [
        (bounds.t[i] + steps[i], float(lengths(steps[i]) if converging[i] else bounds.radii[i, -1]))
        for i in np.flatnonzero(converging | blind)
    ]
