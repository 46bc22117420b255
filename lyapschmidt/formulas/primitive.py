"""The integral of f from 0 to u, at each of many points, for little more than one evaluation of f."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..support.arrays import Array
from .pointwise import Nonlinearity, Sampled

#: A table has this many intervals, and each of them or of any other panel this Gauss rule.
_INTERVALS, (_NODES, _WEIGHTS) = 8192, np.polynomial.legendre.leggauss(4)
#: The way from 0 to a table is also cut into panels that shrink towards each end, down to this share.
_FINEST = 1e-12
#: Whether f separates, and what rule it needs if not, is found at this many points, to this relative accuracy.
_TRIED, _ACCURACY = 500, 1e-7
_MOST_PANELS = 64
#: The points that are looked up together, so that they stay in the cache.
_BATCH = 16384


def _panels(f: Callable[[Array], Array], edges: Array) -> Array:
    half = np.diff(edges) / 2
    return f(edges[:-1, None] + half[:, None] * (1 + _NODES)) @ _WEIGHTS * half


def _tabulated(f: Callable[[Array], Array], u: Array) -> Array:
    """For an f of u alone."""
    edges, shares = np.linspace(u.min(), u.max(), _INTERVALS + 1), np.geomspace(_FINEST, 0.5, _INTERVALS // 8)
    way = edges[0] * np.unique([*shares, *(1 - shares), *np.linspace(0, 1, _INTERVALS // 8)])
    table = np.cumsum([_panels(f, way).sum(), *_panels(f, edges)])
    if not (step := edges[1] - edges[0]):
        return np.full_like(u, table[0])
    # On each interval, the parabola with the table's values and about the right curvature.
    rise, bend = np.diff(table), np.diff(f(edges)) * step / 2
    values = np.empty_like(u)
    for first in range(0, len(u), _BATCH):
        place = (u[first : first + _BATCH] - edges[0]) / step
        interval = np.minimum(place.astype(np.intp), _INTERVALS - 1)
        place -= interval
        values[first : first + _BATCH] = table[interval] + place * (rise[interval] + (place - 1) * bend[interval])
    return values


def _with_numbers(f: Sampled, values: Array) -> Sampled:
    """f with a number in the place of each field that varies."""
    numbers = iter(values)
    return f.mapped(lambda _: next(numbers))


def _separated(f: Nonlinearity, u: Array) -> Array | None:
    """If f is a sum of functions of u, each times a field, the same sum of their primitives."""
    fields, some = f.f.varying, slice(None, None, 1 + len(u) // _TRIED)
    lo, hi = f.u_range or (-np.inf, np.inf)
    if not lo <= 0 <= hi:
        return None
    base, *units = (_with_numbers(f.f, values) for values in np.eye(len(fields) + 1)[:, 1:])
    trial = u[some] * np.random.default_rng(0).random(len(u[some]))
    exact = f.at(some).f(trial)
    combined = base(trial) + sum(field[some] * (unit(trial) - base(trial)) for field, unit in zip(fields, units))
    if not (abs(combined - exact) <= _ACCURACY * abs(exact).mean()).all():
        return None
    constant = _tabulated(base, u)
    return constant + sum(field * (_tabulated(unit, u) - constant) for field, unit in zip(fields, units))


def _by_rule(f: Nonlinearity, u: Array, panels: int) -> Array:
    shares = (np.arange(panels)[:, None] + (1 + _NODES) / 2).ravel() / panels
    return u * sum(weight * f.value(share * u) for share, weight in zip(shares, np.tile(_WEIGHTS, panels))) / panels / 2


def primitive(f: Nonlinearity, u: Array) -> Array:
    """The integral from 0 to u at each point, of f as it is cut off."""
    f = replace(f, lift=None)
    if not len(u):
        return u
    if not f.f.varying:
        return _tabulated(f.value, u)
    if (separated := _separated(f, u)) is not None:
        return separated
    some, panels = slice(None, None, 1 + len(u) // _TRIED), 1
    best = _by_rule(f.at(some), u[some], _MOST_PANELS)
    while abs(_by_rule(f.at(some), u[some], panels) - best).sum() > _ACCURACY * abs(best).sum():
        panels *= 2
    return _by_rule(f, u, panels)
