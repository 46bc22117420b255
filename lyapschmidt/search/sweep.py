"""Shooting with a curve, in one dimension: carry all the states that meet the left condition across the interval.

They form a curve, which is cut to `u_range` and resampled as it stretches. Each crossing of the right condition is a
solution. Unlike shooting this survives any growth, and its cost does not depend on the dimension of the fiber.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy import sparse

from ..fiber.coarse import CoarseModel
from ..formulas.pointwise import Nonlinearity
from ..support.arrays import Array
from ..support.signals import pause
from .curves import Curve, crossings, resampled
from .driver import NEARLY_INSIDE, SystemSearch

#: The first curve reaches from the first to the second multiple of the model's scale, with this many points to a side.
_NEAREST, _FARTHEST, _FIRST_POINTS = 1e-9, 1e7, 300
#: The curve is resampled whenever it may have stretched by this exponent.
_STRETCH = 0.25
#: That stretch is judged by this quantile of |df/du| on the curve, so that a few steep states do not set the pace.
_TYPICAL_SLOPE = 0.75
#: Newton's steps from each of its starts.
_STEPS_TO_SLIDE = 200
#: A state is dropped where df/du has changed a cell's coupling by this fraction, since the mesh no longer resolves u
#: there.
_UNRESOLVED = 0.9
#: Newton's steps across one cell.
_STEPS = 2
#: Bends are resolved down to the first length, and with many points on the curve, only to the second. A mesh that is
#: coarse for f gives the curve countless small steps.
_SHORTEST, _MANY_POINTS = (1e-5, 1e-2), 10_000
#: The most points on the curve, and in all that is kept of its past.
_MOST_POINTS, _MOST_KEPT = 300_000, 6e7


@dataclass(frozen=True)
class _Cell:
    """The unknowns from the last known one to the next vertex. Its rows but the last give the new ones."""

    K: Array
    """The cell's part of the matrix. The first diagonal entry belongs to the cell before."""
    B: Array
    weights: Array
    f: Nonlinearity
    load: Array

    def rows(self, v: Array) -> tuple[Array, Array]:
        """Return the cell's part of the residual for each column of v, and df/du at its points."""
        u = self.B @ v
        return self.K @ v - self.B.T * self.weights @ self.f.value(u) - self.load[:, None], self.f.slope(u)


def _cells(model: CoarseModel) -> list[_Cell] | None:
    """Return the cells in order, or None if the unknowns form no chain. The first holds the first unknown alone."""
    B, K = sparse.csr_array(model.B), sparse.coo_array(model.K)
    B.sort_indices()
    points = np.flatnonzero(np.diff(B.indptr))
    first, last = B.indices[B.indptr[points]], B.indices[B.indptr[points + 1] - 1]
    ends = np.unique([0, *last[last > first]])
    if ends[-1] != model.size - 1 or len(ends) < 3:
        return None
    for lo, hi in ((first, last), (np.minimum(K.row, K.col), np.maximum(K.row, K.col))):
        if (lo < ends[np.maximum(np.searchsorted(ends, hi) - 1, 0)]).any():
            return None
    width, owners, cells = int(np.diff(ends).max()), np.searchsorted(ends, last), []
    band = np.zeros((model.size, 2 * width + 1))
    band[K.row, K.col - K.row + width] = K.data
    table = np.zeros((B.shape[0], width + 1))
    entries, offsets = B.tocoo(), np.zeros(B.shape[0], dtype=int)
    offsets[points] = ends[np.maximum(owners - 1, 0)]
    table[entries.row, entries.col - offsets[entries.row]] = entries.data
    groups = np.split(points[np.argsort(owners, kind="stable")], np.cumsum(np.bincount(owners, minlength=len(ends))))
    for start, end, own in zip([0, *ends], ends, groups):
        rows = np.arange(start, end + 1)
        block, load = band[rows[:, None], rows - rows[:, None] + width], model.load[rows]
        if end:
            block[0, 0] = load[0] = 0.0
        if end and not block[0, -1] < 0 < len(own) and len(rows) == 2:
            return None
        f = cast(Nonlinearity, model.f).mapped(lambda field, own=own: field[own, None])  # type: ignore[misc]
        cells.append(_Cell(block, table[own, : len(rows)], model.weights[own], f, load))
    return cells


def _across(cell: _Cell, v: Array, carried: Array) -> tuple[Array, Array, Array]:
    """Cross a cell by Newton's method. Return its values, the flux that it carries on, and df/du at its points."""
    coupling, tested = cell.K[:-1, 1:], cell.B.T * cell.weights
    values = np.vstack(
        [v, np.linalg.solve(coupling, -np.outer(cell.K[:-1, 0], v) - np.eye(len(coupling), 1) * carried)]
    )
    for _ in range(_STEPS):
        rows, slopes = cell.rows(values)
        rows[0] += carried
        J = cell.K[:, 1:, None] - (tested[:, None] * cell.B.T[1:]) @ slopes
        if len(coupling) == 1:
            step = rows[:1] / J[0]
        else:
            blocks = J[:-1].transpose(2, 0, 1)
            regular = abs(np.linalg.det(blocks / abs(coupling).max())) > 0
            step = np.full_like(values[1:], np.nan)
            step[:, regular] = np.linalg.solve(blocks[regular], rows[:-1, regular].T[..., None])[..., 0].T
        values[1:] -= step
    unresolved = abs(J[:-1] - coupling[..., None]).max(axis=(0, 1)) > _UNRESOLVED * abs(coupling).max()
    return values, np.where(unresolved, np.nan, rows[-1] - (J[-1] * step).sum(axis=0)), slopes


def sweep(search: SystemSearch) -> Iterator[None]:
    """Start near each root of a coarse model whose unknowns form a chain."""
    cells = _cells(search.system) if isinstance(search.system, CoarseModel) and search.system.is_simple else None
    if cells is None:
        return
    period = search.solutions.period
    farthest = period.length + abs(period.centre) if period else _FARTHEST * search.system.scale
    starts = _carried_across(cells, search.system.scale, search.eigenvalues[0], farthest)
    for start in starts or ():
        # The sweep misplaces a layer that can move almost freely, and it takes many steps to slide back.
        search.attempt(start, _STEPS_TO_SLIDE)
        yield
    if starts is not None:
        search.exhausted_at = len(search.originals)


def _out_of_range(cell: _Cell, values: Array, scale: float) -> Array:
    lo, hi = cell.f.u_range or (-np.inf, np.inf)
    v = cell.B @ values
    u = v + (0.0 if cell.f.lift is None else cell.f.lift)
    margin = NEARLY_INSIDE * (abs(v) + scale)
    return ((u < lo - margin) | (u > hi + margin)).all(axis=0)


def _carried_across(all_cells: list[_Cell], scale: float, unit: float, farthest: float) -> list[Array] | None:
    """Return vectors that nearly solve each row, or None if the curve outgrows its limits.

    `scale` is that of the nonlinearity, `unit` that of the eigenvalues, and `farthest` bounds the first unknown.
    """
    first, *cells = all_cells
    v = np.geomspace(_NEAREST * scale, farthest, _FIRST_POINTS)
    v = np.concatenate([-v[::-1], v])
    curve = Curve(np.array([v, first.rows(v[None])[0][0]]), np.diff(v))
    past: list[tuple[Array | None, Array]] = [(None, v[None])]
    slope, stretch, kept, shortest = unit, np.inf, 0, _SHORTEST[0]
    for cell in cells:
        pause()
        to_last = np.linalg.inv(cell.K[:-1, 1:])[-1]
        mass, stiffness = cell.weights.sum(), -1 / to_last[0]
        rate, parents = np.sqrt(abs(slope * mass / stiffness)), None
        if stretch > _STRETCH:
            # Across the cell u changes by about this much. Over the rate, that is comparable with u itself.
            change = to_last @ -cell.K[:-1, 0] - 1, 1 / stiffness
            frame = np.array([[1.0, 0.0], np.divide(change, rate)])
            curve, parents = resampled(curve, frame, scale, shortest)
            shortest = min(shortest * (2 if len(parents) > _MANY_POINTS else 1), _SHORTEST[1])
            stretch = 0.0
        count = curve.states.shape[1]
        kept += count
        if not 1 < count < _MOST_POINTS or kept > _MOST_KEPT:
            return [] if count <= 1 else None
        values, carried, slopes = _across(cell, *curve.states)
        carried[_out_of_range(cell, values, scale)] = np.nan
        curve = Curve(np.array([values[-1], carried]), curve.steps)
        past.append((parents, values[1:].astype(np.float32)))
        if parents is not None:
            sizes = abs(slopes[0, np.isfinite(carried)])
            slope = max(float(np.quantile(sizes, _TYPICAL_SLOPE)) if len(sizes) else 0.0, unit)
        stretch += rate
    return list(_traced_back(past, crossings(curve.states[1])).T)


def _between(values: Array, places: Array) -> Array:
    """Linear interpolation along the last axis. A place that is whole needs no neighbour, which may be NaN."""
    below = places.astype(int)
    above = np.where(places > below, below + 1, below)
    return values[..., below] + (places - below) * (values[..., above] - values[..., below])


def _traced_back(past: list[tuple[Array | None, Array]], places: Array) -> Array:
    """The values at all the nodes, with a column for each of some places on the last curve."""
    rows = []
    for parents, values in reversed(past):
        rows.append(_between(values, places))
        places = places if parents is None else _between(parents, places)
    return np.vstack(rows[::-1]).astype(float)
