"""What is known of a mesh beyond its cells: the curved domain that it stands for, and whether the program chose it."""

import weakref
import zlib
from dataclasses import dataclass, replace

import numpy as np
from basix.finite_element import FiniteElement
from dolfinx import mesh

from ..support.arrays import NUMERICAL_ZERO, Array
from ..support.parallel import anywhere
from .cells import Cells, children, corners, lagrange, tabulate

#: A curved cell is too distorted if somewhere it has less than this fraction of the straight cell's volume element.
_LEAST_JACOBIAN = 0.1


@dataclass(frozen=True)
class TrueShape:
    """The domain of a .geo file, as a polynomial map of high order from the reference cell for each cell of a mesh.

    `x` has the images of the equispaced nodes, with the shape (cells, nodes, coordinates). The map of a child cell is
    the restriction of its parent's, so that all refinements of the mesh approach one and the same domain.
    """

    shape: str
    order: int
    x: Array

    @classmethod
    def of(cls, cells: Cells, curved: Cells) -> "TrueShape | None":
        """Return the shape of `curved`, which is the mesh `cells` at a higher order.

        The result is None if it is no more curved than `cells`, or if it turns a cell inside out.
        """
        element, gdim = lagrange(curved.shape, curved.order), cells.x.shape[1]
        x, given = curved.x[curved.nodes, :gdim], cells.block().evaluate(slice(None), element.points)
        if x.shape != given.shape:
            return None
        moved = abs(x - given).max(axis=2) > NUMERICAL_ZERO * np.ptp(cells.x, axis=0).max()
        if not moved.any() or moved[:, : len(corners(cells.shape))].any():
            return None
        gradients, bent = element.tabulate(1, element.points)[1:, :, :, 0], moved.any(axis=1)
        new, old = (np.einsum("ipn,cnd->cpid", gradients, nodes[bent]) for nodes in (x, given))
        ratios = np.linalg.det(new @ old.swapaxes(2, 3)) / np.linalg.det(old @ old.swapaxes(2, 3))
        return cls(cells.shape, curved.order, x) if ratios.min() > _LEAST_JACOBIAN else None

    @property
    def element(self) -> FiniteElement:
        """The Lagrange element of the maps."""
        return lagrange(self.shape, self.order)

    def refined(self, order: int) -> "TrueShape":
        """Return the shape for the mesh that `cells.refined` makes, interpolated at this order."""
        nodes = tabulate(lagrange(self.shape, 1), lagrange(self.shape, order).points)
        x = np.concatenate([tabulate(self.element, nodes @ child) @ self.x for child in children(self.shape)])
        return replace(self, order=order, x=x)


@dataclass(frozen=True)
class Background:
    """The facts about a mesh that DOLFINx has no place for."""

    true_shape: TrueShape | None = None
    """The curved domain, on this rank's cells."""
    provisional: bool = False
    """Whether the program chose the mesh, as a start for refinement."""
    reference: TrueShape | None = None
    """If a map has moved the mesh, the cells as they were before."""
    rest: Array | None = None
    """This rank's nodes before the map, if that has moved this very mesh and not a coarser one."""


_known: weakref.WeakKeyDictionary[mesh.Mesh, tuple[int, Background]] = weakref.WeakKeyDictionary()


def with_background(domain: mesh.Mesh, background: Background) -> mesh.Mesh:
    """Record the background of a mesh for as long as that lives, and return the mesh."""
    _known[domain] = zlib.crc32(domain.geometry.x), background
    return domain


def background_of(domain: mesh.Mesh) -> Background:
    """Return what was recorded of a mesh. Its shapes no longer apply once its nodes have moved. Collective."""
    checksum, background = _known.get(domain, (0, Background()))
    has_shapes = background.true_shape or background.reference
    if has_shapes and anywhere(domain.comm, checksum != zlib.crc32(domain.geometry.x)):
        return Background(provisional=background.provisional)
    return background


def geometry_element(domain: mesh.Mesh) -> FiniteElement:
    """Return the scalar element of a mesh's map from the reference cell."""
    return domain.ufl_domain().ufl_coordinate_element().basix_element
