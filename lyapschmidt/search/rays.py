"""Starts on rays: a direction z is scaled until the equation holds along it, z' R(base + s z) = 0.

That is the Galerkin method with one function, or for a superlinear f the projection on Nehari's manifold. So a start
takes its size from the equation, and not from the width of the range.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from ..nonlinear.roots import ACCURACY, Root
from ..nonlinear.system import EllipticSystem, Linearisation
from ..support.arrays import Array, lengths
from .descent import descend
from .driver import FAR_OUT, SystemSearch
from .homotopy import with_mixtures

#: A ray is tried at these multiples of the size of its base.
_NEAR_MULTIPLES = np.geomspace(0.1, 3e3, 36)
#: The whole ray adds the decades on both sides. A root of u, which is nowhere nearly linear, balances far below them.
_ALL_MULTIPLES = np.concatenate([np.geomspace(1e-7, 1e-2, 6), _NEAR_MULTIPLES, np.geomspace(1e4, 1e30, 27)])
#: A random direction mixes up to this many of the low modes, and two more for each unit of the highest Morse index.
_MODES = 5
#: The fractions of the random starts that are bumps in the place of modes, that leave a known root, and that descend.
_BUMPS, _FROM_KNOWN, _DESCENDING = 0.35, 0.4, 0.12
#: Where the search has a `Box`, this fraction of the random starts comes from that.
_FROM_BOX = 0.65
#: The most bumps in a start.
_MOST_BUMPS = 3
#: A random bump decays as under a reaction of up to this many times the first eigenvalue.
_SHARPEST = 300.0
#: A random node is the one at which a plane wave with up to this many radians across the domain is highest.
_WAVES = 1e4
#: A function is localised if its mean square is below this fraction of its greatest square.
_LOCALISED = 0.1


def on_ray(search: SystemSearch, base: Array, direction: Array, whole: bool = False) -> Iterator[Array]:
    """Yield the points of a ray, within the range, at which the residual's component along it changes sign.

    The nearest comes first, and the ray is followed only as far as points are asked for.
    """
    system = search.system
    direction = direction * max(system.scale, system.largest(base)) / system.largest(direction)
    multiples = _ALL_MULTIPLES if whole else _NEAR_MULTIPLES

    def sign_at(multiple: float) -> float:
        return np.sign(system.dot(direction, system.residual(base + multiple * direction)))

    after = sign_at(multiples[0])
    for lo, hi in itertools.pairwise(multiples):
        if system.excess(base + lo * direction) > FAR_OUT:
            return
        before, after = after, sign_at(hi)
        if before and before * after <= 0:
            while hi > 2 * lo:
                middle = np.sqrt(lo * hi)
                lo, hi = (middle, hi) if sign_at(middle) == before else (lo, middle)
            yield base + np.sqrt(lo * hi) * direction


def _from_nearest_on_ray(search: SystemSearch, base: Array, direction: Array) -> None:
    if (start := next(on_ray(search, base, direction), None)) is not None:
        search.attempt(start)


def _highest_index(search: SystemSearch) -> int:
    """Where there is no inertia, each root that has been found stands for a further mode."""
    indices = [root.morse_index for root in search.inside if root.morse_index is not None]
    return max(indices, default=min(len(search.inside), _MODES)) + (len(search.box.masks) - 1 if search.box else 0)


def along_the_first_mode(search: SystemSearch) -> Iterator[None]:
    """Start from every multiple of the first mode that balances, however small or large. Descend from it too."""
    for sign in (1, -1):
        for start in on_ray(search, 0 * search.modes[0], sign * search.modes[0], whole=not search.solutions.period):
            search.attempt(start)
            descend(search, start)
            yield


def along_the_modes(search: SystemSearch) -> Iterator[None]:
    """Start on each mode, both ways, up to a little beyond the highest Morse index that has been met."""
    if search.is_exhausted() and not any(root.near_singular for root in search.solutions):
        return
    zero, numbered = np.zeros_like(search.modes[0]), with_mixtures(search, search.eigenvalues, search.modes)
    directions = (sign * z for number, z in numbered if number <= _highest_index(search) + 1 for sign in (1, -1))
    for direction in search.inequivalent(zero, directions):
        _from_nearest_on_ray(search, zero, direction)
        yield


def _stable_roots(search: SystemSearch) -> list[Root]:
    return [root for root in search.inside if not root.morse_index and not root.near_singular]


def _point_source(system: EllipticSystem, score: Array) -> Array:
    """Return the vector that is 1 at the nodes whose score is highest, and 0 at the others."""
    positive = score + 2 * system.largest(score)
    return 1.0 * (positive >= (1 - ACCURACY) * system.largest(positive))


def _bump(system: EllipticSystem, jacobian: Linearisation, sources: Array) -> Array:
    """Return J^-1 M J^-1 of point sources. For a positive J that is a smooth peak at each, as wide as J's decay."""
    return jacobian.solve(system.mass(jacobian.solve(sources)))


def spikes(search: SystemSearch) -> Iterator[None]:
    """Start from a narrow peak on each stable root: at the centre of the domain, and in each of its corners.

    A spike feels the boundary so faintly that Newton's method hardly moves it. It rests where the distance from the
    boundary is greatest or, on an insulated boundary, where the curvature is (Ni and Takagi).
    """
    system = search.system
    ones, axes = np.ones_like(search.modes[0]), system.nodes.T
    volume = system.norm(ones) ** 2
    offsets = axes.T - system.dot(axes, system.mass(ones)) / volume
    used = [axis for axis in offsets.T if system.largest(axis)]
    corners = [np.dot(signs, used) for signs in itertools.product((1, -1), repeat=len(used)) if used]
    fresh = [root for root in _stable_roots(search)[:_MOST_BUMPS] if id(root) not in search.spiked]
    search.spiked.update(map(id, fresh))
    for root, score in itertools.product(fresh, [-lengths(offsets), *corners]):
        bump = _bump(system, system.linearise(root.v), _point_source(system, score))
        if system.norm(bump) ** 2 < _LOCALISED * volume * system.largest(bump) ** 2:
            for sign in (1, -1):
                _from_nearest_on_ray(search, root.v, sign * bump)
                yield


def _random_direction(search: SystemSearch) -> Array:
    """Draw a few bumps, or a mixture of low modes. The draws must not depend on how many nodes a rank has."""
    system, rng, stable = search.system, search.rng, _stable_roots(search)
    if stable and rng.random() < _BUMPS:
        phases = _WAVES * system.nodes / system.largest(system.nodes.ravel())
        scores = [np.sin(phases @ rng.random(phases.shape[1])) for _ in range(rng.integers(_MOST_BUMPS) + 1)]
        sources = rng.choice([-1, 1], len(scores)) @ np.array([_point_source(system, score) for score in scores])
        if system.largest(sources):  # two on one node may cancel
            jacobian = system.linearise(stable[0].v, mass_shift=search.eigenvalues[0] * _SHARPEST ** rng.random())
            return _bump(system, jacobian, sources)
    modes = search.modes[: _MODES + 2 * _highest_index(search)]
    modes = modes[rng.permutation(len(modes))[: round(len(modes) ** rng.random())]]
    return rng.standard_normal(len(modes)) @ modes


def random_start(search: SystemSearch) -> None:
    """Start on a random ray, from 0 or from a known root."""
    system, rng = search.system, search.rng
    base = np.zeros_like(search.modes[0])
    if search.inside and rng.random() < _FROM_KNOWN:
        base = search.inside[rng.integers(len(search.inside))].v
    if search.box and rng.random() < _FROM_BOX:
        start = search.box.start(system, search.modes, base, rng)
    else:
        direction = _random_direction(search)
        size = max(system.scale, system.largest(base)) * rng.choice(_NEAR_MULTIPLES[: len(_NEAR_MULTIPLES) // 2])
        starts = list(on_ray(search, base, direction)) or [base + size * direction / system.largest(direction)]
        start = starts[rng.integers(len(starts))]
    if rng.random() < _DESCENDING:
        descend(search, start)
    else:
        search.attempt(start)
