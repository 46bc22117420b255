"""The share of each cell in an error, by the dual weighted residual method.

An error is a product of two vectors of the enrichment: the *primal* change of the solution, and a *dual* one for the
quantity that is measured. Local energy norms are taken with the mean of the Jacobian's diagonal on the cell.
"""

import numpy as np

from ..discrete.fields import Field
from ..discrete.space import Space
from ..support.arrays import Array, lengths
from .comparison import Comparison
from .enrichment import Enrichment


def _on_cells(space: Space, v: Array) -> list[Array]:
    """Return a vector's entries on each of this rank's own cells, for each unknown."""
    values = space.dofs.padded(v[None])[0, space.dofs.slots]
    return [values[dofs[: space.quadrature.cells]] for dofs in space.components.cell_dofs]


def _stiffness(rich: Enrichment, diagonal: Array) -> list[Array]:
    return [z.sum(axis=1) / np.maximum(np.count_nonzero(z, axis=1), 1) for z in _on_cells(rich.space, diagonal)]


def _in_poorer_order(rich: Enrichment, shares: Array) -> Array:
    result = np.empty(len(shares))
    result[rich.parents] = np.nan_to_num(shares)
    return result


def of_approximation(rich: Enrichment, primal: Array, dual: Array, diagonal: Array) -> Array:
    """Return for each cell the product of the energy norms of what the poorer element lacks of the two vectors."""
    shares = np.zeros(rich.space.quadrature.cells)
    parts = _on_cells(rich.space, primal), _on_cells(rich.space, dual), _stiffness(rich, diagonal)
    for (to_rich, to_poor), e, w, stiffness in zip(rich.tables, *parts):
        lack = (np.eye(len(to_rich)) - to_rich @ to_poor).T
        shares += stiffness * lengths(e @ lack) * lengths(w @ lack)
    return _in_poorer_order(rich, shares)


def _mean_diffusion(space: Space) -> Array | float:
    diffusion, quadrature = space.integrated.diffusion, space.quadrature
    if diffusion is None or diffusion.ufl_shape:
        return 1.0
    weights = quadrature.weights.reshape(quadrature.cells, len(quadrature.points))
    values = np.broadcast_to(Field(diffusion, space.V.mesh, "the diffusion").samples(quadrature), weights.size)
    return (values.reshape(weights.shape) * weights).sum(axis=1) / weights.sum(axis=1)


def of_the_data(point: Comparison, dual: Array) -> Array:
    """Return the shares of what the two equations differ in: boundary values and cells, diffusion, and sources."""
    rich, poor, count = point.rich, point.space, point.rich.space.quadrature.cells
    u, misfit = (z.x.array / rich.space.dofs.units for z in (rich.equation.function(point.start[0]), point.misfit))
    ratios = np.broadcast_to(_mean_diffusion(poor), count)[rich.parents] / _mean_diffusion(rich.space)
    slots = np.concatenate([poor.dofs.slots[dofs[:count]].ravel() for dofs in poor.components.cell_dofs])
    cells_at = poor.dofs.folded(np.bincount(slots, minlength=poor.dofs.padded_size).astype(float)[None])
    defects, shares = _on_cells(poor, (point.source_defect() / cells_at)[0]), np.zeros(count)
    parts = _on_cells(rich.space, dual), _stiffness(rich, rich.equation.diagonal), rich.space.components.cell_dofs
    for (_, to_poor), defect, w, stiffness, dofs in zip(rich.tables, defects, *parts):
        shares += stiffness * lengths(misfit[dofs[:count]]) * lengths(w)
        shares += abs(ratios - 1) * stiffness * u[dofs[:count]].std(axis=1) * w.std(axis=1) * dofs.shape[1]
        shares += abs(defect[rich.parents] * (w @ to_poor.T)).sum(axis=1)
    return _in_poorer_order(rich, shares)


def of_a_solution(point: Comparison, dual: Array) -> Array:
    """Return the shares in the error of the comparison's point, as the dual vector measures it."""
    return of_approximation(point.rich, point.change[0][0], dual, point.diagonal) + of_the_data(point, dual)
