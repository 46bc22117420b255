"""Bifurcation diagrams in two parameters: where the number of solutions changes, and what it is in between."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from dolfinx import fem

from ..accuracy.adaptation import size_of
from ..accuracy.goal import Goal
from ..fiber.walker import FiberWalker
from ..flat_map.functional import RightHandSide
from ..flat_map.map import FlatMap
from ..meshes.motion import PointMap
from ..plan.request import Request
from ..records.diagram import HOPF
from ..records.phase import PhaseCurve, PhasePoint, PhaseRegion
from ..records.solutions import INTERRUPTED
from ..results.phase import PhaseDiagram
from ..support.arguments import PHASE_SAMPLES, RTOL, as_count
from ..support.arrays import Array, lengths
from ..support.errors import InputError, Interrupted
from ..support.parallel import numerics
from ..support.progress import Monitor, Progress
from ..support.signals import held
from .atlas import Atlas, Followed
from .family import FiberFamily, family_of
from .growth import Ending
from .loci import Limit
from .problem import Problem
from .refinement import FRACTION_OF_DOFS, DiagramRefinement
from .sampling import Sampler
from .survey import Survey

if TYPE_CHECKING:  # only this kind of diagram needs Shapely
    from .regions import Part

#: The solutions are counted at this many places on each line, and between any two of its special points.
_COUNTED = 41
#: A count is trusted at this distance from all curves, or at the second fraction of a narrow region's radius.
_CLEAR, _OF_THE_RADIUS = 5e-3, 0.3
#: The most lines that are added, through regions that no other line passes.
_MOST_ADDED = 30


class _Count(NamedTuple):
    place: Array
    solutions: int
    stable: int


def phase_diagram(
    F: FlatMap | FiberWalker,
    g: RightHandSide,
    parameters: Sequence[fem.Constant],
    ranges: Sequence[Sequence[float]],
    *,
    samples: int = PHASE_SAMPLES,
    names: Sequence[str] = ("p", "q"),
    map: PointMap | None = None,
    max_index: int | None = None,
    tolerance: float | None = None,
    max_dofs: int | None = None,
    max_degree: int | None = None,
    effort: float = 1.0,
    max_dim: int | None = None,
    rtol: float = RTOL,
    seed: int = 0,
    progress: Progress | None = None,
) -> PhaseDiagram:
    """Follow the special points of F(u) = g as two Constants vary, and return the `PhaseDiagram`.

    No starting point is needed: the curves start from the special points of diagrams along a grid of lines. Afterwards
    the Constants have their original values again.

    Args:
        F: As for `diagram`.
        g: As for `diagram`.
        parameters: The two scalar Constants to vary.
        ranges: The first and last values of each.
        samples: How many evenly spaced lines to take in each direction, the edges included.
        names: The parameters' names, for the table and the picture.
        map: As for `diagram`, with both values after the points.
        max_index: Count only the solutions of Morse index up to this, and follow only their bifurcations.
        tolerance: Refine the mesh until the solutions at the corners and the centre have at most this relative error.
            The default is as for `solve`.
        max_dofs: As for `diagram`.
        max_degree: As for `solve`.
        effort: As for `solve`.
        max_dim: As for `solve`, over the whole rectangle.
        rtol: As for `solve`.
        seed: As for `solve`.
        progress: As for `solve`.

    Raises:
        Interrupted: On Ctrl-C or SIGTERM. Its attribute ``diagram`` holds any curves followed so far.
    """
    if not all(isinstance(z, Sequence | np.ndarray) and len(z) == 2 for z in (parameters, ranges, names)):
        raise InputError("phase_diagram takes two Constants, two ranges and two names, as in (p, q), ((0, 1), (2, 3))")
    if parameters[0] is parameters[1]:
        raise InputError("the two parameters must be different")
    request = Request(certify=False, effort=effort, max_dim=max_dim, max_index=max_index, rtol=rtol, seed=seed)
    problem = Problem.checked(F, g, parameters, ranges, names, map, request)
    samples = as_count(samples, "samples", 2)
    goal = Goal.of(problem.F.V, tolerance, max_dofs, max_degree, FRACTION_OF_DOFS)
    monitor = Monitor(problem.F.state().space.comm, progress)
    with numerics(), held(), problem.parameters.at(problem.parameters.present, true_shape=True):
        if goal is None:
            return _on_one_mesh(problem, samples, monitor)
        refinement = DiagramRefinement(problem, goal, monitor)
        refinement.for_solutions(goal.tolerance, [*np.array(list(np.ndindex(2, 2)), dtype=float), np.full(2, 0.5)])
        result = _on_one_mesh(refinement.at(), samples, monitor)
    note = (
        f"The diagram is that of a mesh with {size_of(refinement.adaptation.F.V)}, which was refined for the solutions "
        "at the corners and the centre. The errors of the curves themselves are not estimated."
    )
    notes = [note, *filter(None, [refinement.adaptation.obstacle]), *result.notes]
    return replace(result, tolerance=goal.tolerance, notes=notes)


class _Plane:
    """The lines that have been surveyed, the curves through their special points, and the counts along them."""

    def __init__(self, family: FiberFamily, sampler: Sampler, sampled: Array) -> None:
        self.family, self._sampler, self._sampled = family, sampler, sampled
        self.atlas = Atlas(family)
        self.lines = 0
        self.notes: list[str] = []
        self._counts: list[_Count] = []

    def survey(self, axis: int, other: float) -> None:
        """Add the line along which one parameter varies, and the other has this place."""
        direction = np.eye(2)[axis]
        survey = Survey(self.family.along(other * (1 - direction), direction), self._sampler, self._sampled, axis)
        survey.run()
        self.lines += 1
        self.atlas.add(survey)
        tracer = survey.tracer
        lost = [end for end in tracer.ends if end.kind in (Ending.LOST, Ending.STILL_GROWING)]
        self.notes += [f"A branch {end.kind.value} near {survey.family.text(end.node.y[-1])}." for end in lost]
        self.notes += survey.caveats
        breaks = np.unique([0.0, 1.0, *(z.node.y[-1] for z in [*tracer.vertices, *tracer.ends])])
        for p in np.union1d((breaks[1:] + breaks[:-1]) / 2, (np.arange(_COUNTED) + 0.5) / _COUNTED):
            indices = [z.images[0].morse_index for arc, z in survey.crossings(p) for _ in tracer.distinct_images(arc)]
            self._counts.append(_Count(survey.family.place(p), len(indices), indices.count(0)))

    def _counts_in(self, part: "Part", clearances: Array) -> list[_Count]:
        """Return the counts that lie well inside a region, the nearest to its centre first."""
        places = np.array([count.place for count in self._counts])
        inside = np.flatnonzero(part.holds(places) & (clearances >= min(_CLEAR, _OF_THE_RADIUS * part.radius)))
        on_an_edge = np.isin(places[inside], (0, 1)).any(axis=1)
        return [self._counts[n] for n in inside[np.argsort(lengths(places[inside] - part.centre) + 2 * on_an_edge)]]

    def regions(self) -> list[PhaseRegion]:
        """Return the regions with their counts. A further line goes through each that no line passes."""
        from .regions import clearance, parts_between

        tried: list[Array] = []
        while True:
            lines = [curve.line[:, -2:] for curve in self.atlas.curves]
            clearances = clearance(lines, np.array([count.place for count in self._counts]))
            counted = [(part, self._counts_in(part, clearances)) for part in parts_between(lines)]
            empty = [part for part, counts in counted if not counts and not any(part.holds(z) for z in tried)]
            if not empty or len(tried) >= _MOST_ADDED:
                break
            tried.append(max(empty, key=lambda part: part.radius).centre)
            self.survey(0, float(tried[-1][1]))
        values, text, regions = self.family.parameters.values, self.family.parameters.text, []
        for part, counts in counted:
            if not counts:
                self.notes.append(f"The solutions in the region at {text(part.centre)} could not be counted.")
                continue
            place, solutions, stable = counts[0]
            regions.append(
                PhaseRegion(_pair(values(place)), solutions, stable, [values(ring) for ring in part.rings()])
            )
            for other in [count for count in counts if count[1:] != counts[0][1:]][:1]:
                self.notes.append(
                    f"A curve is missing: there are {solutions} solutions at {text(place)}, of which {stable} are "
                    f"stable, and in the same region {other.solutions} at {text(other.place)}, of which "
                    f"{other.stable} are."
                )
        return sorted(regions, key=lambda region: (region.count, region.stable, *region.parameters))


def _pair(values: Array) -> tuple[float, float]:
    return float(values[0]), float(values[1])


def _on_one_mesh(problem: Problem, samples: int, monitor: Monitor) -> PhaseDiagram:
    """Solve on a grid of `samples` values of each parameter, and follow the curves."""
    parameters, sampled = problem.parameters, np.linspace(0, 1, samples)
    sampler, regions, interruption = Sampler(problem, monitor), [], None
    sampler.along(np.array([(p, q) for n, q in enumerate(sampled) for p in sampled[:: (-1) ** n]]))
    between = np.array(list(itertools.product((sampled[1:] + sampled[:-1]) / 2, repeat=2)))
    with family_of(problem, sampler, between, monitor) as family:
        plane = _Plane(family, sampler, sampled)
        try:
            for other, axis in itertools.product(sorted(sampled, key=lambda z: abs(z - 1 / 2)), range(2)):
                plane.survey(axis, other)
            regions = plane.regions()
            monitor("done", 1.0)
        except Interrupted as error:
            if not plane.atlas.curves:
                raise
            interruption = error

    def described(curve: Followed) -> PhaseCurve:
        values = parameters.values(np.array([point.place for point in curve.points]))
        frequency = np.array([point.mode.frequency for point in curve.points]) if curve.locus.kind == HOPF else None
        return PhaseCurve(curve.locus.kind, values, np.array(curve.norms), curve.locus.multiplicity, frequency)

    special = [PhasePoint(kind, _pair(parameters.values(z.place)), norm) for kind, z, norm in plane.atlas.special]
    result = PhaseDiagram(
        names=(parameters.names[0], parameters.names[1]),
        ranges=(_pair(parameters.ends[0]), _pair(parameters.ends[1])),
        curves=[described(curve) for curve in plane.atlas.curves if not isinstance(curve.locus, Limit)],
        limits=[described(curve) for curve in plane.atlas.curves if isinstance(curve.locus, Limit)],
        special_points=sorted(special, key=lambda point: point.parameters),
        regions=regions,
        notes=list(dict.fromkeys([*_notes(plane), *[INTERRUPTED] * bool(interruption)])),
        problem=problem.description(),
        max_index=problem.request.max_index,
        _comm=family.split.space.comm,
        _solve_at=problem.solver_at(),
    )
    if interruption is not None:
        interruption.diagram = result
        raise interruption
    return result


def _notes(plane: _Plane) -> Iterator[str]:
    family = plane.family
    yield (
        f"The curves were followed from the diagrams along {plane.lines} lines, on which the solutions were also "
        "counted. A closed curve that meets none of those may be missed; more samples (--samples) narrow the gaps."
    )
    if sought := family.problem.sought():
        yield f"Only solutions {sought} are counted."
    yield from family.remarks
    yield from (f"A curve could not be followed further near {family.parameters.text(z)}." for z in plane.atlas.lost)
    yield from plane.notes
