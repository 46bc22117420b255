"""Checks that refuse a fiber of too many dimensions before its eigenpairs are computed."""

import numpy as np

from ..discrete.factorisation import can_factorise
from ..discrete.space import Space
from ..discrete.spectrum import count_below, weyl_count, weyl_estimate
from ..flat_map.state import State
from ..formulas.pointwise import Nonlinearity
from ..support.errors import InputError

#: The default limit on the dimension of a fiber that is computed whole.
MAX_DIM = 50
#: All eigenpairs up to the interval's upper end are held in memory. Their number may be this multiple of `max_dim`.
_MODES_PER_DIM = 20
#: Counting eigenvalues by a factorisation is slow from this many unknowns. It is then skipped if Weyl's estimate
#: exceeds the limit by the second factor.
_SLOW_TO_COUNT, _FAR_OVER = 20_000, 10
#: A search can start only if the Morse index at the lift is at most the first number, and if the mesh has the second
#: number of unknowns for each unit of that index.
_HIGHEST_INDEX, _LEAST_RESOLVED = 500, 2


class TooLarge(InputError):
    """The fiber has too many dimensions."""


def refuse_if_out_of_reach(state: State) -> None:
    """Raise `TooLarge` if solutions near the lift would oscillate too fast for the search or for the mesh.

    Their Morse index is estimated by Weyl's law, from the L^(dim/2) mean of the positive part of df/du at the lift.
    """
    space, f = state.space, state.f
    if not isinstance(f, Nonlinearity) or not space.is_simple:
        return
    weights = space.quadrature.weights
    slopes = np.nan_to_num(f.slope(np.zeros(len(weights)))).clip(0.0)
    slope = (space.comm.allreduce(weights @ slopes ** (space.dim / 2)) / space.quadrature.volume) ** (2 / space.dim)
    index = weyl_estimate(space, slope)
    # An oscillation needs values of both signs. A `u_range` that ends at 0, as that of a population does, has none.
    one_sided = f.lift is None and 0.0 in (f.u_range or ()) and state.slopes.working[0] < space.unit
    if index > min(_HIGHEST_INDEX, space.dofs.size / _LEAST_RESOLVED) and not one_sided:
        raise TooLarge(
            f"about {index:.3g} eigenvalues lie below {slope - space.shift:.6g}, the slope of f for small solutions, "
            f"which is out of reach on this mesh of {space.dofs.size} unknowns. Check the units of the mesh and of f. "
            "If they are right, max_dim (--max-dim) asks for a fiber of that dimension."
        )


def refuse_if_too_many(space: Space, lo: float, hi: float, max_dim: int) -> None:
    """Raise `TooLarge` if [lo, hi] holds too many eigenvalues, or too many lie below hi.

    The ends include the space's shift. Weyl's law gives a first estimate. If that is too high, the eigenvalues are
    counted by Sylvester's law of inertia, where that is affordable.
    """
    below, up_to = weyl_count(space, lo), weyl_count(space, hi)
    if up_to <= max_dim:
        return
    worth_counting = space.dofs.size < _SLOW_TO_COUNT or up_to - below < _FAR_OVER * max_dim
    if worth_counting and can_factorise(space.dofs, space.dim):
        below, up_to = count_below(space, lo), count_below(space, hi)
    lo, hi = lo - space.shift, hi - space.shift
    check_dimension(up_to - below, lo, hi, max_dim)
    if up_to > _MODES_PER_DIM * max_dim:
        raise TooLarge(
            f"about {up_to:.0f} eigenvalues lie below the slope {hi:.6g}, and only {_MODES_PER_DIM * max_dim} are "
            f"allowed with max_dim = {max_dim}. Check the units, or raise max_dim (--max-dim)."
        )


def check_dimension(dim: float, lo: float, hi: float, max_dim: int) -> None:
    """Raise `TooLarge` if the fiber's dimension exceeds `max_dim`. An int is a count, and a float an estimate."""
    if dim > max_dim:
        raise TooLarge(
            f"{'' if isinstance(dim, int) else 'about '}{dim:.0f} eigenvalues lie in the slopes [{lo:.6g}, {hi:.6g}], "
            f"and the limit on the fiber's dimension is {max_dim}. Narrow the slopes or u_range, check the mesh's "
            "units, or raise max_dim (--max-dim)."
        )
