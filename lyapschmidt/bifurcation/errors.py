"""The discretisation error in the parameter of a special point, from its comparison with a space of one more degree.

That space is the enrichment of `accuracy/estimator.py`. On a large mesh, edge bubbles stand in for it where they can.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from dolfinx import fem

from ..accuracy.resolution import polytope
from ..accuracy.special_points import (
    Shift,
    bubbles_suffice,
    damping_at,
    scalar_at,
    shift_by_bubbles,
    shift_of,
    shift_of_oscillation,
)
from ..fiber.walker import FiberWalker
from ..meshes.background import background_of
from ..records.diagram import FOLD, SpecialPoint
from ..results.diagram import Diagram
from ..support.arrays import TINY, Array
from ..support.errors import ConvergenceError, InputError
from ..support.progress import Monitor
from .problem import Problem

#: An error is relative to the parameter's value, or to this fraction of the range if that is larger.
_LEAST_SCALE = 0.1
#: The step of the difference quotient in the parameter, as a fraction of the range.
_STEP = 1e-4
#: An error above this gets a note.
_COARSE = 0.01


def slope_of(shift: Shift, walker_at: Callable[[float], FiberWalker], value: float, ends: Array, fold: bool) -> float:
    """Return the derivative of a shift's scalar by the parameter, whose range has these ends. Collective."""
    step = _STEP * np.ptp(ends) * (1 if value < np.mean(ends) else -1)
    if shift.frequency:
        return float((damping_at(walker_at(value + step), shift.u, shift.frequency)[1].real - shift.scalar) / step)
    return float((scalar_at(walker_at(value + step), shift.u, shift.z, fold)[1] - shift.scalar) / step)


def shift_at(point: SpecialPoint, walker: FiberWalker, u: fem.Function) -> Shift:
    """Compare a special point of any kind, which u is near, with the enrichment. Collective."""
    if point.frequency:
        return shift_of_oscillation(walker, u, point.frequency)
    return shift_of(walker, u, point.kind == FOLD)


def sensitivity(point: SpecialPoint, shift: Shift, walker_at: Callable[[float], FiberWalker], ends: Array) -> float:
    """Return the relative error in a point's parameter for each unit of change in its scalar. Collective."""
    slope = slope_of(shift, walker_at, point.parameter, ends, point.kind == FOLD)
    return float(1 / (abs(slope) * max(abs(point.parameter), _LEAST_SCALE * np.ptp(ends)) + TINY))


def for_each_class[Error](
    diagram: Diagram, errors_of: Callable[[Sequence[SpecialPoint], list[fem.Function]], list[Error]]
) -> list[Error]:
    """Return the error of every special point, given a function that estimates those of one from each class."""
    points = diagram.special_points
    functions = diagram.moved_points.plain if diagram.moved_points else [point.u for point in points]
    chosen = {point.symmetry_class: number for number, point in enumerate(points)}
    some = list(chosen.values())
    errors = dict(zip(chosen, errors_of([points[n] for n in some], [functions[n] for n in some])))
    return [errors[point.symmetry_class] for point in points]


def _with_model(walker: FiberWalker) -> FiberWalker:
    """Give a walker its reduced basis, through which its Jacobian is inverted with no factorisation."""
    if walker.flat:
        walker.add_model()
    return walker


def with_errors(diagram: Diagram, problem: Problem, monitor: Monitor) -> Diagram:
    """Return a diagram on the user's own mesh with the errors of its special points, and notes on them. Collective."""
    ends = problem.parameters.ends[0]

    def error_of(point: SpecialPoint, u: fem.Function) -> float | None:
        monitor("estimating the errors")
        # The memory may not hold the enrichment.
        with contextlib.suppress(ConvergenceError, InputError), problem.walkers() as walker_at:
            walker = walker_at(point.parameter)
            if not point.frequency and bubbles_suffice(walker):
                shift = shift_by_bubbles(_with_model(walker), u, point.kind == FOLD)
                factor = sensitivity(point, shift, lambda value: _with_model(walker_at(value)), ends)
            else:
                shift = shift_at(point, walker, u)
                factor = sensitivity(point, shift, walker_at, ends)
            return float(np.fmin((shift.error + abs(shift.scalar)) * factor, 1.0))
        return None

    errors = for_each_class(diagram, lambda points, functions: list(map(error_of, points, functions)))
    special = [replace(point, error=error) for point, error in zip(diagram.special_points, errors)]
    return replace(diagram, special_points=special, notes=[*diagram.notes, *_notes(problem, errors)])


def _notes(problem: Problem, errors: list[float | None]) -> Iterator[str]:
    space = problem.F.state().space
    if (worst := max(filter(None, errors), default=0.0)) > _COARSE:
        yield (
            f"The special points have errors of up to {worst:.0%} on this mesh. Refine it, or give a tolerance "
            "(--tolerance 1e-3)."
        )
    if (shape := polytope(space)) and not background_of(space.V.mesh).true_shape:
        yield (
            f"The diagram and its errors are for the {shape} that the cells cover. If that stands for a curved domain, "
            "give its .geo file, which refinement and the errors then follow."
        )
