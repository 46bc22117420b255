"""The nearest of some nodes, and interpolation from them. SciPy's trees take longer to import than a small solve."""

import numpy as np

from ..support.arrays import TINY, Array, lengths

#: By the dimension of the cells: the nodes that a value is fitted to.
_FITTED = {1: 2, 2: 6, 3: 10}
#: A point within this share of the nodes' spacing is a node.
_AT_NODE = 1e-6
#: A direction in which the fitted nodes spread less than this share of the most is left out of the fit.
_FLAT = 0.02
#: A node counts by its inverse square distance, with this share of the spacing added so that none counts alone.
_SOFTENING = 0.1
#: The points that are worked on together, and the fewest nodes in a leaf.
_BATCH, _SMALLEST_LEAF = 256, 24
#: The longest side of a group of nodes is judged from about this many.
_MEASURED = 50


class Nearest:
    """Nodes, halved again and again into leaves of one size."""

    def __init__(self, x: Array) -> None:
        self.x = x
        least_leaf = max(_SMALLEST_LEAF, np.sqrt(len(x)) / 2)
        halvings = int(np.log2(max(len(x) / least_leaf, 1)))
        leaf_size = -(-len(x) // 2**halvings)
        leaves = np.resize(np.arange(len(x)), leaf_size * 2**halvings)[None]  # a few nodes come twice
        columns = np.ascontiguousarray(x.T)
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
        """For each point up to this many nodes, the nearest first. They come from the nearest few leaves."""
        found = []
        for first in range(0, len(points), _BATCH):
            some = points[first : first + _BATCH, None]
            to_leaves = lengths(np.maximum(self._lo - some, some - self._hi).clip(0.0))
            nodes = self._leaves[_least(to_leaves, 2 ** self.x.shape[1])].reshape(len(some), -1)
            found.append(np.take_along_axis(nodes, _least(lengths(self.x[nodes] - some), count), axis=1))
        return np.concatenate(found)

    def interpolation(self, points: Array, dim: int) -> tuple[Array, Array, Array]:
        """For each point some nodes, the weights of a linear fit to them, and its distance from the first."""
        nodes = self.query(points, _FITTED[dim])
        offsets = self.x[nodes] - points[:, None]
        distances = lengths(offsets)
        spacing = distances[:, -1:] + TINY
        trust = 1 / (distances / spacing + _SOFTENING) ** 2
        trust /= trust.sum(axis=1, keepdims=True)
        mean, roots = trust[:, None] @ offsets, np.sqrt(trust)
        gradient = np.linalg.pinv(roots[..., None] * (offsets - mean), rcond=_FLAT)
        weights = trust - (mean @ gradient)[:, 0] * roots
        at_node = distances[:, 0] <= _AT_NODE * spacing[:, 0]
        weights[at_node] = np.eye(1, nodes.shape[1])
        return nodes, weights, np.where(at_node, 0.0, distances[:, 0])


def _least(values: Array, count: int) -> Array:
    """The columns of the least few values in each row, in order."""
    if values.shape[1] <= count:
        return np.argsort(values, axis=1)
    columns = np.argpartition(values, count, axis=1)[:, :count]
    return np.take_along_axis(columns, np.argsort(np.take_along_axis(values, columns, axis=1), axis=1), axis=1)
