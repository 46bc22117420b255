"""Names for the arrays that the package passes around, and products along their last axes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]
"""A NumPy array. Sets of vectors or points are stored one to a row."""
type Values = Any
"""An array with an entry for each point, or one number for all of them."""
type Index = Array | slice | list[int]

EPS = float(np.finfo(float).eps)
#: A bound on the relative rounding error of a few floating-point operations.
ROUNDING = 4 * EPS
#: The result of a long computation, such as an assembly, counts as zero below this fraction of its scale.
NUMERICAL_ZERO = 1e-10
TINY = float(np.finfo(float).tiny)


def vecdot(a: Array, b: Array) -> Array:
    """Return the dot products of corresponding vectors. Two arrays of shape (..., n) give shape (...)."""
    return (a[..., None, :] @ b[..., None])[..., 0, 0]


def matvec(matrices: Array, vectors: Array) -> Array:
    """Return A x for each matrix and its vector. Shapes (..., m, n) and (..., n) give (..., m)."""
    return (matrices @ vectors[..., None])[..., 0]


def vecmat(vectors: Array, matrices: Array) -> Array:
    """Return x' A for each vector and its matrix. Shapes (..., m) and (..., m, n) give (..., n)."""
    return (vectors[..., None, :] @ matrices)[..., 0, :]


def lengths(vectors: Array) -> Array:
    """Return the Euclidean norms along the last axis."""
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


def distances_to_segments(starts: Array, along: Array) -> Array:
    """Return the distance from 0 to each segment, which runs from `starts` to `starts + along`. Both are (..., n)."""
    fractions = np.clip(-vecdot(starts, along) / (vecdot(along, along) + TINY), 0, 1)
    return lengths(starts + fractions[..., None] * along)


def least_singular_values(matrices: Array) -> Array:
    """Return the smallest singular value of each matrix. An entry that is NaN counts as 0."""
    return np.linalg.svd(np.nan_to_num(matrices), compute_uv=False)[..., -1]
