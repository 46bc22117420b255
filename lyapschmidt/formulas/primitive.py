"""The antiderivative of f in u at many points, by adaptive Gauss-Legendre quadrature and Hermite interpolation.

The cost is little more than that of one evaluation of f. Only differences of energies mean anything, and the
antiderivative can exceed them by many orders of magnitude, as it does for a temperature in kelvin. So the tolerance is
relative to mean |f| times the spread of u in the solution, and not to the antiderivative itself.
"""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..support.arrays import EPS, TINY, Array
from .intervals import Interval
from .pointwise import Nonlinearity
from .program import BATCH, NUMBERS
from .sampled import Sampled


@functools.cache
def _gauss_rule(count: int) -> Array:
    """Return the nodes and the weights of the Gauss-Legendre rule on [0, 1], as two rows."""
    return (np.polynomial.legendre.leggauss(count) + np.array([[1.0], [0.0]])) / 2


#: The tolerance on the error of a panel, as a fraction of mean |f| times (max u - min u).
_TOLERANCE = 1e-9
#: The rounding error of a panel's integral, relative to the size of its terms and to the effect of rounding its nodes.
_ROUNDING = 64 * EPS
#: The 4-point Gauss-Legendre rule on [0, 1]. `_ALL_NODES` adds its nodes on each half, and then the two ends.
_NODES, _WEIGHTS = _gauss_rule(4)
_ALL_NODES = np.concatenate([_NODES, _NODES / 2, (1 + _NODES) / 2, [0.0, 1.0]])
#: The matrix that extrapolates from the 12 Gauss nodes to the two ends, by the least-squares polynomial of degree 7.
_TO_ENDS = np.vander([-1.0, 1.0], 8) @ np.linalg.pinv(np.vander(2 * _ALL_NODES[:-2] - 1, 8))
#: A panel may hide a peak between its nodes if the enclosure of f is this many times wider than the values at them.
_HIDDEN = 8.0
#: Limits on the work: the bisections of one panel, the panels for each integral, and the panels beyond those.
_MOST_HALVINGS, _MOST_PANELS_EACH, _MOST_PANELS = 60, 16, 50_000
#: An interpolation table has one interval for this many points, with the number of intervals clipped to these limits.
_POINTS_PER_INTERVAL, _INTERVALS = 16, (4, 2048)
#: A polynomial in u of up to this degree is integrated exactly, by one Gauss rule.
_HIGHEST_DEGREE = 9
#: An arithmetic of degrees, for telling whether an expression is a polynomial in some inputs. Infinity stands for
#: any dependence on them other than by sums and products.
_DEGREES: dict[str, Callable[..., float]] = {
    **dict.fromkeys(NUMBERS, lambda *degrees: np.inf if any(degrees) else 0),
    "add": max,
    "multiply": lambda a, b: a + b,
    "whole_power": lambda a, n: a * n if n > 0 else np.inf if a else 0,
    "branch": lambda z, a, b: np.inf if z else max(a, b),
}


def _integrals(f: Sampled, lo: Array, hi: Array, tolerance: float) -> Array:
    """Integrate f at its i-th point over u from lo[i] to hi[i], by Gauss-Legendre on adaptively bisected panels.

    A panel is accepted if the rule on it agrees with the rule on its halves, and if neither the interval enclosure of f
    nor the values at its ends suggest a feature that the nodes have missed.
    """
    sums, owner = np.zeros(len(lo)), np.arange(len(lo))
    most_panels = _MOST_PANELS + _MOST_PANELS_EACH * len(lo)
    for halvings_left in range(_MOST_HALVINGS, -1, -1):
        here = f.at(owner)
        width = hi - lo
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
        unresolved = (abs(halved - whole) > allowed) | (np.maximum(unseen, at_ends) * abs(width) > allowed)
        if not halvings_left or 2 * unresolved.sum() > most_panels:
            unresolved[:] = False
        sums += np.bincount(owner[~unresolved], halved[~unresolved], len(sums))
        if not unresolved.any():
            break
        middle = (lo + width / 2)[unresolved]
        owner = np.tile(owner[unresolved], 2)
        lo, hi = np.append(lo[unresolved], middle), np.append(middle, hi[unresolved])
    return sums


def _tabulated(f: Sampled, start: float, u: Array, tolerance: float) -> Array:
    """Integrate an f that does not depend on x from `start` to each u, by cubic Hermite interpolation in a table.

    On an interval of the table where the cubic misses the tolerance at the midpoint, the integral is computed directly.
    """
    count = int(np.clip(len(u) // _POINTS_PER_INTERVAL, *_INTERVALS))
    nodes = np.linspace(u.min(), u.max(), 2 * count + 1)
    offset, *pieces = _integrals(f, np.append(start, nodes[:-1]), nodes, tolerance)
    edges, step = nodes[::2], nodes[2] - nodes[0]
    if not step:
        return np.full_like(u, offset)
    rise = np.add(pieces[::2], pieces[1::2])
    table = np.append(0.0, np.cumsum(rise))
    slopes = f(edges) * step
    quadratic, cubic = 3 * rise - 2 * slopes[:-1] - slopes[1:], slopes[:-1] + slopes[1:] - 2 * rise
    misfit = abs(slopes[:-1] / 2 + quadratic / 4 + cubic / 8 - pieces[::2])
    misfit += abs(slopes[:-1] + quadratic + 0.75 * cubic - f(nodes[1::2]) * step) / 4
    unresolved = ~(misfit <= tolerance + _ROUNDING * abs(rise))
    values = np.empty_like(u)
    for batch in (slice(first, first + BATCH) for first in range(0, len(u), BATCH)):
        s = (u[batch] - edges[0]) / step
        i = np.minimum(s.astype(np.intp), count - 1)
        s -= i
        values[batch] = table[i] + s * (slopes[i] + s * (quadratic[i] + s * cubic[i]))
        if unresolved.any() and len(direct := np.flatnonzero(unresolved[i])):
            values[batch][direct] = table[i[direct]] + _integrals(f, edges[i[direct]], u[batch][direct], tolerance)
    return offset + values


def _is_affine_in_its_fields(f: Sampled) -> bool:
    """Tell whether f = f_0(u) + sum_j c_j(x) f_j(u), where the c_j are its varying fields."""
    return bool(f.program.run(_DEGREES, [int(np.ndim(field) > 0) for field in f.fields]) <= 1)


def _with_numbers(f: Sampled, values: Array) -> Sampled:
    """Return f with a number in the place of each varying field."""
    numbers = iter(values)
    return f.mapped(lambda _: next(numbers))


def _of_polynomial(f: Sampled, start: float, u: Array, degree: int) -> Array:
    (nodes, weights), values = _gauss_rule(degree // 2 + 1), np.empty_like(u)
    for batch in (slice(first, first + BATCH) for first in range(0, len(u), BATCH)):
        here, width = f.at(batch), u[batch] - start
        values[batch] = width * sum(weight * here(start + node * width) for node, weight in zip(nodes, weights))
    return values


def _antiderivative(f: Sampled, start: float, u: Array) -> Array:
    """Integrate the formula of f, with no continuation, from `start` to u[i] at the i-th point."""
    if (degree := f.program.run(_DEGREES, [int(field is None) for field in f.fields])) <= _HIGHEST_DEGREE:
        return _of_polynomial(f, start, u, int(degree))
    some = slice(None, None, 1 + len(u) // BATCH)
    tolerance = _TOLERANCE * float(abs(f.at(some)(u[some])).mean() * np.ptp(u))
    if not f.varying:
        return _tabulated(f, start, u, tolerance)
    if not _is_affine_in_its_fields(f):
        batches = (slice(first, first + BATCH) for first in range(0, len(u), BATCH))
        return np.concatenate([_integrals(f.at(b), np.full(len(u[b]), start), u[b], tolerance) for b in batches])
    # Each field is set to its own size in turn, so that no term is lost beside the others.
    sizes = np.array([abs(field).max() or 1.0 for field in f.varying])
    base = _tabulated(_with_numbers(f, 0 * sizes), start, u, tolerance)
    terms = (_tabulated(_with_numbers(f, row), start, u, tolerance) - base for row in np.diag(sizes))
    return base + sum(field / size * term for field, size, term in zip(f.varying, sizes, terms))


def primitive(f: Nonlinearity, u: Array) -> Array:
    """Integrate f from 0 to u[i] at the i-th point, with f continued by its tangents outside `u_range`."""
    if not len(u):
        return u
    if f.u_range is None:
        return _antiderivative(f.f, 0.0, u)
    # Outside the range f is linear, and the midpoint rule is exact. A solution may leave the range by its rounding.
    start, inside = float(np.clip(0.0, *f.u_range)), np.clip(u, *f.u_range)
    f = replace(f, lift=None)
    values = _antiderivative(f.f, start, inside)
    if (u != inside).any():
        values += (u - inside) * f.value((u + inside) / 2)
    return values + start * f.value(f.filled(start / 2)) if start else values
