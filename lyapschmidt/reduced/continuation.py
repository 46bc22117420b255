"""Pseudo-arclength continuation of the zeros of r(t, p), locating folds and branch points on the way."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import TINY, Array, lengths
from .arcs import NULL, Corrector, Node, between

FOLD, BRANCH = "fold", "branch"

_LONGEST, _SHORTEST = 0.05, 1e-6
#: Below this step, a corner or a pile of events is passed as it is. An f with kinks has corners.
_CORNER = 2e-4
_MOST_TURN = 0.25
#: A point this close to a curve lies on it.
_ON_CURVE = 3e-4
#: An event is bracketed this closely, and then interpolated.
_BRACKET = 2e-4
_MOST_NODES, _MOST_CURVES = 1500, 200


@dataclass(frozen=True)
class Event:
    """A fold or a branch point."""

    kind: str
    y: Array
    near: Node
    crossing: bool
    """Whether it was located by an eigenvalue that changes sign, which is the more accurate way."""


@dataclass
class Curve[Record]:
    """The nodes of one branch, in order, with what was recorded of each."""

    nodes: list[Node]
    records: list[Record]
    closed: bool = False
    events: list[Event] = field(default_factory=list)


class Tracer[Record]:
    """Follows curves from seeds. `record` describes a node, or gives None if it is beyond the region of interest."""

    def __init__(self, corrector: Corrector, record: Callable[[Node], Record | None], largest: float) -> None:
        self._corrector, self._record, self._largest = corrector, record, largest
        self.curves: list[Curve[Record]] = []
        self.events: list[Event] = []
        self.escaped: list[float] = []
        """The values of p at which a curve grew past the largest size."""
        self.lost: list[float] = []
        """Those at which one could not be followed."""
        self._chords: list[Array] = []
        self._switched = 0

    def covers(self, y: Array, metric: Array) -> bool:
        """Whether a curve that has been traced passes through y."""
        return any(_passes(chords, y, metric) for chords in self._chords)

    def add(self, seed: Node | None) -> None:
        """Trace the curve through a node unless it is known, and then the curves that branch off it."""
        self._trace(seed)
        while self._switched < len(self.events):
            event = self.events[self._switched]
            self._switched += 1
            for direction in _side_directions(event) if event.kind == BRANCH else ():
                y = event.y + 0.01 * direction
                self._trace(self._corrector.node(y, direction, direction, event.near.point, 12))

    def _trace(self, seed: Node | None) -> None:
        if seed is None or abs(seed.eigenvalues).min() <= NULL or self.covers(seed.y, seed.metric):
            return
        if (first := self._record(seed)) is None:
            return
        if len(self.curves) >= _MOST_CURVES:
            self.lost.append(float(seed.y[-1]))
            return
        curve = self._follow(seed, first)
        if not curve.closed:
            back = self._follow(_reversed(seed), first)
            nodes = [*map(_reversed, back.nodes[:0:-1]), *curve.nodes]
            curve = Curve(nodes, back.records[:0:-1] + curve.records, False, back.events + curve.events)
        self.curves.append(curve)
        self._chords.append(np.vstack([seed.y if len(curve.nodes) == 1 else curve.nodes[0].y, *_chords(curve.nodes)]))
        for event in curve.events:
            self._note(event)

    def _note(self, event: Event) -> None:
        """Keep an event once, though each curve through a branch point meets it."""
        for position, known in enumerate(self.events):
            within = 1e-5 if event.kind == known.kind == FOLD else 3e-4 if event.crossing and known.crossing else 3e-3
            if lengths((known.y - event.y) * event.near.metric) <= within:
                if event.crossing and not known.crossing:
                    self.events[position] = event
                return
        self.events.append(event)

    def _follow(self, start: Node, first: Record) -> Curve[Record]:
        curve = Curve([replace(start, point=None)], [first])
        node, step, retraced = start, _LONGEST / 3, 0
        while not _leaving(node):
            if step < _SHORTEST or len(curve.nodes) > _MOST_NODES:
                self.lost.append(float(node.y[-1]))
                break
            new = self._advance(node, step)
            returning = new is not None and len(curve.nodes) > 3 and _passes(_chord(node, new), start.y, start.metric)
            returning = returning and (start.tangent * start.metric) @ (node.tangent * node.metric) > 0
            new = start if returning else new
            events = None if new is None else self._events(node, new, step <= _CORNER)
            record = None if new is None or events is None else self._record(new)
            if new is None or events is None or record is None:
                if events is not None and step <= 5 * _CORNER:
                    break  # the edge of the region of interest
                step /= 2
                continue
            curve.nodes.append(replace(new, point=None))
            curve.records.append(record)
            curve.events += events
            curve.closed = bool(returning)
            retraced = retraced + 1 if self.covers(new.y, new.metric) and step > 10 * _ON_CURVE else 0
            if 1 / new.metric[0] > self._largest:
                self.escaped.append(float(new.y[-1]))
            if returning or retraced >= 3 or 1 / new.metric[0] > self._largest:
                break
            node, step = new, min(_LONGEST, step * (1.6 if _turn(node, new) < _MOST_TURN / 2 else 1.0))
        return curve

    def _advance(self, node: Node, step: float) -> Node | None:
        """The next node, or None if the step is too long to trust."""
        y, across = node.y + step * node.tangent, node.tangent
        if not 0 <= y[-1] <= 1:  # land on the end of the range
            y = node.y + node.tangent * (np.clip(y[-1], 0, 1) - node.y[-1]) / node.tangent[-1]
            y[-1], across = np.round(y[-1]), np.eye(len(y))[-1]
        new = self._corrector.node(y, across, node.tangent, node.point)
        if new is None or step <= _CORNER:
            return new if new is not None and node.distance(new.y) < 20 * step else None
        return new if _turn(node, new) <= _MOST_TURN and new.distance(y) <= _MOST_TURN * step else None

    def _events(self, a: Node, b: Node, force: bool) -> list[Event] | None:
        """What happens between two nodes, or None if a shorter step is needed to tell."""
        turns = a.tangent[-1] * b.tangent[-1] < 0 and max(abs(a.tangent[-1]), abs(b.tangent[-1])) > 1e-6
        crossings = range(*sorted((a.index, b.index)))
        if turns:
            if not force and (len(crossings) > 1 or (crossings and a.orientation != b.orientation)):
                return None
            # A curve that turns with no eigenvalue changing sign is the side branch of a pitchfork.
            events = [self._locate(FOLD if len(crossings) == 1 else BRANCH, a, b, None, force)]
        else:
            events = [self._locate(BRANCH, a, b, position, force) for position in crossings]
        return None if None in events else [event for event in events if event is not None]

    def _locate(self, kind: str, a: Node, b: Node, eigenvalue: int | None, force: bool) -> Event | None:
        """Close in on a change of sign from both sides, since the corrector is singular at a branch point itself."""

        def test(node: Node) -> float:
            return float(node.tangent[-1] if eigenvalue is None else node.eigenvalues[eigenvalue] + NULL)

        for _ in range(12):
            if (length := a.distance(b.y)) <= _BRACKET:
                break
            s = test(a) / (test(a) - test(b))
            nodes = [a]
            for y in between(a, b, np.array([side for side in (s - 0.07, s + 0.07) if 0.01 < side < 0.99])):
                node = self._corrector.node(y, b.y - a.y, b.y - a.y, a.point)
                if node is not None and node.distance(y) < 0.05 * length and _turn(a, node) < 2 * _MOST_TURN:
                    nodes.append(node)
            if len(nodes) == 1:
                break
            a, b = next((p, q) for p, q in itertools.pairwise([*nodes, b]) if (test(p) < 0) != (test(q) < 0))
        if a.distance(b.y) > 15 * _BRACKET and not force:
            return None  # the step has jumped between two curves that pass close by
        y = between(a, b, test(a) / (test(a) - test(b)))
        return Event(kind, y, a, eigenvalue is not None)


def _reversed(node: Node) -> Node:
    return replace(node, tangent=-node.tangent, orientation=-node.orientation)


def _leaving(node: Node) -> bool:
    return bool((node.y[-1] <= 1e-12 and node.tangent[-1] < 0) or (node.y[-1] >= 1 - 1e-12 and node.tangent[-1] > 0))


def _turn(a: Node, b: Node) -> float:
    direction = b.tangent * a.metric
    return float(lengths(a.tangent * a.metric - direction / lengths(direction)))


def _chord(a: Node, b: Node) -> Array:
    return between(a, b, np.linspace(0, 1, 9))


def _chords(nodes: list[Node]) -> list[Array]:
    return [_chord(a, b)[1:] for a, b in itertools.pairwise(nodes)] or [nodes[0].y[None]]


def _passes(chords: Array, y: Array, metric: Array) -> bool:
    """Whether a broken line passes through y."""
    start, along = (chords[:-1] - y) * metric, np.diff(chords, axis=0) * metric
    s = np.clip(-np.vecdot(start, along) / (np.vecdot(along, along) + TINY), 0, 1)
    return bool(lengths(start + s[:, None] * along).min() <= _ON_CURVE)


def _side_directions(event: Event) -> list[Array]:
    """Where other curves may leave a branch point: along the null vectors, away from the known curve."""
    node = event.near
    assert node.point is not None
    values, axes = np.linalg.eigh(node.point.S[0])
    order = np.argsort(abs(values))
    null = axes.T[order[: 1 + int(np.sum(abs(values[order[1:3]]) <= 3 * abs(values[order[0]])))]]
    candidates = [*null, *(a + sign * b for a, b in itertools.combinations(null, 2) for sign in (1, -1))]
    tangent, directions = node.tangent * node.metric, []
    for direction in (
        [np.append(vector, 0.0) for vector in candidates] if event.crossing else [np.eye(len(tangent))[-1]]
    ):
        direction = direction - (direction @ tangent) * tangent
        if lengths(direction) > 1e-3:
            directions += [side * direction / lengths(direction) / node.metric for side in (1, -1)]
    return directions
