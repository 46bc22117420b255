"""The last check: cheap attempts to refute a result, by means that share little with how it was computed.

The checks use samples, so they can refute a claim and never confirm it. Whatever they find is a fault of the package. A
finding is a phrase that completes "A last check contradicts ...". Every public check is collective.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..discrete.equation import UNCUT_MARGIN, Equation
from ..discrete.fields import source_values
from ..discrete.rounding import Pointwise
from ..discrete.semilinear import SemilinearEquation, semilinear
from ..fiber.walker import FiberWalker
from ..flat_map.scaling import values_in
from ..flat_map.state import State
from ..formulas import intervals as iv
from ..formulas.coupled import Coupled
from ..formulas.from_ufl import Translation
from ..formulas.intervals import OUTWARD, Interval
from ..formulas.literal import literal_values, subtract
from ..formulas.program import evaluate
from ..formulas.refutation import apart, refuted_claim, refuted_sector, sample_values
from ..formulas.symbolic import Expr
from ..nonlinear.roots import Root
from ..records.solutions import CERTIFIED, UNCERTIFIED
from ..search.mesh_solutions import MeshSolutions
from ..support.arrays import Array, Values
from ..support.parallel import extent, shared_errors
from .verdict import Verdict

#: Each rank tries this many evenly spread points, and the extremal points of this many coordinates or coefficients.
_SPREAD_POINTS, _EXTREME_FIELDS = 4, 5
FAULT = "This is a fault of lyapschmidt, and not of your input. Please report it, with the problem."


def withdrawal(finding: str) -> str:
    """Return the note that tells the user that a claim has been refuted."""
    return f"The claim of completeness is withdrawn, since a last check contradicts {finding}. {FAULT}"


def _at(values: dict[Expr, Values], points: Array) -> dict[Expr, Values]:
    return {symbol: value[points, None] if np.ndim(value) else value for symbol, value in values.items()}


def _varying(values: dict[Expr, Values]) -> list[Array]:
    return [value for value in values.values() if np.ndim(value)]


def _points_to_try(count: int, fields: Sequence[Array]) -> Array:
    extremes = [place(field) for field in fields[:_EXTREME_FIELDS] for place in (np.argmin, np.argmax)]
    return np.unique([*np.linspace(0, count - 1, _SPREAD_POINTS if fields else 1).astype(int), *extremes])


def _about_f(walker: FiberWalker, state: State, values: dict[Expr, Values], u: Array) -> str | None:
    """Return a finding if f as written contradicts its enclosures at a few of this rank's points. Not collective."""
    equation = semilinear(walker.equation)
    points = _points_to_try(len(state.space.rule.weights), [*_varying(values), *equation.scalar_f.f.varying])
    shift, offset = (iv.exactly(np.float64(number)) for number in (state.space.shift, state.lift.offset))

    def literal(u: Array) -> Interval:
        """Enclose f as it was written, plus shift (u - offset), which the equation's f includes."""
        added = OUTWARD["multiply"](shift, subtract(iv.exactly(u), offset))
        return OUTWARD["add"](walker.solver.F.reaction.literal(_at(values, points), u), added)

    f = equation.scalar_f.mapped(lambda field: field[points, None])
    return refuted_claim(f, literal, equation.slopes, np.inf if equation.caveat else equation.gap, u)


def _about_a_system(walker: FiberWalker, f: Coupled, values: dict[Expr, Values]) -> str | None:
    """Return a finding if f as written contradicts its simplified form or its sector. Not collective."""
    points = _points_to_try(len(walker.split.space.rule.weights), _varying(values))
    some, offsets = _at(values, points), walker.solver.F.state().lift.offset
    u = values_in(f.cut_off or f.u_range or (offsets - np.inf, offsets + np.inf), offsets, f.scaling.sizes).T

    def literal(u: Array) -> list[Interval]:
        return [walker.solver.F.reaction.literal(some, u, unknown) for unknown in range(f.count)]

    return refuted_sector(f.mapped(lambda field: field[points, None]), literal, walker.equation.slopes, u)


def _about_g(translation: Translation, values: dict[Expr, Values], count: int) -> str | None:
    some = _at(values, _points_to_try(count, _varying(values)))
    computed = iv.exactly(evaluate(translation.expr, some.__getitem__))
    return "the simplified form of g" if apart(literal_values(translation, some), computed).any() else None


def refuted_formula(walker: FiberWalker, roots: Sequence[Root]) -> str | None:
    """Return a finding if f or g, evaluated as written, contradicts its simplified form or its enclosures."""
    equation, space = semilinear(walker.equation), walker.split.space
    source = walker.source.field
    of_f, count = walker.solver.F.reaction.symbols(space.rule), len(space.quadrature.weights)
    if isinstance(f := equation.f, Coupled):
        with shared_errors(space.comm):
            finding = _about_a_system(walker, f, of_f) if count else None
        return next(filter(None, space.comm.allgather(finding)), None)
    lift = (0.0, 0.0) if f.lift is None else extent(space.comm, f.lift)
    ends = np.array([(root.v.min(initial=0.0), root.v.max(initial=0.0)) for root in roots]).ravel()
    reached = np.add(lift, extent(space.comm, np.append(ends, 0.0)))
    u = sample_values(f.inner_range or (-np.inf, np.inf), [tuple(lift), tuple(reached)])
    of_g = source_values(source.translation, space.quadrature) if source else {}
    state = walker.solver.F.state()
    with shared_errors(space.comm):
        finding = _about_f(walker, state, of_f, u) if count else None
        if count and source and not finding:
            finding = _about_g(source.translation, of_g, count)
    return next(filter(None, space.comm.allgather(finding)), None)


def refuted_index(roots: Sequence[Root], isolated: Sequence[Root], complete: bool, equation: Equation) -> str | None:
    """Return a finding if a root's Morse index is not the certificate's, or a `complete` certificate lacks a root.

    With no energy the certificate knows the index's parity alone, and with a mass of the user's it knows nothing.
    """
    indices = {id(solution.v): solution.morse_index for solution in isolated}
    for root in roots:
        if complete and id(root.v) not in indices:
            return "the number of solutions: one is listed that the certificate does not account for"
        index = indices.get(id(root.v), root.morse_index)
        difference = (index or 0) - (root.morse_index or 0)
        if not equation.has_inertia:
            difference = difference % 2 if equation.mass is None else 0
        if difference:
            return f"a Morse index, which is {root.morse_index} by the search and {index} by the certificate"
    return None


def refuted_degree(solutions: MeshSolutions) -> str | None:
    """Return a finding if the signs (-1)^index of a complete list do not add up to the topological degree."""
    if solutions.walker.equation.cut_off or not solutions.contradicts_degree():
        return None
    signs = solutions.index_sum()
    return f"the number of solutions: their signs (-1)^index add up to {signs}, and the degree is {solutions.degree}"


def false_solutions(walker: FiberWalker, roots: Sequence[Root], values: Pointwise) -> list[bool]:
    """Say for each root whether its residual is too large, when f is evaluated by `values`."""
    equation = semilinear(walker.equation)
    batches = (np.array([root.v for root in roots[batch]]) for batch in equation.space.dofs.batches(len(roots)))
    residuals = [residual for rows in batches for residual in equation.rough_residuals(rows, values)]
    return [not residual <= UNCUT_MARGIN * equation.limit for residual in residuals]


def cross_checked(solutions: MeshSolutions, verdict: Verdict, in_range: Sequence[Root]) -> tuple[Verdict, list[bool]]:
    """Run all checks. Return the verdict, withdrawn if one fails, and whether each root in `in_range` may be listed."""
    walker = solutions.walker
    if not isinstance(walker.equation, SemilinearEquation):  # a form is assembled as it is written
        return verdict, [True] * len(in_range)
    false = false_solutions(walker, in_range, lambda f, v: f.uncut(v))
    finding = refuted_formula(walker, in_range)
    if not finding and any(false):
        finding = f"{sum(false)} of the solutions, which did not solve the equation as stated and had to be left out"
    # A solution of the cut-off problem that leaves the range accounts for a part of the cover, so it must be one.
    outside = [root for root in solutions if not any(root is inside for inside in in_range)]
    if not finding and verdict.evidence and any(false_solutions(walker, outside, lambda f, v: f.value(v))):
        finding = "a solution outside u_range, which does not solve the cut-off equation"
    if not finding and verdict.evidence:
        complete = verdict.completeness == CERTIFIED
        finding = refuted_index(in_range, verdict.evidence.solutions, complete, walker.equation)
        finding = finding or (refuted_degree(solutions) if complete else None)
    if finding and verdict.completeness == UNCERTIFIED:
        verdict = replace(verdict, reasons=(*verdict.reasons, f"A last check contradicts {finding}. {FAULT}"))
    elif finding:
        verdict = Verdict.declined(withdrawal(finding))
    return verdict, [not is_false for is_false in false]
