"""Aggregated quadrature: a rule of bounded size, each of whose points stands for a set of the mesh's own."""

import functools
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np

from ..discrete.space import Space
from ..support.arrays import Array
from ..support.parallel import extent, offset, total

#: Grid cells over the domain, by its dimension. A mesh with fewer quadrature points than this is not aggregated.
_GRID_CELLS = {1: 1000, 2: 1200, 3: 2000}
#: The low modes' amplitude is cut into this many levels.
_LEVELS = 6
#: A thin, slanted domain fills little of its box. The grid over that box has at most this many times the cells.
_MOST_EMPTY, _COARSENING = 100, 1.1


def single_points(space: Space) -> "Aggregates":
    """Return an aggregate for each point, which is the mesh's own rule."""
    count = len(space.rule.weights)
    return Aggregates(space, offset(space.comm, count) + np.arange(count), space.rule.size)


def sections_of(space: Space) -> Array:
    """Return the number of each point's section. Points of different sections have different formulas for f."""
    return np.repeat(np.arange(len(space.rule.sections)), [z.stop - z.start for z in space.rule.sections])


def on_grid(space: Space, modes: Array) -> "Aggregates":
    """Aggregate the points that share a cell of a regular grid and a level of the low modes' amplitude.

    The levels keep the layers of a thin domain apart.
    """
    quadrature = space.rule
    if quadrature.size <= _GRID_CELLS[space.dim]:
        return single_points(space)
    lo, hi = extent(space.comm, space.V.mesh.geometry.x)
    side = (space.quadrature.volume / _GRID_CELLS[space.dim]) ** (1 / space.dim)
    while np.prod(1 + (hi - lo) / side) > _MOST_EMPTY * _GRID_CELLS[space.dim]:
        side *= _COARSENING
    amplitude = np.sqrt((modes**2).sum(axis=0))
    amplitude *= _LEVELS / extent(space.comm, amplitude)[1]
    at_points = space.matrix_free.at_points(amplitude[None]).reshape(space.components.count, -1).max(axis=0)
    keys = np.clip(at_points, 0, _LEVELS - 1).astype(np.int32)
    count = _LEVELS * len(quadrature.sections)
    if len(quadrature.sections) > 1:
        keys += _LEVELS * sections_of(space).astype(np.int32)
    for axis in range(3):
        if (cells := int((hi[axis] - lo[axis]) / side)) > 1:
            position = (quadrature.coordinate(axis) - lo[axis]) * (cells / (hi[axis] - lo[axis]))
            keys += count * np.clip(position.astype(np.int32), 0, cells - 1)
            count *= cells
    return Aggregates(space, keys, count)


class Aggregates:
    """Sets of points, from a key below `count` for each. Every rank holds the averages, a few thousand numbers."""

    def __init__(self, space: Space, keys: Array, count: int) -> None:
        self._space, self._quadrature = space, space.rule
        weights = total(space.comm, np.bincount(keys, space.rule.weights, count).astype(float))
        self.keys = np.flatnonzero(weights > 0)
        self.weights = weights[self.keys]
        self._of_point = (np.cumsum(weights > 0) - 1).astype(np.int32)[keys]

    def means(self, field: Array) -> Array:
        """Return the mean over each aggregate of some values at the points."""
        sums = np.bincount(self._of_point, field * self._quadrature.weights, len(self.weights)).astype(float)
        return total(self._space.comm, sums) / self.weights

    def averages(self, rows: Array) -> Array:
        """Return the mean of each vector over each aggregate. In a system the unknowns come one after another."""
        space, quadrature = self._space, self._space.quadrature
        if not space.is_simple:
            at_points = (space.matrix_free.at_points(row[None]).reshape(space.components.count, -1) for row in rows)
            return np.array([np.concatenate(list(map(self.means, unknowns))) for unknowns in at_points])
        padded = space.dofs.padded(rows)
        sums = np.zeros((len(rows), len(self.weights)))
        for some, cells, points in quadrature.blocks(len(rows)):
            aggregates = self._of_point[points].astype(np.intp)
            for row, values in zip(sums[some], quadrature.values(padded[some], cells) * quadrature.weights[points]):
                np.add.at(row, aggregates, values)
        return total(self._space.comm, sums) / self.weights

    @functools.cached_property
    def _representatives(self) -> tuple[Array, Array]:
        """The aggregates for which this rank holds the point that was drawn, and those points."""
        comm = self._space.comm
        lots = np.random.default_rng(comm.rank).random(len(self._of_point))
        winning = np.zeros(len(self.weights))
        np.maximum.at(winning, self._of_point, lots)
        points = np.flatnonzero(lots == total(comm, winning, MPI.MAX)[self._of_point])
        return self._of_point[points], points

    def samples(self, field: Array) -> Array:
        """Return the value at one point of each aggregate. Means of several fields may fit no one point."""
        aggregates, points = self._representatives
        values = np.zeros(len(self.weights))
        values[aggregates] = field[points]
        return total(self._space.comm, values)


def stacked(evaluate: Callable[[Any], Any], v: Array, count: int) -> Array:
    """Evaluate f or df/du for so many unknowns, whose values come one after another on the last axis, as its own do."""
    if count == 1:
        return evaluate(v)
    unknowns = np.split(v, count, axis=-1)
    return np.concatenate([np.broadcast_to(z, unknowns[0].shape) for z in evaluate(unknowns)], axis=-1)
