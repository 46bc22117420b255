"""The caveats of an uncertified result, as notes for the user."""

import numpy as np

from ..accuracy.resolution import SAMPLED_CELLS
from ..certificate.margins import WIDEST_ENCLOSURE
from ..discrete.equation import Equation
from ..discrete.semilinear import SemilinearEquation
from ..horizontal.whole import UNEVEN
from ..nonlinear.roots import Root
from ..plan.plan import Route
from ..search.fiber_search import FiberSearch
from ..support.arrays import EPS
from ..support.parallel import extent

#: The spacing of doubles at the lift gets a note if it exceeds this fraction of the scale of the nonlinearity.
_COARSE_ROUNDING = 1e-4


def unconverged(equation: Equation) -> str:
    """Return the words for a root of r at which the residual on the mesh stayed too large."""
    return f"rounding or overflow kept a likely solution from a relative residual of {equation.limit:g}"


def _against_the_degree(search: FiberSearch) -> str:
    """Return a note on whether the signs (-1)^index of the solutions add up to the topological degree."""
    cannot = "The count cannot be checked against the topological degree, since"
    degree = search.solutions.degree
    if not search.walker.solver.F.is_plain:
        return "The count is not checked against the topological degree."
    if search.max_index is not None and search.reduced is None:
        return f"{cannot} solutions of a higher Morse index were not sought."
    if degree is None:
        return f"{cannot} the behaviour of f for large u does not determine it."
    if (signs := search.solutions.index_sum()) is None:
        return f"{cannot} a solution is degenerate, or stays at a kink of f over a region."
    cut_off = bool(search.walker.equation.u_range)
    counted = ", counting any that were found outside u_range" * cut_off
    total = f"the signs (-1)^index of the solutions add up to {signs}{counted}"
    if signs == degree:
        return f"The Morse indices agree with the topological degree: {total}. So any that are missing come in pairs."
    advice = "It may well lie outside u_range." if cut_off else "More effort (--effort) may find it."
    return f"A solution is missing: {total}, but the topological degree is {degree}. {advice}"


def _suffers_cancellation(equation: SemilinearEquation, root: Root) -> bool:
    """Say whether cancellation among the terms of f could move a solution noticeably, on a sample of the cells."""
    space, quadrature = equation.space, equation.space.quadrature
    cells = slice(0, quadrature.cells, 1 + quadrature.cells // SAMPLED_CELLS)
    per_cell = len(quadrature.points)
    points = np.add.outer(per_cell * np.arange(cells.start, cells.stop, cells.step), np.arange(per_cell)).ravel()
    v = quadrature.values(space.dofs.padded(root.v[None]), cells).ravel()
    f = equation.scalar_f.mapped(lambda field: field[points])
    shifts = EPS * f.magnitude(v) / np.fmax(-f.slope(v), space.unit)
    greatest_shift, size = extent(space.comm, np.column_stack([shifts, abs(v)]))[1]
    return bool(greatest_shift > WIDEST_ENCLOSURE * max(size, equation.scale))


def caveats(search: FiberSearch, listed: list[Root], finished: bool) -> list[str]:
    """Return the notes on an uncertified search. `finished` is False if it was interrupted."""
    notes = [search.failure] if search.failure else []
    if search.plan.route is Route.POINT:
        return notes
    equation = search.walker.equation
    newton = search.reduced and search.reduced.newton
    if finished and not search.failure:
        notes += [f"The search stopped because {search.ending}.", _against_the_degree(search)]
    if newton and newton.unconverged:
        notes.append(f"At least one is left out: {unconverged(equation)}.")
    if newton and newton.skipped:
        notes.append(
            "Some candidates from the reduced model were not tried on the mesh. More effort (--effort) would try them."
        )
    if search.lost:
        notes.append(f"Of the candidates from the coarse model, {search.lost} led to no solution on the mesh.")
    if (search.lost or (newton and newton.unconverged)) and equation.space.is_uneven:
        notes.append(f"{UNEVEN}.")
    if EPS * equation.lift_norm > _COARSE_ROUNDING * equation.l2_scale:
        notes.append(
            "u is so large, compared with the scale on which f is nonlinear, that rounding may hide solutions, or "
            "make false ones. Measure u from its boundary value."
        )
    elif (
        isinstance(equation, SemilinearEquation)
        and equation.space.is_simple
        and any(_suffers_cancellation(equation, root) for root in listed)
    ):
        notes.append("Rounding in f could put a solution far from where it is listed. Rewrite f to avoid cancellation.")
    if any(root.degenerate for root in listed):
        notes.append(
            "A degenerate solution has a singular Jacobian. It lies at a fold or a branch point, or stands for a "
            "continuum of solutions."
        )
    if kinked := sum(map(search.solutions.on_kink, listed)):
        notes.append(
            f"{kinked} of the solutions stay{'s' * (kinked == 1)} at a kink of f over a region. "
            "The Morse index is then computed with the slope on one side of the kink."
        )
    return notes
