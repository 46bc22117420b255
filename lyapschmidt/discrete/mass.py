"""Solves with the mass matrix M, which turn a load vector back into a function and give its L2 norm."""

import numpy as np

from ..support.arrays import Array, least_singular_values
from ..support.errors import ConvergenceError
from ..support.parallel import extent
from .poisson import conjugate_gradients, solve_each
from .space import Space

#: The relative tolerance of a solve whose error enters a norm squared.
_NORM_TOLERANCE = 1e-6


def inverse_mass(space: Space, rows: Array, tolerance: float) -> Array:
    """Return M^-1 times each row, by conjugate gradients."""
    ksp = conjugate_gradients(space.M, space.dofs, tolerance)
    ksp.getPC().setType("jacobi")
    try:
        solved, reason = solve_each(ksp, space.dofs, rows)[:2]
    finally:
        ksp.destroy()
    if reason < 0:
        raise ConvergenceError(f"conjugate gradients with the mass matrix failed, with PETSc's reason {reason}")
    return solved


def dual_l2_norms(space: Space, rows: Array) -> Array:
    """Return sqrt(r' M^-1 r) for each load vector r, which is the L2 norm of the function that it stands for."""
    return np.sqrt(abs(space.dofs.dots(rows, inverse_mass(space, rows, _NORM_TOLERANCE))))


def dual_l2_bounds(space: Space, rows: Array) -> Array:
    """Return a crude upper bound on `dual_l2_norms` with no solve, from the least weight of a cell."""
    if "least mass" not in space.cache:
        lightest = extent(space.comm, space.quadrature.weights)[0]  # the points on facets only add to M
        space.cache["least mass"] = float(lightest * least_singular_values(space.quadrature.basis) ** 2)
    return np.sqrt(space.dofs.dots(rows, rows) / space.cache["least mass"])
