"""The choice of one mesh for a whole diagram, on which its special points meet a tolerance."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from dolfinx import fem

from ..accuracy.adaptation import Adaptation, size_of
from ..accuracy.goal import Goal
from ..fiber.walker import FiberWalker
from ..flat_map.functional import RightHandSide
from ..flat_map.map import FlatMap
from ..records.diagram import SpecialPoint
from ..records.solutions import INTERRUPTED
from ..results.diagram import Diagram
from ..solving.job import Job
from ..support.arrays import Array
from ..support.errors import Interrupted
from ..support.log import logger
from ..support.progress import Monitor
from .errors import for_each_class, sensitivity, shift_at
from .problem import Problem

#: A diagram has hundreds of points, so by default its mesh may have only this fraction of the dofs of one solve.
FRACTION_OF_DOFS = 0.1
#: The first diagram, which shows where the special points are, is computed on a mesh that is good for this tolerance,
#: from the solutions at this many values.
_ROUGH, _SKETCHED = 0.03, 3
#: The most diagrams that are computed.
_MOST_ROUNDS = 4
#: The special points are only carried from mesh to mesh, so they are refined for this fraction of the tolerance.
_MARGIN = 0.8


class DiagramRefinement:
    """Alternates between computing the diagram and refining for what it shows. Every call is collective."""

    def __init__(self, problem: Problem, goal: Goal, monitor: Monitor) -> None:
        self._problem, self._monitor, self._own = problem, monitor, problem.parameters.present
        self.adaptation = Adaptation(problem.F, problem.source.given, goal)
        self.adaptation.parameters = list(problem.parameters.constants)

    def at(self, values: Array | None = None) -> Problem:
        """Return the problem on the present mesh, with these values of the parameters, or else with their own."""
        self._problem = self._problem.on(self.adaptation)
        self._problem.parameters.set(self._own if values is None else values)
        return self._problem

    def _walker_for(self, F: FlatMap, g: RightHandSide) -> FiberWalker:
        self._problem = self._problem.on(self.adaptation)
        return self._problem.walker()

    def _walker(self, value: float) -> FiberWalker:
        self._monitor(f"refining for the special points, on {size_of(self.adaptation.F.V)}")
        return self.at(np.array([value])).walker()

    def for_solutions(self, tolerance: float, places: Iterable[Array]) -> None:
        """Refine for all the solutions at each of some places."""
        adaptation, goal = self.adaptation, self.adaptation.goal
        adaptation.goal = replace(goal, tolerance=tolerance)
        for place in places:
            self.at(self._problem.parameters.values(place))
            adaptation.start([])
            Job(self._problem.request, self._monitor).to_tolerance(adaptation, self._walker_for)
        adaptation.goal = goal

    def _ends_and_middle(self, special: Sequence[SpecialPoint] = ()) -> list[Array]:
        """Return the places of both ends of the range and of its middle, unless a special point is there."""
        lo, hi = self._problem.parameters.ends[0]
        taken = np.array([(point.parameter - lo) / (hi - lo) for point in special])
        return [np.array([p]) for p in (0.0, 1.0, 0.5) if (abs(taken - p) > _ROUGH).all()]

    def _for_special_points(
        self, points: Sequence[SpecialPoint], functions: list[fem.Function], refines: bool
    ) -> list[float]:
        """Return the points' errors on the present mesh. With `refines`, go on to a mesh that is good for them."""
        adaptation, first, sensitivities = self.adaptation, list[float](), list[float]()
        adaptation.start(functions)
        ends = self._problem.parameters.ends[0]
        while points:
            shifts = []
            for point, u in zip(points, adaptation.functions):
                shifts.append(shift_at(point, walker := self._walker(point.parameter), u))
            sensitivities = sensitivities or [sensitivity(*pair, self._walker, ends) for pair in zip(points, shifts)]
            errors = [min(shift.error * factor, 1.0) for shift, factor in zip(shifts, sensitivities)]
            logger.info(
                "refinement: special points with errors up to %.1e, on %s", max(errors), size_of(adaptation.F.V)
            )
            allowed = adaptation.goal.tolerance * (_MARGIN if first else 1.0)
            # Where a point was located, its scalar should vanish. What is left of it is the error of the location.
            first = first or [error + abs(z.scalar) * factor for error, z, factor in zip(errors, shifts, sensitivities)]
            adaptation.functions = [shift.u for shift in shifts]
            needs = [shift.indicators for shift, error in zip(shifts, errors) if error > allowed]
            if not (refines and needs and adaptation.refine(walker, needs, max(errors))):
                break
        return first

    def run(self, compute: Callable[[Problem, int], Diagram], samples: int) -> Diagram:
        """Return the diagram on the last mesh. `compute` makes one from the solutions at some number of values."""
        adaptation, tolerance, result = self.adaptation, self.adaptation.goal.tolerance, None
        try:
            self.for_solutions(max(tolerance, _ROUGH), self._ends_and_middle())
            for rounds in range(1, _MOST_ROUNDS + 1):
                is_sketch = rounds == 1 and samples > _SKETCHED
                result, used = compute(self.at(), _SKETCHED if is_sketch else samples), adaptation.F
                errors = for_each_class(result, partial(self._for_special_points, refines=rounds < _MOST_ROUNDS))
                if rounds == 1 and tolerance < _ROUGH:
                    self.for_solutions(tolerance, self._ends_and_middle(result.special_points))
                if adaptation.F is used and not is_sketch:
                    break
        except Interrupted as interruption:
            interruption.solutions = None
            if result is not None:
                interruption.diagram = replace(result, notes=[*result.notes, INTERRUPTED])
            raise
        finally:
            self.at()
        assert result is not None
        special = [replace(point, error=error) for point, error in zip(result.special_points, errors)]
        notes = [
            f"The diagram is that of a mesh with {size_of(used.V)}, which was refined for the tolerance.",
            *result.notes,
        ]
        notes += [adaptation.obstacle] * bool(adaptation.obstacle and np.max(errors, initial=0.0) > tolerance)
        return replace(result, special_points=special, tolerance=tolerance, notes=notes)
