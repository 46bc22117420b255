"""The primitive of f in u at each of many points, by adaptive quadrature, for little more than one evaluation of f.

Only differences of energies mean anything, and a primitive can exceed them by many orders, as it does for a temperature
in kelvin. So the tolerance goes by the values of f and the spread of u in the solution, and not by the primitive's
size.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..support.arrays import EPS, TINY, Array
from .intervals import Interval
from .pointwise import Nonlinearity, Sampled
from .program import NUMBERS

#: The error that is left, as a fraction of mean |f| times the spread of u.
_ACCURACY = 1e-9
#: The rounding of a panel's integral, as a fraction of its terms. That of the nodes themselves counts too.
_ROUNDING = 64 * EPS
#: Gauss's rule on [0, 1], and the same rule on each half of that.
_NODES, _WEIGHTS = (np.polynomial.legendre.leggauss(4) + np.array([[1.0], [0.0]])) / 2
_ALL_NODES = np.concatenate([_NODES, _NODES / 2, (1 + _NODES) / 2, [0.0, 1.0]])
#: The weights that extrapolate the values at the inner nodes to the two ends, by the best polynomial of degree 7.
_TO_ENDS = np.vander([-1.0, 1.0], 8) @ np.linalg.pinv(np.vander(2 * _ALL_NODES[:-2] - 1, 8))
#: A panel may hide a peak between its nodes if the enclosure of f is this many times wider than the values at them.
_HIDDEN = 8.0
#: The limits on the work: halvings of one panel, and panels at a time for each integral and in all.
_MOST_HALVINGS, _MOST_PANELS_EACH, _MOST_PANELS = 60, 16, 50_000
#: A table has one interval for so many points, within these limits.
_POINTS_PER_INTERVAL, _INTERVALS = 16, (4, 2048)
#: The points that are worked on together, so that they stay in the cache.
_BATCH = 16384
#: The degree of an expression in some of its inputs, or infinity if it is no polynomial in them.
_DEGREES: dict[str, Callable[..., float]] = {
    **dict.fromkeys(NUMBERS, lambda *degrees: np.inf if any(degrees) else 0),
    "add": max,
    "multiply": lambda a, b: a + b,
    "whole_power": lambda a, n: np.inf if a else 0,
    "branch": lambda z, a, b: np.inf if z else max(a, b),
}


def _integrals(f: Sampled, lo: Array, hi: Array, tolerance: float) -> Array:
    """The integral of f at its i-th point from lo[i] to hi[i], by Gauss's rule on panels that are halved as needed."""
    sums, owner = np.zeros(len(lo)), np.arange(len(lo))
    most_panels = _MOST_PANELS + _MOST_PANELS_EACH * len(lo)
    for halvings_left in range(_MOST_HALVINGS, -1, -1):
        here, width = f.at(owner), hi - lo
        values = here(lo + width * _ALL_NODES[:, None])
        whole, first, second = _WEIGHTS @ values[: 3 * len(_NODES)].reshape(3, len(_NODES), -1) * width
        halved = (first + second) / 2
        spread = np.ptp(values, axis=0)
        so_far = abs(sums) + np.bincount(owner, abs(halved), len(sums))
        allowed = tolerance + _ROUNDING * (abs(values).max(axis=0) * abs(width) + spread * abs(hi))
        allowed += EPS * so_far[owner] + TINY * (1 + abs(width))
        enclosure = here.on_interval(Interval(np.minimum(lo, hi), np.maximum(lo, hi)))
        unseen = enclosure.hi - enclosure.lo - _HIDDEN * spread
        # A kink between an end and the nearest node escapes both rules, and shows in the value at that end.
        at_ends = abs(_TO_ENDS @ values[:-2] - values[-2:]).max(axis=0) * _NODES[0] / 2
        rough = (abs(halved - whole) > allowed) | (np.maximum(unseen, at_ends) * abs(width) > allowed)
        if not halvings_left or 2 * rough.sum() > most_panels:
            rough[:] = False
        sums += np.bincount(owner[~rough], halved[~rough], len(sums))
        if not rough.any():
            break
        middle = (lo + width / 2)[rough]
        owner, lo, hi = np.tile(owner[rough], 2), np.append(lo[rough], middle), np.append(middle, hi[rough])
    return sums


def _tabulated(f: Sampled, start: float, u: Array, tolerance: float) -> Array:
    """The primitive from `start` of an f of u alone, by Hermite's cubics between the entries of a table."""
    count = int(np.clip(len(u) // _POINTS_PER_INTERVAL, *_INTERVALS))
    marks = np.linspace(u.min(), u.max(), 2 * count + 1)
    offset, *pieces = _integrals(f, np.append(start, marks[:-1]), marks, tolerance)
    edges, step = marks[::2], marks[2] - marks[0]
    if not step:
        return np.full_like(u, offset)
    first_halves, rise = np.array(pieces[::2]), np.add(pieces[::2], pieces[1::2])
    table, slopes = np.append(0.0, np.cumsum(rise)), f(edges) * step
    quadratic, cubic = 3 * rise - 2 * slopes[:-1] - slopes[1:], slopes[:-1] + slopes[1:] - 2 * rise
    misfit = abs(slopes[:-1] / 2 + quadratic / 4 + cubic / 8 - first_halves)
    misfit += abs(slopes[:-1] + quadratic + 0.75 * cubic - f(marks[1::2]) * step) / 4
    rough = ~(misfit <= tolerance + _ROUNDING * abs(rise))
    values = np.empty_like(u)
    for batch in (slice(first, first + _BATCH) for first in range(0, len(u), _BATCH)):
        s = (u[batch] - edges[0]) / step
        i = np.minimum(s.astype(np.intp), count - 1)
        s -= i
        values[batch] = table[i] + s * (slopes[i] + s * (quadratic[i] + s * cubic[i]))
        if rough.any() and len(direct := np.flatnonzero(rough[i])):
            values[batch][direct] = table[i[direct]] + _integrals(f, edges[i[direct]], u[batch][direct], tolerance)
    return offset + values


def _is_affine_in_its_fields(f: Sampled) -> bool:
    """Whether f is a sum of functions of u, each times one field that varies over the domain, or times none."""
    return bool(f.program.run(_DEGREES, [int(np.ndim(field) > 0) for field in f.fields]) <= 1)


def _with_numbers(f: Sampled, values: Array) -> Sampled:
    """f with a number in the place of each field that varies."""
    numbers = iter(values)
    return f.mapped(lambda _: next(numbers))


def _from(f: Sampled, start: float, u: Array) -> Array:
    """The primitive of the formula itself."""
    some = slice(None, None, 1 + len(u) // _BATCH)
    tolerance = _ACCURACY * float(abs(f.at(some)(u[some])).mean() * np.ptp(u))
    if not f.varying:
        return _tabulated(f, start, u, tolerance)
    if not _is_affine_in_its_fields(f):
        batches = (slice(first, first + _BATCH) for first in range(0, len(u), _BATCH))
        return np.concatenate([_integrals(f.at(b), np.full(len(u[b]), start), u[b], tolerance) for b in batches])
    # Each field is set to its own size in turn, so that no term is lost beside the others.
    sizes = np.array([abs(field).max() or 1.0 for field in f.varying])
    base = _tabulated(_with_numbers(f, 0 * sizes), start, u, tolerance)
    terms = (_tabulated(_with_numbers(f, row), start, u, tolerance) - base for row in np.diag(sizes))
    return base + sum(field / size * term for field, size, term in zip(f.varying, sizes, terms))


def primitive(f: Nonlinearity, u: Array) -> Array:
    """The integral from 0 to u at each point, of f as it is cut off."""
    if not len(u):
        return u
    if f.u_range is None:
        return _from(f.f, 0.0, u)
    # Outside the range f is linear, and the midpoint rule is exact. A solution may leave the range by its rounding.
    start, inside = float(np.clip(0.0, *f.u_range)), np.clip(u, *f.u_range)
    f = replace(f, lift=None)
    values = _from(f.f, start, inside)
    if (u != inside).any():
        values += (u - inside) * f.value((u + inside) / 2)
    return values + start * f.value(f.filled(start / 2)) if start else values
