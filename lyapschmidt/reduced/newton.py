"""Newton's method on R^k from many starts at once, with trust regions and saddle search."""

import numpy as np

from ..arrays import TINY, Array, lengths
from .maps import Points, ReducedMap

#: For `index`: go to the nearest zero, whatever its index.
ANY = -1
#: An eigenvalue of the Jacobian below this share of the largest marks a valley.
_SOFT = 0.02


def newton_steps(points: Points) -> tuple[Array, Array]:
    """The full Newton steps, and the smallest singular values of the Jacobians."""
    values, axes = np.linalg.eigh(points.S)
    safe = np.where(abs(values) > np.sqrt(TINY), values, np.sqrt(TINY))
    return -np.matvec(axes, np.vecmat(points.r, axes) / safe), abs(values).min(axis=-1)


def settled(points: Points, tolerance: float) -> Array:
    """Whether Newton's step is below the relative tolerance, or r is lost in rounding."""
    return (lengths(newton_steps(points)[0]) <= tolerance * points.size) | (lengths(points.r) <= points.noise)


def iterate(
    f: ReducedMap,
    points: Points,
    radius: Array,
    tolerance: float,
    most_steps: int,
    index: Array | None = None,
    known: tuple[Array, Array] | None = None,
) -> tuple[Points, Array]:
    """Move each point towards a zero. Return the best point of each run, and which runs ended at a known zero.

    As r is a gradient, a run can seek a saddle of a given `index`: it climbs the energy along that many of the
    Jacobian's lowest eigenvectors, and descends along the rest. `known` holds zeros, and the radii within which a
    Newton step that lands there ends the run.
    """
    rows = np.arange(len(points))
    best, absorbed = points[rows], np.zeros(len(points), dtype=bool)
    index = np.full(len(points), ANY) if index is None else index
    radius, slide, last_slide = radius.copy(), radius.copy(), np.zeros_like(points.t)
    for _ in range(most_steps):
        going = ~settled(points, tolerance) & np.isfinite(points.r).all(axis=1)
        if known is not None and len(known[0]):
            full = newton_steps(points)[0]
            arriving = lengths((points.t + full)[:, None] - known[0]) + 0.1 * lengths(full)[:, None] <= known[1]
            absorbed[rows] = arriving.any(axis=1)
            going &= ~absorbed[rows]
        if not going.any():
            break
        rows, points = rows[going], points[going]
        values, axes = np.linalg.eigh(points.S)
        r = np.vecmat(points.r, axes)
        signs = np.where(np.arange(f.dim) < index[rows, None], -1.0, 1.0)
        signs = np.where(index[rows, None] == ANY, np.copysign(1.0, values), signs)

        # A step along a curved valley leaves it. So steps back into the valley alternate with steps along it.
        soft = abs(values) < _SOFT * abs(values).max(axis=1, keepdims=True)
        returning = soft.any(axis=1) & (lengths(r * ~soft) > lengths(r * soft))
        sliding = soft.any(axis=1) & ~returning
        r = r * ~(soft & returning[:, None])
        limit = np.where(sliding, np.minimum(slide[rows], 0.3 * points.size + radius[rows]), radius[rows])
        step = -signs * r / (abs(values) + np.sqrt(TINY))
        damped = -signs * r / (abs(values) + (lengths(r) / limit)[:, None])
        step = np.matvec(axes, np.where((lengths(step) <= limit)[:, None], step, damped))

        new = f.evaluate(points.t + step, points)
        length, before = lengths(step), lengths(points.r)
        surprise = lengths(new.r - points.r - np.matvec(points.S, step)) / (before + TINY)
        turned = np.vecdot(step, last_slide[rows]) < 0
        grown = np.where(surprise < 0.3, np.maximum(radius[rows], 3 * length), radius[rows])
        radius[rows] = np.where(sliding | returning, grown, np.where(surprise > 0.8, length / 2, grown))
        slide[rows] = np.where(sliding, np.where(turned, length / 2, np.maximum(slide[rows], 2 * length)), slide[rows])
        last_slide[rows[sliding]] = step[sliding]
        better = (lengths(new.r) <= lengths(best.r[rows])) | settled(new, tolerance)
        best[rows[better]] = new[better]
        points = new
    return best, absorbed


def distinct(t: Array, radius: Array, others: Array) -> list[int]:
    """The rows that lie farther than their radius from `others` and from every earlier row that is kept."""
    kept: list[int] = []
    for row in range(len(t)):
        if not (lengths(np.vstack([others, t[kept]]) - t[row]) <= radius[row]).any():
            kept.append(row)
    return kept
