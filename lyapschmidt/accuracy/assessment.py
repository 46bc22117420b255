"""Whether a mesh resolves a problem: the errors of a search's solutions, and the doubts about their list."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ..discrete.equation import Range
from ..discrete.mesh_system import MeshSystem
from ..nonlinear.roots import Root
from ..search.driver import NEARLY_INSIDE
from ..search.fiber_search import FiberSearch
from ..support.arguments import RTOL
from ..support.arrays import Array
from ..support.errors import ConvergenceError, InputError
from .doubts import MOST_EXAMINED, Doubt, about_lost_solutions, about_near_misses, about_the_data, about_the_spectrum
from .enrichment import NoRoom
from .estimator import Estimate, Estimator
from .families import NEARLY_NULL
from .overshoot import with_uncut_f


@dataclass
class Assessment:
    """The errors of a search's solutions, and the doubts about it."""

    roots: list[Root]
    """The roots that the search knew, in the range or not."""
    estimates: dict[int, Estimate] = field(default_factory=dict)
    """The estimate for each solution that is to be listed, by the id of its root."""
    doubts: list[Doubt] = field(default_factory=list)
    overshooting: dict[int, Root] = field(default_factory=dict)
    """By the id of a root that leaves `u_range` by less than its error: its counterpart for the uncut f."""
    followed: list[Root] = field(default_factory=list)
    """The solutions and near misses that are not listed, and might be on a finer mesh."""
    obstacle: str | None = None
    """Why no errors could be estimated, as a note."""
    cycles: int = 0
    """The cycles of the preconditioner that the estimates took."""

    @property
    def resolved(self) -> bool | None:
        """Whether nothing casts doubt on the count, the indices or the first digit. None if that is not known."""
        if self.doubts or any(one.doubt for one in self.estimates.values()):
            return False
        return None if self.obstacle else True

    @property
    def members(self) -> list[Root]:
        """The solutions that belong to families."""
        return [root for root in self.roots if id(root) in self.estimates and self.estimates[id(root)].orbit.dimension]

    @property
    def worst_error(self) -> float:
        """The largest of the relative errors."""
        return max((one.error for one in self.estimates.values()), default=0.0)

    def __str__(self) -> str:
        doubts = len(self.doubts) + sum(bool(one.doubt) for one in self.estimates.values())
        return f"{len(self.estimates)} solutions with errors up to {self.worst_error:.1e}, and {doubts} doubts"

    def needs(self, tolerance: float) -> list[Array | None]:
        """Return the indicators of each doubt, and of each error that is above a tolerance."""
        failing = [one for one in self.estimates.values() if one.doubt or one.error > tolerance]
        return [one.indicators for one in failing] + [doubt.indicators for doubt in self.doubts]


def assess(
    search: FiberSearch, estimator: Estimator, carried: Array | None = None, whole_list: bool = True
) -> Assessment:
    """Estimate the errors of all solutions, and look for what a finer mesh might change. Collective.

    In a refinement, `carried` has the solutions of the last mesh, one to a row. A solution that leaves `u_range` by
    less than its error is then taken to lie in it. Without `whole_list`, it does not matter whether the PDE has further
    solutions.
    """
    lenient = carried is not None
    first_cycle = estimator.space.dofs.cycles
    result = Assessment(list(search.solutions), doubts=list(about_the_data(estimator)))
    try:
        listed = list(filter(search.solutions.in_range, filter(search.wants, search.solutions)))
        for number, root in enumerate(listed):
            search.monitor("estimating the errors", number / len(listed))
            result.estimates[id(root)] = estimator.of(root, estimator.locates or bool(result.resolved))
        if u_range := search.walker.equation.u_range:
            result.doubts += () if lenient else _about_those_inside(search, estimator, result, u_range)
            result.doubts += _about_those_outside(search, estimator, result, u_range, lenient)
        if whole_list:
            result.doubts += _about_higher_indices(search, estimator, result)
            result.doubts += about_near_misses(search, estimator, result.members)
            result.doubts += about_the_spectrum(search, estimator)
            for miss, doubt in () if carried is None else about_lost_solutions(search, estimator, carried):
                result.followed.append(miss)
                result.doubts.append(doubt)
    except NoRoom:
        result.obstacle = "The errors could not be estimated, since the next higher degree does not fit in the memory."
    except (InputError, ConvergenceError) as error:
        cause = str(error).rstrip(".")
        result.doubts.append(Doubt(f"The errors could not be estimated, since at the next higher degree {cause}."))
    result.cycles = estimator.space.dofs.cycles - first_cycle
    return result


def _room(search: FiberSearch, root: Root, u_range: Range) -> Array:
    """Return how far a solution stays from the lower and from the upper end, with a column for each unknown."""
    measures = search.solutions.measured(root)[1]
    _, least, greatest = np.transpose(measures.components or [measures[:3]])
    return np.array([least - u_range[0], u_range[1] - greatest])


def _at_an_end(search: FiberSearch, root: Root, estimate: Estimate) -> Doubt:
    measures = search.solutions.measured(root)[1]
    return Doubt(
        f"A solution with values from {measures.min:.7g} to {measures.max:.7g} is within its error of an end of "
        "u_range. If that end is not meant to bind, move it a little.",
        estimate.indicators,
    )


def _about_those_inside(
    search: FiberSearch, estimator: Estimator, result: Assessment, u_range: Range
) -> Iterator[Doubt]:
    """Yield a doubt for each solution that its error may carry out of the range."""
    for root in (root for root in search.solutions if id(root) in result.estimates):
        estimate, room = result.estimates[id(root)], _room(search, root, u_range)
        outwards = estimate.extremes * [[-1], [1]]
        # One that lies along an end stays there, however a polynomial overshoots.
        matters = outwards > RTOL * estimator.space.scaling.sizes * estimator.space.dofs.largest(root.v)
        if (matters & (outwards > room) & (room > estimator.erosion * outwards)).any():
            yield _at_an_end(search, root, estimate)


def _about_those_outside(
    search: FiberSearch, estimator: Estimator, result: Assessment, u_range: Range, lenient: bool
) -> Iterator[Doubt]:
    """Yield a doubt for each solution that leaves the range by less than its error. With `lenient`, list it instead."""
    system = MeshSystem(search.walker.equation)
    outside = [root for root in search.solutions if search.wants(root) and id(root) not in result.estimates]
    near = [root for root in outside if system.excess(root.v) <= NEARLY_INSIDE]
    for root in near if lenient else near[:MOST_EXAMINED]:
        estimate = estimator.of(root)
        if (-_room(search, root, u_range) > estimate.largest + RTOL * estimator.space.scaling.sizes * root.size).any():
            continue
        if lenient and (
            uncut := with_uncut_f(estimator, root, (estimate.largest / estimator.space.scaling.sizes).max())
        ):
            result.estimates[id(root)], result.overshooting[id(root)] = estimate, uncut
        else:
            yield _at_an_end(search, root, estimate)


def _about_higher_indices(search: FiberSearch, estimator: Estimator, result: Assessment) -> Iterator[Doubt]:
    """Yield a doubt for each solution that `max_index` leaves out, and whose index the mesh may have raised."""
    higher = [root for root in search.solutions if not search.wants(root) and search.wants(root, estimator.space.dim)]
    nearly_singular = (root for root in higher if abs(root.least_eigenvalue) < NEARLY_NULL)
    for root in itertools.islice(filter(search.solutions.in_range, nearly_singular), MOST_EXAMINED):
        if (estimate := estimator.of(root)).doubt:
            result.followed.append(root)
            text = f"A solution of Morse index {root.morse_index} is left out, and may have a lower index for the PDE."
            yield Doubt(text, estimate.indicators)
