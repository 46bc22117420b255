"""The lowest eigenpairs, as Functions."""

import numpy as np
import ufl
from dolfinx import fem

from ..discrete.boundary import warn_if_axis_is_fixed
from ..discrete.components import check_space
from ..discrete.expressions import Coefficient
from ..discrete.operator import AXES, Operator
from ..discrete.options import Options
from ..discrete.space import Space, space_of
from ..discrete.spectrum import Modes, lowest_modes
from ..discrete.stability import spectrum_at
from ..flat_map.map import FlatMap
from ..support.arguments import as_count
from ..support.arrays import Array
from ..support.errors import InputError
from ..support.parallel import anywhere, numerics


def eigenpairs(
    V: fem.FunctionSpace | FlatMap,
    count: int,
    *,
    at: fem.Function | None = None,
    diffusion: Coefficient | None = None,
    petsc_options: Options | None = None,
    petsc_options_prefix: str = "",
) -> tuple[Array, list[fem.Function]]:
    """Return the lowest eigenvalues in ascending order, and a list of their eigenfunctions.

    The first eigenfunction is positive. For the Laplacian with Dirichlet conditions, the gradient of each has norm 1 in
    L2. For other operators, and with ``at``, the scaling differs, so normalise them as you need.

    Args:
        V: A `FlatMap`, for its linear part; or a function space, for -div(D grad u) with Dirichlet conditions.
        count: The number of eigenpairs.
        at: A Function u, such as that of a solution. The eigenpairs are then those of the linearisation DF(u), with the
            map's own boundary conditions. The negative ones are the unstable modes.
        diffusion: The coefficient D, if V is a function space. One if absent.
        petsc_options: The options for the preconditioner of the stiffness matrix.
        petsc_options_prefix: The prefix under which PETSc reads them.
    """
    if at is not None and not (
        isinstance(V, FlatMap) and isinstance(at, fem.Function) and at.function_space.mesh is V.V.mesh
    ):
        raise InputError("at takes a Function on the mesh of a FlatMap, as in eigenpairs(F, 3, at=solution.u)")
    is_plain = not isinstance(V, FlatMap) or (V.is_plain and V.terms.mass is None)
    space = space_for(V if at is None or not is_plain else _linearised(V, at), diffusion)
    count = as_count(count, "the number of eigenpairs")
    if count > space.dofs.size:
        raise InputError(f"{count} eigenpairs were asked for, but there are only {space.dofs.size} unknowns: refine")
    if at is not None and not is_plain:
        return _of_the_flow(V, at, count)
    if not space.is_simple:  # its modes are those of a scaled operator
        return _of_the_flow(_linear_part(V), space.dofs.blank(), count)
    with numerics():
        modes = lowest_modes(space, space.poisson(False, petsc_options, petsc_options_prefix), count)
    return space.unshifted(modes.values[:count]), as_functions(space, modes, range(count))


def modes_at(
    F: FlatMap, checksums: dict[str, tuple[int, ...]], u: fem.Function, count: int
) -> tuple[Array, list[fem.Function]]:
    """Return the lowest eigenpairs of DF(u), with norm 1 in L2, unless the data of F no longer have these checksums."""
    if anywhere(F.V.mesh.comm, F.checksums() != checksums):
        raise InputError("a Constant or Function in the equation has changed since this solution was found")
    values, functions = eigenpairs(F, count, at=u)
    for z in functions:
        z.x.array[:] /= F.state().space.quadrature.norm(z)
    return values, functions


def _linearised(F: FlatMap, u: fem.Function) -> FlatMap:
    """Return the map whose linear part is DF(u), under the same kinds of boundary condition."""
    operator = F.state().space.operator
    return FlatMap(
        F.V,
        lambda x, u: 0.0,
        bcs=F.boundary_values.conditions,
        operator=F.derivative(u),
        weight=operator.weight,
        periodic=[AXES[axis] for axis in operator.periodic],
    )


def _linear_part(F: FlatMap) -> FlatMap:
    """Return the map with the same operator and kinds of condition, and with no f and no flux."""
    operator = F.state().space.operator
    return FlatMap(
        F.V,
        lambda x, u: ufl.zero(u.ufl_shape),
        bcs=F.boundary_values.conditions,
        diffusion=operator.diffusions or operator.diffusion,
        operator=operator.form,
        weight=operator.weight,
        periodic=[AXES[axis] for axis in operator.periodic],
    )


def _of_the_flow(F: FlatMap, u: fem.Function, count: int) -> tuple[Array, list[fem.Function]]:
    """Return the eigenpairs of DF(u) against the matrix on u_t that have the least real parts."""
    state = F.state()
    dofs = state.space.dofs
    with numerics():
        spectrum = spectrum_at(state.equation(dofs.zeros()[0], state.space.poisson()), state.unknowns(u), count)
    values, functions = np.where(spectrum.oscillates, spectrum.values, spectrum.values.real)[:count], []
    for value, z in zip(values, spectrum.vectors):
        # The phase that makes the two parts orthogonal leaves the larger one real.
        if square := complex(dofs.comm.allreduce(z @ z)):
            phase = (square / abs(square)) ** 0.5
            z = z.conj() * phase if value.imag < 0 else z / phase
        part = z.imag if value.imag < 0 else z.real
        functions.append(dofs.function(part * (1 if value.imag or dofs.comm.allreduce(part.sum()) >= 0 else -1)))
    return np.real_if_close(values), functions


def space_for(V: fem.FunctionSpace | FlatMap, diffusion: Coefficient | None) -> Space:
    """Return the `Space` of a map, or that of a function space with this diffusion and Dirichlet conditions."""
    if not isinstance(V, FlatMap):
        check_space(V)
        space = space_of(V, Operator.checked(V, diffusion))
        warn_if_axis_is_fixed(V, space.dofs, space.operator)
        return space
    if diffusion is not None:
        raise InputError("a FlatMap brings its own diffusion. Leave that argument out")
    return V.state().space


def as_functions(space: Space, modes: Modes, which: range) -> list[fem.Function]:
    """Return the modes with these indices as Functions of norm 1 in H^1."""
    return [space.dofs.function(modes.vectors[i] / np.sqrt(modes.values[i]), name=f"phi_{i + 1}") for i in which]
