"""The special points of a diagram, one of each symmetry class, and the branches that are known to end at each."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ..nonlinear.reduced import Points
from ..records.diagram import BRANCH
from ..support.arrays import TINY, Array, lengths
from .arcs import Corrector, Family, Node, Stratum
from .blocks import NULL, left_null
from .defect import Anchor
from .events import ALSO_NULL, Event, orthonormal

#: Events this close are one: folds, branch points found by a crossing, and those found by a turn. Two crossings that
#: one curve passes in turn must be closer than `ALSO_NULL`.
_SAME_FOLD, _SAME_CROSSING, _SAME_TURN = 1e-5, 3e-4, 3e-3
#: The images of one point on a mesh that lacks a symmetry agree to this multiple of the asymmetry.
_ASYMMETRIES = 3.0
#: A side branch begins at an amplitude between these, and at no less than this multiple of the point's imperfection.
_LEAST_AMPLITUDE, _MOST_AMPLITUDE, _IMPERFECTIONS = 2.5e-4, 0.12, 5.0
#: Two directions from a branch point that are this close belong to the same branch.
_SAME_DIRECTION = 0.2
#: A relative eigenvalue above this clearly has a sign.
CLEAR = 3 * NULL
#: An imperfection below this is rounding.
_PERFECT = 1e-6


@dataclass(eq=False)
class Vertex:
    """A special point, which stands for its images too."""

    event: Event
    stratum: Stratum
    """The symmetries of the point itself."""
    family: Family
    departures: list[Array] = field(default_factory=list)
    """The direction in the null space of each side branch that has been followed."""

    @property
    def node(self) -> Node:
        """The node at which the event was located."""
        return self.event.node

    @functools.cached_property
    def imperfections(self) -> tuple[float, float]:
        """By how much the mesh misses the point, relatively: in the residual, and in the null eigenvalues."""
        point, null, eigenvalues = self.node.point, self.event.null, self.family.eigenvalues
        assert point is not None
        on_null = np.linalg.norm(null @ point.S[0] @ null.T, 2) / np.linalg.norm(null * eigenvalues @ null.T, 2)
        return float(lengths(point.r[0] / eigenvalues) / self.node.size), float(on_null)

    @functools.cached_property
    def asymmetry(self) -> float:
        """About the relative error that the mesh leaves in the symmetries here, or 0 if it leaves none."""
        own = sum(self.imperfections) if self.stratum.is_homogeneous and len(self.event.null) > 1 else 0.0
        return max(*map(self.family.asymmetry, [self.node.t, *self.event.null]), own * (own > _PERFECT))

    @property
    def amplitude(self) -> float:
        """The relative amplitude below which the mesh's error may decide the shape of the side branches."""
        amplitude = _ASYMMETRIES * self.asymmetry + _IMPERFECTIONS * sum(self.imperfections) * bool(self.asymmetry)
        return float(np.clip(amplitude, _LEAST_AMPLITUDE, _MOST_AMPLITUDE))

    def take_in(self, event: Event) -> None:
        """Add the null space of another crossing at the same point."""
        self.event = joined(self.event, event, self.node)
        for name in ("imperfections", "asymmetry"):
            vars(self).pop(name, None)

    def is_nearly_round(self, node: Node) -> bool:
        """Say whether the mesh may decide the sign of an eigenvalue across a side branch, at a node near the point.

        That is a difference of terms as large as the least eigenvalue along the branch. They cancel where the cubic
        terms have the symmetries of a circle, and the problem has only those of a hexagon.
        """
        along, across = (float(abs(block.values).min(initial=np.inf)) for block in node.blocks)
        return across < self.asymmetry * along

    def is_clear(self, node: Node) -> bool:
        """Say whether a node on a side branch is so far away that its eigenvalues have the signs of the problem's."""
        return node.least_eigenvalue > max(CLEAR, self.asymmetry**2) and not self.is_nearly_round(node)

    def image_near(self, y: Array) -> tuple[Array, Array]:
        """Return the symmetry that takes the point nearest to y = (t, p), and the image."""
        h = self.family.group.nearest(self.node.t, y[:-1])[0]
        return h, np.append(h @ self.node.t, self.node.y[-1])

    def lies_in(self, stratum: Stratum, image: Array) -> bool:
        """Say whether an image of the point lies in the subspace of a stratum."""
        return bool(
            lengths((stratum.projected(image) - image) * self.node.metric) <= max(self.asymmetry, _SAME_CROSSING)
        )

    def is_within(self, y: Array, distance: float) -> bool:
        """Say whether an image may lie within a distance of y, by what no symmetry changes."""
        gaps = np.array([lengths(y[:-1]) - lengths(self.node.t), y[-1] - self.node.y[-1]])
        return bool(lengths(gaps * self.node.metric[-2:]) <= distance)

    def obscures(self, y: Array, least_eigenvalue: float) -> bool:
        """Say whether a solution of the mesh is so near that the mesh's error decides its symmetry or existence."""
        if self.event.kind != BRANCH or not self.asymmetry:
            return False
        residual, splitting = self.imperfections
        reach = _ASYMMETRIES * max(self.amplitude, residual ** (1 / 3))
        is_near = self.is_within(y, reach) and lengths((y - self.image_near(y)[1]) * self.node.metric) <= reach
        return bool(is_near and least_eigenvalue < _IMPERFECTIONS * (residual ** (2 / 3) + splitting))

    def anchor(self, h: Array, near: Points | None, radius: float) -> Anchor | None:
        """Return what makes the image under h a perfect branch point, or None if the mesh cannot be evaluated there."""
        y = np.append(h @ self.node.t, self.node.y[-1])
        if (evaluated := self.family.evaluate(y, near)) is None:
            return None
        across = np.eye(len(h)) - self.event.null.T @ left_null(self.node.S, self.event.null)
        perfect = h @ across @ self.node.S @ across @ h.T
        return Anchor(y, self.node.metric, radius, evaluated[0].r[0], evaluated[0].S[0] - perfect)

    def transverse(self, offset: Array) -> Array:
        """Project an offset in y from the point on the null space, after removing its part along the known curve."""
        offset, tangent = offset * self.node.metric, self.node.tangent * self.node.metric
        if self.event.crossing:
            offset = offset - (offset @ tangent) * tangent
        return offset[:-1] @ self.event.null.T @ self.event.null

    def is_new(self, direction: Array) -> bool:
        """Say whether no known side branch leaves in this direction, nor in that of one of its images."""
        direction = direction / (lengths(direction) + TINY)
        return all(self.stratum.isotropy.nearest(z, direction)[1] > _SAME_DIRECTION for z in self.departures)

    def depart(self, direction: Array) -> None:
        """Record that a side branch leaves in this direction."""
        self.departures.append(direction / (lengths(direction) + TINY))

    def is_at(self, event: Event, stratum: Stratum) -> bool:
        """Say whether an event on a curve of some stratum is this point, or one of its images."""
        both = event.crossing and self.event.crossing
        within = _SAME_FOLD if event.kind != BRANCH else _SAME_CROSSING if both else _SAME_TURN
        error = _ASYMMETRIES * self.family.asymmetry(self.node.t)
        if event.kind != self.event.kind or not self.is_within(event.node.y, within + error):
            return False
        if not np.isclose(event.frequency or 0.0, self.event.frequency or 0.0, _SAME_TURN + error, 0.0):
            return False
        image = self.image_near(event.node.y)[1]
        offset = (event.node.y - image) * self.node.metric
        offset[-1] *= max(event.sharpness, self.event.sharpness)
        if self.node.distance(image) > _SAME_TURN:
            return bool(lengths(offset) <= within + error)
        return bool(lengths(offset) <= (2 * ALSO_NULL if both and stratum is self.stratum else within))


def joined(first: Event, second: Event, node: Node) -> Event:
    """Return the one branch point, at this node, whose null space holds those of two."""
    null = orthonormal(np.vstack([first.null, second.null]))
    return Event(BRANCH, node, null, True, max(first.sharpness, second.sharpness))


class Vertices:
    """The special points that are known, in the order in which they were found."""

    def __init__(self) -> None:
        self._all: list[Vertex] = []

    def __iter__(self) -> Iterator[Vertex]:
        return iter(self._all)

    def add(self, event: Event, corrector: Corrector) -> Vertex:
        """Return the vertex of an event on a curve of this corrector. It is made unless it is known."""
        family, stratum = corrector.family, corrector.stratum
        for vertex in self._all:
            if vertex.is_at(event, stratum):
                if event.crossing and vertex.event.crossing and vertex.node.distance(event.node.y) < _SAME_TURN:
                    vertex.take_in(event)
                return vertex
        if event.kind == BRANCH and not event.crossing:
            event, stratum = _with_its_own_symmetries(event, corrector)
        self._all.append(Vertex(event, stratum, family))
        return self._all[-1]


def _with_its_own_symmetries(event: Event, corrector: Corrector) -> tuple[Event, Stratum]:
    """Describe a point at which a side branch turns as a point of the more symmetric curve that crosses it there."""
    family, node = corrector.family, event.node
    t = node.t * (lengths(node.t) > _SAME_TURN * node.size)
    stratum = Stratum(family.group, family.group.isotropy(t, _SAME_TURN * node.size / float(lengths(t) + TINY)))
    own = Corrector(family, stratum).at(stratum.projected(node.y), np.eye(len(node.y))[-1], node.point)
    if own is None:
        return event, corrector.stratum
    return Event(BRANCH, own, stratum.isotropy.span(event.null), False), stratum
