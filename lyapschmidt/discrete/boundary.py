"""Where u is given: the Dirichlet parts, and the sides that take no condition, which are axes and periodic sides."""

from dataclasses import dataclass

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh

from ..meshes.facets import boundary_facets, dofs_on, in_cells, sides
from ..support.arrays import Array
from .fields import Expression, Field
from .jit import compile_expression

#: A coefficient below this share of its value in the middle of a cell vanishes there, but for the rounding of x.
VANISHING = 1e-8
#: Below this share it has a zero far closer than the cell can resolve.
NEARLY_VANISHING = 1e-2


def vanishing_corners(domain: mesh.Mesh, coefficient: Expression, facets: Array, share: float = VANISHING) -> Array:
    """At which corners of each facet a coefficient vanishes. Collective."""
    (cells, corners), points = in_cells(domain, facets), basix.geometry(domain.basix_cell())
    points = np.vstack([points, points.mean(axis=0)])
    values = compile_expression(coefficient, points, domain.comm).eval(domain, cells).reshape(len(cells), len(points))
    return np.take_along_axis(values, corners, axis=1) <= share * values[:, -1:]


def periodic_facets(domain: mesh.Mesh, facets: Array, axes: tuple[int, ...]) -> Array:
    """Those of the facets that lie on a periodic side."""
    return np.concatenate([facets[:0], *(side for axis in axes for side in sides(domain, facets, axis))])


def facets_with_a_condition(domain: mesh.Mesh, weight: Expression | None, periodic: tuple[int, ...]) -> Array:
    """The boundary, less the periodic sides, and less the axes, on which the weight vanishes."""
    facets = boundary_facets(domain.topology)
    facets = np.setdiff1d(facets, periodic_facets(domain, facets, periodic))
    if weight is not None and not isinstance(weight, ufl.classes.ConstantValue):
        facets = facets[~vanishing_corners(domain, weight, facets).all(axis=1)]
    return facets


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """u = value on some facets, ghosts included. Unlike DOLFINx's condition, it follows the Constants in a formula."""

    facets: Array
    value: Field


type Condition = Dirichlet | fem.DirichletBC


def fixed_dofs(V: fem.FunctionSpace, condition: Condition) -> Array:
    """The dofs that a condition gives values to."""
    return dofs_on(V, condition.facets) if isinstance(condition, Dirichlet) else condition.dof_indices()[0]
