"""The graph of the zeros of r(t, p): one branch of each symmetry class, from seeds and from each branch point."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..nonlinear.reduced import Points
from ..records.diagram import BRANCH
from ..support.arrays import TINY, Array, lengths
from ..support.errors import ConvergenceError, InputError
from ..symmetry.representation import Group
from .arcs import Corrector, Family, Node, Stratum
from .chords import ON_CURVE, Chords
from .events import Event
from .following import Arc, Dynamics, End, Follower, MoreSymmetric, Stop, check_symmetries
from .growth import Ending, Growth
from .switching import Switch
from .vertices import Vertex, Vertices, joined

_MOST_CURVES = 400
#: A curve from a seed subtracts the defects of at most this many branch points, the nearest ones.
_ANCHORS = 2
#: Newton's steps from a seed to its branch.
_STEPS_FROM_SEED = 20
#: A seed is tried with the symmetries that move it by these fractions, as far as the mesh's asymmetry allows them.
_TOLERANCES, _ASYMMETRIES = (0.4, 0.15, 0.04, 0.01, 1e-3, 1e-5), 100.0
#: On a mesh that lacks a symmetry, a zero is known to this many times the asymmetry over its least eigenvalue, but at
#: least to the second.
_ERROR_FACTOR, _LARGEST_RADIUS = 3.0, 0.05
#: Beyond this asymmetry, the side branches cannot be trusted.
_TOO_COARSE = 0.05
#: An image of a node that is this near a known curve is corrected, to see whether it lies on that.
_IMAGE_ERROR = 0.15


class Tracer[Record]:
    """Follows curves from seeds.

    Args:
        family: The map r.
        record: Describes a node of a corrector's curve, or gives None if it is beyond the region of interest.
        growth: Gives a new watch on the size of the solutions along a curve.
        sampled: The values of p that the seeds come from.
        max_index: The highest Morse index at which a curve is followed.
        coincide: Says whether two branch points on a curve of homogeneous states are one for the PDE.
        stability: The growing modes, where the inertia of S does not tell them.
    """

    def __init__(
        self,
        family: Family,
        record: Callable[[Node, Corrector], Record | None],
        growth: Callable[[], Growth],
        sampled: Array,
        max_index: float = np.inf,
        coincide: Callable[[Event, Event], bool] = lambda *_: False,
        stability: Dynamics | None = None,
    ) -> None:
        self.family, self._coincide = family, coincide
        self.arcs: list[Arc[Record]] = []
        self.vertices = Vertices()
        self.ends: list[End] = []
        """Why curves stopped within the range of p, or could not be started."""
        self.unexplored: list[Vertex] = []
        """The branch points from which a side branch could not be started."""
        self.unclear: list[Vertex] = []
        """The branch points beside which the mesh's error may decide the Morse index of a side branch."""
        self._follower = Follower(record, growth, sampled, max_index, self.vertices, self._covers_node, stability)
        self._chords: list[Chords] = []
        self._switched: set[Vertex] = set()

    def _error_radius(self, t: Array, least_eigenvalue: float) -> float:
        """Return the relative distance within which a zero of the mesh lies from the curve that it belongs to."""
        return ON_CURVE + min(_ERROR_FACTOR * self.family.asymmetry(t) / (least_eigenvalue + TINY), _LARGEST_RADIUS)

    def _covers_node(self, node: Node, corrector: Corrector, within: float = np.inf) -> bool:
        """Say whether a node, or one of its images, lies on a known curve of the same symmetry."""
        tolerance = min(self._error_radius(node.t, node.least_eigenvalue), ON_CURVE + node.least_eigenvalue, within)
        alike = (
            z for arc, z in zip(self.arcs, self._chords) if _as_symmetric(arc.corrector.stratum, corrector.stratum)
        )
        found = (chords.indices_at(node.y, node.metric, self.family.group, tolerance) for chords in alike)
        return any(node.index in indices or (indices and tolerance <= 2 * ON_CURVE) for indices in found)

    def _stands_for_known(self, node: Node, corrector: Corrector) -> bool:
        """Say whether a node, or an image of it, lies on a known curve.

        On a mesh that lacks a symmetry, each image is a little off. So it is corrected as the known curve was.
        """
        if self._covers_node(node, corrector):
            return True
        along_p, identity = np.eye(len(node.y))[-1], Group.trivial(len(node.t))
        for arc, chords in zip(self.arcs, self._chords) if self.family.asymmetry(node.t) else ():
            if _as_symmetric(arc.corrector.stratum, corrector.stratum):
                for image in chords.images_near(node.y, node.metric, self.family.group, _IMAGE_ERROR):
                    near = node.point if node.distance(image) < _IMAGE_ERROR else None
                    found = arc.corrector.node(image, along_p, along_p, near, _STEPS_FROM_SEED)
                    if found and chords.indices_at(found.y, found.metric, identity):
                        return True
        return False

    def arc_through(self, y: Array, size: float, least_eigenvalue: float) -> Arc[Record] | None:
        """Return the curve that a zero of the mesh, or one of its images, clearly lies on."""
        metric = np.append(np.full(len(y) - 1, 1 / max(size, self.family.least_size)), 1.0)
        tolerance = min(self._error_radius(y[:-1], least_eigenvalue), ON_CURVE + least_eigenvalue / _ERROR_FACTOR)
        pairs = zip(self.arcs, self._chords)
        return next((arc for arc, chords in pairs if chords.indices_at(y, metric, self.family.group, tolerance)), None)

    def _strata(self, t: Array, size: float) -> Iterator[Stratum]:
        """Yield the strata that a zero of the mesh may belong to, the most symmetric first."""
        group, dims = self.family.group, set[int]()
        for basis in self.family.homogeneous:
            if lengths(t - t @ basis.T @ basis) <= _TOLERANCES[-1] * max(size, self.family.least_size):
                yield Stratum(group, group.isotropy(t @ basis.T @ basis, _TOLERANCES[2]), basis)
        nearly = group
        for tolerance in (*_TOLERANCES, 0.0):
            if tolerance <= max(_ASYMMETRIES * self.family.asymmetry(t), _TOLERANCES[-2]):
                nearly = nearly.isotropy(t, tolerance)  # each is a subgroup of the last
                fixed = nearly.fixed
                if len(fixed) not in dims:
                    dims.add(len(fixed))
                    least = _TOLERANCES[2] if tolerance and self.family.asymmetry(t) else 0.0
                    yield Stratum(group, group.isotropy(t @ fixed.T @ fixed, max(tolerance, least)))

    def order_of(self, t: Array) -> int:
        """Return the dimension of the least subspace that a zero may belong to. Seeds are best taken in this order."""
        return len(next(self._strata(t, float(lengths(t)))).basis)

    def _corrector(self, stratum: Stratum, y: Array, near: Points | None) -> Corrector:
        """Return a corrector for a curve near y, for which the nearest branch points in its subspace are perfect."""
        corrector, found = Corrector(self.family, stratum), []
        for vertex in () if stratum.is_homogeneous else self.vertices:
            if vertex.event.kind == BRANCH and vertex.asymmetry:
                h, image = vertex.image_near(y)
                if vertex.lies_in(stratum, image):
                    found.append((float(lengths((image - y) * vertex.node.metric)), vertex, h))
        for _, vertex, h in sorted(found, key=lambda entry: entry[0])[:_ANCHORS]:
            is_itself = vertex.node.distance(np.append(h @ vertex.node.t, vertex.node.y[-1])) < vertex.amplitude
            anchor = vertex.anchor(h, vertex.node.point if is_itself else near, np.inf)
            corrector.defect.anchors += [anchor] if anchor else []
        return corrector

    def start_at(self, guess: Points, p: float, exact: bool) -> tuple[Corrector, Node] | None:
        """Return the node that a zero of the mesh stands for, with as many symmetries as the mesh's error explains.

        A guess that is not `exact` is a near miss. From it, Newton's method with p free reaches a branch that ends just
        short of this value.
        """
        t, size = guess.t[0], float(guess.size[0])
        y, along_p = np.append(t, p), np.eye(len(t) + 1)[-1]
        for stratum in self._strata(t, size):
            corrector = self._corrector(stratum, y, guess)
            node = corrector.node(y, along_p if exact else None, along_p, guess, _STEPS_FROM_SEED)
            if node is None or node.point is None:
                continue
            if not exact:
                return self.start_at(node.point, node.y[-1], exact=True)
            if _explains(node, stratum, node.point.r[0], node.point.S[0], t):
                return self._most_symmetric(corrector, node)
        return None

    def _most_symmetric(self, corrector: Corrector, node: Node) -> tuple[Corrector, Node]:
        """Return the more symmetric node that a node stands for, or else that itself.

        Near a branch point, a zero of the mesh may be far from its node, and show none of that one's symmetries.
        """
        along_p = np.eye(len(node.y))[-1]
        for stratum in self._strata(node.t, node.size) if corrector.defect.anchors else ():
            if len(stratum.basis) < len(corrector.stratum.basis):
                other = Corrector(self.family, stratum, corrector.defect)
                found = other.node(node.y, along_p, along_p, node.point, _STEPS_FROM_SEED)
                if found is not None and _explains(found, stratum, found.r, found.S, node.t):
                    return other, found
        return corrector, node

    def add(self, start: tuple[Corrector, Node] | None) -> bool:
        """Trace the curve through a node unless it is known, and all that branch off it. Say if it is known now."""
        if start is None or not start[1].regular:
            return False
        corrector, node = start
        if self._stands_for_known(node, corrector):
            return True
        arc = self._from(corrector, node, both_ways=True)
        if arc is not None:
            self._keep(arc)
        while waiting := [z for z in self.vertices if z.event.kind == BRANCH and z not in self._switched]:
            self._leave(min(waiting, key=lambda vertex: (vertex.event.crossing, len(vertex.stratum.basis))))
        return arc is not None or self.arc_through(node.y, node.size, node.least_eigenvalue) is not None

    def _from(self, corrector: Corrector, start: Node, both_ways: bool) -> Arc[Record] | None:
        """Follow a curve from a node. Return None if that is not wanted, or not possible."""
        follower = self._follower
        try:
            if not follower.is_wanted(start, corrector):
                return None
            if len(self.arcs) >= _MOST_CURVES:
                raise ConvergenceError(f"a diagram is limited to {_MOST_CURVES} classes of branches. Give a max_index")
            check_symmetries(start, corrector)
            if (first := follower.record(start, corrector)) is None:
                self.ends += [End(Ending.LEAVES_RANGE, replace(start, point=None), corrector)] * (not both_ways)
                return None
            arc = follower.follow(corrector, start, first)
            if both_ways and not arc.closed:
                back = follower.follow(corrector, Stop(start).reversed().node, first)
                arc = Arc(
                    corrector, [*(z.reversed() for z in back.stops[:0:-1]), *arc.stops], False, back.ends + arc.ends
                )
        except (ConvergenceError, InputError) as error:
            self.ends.append(End(Ending.LOST, start, corrector, error))
            return None
        except MoreSymmetric as found:
            node, along_p = found.node, np.eye(len(start.y))[-1]
            better = Corrector(self.family, found.stratum, corrector.defect)
            if symmetric := better.node(node.y, along_p, along_p, node.point, _STEPS_FROM_SEED):
                self.add((better, symmetric))
            else:
                self.ends.append(End(Ending.LOST, node, corrector))
            return None
        return arc

    def _keep(self, arc: Arc[Record]) -> None:
        """Add a curve, and its events to the vertices."""
        stops: list[Stop[Record]] = []
        for stop in self._with_coincidences(arc) if arc.corrector.stratum.is_homogeneous else arc.stops:
            if stop.event is not None:
                vertex = self.vertices.add(stop.event, arc.corrector)
                if stop.event.kind == BRANCH and not stop.event.crossing:
                    h, y = vertex.image_near(stop.node.y)
                    beside = stops[-1] if stops else arc.stops[1]
                    vertex.depart(vertex.transverse(np.append(h.T @ (beside.node.t - y[:-1]), 0.0)))
                stop = Stop(replace(stop.node, point=None), vertex=vertex)
            if not (stops and stop.vertex and stop.vertex is stops[-1].vertex):
                stops.append(stop)
        arc.stops = stops
        self.arcs.append(arc)
        self._chords.append(_chords_through(stops))
        self.ends += arc.ends

    def _with_coincidences(self, arc: Arc[Record]) -> list[Stop[Record]]:
        """Return the stops of a curve, with neighbouring branch points joined if only the mesh has them apart."""
        stops, last = list[Stop[Record]](), -1
        for stop in arc.stops:
            first, second = stops[last].event if last >= 0 else None, stop.event
            if first and second and first.crossing and second.crossing and self._coincide(first, second):
                y = np.average([first.node.y, second.node.y], 0, [len(first.null), len(second.null)])
                if node := arc.corrector.node(y, first.node.tangent, first.node.tangent, first.node.point):
                    stops[last:] = [Stop(node, event=joined(first, second, node))]
                    continue
            last = len(stops) if second else last
            stops.append(stop)
        return stops

    def _leave(self, vertex: Vertex) -> None:
        """Follow the branches that leave a branch point."""
        self._switched.add(vertex)
        switch = Switch(vertex)
        for starts in (() if vertex.event.crossing else switch.along_the_curve(), switch.side_branches()):
            halves = []
            for corrector, first in starts:
                # Beyond `u_range`, f is linear, so a branch that leaves the range at once may well be singular.
                if first is None or not (first.regular or self._follower.is_outside(first, corrector)):
                    self.unexplored += [vertex] * (vertex not in self.unexplored)
                    continue
                if (vertex.is_nearly_round(first) or vertex.asymmetry > _TOO_COARSE) and vertex not in self.unclear:
                    self.unclear.append(vertex)
                breaks_symmetry = len(corrector.stratum.basis) > len(vertex.stratum.basis)
                # The curve on which the point was found passes near too, and must not count.
                offset = first.y - vertex.node.y
                apart = lengths(vertex.transverse(offset) if vertex.event.crossing else offset * first.metric)
                is_new = breaks_symmetry or not self._covers_node(first, corrector, float(apart) / 2)
                if is_new and (arc := self._from(corrector, first, both_ways=False)):
                    tangent = (first.y - vertex.node.y) / first.distance(vertex.node.y)
                    arc.stops.insert(
                        0, Stop(replace(first, y=vertex.node.y, tangent=tangent, point=None), vertex=vertex)
                    )
                    self._keep(arc)
                    halves.append(arc)
            if len(halves) == 2 and (len(vertex.event.null) == 1 or not vertex.event.crossing):
                self._join(*halves)
        self.unexplored += [vertex] * (not vertex.departures and vertex not in self.unexplored)

    def _join(self, first: Arc[Record], second: Arc[Record]) -> None:
        """Make one curve of two that leave a branch point in opposite directions of p, as at a transcritical one."""
        steps = [arc.stops[1].node.y[-1] - arc.stops[0].node.y[-1] for arc in (first, second)]
        if steps[0] * steps[1] < 0 and first.corrector.stratum.images == second.corrector.stratum.images:
            first.stops = [*(stop.reversed() for stop in second.stops[:0:-1]), *first.stops]
            one, other = (next(n for n, arc in enumerate(self.arcs) if arc is half) for half in (first, second))
            self._chords[one] = _chords_through(first.stops)
            del self.arcs[other], self._chords[other]

    def distinct_images(self, arc: Arc[Record]) -> list[int]:
        """Return the positions, among the images of a curve's stratum, of those that are different curves.

        A symmetry that fixes no point of a closed curve may still map it to itself.
        """
        group, images, node = self.family.group, arc.corrector.stratum.images, arc.stops[0].node
        if not arc.closed:
            return list(range(len(images)))
        chords = self._chords[next(n for n, known in enumerate(self.arcs) if known is arc)]
        motions, kept = replace(group, matrices=group.matrices[:1]), list[int]()
        for position, h in enumerate(group.matrices[images]):
            points = (np.append(group.matrices[images[other]].T @ h @ node.t, node.y[-1]) for other in kept)
            if not any(
                chords.indices_at(y, node.metric, motions, self._error_radius(node.t, node.least_eigenvalue))
                for y in points
            ):
                kept.append(position)
        return kept


def _chords_through[Record](stops: list[Stop[Record]]) -> Chords:
    """Return a curve as a broken line. Each step has the index of an end that is no special point."""
    indices = [(a if a.vertex is None else b).node.index for a, b in itertools.pairwise(stops)]
    return Chords([stop.node for stop in stops], indices or [stops[0].node.index])


def _as_symmetric(a: Stratum, b: Stratum) -> bool:
    """Say whether the symmetries of two strata fix subspaces of the same dimension."""
    return len(a.isotropy.fixed) == len(b.isotropy.fixed)


def _explains(node: Node, stratum: Stratum, r: Array, S: Array, t: Array) -> bool:
    """Say whether Newton's step for this r and S leads from a node most of the way to the zero t."""
    across = np.vstack(stratum.frames(node.t))
    step = np.linalg.lstsq(across @ S @ across.T, across @ r, rcond=None)[0] @ across
    offset = (t - node.t) @ across.T @ across
    return bool(lengths(offset + step) <= lengths(offset) / 2 + ON_CURVE * node.size)
