"""Branch points that the PDE may have, and that the mesh just misses for no reason that a known symmetry shows.

The eigenvalue of DF(u) nearest to 0 may have a small minimum along a branch, where it should cross 0 twice, or where
two branches should cross and only pass each other. Such branches may also turn back at two folds that face each other.
All this is ruled out if one more degree leaves the minimum, or the gap between the folds, much as it is.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ..accuracy.doubts import MOST_EXAMINED
from ..accuracy.estimator import Estimator
from ..accuracy.special_points import Shift, shift_of
from ..records.diagram import FOLD
from ..support.errors import ConvergenceError, InputError
from .arcs import INSIDE
from .errors import slope_of
from .family import S_TOLERANCE
from .following import Arc
from .problem import Problem
from .recording import Record, Records
from .vertices import Vertex

#: A relative eigenvalue, or a distance between two folds, is examined if it is below this.
_SMALL = 0.25
#: The changes in the enrichment are known to this fraction of themselves.
_ACCURACY = 0.05
#: The note names one of two values that are within this fraction of the range.
_SAME_PLACE = 0.01


class _Suspect(NamedTuple):
    """A place to examine."""

    size: float
    """The relative eigenvalue or the distance."""
    parameter: float
    is_in_doubt: Callable[[], bool]


class _Comparison:
    """Compares points of a diagram with the enrichment, at their own height along the near-null vector."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def _shift(self, record: Record, of_residual: bool) -> tuple[Shift, float, float]:
        """Return the shift of a scalar, its derivative by the parameter, and the fraction that a doubt needs."""
        value, ends = record.parameter, self._problem.parameters.ends[0]
        with self._problem.walkers() as walker_at:
            shift = shift_of(walker := walker_at(value), record.functions, of_residual)
            # The distance between two branches that should cross is the square root of what keeps them apart.
            fraction = Estimator(walker).erosion / 2
            return shift, slope_of(shift, walker_at, value, ends, of_residual), fraction

    def _change_of_parameter(self, record: Record) -> tuple[float, float]:
        """Return the change of the parameter that makes the residual vanish again, and the fraction for a doubt."""
        residual, slope, fraction = self._shift(record, of_residual=True)
        return -residual.change / slope if slope else 0.0, fraction

    def erodes_eigenvalue(self, record: Record, moves_along_it: bool) -> bool:
        """Say whether much of the least eigenvalue is lost. A symmetry may keep the branch from moving along it."""
        eigenvalue, slope, fraction = self._shift(record, of_residual=False)
        loss = -eigenvalue.change * np.sign(eigenvalue.scalar)
        if moves_along_it:  # the branches may also pass each other the other way round, and farther apart
            loss = abs(eigenvalue.change + slope * self._change_of_parameter(record)[0])
        return bool(loss - _ACCURACY * abs(eigenvalue.change) > fraction * abs(eigenvalue.scalar))

    def changes_gap(self, first: Record, second: Record) -> bool:
        """Say whether the gap in the parameter between two folds changes by much."""
        (one, fraction), (other, _) = map(self._change_of_parameter, (first, second))
        gap = second.parameter - first.parameter
        return bool(abs(one - other) - _ACCURACY * abs(one + other) > fraction * abs(gap))


def _rises(values: list[float]) -> bool:
    """Say whether some eigenvalues rise above the first by more than their error, before any falls below it."""
    above = itertools.takewhile(lambda value: value >= values[0], values)
    return any(value > (1 + S_TOLERANCE) * values[0] for value in above)


def _minima(arc: Arc[Records], comparison: _Comparison) -> Iterator[_Suspect]:
    """Yield the local minima of the least eigenvalue along a curve. Noise on a constant eigenvalue makes none."""
    values = [stop.node.least_eigenvalue for stop in arc.stops]
    for number, (before, stop, after) in enumerate(zip(arc.stops, arc.stops[1:], arc.stops[2:]), start=1):
        least, is_minimum = values[number], _rises(values[number:]) and _rises(values[number::-1])
        if before.record and stop.record and after.record and stop.node.regular and is_minimum:
            record, is_inside = stop.record.images[0], least in abs(stop.node.blocks[INSIDE].values)
            yield _Suspect(least, record.parameter, functools.partial(comparison.erodes_eigenvalue, record, is_inside))


def _facing_folds(special: Mapping[Vertex, Records], comparison: _Comparison) -> Iterator[_Suspect]:
    folds = [z for z in special if z.event.kind == FOLD and not z.stratum.orbit_dimension]
    for one, other in itertools.combinations(folds, 2):
        first, second = special[one].images[0], special[other].images[0]
        distance = float(one.node.distance(other.image_near(one.node.y)[1]))
        middle = (first.parameter + second.parameter) / 2
        yield _Suspect(distance, middle, functools.partial(comparison.changes_gap, first, second))


def about_near_branch_points(
    problem: Problem, arcs: list[Arc[Records]], special: Mapping[Vertex, Records]
) -> Iterator[str]:
    """Yield a note that names the values at which the mesh may miss a branch point, if there are any. Collective."""
    comparison, values = _Comparison(problem), list[float]()
    suspects = [z for arc in arcs if not arc.corrector.stratum.orbit_dimension for z in _minima(arc, comparison)]
    suspects += _facing_folds(special, comparison)
    near = _SAME_PLACE * np.ptp(problem.parameters.ends[0])
    for suspect in sorted(suspects, key=lambda z: z.size)[:MOST_EXAMINED]:
        if suspect.size < _SMALL and all(abs(suspect.parameter - value) > near for value in values):
            with contextlib.suppress(ConvergenceError, InputError):  # the memory may not hold the enrichment
                values += [suspect.parameter] * suspect.is_in_doubt()
    if values:
        where = ", ".join(f"{value:.4g}" for value in sorted(values))
        yield (
            f"Near {problem.parameters.names[0]} = {where} the mesh's error may decide the course of the branches, and "
            "the PDE may have branch points that this mesh lacks. Use a finer mesh, and if the solution repeats a "
            "pattern, one whose cells repeat with it."
        )
