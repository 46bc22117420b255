"""Conversion of a user's initial guesses to vectors. A guess is a formula, a Function or a solution, on any mesh."""

from collections.abc import Iterable

import numpy as np
from dolfinx import fem

from ..discrete.components import scalar_spaces, unknowns_of
from ..discrete.expressions import Coefficient, check_real
from ..records.solutions import Solution
from ..support.arrays import Array
from ..support.errors import InputError
from ..support.parallel import extent
from .state import State

type Guess = Coefficient | Solution

#: A node within this fraction of the domain's size from a cell of the other mesh takes its value from that cell.
_PADDING = 1e-6


def _interpolated(u: fem.Function, state: State) -> fem.Function:
    """Interpolate a Function from another mesh. A node that lies outside that mesh takes the value of the lift."""
    V, space = state.space.V, state.space
    if u.ufl_shape != V.value_shape or u.function_space.mesh.geometry.dim != V.mesh.geometry.dim:
        kind = f"Function with {space.components.count} components" if V.value_shape else "scalar Function"
        raise InputError(f"a guess must be a {kind} on a domain of the same dimension")
    check_real(u, "a guess")
    lo, hi = extent(space.comm, V.mesh.geometry.x)
    cells = np.arange(len(V.dofmap.list), dtype=np.int32)
    result, reached = space.dofs.blank(), space.dofs.blank()
    one = u.copy()
    one.x.array[:] = 1.0
    for given, target in ((u, result), (one, reached)):
        for source, (W, dofs) in zip(unknowns_of(given), scalar_spaces(V)):
            part = fem.Function(W)
            places = fem.create_interpolation_data(W, source.function_space, cells, padding=_PADDING * (hi - lo).max())
            part.interpolate_nonmatching(source, cells, places)
            target.x.array[dofs] = part.x.array
    if state.lift.function is not None:
        result.x.array[:] += (1 - reached.x.array) * state.lift.function.x.array
    return result


def guess_vector(guess: Guess, state: State) -> Array:
    """Return v = u - lift on the free dofs, for a guess u."""
    u = guess.u if isinstance(guess, Solution) else guess
    if isinstance(u, fem.Function) and u.function_space.mesh is not state.space.V.mesh:
        u = _interpolated(u, state)
    return state.unknowns(u)


def guess_vectors(guesses: Iterable[Guess], state: State) -> Array:
    """Return v = u - lift on the free dofs for each guess u, one to a row."""
    if not isinstance(guesses, Iterable) or hasattr(guesses, "ufl_shape"):
        raise InputError("guesses must be a list, such as [u0]")
    rows = [guess_vector(guess, state) for guess in guesses]
    return np.array(rows).reshape(len(rows), state.space.dofs.local_size)
