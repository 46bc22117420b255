"""The unknowns of a function space: one for a scalar space, and one for each scalar component of any other."""

from collections.abc import Iterator

import basix
import numpy as np
from dolfinx import fem

from ..meshes.facets import dofs_on
from ..support.arrays import Array, Values
from ..support.compat import cell_nodes
from ..support.errors import InputError

_CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")
#: The most unknowns of a system.
MOST_UNKNOWNS = 12


def _leaves(V: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    if not V.num_sub_spaces:
        yield V
    for number in range(V.num_sub_spaces):
        yield from _leaves(V.sub(number))


def check_space(V: fem.FunctionSpace, several: bool = False) -> None:
    """Refuse anything but continuous Lagrange elements in double precision: scalar ones, unless `several` is set."""
    if not isinstance(V, fem.FunctionSpace):
        raise InputError(f'V must be a space such as fem.functionspace(mesh, ("Lagrange", 1)), not {type(V).__name__}')
    shape = V.ufl_element().reference_value_shape
    is_system = several and len(shape) == 1 and shape[0] > 1
    for part in _leaves(V) if is_system else [V]:
        element = part.ufl_element()
        if element.reference_value_shape or element.family_name != "P" or element.discontinuous or V.component():
            kinds = "scalar, continuous Lagrange space" + ", or a vector or mixed space of two or more such" * several
            raise InputError(f"V must be a {kinds}, but its element is {V.ufl_element()}")
        if is_system and not element.basix_element.interpolation_is_identity:
            raise InputError("the elements of a system must have a nodal basis")
    if is_system and shape[0] > MOST_UNKNOWNS:
        raise InputError(f"V has {shape[0]} components, and a system may have at most {MOST_UNKNOWNS} unknowns")
    if V.mesh.topology.cell_name() not in _CELLS:
        raise InputError(f"cells of type {V.mesh.topology.cell_name()} are not supported; use {', '.join(_CELLS)}")
    if V.mesh.geometry.x.dtype != np.float64:
        raise InputError("the mesh must be in double precision")


def count_of(V: fem.FunctionSpace) -> int:
    """Return the number of unknowns."""
    return int(np.prod(V.ufl_element().reference_value_shape))


def degree_of(V: fem.FunctionSpace) -> int:
    """Return the degree of the elements, or the highest of them."""
    element = V.ufl_element()
    return int(max(z.degree for z in element.sub_elements) if element.is_mixed else element.degree)


def scalar_spaces(V: fem.FunctionSpace) -> list[tuple[fem.FunctionSpace, Array | slice]]:
    """Return a space of its own for each unknown, with the places of its dofs among those of V."""
    if not V.num_sub_spaces:
        return [(V, slice(None))]
    return [(W, np.ravel(dofs)) for W, dofs in (leaf.collapse() for leaf in _leaves(V))]


def unknowns_of(u: fem.Function) -> list[fem.Function]:
    """Return a scalar Function for each unknown of a Function."""
    if not u.ufl_shape:
        return [u]
    parts = []
    for W, dofs in scalar_spaces(u.function_space):
        parts.append(fem.Function(W))
        parts[-1].x.array[:] = u.x.array[dofs]
    return parts


class Components:
    """Where each unknown's values lie in the array of a Function. An index into that array is a *dof*."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        self.V = V
        self.spaces = list(_leaves(V))
        self.count = len(self.spaces)
        self.elements: list[basix.finite_element.FiniteElement] = [z.ufl_element().basix_element for z in self.spaces]
        self.cell_dofs: list[Array] = [space.dofmap.list for space in self.spaces]
        """For each unknown, its dofs on each of this rank's cells, ghosts included."""
        index_map, block = V.dofmap.index_map, V.dofmap.index_map_bs
        self.owned, self.size = block * index_map.size_local, block * (index_map.size_local + index_map.num_ghosts)
        """The numbers of dofs that this rank owns, and that it has."""
        self.of_dof = np.zeros(self.size * (self.count > 1), dtype=np.int8)
        """In a system, the unknown of each dof."""
        for number, dofs in enumerate(self.cell_dofs[1:], start=1):
            self.of_dof[dofs] = number

    @property
    def alike(self) -> bool:
        """Whether all the unknowns have the same element."""
        return all(element == self.elements[0] for element in self.elements)

    def spread(self, numbers: Values, dofs: Array | slice = slice(None)) -> Values:
        """Return the number of its unknown for each of some dofs. With one unknown, that is one number."""
        return np.ravel(numbers)[0] if self.count == 1 or not np.ndim(numbers) else numbers[self.of_dof[dofs]]

    def split(self, values: Array, dofs: Array | slice = slice(None)) -> list[Array]:
        """Return each unknown's part of the values at some dofs, which lie along the last axis."""
        return [values] if self.count == 1 else [values[..., self.of_dof[dofs] == i] for i in range(self.count)]

    def on(self, facets: Array, unknown: int | None = None) -> Array:
        """Return the dofs on some facets: those of one unknown, or of all. Collective."""
        return np.concatenate(
            [dofs_on(z, facets) for z in (self.spaces if unknown is None else [self.spaces[unknown]])]
        )

    def at(self, u: fem.Function, points: Array, cells: Array | slice) -> list[Array]:
        """Return each unknown's values at some points of the reference cell, with the shape (cells, points)."""
        tables = (element.tabulate(0, points)[0, :, :, 0] for element in self.elements)
        return [u.x.array[dofs[cells]] @ table.T for dofs, table in zip(self.cell_dofs, tables)]

    def coordinates(self) -> Array:
        """Return the position of each dof of a nodal basis, in three columns."""
        domain, x = self.V.mesh, np.empty((self.size, 3))
        if self.count == 1:
            return self.V.tabulate_dof_coordinates()
        shape = domain.ufl_domain().ufl_coordinate_element().basix_element
        for dofs, element in zip(self.cell_dofs, self.elements):
            x[dofs] = shape.tabulate(0, element.points)[0, :, :, 0] @ domain.geometry.x[cell_nodes(domain)]
        return x

    def nodes(self) -> tuple[Array, Array]:
        """Number the nodes of unknowns that are `alike`. Return those of each cell, and the dofs at each node.

        The second has the shape (unknowns, nodes).
        """
        first = np.flatnonzero(self.of_dof == 0)
        numbers = np.empty(self.size, dtype=np.int32)
        numbers[first] = np.arange(len(first))
        of_cells, dofs = numbers[self.cell_dofs[0]], np.empty((self.count, len(first)), dtype=np.intp)
        for row, cell_dofs in zip(dofs, self.cell_dofs):
            row[of_cells] = cell_dofs
        return of_cells, dofs
