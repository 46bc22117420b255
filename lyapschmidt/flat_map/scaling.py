"""The scaling of a system: a unit for each unknown, a factor on each equation, and a shift of each operator.

The factors give all the operators one scale of eigenvalues, and the units balance the matrix df/du. The shifts raise
its diagonal entries to one upper bound, so that a single interval of slopes serves all the unknowns. These choices come
from samples. They decide how large the fiber is, and nothing else rests on them.
"""

from dataclasses import replace

import numpy as np

from ..discrete.facet_rule import Rule
from ..discrete.linear_radius import DISTANCES, first_change, some_points
from ..discrete.space import Space
from ..discrete.spectrum import weyl_count
from ..formulas.coupled import Box, Coupled, Scaling
from ..support.arrays import ROUNDING, TINY, Array
from ..support.parallel import extent, from_all_ranks

#: df/du is sampled at so many points of each section, and at so many values of u.
_POINTS, _VALUES = 6, 400
#: Towards an infinite end, the values go out to this multiple of the unknown's size.
_FARTHEST = 1e3
#: Balancing changes a unit by at most this factor, in so many sweeps.
_MOST_BALANCING, _SWEEPS = 16.0, 4
#: The diagonal of df/du is shifted only if at most about this many eigenvalues lie below its largest entry. A large
#: fiber is searched from its lowest modes, among which each unknown should have some.
_FEW_MODES = 10
#: A new offset is sought by this many Newton steps, and is taken only if it lies this many times the unknown's size
#: from the old one.
_NEWTON_STEPS, _FAR_AWAY = 20, 8.0
#: In the choice of the centre, the half-width counts with this weight beside the upper slope.
_WIDTH_COUNTS = 0.05


def power_of_two(z: Array) -> Array:
    """Round positive numbers to powers of 2, by which a product is exact."""
    return 2.0 ** np.round(np.log2(z))


class Samples:
    """A nonlinearity at a few points from all ranks, as a function of u. Making it is collective."""

    def __init__(self, space: Space, f: Coupled, rule: Rule) -> None:
        points = some_points(rule, _POINTS)
        self.sections = from_all_ranks(space.comm, np.searchsorted([z.stop for z in rule.sections], points, "right"))
        """The section of each point."""
        plain = replace(f, scaling=Scaling.none(f.count), lift=(0.0,) * f.count, cut_off=None)
        self._f = plain.mapped(lambda field: from_all_ranks(space.comm, field[points]))

    def _table(self, entries: list[Array], count: int) -> Array:
        return np.stack([np.broadcast_to(z, (count, len(self.sections))) for z in entries], axis=-1)

    def values(self, u: Array) -> Array:
        """Return f for each row of u and each point, with the shape (rows, points, m)."""
        return self._table(self._f.value(u.T[:, :, None]), len(u))

    def slopes(self, u: Array) -> Array:
        """Return df/du for each row of u and each point, with the shape (rows, points, m, m)."""
        return self._table(self._f.slope(u.T[:, :, None]), len(u)).reshape(len(u), -1, u.shape[1], u.shape[1])


def _largest(values: Array, axis: int | tuple[int, ...]) -> Array:
    return np.where(np.isfinite(values), abs(values), 0.0).max(axis=axis, initial=0.0)


def _radius_along(samples: Samples, start: Array, axis: int, box: Box, units: Array) -> float:
    """Return how far one unknown must move to change an eigenvalue of df/du by about its operator's scale, or NaN."""
    steps = np.outer(np.outer(DISTANCES, [-1, 1]), np.eye(len(start))[axis])
    A = samples.slopes(np.clip(start + np.vstack([0 * start, steps]), *box)) / units[:, None]
    # The diagonal entries, and the products of opposite ones, are all that no change of units alters.
    invariants = np.where(np.eye(len(start), dtype=bool), A, A * A.swapaxes(2, 3))
    changes = _largest(invariants[1:] - invariants[0], (1, 2, 3)).reshape(len(DISTANCES), 2).max(axis=1)
    changed = changes > min(1.0, changes.max() / 4)
    return float(DISTANCES[np.argmax(changed)]) if changed.any() and not changed[0] else np.nan


def natural_sizes(samples: Samples, offsets: Array, box: Box, units: Array, given: Array) -> Array:
    """Return a typical size for each unknown, which changes with its units as the unknown does.

    That is the width of its range, or the distance over which it changes df/du, or the size `given` of its boundary
    values. Without those it is its response to the others, or what it takes to move them.
    """
    sizes = np.where(np.isfinite(box[1] - box[0]), box[1] - box[0], np.nan)
    for _ in range(len(sizes)):
        for i in np.flatnonzero(np.isnan(sizes)):
            start = np.clip(offsets + np.nan_to_num(sizes) / 2, *box)
            A, f = _largest(samples.slopes(start[None]), (0, 1)), _largest(samples.values(start[None]), (0, 1))
            moving = np.fmin.reduce(np.where(A[:, i] > 0, sizes * units / A[:, i], np.nan))
            candidates = (
                _radius_along(samples, start, int(i), box, units),
                given[i],
                f[i] / max(units[i], A[i, i]),
                moving,
            )
            sizes[i] = next((z for z in candidates if 0 < z < np.inf), np.nan)
        if np.isnan(sizes).all():
            sizes[0] = 1.0
    return np.nan_to_num(sizes, nan=1.0)


def recentred(samples: Samples, offsets: Array, unanchored: Array, box: Box, units: Array) -> Array:
    """Move the offsets of the unanchored unknowns to where the mean of f vanishes, if that is far away.

    So a temperature in kelvin, with no boundary value and no range, is measured from about its own level.
    """
    u, best, least = offsets.copy(), offsets, np.inf
    for _ in range(_NEWTON_STEPS * bool(unanchored.any())):
        f, A = samples.values(u[None])[0].mean(axis=0)[unanchored], samples.slopes(u[None])[0].mean(axis=0)
        if not (np.isfinite(f).all() and np.isfinite(A).all()):
            break
        best, least = (u.copy(), misfit) if (misfit := np.linalg.norm(f)) < least else (best, least)
        u[unanchored] -= np.linalg.lstsq(A[unanchored][:, unanchored], f, rcond=None)[0]
        u = np.clip(u, *box)
    if np.array_equal(best, offsets):
        return offsets
    sizes = power_of_two(natural_sizes(samples, best, box, units, 0 * offsets))
    return np.where(abs(best - offsets) > _FAR_AWAY * sizes, np.clip(np.round(best / sizes) * sizes, *box), offsets)


def values_in(box: Box, offsets: Array, sizes: Array, farthest: float = _FARTHEST) -> Array:
    """Draw values of u from a box, one to a row: on its faces, evenly inside it, and over many scales."""
    rng, count = np.random.default_rng(0), len(sizes)

    def draws(columns: int, normal: bool = False) -> Array:
        """The unknowns take the same draws in turn, so that those which a symmetry swaps are scaled alike."""
        some = (rng.standard_normal if normal else rng.random)((_VALUES // count, columns))
        return np.vstack([np.roll(some, turn, axis=1) for turn in range(count)])

    lo, hi = np.maximum(box[0], offsets - farthest * sizes), np.minimum(box[1], offsets + farthest * sizes)
    near = offsets + sizes * draws(count, normal=True) * farthest ** (1.5 * draws(1) - 0.5)
    chosen = np.where(draws(1) < 0.5, near, lo + (hi - lo) * (1.4 * draws(count) - 0.2))
    return np.clip(np.where(draws(count) < 0.15, offsets, chosen), lo, hi)


def _balanced(A: Array, sizes: Array) -> Array:
    """Run Osborne's iteration on the magnitudes A of a matrix, within a factor of the natural sizes."""
    A, balanced = A * (1 - np.eye(len(A))), sizes.copy()
    for i in np.tile(np.arange(len(A)), _SWEEPS):
        row, column = A[i] @ balanced, A[:, i] @ (1 / balanced)
        if row and column:
            balanced[i] = np.clip(np.sqrt(row / column), sizes[i] / _MOST_BALANCING, sizes[i] * _MOST_BALANCING)
    return balanced


def scaling_for(space: Space, slopes: Array, sizes: Array, gradient: tuple[Array, Array] | None) -> Scaling:
    """Return the units and the factors, with no shifts.

    Args:
        space: The space, with no scaling.
        slopes: Samples of df/du, with the shape (samples, m, m).
        sizes: The natural sizes.
        gradient: If the system has an energy: the factors on the equations that show it, and a label for each unknown
            that is common to those which are coupled.
    """
    factors = space.units[0] / space.units
    if gradient is None:
        sizes = _balanced(factors[:, None] * _largest(slopes, 0), sizes)
        return Scaling(power_of_two(sizes), factors, 0 * factors)
    weights, labels = gradient
    # The scaled matrix is symmetric if tau_i / sigma_i^2 is the same multiple of the weight for all coupled unknowns.
    symmetric = np.sqrt(factors / weights)
    multiples = np.exp(np.bincount(labels, np.log(sizes / symmetric)) / np.bincount(labels))[labels]
    rounded = power_of_two(symmetric * multiples)
    exact = weights * rounded**2
    first = np.unique(labels, return_index=True)[1][labels]
    return Scaling(rounded, exact * (factors / exact)[first], 0 * factors)


def keeps_symmetry(scaling: Scaling, gradient: tuple[Array, Array] | None) -> bool:
    """Say whether a scaling makes df/du symmetric, given the system's own factors as for `scaling_for`."""
    if gradient is None:
        return False
    multiples = scaling.of_energies / gradient[0]
    return all(np.ptp(np.log(multiples[gradient[1] == label])) <= ROUNDING for label in gradient[1])


def scaled_matrices(slopes: Array, scaling: Scaling) -> Array:
    """Return the finite ones among some samples of df/du, scaled and shifted."""
    A = scaling.of_equations[:, None] * slopes * scaling.sizes + np.diag(scaling.shifts)
    return A[np.isfinite(A).all(axis=(1, 2))]


def with_shifts(space: Space, scaling: Scaling, slopes: Array, aligns: bool) -> Scaling:
    """Add the shifts. An unknown with no Dirichlet dof gets at least its eigenvalues' scale. Collective."""
    units = space.units * scaling.factors
    counts = space.components.split(np.ones(len(space.dofs.boundary)), space.dofs.boundary)
    unanchored = extent(space.comm, np.array([list(map(len, counts))], dtype=float))[1] == 0
    tops = np.diagonal(scaled_matrices(slopes, scaling), axis1=1, axis2=2).max(axis=0, initial=-1 / TINY)
    few = weyl_count(space, tops.max() * space.unit / units.min()) <= _FEW_MODES
    shifts = np.minimum(tops.max() - tops, _FEW_MODES * units.max()) if aligns and few else 0 * units
    shifts = np.round(shifts / units.min(), 2) * units.min()
    return replace(scaling, shifts=shifts + max(np.max(unanchored * units - shifts), 0.0))


def best_centre(matrices: Array, unit: float) -> tuple[float, float]:
    """Return about the centre for which centre + max |A - centre| is least, for some matrices A, and that radius."""
    eigenvalues = np.linalg.eigvalsh(matrices + matrices.swapaxes(1, 2)) / 2
    middle, half_width = (eigenvalues.max() + eigenvalues.min()) / 2, np.ptp(eigenvalues) / 2
    centres = middle - max(half_width, unit) * np.append(0.0, np.geomspace(0.03, 30.0, 16))
    identity = np.eye(matrices.shape[1])
    radii = np.array([np.linalg.norm(matrices - centre * identity, 2, axis=(1, 2)).max() for centre in centres])
    best = np.argmin(centres + (1 + _WIDTH_COUNTS) * radii)
    return float(centres[best]), float(radii[best])


def linear_radius(space: Space, samples: Samples, offsets: Array, box: Box) -> float:
    """Return the maximum norm of v at which the scaled df/du has changed appreciably, in a scaled space."""
    count, scaling = len(offsets), space.scaling
    rays = np.vstack([np.eye(count), np.ones(count)])
    steps = np.multiply.outer(DISTANCES, np.vstack([rays, -rays])).reshape(-1, count)
    A = samples.slopes(np.clip(offsets + scaling.sizes * np.vstack([0 * offsets, steps]), *box))
    A = scaling.of_equations[:, None] * A * scaling.sizes
    changes = _largest(A[1:] - A[0], (1, 2, 3)).reshape(len(DISTANCES), -1).max(axis=1)
    return first_change(space, DISTANCES, np.nan_to_num(A[0]), changes)
