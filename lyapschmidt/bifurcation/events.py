"""Folds and branch points: finding them between two nodes of a curve."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from ..nonlinear.continuation import turn
from ..records.diagram import BRANCH, FOLD
from ..support.arrays import Array, lengths
from .arcs import INSIDE, MOST_TURN, OUTSIDE, Corrector, Node, between
from .blocks import NULL, left_null

#: An event is bracketed this closely, with what changes sign there differing by this much, and then interpolated.
_BRACKET, _SIGN_BRACKET = 2e-4, 2e-3
#: A bracket that cannot be brought below this has jumped between two curves.
_JUMPED = 3e-3
#: Each round of bracketing puts a node this fraction of the way to either side of the estimate, unless that is within
#: the second fraction of an end. The node must lie within the third of the cubic through the ends.
_ASIDE, _MARGIN, _OFF_CUBIC = 0.07, 0.01, 0.05
_MOST_ROUNDS = 12
#: On a singular curve along which p changes more slowly than this, its direction is rounding.
_VERTICAL = 1e-6
#: Rounding may decide the sign of a relative eigenvalue below this.
_SIGNLESS = 1e-9
#: At a branch point, a relative eigenvalue below this vanishes too.
ALSO_NULL = 1e-6
#: Two curves only pass each other if r between them has this relative size, and this multiple of its rounding.
_IMPERFECT, _ABOVE_NOISE = 1e-10, 30.0


@dataclass(frozen=True)
class Event:
    """A fold, a branch point or a Hopf point."""

    kind: str
    node: Node
    """The point, with the tangent of the curve on which it was found."""
    null: Array
    """An orthonormal basis of the null space of S there, one vector to a row."""
    crossing: bool
    """Whether an eigenvalue changes its sign. Otherwise the curve only turns, like a pitchfork's side branch."""
    sharpness: float = 1.0
    """How fast that eigenvalue changes with p, if faster than p itself. It makes distances independent of the range."""
    frequency: float | None = None
    """At a Hopf point, the imaginary part of the eigenvalues that cross. S is regular there."""
    pairs: int = 0
    """How many pairs of them do."""

    @property
    def crossed(self) -> int:
        """The number of modes that begin or cease to grow there."""
        return len(self.null) + 2 * self.pairs


def orthonormal(rows: Array) -> Array:
    """Return an orthonormal basis for the span of some vectors of length 1, with nearly parallel ones taken once."""
    _, values, axes = np.linalg.svd(rows, full_matrices=False)
    return axes[values > MOST_TURN]


def _least(node: Node) -> float:
    """Return the eigenvalue in the curve's subspace that is nearest to 0."""
    values = node.blocks[INSIDE].values
    return float(values[np.argmin(abs(values))])


class EventLocator:
    """Finds the folds and branch points between two nodes of a curve."""

    def __init__(self, corrector: Corrector) -> None:
        self._corrector = corrector

    def between(self, a: Node, b: Node, force: bool) -> list[Event] | None:
        """Return the events between two nodes in their order, or None if a shorter step is needed to tell.

        With `force`, there can be no shorter step, and the best guess is returned.
        """
        inside = self._in_the_subspace(a, b, force)
        outside = None if inside is None else self._crossings(a, b, OUTSIDE, force)
        return (
            None if inside is None or outside is None else sorted(inside + outside, key=lambda z: a.distance(z.node.y))
        )

    def _crossings(self, a: Node, b: Node, block: int, force: bool) -> list[Event] | None:
        """Return a branch point for each eigenvalue of a block that changes its sign. A multiple one counts once."""
        (position, stop), events = sorted((a.blocks[block].index, b.blocks[block].index)), list[Event]()
        if position < stop and (of_complex := b.blocks[block].complex_index - a.blocks[block].complex_index):
            if of_complex == b.blocks[block].index - a.blocks[block].index:  # they pass by 0, and not through it
                return []
            if not force:
                return None
        while position < stop:
            if (event := self._locate(BRANCH, a, b, (block, position), force)) is None:
                return events if force else None
            events.append(event)
            position += max(1, int(np.sum(lengths(event.node.blocks[block].vectors @ event.null.T) > 1 - MOST_TURN)))
        return events

    def _in_the_subspace(self, a: Node, b: Node, force: bool) -> list[Event] | None:
        clearly = max(abs(a.tangent[-1]), abs(b.tangent[-1])) > _VERTICAL or (a.regular and b.regular)
        crossings = abs(a.blocks[INSIDE].index - b.blocks[INSIDE].index)
        if a.tangent[-1] * b.tangent[-1] >= 0 or not clearly:
            return self._crossings(a, b, INSIDE, force)
        is_fold = crossings == 1 and a.orientation == b.orientation
        if crossings and not is_fold and not force:
            return None
        event = self._locate(FOLD if is_fold else BRANCH, a, b, None, force)
        return None if event is None else [event]

    def _around(self, a: Node, b: Node, s: float) -> list[Node]:
        """Return nodes on both sides of a fraction s of the way, since the corrector is singular at a branch point."""
        nodes, length = [], a.distance(b.y)
        for y in between(a, b, np.array([side for side in (s - _ASIDE, s + _ASIDE) if _MARGIN < side < 1 - _MARGIN])):
            node = self._corrector.correct_between(y, a, b)
            on_the_curve = node is not None and node.distance(y) < _OFF_CUBIC * length
            if node is not None and on_the_curve and turn(self._corrector, a, node) < 2 * MOST_TURN:
                nodes.append(node)
        return nodes

    def _locate(self, kind: str, a: Node, b: Node, eigenvalue: tuple[int, int] | None, force: bool) -> Event | None:
        """Close in on a change of sign: of an eigenvalue, given by its block and position, or else of the turn in p."""
        block, position = eigenvalue or (INSIDE, -1)

        def test(node: Node) -> float:
            return float(node.blocks[block].values[position] + NULL if eigenvalue else node.tangent[-1])

        def bracketed() -> bool:
            return bool(a.distance(b.y) <= _BRACKET and abs(test(a) - test(b)) <= _SIGN_BRACKET)

        for _ in range(_MOST_ROUNDS):
            if bracketed() or not (nodes := self._around(a, b, test(a) / (test(a) - test(b)))):
                break
            a, b = next((p, q) for p, q in itertools.pairwise([a, *nodes, b]) if (test(p) < 0) != (test(q) < 0))
        if a.distance(b.y) > _JUMPED and not force and block == INSIDE:
            return None  # the step has jumped between two curves that pass close by
        if kind == BRANCH and not eigenvalue and _least(a) * _least(b) < -(_SIGNLESS**2):
            if not force:
                return None  # this turn is a fold, and the step has also passed a branch point, or jumped
            kind = FOLD
        change = test(a) - test(b)
        y = between(a, b, np.clip((test(a) - NULL * bool(eigenvalue)) / change, -1, 2))
        if (node := self._corrector.at(y, a.tangent, a.point)) is None:
            return None
        node = replace(node, tangent=node.tangent if kind == FOLD else a.tangent, orientation=a.orientation)
        values, vectors, _ = node.blocks[block]
        z = vectors[position if eigenvalue else np.argmin(abs(values))]
        if kind == BRANCH and block == INSIDE and not force and self._is_imperfect(node, z):
            return None
        others = vectors[abs(values) <= ALSO_NULL] if kind == BRANCH else vectors[:0]
        null = orthonormal(np.vstack([self._corrector.stratum.isotropy.span(z[None]), others]))
        sharpness = max(1.0, abs(change) / float(a.distance(b.y))) if eigenvalue and bracketed() else 1.0
        return Event(kind, node, null, eigenvalue is not None, sharpness)

    def _is_imperfect(self, node: Node, z: Array) -> bool:
        """Say whether r at a supposed branch point has a part along the null vector, which no nearby point can lose."""
        family = self._corrector.family
        assert node.point is not None
        allowed = _IMPERFECT * (z * family.eigenvalues @ z) * node.size + _ABOVE_NOISE * node.point.noise[0]
        w = left_null(node.S, z[None])[0]
        return family.is_smooth and bool(
            abs(w @ node.r) / lengths(w) > allowed + _IMPERFECT**0.5 * lengths(node.point.r[0])
        )
