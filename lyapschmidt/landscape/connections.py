"""The connections between the solutions of a problem: which orbits are tried, and their images under the symmetries."""

import itertools
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from ..decomposition.eigenpairs import eigenpairs
from ..decomposition.split import IDecomposition
from ..discrete.factorisation import can_factorise, why_no_factorisation
from ..discrete.mesh_system import MeshSystem
from ..fiber.walker import FiberWalker
from ..flat_map.energy import energy
from ..flat_map.map import FlatMap
from ..flat_map.period import period_in_u
from ..records.connections import Connection, shifted
from ..records.solutions import Solution, once_for_each_family
from ..support.arrays import Array, lengths
from ..support.errors import InputError
from ..support.progress import Monitor
from ..symmetry.action import Fit
from ..symmetry.exact import ExactSymmetries
from ..symmetry.representation import Group
from ..symmetry.vertical import with_invariant_modes
from .orbits import LEAVES, ROUGH, STALLS, UNLISTED, Descent, Orbit, Target

#: An orbit starts at this fraction of its source's distance from the nearest other solution.
_START = 0.02
#: An orbit from a saddle of index one is followed with each of these tolerances in turn, until two in a row agree.
_TOLERANCES = ROUGH / 2, ROUGH / 8, ROUGH / 32
#: The number of orbits that start from a circle in the plane of two unstable modes.
_ON_A_CIRCLE = 8
#: For an effort of 1, the orbits from higher indices may take this many nominal seconds.
_MOST_WORK = 20.0
#: A symmetry fixes a solution or a mode if it moves it by a fraction below `_ASYMMETRIES` times the mesh's asymmetry
#: plus `_SYMMETRIC`.
_ASYMMETRIES, _SYMMETRIC = 10.0, 1e-4
#: Two directions count as the same within this relative distance.
_SAME_DIRECTION = 0.1
#: The most states that a connection keeps.
_STATES = 15

MORE_EFFORT = "More effort (--effort) allows further orbits."
_ENDINGS = {
    LEAVES: "leaves u_range, or grows without bound",
    UNLISTED: "ends at no listed solution",
    STALLS: "could not be followed to its end",
}


def check_scope(F: FlatMap) -> None:
    """Raise an `InputError` unless the orbits of this map's flow can be followed."""
    if not F.is_plain or F.terms.mass is not None:
        raise InputError("connections are followed only for one semilinear equation with linear boundary conditions")


class Landscape:
    """Follows the orbits between some solutions of a walker's problem. Every call is collective."""

    def __init__(self, walker: FiberWalker, solutions: Sequence[Solution], effort: float, monitor: Monitor) -> None:
        space, F = walker.split.space, walker.solver.F
        check_scope(F)
        if not can_factorise(space.dofs, space.dim):
            raise InputError(f"the connections need the Jacobian factorised, and {why_no_factorisation(space.comm)}")
        self._monitor, self._most_work = monitor, effort * _MOST_WORK
        # An orbit may pass values that no solution reaches, so f is cut off by the user's range alone.
        equation = walker.solver.equation(walker.source)
        split = IDecomposition.lowest(F, max(walker.split.positions.stop, 1))
        self._walker, self._action, _ = with_invariant_modes(walker.on(equation, split), [Fit(ExactSymmetries(walker))])
        self._system, self._split, self._group = MeshSystem(equation), self._walker.split, self._action.group
        self._motions = Group(self._group.matrices[:1], self._group.generators)
        self._period = period_in_u(F)
        self._listed = {number - 1: s for number, s in once_for_each_family(solutions)}
        self._v = {n: equation.unknowns(s.u) for n, s in self._listed.items()}
        self._t = {n: self._split.coordinates(v[None])[0] for n, v in self._v.items()}
        distances = {n: [self._distance(n, v) for other, v in self._v.items() if other != n] for n in self._v}
        self._scale = max([*itertools.chain(*distances.values()), 0.0]) or equation.l2_scale
        self._targets = {n: self._target(n, min(distances[n], default=self._scale)) for n in self._v}
        self.connections: list[Connection] = []
        self.notes: list[str] = []

    def _index(self, position: int) -> int:
        s = self._listed[position]
        return s.morse_index if s.transverse_index is None else s.transverse_index

    def _shift(self, position: int, v: Array) -> float:
        """Return the multiple of f's period in u that takes a solution nearest to v, or 0 if there is no period."""
        if self._period is None:
            return 0.0
        weights = self._system.mass(ones := np.ones_like(v))
        mean = self._system.dot(weights, v - self._v[position]) / self._system.dot(weights, ones)
        return self._period * round(mean / self._period)

    def _distance(self, position: int, v: Array) -> float:
        v = v - self._shift(position, v)
        if not self._listed[position].family:
            return float(self._system.norm(v - self._v[position]))
        return self._group.nearest(self._split.coordinates(v[None])[0], self._t[position])[1]

    def _target(self, position: int, separation: float) -> Target:
        t = self._t[position]
        asymmetry = min(_ASYMMETRIES * self._action.asymmetry(t) * float(lengths(t)) / separation, _SAME_DIRECTION)
        return Target(position, partial(self._distance, position), separation, self._index(position), asymmetry)

    def _image(self, position: int, number: int) -> int | None:
        """Return the position of a solution's image under one of the group's matrices, if that is listed."""
        image = self._group.matrices[number] @ self._t[position]
        alike, distances = [n for n in self._t if self._index(n) == self._index(position)], []
        for n in alike:
            t = self._split.coordinates(self._v[n][None] + self._shift(n, image @ self._split.phi))[0]
            distances.append((self._group if self._listed[n].family else self._motions).nearest(image, t)[1])
        best = alike[int(np.argmin(distances))]
        return best if min(distances) < self._targets[best].separation / 3 else None

    def _isotropy(self, group: Group, t: Array) -> Group:
        return group.isotropy(t, min(_ASYMMETRIES * self._action.asymmetry(t), 2 * _SAME_DIRECTION) + _SYMMETRIC)

    def _descent(self, source: int, rate: float, isotropy: Group) -> Descent:
        """Return the flow from near a solution, among the states that some of its symmetries fix."""
        split, across = self._split, np.eye(self._split.dim) - isotropy.fixed.T @ isotropy.fixed

        def constrain(rows: Array) -> Array:
            return rows - split.coordinates(rows) @ across @ split.phi if across.any() else rows

        # Under a period in u, a copy of a solution may have less energy than the listed one.
        energies = {n: -np.inf if self._period and n != source else s.energy or 0.0 for n, s in self._listed.items()}
        lower = [target for n, target in self._targets.items() if energies[n] < energies[source]]
        return Descent(self._system, lower, rate, self._scale, constrain, lambda: self._monitor("following the orbits"))

    def _unstable_modes(self, source: int) -> tuple[Array, Array]:
        """Return the growth rates of a solution's unstable modes, and the modes as rows of the length to start at."""
        values, functions = eigenpairs(self._walker.solver.F, self._index(source), at=self._listed[source].u)
        modes = np.array([self._split.space.dofs.vector(z) for z in functions])
        return -values, modes * (_START * self._targets[source].separation / self._split.space.l2_norms(modes))[:, None]

    def _from_index_one(self, source: int) -> Iterator[Orbit]:
        (rate,), (z,) = self._unstable_modes(source)
        # No symmetry is imposed: the first mode has all those of its solution, but for a change of sign.
        descent = self._descent(source, max(rate, _SYMMETRIC * self._split.space.unit), Group.trivial(self._split.dim))
        for start in (self._v[source] + z, self._v[source] - z):
            orbit = descent.follow(start, _TOLERANCES[0], to_the_end=True)
            for tolerance in _TOLERANCES[1:]:
                last, orbit = orbit, descent.follow(start, tolerance, to_the_end=True)
                if last.fate == orbit.fate:
                    break
            else:
                orbit.fate = STALLS, 0.0
            yield orbit

    def _from_higher_index(self, source: int) -> Iterator[Orbit]:
        """Yield orbits along each unstable mode, and from a circle in the plane of each two, with the borders on it."""
        rates, modes = self._unstable_modes(source)
        v, t = self._v[source], self._split.coordinates(modes)
        own = self._isotropy(self._group, self._t[source])
        for mode, direction in zip(modes, t):
            descent = self._descent(source, rates[0], self._isotropy(own, direction))
            is_mirrored = own.nearest(direction, -direction)[1] <= _SAME_DIRECTION * lengths(direction)
            for sign in (1.0,) if is_mirrored else (1.0, -1.0):
                yield descent.follow(v + sign * descent.constrain(mode[None])[0], ROUGH / 2, to_the_end=True)
        angles = (np.arange(_ON_A_CIRCLE) + 1 / 2) * 2 * np.pi / _ON_A_CIRCLE
        circle, tried = np.column_stack([np.cos(angles), np.sin(angles)]), list[Array]()
        for plane in sorted(map(list, itertools.combinations(range(len(modes)), 2)), key=lambda pair: -pair[1]):
            descent = self._descent(source, rates[0], self._isotropy(self._isotropy(own, t[plane[0]]), t[plane[1]]))
            starts = v + descent.constrain(circle @ modes[plane])
            orbits = []
            for start in starts:
                orbits.append(descent.follow(start, ROUGH / 2, to_the_end=True))
                yield orbits[-1]
            for pair in ([n, (n + 1) % _ON_A_CIRCLE] for n in range(_ON_A_CIRCLE)):
                fates, ends = (orbits[pair[0]].fate, orbits[pair[1]].fate), circle[pair] @ t[plane]
                is_new = all(
                    min(own.nearest(z, one)[1] for one in (ends, ends[::-1])) > _SAME_DIRECTION * lengths(t[0])
                    for z in tried
                )
                if fates[0] != fates[1] and is_new:
                    tried.append(ends)
                    yield from descent.borders(starts[pair], fates, [v])
                    yield Orbit()  # so that the budget is looked at

    def _states(self, source: int, orbit: Orbit) -> Array:
        """Return states of an orbit at about equal distances, without its two ends."""
        path = np.array([self._v[source], *orbit.states])
        along = np.cumsum(self._split.space.l2_norms(np.diff(path, axis=0)))
        return path[1 + np.unique(np.searchsorted(along, np.linspace(0, along[-1], _STATES)[1:-1]))]

    def _add(self, source: int, target: int, states: Array) -> None:
        walker, equation = self._walker, self._walker.equation
        states = states - self._shift(source, states[0])
        shift = self._shift(target, states[-1])
        functions = [self._listed[source].u, *map(equation.function, states), shifted(self._listed[target].u, shift)]
        energies = np.array([energy(walker.solver.F.state(), walker.source, equation.source, u) for u in functions])
        barrier = float(energies[0] - energies[-1])
        self.connections.append(Connection(source + 1, target + 1, barrier, energies, functions, shift))

    def _leave(self, source: int) -> set[int]:
        """Add the connections from a solution and from its images, and return the positions of all those."""
        images = {number: self._image(source, number) for number in range(len(self._group.matrices))}
        firsts = {image: number for number, image in reversed(images.items()) if image is not None}
        is_simple, known = self._index(source) == 1, set[tuple[int | None, int | None]]()
        for orbit in self._from_index_one(source) if is_simple else self._from_higher_index(source):
            if isinstance(target := orbit.fate, int):
                states = self._states(source, orbit)
                for number in firsts.values() if is_simple else images:
                    start, end = images[number], self._image(target, number)
                    if start is not None and end is not None and (is_simple or (start, end) not in known):
                        known.add((start, end))
                        self._add(start, end, self._action.image(number, states))
            elif is_simple:
                self.notes += [f"An orbit from solution {n + 1} {_ENDINGS[target[0]]}." for n in sorted(firsts)]
            if not is_simple and self._system.work > self._most_work:
                break
        return set(firsts)

    def explore(self) -> None:
        """Follow the orbits from one solution of each symmetry class, in order of the Morse index."""
        done, unfinished = set[int](), list[int]()
        with self._system:
            for source in sorted(self._listed, key=self._index):
                if source in done or not self._index(source):
                    continue
                if self._index(source) == 1:
                    done |= self._leave(source)
                    self._system.work = 0.0
                    continue
                if self._system.work <= self._most_work:
                    done |= self._leave(source)
                if self._system.work > self._most_work:
                    unfinished.append(self._index(source))
        self.connections.sort(key=lambda connection: (connection.source, connection.target))
        if any(self._index(source) > 1 for source in self._listed):
            self.notes.append(
                "Each connection is an orbit that was followed. From a Morse index above 1 there may be others: orbits "
                "were tried along each unstable mode, and in the plane of each two."
            )
        if unfinished:
            self.notes.append(f"From the Morse index {unfinished[0]} on, not all of those were tried. {MORE_EFFORT}")
