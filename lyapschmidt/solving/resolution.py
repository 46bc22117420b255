"""Whether the mesh is fine enough for the discrete spectrum to stand in for the true one."""

import math

import numpy as np

from ..arrays import Array
from ..discrete.space import Space
from ..discrete.spectrum import Modes
from ..parallel import total

#: The estimate is doubled, for the slower convergence at re-entrant corners.
_CAUTION = 2.0


def eigenvalue_errors(space: Space, modes: Modes) -> Array:
    """An estimate of how far each eigenvalue lies above that of the PDE.

    It is the dispersion error of degree p in one dimension, lambda (p!/(2p)!)^2 (k h)^2p / (2p + 1), with the cells'
    diameter h averaged under the square of the eigenfunction.
    """
    quadrature, p = space.quadrature, space.V.ufl_element().degree
    some = slice(0, quadrature.cells, 1 + quadrature.size // (5_000 * len(quadrature.points)))
    cells = np.arange(quadrature.cells, dtype=np.int32)[some]
    shape = len(cells), len(quadrature.points)
    weights = quadrature.weights.reshape(quadrature.cells, shape[1])[some]
    diameters = space.V.mesh.h(space.dim, cells)
    sums = np.empty((2, len(modes.values)))
    for index, vector in enumerate(modes.vectors):
        density = (quadrature.values(space.dofs.padded(vector[None]), some).reshape(shape) ** 2 * weights).sum(axis=1)
        sums[:, index] = density @ diameters ** (2 * p), density.sum()
    sums = total(space.comm, sums)
    squared_wave_numbers = modes.values * (space.weyl_volume / quadrature.volume) ** (2 / space.dim)
    constant = (math.factorial(p) / math.factorial(2 * p)) ** 2 / (2 * p + 1)
    return _CAUTION * constant * modes.values * squared_wave_numbers**p * sums[0] / sums[1]


def resolution_warning(space: Space, modes: Modes, slopes: tuple[float, float]) -> str | None:
    """A sentence on the first eigenvalue that may lie on the other side of a slope for the PDE, if there is one."""
    for index, (value, error) in enumerate(zip(modes.values, eigenvalue_errors(space, modes)), start=1):
        for end in slopes:
            if value - min(error, value / 2) <= end <= value + error / 10:
                return (
                    f"The eigenvalue lambda_{index} = {value:.7g} lies within its discretisation error, about "
                    f"{error:.1e}, of the slope {end:.7g}. The PDE may have another number of solutions than this "
                    "mesh has: refine it, or raise the degree."
                )
    return None
