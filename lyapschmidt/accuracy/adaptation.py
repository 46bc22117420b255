"""The choice of the next mesh and degree from error indicators, within the limits of a `Goal`."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..discrete.components import degree_of
from ..discrete.dofs import dofs_of
from ..fiber.walker import FiberWalker
from ..flat_map.functional import RightHandSide, Source
from ..flat_map.map import FlatMap
from ..meshes.background import background_of, geometry_element
from ..meshes.refinement import can_bisect, curved, locally, uniformly, with_images
from ..plan.request import SMALL_FIBER
from ..support.arrays import Array
from ..support.compat import cell_nodes
from ..support.errors import InputError, position
from ..support.parallel import extent, from_all_ranks, total
from ..symmetry.group import Symmetries
from .enrichment import check_room
from .estimator import FIRST_DIGIT
from .goal import Goal
from .prolongation import Prolongation

#: The cells with the largest indicators are marked, until they hold this fraction of the sum (Dörfler's rule).
_BULK = 0.75
#: The indicators are sorted into _BINS logarithmic bins, of which _BINS_PER_FOLD span a factor of e.
_BINS_PER_FOLD, _BINS = 8, 256
#: If more than this fraction of the cells is marked, the error is spread out, and a higher degree pays.
_SPREAD_OUT = 0.1
#: The degree is raised again at once if the last rise has divided the error by _GAIN_OF_A_DEGREE. If not, the solution
#: is not smooth, and the error must first fall by _GAIN_BEFORE_RETRY.
_GAIN_OF_A_DEGREE, _GAIN_BEFORE_RETRY = 3.0, 10.0
#: Before the first search, the mesh is refined to _PER_WAVELENGTH dofs for the shortest wavelength that the slopes
#: allow, but to no more than _MOST_AT_FIRST dofs, which depends on the dimension.
_PER_WAVELENGTH, _MOST_AT_FIRST = 8, {1: 1000, 2: 3000, 3: 3000}
#: A cell below this fraction of its coordinates, or of the domain, loses too many digits to be halved again.
_SMALLEST_CELL = 1e-10
#: A solution is singular if some cells are below the fraction _TINY_CELL of the domain, and its error has not halved in
#: _FRUITLESS steps. The place is reported to _DIGITS decimals.
_TINY_CELL, _FRUITLESS, _DIGITS = 1e-6, 6, 6
#: Refinement stagnates if the error does not halve while the dofs grow _STAGNATION times, from at least _FEW_DOFS.
_STAGNATION, _FEW_DOFS = 16, 2000


def _marked(comm: MPI.Comm, indicators: Array) -> Array:
    """Return a mask of the cells with the largest indicators, which hold most of their sum."""
    with np.errstate(all="ignore"):
        depths = np.nan_to_num(_BINS_PER_FOLD * np.log(extent(comm, indicators)[1] / indicators), posinf=_BINS)
    bins = np.minimum(depths, _BINS).astype(int)
    sums = np.cumsum(total(comm, np.bincount(bins, indicators, _BINS + 1).astype(float)))
    return bins <= np.searchsorted(sums, _BULK * sums[-1])


def size_of(V: fem.FunctionSpace) -> str:
    """Describe a space by its size and its degree."""
    return f"{dofs_of(V)} dofs of degree {degree_of(V)}"


class _Step(NamedTuple):
    """A space of the refinement, with the largest relative error on it."""

    error: float
    dofs: int
    degree: int


class Adaptation:
    """A problem that moves from mesh to mesh. Every call is collective.

    Args:
        F: The map on the first mesh.
        g: The right-hand side there.
        goal: What to refine for.
    """

    def __init__(self, F: FlatMap, g: RightHandSide, goal: Goal) -> None:
        self.F, self.g, self.goal = F, g, goal
        self.functions: list[fem.Function] = []
        """Functions of F's space, which move along with the problem."""
        self.parameters: list[fem.Constant] = []
        """Constants of the problem, which are replaced by their successors on each new mesh."""
        self.obstacle = ""
        """Why the last call of `refine` could not refine, as a note."""
        self._motions: list[Callable[[Array], Array]] = []
        self._history: list[_Step] = []
        """The spaces that were refined since the last `start`."""

    def start(self, functions: list[fem.Function]) -> None:
        """Begin to refine for another purpose, with other Functions to carry along."""
        self.functions, self._history = functions, []

    def prepare(self) -> None:
        """Refine uniformly until the mesh can hold the fastest oscillation that df/du allows, if that is cheap."""
        state = self.F.state()
        dim, steepest = state.space.dim, max(state.slopes.reported[1], 0.0)  # which may be infinite
        needed = state.space.weyl_volume * (np.sqrt(steepest) * _PER_WAVELENGTH / (2 * np.pi)) ** dim
        self.halve_towards(min(needed * 2**dim, _MOST_AT_FIRST[dim], self.goal.max_dofs))

    def halve_towards(self, dofs: float) -> None:
        """Halve every edge, for as long as that gives no more than about so many dofs."""
        while dofs_of(self.F.V) * 2**self.F.V.mesh.topology.dim < dofs:
            self._move(self._halved(None))

    def _order(self, degree: int) -> int:
        """Return the order of cells that follow the true shape closely enough for this degree."""
        domain = self.F.V.mesh
        shape, own = background_of(domain).true_shape, geometry_element(domain).degree
        return own if shape is None else max(own, min(4 if degree > 2 and domain.topology.dim < 3 else 2, shape.order))

    def _raised(self) -> Prolongation:
        V, degree = self.F.V, degree_of(self.F.V) + 1
        order = self._order(degree)
        return Prolongation(V, curved(V.mesh, order, True) if order > geometry_element(V.mesh).degree else None, degree)

    def _halved(self, marked: Array | None) -> Prolongation:
        V, periodic = self.F.V, self.F.state().space.operator.periodic
        order = self._order(degree_of(V))
        return Prolongation(V, uniformly(V.mesh, order) if marked is None else locally(V.mesh, marked, order, periodic))

    def _move(self, prolongation: Prolongation) -> None:
        space = self.F.state().space
        g, F = prolongation.source(Source(self.g, space), space), prolongation.flat_map(self.F)
        self.F, self.g = F, g
        self.functions = [prolongation.function(u, F.state().space.dofs.blank()) for u in self.functions]
        self.parameters = list(map(prolongation.expression, self.parameters))

    def _degree_pays(self, walker: FiberWalker, error: float) -> bool:
        """Say whether to try a higher degree for an error that is spread out."""
        V = self.F.V
        lower = [step for step in self._history if step.degree < degree_of(V)]
        before = lower[-1].error if lower else np.inf
        just_raised = len(self._history) == len(lower) + 1
        linear_will_do = dofs_of(V) * np.sqrt(max(error / self.goal.tolerance, 1.0)) < _FEW_DOFS
        if V.mesh.topology.dim == degree_of(V) == 1 and walker.dim > SMALL_FIBER and linear_will_do:
            return False  # only linear elements allow a certificate by shooting
        return error <= before / (_GAIN_OF_A_DEGREE if just_raised else _GAIN_BEFORE_RETRY) or error > FIRST_DIGIT

    def _steps(self, walker: FiberWalker, marked: Array, error: float) -> Iterator[Prolongation]:
        """Yield the ways to go on, the most promising first."""
        space, V = self.F.state().space, self.F.V
        local = can_bisect(V.mesh, space.operator.periodic)
        count, cells = total(space.comm, np.array([marked.sum(), len(marked)]))
        spread_out = count > _SPREAD_OUT * cells and self._degree_pays(walker, error)
        if degree_of(V) < self.goal.max_degree and (spread_out or not local):
            yield self._raised()
        if dofs_of(V) * (1 + (2**space.dim - 1) * (count / cells if local else 1)) <= self.goal.max_dofs:
            if len(self._places_of_tiny_cells(_SMALLEST_CELL, marked)):
                raise InputError("the cells are as small as rounding allows")
            yield self._halved(marked if local else None)

    def _places_of_tiny_cells(self, fraction: float, marked: Array | None = None) -> Array:
        """Return a vertex from each rank that has a cell below this fraction of the coordinates, among the marked."""
        domain, space = self.F.V.mesh, self.F.state().space
        x = domain.geometry.x[cell_nodes(domain)[: space.quadrature.cells], : domain.geometry.dim]
        sizes, (lo, hi) = np.ptp(x, axis=1).max(axis=1), extent(space.comm, domain.geometry.x)
        tiny = np.flatnonzero((sizes < fraction * max(*abs(lo), *abs(hi))) & (True if marked is None else marked))
        return from_all_ranks(space.comm, x[tiny[np.argsort(sizes[tiny])[:1]], 0])

    def singularity(self) -> str | None:
        """Return a note if the last steps have made tiny cells and gained little, as they do at a singularity."""
        for place in self._places_of_tiny_cells(_TINY_CELL)[:1]:
            if len(self._history) > _FRUITLESS and self._history[-1].error > self._history[-1 - _FRUITLESS].error / 2:
                return (
                    f"A solution seems to be singular near {position(place.round(_DIGITS) + 0.0)}: its error does not "
                    "fall as the cells there shrink. No mesh resolves it, and the PDE may have no such solution."
                )
        return None

    def _symmetric(self, walker: FiberWalker, marked: Array) -> Array:
        """Add the images of the marked cells, so that a symmetric mesh stays so."""
        if not self._motions:
            maps = {(z.Q.tobytes(), z.shift.tobytes()): z for z in Symmetries(walker).discrete}.values()
            self._motions = [functools.partial(lambda z, x: x @ z.Q.T + z.shift, z) for z in maps]
        return with_images(self.F.V.mesh, marked, self._motions)

    def refine(self, walker: FiberWalker, indicators: Sequence[Array | None], error: float) -> bool:
        """Move on to a finer mesh or a higher degree, and say whether that was possible.

        Args:
            walker: A walker for the present problem.
            indicators: For each error or doubt that must shrink, its share on each cell. None stands for all cells.
            error: The largest relative error at present.
        """
        space = self.F.state().space
        marked = np.zeros(space.quadrature.cells, dtype=bool)
        for shares in indicators:
            marked |= True if shares is None else _marked(space.comm, shares)
        self._history.append(_Step(error, dofs_of(self.F.V), degree_of(self.F.V)))
        try:
            self._check_progress()
            for prolongation in self._steps(walker, self._symmetric(walker, marked), error):
                if dofs_of(prolongation.V) <= self.goal.max_dofs:
                    check_room(prolongation.V)
                    self._move(prolongation)
                    return True
            raise InputError(
                f"a finer mesh would have more than {self.goal.max_dofs} dofs. max_dofs (--max-dofs) allows that"
            )
        except InputError as obstacle:
            self.stop(obstacle)
        return False

    def stop(self, cause: Exception) -> None:
        """Record why the refinement ends short of its goal."""
        self.obstacle = f"The refinement was stopped, since {str(cause).rstrip('.')}."

    def _check_progress(self) -> None:
        halved = self._history[0]
        for step in self._history:
            if step.error < halved.error / 2 or step.error > FIRST_DIGIT:
                halved = step
        then, dofs = halved.dofs, self._history[-1].dofs
        if dofs > _STAGNATION * max(then, _FEW_DOFS):
            raise InputError(
                f"it has gained nothing from {then} to {dofs} dofs. The problem may be singular or lie exactly at a "
                "bifurcation, or rounding may have been reached"
            )
