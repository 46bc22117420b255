"""A problem file that is not semilinear, as one residual form."""

from dataclasses import replace

import numpy as np
import ufl

from ..discrete.action import acting_on
from ..discrete.expressions import Expression, entries_of
from ..discrete.fields import source_values
from ..discrete.quadrature import measure_for
from ..discrete.space import Space
from ..flat_map.from_form import apparent_diffusions, natural_space, typical_state
from ..flat_map.scaling import values_in
from ..flat_map.terms import Terms
from ..formulas.from_ufl import translate
from ..formulas.parser import Value
from ..formulas.program import NUMBERS, Program
from ..formulas.sampled import Sampled
from ..support.arguments import ANYWHERE
from ..support.errors import InputError
from ..support.parallel import numerics, shared_errors
from .file import ProblemFile
from .names import Names

#: The diffusion is sampled at this many points. An unknown with no range takes values up to this size.
_POINTS, _FARTHEST = 50, 100.0


def why_not_semilinear(names: Names, f: list[Value], diffusions: list[Value | None]) -> str:
    """Return the reason as a clause, or "" if the problem is semilinear."""
    if names.integrals:
        return "it holds an integral"
    if any(map(names.varies_with_u, diffusions)):
        return "the diffusion depends on an unknown"
    return "it has a term with the gradient of an unknown" * any(map(names.holds_gradient, f))


def _check_diffusion(file: ProblemFile, names: Names, space: Space, D: Expression) -> None:
    """Raise unless D is positive definite at a sample of points and of values in the range, with zero gradients."""
    u, ranges = names.u, np.array([unknown.u_range or ANYWHERE for unknown in file.unknowns])
    plain = {ufl.grad(u): ufl.zero(ufl.grad(u).ufl_shape)} | {z: ufl.as_ufl(1.0) for z, _ in names.integrals}
    D = ufl.replace(ufl.algorithms.expand_derivatives(D), plain)
    states = values_in(tuple(ranges.T), np.clip(0.0, *ranges.T), np.ones(len(ranges)), _FARTHEST)
    states = np.vstack([np.clip(0.0, *ranges.T), *(z for z in ranges.T if np.isfinite(z).all()), states])
    entries = []
    for entry in (D[index] for index in np.ndindex(D.ufl_shape)) if D.ufl_shape else [D]:
        translation = translate(ufl.as_ufl(entry), u, "the diffusion")
        sampled = Sampled.of(Program(translation.expr), source_values(translation, space.quadrature).__getitem__)
        entries.append(sampled.thinned(_POINTS).run(NUMBERS, states.T if u.ufl_shape else states[:, 0]))
    side = D.ufl_shape[0] if D.ufl_shape else 1
    matrices = np.stack(np.broadcast_arrays(*entries, np.zeros((1, len(states))))[:-1], axis=-1)
    matrices = np.nan_to_num(matrices.reshape(-1, len(states), side, side), nan=-1.0, posinf=1.0)
    least = np.linalg.eigvalsh(matrices + matrices.swapaxes(2, 3))[..., 0].min(axis=0, initial=np.inf)
    # Far out in an unbounded range, a positive diffusion may underflow.
    fails = (least < 0) | ((least == 0) & (np.isfinite(ranges).all() | (np.arange(len(states)) == 0)))
    with shared_errors(space.comm):
        if fails.any():
            where = ", ".join(f"{z.name} = {value:.6g}" for z, value in zip(file.unknowns, states[np.argmax(fails)]))
            raise InputError(
                f"the diffusion must be positive throughout the range, and is not at {where} with no gradient. Give a "
                "range that avoids such values, or add a small positive number to it"
            )


def residual_terms(
    file: ProblemFile, names: Names, terms: Terms, f: list[Value], diffusions: list[Value | None], robin: list[ufl.Form]
) -> tuple[Terms, list[Value | None]]:
    """Return the terms with the whole residual, and for each unknown a diffusion free of u, which defines the norms."""
    V, weight = names.u.ufl_function_space(), 1.0 if names.weight is None else names.weight
    integrand = 0.0
    for u, v, source, D in zip(entries_of(names.u), entries_of(ufl.TestFunction(V)), f, diffusions):
        integrand += ufl.inner(ufl.grad(u) if D is None else D * ufl.grad(u), ufl.grad(v)) - source * v
    residual = sum((acting_on(form, names.u) for form in robin), weight * integrand * measure_for(V))
    residual = residual if terms.flux is None else residual - terms.flux
    terms = replace(terms, flux=None, residual=residual, integrals=tuple(names.integrals))
    if not any(varying := list(map(names.varies_with_u, diffusions))):
        return terms, diffusions
    with numerics():
        space = natural_space(V)
        for unknown, D in (pair for pair, varies in zip(zip(file.unknowns, diffusions), varying) if varies):
            with file.at(unknown.section, "diffusion"):
                _check_diffusion(file, names, space, D)
        state = typical_state([unknown.u_range or ANYWHERE for unknown in file.unknowns])
        apparent = apparent_diffusions(space, terms, state, names.weight)
    return terms, [own if varies else D for D, own, varies in zip(diffusions, apparent, varying)]
