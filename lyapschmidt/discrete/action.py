"""The operator applied to whole Functions, boundary values included, which the matrix K on the free dofs cannot do."""

import numpy as np
import ufl
from dolfinx import fem

from ..support.arrays import Array
from ..support.parallel import extent
from .jit import compile_form
from .operator import Added
from .poisson import FINE_TOLERANCE
from .space import Space


def acting_on(form: ufl.Form, u: fem.Function) -> ufl.Form:
    """Return a bilinear form with u for its trial function."""
    # Not ufl.action, which under Python 3.13.0 keeps the mesh and its communicators for ever.
    return ufl.replace(form, {form.arguments()[1]: u})


def _assembled(space: Space, name: str, form: ufl.Form, values: Array | float) -> tuple[Array, Array]:
    """Apply a bilinear form to the function with these values at all local dofs, as `Assembler.vector` returns it.

    The compiled form is cached in the space under `name`.
    """
    if name not in space.cache:
        u = space.dofs.blank()
        space.cache[name] = u, compile_form(acting_on(form, u))
    u, compiled = space.cache[name]
    u.x.array[:] = values
    return space.assembler.vector(compiled)


def _shift_times(space: Space, point_values: Array | float) -> Array:
    """Return s M times a function, given at the quadrature points. M is the one in K, before any reweighting."""
    return space.shift * space.matrix_free.load_vector(point_values / space.reweighting)


def applied_to(space: Space, values: Array) -> Array:
    """Return K times the function with these values at all local dofs, for the present values of the Constants."""
    result = _assembled(space, "action", space.stiffness_form, values)[0]
    if space.shift:
        result += _shift_times(space, space.rule.unknowns(space.cache["action"][0])[0])
    return result


def applied_to_one(space: Space) -> tuple[Array, Array]:
    """Return the operator applied to the constant 1 on the free dofs, first without the shift and then with it."""
    shift = _shift_times(space, 1.0) if space.shift else space.dofs.zeros()[0]
    form = space.operator.form
    if form is None:
        return np.zeros_like(shift), shift
    # The diffusion's own form is left out: it takes a constant to 0, and would add only rounding.
    own = _assembled(space, "action on 1", form.form if isinstance(form, Added) else space.stiffness_form, 1.0)[0]
    return own, own + shift


def paired(space: Space, assembled: tuple[Array, Array], values: Array) -> float:
    """Return this rank's part of an assembled linear form at the function with these values at all local dofs.

    In a system, each equation counts with the factor that it has in the energy.
    """
    weighted = values * space.components.spread(space.scaling.of_energies)
    inside = assembled[0] / space.dofs.spread(space.scaling.of_equations)
    return float(inside @ weighted[space.dofs.owned] + assembled[1] @ weighted[space.dofs.boundary])


def operator_energy(space: Space, u: fem.Function) -> float:
    """Return this rank's part of a(u, u)/2, with no shift."""
    # With no form of the user's a constant has no energy, so an offset is taken out and costs no accuracy.
    middles = np.array([np.mean(extent(space.comm, z)) for z in space.components.split(u.x.array)])
    values = u.x.array - (space.components.spread(middles) if space.operator.form is None else 0.0)
    return paired(space, _assembled(space, "action", space.stiffness_form, values), values) / 2


def ignores_offset(space: Space) -> bool:
    """Say whether K takes a constant to zero, boundary values included."""
    return space.operator.form is None and not space.shift and space.components.count == 1


def harmonic(space: Space, u: fem.Function) -> tuple[fem.Function, Array]:
    """Return the discrete harmonic extension w of the boundary values of u, and its small residual K w."""
    dofs = space.dofs
    lift = dofs.blank()
    values = u.x.array[dofs.boundary]
    offset = float(sum(extent(space.comm, values))) / 2 if ignores_offset(space) else 0.0
    lift.x.array[dofs.boundary] = values - offset
    load = applied_to(space, lift.x.array)[None]
    inside = space.poisson().solve(-load, FINE_TOLERANCE)
    lift.x.array[dofs.boundary] = values
    residual = load + space.stiffness(inside)
    if space.scaling.shifts.any():  # those of a system apply to v alone
        residual -= dofs.spread(space.scaling.shifts) * space.mass(inside)
    return dofs.function(inside[0] + offset, lift), residual[0]
