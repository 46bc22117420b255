"""Moving the nodes of a mesh by a map that may depend on parameters, and Functions on the meshes that result."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import overload

import numpy as np
from dolfinx import fem, mesh

from ..support.arrays import NUMERICAL_ZERO, Array
from ..support.compat import cell_nodes
from ..support.errors import InputError, MeshError, position
from ..support.parallel import anywhere, extent, shared_errors, total
from .background import TrueShape, background_of, geometry_element, with_background
from .cells import lagrange, tabulate
from .refinement import copied

type PointMap = Callable[..., Array]
"""Takes points of shape (dimensions, n) and then the value of each parameter, and returns the points' images."""

#: By the dimension: the least order at which the image of a domain under a map is described.
_TRUE_ORDER = {1: 1, 2: 4, 3: 2}


def _jacobians(domain: mesh.Mesh, nodes: Array) -> Array:
    """Return the Jacobian of each cell's map at each of its nodes, with the shape (cells, nodes, dim, coordinates)."""
    element = geometry_element(domain)
    return np.einsum("ipn,cnd->cpid", element.tabulate(1, element.points)[1:, :, :, 0], nodes[cell_nodes(domain)])


class Motion:
    """A mesh whose nodes are the images of those of a reference mesh. Every call is collective.

    Args:
        domain: The mesh. Unless a `Motion` has already placed it, or the mesh that it refines, it is the reference.
        map: The map.
    """

    def __init__(self, domain: mesh.Mesh, map: PointMap) -> None:
        self.mesh, self.map = domain, map
        background, element = background_of(domain), geometry_element(domain)
        self._rest = domain.geometry.x[:, : domain.geometry.dim].copy()
        if (reference := background.reference) is None:
            name = domain.topology.cell_name()
            own = tabulate(element, lagrange(name, element.degree).points) @ self._rest[cell_nodes(domain)]
            reference = background.true_shape or TrueShape(name, element.degree, own)
        elif background.rest is None:
            self._rest[cell_nodes(domain)] = tabulate(reference.element, element.points) @ reference.x
        else:
            self._rest = background.rest
        self._reference = reference

    def _images(self, x: Array, values: Sequence[float]) -> Array:
        """Apply the map to points whose coordinates lie along the last axis."""
        rows = x.reshape(-1, x.shape[-1])
        with shared_errors(self.mesh.comm), np.errstate(all="ignore"):
            parts = self.map(rows.T.copy(), *values)
            if np.ndim(parts[0]) > 1 or len(parts) != rows.shape[1]:
                raise InputError(f"the map must give {rows.shape[1]} coordinates for each point, as the mesh has")
            images = np.column_stack([np.broadcast_to(np.asarray(part, dtype=float), len(rows)) for part in parts])
            if not (finite := np.isfinite(images).all(axis=1)).all():
                raise MeshError(f"the map is not finite at {position(rows[np.argmin(finite)])}")
        return images.reshape(x.shape)

    def check(self, values: Sequence[float]) -> None:
        """Raise a `MeshError` if the map turns some cells over and not others, or flattens one."""
        new, old = (_jacobians(self.mesh, x) for x in (self._images(self._rest, values), self._rest))
        # On a curve or a surface in space, the tangent planes may turn, and only a flattened cell is seen.
        other = old if old.shape[2] == old.shape[3] else new
        ratios = np.linalg.det(new @ other.swapaxes(2, 3)) / np.linalg.det(old @ old.swapaxes(2, 3))
        ratios *= 1.0 if total(self.mesh.comm, np.sign(ratios).sum()) >= 0 else -1.0
        folded = ratios.min(axis=1) <= NUMERICAL_ZERO * extent(self.mesh.comm, ratios.ravel())[1]
        with shared_errors(self.mesh.comm):
            if folded.any():
                where = position(self._rest[cell_nodes(self.mesh)[np.argmax(folded)]].mean(axis=0))
                raise MeshError(
                    f"the map folds the mesh: it flattens the cell at {where}, or turns it over. It must be one to one"
                )

    def place(self, values: Sequence[float]) -> None:
        """Move the nodes for these values of the parameters, and record the true shape of the image."""
        domain, reference, background = self.mesh, self._reference, background_of(self.mesh)
        domain.geometry.x[:, : domain.geometry.dim] = nodes = self._images(self._rest, values)
        order = max(reference.order, _TRUE_ORDER[domain.topology.dim] + (domain.geometry.dim > domain.topology.dim))
        points = lagrange(reference.shape, order).points
        x = self._images(tabulate(reference.element, points) @ reference.x, values)
        gaps = abs(x - tabulate(geometry_element(domain), points) @ nodes[cell_nodes(domain)])
        rounding = NUMERICAL_ZERO * extent(domain.comm, abs(nodes))[1].max()
        is_curved = anywhere(domain.comm, (gaps > rounding).any())
        shape = TrueShape(reference.shape, order, x) if is_curved and domain.geometry.dim > 1 else None
        with_background(domain, replace(background, true_shape=shape, reference=reference, rest=self._rest))

    @contextmanager
    def at(self, values: Sequence[float], true_shape: bool) -> Iterator[None]:
        """Move the nodes for the time of a block. Without `true_shape`, the cells are all that is known of it."""
        domain, background = self.mesh, background_of(self.mesh)
        before = domain.geometry.x.copy()
        try:
            if true_shape:
                self.place(values)
            else:
                domain.geometry.x[:, : domain.geometry.dim] = self._images(self._rest, values)
            yield
        finally:
            domain.geometry.x[:] = before
            with_background(domain, background)


@contextmanager
def with_nodes(domain: mesh.Mesh, x: Array) -> Iterator[None]:
    """Give a mesh other coordinates for the time of a block."""
    before, domain.geometry.x[:] = domain.geometry.x.copy(), x
    try:
        yield
    finally:
        domain.geometry.x[:] = before


@dataclass(frozen=True)
class Moved(Sequence[fem.Function]):
    """Functions that share the cells of one mesh, and have each their own positions of its nodes.

    Taking an item makes a mesh for it, and is collective.
    """

    plain: Sequence[fem.Function]
    """The Functions' values, on the one mesh."""
    nodes: Sequence[Array]
    """The coordinates of this rank's nodes for each."""

    def __len__(self) -> int:
        return len(self.plain)

    @overload
    def __getitem__(self, index: int) -> fem.Function: ...
    @overload
    def __getitem__(self, index: slice) -> "Moved": ...
    def __getitem__(self, index: int | slice) -> "fem.Function | Moved":
        if isinstance(index, slice):
            return Moved(self.plain[index], self.nodes[index])
        u = self.plain[index]
        V, element = u.function_space, u.function_space.element.basix_element
        with with_nodes(V.mesh, self.nodes[index]):
            copy = copied(V.mesh)
        result = fem.Function(W := fem.functionspace(copy.mesh, V.ufl_element()), name=u.name)
        values = copy.values(element, u.x.array[V.dofmap.list, None], element.points)[:, :, 0]
        result.x.array[W.dofmap.list] = values @ element.interpolation_matrix.T
        result.x.scatter_forward()
        return result
