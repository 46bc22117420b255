"""Names for the arrays that the package passes around."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]
"""A NumPy array. Sets of vectors or points are stored one to a row."""

EPS = float(np.finfo(float).eps)
TINY = float(np.finfo(float).tiny)


def lengths(vectors: Array) -> Array:
    """Euclidean norms along the last axis."""
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))
