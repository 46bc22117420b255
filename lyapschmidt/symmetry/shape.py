"""The rotations and reflections of a domain, found from its boundary. The mesh need not share them."""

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
from .nearest import Nearest

#: The corners of the boundary whose images are looked at, and the facets around each image.
_SAMPLES, _AROUND = 200, {0: 1, 1: 3, 2: 8}
#: A first look at one in this many of them refutes most maps.
_FIRST_LOOK = 16
#: Coordinates are good to this share of the domain's size, as when a file holds few digits.
_ROUNDING = 1e-6
#: Facets between which the sine of the angle is below this stand for a curved boundary. Others meet in a corner.
_CORNER = 0.85
#: A curved boundary is within this share of a facet's size, times that sine, of the facet.
_SAGITTA = 1 / 3
#: The centre and the axes are good to this many times the mean of that.
_DRIFT = 2.0
#: By the dimension of the space: the highest order of a rotation that is looked for.
_HIGHEST_ORDER = {1: 0, 2: 12, 3: 6}
#: Matrices whose entries agree to this are one.
_SAME = 0.02
#: The largest finite group of a solid.
_MOST_MAPS = 120


def _skin(space: Space) -> Array:
    """The corners of simplices that make up this rank's part of the boundary, or of the domain if that is closed."""
    domain, topology = space.V.mesh, space.V.mesh.topology
    facets = boundary_facets(topology)
    if anywhere(space.comm, len(facets)):
        corners = corners_of(domain, facets[facets < topology.index_map(space.dim - 1).size_local])
    else:
        count = len(basix.geometry(domain.basix_cell()))
        corners = domain.geometry.x[cell_nodes(domain)[: space.quadrature.cells, :count]]
    corners = corners[:, :, : domain.geometry.dim]
    return np.concatenate([corners[:, :3], corners[:, 1:]]) if corners.shape[1] == 4 else corners


def turned(frame: Array, angle: float, mirror: float = 1.0) -> Array:
    """The rotation in the plane of a frame's first two rows, after a reflection of the second if `mirror` is -1."""
    planar, (c, s) = np.eye(len(frame)), (np.cos(angle), np.sin(angle))
    planar[:2, :2] = [[c, -s * mirror], [s, c * mirror]]
    return frame.T @ planar @ frame


def _is_among(Q: Array, others: list[Array]) -> bool:
    return bool(others) and bool((abs(np.array(others) - Q).max(axis=(1, 2)) < _SAME).any())


def _is_product(Q: Array, others: list[Array]) -> bool:
    """Whether it is that of two of them, but for rounding."""
    maps = np.reshape(others, (-1, *Q.shape))
    return bool((abs(maps[:, None] @ maps - Q).max(axis=(2, 3)) < _ROUNDING).any())


class Shape:
    """The boundary, about its centre. Every call is collective."""

    def __init__(self, space: Space) -> None:
        self._comm, corners = space.comm, _skin(space)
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
        """Some corners, less the centre."""
        self.blur = _ROUNDING * self.radius + _DRIFT * float(self._gaps(self.samples)[1].mean())
        """How far a symmetry that is found here may put a point from its true image."""

    def _gaps(self, points: Array) -> tuple[Array, Array]:
        """The distance of each point from the facets, and how far the true boundary may be from them there."""
        gaps, sagittas = np.full(len(points), np.inf), np.zeros(len(points))
        if self._nearest is not None:
            corners = self._corners[self._nearest.query(points, _AROUND[self._corners.shape[1] - 1])]
            edges, offsets = corners[:, :, 1:] - corners[:, :, :1], points[:, None] - corners[:, :, 0]
            inverse = np.linalg.pinv(edges)
            shares = vecmat(offsets, inverse).clip(0.0)
            shares /= np.maximum(shares.sum(axis=2, keepdims=True), 1.0)
            gaps, planes = lengths(offsets - vecmat(shares, edges)).min(axis=1), inverse @ edges
            sines = np.linalg.norm(planes - planes[:, :1], axis=(2, 3)) / np.sqrt(2)
            sagittas = _SAGITTA * (sines * (sines < _CORNER)).max(axis=1) * lengths(edges[:, 0]).max(axis=1, initial=0)
        least = total(self._comm, gaps, MPI.MIN)
        return least, total(self._comm, sagittas * (gaps == least), MPI.MAX)

    def is_kept_by(self, Q: Array) -> bool:
        """Whether an orthogonal map about the centre takes the boundary to itself."""
        for samples in (self.samples[::_FIRST_LOOK], self.samples):
            gaps, sagittas = self._gaps(samples @ Q.T)
            if not (gaps <= sagittas + self.blur).all():
                return False
        return True

    def frames(self) -> list[Array]:
        """Orthonormal rows, of which the first two span a plane that the domain may turn in."""
        if self._gdim < 3:
            return [np.eye(2)] * (self._gdim == 2)
        principal = np.linalg.eigh(total(self._comm, self._x.T * self._weights @ self._x))[1].T
        return [np.roll(axes, turns, axis=0) for axes in (np.eye(3), principal) for turns in range(3)]

    def _candidates(self) -> Iterator[Array]:
        """Those of a box, and those that keep the largest moment about each axis."""
        for order in itertools.permutations(np.eye(self._gdim)):
            yield from (np.array(order) * signs for signs in itertools.product((1, -1), repeat=self._gdim))
        for frame in self.frames():
            z, orders = self._x @ (frame[0] + 1j * frame[1]) / self.radius, range(1, _HIGHEST_ORDER[self._gdim] + 1)
            sums = total(self._comm, np.array([[self._weights @ z**m, self._weights @ abs(z) ** m] for m in orders]))
            best = int(np.argmax(np.nan_to_num(abs(sums[:, 0] / sums[:, 1]))))
            for turns in 2 * np.pi * np.arange(orders[best]):
                yield turned(frame, turns / orders[best])
                yield turned(frame, (2 * np.angle(sums[best, 0]) + turns) / orders[best], -1.0)
            yield from (np.eye(3) - 2 * np.outer(axis, axis) for axis in frame[2:])

    def symmetries(self) -> list[Array]:
        """The orthogonal maps that keep it, the identity first. Of a round one, a finite selection."""
        tried, found = list[Array](), list[Array]()
        for Q in self._candidates():
            if not _is_among(Q, tried):
                tried.append(Q)
                found += [Q] * (_is_product(Q, found) or self.is_kept_by(Q))
        for a, b in itertools.product(found[:], repeat=2) if self._gdim == 3 else ():
            if len(found) < _MOST_MAPS and not _is_among(a @ b, found):
                found.append(a @ b)
        return found
