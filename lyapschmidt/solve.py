"""The main job: every solution of F(u) = g, with no initial guess."""

import functools
import math
import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .arrays import Array
from .certify import Verdict, certify_fiber, default_budget, within_reach
from .decomposition import MAX_DIM, IDecomposition, as_count
from .discrete.equation import Equation
from .discrete.options import Options
from .discrete.poisson import factor_fits
from .discrete.spectrum import weyl_count
from .discrete.splitting import Splitting
from .errors import ConvergenceError, InputError, Interrupted
from .flat_map import RANGE_TOLERANCE, FlatMap, State
from .functional import Source
from .monitor import Monitor, Progress
from .parallel import extent, numerics, warn
from .reduced.scales import Scales
from .reduction.finder import Finder
from .reduction.fine import Fiber
from .reduction.model import Model
from .reduction.polish import RESIDUAL, Zero, only_zero
from .resolution import resolution_warning
from .solutions import CERTIFIED, UNCERTIFIED, WITHIN_RADIUS, Solution, Solutions

_BASIS = "This holds for the discrete problem on this mesh, in floating point, and not for the PDE itself."


@dataclass(frozen=True)
class Origin:
    """What a result was computed from, kept for its pictures and for the check on a finer mesh."""

    F: FlatMap
    g: Source
    state: State
    equation: Equation
    splitting: Splitting
    scales: Scales | None
    verdict: Verdict
    checksums: tuple[int, ...]


def as_positive(value: Any, name: str) -> float:
    """A finite number above zero, or an error."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}")
    return float(value)


def solve(
    F: FlatMap,
    g: Any = 0.0,
    *,
    certify: bool | None = None,
    radius: float | None = None,
    budget: int | None = None,
    effort: float = 1.0,
    max_dim: int = MAX_DIM,
    progress: Progress | None = None,
    petsc_options: Options | None = None,
    petsc_options_prefix: str = "",
) -> Solutions:
    """Find every solution of F(u) = g.

    Args:
        F: The map.
        g: A number, a UFL expression, a Function, or a value F(u0).
        certify: True insists on showing that no solution is missing, False skips that, None tries on a modest budget.
        radius: Certify only among heights up to this Euclidean norm.
        budget: The most fiber points that the certificate may take.
        effort: Multiplies the work of the search, which matters where there is no certificate.
        max_dim: The largest dimension of the fiber to accept.
        progress: Called on rank 0 with the stage of the work, and the share done or None.
        petsc_options: For the preconditioner of the stiffness matrix.
        petsc_options_prefix: The prefix under which PETSc reads them.

    Raises:
        Interrupted: On Ctrl-C. Its `solutions` holds what had been found.
    """
    if not isinstance(F, FlatMap):
        raise InputError(f"solve takes a FlatMap first, such as FlatMap(V, lambda x, u: ...), not {type(F).__name__}")
    if certify not in (True, False, None):
        raise InputError(f"certify must be True, False or None, not {certify!r}")
    radius = None if radius is None else as_positive(radius, "radius")
    budget = None if budget is None else as_count(budget, "budget")
    effort = as_positive(effort, "effort")
    with numerics(), Monitor(F.V.mesh.comm, progress).listening() as monitor:
        job = _Job(F, g, monitor, certify, budget, max_dim, petsc_options, petsc_options_prefix)
        try:
            verdict = job.run(radius, effort)
            monitor("done", 1.0)
        except Interrupted as interruption:
            interruption.solutions = job.result(Verdict(UNCERTIFIED, ("The work was interrupted.",)))
            raise
        return job.result(verdict)


class _Job:
    """One call of `solve`, from the decomposition to the result."""

    def __init__(
        self,
        F: FlatMap,
        g: Any,
        monitor: Monitor,
        certify: bool | None,
        budget: int | None,
        max_dim: int,
        options: Options | None,
        prefix: str,
    ) -> None:
        self._F, self._monitor, self._certify = F, monitor, certify
        self._state = state = F._state()
        space, slopes = state.space, state.slopes.working
        self._source = Source(g, space)
        load = self._source.moments(space)
        self._insists = bool(certify) or (certify is None and budget is not None)
        self._budget = budget or default_budget(space, self._insists)
        monitor("computing eigenpairs")
        # A certificate measures its residuals with a factorisation, which then serves the rest of the work too.
        likely = certify is not False and (self._insists or within_reach(1, self._budget))
        exact = likely and weyl_count(space, slopes[1]) > 0.2 and factor_fits(space.dofs, space.dim)
        poisson = space.poisson(exact, options, prefix)
        self._first_cycle = poisson.cycles
        self._split = IDecomposition._well_separated(space, poisson, slopes, max_dim, False)
        if not self._split.dim and certify is not False:
            self._split = IDecomposition._well_separated(space, poisson, slopes, max_dim, True)
        self._equation = state.equation(load, poisson)
        self._splitting = Splitting(space, poisson, self._split._modes, self._split._vertical, self._split.interval)
        self._finder: Finder | None = None
        self._zeros: list[Zero] = []

    def run(self, radius: float | None, effort: float) -> Verdict:
        """Find the solutions, and certify them if that is wanted and can be done."""
        equation, splitting, monitor = self._equation, self._splitting, self._monitor
        monitor("searching")
        if splitting.dim == 0:
            self._zeros = [only_zero(Fiber(equation, splitting))]
        else:
            self._finder = Finder(Fiber(equation, splitting, Model(equation, splitting)), monitor)
            self._zeros = self._finder.zeros.found
            self._finder.run(effort)
        if obstacle := self._obstacle():
            return Verdict(UNCERTIFIED, (obstacle,))
        if self._finder is None:
            return Verdict(CERTIFIED, ("No eigenvalue lies in the slopes, so F is invertible.",))
        try:
            return certify_fiber(self._finder, radius, self._budget, monitor)
        except ConvergenceError as error:
            return Verdict(UNCERTIFIED, (f"The certificate was given up: {error}",))

    def _obstacle(self) -> str | None:
        """Why no certificate is tried."""
        splitting, dim = self._splitting, self._splitting.dim
        counted = splitting.modes.counted_below is not None
        if self._certify is False and (dim or not counted):
            return "No certificate was asked for."
        if self._state.slopes.doubt:
            return f"There can be no certificate: {self._state.slopes.doubt}."
        if dim and not self._insists and not (within_reach(dim, self._budget) and splitting.poisson.exact):
            large = f"A fiber of dimension {dim}" if dim > 3 else "This mesh"
            return f"{large} is too large for a certificate unasked; certify=True (--certify) tries for one."
        if not counted or (dim and not splitting.poisson.exact):
            return "A certificate needs the stiffness matrix factorised, which the memory or the PETSc options forbid."
        return None

    def result(self, verdict: Verdict) -> Solutions:
        """Put the solutions in order, with the verdict in words."""
        F, state, space, finder = self._F, self._state, self._state.space, self._finder
        solutions = [self._solution(zero) for zero in self._zeros]
        inside = [s for s, zero in zip(solutions, self._zeros) if in_range(self._equation, zero.v)]
        if verdict.completeness == CERTIFIED and finder and finder.short and not F.u_range:
            verdict = replace(verdict, completeness=UNCERTIFIED)
        notes = [*self._claims(verdict), *verdict.reasons, *self._doubts(verdict, len(solutions) - len(inside))]
        warning = None if F.u_range else resolution_warning(space, self._splitting.modes, state.slopes.working)
        if warning:
            warn(space.comm, warning)
            notes.append(warning)
        if not solutions and finder and finder.zeros.unpolished:
            raise ConvergenceError(notes[-1 - bool(warning)])
        index_map = F.V.dofmap.index_map
        scales = finder.scales if finder else None
        return Solutions(
            tuple(sorted(inside, key=functools.cmp_to_key(_order))),
            verdict.completeness,
            verdict.radius,
            list(verdict.undecided),
            notes,
            F.V,
            index_map.size_global,
            state.slopes.reported,
            self._split.indices,
            self._split.eigenvalues,
            F.u_range,
            len(solutions) - len(inside),
            {
                "search_points": finder.zeros.fiber.count if finder else 1,
                "certificate_points": verdict.points,
                "radius_points": verdict.radius_points,
                "cycles": self._splitting.poisson.cycles - self._first_cycle,
            },
            {**F._description(), "g": self._source.description()},
            Origin(F, self._source, state, self._equation, self._splitting, scales, verdict, self._source.checksums()),
        )

    def _claims(self, verdict: Verdict) -> list[str]:
        ranged = f" with values in [{self._F.u_range[0]:g}, {self._F.u_range[1]:g}]" if self._F.u_range else ""
        if verdict.completeness == CERTIFIED:
            return [f"There is no other solution{ranged}. {_BASIS}"]
        if verdict.completeness == WITHIN_RADIUS:
            claim = f"There is no other solution{ranged} among heights up to {verdict.radius:g}"
            return [f"{claim}; beyond that nothing is claimed. {_BASIS}"]
        return ["There may be other solutions."]

    def _doubts(self, verdict: Verdict, outside: int) -> list[str]:
        finder, notes = self._finder, []
        if outside:
            notes.append(
                f"The search met {outside} solution{'s' * (outside > 1)} of the cut-off problem leaving u_range, "
                "so a wider range may hold more."
            )
        if finder and finder.short and verdict.completeness == UNCERTIFIED:
            which = "of the cut-off problem " * bool(self._F.u_range)
            notes.append(
                f"A solution {which}is missing: the signs (-1)^index add up to {finder.index_sum}, and the degree is "
                f"{finder.degree}. More effort (--effort) may find it."
            )
        if finder and finder.zeros.unpolished and verdict.completeness == UNCERTIFIED:
            notes.append(
                f"Rounding or overflow kept a likely solution from a residual of {RESIDUAL:g}; it is left out."
            )
        return notes

    def _solution(self, zero: Zero) -> Solution:
        equation, space = self._equation, self._state.space
        u, norm = equation.function(zero.v), zero.size
        if equation.lift is not None:
            norm = np.sqrt(space.comm.allreduce(space.quadrature.sample(u) ** 2 @ space.quadrature.weights))
        least, greatest = (float(end) + 0.0 for end in extent(space.comm, u.x.array))
        heights = zero.t * np.sqrt(self._splitting.values)
        return Solution(u, heights, zero.morse_index, zero.residual, float(norm), least, greatest, zero.degenerate)


def in_range(equation: Equation, v: Array) -> bool:
    """Whether u's values lie in `u_range`, at the nodes and at the quadrature points."""
    if equation.f.u_range is None:
        return True
    (lo, hi), space, u = equation.f.u_range, equation.space, equation.function(v)
    least, greatest = extent(space.comm, np.concatenate([u.x.array, space.quadrature.sample(u)]))
    return bool(max(lo - least, greatest - hi) <= RANGE_TOLERANCE * (hi - lo))


def _order(a: Solution, b: Solution) -> int:
    """By norm, and among mirror images by heights. Differences that rounding could reverse do not count."""
    size = max(abs(a.heights).max(initial=0.0), abs(b.heights).max(initial=0.0))
    for x, y, scale in [(a.l2_norm, b.l2_norm, a.l2_norm), *((p, q, size) for p, q in zip(a.heights, b.heights))]:
        if abs(x - y) > 1e-6 * scale:
            return -1 if x < y else 1
    return a.morse_index - b.morse_index
