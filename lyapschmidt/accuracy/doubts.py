"""Reasons to distrust a list of solutions that no single solution shows: rough data, the spectrum, or a near miss."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..discrete.boundary import Dirichlet
from ..discrete.mesh_system import MeshSystem
from ..discrete.rough_forms import misjudged, misjudged_in, owned_facets
from ..discrete.subdivision import Integrand
from ..nonlinear.batched import iterate
from ..nonlinear.reduced import Points
from ..nonlinear.roots import ACCURACY, DEGENERATE, Root
from ..search.driver import NEARLY_INSIDE, STEPS
from ..search.fiber_search import FiberSearch
from ..search.reduced_basis import MODEL_ERROR
from ..search.reduced_newton import FIRST_RADIUS
from ..support.arrays import Array, lengths
from ..support.errors import ConvergenceError, position
from ..support.parallel import anywhere, from_all_ranks
from .comparison import Comparison, relative_drops
from .estimator import Estimator
from .families import NEARLY_NULL
from .indicators import of_approximation
from .prolongation import given_facets
from .resolution import decisive_slopes

#: No more near misses than this are examined, nor solutions that are not listed.
MOST_EXAMINED = 6
#: An eigenvalue with a smaller relative error is that of the PDE, to the accuracy that tells a degenerate solution.
_SAME_EIGENVALUE = DEGENERATE / 10
#: A near miss that a motion moves belongs to a family if their norms agree to this fraction.
_SAME_FAMILY = 0.02
#: The number of corrections of a lost solution across its near-null directions. Each gains two digits.
_SETTLING_PASSES = 4
#: How a doubt about the spectrum begins.
EIGENVALUE = "The eigenvalue"


@dataclass(frozen=True)
class Doubt:
    """A reason not to trust the number of solutions."""

    text: str
    """The reason, in whole sentences."""
    indicators: Array | None = None
    """For each of this rank's cells, its share in the cause, if that is known."""


def about_the_data(estimator: Estimator) -> Iterator[Doubt]:
    """Yield a doubt for each part of the problem that varies within a cell, and could not be integrated."""
    walker, space = estimator.walker, estimator.space
    F, domain = walker.solver.F, space.V.mesh
    parts = [("A coefficient of f", F.unresolved), ("g", walker.source.unresolved), ("A coefficient", space.unresolved)]
    if space.operator.given_form is not None and not F.names:
        parts.append(("A coefficient of the operator", misjudged_in(space.operator.given_form, space)))
    everywhere, conditions = F.boundary_values.everywhere, F.boundary_values.conditions or ()
    for one in [Dirichlet(given_facets(F), everywhere)] if everywhere else conditions:
        if isinstance(one, Dirichlet) and one.value.varies and space.dim > 1:
            integrand = Integrand.of(one.value.expression, domain)
            parts.append(("The boundary value", misjudged(integrand, owned_facets(space, one.facets), space)))
    for name, cells in parts:
        if anywhere(space.comm, len(cells)):
            x = [space.quadrature.coordinate(axis) for axis in range(domain.geometry.dim)]
            place = from_all_ranks(space.comm, np.column_stack(x)[cells[:1] * len(space.quadrature.points)])[0]
            text = f"{name} varies within a cell near {position(place)}, in a way that could not be integrated."
            yield Doubt(text, np.bincount(cells, minlength=space.quadrature.cells).astype(float))


def _relative_residuals(search: FiberSearch, points: Points) -> Array:
    return lengths(points.r) / (search.walker.split.shifted_eigenvalues[-1] * points.size)


def about_near_misses(search: FiberSearch, estimator: Estimator, members: Sequence[Root]) -> Iterator[Doubt]:
    """Yield a doubt for each local minimum of |r| that is no zero, and that the enrichment lowers by much.

    `members` are the solutions that belong to families.
    """
    if search.reduced is None or search.walker.model is None or not len(search.reduced.misses):
        return
    sizes = _relative_residuals(search, search.walker.model.evaluate(search.reduced.misses))
    for row in np.argsort(sizes)[:MOST_EXAMINED]:
        if estimator.may_reach(sizes[row] - MODEL_ERROR):
            search.monitor("estimating the errors")
            with contextlib.suppress(ConvergenceError):  # far out, where the fiber cannot be computed
                miss = _on_the_mesh(search, estimator, search.reduced.misses[[row]])
                yield from () if miss is None else _about_one_miss(estimator, miss, members)


def _on_the_mesh(search: FiberSearch, estimator: Estimator, t: Array) -> Points | None:
    """Return the mesh's own minimum near one of the model, if that is small, in the range, and no solution."""
    walker, solutions = search.walker, search.solutions
    start = walker.evaluate(t)
    if not estimator.may_reach(_relative_residuals(search, start)[0]):
        return None
    known = solutions.t, np.array([solutions.radius(root) for root in solutions])
    miss, absorbed = iterate(walker, start, FIRST_RADIUS * start.size, ACCURACY, STEPS, None, known)
    return None if absorbed[0] or MeshSystem(walker.equation).excess(miss.state[0, 0]) > NEARLY_INSIDE else miss


def _eroded(estimator: Estimator, point: Comparison, Z: Array, r: Array) -> Array | None:
    """Return the indicators of a near miss if the enrichment takes away much of its residual r = Z' R(v).

    The point is held in the directions that are `fixed`, and R(v) vanishes in all others.
    """
    rich, (change, converged) = estimator.rich, point.change
    along_r = rich.space.dofs.dots(rich.prolonged(r[None] @ Z), rich.equation.value(point.start + change))[0]
    if converged and along_r < (1 - estimator.erosion) * r @ r:
        return of_approximation(rich, change[0], change[0], point.diagonal)
    return None


def _norm(estimator: Estimator, v: Array) -> float:
    return estimator.space.quadrature.norm(estimator.walker.equation.function(v))


def _about_one_miss(estimator: Estimator, miss: Points, members: Sequence[Root]) -> Iterator[Doubt]:
    v, Z, r = miss.state[0, 0], miss.state[0, 1:], miss.r[0]
    with estimator.comparison(v, True) as point:
        like_a_member = any(abs(root.size - miss.size[0]) < _SAME_FAMILY * root.size for root in members)
        if like_a_member and len(estimator.orbits.tangents(point)):
            return  # it is a member of a listed family that this mesh has not kept
        point.fixed = estimator.walker.split.phi
        if (indicators := _eroded(estimator, point, Z, r)) is not None:
            yield Doubt(
                f"A function of L2 norm {_norm(estimator, v):.4g} misses being a solution by no more than the mesh's "
                "error. The PDE may have two more solutions there.",
                indicators,
            )


def about_lost_solutions(search: FiberSearch, estimator: Estimator, carried: Array) -> Iterator[tuple[Root, Doubt]]:
    """Yield each near miss that is left of a coarser mesh's solution, with a doubt, unless it is clearly no solution.

    `carried` has those solutions, one to a row. One is lost if no solution here has about its norm. On a large fiber,
    these are the only near misses that are known.
    """
    space, equation = estimator.space, estimator.walker.equation
    norms, lost = [root.size for root in search.solutions], []
    for v, size in zip(carried, space.l2_norms(carried)):
        if all(abs(size - other) > _SAME_FAMILY * size for other in norms) and size > equation.least_size:
            lost.append(v)
            norms.append(size)
    for v in lost[:MOST_EXAMINED]:
        for _ in range(_SETTLING_PASSES):
            with estimator.comparison(v, True) as point:
                directions, responses = estimator.nearly_null(point)
                point.fixed = Z = directions[estimator.energy_norms(responses) > 1 / NEARLY_NULL]
                v = point.settled()
        size, residual = float(space.l2_norms(v[None])[0]), equation.relative_residuals(v[None])[0]
        is_known = any(abs(size - root.size) <= _SAME_FAMILY * size for root in search.solutions)
        if is_known or not len(Z) or not residual < _SAME_FAMILY or MeshSystem(equation).excess(v) > NEARLY_INSIDE:
            continue
        with estimator.comparison(v, True) as point:
            point.fixed = Z
            indicators = _eroded(estimator, point, Z, space.dofs.gram(Z, equation.value(v[None]))[:, 0])
        if indicators is not None or residual < DEGENERATE:
            text = (
                f"A solution of L2 norm {_norm(estimator, v):.4g} was lost in the refinement, and the PDE may have it. "
                "It moves almost freely, as a narrow spike far from the boundary does, or lies near a fold. If a "
                "symmetry fixes its place, solve on a half of the domain, or in the radius."
            )
            yield Root(v, size, 0.0), Doubt(text, indicators)


def about_the_spectrum(search: FiberSearch, estimator: Estimator) -> Iterator[Doubt]:
    """Yield a doubt for each eigenvalue that may lie on the other side of a decisive slope for the PDE."""
    walker, modes = search.walker, search.walker.split.modes
    if not walker.solver.F.is_plain:  # its slopes bound a matrix, or depend on the weight of the facets
        return
    slopes = np.array(decisive_slopes(walker.solver.F.state(), walker.equation.zero_solves))
    gaps = 1 - slopes[:, None] / modes.values
    near = np.flatnonzero([gap < 1 / 2 and estimator.may_reach(gap) for gap in abs(gaps).min(axis=0, initial=np.inf)])
    if not len(near):
        return
    rich = estimator.rich
    for index, drop, mode in zip(near, *relative_drops(walker, rich, modes.vectors[near])):
        approaches = gaps[:, index] * np.sign(drop) > -_SAME_EIGENVALUE
        eroded = abs(drop) > np.maximum(estimator.erosion * abs(gaps[:, index]), _SAME_EIGENVALUE)
        for crossed in slopes[approaches & eroded][:1]:
            value, slope = estimator.space.unshifted(np.array([modes.values[index], crossed]))
            yield Doubt(
                f"{EIGENVALUE} lambda_{index + 1} = {value:.7g} has a discretisation error of about "
                f"{abs(drop) * modes.values[index]:.1e}, and lies near the slope {slope:.7g}. The PDE may have "
                "another number of solutions than this mesh has: refine it, or raise the degree.",
                of_approximation(rich, mode, mode, rich.equation.diagonal),
            )
