"""All the solutions at single values of the parameters. They are the seeds of the branches, and their check."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ..certificate.a_priori import without_unreachable_values
from ..fiber.walker import FiberWalker
from ..flat_map.guesses import guess_vectors
from ..plan.diagram import Stiffness
from ..plan.plan import Plan
from ..search.fiber_search import FiberSearch
from ..search.routes import find_all, find_near
from ..support.arrays import Array
from ..support.errors import ConvergenceError, InputError, LyapschmidtError
from ..support.progress import Monitor
from .parameters import GENERIC
from .problem import Problem


class Seed(NamedTuple):
    """A solution, or a near miss, from which a branch may start."""

    u: fem.Function
    morse_index: int | None = None
    """None for a near miss, or a degenerate solution."""
    least_eigenvalue: float = 0.0
    """The absolute value of the relative eigenvalue of DF(u) that is nearest to 0."""


@dataclass
class Sample:
    """The result of a search at one place."""

    place: Array
    solutions: list[Seed] = field(default_factory=list)
    misses: list[Seed] = field(default_factory=list)
    slopes: tuple[float, ...] = ()
    stiffness: Stiffness | None = None
    modes: int = 0
    """The position of the highest vertical mode, from 1."""
    failure: LyapschmidtError | None = None
    """Why there was no search, if there was none."""


class Sampler:
    """Searches a problem at one place after another, and keeps the results. Every call is collective."""

    def __init__(self, problem: Problem, monitor: Monitor) -> None:
        self._problem, self._monitor = problem, monitor
        self.samples: dict[tuple[float, ...], Sample] = {}

    def at(self, place: Array, guesses: Sequence[fem.Function], stage: str, fraction: float | None) -> Sample:
        """Return the sample at a place. It is searched for, also from the guesses, unless that has been done."""
        if (key := tuple(place.round(12))) not in self.samples:
            self.samples[key] = self._searched(place, guesses, self._monitor.as_stage(stage, fraction), True)
        return self.samples[key]

    def near(self, place: Array, guesses: Sequence[fem.Function], stage: str) -> Sample:
        """Return the solutions that Newton's method reaches from some guesses, with no further search."""
        return self._searched(place, guesses, self._monitor.as_stage(stage, None), False)

    def _searched(self, place: Array, guesses: Sequence[fem.Function], monitor: Monitor, whole: bool) -> Sample:
        """Search at a place: with all the strategies if `whole`, and otherwise only from the guesses.

        Each search has a seed of its own, so a branch that passes several places meets other random starts at each.
        None may have fewer starts for that, since an isola may pass a single place.
        """
        problem, sample = self._problem, Sample(place)
        request = replace(problem.request, seed=problem.request.seed + len(self.samples))
        try:
            unknowns = self._unknowns if "measure" in problem.changing else None
            with problem.parameters.at(problem.parameters.values(place)):
                slopes, walker = problem.slopes(), without_unreachable_values(problem.walker(), problem.request)
                _check_unknowns(walker, unknowns)
                search = FiberSearch(walker, Plan.of(walker, request), monitor)
                hints = guess_vectors(guesses if search.plan.factorises or not whole else [], walker.solver.F.state())
                (find_all if whole else find_near)(search, hints)
                sample.slopes, sample.stiffness = slopes, Stiffness.of(walker.split.space)
                sample.modes = walker.split.positions.stop * walker.flat
                for root in filter(search.wants, search.solutions):
                    u, measures = search.solutions.measured(root)
                    if measures.in_range:  # one that leaves u_range is no seed, and its size must not set the scale
                        index = None if root.degenerate else root.morse_index
                        sample.solutions.append(
                            Seed(u, index, float(np.nan_to_num(abs(root.least_eigenvalue), nan=1.0)))
                        )
                if search.reduced and len(search.reduced.misses):
                    sample.misses = [
                        Seed(walker.equation.function(v)) for v in walker.predict(search.reduced.misses)[0]
                    ]
        except (ConvergenceError, InputError) as error:
            return Sample(place, failure=error)
        return sample

    @functools.cached_property
    def _unknowns(self) -> int:
        parameters = self._problem.parameters
        with parameters.at(parameters.values(GENERIC[0, : len(parameters)])):
            return self._problem.F.state().space.dofs.size

    def along(self, places: Array) -> list[Sample]:
        """Return the samples at some places in turn. Each search also starts from the solutions of the one before.

        If most of them fail, the error is not that of one difficult point, and is raised.
        """
        samples: list[Sample] = []
        for number, place in enumerate(places):
            last = [seed.u for sample in samples[-1:] for seed in sample.solutions]
            samples.append(self.at(place, last, "solving at each value", number / len(places)))
            failed = [sample for sample in samples if sample.failure]
            if len(failed) > len(places) / 2:
                assert failed[0].failure is not None
                raise failed[0].failure
        return samples

    def slopes(self, places: Array) -> tuple[float, float]:
        """Return bounds on df/du at the samples so far, and at some further places, with no shift."""
        slopes = [slope for sample in self.samples.values() for slope in sample.slopes]
        for place in places:
            try:
                with self._problem.parameters.at(self._problem.parameters.values(place)):
                    slopes += self._problem.slopes()
            except InputError:
                continue  # the branches will end there, with a note
        return min(slopes), max(slopes)


def _check_unknowns(walker: FiberWalker, unknowns: int | None) -> None:
    """Refuse a value at which the weight makes an axis of another part of the boundary than it does elsewhere."""
    if unknowns not in (None, walker.split.space.dofs.size):
        raise InputError(
            "the weight vanishes on another part of the boundary than at the other values, and so u is given on "
            "another part. State the condition there, as by left = { neumann = 0 }"
        )
