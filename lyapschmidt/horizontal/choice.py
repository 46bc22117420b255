"""The decomposition and the solver that suit a map, when the user has brought none."""

from ..decomposition.limits import MAX_DIM, TooLarge, refuse_if_out_of_reach
from ..decomposition.split import IDecomposition
from ..discrete.factorisation import can_factorise, why_no_factorisation
from ..discrete.options import Options, for_preconditioner
from ..flat_map.map import FlatMap
from .local import LocalSolver
from .solver import HorizontalSolver

#: Of a fiber that is too large to compute, this many of the lowest modes stand in for the whole.
LOWEST_MODES = 20


def solver_for(
    F: FlatMap,
    max_dim: int | None,
    options: Options | None = None,
    prefix: str = "",
    count: bool = False,
    searching: bool = True,
) -> HorizontalSolver:
    """One for the whole fiber. If that is large and no `max_dim` is given, one for the lowest modes."""
    for_K = for_preconditioner(options)
    state, most = F.state(), MAX_DIM if max_dim is None else max_dim
    try:
        split = IDecomposition.of(F, max_dim=most, petsc_options=for_K, petsc_options_prefix=prefix, count=count)
    except TooLarge as refusal:
        if max_dim is not None:
            raise
        if searching:
            refuse_if_out_of_reach(state)
        if not can_factorise(state.space.dofs, state.space.dim):
            reason = why_no_factorisation(state.space.comm)
            raise TooLarge(f"{refusal} A larger one needs the Jacobian factorised, and {reason}.") from None
        split = IDecomposition.lowest(F, LOWEST_MODES)
        return LocalSolver(F, split, petsc_options=options, petsc_options_prefix=prefix)
    return HorizontalSolver(F, split, petsc_options=options, petsc_options_prefix=prefix)
