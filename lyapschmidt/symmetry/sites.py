"""The places at which a problem's data are compared with their images: quadrature points, and boundary facets."""

import functools

import basix
import numpy as np
import ufl
from dolfinx import fem

from ..discrete.boundary import periodic_facets
from ..discrete.expressions import Expression
from ..discrete.forms import covers
from ..discrete.space import Space
from ..meshes.facets import boundary_facets, cells_and_sides, corners_of
from ..support.arrays import Array, lengths, vecdot, vecmat
from ..support.compat import cell_nodes
from .nearest import Nearest

#: By the dimension of the sites' own space: how many of them around a point stand for the data there.
_AROUND = {0: 1, 1: 2, 2: 6, 3: 12}
#: Two facets face the same way if the cosine between their normals is above this.
_ALIGNED = 0.5


class Opaque(Exception):
    """A part of the problem has no values at the sites, so its symmetries cannot be told."""


class Sites:
    """This rank's quadrature points."""

    def __init__(self, space: Space) -> None:
        self._space, self._quadrature = space, space.quadrature
        self.count = len(space.quadrature.weights)

    def places(self, sites: Array) -> Array:
        """The coordinates of some of them, followed by a normal, which inside the domain is zero."""
        cells, points = np.divmod(sites, len(self._quadrature.points))
        domain = self._space.V.mesh
        shapes = domain.ufl_domain().ufl_coordinate_element().basix_element.tabulate(0, self._quadrature.points)
        x = vecmat(shapes[0, points, :, 0], domain.geometry.x[cell_nodes(domain)[cells], : domain.geometry.dim])
        return np.stack([x, 0 * x], axis=1)

    def values(self, source: Expression) -> Array:
        """Those of a Function, or of another expression that is no formula in x. Collective."""
        return self._quadrature.sample(source)

    def under(self, integral: ufl.classes.Integral) -> Array:
        """Whether an integral is taken over each."""
        return np.repeat(covers(integral, np.arange(self._quadrature.cells)), len(self._quadrature.points))

    @functools.cached_property
    def _nearest(self) -> Nearest:
        return Nearest(self.places(np.arange(self.count))[:, 0])

    def around(self, places: Array) -> tuple[Array, Array]:
        """The few sites that are nearest to each of some places, and their distances."""
        sites = self._nearest.query(places[:, 0], _AROUND[self._space.dim])
        return sites, lengths(self._nearest.x[sites] - places[:, :1])


class BoundarySites(Sites):
    """The middles of this rank's facets on the boundary, less the periodic sides."""

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        domain, gdim = space.V.mesh, space.V.mesh.geometry.dim
        facets = boundary_facets(domain.topology)
        facets = np.setdiff1d(facets, periodic_facets(domain, facets, space.operator.periodic))
        self.facets = facets[cells_and_sides(domain, facets)[0] < space.quadrature.cells]
        self._cells, self._sides = cells_and_sides(domain, self.facets)
        self.count = len(self.facets)
        corners = corners_of(domain, self.facets)[:, :, :gdim]
        middles, edges = corners.mean(axis=1), (corners[:, 1:] - corners[:, :1])[:, : space.dim - 1]
        outward = middles - domain.geometry.x[cell_nodes(domain)[self._cells], :gdim].mean(axis=1)
        if edges.size:
            outward -= vecmat(vecmat(outward, np.linalg.pinv(edges)), edges)
        self._places = np.stack([middles, outward / lengths(outward)[:, None]], axis=1)

    def places(self, sites: Array) -> Array:
        return self._places[sites]

    def values(self, source: Expression) -> Array:
        if not isinstance(source, fem.Function) or source.ufl_element().family_name != "P":
            raise Opaque
        cell, W = self._space.V.mesh.basix_cell(), source.function_space
        middles = np.array([basix.geometry(cell)[side].mean(axis=0) for side in basix.topology(cell)[-2]])
        table = W.element.basix_element.tabulate(0, middles)[0, :, :, 0]
        return vecdot(source.x.array[W.dofmap.list[self._cells]], table[self._sides])

    def under(self, integral: ufl.classes.Integral) -> Array:
        return covers(integral, self.facets)

    def around(self, places: Array) -> tuple[Array, Array]:
        """Only facets that face the same way count, so as not to mix the sides at a corner or the lips of a slit."""
        count = _AROUND[self._space.dim - 1]
        sites = self._nearest.query(places[:, 0], 4 * count)
        aligned = vecdot(self._places[sites, 1], places[:, 1:]) > _ALIGNED
        distances = np.where(aligned, lengths(self._places[sites, 0] - places[:, :1]), np.inf)
        order = np.argsort(distances, axis=1)[:, :count]
        return np.take_along_axis(sites, order, axis=1), np.take_along_axis(distances, order, axis=1)
