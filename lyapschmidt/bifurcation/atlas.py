"""Following the curves of a diagram in two parameters, from the special points of diagrams along lines."""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ..nonlinear.continuation import Continuation, StepControl
from ..records.diagram import FOLD
from ..records.phase import BOGDANOV_TAKENS, CUSP, DEGENERATE, DOUBLE, INFINITY
from ..support.arrays import TINY, Array, lengths
from .arcs import MOST_TURN, Node, between
from .blocks import left_null
from .chords import ON_CURVE, chord, distances_from, returns_to
from .family import FiberFamily
from .growth import Ending
from .hopf_curves import Oscillations
from .loci import Critical, Limit, Locus, LocusPoint, Singularities
from .survey import Survey

_CONTROL = StepControl(longest=0.06, shortest=1e-5, most_turn=MOST_TURN, corner=3e-4)
#: The end of `u_range` is located to this step.
_EDGE = 1e-3
_MOST_POINTS = 1000
#: A point of codimension two is located by this many steps of the secant method.
_SECANT_STEPS = 4
#: Two such points, or a point and a curve, that are this close in the plane and in the norm of t are one.
_SAME = 2e-3
#: A step is divided into this many, to find where it passes a more symmetric solution.
_FINE = 2001
#: The factors on a step that would end too near such a solution.
_LONGER = 1.7, 3.0
#: A relative eigenvalue below this has no reliable sign.
_SIGNLESS = 1e-5
#: Two arms coincide if they part by less than this fraction of their length.
_COINCIDENT = 1e-5
#: A curve leaves the ranges if its tangent has at least this component outwards.
_OUTWARDS = 1e-5


@dataclass
class Followed:
    """A curve with its points in order, and the L2 norm of the solution at each."""

    locus: Locus
    points: list[LocusPoint] = field(default_factory=list)
    norms: list[float] = field(default_factory=list)
    closed: bool = False

    def append(self, point: LocusPoint) -> None:
        """Add a point at the end."""
        self.norms.append(self.locus.l2_norm(point))
        self.points.append(replace(point, point=None))

    @property
    def line(self) -> Array:
        """The curve as a fine broken line in y."""
        return np.vstack([self.points[0].y, *(chord(a, b)[1:] for a, b in itertools.pairwise(self.points))])


def _invariants(y: Array) -> Array:
    return np.concatenate([lengths(y[..., :-2])[..., None], y[..., -2:]], axis=-1)


def _reversed(point: LocusPoint) -> LocusPoint:
    return replace(point, tangent=-point.tangent)


class Atlas:
    """The curves and the points of codimension two that are known. Every call is collective."""

    def __init__(self, family: FiberFamily) -> None:
        self._family = family
        self.curves: list[Followed] = []
        self.special: list[tuple[str, LocusPoint, float]] = []
        """The kind of each special point, the point, and the L2 norm of its solution."""
        self.lost: list[Array] = []
        """The places at which a curve could not be followed."""

    def _seeds(self, survey: Survey) -> Iterator[tuple[Locus, Node, Critical]]:
        """Yield the curve through each special point and each end on a line, with that node and its neutral mode."""
        family = self._family
        for vertex in survey.tracer.vertices:
            event, node = vertex.event, vertex.node
            if event.frequency:
                yield Oscillations(family, vertex.stratum, event.pairs), node, Critical(node.t, node.t, event.frequency)
            else:
                w = left_null(node.S, event.null)[0]
                locus = Singularities(family, vertex.stratum, event.kind, event.null)
                yield locus, node, Critical(event.null[0], w / lengths(w))
        for kind, node, corrector, _ in survey.tracer.ends:
            if kind in (Ending.LEAVES_RANGE, Ending.UNBOUNDED) and node.point is not None:
                place = survey.family.place(node.y[-1])
                limit = Limit(family, corrector.stratum, kind is Ending.UNBOUNDED, place, node.point)
                yield limit, node, Critical(node.t, node.t)

    def add(self, survey: Survey) -> None:
        """Follow the curve through each special point and each end of the branches along a line, unless it is known."""
        fixed = np.flatnonzero(survey.family.place(0.0) == survey.family.place(1.0))[0]
        for locus, node, mode in self._seeds(survey):
            y = np.append(node.t, place := survey.family.place(node.y[-1]))
            guess = None if node.point is None else locus.at(y, node.point, mode, 0 * y)
            if guess is not None and self._is_known(locus, guess):
                continue
            start = guess and locus.on_plane(guess.y, np.eye(len(guess.y))[fixed - 2], guess)
            start = start or (guess and locus.on_plane(guess.y, guess.tangent, guess))
            if start is None:
                self.lost.append(place)
            elif not self._is_known(locus, start) and locus.is_in_range(start):
                curve = self._follow(locus, start)
                if not curve.closed:
                    back = self._follow(locus, _reversed(start))
                    curve.points[:0], curve.norms[:0] = map(_reversed, back.points[:0:-1]), back.norms[:0:-1]
                self.curves += [curve] * (len(curve.points) > 1)

    def _is_known(self, locus: Locus, point: LocusPoint) -> bool:
        """Say whether a point, or one of its images, lies on a curve of the same kind that has been followed."""
        family, metric = self._family, point.metric[-3:]
        blur = _SAME * isinstance(locus, Limit) + ON_CURVE + 3 * family.asymmetry(point.y[:-2])
        for curve in self.curves:
            if curve.locus.kind == locus.kind and len(curve.locus.stratum.basis) == len(locus.stratum.basis):
                line = curve.line
                distances = distances_from(_invariants(line), _invariants(point.y), metric)
                nearest = line[np.argmin(distances) : np.argmin(distances) + 2, :-2]
                # A curve on which a solution is called unbounded is drawn at the size of its own first point.
                if locus.kind == INFINITY and distances_from(line[:, -2:], point.place, np.ones(2)).min() < 10 * _SAME:
                    return True
                apart = family.group.nearest(point.y[:-2], nearest[0])[1] - lengths(nearest[1] - nearest[0])
                if distances.min() <= blur and apart * metric[0] <= 10 * blur:
                    return True
        return False

    def _follow(self, locus: Locus, start: LocusPoint) -> Followed:
        curve, moving = Followed(locus), Continuation(locus, start, _CONTROL)
        curve.append(start)
        while not _leaving(last := moving.point):
            if moving.stalled or len(curve.points) > _MOST_POINTS:
                self.lost.append(last.place)
                break
            if (new := self._proposal(locus, moving)) is None or not locus.is_in_range(new):
                if new is not None and moving.step <= _EDGE:
                    break
                moving.reject()
                continue
            curve.closed = len(curve.points) > 3 and returns_to(start, last, new)
            new = start if curve.closed else new
            if not isinstance(locus, Limit) and self._ends_between(curve, last, new):
                break
            curve.append(new)
            moving.accept(new)
            if curve.closed:
                break
        return curve

    def _proposal(self, locus: Locus, moving: Continuation[LocusPoint]) -> LocusPoint | None:
        """Return the next point. A longer step passes the place where a more symmetric curve crosses this one."""
        step, last = moving.step, moving.point
        longer = [factor * step for factor in _LONGER if _EDGE < factor * step <= 2 * _CONTROL.longest]
        ahead = last.y + np.linspace(0, _LONGER[-1] * step, _FINE)[:, None] * last.tangent
        for moving.step in (step, *longer):
            new = moving.propose()
            if new is not None and self._more_symmetric(locus, new.y[None], new, ON_CURVE) is None:
                return new
            if self._more_symmetric(locus, ahead, last, step / 2) is None:
                break
        moving.step = step
        return None

    def _ends_between(self, curve: Followed, a: LocusPoint, b: LocusPoint) -> bool:
        """Add the special points between two points of a curve, and say whether it ends at one.

        Its image in the plane reverses its direction at a cusp. It also does where the curve passes a more symmetric
        solution, beyond which it would only retrace its own mirror image.
        """
        locus, velocity = curve.locus, a.tangent[-2:] / (lengths(a.tangent[-2:]) + TINY)
        reverses = bool(b.tangent[-2:] @ velocity < 0)
        tolerance = _SAME + self._family.asymmetry(a.y[:-2]) ** (1 / 3) * reverses
        y = self._more_symmetric(locus, between(a, b, np.linspace(0, 1, _FINE)), a, tolerance)
        if y is not None:
            point = replace(a, y=y, point=locus.family.point(y[:-2], y[-2:], a.point) or a.point)
            self._note(DEGENERATE if locus.kind == FOLD else DOUBLE, locus, point)
            curve.append(replace(point, tangent=(b.y - a.y) / a.distance(b.y)))
            return reverses
        if reverses and locus.kind == FOLD:
            point = _located(locus, a, b, lambda z: float(z.tangent[-2:] @ velocity))
            ends = self._retraces(locus, point, b)
            self._note(DEGENERATE if ends else CUSP, locus, point)
            curve.append(point)
            return ends
        if isinstance(locus, Oscillations) and b.others[0] < 0:
            self._note(BOGDANOV_TAKENS, locus, point := _located(locus, a, b, functools.partial(_other, 0)))
            curve.append(point)
            return True
        crossed = (a.others * b.others < 0) & (abs(a.others - b.others) > _SIGNLESS)
        for position in np.flatnonzero(crossed).tolist():
            self._note(DOUBLE, locus, _located(locus, a, b, functools.partial(_other, position)))
        return False

    def _more_symmetric(self, locus: Locus, line: Array, near: LocusPoint, tolerance: float) -> Array | None:
        """Return the point at which a short line comes within a tolerance of a smaller subspace than the curve's.

        It is projected on that subspace. Of a line with several points, the ends do not count.
        """
        family, t, scale = self._family, line[:, :-2], near.metric[0]
        middle = t[len(t) // 2]
        reach = 2 * (lengths(t[-1] - t[0]) + tolerance / scale) / (lengths(middle) + TINY)
        for basis in [*family.homogeneous, family.group.isotropy(middle, float(reach)).fixed]:
            distances = lengths(t - t @ basis.T @ basis) * scale
            best = int(np.argmin(distances))
            is_inside = len(t) == 1 or 0 < best < len(t) - 1
            if len(basis) < len(locus.stratum.basis) and distances[best] <= tolerance and is_inside:
                return np.append(t[best] @ basis.T @ basis, line[best, -2:])
        return None

    def _retraces(self, locus: Locus, point: LocusPoint, beyond: LocusPoint) -> bool:
        """Say whether the two arms of a supposed cusp coincide in the plane, as under a symmetry that is not known."""
        arms = []
        for side in (1.0, -1.0):
            arm = locus.on_plane(point.y + side * _CONTROL.longest * beyond.tangent, beyond.tangent, beyond)
            if arm is None:
                return False
            arms.append(arm)
        # At a true cusp they part by the cube of the distance, along the normal in the plane.
        gap, velocity = arms[1].place - arms[0].place, arms[0].tangent[-2:]
        bend = abs(gap[0] * velocity[1] - gap[1] * velocity[0]) / (lengths(velocity) + TINY)
        return bool(bend < _COINCIDENT * lengths(arms[0].place - point.place))

    def _note(self, kind: str, locus: Locus, point: LocusPoint) -> None:
        within = _SAME + 3 * self._family.asymmetry(point.y[:-2])
        offsets = (
            (_invariants(z.y) - _invariants(point.y)) * point.metric[-3:]
            for other, z, _ in self.special
            if other == kind
        )
        if not any(lengths(offset) <= within for offset in offsets):
            self.special.append((kind, replace(point, point=None), locus.l2_norm(point)))


def _other(position: int, point: LocusPoint) -> float:
    return float(point.others[position])


def _located(locus: Locus, a: LocusPoint, b: LocusPoint, test: Callable[[LocusPoint], float]) -> LocusPoint:
    """Return the point between two at which a test changes its sign. A singular one is interpolated."""
    best = None
    for _ in range(_SECANT_STEPS):
        y = between(a, b, test(a) / (test(a) - test(b)))
        new = locus.on_plane(y, b.y - a.y, a)
        if new is None or new.distance(y) > MOST_TURN**2 * a.distance(b.y) + ON_CURVE / 10:
            return best or replace(a, y=y, point=locus.family.point(y[:-2], y[-2:], a.point) or a.point)
        best, (a, b) = new, (new, b) if test(new) * test(a) > 0 else (a, new)
    assert best is not None
    return best


def _leaving(point: LocusPoint) -> bool:
    velocity = point.tangent[-2:]
    return bool((((point.place <= 0) & (velocity < -_OUTWARDS)) | ((point.place >= 1) & (velocity > _OUTWARDS))).any())
