"""Nearest-neighbour search in a k-d tree, and interpolation by moving least squares.

SciPy's trees are not used, since importing them takes longer than a small solve.
"""

import functools

import numpy as np

from ..support.arrays import TINY, Array, lengths

#: By the dimension of the cells: the number of nodes that a value is fitted to.
_FITTED = {1: 2, 2: 6, 3: 10}
#: Two positions coincide if they are within this fraction of the length at hand, such as the spacing of the nodes or
#: the size of the domain. A mesh file may hold few digits.
COINCIDENT = 1e-6
#: No plane of a mesh is likely to be normal to this direction, so the coordinate along it tells places apart.
GENERIC_DIRECTION = np.array([1.0, np.pi / 4.1, np.e / 4.7])
#: The relative rounding error of the image of a node.
_ROUNDING = 1e-13
#: A direction in which the fitted nodes spread less than this fraction of their largest spread is left out of the fit.
_RCOND = 0.02
#: A node at the distance r has the weight 1 / (r/h + this)^2, where h is the distance of the farthest fitted node. The
#: added term keeps any one node from dominating.
_REGULARISATION = 0.1
#: The number of points in a batch of queries, and the least number of nodes in a leaf.
_BATCH, _SMALLEST_LEAF = 256, 24
#: The longest side of a group of nodes is estimated from about this many of them.
_MEASURED = 50


class Nearest:
    """A k-d tree on the nodes x, of shape (n, d), which are bisected at the median into leaves of equal size."""

    def __init__(self, x: Array) -> None:
        self.x = x
        least_leaf = max(_SMALLEST_LEAF, np.sqrt(len(x)) / 2)
        halvings = int(np.log2(max(len(x) / least_leaf, 1)))
        leaf_size = -(-len(x) // 2**halvings)
        leaves = np.resize(np.arange(len(x)), leaf_size * 2**halvings)[None]  # a few nodes come twice
        self._columns = columns = np.ascontiguousarray(x.T)
        for _ in range(halvings):
            some = columns.take(leaves[:, :: 1 + leaves.shape[1] // _MEASURED], axis=1)
            longest = np.argmax(np.ptp(some, axis=2), axis=0)
            along = columns.take(leaves + len(x) * longest[:, None])
            order = np.argpartition(along, leaves.shape[1] // 2, axis=1)
            leaves = np.take_along_axis(leaves, order, axis=1).reshape(2 * len(leaves), -1)
        points = columns.take(leaves, axis=1)
        self._leaves = leaves
        self._lo, self._hi = points.min(axis=2, initial=np.inf).T, points.max(axis=2, initial=-np.inf).T

    def query(self, points: Array, count: int) -> Array:
        """Return the indices of up to `count` nodes for each point, the nearest first.

        The search is approximate: it looks only in the 2^d nearest leaves.
        """
        found = []
        for first in range(0, len(points), _BATCH):
            some = points[first : first + _BATCH, None]
            to_leaves = lengths(np.maximum(self._lo - some, some - self._hi).clip(0.0))
            nodes = self._leaves[_least(to_leaves, 2 ** self.x.shape[1])].reshape(len(some), -1)
            squares = sum((axis.take(nodes) - own) ** 2 for axis, own in zip(self._columns, some.transpose(2, 0, 1)))
            found.append(np.take_along_axis(nodes, _least(np.asarray(squares), count), axis=1))
        return np.concatenate(found)

    @functools.cached_property
    def _along_a_line(self) -> tuple[Array, Array]:
        """The nodes in the order of their coordinate in a generic direction, and the midpoints between those."""
        keys = self.x @ GENERIC_DIRECTION[: self.x.shape[1]]
        order = np.argsort(keys)
        return order, (keys[order[1:]] + keys[order[:-1]]) / 2

    def _coincident(self, points: Array) -> Array:
        """Return the node at each point, to within rounding, or -1. This is far quicker than `query`."""
        order, midpoints = self._along_a_line
        nodes = order[np.searchsorted(midpoints, points @ GENERIC_DIRECTION[: points.shape[1]])]
        return np.where(lengths(self.x[nodes] - points) <= _ROUNDING * abs(self.x).max(), nodes, -1)

    def interpolation(self, points: Array, dim: int) -> tuple[Array, Array, Array]:
        """Return the stencils of a weighted linear least-squares fit at some points, in cells of dimension `dim`.

        The results are the nodes and their weights, both with a row for each point, and each point's distance from its
        nearest node, which is exactly 0 if they coincide.
        """
        nodes = self._coincident(points)
        if (nodes >= 0).all():
            return nodes[:, None], np.ones((len(points), 1)), np.zeros(len(points))
        nodes = self.query(points, _FITTED[dim])
        offsets = self.x[nodes] - points[:, None]
        distances = lengths(offsets)
        spacing = distances[:, -1:] + TINY
        fit_weights = 1 / (distances / spacing + _REGULARISATION) ** 2
        fit_weights /= fit_weights.sum(axis=1, keepdims=True)
        mean = fit_weights[:, None] @ offsets
        roots = np.sqrt(fit_weights)
        gradient = np.linalg.pinv(roots[..., None] * (offsets - mean), rcond=_RCOND)
        weights = fit_weights - (mean @ gradient)[:, 0] * roots
        at_node = distances[:, 0] <= COINCIDENT * spacing[:, 0]
        weights[at_node] = np.eye(1, nodes.shape[1])
        return nodes, weights, np.where(at_node, 0.0, distances[:, 0])


def _least(values: Array, count: int) -> Array:
    """Return the column indices of the `count` least values in each row, in increasing order of value."""
    if values.shape[1] <= count:
        return np.argsort(values, axis=1)
    columns = np.argpartition(values, count, axis=1)[:, :count]
    return np.take_along_axis(columns, np.argsort(np.take_along_axis(values, columns, axis=1), axis=1), axis=1)
