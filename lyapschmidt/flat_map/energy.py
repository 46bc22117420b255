"""The energy functional, whose critical points are the solutions."""

import numpy as np
import ufl
from dolfinx import fem

from ..discrete.action import operator_energy, paired
from ..discrete.matrix_free import Block, values_on
from ..formulas.coupled import Coupled
from ..formulas.primitive import primitive
from ..support.arrays import Array, Values
from .functional import Source
from .state import State

#: The relative tolerance of a system's potential. QUADPACK's estimate is that of the Gauss rule, and the Gauss-Kronrod
#: value that it returns is far more accurate.
_TOLERANCE = 1e-5


def _of_system(state: State, f: Coupled, source: Source, u: fem.Function) -> float:
    """Return this rank's part of the energy. f is integrated along a segment from the point of the range nearest 0."""
    from scipy.integrate import quad  # slow to import

    space, loops = state.space, state.space.matrix_free
    start = np.clip(np.zeros(f.count), *state.u_range or (0.0, 0.0))
    padded = loops.padded(space.dofs.vector(u, state.lift.function)[None])

    def work(s: float) -> float:
        def pointwise(block: Block) -> Values:
            return f.mapped(block.field).work(start, values_on(block, padded), block.numbers(np.array([s])))

        return float(loops.integrals(pointwise, 1)[0])

    potential = quad(work, 0.0, 1.0, epsabs=0.0, epsrel=_TOLERANCE, full_output=True)[0]
    local = operator_energy(space, u) - potential / space.comm.size
    if source.expression is None:
        return local - paired(space, (source.load_vector(space), np.zeros(len(space.dofs.boundary))), u.x.array)
    return local - paired(space, source.assembled(space), u.x.array)


def energy(state: State, source: Source, load_vector: Array, u: fem.Function) -> float | None:
    """Return E(u) = a(u, u)/2 - integral of (G(x, u) + g u), where G is the `primitive` of f in u. Collective.

    `load_vector` is that of g on the free dofs. The result is None if the problem is not known to have an energy.
    """
    space, quadrature = state.space, state.space.rule
    if not state.symmetric:
        return None
    if isinstance(state.f, Coupled):
        return float(space.comm.allreduce(_of_system(state, state.f, source, u))) + 0.0
    (values,) = quadrature.unknowns(u)
    free = u.x.array[space.dofs.owned]
    has_lift = state.lift.function is not None
    local = -quadrature.weights @ primitive(state.unshifted or state.f, values)
    if not has_lift and state.K is None:
        local += free @ space.stiffness(free[None])[0] / 2 - space.shift / 2 * quadrature.weights @ values**2
    else:
        local += operator_energy(space, u)
    if has_lift and source.field is not None:
        local -= quadrature.weights @ (quadrature.on_cells(source.values(space)) * values)
    elif has_lift and isinstance(source.given, ufl.Form):
        inside, boundary = source.assembled(space)
        local -= inside @ free + boundary @ u.x.array[space.dofs.boundary]
    else:  # u vanishes on the boundary, or g is a Functional, whose unknown part there is the same for all solutions
        local -= load_vector @ free
    return float(space.comm.allreduce(float(local))) + 0.0
