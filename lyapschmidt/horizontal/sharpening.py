"""Converging a solution at every node, where the operator is so uneven that its norms overlook a part of the domain.

With the weight exp(-100 x) of a drift, an error of 100 at x = 1 has the norm 1e-20.
"""

from typing import NamedTuple

import numpy as np

from ..discrete.equation import LIMIT, Equation
from ..discrete.factorisation import can_factorise, why_no_factorisation
from ..discrete.jacobian import FactorisedEquation
from ..discrete.space import Space
from ..support.arrays import Array
from ..support.parallel import extent, warn_all
from .settling import LONGEST_STALL

#: An error at a node may exceed its norm by the root of the contrast. Up to this, that is only allowed for.
_MOST_CONTRAST = 1e6
#: K is made stiffer by this share, so that a solution at a fold or on a continuum stays where it is.
_STIFFER = 1e-4
#: Where a wrong value is huge and f is a power, each step takes off only a share of it.
_MOST_STEPS = 150
#: The last step is one sample of the rounding, and the error is taken to be up to this many times it.
_NOISE = 10.0
#: A solution that moves by more than this share of its norm has become another one.
_SAME = 1e-3

UNEVEN = (
    "The weight or the diffusion varies by so many orders that a solution may not converge where it is least. "
    "Shorten the domain there, or refine it"
)


class Sharpened(NamedTuple):
    """A solution, with its relative residual."""

    v: Array
    residual: float
    error: float
    """The L2 norm of a constant as large as its error at the nodes; 0 if the norms show that well enough."""


def is_uneven(space: Space) -> bool:
    """Whether a small residual may leave a large error at some nodes."""
    return space.contrast > _MOST_CONTRAST


def sharpen(equation: Equation, v: Array, residual: float) -> Sharpened | None:
    """From a vector with this small residual, Newton's steps until they are short at every node. None on failure."""
    space = equation.space
    if not is_uneven(space) or not space.l2_norms(v[None])[0]:
        return Sharpened(v, residual, 0.0)
    if not can_factorise(space.dofs, space.dim):
        warn_all(space.comm, f"{UNEVEN}. That is not checked, since {why_no_factorisation(space.comm)}.")
        return Sharpened(v, residual, 0.0)
    if (arrival := _iterate(equation, v)) is None:
        return None
    sharp, step = arrival
    noise, root_volume = _NOISE * step, float(np.sqrt(space.quadrature.volume))
    moved, size = space.l2_norms(np.array([sharp - v, v]))
    new_residual = float(equation.relative_residuals(sharp[None])[0])
    if new_residual <= LIMIT and moved <= _SAME * max(size, equation.l2_scale):
        return Sharpened(sharp, new_residual, noise * root_volume)
    # Where the operator is stiffest, rounding in a step can raise the residual. The steps may still confirm v itself.
    farthest, largest = map(float, extent(space.comm, abs(np.column_stack([sharp - v, v])))[1])
    if farthest <= max(noise, _NOISE * LIMIT * largest):
        return Sharpened(v, residual, (noise + farthest) * root_volume)
    return None


def _iterate(equation: Equation, v: Array) -> tuple[Array, float] | None:
    """The last iterate, and the length of the step to it."""
    last = np.inf
    with FactorisedEquation(equation) as system:
        for _ in range(_MOST_STEPS):
            system.factorise(v, _STIFFER)
            step = system.solve(system.residual(v)[None])[0]
            if not np.isfinite(length := float(system.largest(step))):
                return None
            v = v - step
            size = system.largest(v)
            if length <= LIMIT * size or last / 2 < length <= LONGEST_STALL * max(size, system.scale):
                return v, length
            last = length
    return None
