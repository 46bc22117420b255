"""From a search and a verdict to `Solutions`: in a fixed order, and with the verdict in words."""

import functools
import itertools
from dataclasses import replace

import numpy as np

from ..accuracy.assessment import Assessment
from ..accuracy.doubts import EIGENVALUE
from ..accuracy.estimator import Estimate
from ..accuracy.extremes import extremes
from ..accuracy.families import family_numbers
from ..certificate.cross_check import FAULT, cross_checked
from ..certificate.verdict import Verdict
from ..decomposition.eigenpairs import modes_at
from ..discrete.dofs import FreeDofs, dofs_of
from ..discrete.measures import MOST_ERROR, Measures
from ..fiber.singular import imbalance
from ..fiber.walker import FiberWalker
from ..flat_map.energy import energy
from ..flat_map.map import FlatMap
from ..horizontal.whole import UNEVEN
from ..nonlinear.roots import Root
from ..plan.plan import Route
from ..records.solutions import CERTIFIED, INTERRUPTED, UNCERTIFIED, WITHIN_RADIUS, Component, Solution, range_text
from ..search.fiber_search import FiberSearch
from ..search.mesh_solutions import MeshSolutions
from ..support.arguments import RTOL
from ..support.arrays import ROUNDING
from ..support.errors import ConvergenceError
from ..support.parallel import warn_all
from ..symmetry.classes import symmetry_classes
from .accuracy import notes_on_accuracy
from .caveats import caveats, unconverged
from .solutions import Origin, Solutions

_BASIS = "This is shown in floating point for the discrete problem on this mesh, and not for the PDE itself."
_BORDERLINE = (
    "There is no certificate, since a solution reaches an end of u_range, and it could not be decided whether it "
    "stays inside. Move that end a little."
)
#: A note lists the values of at most this many solutions that leave `u_range`.
_MOST_LISTED = 4
#: Sources that balance in the PDE may be out of balance on a coarse mesh by up to this fraction of their size.
_MESH_ERROR = 1e-2
#: A polynomial's value between the nodes is rounded this many times more than a nodal value.
_TABULATION = 100


def as_solution(solutions: MeshSolutions, root: Root, listed: bool = False) -> tuple[Solution, Measures]:
    """Convert a root to a `Solution` in symmetry class 1, and return that with its norm and extremes.

    A root outside `u_range` gets no energy and no check of its residual, unless it is to be `listed` all the same.
    """
    walker = solutions.walker
    u, measures = solutions.measured(root)
    listed |= measures.in_range
    if listed and root.residual > walker.equation.rtol:
        raise ConvergenceError(
            f"rounding allows a solution no relative residual below {root.residual:.1e}. Raise rtol (--rtol)"
        )
    value = energy(walker.solver.F.state(), walker.source, walker.equation.source, u) if listed else None
    components = {name: Component.of(*values) for name, values in zip(walker.solver.F.names, measures.components)}
    heights = walker.heights(root.t)
    modes = functools.partial(modes_at, walker.solver.F, walker.solver.F.checksums())
    return Solution(
        u,
        heights,
        root.morse_index or 0,
        root.residual,
        *measures[:3],
        root.degenerate,
        value,
        1,
        components=components,
        _modes=modes,
    ), measures


def between_nodes(solution: Solution, dofs: FreeDofs) -> Solution:
    """Return a solution with its extremes sought between the nodes too. A gain within rounding is ignored."""
    each = []
    at_nodes = list(solution.components.values()) or [Component.of(solution.l2_norm, solution.min, solution.max)]
    for number, nodal in enumerate(at_nodes):
        least, greatest = extremes(solution.u, dofs, number)
        rounding = _TABULATION * ROUNDING * max(-nodal.min, nodal.max)
        least = least if least < nodal.min - rounding else nodal.min
        each.append(Component.of(nodal.l2_norm, least, greatest if greatest > nodal.max + rounding else nodal.max))
    least, greatest = min(z.min for z in each), max(z.max for z in each)
    return replace(solution, min=least, max=greatest, components=dict(zip(solution.components, each)))


def with_estimate(solution: Solution, estimate: Estimate | None) -> Solution:
    """Return a solution with its estimated error, and with the dimension and the index of its family if it has one."""
    if estimate is None:
        return solution
    if dimension := estimate.orbit.dimension:
        solution = replace(solution, orbit_dimension=dimension, family=1, transverse_index=estimate.orbit.morse_index)
    return replace(solution, error=float(estimate.error))


def _in_classes(walker: FiberWalker, listed: list[tuple[Solution, Root]]) -> tuple[Solution, ...]:
    """Return the solutions, each with the numbers of its family and of its symmetry class."""
    solutions = [solution for solution, _ in listed]
    solutions = [replace(s, family=number) for s, number in zip(solutions, family_numbers(solutions))]
    if len(solutions) < 2:
        return tuple(solutions)
    classes = symmetry_classes(walker, solutions, [root.v for _, root in listed])
    return tuple(replace(s, symmetry_class=number) for s, number in zip(solutions, classes))


def report(
    search: FiberSearch,
    verdict: Verdict,
    assessment: Assessment | None,
    first_cycle: int,
    refinement: tuple[float, str] | None,
) -> Solutions:
    """Cross-check the solutions and the verdict, and return them as `Solutions`.

    `first_cycle` is the number of the preconditioner's cycles before the solve, from which its work is counted.
    `refinement` has the tolerance, if there is one, and a note on why the refinement stopped short of it.
    """
    walker, reduced = search.walker, search.reduced
    F, split, equation = walker.solver.F, walker.split, walker.equation
    finished = INTERRUPTED not in verdict.reasons
    lost_all = reduced and reduced.newton.unconverged and not search.solutions
    if finished and verdict.completeness == UNCERTIFIED and lost_all:
        cure = "Rewrite f to avoid cancellation, use a coarser mesh, or raise rtol (--rtol)"
        raise ConvergenceError(f"{unconverged(equation)}. {UNEVEN if split.space.is_uneven else cure}")
    in_range, outside = list[tuple[Solution, Root]](), list[Measures]()
    estimates, overshooting = assessment.estimates if assessment else {}, list[tuple[Solution, Root]]()
    uncut = assessment.overshooting if assessment else {}
    for root in search.solutions:
        solution, measures = as_solution(search.solutions, uncut.get(id(root), root), id(root) in estimates)
        if measures.in_range or id(root) in estimates:
            solution = between_nodes(solution, split.space.dofs) if refinement else solution
            solution = with_estimate(solution, estimates.get(id(root)))
            (overshooting if id(root) in uncut else in_range).append((solution, root))
        elif F.u_range:  # otherwise it only solves a cut-off that the user never asked for
            outside.append(measures)
        if measures.borderline and id(root) not in estimates and verdict.completeness != UNCERTIFIED:
            verdict = Verdict.declined(_BORDERLINE)
    verdict, confirmed = cross_checked(search.solutions, verdict, [root for _, root in in_range])
    listed = [pair for pair in itertools.compress(in_range, confirmed) if search.wants(pair[1])]
    higher = sum(confirmed) - len(listed)
    listed += overshooting
    in_order = functools.cmp_to_key(_order)
    listed.sort(key=lambda pair: in_order(pair[0]))
    if higher:
        verdict = _with_higher_ones(verdict, higher)
    notes = [_claim(verdict, F, bool(listed)), *verdict.reasons, *_outside(outside, F)]
    if finished and search.plan.route is Route.LINEAR:
        notes = [_fredholm(walker), _BASIS, *(reason for reason in verdict.reasons if FAULT in reason)]
    elif verdict.completeness == UNCERTIFIED:
        notes += caveats(search, [root for _, root in listed], finished)
    if search.plan.period is not None:
        notes.append(
            f"f has the period {search.plan.period:.9g} in u, and there is no Dirichlet condition. So any multiple of "
            "that may be added to a solution. Each is listed once, with its mean nearest to 0; a u_range lists all "
            "that lie in it."
        )
    if not walker.flat and F.is_plain:
        notes.append(
            f"The whole fiber was not computed. The eigenvalues and heights in this result are those of the lowest "
            f"{walker.dim} modes."
        )
    solutions = _in_classes(walker, listed)
    if assessment is not None:
        notes += notes_on_accuracy(split.space, solutions, [root for _, root in listed], assessment, refinement)
        for doubt in [doubt for doubt in assessment.doubts if doubt.text.startswith(EIGENVALUE)][:1]:
            warn_all(split.space.comm, doubt.text)
    state = F.state()
    cycles = split.space.dofs.cycles - first_cycle - (assessment.cycles if assessment else 0)
    scales = reduced.scales if reduced else None
    origin = Origin(walker.on(equation), search.plan.request, state, walker.source.checksums(), scales, verdict.boxes)
    return Solutions(
        solutions=solutions,
        completeness=verdict.completeness,
        radius=verdict.radius,
        undecided=list(verdict.undecided),
        notes=notes,
        V=F.V,
        dofs=dofs_of(F.V),
        slopes=state.slopes.reported,
        indices=split.indices,
        eigenvalues=split.eigenvalues,
        u_range=F.u_range,
        unknowns=list(F.names),
        outside_range=len(outside),
        work={"certificate_points": verdict.points, "radius_points": verdict.radius_points, "cycles": cycles},
        problem={**F.description(), "g": walker.source.description()},
        max_index=search.max_index,
        whole_fiber=walker.flat,
        resolved=None if assessment is None else assessment.resolved,
        tolerance=refinement[0] if refinement else None,
        _origin=origin,
    )


def _with_higher_ones(verdict: Verdict, count: int) -> Verdict:
    """Withdraw the claim, and add a note, when `max_index` leaves `count` solutions out of the list."""
    left_out = f"{count} of a higher Morse index {'is' if count == 1 else 'are'} left out."
    if verdict.completeness == CERTIFIED:
        left_out += " The full list was certified, so any other solution is among those left out."
    return replace(verdict, evidence=None, reasons=(*verdict.reasons, left_out))


def _claim(verdict: Verdict, F: FlatMap, found: bool) -> str:
    claim = "There is no other solution" if found else "There is no solution"
    claim += f" with {'values in ' * (not F.names)}{range_text(F.u_range, F.names)}" if F.u_range else ""
    if verdict.completeness == CERTIFIED:
        return f"{claim}. {_BASIS}"
    if verdict.completeness == WITHIN_RADIUS:
        return (
            f"{claim} among functions whose heights have a norm up to {verdict.radius:g}; beyond that nothing is "
            f"claimed. {_BASIS}"
        )
    return "There may be other solutions." if found else "There may be a solution all the same."


def _span(measures: Measures) -> str:
    least, greatest = f"{measures.min:.7g}", f"{measures.max:.7g}"
    return f"equal to {least}" if least == greatest else f"from {least} to {greatest}"


def _outside(outside: list[Measures], F: FlatMap) -> list[str]:
    if not outside:
        return []
    count = len(outside)
    if F.names or F.terms.residual:
        return [
            f"The search met {count} solution{'s' * (count > 1)} leaving the range. A wider one shows if they are true."
        ]
    distinct = list(dict.fromkeys(_span(measures) for measures in outside))
    spans = " or ".join(distinct[:_MOST_LISTED])
    return [
        f"The search met {count} solution{'s' * (count > 1)} leaving u_range, with values "
        f"{spans}{', ...' * (len(distinct) > _MOST_LISTED)}. Outside the range, f is replaced by its tangent, so "
        "only a wider range can show whether your equation has such solutions too. One that only just leaves the "
        "range may do so because the mesh is coarse."
    ]


def _fredholm(walker: FiberWalker) -> str:
    """Return the note on the Fredholm alternative, for a linear equation whose slope is an eigenvalue."""
    misfit = imbalance(walker)
    if misfit <= RTOL:
        whole = "a whole line" if walker.dim == 1 else f"a whole space, of dimension {walker.dim},"
        return (
            f"The problem is linear and singular, and has {whole} of solutions: any multiple of a null function, "
            "such as a constant under Neumann conditions, may be added to one."
        )
    return (
        f"The problem is linear and singular, and has no solution: the sources are out of balance by {misfit:.1e} of "
        "their size. Under Neumann conditions, f, g and the fluxes must add up to 0"
        + ". So small an imbalance may be the error of this mesh" * (misfit < _MESH_ERROR)
        + "."
    )


def _order(a: Solution, b: Solution) -> int:
    """Compare two solutions by L2 norm, then by heights, which separate mirror images, and then by Morse index.

    A difference within the error of a solution does not decide, since rounding could reverse it.
    """
    size = float(abs(np.concatenate([a.heights, b.heights])).max(initial=0.0))
    for x, y, scale in [(a.l2_norm, b.l2_norm, a.l2_norm), *((p, q, size) for p, q in zip(a.heights, b.heights))]:
        if abs(x - y) > MOST_ERROR * scale:
            return -1 if x < y else 1
    return a.morse_index - b.morse_index
