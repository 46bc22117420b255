"""From a finished job to `Solutions`: in a fixed order, and with the verdict in words."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from ..discrete.equation import Equation
from ..discrete.splitting import Splitting
from ..errors import ConvergenceError
from ..flat_map import FlatMap, State
from ..functional import Source
from ..parallel import shared_errors, warn
from ..reduced.scales import Scales
from ..reduction.polish import RESIDUAL
from ..solutions import CERTIFIED, UNCERTIFIED, WITHIN_RADIUS, Solution, Solutions
from .certify import Verdict
from .job import Job
from .resolution import resolution_warning

_BASIS = "This holds for the discrete problem on this mesh, in floating point, and not for the PDE itself."
_UNPOLISHED = f"rounding or overflow kept a likely solution from a relative residual of {RESIDUAL:g}"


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


def report(job: Job, verdict: Verdict) -> Solutions:
    """The result of a job."""
    F, state, space, finder = job.F, job.state, job.state.space, job.finder
    if not job.zeros and finder and finder.zeros.unpolished and verdict.completeness == UNCERTIFIED:
        raise ConvergenceError(f"{_UNPOLISHED}. Rewrite f to avoid cancellation, or use a coarser mesh")
    solutions, roots = [], np.sqrt(job.splitting.values)
    for zero in job.zeros:
        u = job.equation.function(zero.v)
        measures = job.equation.measures(u)
        if measures.in_range:
            solutions.append(
                Solution(u, zero.t * roots, zero.morse_index, zero.residual, *measures[:3], zero.degenerate)
            )
    outside = len(job.zeros) - len(solutions)
    if verdict.completeness == CERTIFIED and finder and finder.short and not F.u_range:
        verdict = replace(verdict, completeness=UNCERTIFIED)  # two independent checks disagree
    notes = [_claim(verdict, F.u_range), *verdict.reasons, *_doubts(job, verdict, outside)]
    if not F.u_range and (warning := resolution_warning(space, job.splitting.modes, state.slopes.working)):
        notes.append(warning)
        with shared_errors(space.comm):
            warn(space.comm, warning)
    scales = finder.scales if finder else None
    return Solutions(
        solutions=tuple(sorted(solutions, key=functools.cmp_to_key(_order))),
        completeness=verdict.completeness,
        radius=verdict.radius,
        undecided=list(verdict.undecided),
        notes=notes,
        V=F.V,
        dofs=F.V.dofmap.index_map.size_global,
        slopes=state.slopes.reported,
        indices=job.split.indices,
        eigenvalues=job.split.eigenvalues,
        u_range=F.u_range,
        outside_range=outside,
        work={"certificate_points": verdict.points, "radius_points": verdict.radius_points, "cycles": job.cycles},
        problem={**F._description(), "g": job.g.description()},
        _origin=Origin(F, job.g, state, job.equation, job.splitting, scales, verdict, job.g.checksums()),
    )


def _claim(verdict: Verdict, u_range: tuple[float, float] | None) -> str:
    claim = "There is no other solution" + (f" with values in [{u_range[0]:g}, {u_range[1]:g}]" if u_range else "")
    if verdict.completeness == CERTIFIED:
        return f"{claim}. {_BASIS}"
    if verdict.completeness == WITHIN_RADIUS:
        return f"{claim} among heights up to {verdict.radius:g}; beyond that nothing is claimed. {_BASIS}"
    return "There may be other solutions."


def _doubts(job: Job, verdict: Verdict, outside: int) -> list[str]:
    finder, notes = job.finder, []
    if outside:
        notes.append(
            f"The search met {outside} solution{'s' * (outside > 1)} of the cut-off problem leaving u_range, "
            "so a wider range may hold more."
        )
    if finder and verdict.completeness == UNCERTIFIED:
        if finder.short:
            notes.append(
                f"A solution {'of the cut-off problem ' * bool(job.F.u_range)}is missing: the signs (-1)^index add up "
                f"to {finder.index_sum}, and the degree is {finder.degree}. More effort (--effort) may find it."
            )
        if finder.zeros.unpolished:
            notes.append(f"One is left out: {_UNPOLISHED}.")
        if finder.zeros.skipped:
            notes.append("Some leads were not followed up on the mesh. More effort (--effort) would follow them.")
        if any(zero.degenerate for zero in job.zeros):
            notes.append("A degenerate solution lies at a fold or a branch point, or stands for a continuum of them.")
    return notes


def _order(a: Solution, b: Solution) -> int:
    """By norm, and among mirror images by heights. Differences that rounding could reverse do not count."""
    size = float(abs(np.concatenate([a.heights, b.heights])).max(initial=0.0))
    for x, y, scale in [(a.l2_norm, b.l2_norm, a.l2_norm), *((p, q, size) for p, q in zip(a.heights, b.heights))]:
        if abs(x - y) > 1e-6 * scale:
            return -1 if x < y else 1
    return a.morse_index - b.morse_index
