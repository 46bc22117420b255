"""What can be said of a mesh before any comparison: the errors of its eigenvalues, and where those matter."""

import math

import numpy as np
import ufl

from ..discrete.space import Space
from ..discrete.spectrum import Modes
from ..flat_map.flatness import cut_off, slopes_within
from ..flat_map.state import State
from ..meshes.background import background_of, geometry_element
from ..meshes.cells import corners
from ..support.arrays import NUMERICAL_ZERO, Array
from ..support.compat import cell_nodes
from ..support.parallel import extent, total
from ..symmetry.nearest import COINCIDENT
from ..symmetry.shape import shape_of

#: The estimate is doubled, for the slower convergence at re-entrant corners.
_CAUTION = 2.0
#: An estimate that needs only a sample of the mesh takes about this many cells.
SAMPLED_CELLS = 5000
#: For each dimension, about the condition number of the map from the reference cell to a cell of a regular mesh.
_REGULAR = {1: 1.0, 2: 3.0, 3: 4.5}
#: A tensor diffusion, or a form of the user's, is taken to multiply the `stretching` by this factor.
_TENSOR = 10.0
#: df/du has saturated if its extreme on this fraction of `u_range` is that on the whole, to this relative tolerance.
_INNER_RANGE, _SATURATED = 0.98, 1e-3


def eigenvalue_errors(space: Space, modes: Modes) -> Array:
    """Estimate how far each discrete eigenvalue lies above that of the PDE.

    The estimate is the dispersion error of degree p in one dimension, lambda (p!/(2p)!)^2 (k h)^2p / (2p + 1), with the
    wave number k, and with the cells' diameter h averaged under the square of the eigenfunction.
    """
    quadrature, p = space.quadrature, min(element.degree for element in space.components.elements)
    some = slice(0, quadrature.cells, 1 + quadrature.size // (SAMPLED_CELLS * len(quadrature.points)))
    cells = np.arange(quadrature.cells, dtype=np.int32)[some]
    shape = len(cells), len(quadrature.points)
    weights = quadrature.weights.reshape(quadrature.cells, shape[1])[some]
    diameters = space.V.mesh.h(space.dim, cells)
    sums = np.empty((2, len(modes.values)))
    for index, vector in enumerate(modes.vectors):
        unknowns = space.components.at(space.dofs.function(vector), quadrature.points, some)
        density = (sum(z**2 for z in unknowns) * weights).sum(axis=1)
        sums[:, index] = density @ diameters ** (2 * p), density.sum()
    sums = total(space.comm, sums)
    values = abs(space.unshifted(modes.values))
    squared_wave_numbers = values * (space.weyl_volume / space.plain_volume) ** (2 / space.dim)
    constant = (math.factorial(p) / math.factorial(2 * p)) ** 2 / (2 * p + 1)
    return _CAUTION * constant * values * squared_wave_numbers**p * sums[0] / sums[1]


def stretching(space: Space) -> float:
    """Estimate how many times worse Jacobi's iteration smooths on these cells than on regular ones. Collective."""
    if "stretching" not in space.cache:
        domain, count = space.V.mesh, space.quadrature.cells
        x = domain.geometry.x[cell_nodes(domain)[: count : 1 + count // SAMPLED_CELLS], : domain.geometry.dim]
        centre = corners(domain.topology.cell_name()).mean(axis=0, keepdims=True)
        sides = np.linalg.svd(geometry_element(domain).tabulate(1, centre)[1:, 0, :, 0] @ x, compute_uv=False)
        volumes = sides.prod(axis=1)
        summed, volume = total(space.comm, np.array([volumes @ (sides[:, 0] / sides[:, -1]), volumes.sum()]))
        operator = space.operator
        tensors = (getattr(D, "ufl_shape", ()) for D in operator.all_diffusions)
        isotropic = not isinstance(operator.form, ufl.Form) and not any(tensors)
        by_cells = max(summed / volume / _REGULAR[space.dim], 1.0) ** 2
        space.cache["stretching"] = by_cells if isotropic else _TENSOR * by_cells
    return float(space.cache["stretching"])


def decisive_slopes(state: State, trivial: bool) -> list[float]:
    """Return the slopes at which the number of solutions changes when an eigenvalue passes them. Collective.

    These are the least and the greatest df/du, unless one is only where `u_range` happens to cut off an f that still
    steepens. If the lift is a solution, which `trivial` says, df/du there is one too, provided that it is constant.
    """
    space, f = state.space, state.scalar_f
    slopes = list(state.slopes.working)
    if f.u_range:
        anchors = np.clip((0.0, 0.0) if f.lift is None else extent(space.comm, f.lift), *f.u_range)
        lo, hi = map(float, anchors + _INNER_RANGE * (np.array(f.u_range) - anchors))
        inner = slopes_within(space, cut_off(space, f, (lo, hi)), state.slopes.working)
        slopes = [end for end, other in zip(slopes, inner) if abs(end - other) <= _SATURATED * (abs(end) + space.unit)]
    if trivial:
        least, greatest = extent(space.comm, np.atleast_1d(f.slope(f.filled(0.0))))
        slopes += [float(greatest)] * bool(greatest - least <= _SATURATED * abs(greatest))
    return slopes


def polytope(space: Space) -> str | None:
    """Return "polygon" or "polyhedron" if the mesh stands for a curved domain, and else None. Collective."""
    if not _stands_for_a_curved_domain(space):
        return None
    return "polygon" if space.V.mesh.geometry.dim == 2 else "polyhedron"


def _stands_for_a_curved_domain(space: Space) -> bool:
    """Say whether the cells are straight, and the boundary is known to be curved or has shallow corners. Collective."""
    domain = space.V.mesh
    if space.dim == 1 or geometry_element(domain).degree > 1:
        return False
    if background_of(domain).true_shape:
        return True
    lo, hi = extent(space.comm, domain.geometry.x[:, : domain.geometry.dim])
    if abs(space.plain_volume / np.prod(hi - lo) - 1) < NUMERICAL_ZERO**0.5:  # it fills its bounding box
        return False
    shape = shape_of(space)
    return shape.error_radius > 2 * COINCIDENT * shape.radius
