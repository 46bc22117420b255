"""The Dirichlet boundary, and the parts of the boundary that take no condition: axes and periodic sides.

An axis is a side on which the weight vanishes, as r = 0 in cylindrical coordinates.
"""

from dataclasses import dataclass

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh

from ..formulas.from_ufl import translate
from ..meshes.facets import boundary_facets, cells_and_sides, corners_of, dofs_on, in_cells, sides
from ..support.arrays import Array
from ..support.compat import cell_nodes
from ..support.errors import MeshError, position
from ..support.parallel import anywhere, from_all_ranks, lasting, warn_all
from .components import Components
from .dofs import FreeDofs
from .expressions import Expression
from .fields import Field, Formula, formula_of
from .jit import compile_expression
from .operator import Operator

#: A coefficient vanishes at a vertex, up to the rounding of x, if it is below this fraction of its value at the centre
#: of the cell.
_VANISHING = 1e-8
#: A coefficient below this fraction of that value has a zero far closer to the vertex than the cell can resolve.
_NEARLY_VANISHING = 1e-2
#: The growth of df/du towards an axis is judged from its values at these fractions of the way to a cell's middle.
_TOWARDS_AXIS = 1e-2, 1e-4
_PINNED_AXIS = {
    "diffusion": "the diffusion vanishes at {}, yet u is held at its boundary value there. For a radial problem give "
    "the weight instead, as x for a cylinder or x^2 for a sphere: an axis takes no condition.",
    "weight": "the weight vanishes at {}, or nearly, yet u is held at its boundary value there. If that is an axis, "
    "let the domain end exactly on it, and give it no condition.",
}


def _vanishing_corners(domain: mesh.Mesh, coefficient: Expression, facets: Array, fraction: float) -> Array:
    """Return a mask of the corners of each facet at which a coefficient vanishes. Collective.

    It vanishes where it is at most `fraction` times its value at the centre of the cell.
    """
    cells, corners = in_cells(domain, facets)
    vertices = basix.geometry(domain.basix_cell())
    points = np.vstack([vertices, vertices.mean(axis=0)])
    values = (
        compile_expression(coefficient, points, lasting(domain.comm))
        .eval(domain, cells)
        .reshape(len(cells), len(points))
    )
    return np.take_along_axis(values, corners, axis=1) <= fraction * values[:, -1:]


def periodic_facets(domain: mesh.Mesh, facets: Array, axes: tuple[int, ...]) -> Array:
    """Return the facets, among the given ones, that lie on the two periodic sides of any of these axes."""
    return np.concatenate([facets[:0], *(side for axis in axes for side in sides(domain, facets, axis))])


def facets_with_a_condition(domain: mesh.Mesh, weight: Expression | None, periodic: tuple[int, ...]) -> Array:
    """Return the boundary facets that lie neither on a periodic side nor on an axis, where the weight vanishes."""
    facets = boundary_facets(domain.topology)
    facets = np.setdiff1d(facets, periodic_facets(domain, facets, periodic))
    if weight is not None and not isinstance(weight, ufl.classes.ConstantValue):
        facets = facets[~_vanishing_corners(domain, weight, facets, _VANISHING).all(axis=1)]
    return facets


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """The condition u = value on some facets, ghosts included. Unlike DOLFINx's, it follows changes of Constants."""

    facets: Array
    value: Field
    unknown: int = 0
    """Which of a system's unknowns it is for."""


@dataclass(frozen=True, eq=False)
class AtDofs:
    """Values at some local dofs of any space. It has the two methods of DOLFINx's conditions that are used here."""

    dofs: Array
    values: Array

    def dof_indices(self) -> tuple[Array, int]:
        return self.dofs, len(self.dofs)

    def set(self, array: Array) -> None:
        array[self.dofs] = self.values


type Condition = Dirichlet | AtDofs | fem.DirichletBC


def fixed_dofs(components: Components, condition: Condition) -> Array:
    """Return the local dofs that a condition fixes."""
    if isinstance(condition, Dirichlet):
        return dofs_on(components.spaces[condition.unknown], condition.facets)
    return condition.dof_indices()[0]


def default_facets(domain: mesh.Mesh, weight: Expression | None, periodic: tuple[int, ...]) -> Array:
    """Return the facets on which u is given if no conditions are listed. Collective."""
    facets = facets_with_a_condition(domain, weight, periodic)
    if not anywhere(domain.comm, len(facets)) and not anywhere(domain.comm, len(boundary_facets(domain.topology))):
        raise MeshError(
            "the mesh is a closed curve or surface: it has no boundary on which to set u. If that is meant, pass bcs=[]"
        )
    return facets


def dofs_fixed_by(V: fem.FunctionSpace, operator: Operator) -> Array:
    """Return this rank's Dirichlet dofs for an operator. Collective."""
    if operator.fixed is not None:
        return operator.fixed
    return dofs_on(V, default_facets(V.mesh, operator.weight, operator.periodic))


def fixed_facets(V: fem.FunctionSpace, dofs: FreeDofs, unknown: int | None = None) -> Array:
    """Return the boundary facets on which all dofs are fixed: those of one unknown, or of all."""
    facets, components = boundary_facets(V.mesh.topology), dofs.components
    cells, side = cells_and_sides(V.mesh, facets)
    fixed = np.ones(len(facets), dtype=bool)
    for number in range(components.count) if unknown is None else [unknown]:
        dofs_by_side = np.array(components.elements[number].entity_closure_dofs[-2])
        fixed &= (dofs.numbers[components.cell_dofs[number][cells[:, None], dofs_by_side[side]]] < 0).all(axis=1)
    return facets[fixed]


def _is_singular(f: Formula, diffusion: Formula, corners: Array, centres: Array) -> Array:
    """Say for each corner whether df/du grows like D/r^2 towards it, as it does with the term u/r^2 of a vortex."""
    slopes, ratios = [], []
    for fraction in _TOWARDS_AXIS:
        x = corners + fraction * (centres - corners)
        slopes.append(abs(f(x, np.ones(len(x))) - f(x, np.full(len(x), 0.5))))
        ratios.append(slopes[-1] * fraction**2 / diffusion(x, np.zeros(len(x))))
    return (slopes[1] > 2 * slopes[0]) & (ratios[1] > ratios[0] / 2)


def warn_if_axis_is_fixed(V: fem.FunctionSpace, dofs: FreeDofs, operator: Operator, f: Formula | None = None) -> None:
    """Warn if u is fixed where the diffusion or the weight vanishes, since the PDE may take no condition there.

    It does take one if f is singular enough there, and there is then no warning. That test needs f as a `Formula`.
    """
    domain, D = V.mesh, operator.diffusion
    for name, coefficient, fraction in (("diffusion", D, _VANISHING), ("weight", operator.weight, _NEARLY_VANISHING)):
        if coefficient is None or coefficient.ufl_shape or not Field(coefficient, domain, name).varies:
            continue
        facets = fixed_facets(V, dofs)
        corners = _vanishing_corners(domain, coefficient, facets, fraction)
        if name == "weight":  # a Dirichlet part may well end on the axis
            corners &= corners.all(axis=1, keepdims=True)
        own = corners_of(domain, facets)[corners, : domain.geometry.dim]
        if f is not None:
            cells = cells_and_sides(domain, facets)[0][np.nonzero(corners)[0]]
            centres = domain.geometry.x[cell_nodes(domain)[cells], : domain.geometry.dim].mean(axis=1)
            diffusion = formula_of(translate(D)) if D is not None and not D.ufl_shape else None
            with np.errstate(all="ignore"):
                own = own[~_is_singular(f, diffusion or (lambda x, u: np.ones(len(x))), own, centres)]
        for place in from_all_ranks(dofs.comm, own[:1])[:1]:
            warn_all(dofs.comm, _PINNED_AXIS[name].format(position(place)))
