"""Multistart: a search for all the zeros of a map that is cheap to evaluate. It is thorough, but proves nothing."""

from collections.abc import Callable

import numpy as np

from ..fiber.scales import Scales, directions
from ..fiber.scan import near_zeros, scan
from ..nonlinear.batched import ANY, IN_VALLEY, distinct, iterate, newton_steps, settled
from ..nonlinear.reduced import Points, ReducedMap
from ..support.arrays import Array, lengths, matvec
from .driver import STEPS

#: The relative accuracy of the zeros, and the relative distance within which two count as one.
TOLERANCE, SAME = 1e-5, 1e-3

#: A least value of |r| below this fraction of its natural size may be a pair of zeros of a map nearby.
_NEAR_MISS = 0.2
#: This many near misses are kept, beside two for each dimension. Each may cost a solve on the mesh.
_MISSES = 2
#: A continuum, or a valley that the model has roughened, would give new zeros without end. So zeros whose Jacobian
#: is near-singular are not progress, and only so many orbits of each index are kept.
_MOST_FLAT = 12
#: For an effort of 1: the most batches of starts in one run, and the random starts in a batch for each dimension.
_MOST_BATCHES, _STARTS_PER_DIM = 40, 8
#: With no energy there is no saddle search, so this many times as many batches must find nothing new.
_WITH_NO_ENERGY = 3
#: The fraction of the random starts that go to the nearest zero, and not to one of a given index.
_ANY_INDEX = 0.6
#: Saddle searches leave this many zeros at once, along this many of their least eigenvectors, in this many batches in a
#: row.
_ZEROS_AT_ONCE, _AXES, _BATCHES_IN_A_ROW = 4, 6, 6
#: Starts are placed between the pairs of at most this many zeros.
_MOST_NEIGHBOURS = 100

# These are fractions of a point's size.
#: How far from a known zero the random starts near it lie, and those of a saddle search.
_SPREADS, _STEP_OFF = (0.02, 0.2, 0.6), 0.15
#: The first trust region: from an earlier zero, for a saddle search, and from a random start.
_RADIUS_AGAIN, _RADIUS_SADDLE, _RADIUS_RANDOM = 0.1, 0.2, 0.5
#: A run that heads this close to a zero has met it. That shrinks with a singular value below this fraction of the
#: width.
_CAPTURE, _REGULAR = 10 * SAME, 0.1
#: Two near misses this close are one; and so are a zero and what a symmetry or a change of the model makes of it.
_SAME_MISS, _MOVED = 0.1, 0.02


class MultiStart:
    """Rounds of Newton runs from random starts, and of saddle searches that leave each zero along its eigenvectors.

    Args:
        f: The map.
        scales: The distances between which its zeros are sought.
        rng: The source of the random starts.
        pause: Is called before each batch of runs, with about the fraction of the zeros that have been explored.
        symmetries: Orthogonal matrices that about commute with f, the identity among them. The neighbours of only one
            zero of each orbit are then sought.
    """

    def __init__(
        self,
        f: ReducedMap,
        scales: Scales,
        rng: np.random.Generator,
        pause: Callable[[float], None] = lambda fraction: None,
        symmetries: Array | None = None,
    ) -> None:
        self._f, self._scales, self._pause = f, scales, pause
        self._rng = rng
        self._symmetries = np.eye(f.dim)[None] if symmetries is None else symmetries
        self._zeros = self._misses = f.evaluate(np.zeros((1, f.dim))).bare()[:0]
        self._explored = np.zeros(0, dtype=bool)
        self._visited = self._middles = np.empty((0, f.dim))
        self._sharp = self._batches = 0
        self.explored_radius = 0.0
        """An earlier search has covered this distance from 0. A run that heads there ends."""

    def run(self, effort: float) -> tuple[Points, Points]:
        """The zeros found so far, and a few near misses. The map may have been improved since the last run."""
        f, earlier = self._f, Points.joined([self._zeros, self._misses])
        self._zeros = self._misses = earlier[:0]
        if len(earlier):
            self._descend(earlier.t, _RADIUS_AGAIN * self._size(earlier.t))
        if f.dim == 1:
            self._descend(*near_zeros(scan(f, self._scales)))
        idle, patience = 0, effort * (f.dim > 1) * (1 if f.symmetric else _WITH_NO_ENERGY)
        self._batches = int(_MOST_BATCHES * effort)
        while (idle < patience or (patience >= 1 and f.symmetric and not self._explored.all())) and self._batches > 0:
            before = self._sharp
            self._random_starts(int(np.ceil(_STARTS_PER_DIM * f.dim * min(effort, 1))))
            if effort >= 1 and f.symmetric:
                self._explore()
            if effort >= 1:
                self._between_neighbours()
            idle = idle + 1 if self._sharp == before else 0
        misses = self._misses[np.argsort(lengths(self._misses.r) / self._size(self._misses.t))]
        apart = distinct(misses.t, _SAME_MISS * self._size(misses.t), self._zeros.t)
        self._misses = misses[apart[: _MISSES + 2 * f.dim]]
        return self._zeros, self._misses

    def _folded(self, t: Array) -> Array:
        """Return for each row the image that stands for its whole orbit: the farthest in a fixed direction."""
        direction = np.sqrt(np.arange(1.0, 1 + self._f.dim))
        return matvec(self._symmetries[np.argmax(t @ (direction @ self._symmetries).T, axis=1)], t)

    def _one_of_each_orbit(self, t: Array, radii: Array) -> Array:
        """Return the rows that lie farther than their radius from the images of the earlier ones."""
        if len(self._symmetries) == 1:
            return np.arange(len(t))
        return np.array(distinct(self._folded(t), radii, t[:0]), dtype=int)

    def _is_visited(self, t: Array) -> Array:
        near = lengths(self._folded(t)[:, None] - self._visited) <= _MOVED * self._size(t)[:, None]
        return near.any(axis=1) | (lengths(t) < self.explored_radius)

    def _size(self, t: Array) -> Array:
        return np.maximum(lengths(t), self._scales.inner)

    def _random_starts(self, count: int) -> None:
        """Start at random: over all scales, and among the zeros found."""
        rng, dim, known = self._rng, self._f.dim, self._zeros.t
        distance = np.exp(rng.uniform(np.log(self._scales.inner / 2), np.log(2 * self._scales.outer), count))
        t = rng.standard_normal((count, dim)) * distance[:, None] / np.sqrt(dim)
        if len(known):
            # A zero with some coordinates reversed is the image of one under a symmetry of the domain, if there is any.
            centres = known[rng.integers(len(known), size=count // 2)]
            spread = self._size(centres) * rng.choice(_SPREADS, len(centres)) / np.sqrt(dim)
            t[: len(centres)] = centres * rng.choice([1, 1, -1], centres.shape)
            t[: len(centres)] += rng.standard_normal(centres.shape) * spread[:, None]
        index = np.where(rng.random(count) < _ANY_INDEX, ANY, rng.integers(dim + 1, size=count))
        self._descend(t, _RADIUS_RANDOM * self._size(t), index)

    def _explore(self) -> None:
        """Seek the saddles one index above and below each new zero, as zeros of a gradient are joined that way."""
        for _ in range(_BATCHES_IN_A_ROW):
            # The flat zeros come last, so that a valley full of them does not starve the rest.
            fresh = np.flatnonzero(~self._explored)
            fresh = fresh[np.argsort(-newton_steps(self._zeros[fresh])[1], kind="stable")]
            t = self._zeros.t[fresh]
            fresh = fresh[self._one_of_each_orbit(t, _MOVED * self._size(t))][:_ZEROS_AT_ONCE]
            if not len(fresh) or self._batches <= 0:
                return
            self._explored[fresh] = True
            zeros = self._zeros[fresh]
            self._visited = np.vstack([self._visited, self._folded(zeros.t)])
            if len(self._symmetries) > 1:
                self._explored |= self._is_visited(self._zeros.t)
                self._take_in_images(zeros.t)
            starts, indices = [-zeros.t], [np.full(len(zeros), ANY)]  # an odd f has its zeros in pairs
            for t, S, size in zip(zeros.t, zeros.S, self._size(zeros.t)):
                values, axes = np.linalg.eigh(S)
                index, least = int(np.sum(values < 0)), np.argsort(abs(values))[:_AXES]
                both_ways = directions(len(least), 2 * len(least), self._rng) @ axes.T[least]
                starts.append(t + _STEP_OFF * size * both_ways)
                indices.append(np.repeat(np.where(values[least] < 0, index - 1, index + 1), 2))
            self._descend(np.vstack(starts), _RADIUS_SADDLE * self._size(np.vstack(starts)), np.concatenate(indices))

    def _take_in_images(self, t: Array) -> None:
        images = (t @ self._symmetries.swapaxes(1, 2)).reshape(-1, self._f.dim)
        if len(images := images[distinct(images, _MOVED * self._size(images), self._zeros.t)]):
            known = len(self._zeros)
            self._batches += 1  # they are few and near
            self._descend(images, _RADIUS_AGAIN * self._size(images))
            added = self._zeros.t[known:]
            self._explored[known:] |= lengths(added[:, None] - images).min(axis=1) <= _SAME_MISS * self._size(added)

    def _between_neighbours(self) -> None:
        """Start halfway between two zeros that have no other between them, where a mountain pass may lie.

        A saddle search can miss one where an eigenvalue of S is multiple, since its eigenvectors are then arbitrary.
        """
        t = self._zeros.t[:_MOST_NEIGHBOURS]
        first, second = np.triu_indices(len(t), 1)
        S = self._zeros.S[: len(t)]
        index = np.sum(np.linalg.eigvalsh(S) < 0, axis=1) if self._f.symmetric else np.linalg.slogdet(S)[0]
        alike = index[first] == index[second]
        first, second = first[alike], second[alike]
        middles, reach = (t[first] + t[second]) / 2, lengths(t[first] - t[second]) / 2
        folded = self._folded(middles)
        nearest = [
            lengths(a[:, None] - b).min(axis=1, initial=np.inf) for a, b in ((middles, t), (folded, self._middles))
        ]
        chosen = np.flatnonzero(np.minimum(*nearest) > reach / 2)
        chosen = chosen[self._one_of_each_orbit(middles[chosen], reach[chosen] / 2)]
        if len(chosen := chosen[: _STARTS_PER_DIM * self._f.dim]):
            self._middles = np.vstack([self._middles, folded[chosen]])
            self._descend(middles[chosen], reach[chosen])

    def _descend(self, t: Array, radius: Array, index: Array | None = None) -> None:
        self._pause(float(self._explored.sum()) / (len(self._explored) + 1))
        self._batches -= 1
        f, known = self._f, self._zeros.t
        capture = _CAPTURE * self._size(known) * np.minimum(1, newton_steps(self._zeros)[1] / (_REGULAR * f.width))
        goals = np.vstack([known, np.zeros(f.dim)]), np.append(capture, self.explored_radius or -1.0)
        ends, absorbed = iterate(f, f.evaluate(t), radius, TOLERANCE, STEPS + 2 * f.dim, index, goals)
        ends = ends[~absorbed].bare()
        converged = settled(ends, TOLERANCE) | (lengths(newton_steps(ends)[0]) <= TOLERANCE**2 * self._scales.inner)
        self._add(ends[converged])
        close = lengths(ends.r) < _NEAR_MISS * f.width * np.minimum(ends.size, self._scales.outer)
        self._misses = Points.joined([self._misses, ends[close & ~converged]])

    def _add(self, new: Points) -> None:
        f, known = self._f, self._zeros.t
        zeros = Points.joined([self._zeros, new[distinct(new.t, SAME * self._size(new.t), known)]])
        values = np.linalg.eigvalsh(zeros.S) if f.symmetric else np.linalg.eigvals(zeros.S).real
        flat = abs(values).min(axis=1) < IN_VALLEY / 2 * f.width
        alike = flat[:, None] & ((values < 0).sum(axis=1)[:, None] == np.arange(f.dim + 1))
        is_first = np.isin(np.arange(len(zeros)), self._one_of_each_orbit(zeros.t, _MOVED * self._size(zeros.t)))
        place_among_alike = (np.cumsum(alike & is_first[:, None], axis=0) * alike).sum(axis=1)
        self._zeros = zeros[place_among_alike <= _MOST_FLAT] if f.dim > 1 else zeros
        self._sharp = int(np.sum(~flat & (lengths(zeros.t) >= self.explored_radius)))
        # A zero that has only moved with the model has been explored already.
        self._explored = np.append(self._explored[: len(known)], self._is_visited(self._zeros.t[len(known) :]))
