"""Following one curve in one direction: to an end of the range, to a branch point, or back to its start."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np

from ..nonlinear.continuation import Continuation, StepControl
from ..records.diagram import BRANCH
from ..support.arrays import TINY, Array, lengths
from ..support.errors import ConvergenceError, InputError
from .arcs import MOST_TURN, Corrector, Node, Stratum, between
from .blocks import NULL
from .chords import ON_CURVE, returns_to
from .events import Event, EventLocator
from .growth import Ending, Growth
from .switching import NEAR_IN_P
from .vertices import CLEAR, Vertex, Vertices

#: The steps along a curve, in the nodes' metric. A step below `corner` is accepted even with unresolved events.
_WITH_KINKS = StepControl(longest=0.05, shortest=1e-6, most_turn=MOST_TURN, corner=2e-4)
_SMOOTH = replace(_WITH_KINKS, shortest=1e-8, corner=1e-6)
#: The edge of the region of interest is located to this step.
_EDGE = 1e-3
#: A step goes at most this many times as far as to where an eigenvalue is about to vanish, but may have this length.
#: So an eigenvalue that changes its sign twice is seen in between.
_TO_A_CROSSING, _LEAST_CAP = 1.3, 1e-3
#: The factors on a step that would end at a singular node.
_LONGER = 1.5, 3.0
#: A curve that stays on a known one for this many long steps retraces it.
_RETRACED = 3
#: Within this distance of a known branch point, a curve that heads for it shortens its steps.
_APPROACH = 1.0
#: The curve ends at that point if it heads for it with this cosine, from within this multiple of its `amplitude`.
_HEADING, _ARRIVAL = 0.85, 1.5
#: The curve's part in the null space must then be about to vanish within this many times the distance.
_CLOSING = 3.0
#: A curve has a further symmetry if that moves it by less than this multiple of the mesh's asymmetry, and by less
#: than this fraction of its least eigenvalue, within which no second zero can lie.
_ASYMMETRIES, _UNIQUE = 10.0, 0.3
#: p is at an end of its range to within this.
_AT_END = 1e-12
_MOST_NODES = 1500


@dataclass(frozen=True)
class Stop[Record]:
    """A point of a curve: a node with what was recorded of it, or a special point."""

    node: Node
    record: Record | None = None
    event: Event | None = None
    vertex: Vertex | None = None

    def reversed(self) -> "Stop[Record]":
        """Return the same point of the curve that runs the other way."""
        return replace(self, node=replace(self.node, tangent=-self.node.tangent, orientation=-self.node.orientation))


class End(NamedTuple):
    """Why a curve stops within the range of p, and where."""

    kind: Ending
    node: Node
    corrector: Corrector
    cause: Exception | None = None


@dataclass
class Arc[Record]:
    """The points of one branch, in order."""

    corrector: Corrector
    stops: list[Stop[Record]]
    closed: bool = False
    ends: list[End] = field(default_factory=list)


class Dynamics(Protocol):
    """The growing modes along a curve, where the inertia of S does not tell them."""

    def index(self, node: Node, stratum: Stratum) -> int:
        """Return the number of growing modes at a node."""

    def least_damping(self, node: Node, stratum: Stratum) -> float:
        """Return a relative distance from a Hopf point, with a sign."""

    def hopf_points(self, corrector: Corrector, a: Node, b: Node, steady: int) -> list[Event] | None:
        """Return the Hopf points of a step in which `steady` real eigenvalues cross. None asks for a shorter step."""


class MoreSymmetric(Exception):
    """A curve has a symmetry of the problem that the mesh lacks, and is to be followed anew in another stratum."""

    def __init__(self, node: Node, stratum: Stratum) -> None:
        self.node, self.stratum = node, stratum


@dataclass(frozen=True)
class Follower[Record]:
    """Follows one curve at a time by pseudo-arclength continuation, and locates its special points."""

    record: Callable[[Node, Corrector], Record | None]
    """Describes a node, or gives None if it is beyond the region of interest."""
    growth: Callable[[], Growth]
    """Gives a new watch on the size of the solutions along a curve."""
    sampled: Array
    """The values of p that the seeds come from."""
    max_index: float
    vertices: Vertices
    covers: Callable[[Node, Corrector], bool]
    """Says whether a node lies on a curve that is known."""
    stability: Dynamics | None

    def _index(self, node: Node, corrector: Corrector) -> int:
        if self.stability is None:
            return corrector.family.lower_modes + node.index
        return self.stability.index(node, corrector.stratum)

    def is_wanted(self, node: Node, corrector: Corrector) -> bool:
        """Say whether the Morse index at a node is at most the highest of interest."""
        return self.max_index == np.inf or self._index(node, corrector) <= self.max_index

    def is_outside(self, node: Node, corrector: Corrector) -> bool:
        """Say whether a node is known to lie beyond the region of interest."""
        try:
            return self.record(node, corrector) is None
        except (ConvergenceError, InputError):
            return False

    def _distance_to_a_crossing(self, before: Node, node: Node, corrector: Corrector) -> float:
        """Return how far beyond a node its stability is about to change, by the secant through the one before."""
        values = [np.concatenate([block.values for block in one.blocks]) for one in (before, node)]
        if self.stability is not None:
            rates = [self.stability.least_damping(one, corrector.stratum) for one in (before, node)]
            values = [np.append(*pair) for pair in zip(values, rates)]
        return _to_the_first_zero(values[0], values[1], float(node.distance(before.y)))

    def _events(self, corrector: Corrector, a: Node, b: Node, force: bool) -> list[Event] | None:
        """Return the special points between two nodes in their order, or None if a shorter step is needed to tell."""
        events = EventLocator(corrector).between(a, b, force)
        if events is None or self.stability is None:
            return events
        hopf_points = self.stability.hopf_points(corrector, a, b, sum(event.crossed for event in events))
        if hopf_points is None and not force:
            return None
        return sorted([*events, *(hopf_points or ())], key=lambda event: float(a.distance(event.node.y)))

    def follow(self, corrector: Corrector, start: Node, first: Record) -> Arc[Record]:
        """Follow the curve from a node along its tangent."""
        corrector.predictor.add(start.y, start.point)
        try:
            return self._follow(corrector, start, first)
        finally:
            corrector.predictor.clear()

    def _follow(self, corrector: Corrector, start: Node, first: Record) -> Arc[Record]:
        arc, control = Arc(corrector, [Stop(replace(start, point=None), first)]), _SMOOTH
        control = control if corrector.family.is_smooth else _WITH_KINKS
        moving, growth, retraced = Continuation(corrector, start, control), self.growth(), 0
        last, ending, cause, crossing = start, None, None, np.inf
        while not _leaving(node := moving.point):
            if moving.stalled or len(arc.stops) > _MOST_NODES:
                ending = Ending.LOST
                break
            if node is not last or node is start:
                longest, arrival = self._approach(node, corrector)
                if arrival:
                    arc.stops.append(arrival)
                    break
                crossing, last = self._distance_to_a_crossing(last, node, corrector), node
                moving.step = min(moving.step, longest, max(_TO_A_CROSSING * crossing, _LEAST_CAP))
            new, at_corner = _proposal(moving), moving.step <= control.corner
            if new is None or not (at_corner or self._holds_at_samples(corrector, node, new)):
                moving.reject()
                continue
            returning = len(arc.stops) > 3 and returns_to(start, node, new)
            new = start if returning else new
            events = self._events(corrector, node, new, at_corner)
            # Two curves that cross exchange their stability, so a step that jumps to the other one shows no event.
            may_have_jumped = not events and moving.step > max(crossing, _LEAST_CAP)
            if events is None or may_have_jumped:
                moving.reject()
                continue
            if final := self._up_to_the_last(events, node, new, corrector):
                arc.stops += [Stop(event.node, event=event) for event in final]
                break
            try:
                record, cause = self.record(new, corrector), None
            except (ConvergenceError, InputError) as error:
                record, cause = None, error
            if record is None:
                if moving.step <= _EDGE:
                    ending = Ending.LOST if cause else Ending.LEAVES_RANGE
                    break
                moving.reject()
                continue
            check_symmetries(new, corrector)
            arc.stops += [*(Stop(event.node, event=event) for event in events), Stop(replace(new, point=None), record)]
            arc.closed = returning
            retraced = retraced + 1 if moving.step > 10 * ON_CURVE and self.covers(new, corrector) else 0
            moving.accept(new)
            corrector.predictor.add(new.y, new.point)
            if retraced >= _RETRACED:
                del arc.stops[1 - _RETRACED :]
            if returning or retraced >= _RETRACED or (ending := growth.ending(new)):
                break
        if ending:
            arc.ends.append(End(ending, moving.point, corrector, cause or getattr(corrector.family, "failure", None)))
        if ending in (Ending.UNBOUNDED, Ending.STILL_GROWING):
            nodes = [stop.node for stop in arc.stops]
            del arc.stops[growth.worth_showing(nodes, [stop.node for stop in arc.stops if stop.event]) :]
        return arc

    def _up_to_the_last(self, events: list[Event], a: Node, b: Node, corrector: Corrector) -> list[Event]:
        """Return the events of a step up to one at which the curve ends, or none if it goes on.

        A side branch ends where it turns at a branch point, and any curve where its index becomes too high.
        """
        index = self._index(a, corrector)
        rises = self._index(b, corrector) > index
        for count, event in enumerate(events, start=1):
            index += event.crossed * rises
            if (event.kind == BRANCH and not event.crossing) or (
                index > self.max_index and not self.is_wanted(b, corrector)
            ):
                return events[:count]
        return []

    def _approach(self, node: Node, corrector: Corrector) -> tuple[float, Stop[Record] | None]:
        """Take account of the branch points ahead. Return the longest step, and the point at which the curve ends."""
        longest = np.inf
        for vertex in self.vertices:
            if vertex.event.kind != BRANCH or not vertex.is_within(node.y, _APPROACH):
                continue
            h, y = vertex.image_near(node.y)
            distance, amplitude = float(node.distance(y)), vertex.amplitude
            cosine = ((y - node.y) * node.metric) @ (node.tangent * node.metric) / (distance + TINY)
            if distance > _APPROACH or cosine <= 0 or not vertex.lies_in(corrector.stratum, y):
                continue
            is_known = any(lengths((anchor.y - y) * node.metric) < amplitude for anchor in corrector.defect.anchors)
            if vertex.asymmetry and not is_known and (anchor := vertex.anchor(h, node.point, distance)):
                corrector.defect.anchors.append(anchor)
            direction = vertex.transverse(np.append(h.T @ (node.t - y[:-1]), node.y[-1] - y[-1]))
            speed = vertex.transverse(np.append(h.T @ node.tangent[:-1], node.tangent[-1]))
            # On a side branch, the amplitude falls as the distance from the point does, or as its square root.
            closes_in = -_CLOSING * distance * (direction @ speed) > direction @ direction
            is_near = lengths(direction) <= _ARRIVAL * amplitude or (
                node.least_eigenvalue < 10 * CLEAR and distance < _EDGE * 10
            )
            if cosine >= _HEADING and closes_in and is_near and abs(node.y[-1] - y[-1]) <= NEAR_IN_P:
                vertex.depart(direction)
                return longest, Stop(replace(node, y=y, point=None), vertex=vertex)
            if closes_in and cosine > _HEADING / 2:
                longest = min(longest, max(distance / 2, _LEAST_CAP / 10))
        return longest, None

    def _holds_at_samples(self, corrector: Corrector, a: Node, b: Node) -> bool:
        """Say whether the cubic from a to b is on the curve where it passes a sampled p.

        A step may jump a narrow feature. A seed on that would then start a second curve for the same branch.
        """
        s = np.linspace(0, 1, 81)
        places = between(a, b, s)[:, -1]
        for p in self.sampled[(self.sampled - a.y[-1]) * (self.sampled - b.y[-1]) < 0]:
            y = between(a, b, s[np.argmin(abs(places - p))])
            node = corrector.correct_between(y, a, b, accuracy=ON_CURVE / 30)
            if node is None or node.distance(y) > ON_CURVE:
                return False
        return True


def check_symmetries(node: Node, corrector: Corrector) -> None:
    """Raise `MoreSymmetric` if an image of a node is so near that the two must stand for one solution."""
    family = corrector.family
    tolerance = min(_ASYMMETRIES * family.asymmetry(node.t), _UNIQUE * node.least_eigenvalue) * node.size
    if tolerance and lengths(node.t) > tolerance:
        isotropy = family.group.isotropy(node.t, tolerance / float(lengths(node.t)))
        if len(isotropy.fixed) < len(corrector.stratum.basis):
            raise MoreSymmetric(node, Stratum(family.group, isotropy))


def _proposal(moving: Continuation[Node]) -> Node | None:
    """Return the next node. If one of its eigenvalues is too small to have a sign, try a longer step to pass it."""
    new, step = moving.propose(), moving.step
    for factor in _LONGER if new is not None and moving.point.regular and not new.regular else ():
        moving.step = factor * step
        if (farther := moving.propose()) is not None and farther.regular:
            new = farther
            break
    moving.step = step
    return new


def _to_the_first_zero(earlier: Array, values: Array, last_step: float) -> float:
    """Return the distance to the first zero of some eigenvalues by the secant, or infinity if none tends to 0."""
    falling = (abs(values) > 10 * NULL) & (values * (values - earlier) < 0)
    distances = abs(values / (values - earlier))[falling] * last_step
    return float(distances.min(initial=np.inf))


def _leaving(node: Node) -> bool:
    return bool(
        (node.y[-1] <= _AT_END and node.tangent[-1] < 0) or (node.y[-1] >= 1 - _AT_END and node.tangent[-1] > 0)
    )
