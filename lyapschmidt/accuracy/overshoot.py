"""Solutions that pass an end of `u_range` by less than their error, as a polynomial does along a plateau.

The search finds such a solution for f continued by its tangent. Before it is listed, it must solve the equation with f
as the user wrote it. That differs by a small load, which a few steps of the chord method remove.
"""

from dataclasses import replace

from ..discrete.semilinear import SemilinearEquation
from ..nonlinear.roots import Root
from .estimator import Estimator

#: Each step gains about two digits.
_MOST_STEPS = 8


def with_uncut_f(estimator: Estimator, root: Root, radius: float) -> Root | None:
    """Return the solution of the equation as stated whose values are within `radius` of a root's, or None.

    Only a pointwise f can be evaluated without its cut-off. Collective.
    """
    equation, space, v = estimator.walker.equation, estimator.space, root.v[None]
    if not isinstance(equation, SemilinearEquation):
        return None
    with estimator.comparison(root.v, root.near_singular) as point:
        for _ in range(_MOST_STEPS):
            stated = replace(
                equation,
                load=equation.load + equation.reaction(v, lambda f, z: f.stated(z))[0] - equation.reaction(v)[0],
            )
            if (residual := float(stated.relative_residuals(v)[0])) <= equation.rtol:
                t = estimator.walker.split.coordinates(v)[0]
                return replace(root, v=v[0], size=float(space.l2_norms(v)[0]), residual=residual, t=t)
            v = v - point.solve(stated.value(v))
            if not space.dofs.largest(v[0] - root.v) <= radius:
                break
    return None
