"""A shift of u that leaves the whole equation as it is, as 2 pi does for an insulated pendulum."""

import numpy as np
import sympy as sp

from ..discrete.fields import is_formula, value_at
from ..formulas import symbolic
from ..formulas.refutation import refutes_period
from ..support.parallel import anywhere
from .map import FlatMap


def period_in_u(F: FlatMap) -> float | None:
    """Return the period of f in u, if the operator takes constants to 0 and there is no range. Collective."""
    state = F.state()
    if F.u_range or not state.space.insulated or F.terms.residual:
        return None
    nowhere = np.empty((0, 3))
    values = {
        symbol: value_at(source, nowhere)
        for symbol, source in F.reaction.translation.sources.items()
        if is_formula(source)
    }
    constants = {symbol: sp.Rational(float(value)) for symbol, value in values.items() if not np.ndim(value)}
    period = symbolic.period(F.reaction.translation.expr.xreplace(constants))
    own = (state.unshifted or state.scalar_f).f
    return None if period is None or anywhere(state.space.comm, refutes_period(own, period)) else period
