"""The rotations and reflections of a domain, found from its boundary. The mesh need not share them."""

import functools
import itertools
from collections.abc import Iterator

from mpi4py import MPI

import basix
import numpy as np

from ..discrete.space import Space
from ..meshes.facets import boundary_facets, corners_of
from ..support.arrays import Array, lengths, vecmat
from ..support.compat import cell_nodes
from ..support.parallel import anywhere, extent, sample, total
from .nearest import COINCIDENT, Nearest

#: The number of boundary vertices whose images are tested; and, by the dimension of the facets, the number of facets
#: that are searched around each image.
_SAMPLES, _AROUND = 200, {0: 1, 1: 3, 2: 8}
#: A first test on one in this many of the sample vertices refutes most candidate maps.
_FIRST_LOOK = 16
#: Facets approximate a curved boundary if the sine of their angle is below this. Otherwise they meet in a corner.
_CORNER = 0.85
#: The distance of a curved boundary from a facet, its sagitta, is at most this fraction of the facet's size times the
#: sine of the angle to the neighbouring facets.
_SAGITTA = 1 / 3
#: The computed centre and axes displace a point by at most this many times the mean sagitta.
_AXES_ERROR = 2.0
#: By the dimension of the space: the highest order of a rotation that is looked for.
_HIGHEST_ORDER = {1: 0, 2: 12, 3: 6}
#: Two matrices count as the same map if their entries agree to within this.
_SAME = 0.02
#: The order of the icosahedral group, the largest of the polyhedral groups. No more products of maps are added beyond
#: it.
_MOST_MAPS = 120


def _boundary_simplices(space: Space) -> Array:
    """Return the vertices of the simplices of this rank's part of the boundary, with shape (simplices, vertices, d).

    A domain without a boundary gives its own cells. A quadrilateral is split into two triangles.
    """
    domain, topology = space.V.mesh, space.V.mesh.topology
    facets = boundary_facets(topology)
    if anywhere(space.comm, len(facets)):
        corners = corners_of(domain, facets[facets < topology.index_map(space.dim - 1).size_local])
    else:
        count = len(basix.geometry(domain.basix_cell()))
        corners = domain.geometry.x[cell_nodes(domain)[: space.quadrature.cells, :count]]
    corners = corners[:, :, : domain.geometry.dim]
    return np.concatenate([corners[:, :3], corners[:, 1:]]) if corners.shape[1] == 4 else corners


def turned(frame: Array, angle: float, sign: float = 1.0) -> Array:
    """Return the rotation in the plane of a frame's first two rows, after reflecting the second if `sign` is -1."""
    c, s = np.cos(angle), np.sin(angle)
    planar = np.eye(len(frame))
    planar[:2, :2] = [[c, -s * sign], [s, c * sign]]
    return frame.T @ planar @ frame


def _is_among(Q: Array, others: list[Array]) -> bool:
    return bool(others) and bool((abs(np.array(others) - Q).max(axis=(1, 2)) < _SAME).any())


def _is_product(Q: Array, others: list[Array]) -> bool:
    """Tell whether Q is the product of two of the other matrices, to within rounding."""
    maps = np.reshape(others, (-1, *Q.shape))
    return bool((abs(maps[:, None] @ maps - Q).max(axis=(2, 3)) < COINCIDENT).any())


class Shape:
    """The boundary of the domain, in coordinates about its centroid. Every call is collective."""

    def __init__(self, space: Space) -> None:
        self._comm = space.comm
        corners = _boundary_simplices(space)
        self._gdim, order = corners.shape[2], corners.shape[1] - 1
        edges = corners[:, 1:] - corners[:, :1]
        points, weights = np.zeros((1, 0)), np.ones(1)
        if order:
            cell = basix.CellType.interval if order == 1 else basix.CellType.triangle
            points, weights = basix.make_quadrature(cell, _HIGHEST_ORDER[self._gdim])
        weights = np.outer(np.sqrt(abs(np.linalg.det(edges @ edges.swapaxes(1, 2)))), weights).ravel()
        x = (corners[:, :1] + points @ edges).reshape(-1, self._gdim)
        self._weights = weights / space.comm.allreduce(weights.sum())
        self.centre = total(space.comm, self._weights @ x)
        self._corners, self._x = corners - self.centre, x - self.centre
        self.radius = float(extent(space.comm, lengths(self._corners).ravel())[1])
        self._nearest = Nearest(self._corners.mean(axis=1)) if len(corners) else None
        self.samples = sample(space.comm, self._corners.reshape(-1, self._gdim), _SAMPLES)
        """A sample of the boundary's vertices, relative to the centre."""
        self.error_radius = COINCIDENT * self.radius + _AXES_ERROR * float(self._distances(self.samples)[1].mean())
        """The distance by which a symmetry that is found here may miss a point's true image."""

    def _distances(self, points: Array) -> tuple[Array, Array]:
        """Return each point's distance from the facets, and the sagitta: how far the true boundary may be from them."""
        distances, sagittas = np.full(len(points), np.inf), np.zeros(len(points))
        if self._nearest is not None:
            corners = self._corners[self._nearest.query(points, _AROUND[self._corners.shape[1] - 1])]
            edges, offsets = corners[:, :, 1:] - corners[:, :, :1], points[:, None] - corners[:, :, 0]
            inverse = np.linalg.pinv(edges)
            barycentric = vecmat(offsets, inverse).clip(0.0)
            barycentric /= np.maximum(barycentric.sum(axis=2, keepdims=True), 1.0)
            distances = lengths(offsets - vecmat(barycentric, edges)).min(axis=1)
            planes = inverse @ edges  # the orthogonal projections onto the facets
            sines = np.linalg.norm(planes - planes[:, :1], axis=(2, 3)) / np.sqrt(2)
            sagittas = _SAGITTA * (sines * (sines < _CORNER)).max(axis=1) * lengths(edges[:, 0]).max(axis=1, initial=0)
        least = total(self._comm, distances, MPI.MIN)
        return least, total(self._comm, sagittas * (distances == least), MPI.MAX)

    def is_kept_by(self, Q: Array) -> bool:
        """Whether an orthogonal map about the centre takes the boundary to itself."""
        for samples in (self.samples[::_FIRST_LOOK], self.samples):
            distances, sagittas = self._distances(samples @ Q.T)
            if not (distances <= sagittas + self.error_radius).all():
                return False
        return True

    def frames(self) -> list[Array]:
        """List orthonormal frames, as rows, whose first two vectors span a plane in which the domain may rotate.

        In three dimensions they are the cyclic permutations of the coordinate axes and of the principal axes of
        inertia.
        """
        if self._gdim < 3:
            return [np.eye(2)] * (self._gdim == 2)
        principal = np.linalg.eigh(total(self._comm, self._x.T * self._weights @ self._x))[1].T
        return [np.roll(axes, turns, axis=0) for axes in (np.eye(3), principal) for turns in range(3)]

    def _candidates(self) -> Iterator[Array]:
        """Yield candidate maps: the signed permutations of the axes, and a dihedral group for each frame.

        With z the complex coordinate in the frame's plane, that group preserves the boundary's moment of z^m, for the m
        at which the moment is largest relative to that of |z|^m. In three dimensions the reflection in that plane
        follows.
        """
        for order in itertools.permutations(np.eye(self._gdim)):
            yield from (np.array(order) * signs for signs in itertools.product((1, -1), repeat=self._gdim))
        for frame in self.frames():
            z = self._x @ (frame[0] + 1j * frame[1]) / self.radius
            orders = range(1, _HIGHEST_ORDER[self._gdim] + 1)
            sums = total(self._comm, np.array([[self._weights @ z**m, self._weights @ abs(z) ** m] for m in orders]))
            best = int(np.argmax(np.nan_to_num(abs(sums[:, 0] / sums[:, 1]))))
            for turns in 2 * np.pi * np.arange(orders[best]):
                yield turned(frame, turns / orders[best])
                yield turned(frame, (2 * np.angle(sums[best, 0]) + turns) / orders[best], -1.0)
            yield from (np.eye(3) - 2 * np.outer(axis, axis) for axis in frame[2:])

    @functools.cached_property
    def symmetries(self) -> list[Array]:
        """The orthogonal maps that preserve the boundary, the identity first; of a round one, finitely many."""
        tried, found = list[Array](), list[Array]()
        for Q in self._candidates():
            if not _is_among(Q, tried):
                tried.append(Q)
                if _is_product(Q, found) or self.is_kept_by(Q):
                    found.append(Q)
        for a, b in itertools.product(found[:], repeat=2) if self._gdim == 3 else ():
            if len(found) < _MOST_MAPS and not _is_among(a @ b, found):
                found.append(a @ b)
        return found


def shape_of(space: Space) -> Shape:
    """Return the shape of a space's mesh, which the space keeps. Collective."""
    if "shape" not in space.cache:
        space.cache["shape"] = Shape(space)
    return space.cache["shape"]
