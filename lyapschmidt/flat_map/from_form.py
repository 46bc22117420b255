"""The arguments of the `FlatMap` for a residual form: those of a semilinear problem if it is one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..discrete.assembly import asymmetry
from ..discrete.components import Components
from ..discrete.expressions import entries_of
from ..discrete.jit import compile_form
from ..discrete.operator import Operator
from ..discrete.quadrature import measure_for
from ..discrete.space import Space
from ..support.arrays import NUMERICAL_ZERO, Array
from ..support.compat import packed_constants
from ..support.errors import InputError
from ..support.parallel import anywhere, total
from .terms import NotSemilinear, Terms, as_semilinear, leading_part

#: The symmetry of an operator is tested again with each Constant c raised by this fraction of 1 + |c|.
_OTHER_VALUE = 0.0137


def _check_operator(space: Space, form: ufl.Form) -> None:
    """Raise `NotSemilinear` unless a bilinear form is symmetric, with a diffusion for each unknown on every cell."""
    compiled = compile_form(form)
    present = packed_constants(compiled)
    trials = present, present + _OTHER_VALUE * (1 + abs(present))  # a drift may be 0 now, and then be varied
    if not all(asymmetry(space.assembler.matrix(compiled, constants=z)) <= NUMERICAL_ZERO for z in trials):
        raise NotSemilinear("its linear part is not symmetric")
    in_cells = form.integrals_by_type("cell")
    diagonal = space.assembler.matrix(compile_form(ufl.Form(in_cells))).getDiagonal().array if in_cells else np.zeros(1)
    if anywhere(space.comm, not (diagonal > 0).all()):
        raise NotSemilinear("an unknown has no positive diffusion of its own, in some of the cells or in all")


def _row_sums(space: Space, form: fem.Form) -> Array:
    """Return the sum of the magnitudes of a matrix's entries, over the rows of each unknown."""
    starts, _, entries = space.assembler.matrix(form).getValuesCSR()
    rows = np.diff(np.append(0.0, np.cumsum(abs(entries)))[starts])
    return total(space.comm, np.array([z.sum() for z in space.components.split(rows, space.dofs.owned)]))


def apparent_diffusions(space: Space, terms: Terms, state: Sequence[float], weight: Any = None) -> list[float]:
    """Return for each equation the size of its terms of second order, at constant values of the unknowns.

    An equation that has no such terms there gets 1. Only norms and starts rest on these numbers.
    """
    assert terms.residual is not None
    if (leading := leading_part(terms.residual)) is None or terms.unknown not in leading.coefficients():
        return [1.0] * len(state)
    u, one = space.dofs.blank(), ufl.as_ufl(1.0)
    u.x.array[:] = space.components.spread(np.array(state))
    leading = ufl.replace(leading, {terms.unknown: u, **{number: one for number, _ in terms.integrals}})
    trial, test = ufl.TrialFunction(space.V), ufl.TestFunction(space.V)
    laplacian = Operator(weight=weight).weighted(ufl.inner(ufl.grad(trial), ufl.grad(test))) * measure_for(space.V)
    own, plain = (_row_sums(space, compile_form(form)) for form in (ufl.derivative(leading, u, trial), laplacian))
    return [float(f"{ratio:.2g}") if 0 < ratio < np.inf else 1.0 for ratio in own / plain]


def typical_state(u_range: Sequence[Sequence[float]]) -> list[float]:
    """Return for each unknown the value in its range that is nearest to 0."""
    return [float(np.clip(0.0, lo, hi)) for lo, hi in u_range]


def natural_space(V: fem.FunctionSpace) -> Space:
    """Return the space of the Laplacian with no Dirichlet dof, on which to assemble any form."""
    count, none = Components(V).count, np.empty(0, dtype=np.int32)
    return Space(V, Operator(fixed=none, diffusions=(None,) * count * (count > 1)))


def arguments_for(terms: Terms, u_range: Sequence[Sequence[float]]) -> dict[str, Any]:
    """Return f and the keywords of a `FlatMap` whose residual is that of the terms. Collective."""
    assert terms.residual is not None
    V, unknown = terms.unknown.ufl_function_space(), terms.unknown
    space = natural_space(V)
    if terms.mass is None:
        _check_sign(space, terms, u_range)
    try:
        if not space.components.alike:
            raise NotSemilinear("its unknowns have different elements")
        parts = as_semilinear(terms.residual, unknown)
        _check_operator(space, parts.operator)
        return {
            "f": lambda x, u: parts.f,
            "operator": parts.operator,
            "terms": replace(terms, residual=None, flux=parts.flux),
        }
    except NotSemilinear as obstacle:
        reason = str(obstacle)
    jacobian = compile_form(ufl.replace(ufl.derivative(terms.residual, unknown), {unknown: _generic(space, u_range)}))
    for number in np.flatnonzero(_row_sums(space, jacobian) == 0):
        raise InputError(f"the residual has no equation for unknown {number}: no term holds its test function and u")
    diffusions = apparent_diffusions(space, terms, typical_state(u_range))
    return {
        "f": lambda x, u: ufl.zero(unknown.ufl_shape),
        "diffusion": diffusions if len(entries_of(unknown)) > 1 else diffusions[0],
        "terms": replace(terms, reason=reason),
    }


def _check_sign(space: Space, terms: Terms, u_range: Sequence[Sequence[float]]) -> None:
    """Refuse a diffusion that is negative at some constant values in the range. The Morse index would be infinite."""
    assert terms.residual is not None
    if (leading := leading_part(terms.residual)) is None or terms.unknown not in leading.coefficients():
        return
    u, (lo, hi) = space.dofs.blank(), np.array(u_range).T
    form = compile_form(ufl.derivative(ufl.replace(leading, {terms.unknown: u}), u))
    for state in (
        np.clip(0.0, lo, hi),
        *(lo + s * (hi - lo) for s in np.linspace(0, 1, 9) if np.isfinite(hi - lo).all()),
    ):
        u.x.array[:] = space.components.spread(state)
        if anywhere(space.comm, (space.assembler.matrix(form).getDiagonal().array < 0).any()):
            raise InputError(
                f"the diffusion in the residual is negative where u = {', '.join(f'{z:.6g}' for z in state)}. Check "
                "the residual's sign, which is that of inner(grad(u), grad(v))*dx, or narrow u_range"
            )


def _generic(space: Space, u_range: Sequence[Sequence[float]]) -> fem.Function:
    """Return a Function with random values in the range."""
    lo, hi = np.array(u_range).T
    lo = np.where(np.isfinite(lo), lo, np.minimum(hi, 0.0) - 1)
    fractions = np.random.default_rng(0).uniform(0.25, 0.75, space.dofs.local_size)
    return space.dofs.function(space.dofs.spread(lo) + fractions * space.dofs.spread(np.fmin(hi - lo, 2 + abs(lo))))
