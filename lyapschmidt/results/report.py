"""From a search and a verdict to `Solutions`: in a fixed order, and with the verdict in words."""

import functools
import itertools
from dataclasses import replace

import numpy as np

from ..accuracy.resolution import decisive_slopes, resolution_warning
from ..certificate.cross_check import FAULT, cross_checked
from ..certificate.verdict import Verdict
from ..discrete.equation import LIMIT, Measures
from ..fiber.walker import FiberWalker
from ..flat_map.energy import energy
from ..horizontal.sharpening import UNEVEN, is_uneven
from ..records.solutions import CERTIFIED, INTERRUPTED, UNCERTIFIED, WITHIN_RADIUS, Solution
from ..search.search import Search
from ..search.singular import imbalance, is_singular
from ..search.zeros import Zero
from ..support.errors import ConvergenceError
from ..support.parallel import warn_all
from ..symmetry.classes import symmetry_classes
from .doubts import UNPOLISHED, doubts
from .solutions import Origin, Solutions

_BASIS = "This holds for the discrete problem on this mesh, in floating point, and not for the PDE itself."
_BORDERLINE = (
    "There is no certificate, since a solution of the cut-off problem lies too near an end of u_range to tell "
    "whether it solves the equation itself. Move that end a little."
)
_MOST_LISTED = 4
#: Sources that balance in the PDE may fail to on a coarse mesh, by up to this share.
_MESH_ERROR = 1e-2
#: Norms and heights that differ by less than this share do not decide the order, since rounding could reverse them.
_TIE = 1e-6


def as_solution(walker: FiberWalker, zero: Zero) -> tuple[Solution, Measures]:
    """A zero as the user gets it, alone in its class, and with no energy if it leaves `u_range`."""
    u, measures = zero.measured(walker.equation)
    level = energy(walker.solver.F.state(), walker.source, walker.equation.source, u) if measures.in_range else None
    heights = walker.heights(zero.t)
    return Solution(u, heights, zero.morse_index, zero.residual, *measures[:3], zero.degenerate, level, 1), measures


def _in_classes(walker: FiberWalker, listed: list[tuple[Solution, Zero]]) -> tuple[Solution, ...]:
    solutions, vectors = [solution for solution, _ in listed], [zero.v for _, zero in listed]
    if len(solutions) < 2:
        return tuple(solutions)
    classes = symmetry_classes(walker, solutions, vectors)
    return tuple(replace(s, symmetry_class=number) for s, number in zip(solutions, classes))


def report(search: Search, verdict: Verdict, first_cycle: int) -> Solutions:
    """The result. Its work is counted from this number of the space's cycles."""
    walker, on_model = search.walker, search.on_model
    F, split, equation = walker.solver.F, walker.split, walker.equation
    finished = INTERRUPTED not in verdict.reasons
    if (
        finished
        and verdict.completeness == UNCERTIFIED
        and on_model
        and on_model.polisher.unpolished
        and not search.zeros
    ):
        cure = UNEVEN if is_uneven(split.space) else "Rewrite f to avoid cancellation, or use a coarser mesh"
        raise ConvergenceError(f"{UNPOLISHED}. {cure}")
    in_range, outside = list[tuple[Solution, Zero]](), list[Measures]()
    for zero in search.zeros:
        solution, measures = as_solution(walker, zero)
        if measures.in_range:
            in_range.append((solution, zero))
        elif F.u_range:  # otherwise it only solves a cut-off that the user never asked for
            outside.append(measures)
    if verdict.completeness != UNCERTIFIED and any(measures.borderline for measures in outside):
        verdict = Verdict.declined(_BORDERLINE)
    verdict, confirmed = cross_checked(search, verdict, [zero for _, zero in in_range])
    listed = [pair for pair in itertools.compress(in_range, confirmed) if search.wants(pair[1])]
    higher = sum(confirmed) - len(listed)
    in_order = functools.cmp_to_key(_order)
    listed.sort(key=lambda pair: in_order(pair[0]))
    if higher:
        verdict = _with_higher_ones(verdict, higher)
    notes = [_claim(verdict, F.u_range, bool(listed)), *verdict.reasons, *_outside(outside)]
    if finished and is_singular(walker):
        notes = [_fredholm(walker), _BASIS, *(reason for reason in verdict.reasons if FAULT in reason)]
    elif verdict.completeness == UNCERTIFIED:
        notes += doubts(search, [zero for _, zero in listed], finished)
    if not walker.flat:
        notes.append(
            f"The whole fiber was not computed. The indices, eigenvalues and heights are those of the lowest "
            f"{walker.dim} modes."
        )
    if warning := resolution_warning(split.space, split.modes, decisive_slopes(F.state(), equation.zero_solves)):
        notes.append(warning)
        warn_all(split.space.comm, warning)
    state, cycles = F.state(), split.space.cycles - first_cycle
    scales = on_model.scales if on_model else None
    return Solutions(
        solutions=_in_classes(walker, listed),
        completeness=verdict.completeness,
        radius=verdict.radius,
        undecided=list(verdict.undecided),
        notes=notes,
        V=F.V,
        dofs=F.V.dofmap.index_map.size_global,
        slopes=state.slopes.reported,
        indices=split.indices,
        eigenvalues=split.eigenvalues,
        u_range=F.u_range,
        outside_range=len(outside),
        work={"certificate_points": verdict.points, "radius_points": verdict.radius_points, "cycles": cycles},
        problem={**F.description(), "g": walker.source.description()},
        max_index=search.max_index,
        whole_fiber=walker.flat,
        _origin=Origin(walker.on(equation), state, walker.source.checksums(), scales, verdict.boxes),
    )


def _with_higher_ones(verdict: Verdict, count: int) -> Verdict:
    """A list that leaves solutions out is not certified."""
    left_out = f"{count} of a higher Morse index {'is' if count == 1 else 'are'} left out."
    if verdict.completeness == CERTIFIED:
        left_out += " With those the list would be certified, so none of these indices is missing."
    return replace(verdict, evidence=None, reasons=(*verdict.reasons, left_out))


def _claim(verdict: Verdict, u_range: tuple[float, float] | None, found: bool) -> str:
    claim = "There is no other solution" if found else "There is no solution"
    claim += f" with values in [{u_range[0]:.12g}, {u_range[1]:.12g}]" if u_range else ""
    if verdict.completeness == CERTIFIED:
        return f"{claim}. {_BASIS}"
    if verdict.completeness == WITHIN_RADIUS:
        return f"{claim} among heights up to {verdict.radius:g}; beyond that nothing is claimed. {_BASIS}"
    return "There may be other solutions." if found else "There may be a solution all the same."


def _outside(outside: list[Measures]) -> list[str]:
    if not outside:
        return []
    count = len(outside)
    spans = ", ".join(f"from {measures.min:.7g} to {measures.max:.7g}" for measures in outside[:_MOST_LISTED])
    return [
        f"The search met {count} solution{'s' * (count > 1)} of the cut-off problem leaving u_range, with values "
        f"{spans}{', ...' * (count > _MOST_LISTED)}. So a wider range may hold more. One that only just leaves it may "
        "do so because the mesh is coarse."
    ]


def _fredholm(walker: FiberWalker) -> str:
    """The alternative, for a linear equation whose slope is an eigenvalue."""
    if (share := imbalance(walker)) <= LIMIT:
        whole = "a whole line" if walker.dim == 1 else f"a whole space, of dimension {walker.dim},"
        return (
            f"The problem is linear and singular, and has {whole} of solutions: any multiple of a null function, "
            "such as a constant under Neumann conditions, may be added to one."
        )
    return (
        f"The problem is linear and singular, and has no solution: the sources are out of balance by {share:.1e} of "
        "their size. Under Neumann conditions, f, g and the fluxes must add up to 0"
        + ". So little may be the error of this mesh" * (share < _MESH_ERROR)
        + "."
    )


def _order(a: Solution, b: Solution) -> int:
    """By norm, and among mirror images by heights."""
    size = float(abs(np.concatenate([a.heights, b.heights])).max(initial=0.0))
    for x, y, scale in [(a.l2_norm, b.l2_norm, a.l2_norm), *((p, q, size) for p, q in zip(a.heights, b.heights))]:
        if abs(x - y) > _TIE * scale:
            return -1 if x < y else 1
    return a.morse_index - b.morse_index
