"""Following an orbit until it reaches a known solution, and tracking the border between two basins to its saddle."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..nonlinear.flow import Flow
from ..nonlinear.system import EllipticSystem
from ..support.arrays import Array

#: An orbit has reached a stable solution within this fraction of its `separation`, or the second if only the basin
#: matters.
_STABLE, _IN_THE_BASIN = 0.01, 0.15
#: An orbit has reached a saddle within this fraction, or the second if two orbits bracket its stable manifold.
_SADDLE, _BRACKETED = 1e-4, 0.02
#: The tolerance of the flow, where only the basin matters.
ROUGH = 0.08
#: Two orbits on either side of a border are brought within the first fraction of the scale, and are followed until
#: they are the second apart.
_CLOSE, _PARTED = 1e-3, 8e-3
#: Near the source of two such orbits, the scale is this many times their distance from the source.
_NEAR_THE_SOURCE = 30.0
#: An orbit has left the range if it passes an end by this fraction of its size, or has this many times the scale.
_OUTSIDE, _FAR = 0.02, 1e3
#: An orbit is at rest if, after `_LEAST_STEPS`, a step that was not shortened moves it by `_AT_REST` of the scale.
_LEAST_STEPS, _AT_REST = 50, 1e-9
_MOST_STEPS, _MOST_BISECTIONS = 1500, 120

LEAVES, UNLISTED, STALLS = "leaves", "unlisted", "stalls"

type Fate = int | tuple[str, float]
"""The position of a solution; or why an orbit reaches none, with the sign of its mean if it leaves."""
type Projection = Callable[[Array], Array]


class Target(NamedTuple):
    """A solution that an orbit may tend to."""

    position: int
    distance: Callable[[Array], float]
    """Gives the distance of a state from the solution, or from its family."""
    separation: float
    """The distance to the nearest other solution."""
    morse_index: int
    asymmetry: float
    """The fraction of `separation` by which a symmetric orbit may miss its end, if the mesh lacks the symmetry."""


@dataclass
class Orbit:
    """The states along an orbit, and where it ends."""

    states: list[Array] = field(default_factory=list)
    fate: Fate = (STALLS, 0.0)


@dataclass(frozen=True)
class Descent:
    """The orbits from near one solution, within an invariant subspace."""

    system: EllipticSystem
    targets: Sequence[Target]
    """The solutions that may have less energy than the source."""
    rate: float
    """The growth rate of the source's most unstable mode."""
    scale: float
    """The largest distance between two solutions."""
    constrain: Projection
    on_step: Callable[[], None]

    def _flow(self, tolerance: float) -> Flow:
        return Flow(self.system, self.rate, self.scale, tolerance, self.constrain)

    def _reached(self, v: Array, stable: float, saddle: float) -> int | None:
        for target in self.targets:
            if target.distance(v) <= target.separation * max(
                saddle if target.morse_index else stable, target.asymmetry
            ):
                return target.position
        return None

    def _lost(self, v: Array) -> Fate | None:
        if self.system.excess(v) > _OUTSIDE or not self.system.norm(v) < _FAR * self.scale:
            return LEAVES, float(np.sign(self.system.dot(np.ones_like(v), self.system.mass(v))))
        return None

    def follow(self, start: Array, tolerance: float = ROUGH, to_the_end: bool = False) -> Orbit:
        """Follow the orbit of a state into a basin, or with `to_the_end` to a solution."""
        orbit, flow = Orbit([start]), self._flow(tolerance)
        for _ in range(_MOST_STEPS):
            self.on_step()
            time_step, v = flow.time_step, orbit.states[-1]
            if (following := flow.step(v[None])) is None:
                break
            orbit.states.append(following[0])
            fate = self._lost(following[0])
            if fate is None:
                fate = self._reached(following[0], _STABLE if to_the_end else _IN_THE_BASIN, _SADDLE)
            rests = self.system.norm(following[0] - v) < _AT_REST * self.scale and flow.time_step >= time_step
            if fate is None and rests and len(orbit.states) > _LEAST_STEPS:
                fate = UNLISTED, 0.0
            if fate is not None:
                orbit.fate = fate
                break
        return orbit

    def borders(self, pair: Array, fates: tuple[Fate, Fate], before: Sequence[Array] = ()) -> Iterator[Orbit]:
        """Yield an orbit to each saddle that is found on the way between two states whose orbits end apart.

        This is the edge tracking of Skufca, Yorke and Eckhardt (2006). The segment between the states is bisected, and
        its ends are followed together for as long as they stay close. Between them lies an orbit that ends in neither
        basin. `before` has the states that have led to them.
        """
        pair, states, flow = pair.copy(), list(before), self._flow(ROUGH / 2)

        def scale() -> float:
            return min(self.scale, _NEAR_THE_SOURCE * self.system.norm(pair[0] - states[0]))

        for _ in range(_MOST_BISECTIONS):
            if self.system.norm(pair[0] - pair[1]) > _CLOSE * scale():
                middle = self.follow(pair.mean(axis=0))
                if middle.fate not in fates:
                    if self._is_saddle(middle.fate):
                        yield Orbit(states + middle.states, middle.fate)
                    if isinstance(middle.fate, int) and not self._is_saddle(middle.fate):
                        yield from self.borders(np.array([middle.states[0], pair[1]]), (middle.fate, fates[1]), states)
                        pair[1], fates = middle.states[0], (fates[0], middle.fate)
                        continue
                    return
                pair[fates.index(middle.fate)] = middle.states[0]
                continue
            limit = _PARTED / _CLOSE * self.system.norm(pair[0] - pair[1])
            while self.system.norm(pair[0] - pair[1]) <= max(limit, _PARTED * scale()):
                self.on_step()
                if (following := flow.step(pair)) is None or len(states) > _MOST_STEPS:
                    return
                pair = following
                states.append(pair.mean(axis=0))
                fate = self._lost(states[-1]) or self._reached(states[-1], _IN_THE_BASIN, _BRACKETED)
                if fate is not None:
                    if self._is_saddle(fate):
                        yield Orbit(states, fate)
                    return

    def _is_saddle(self, fate: Fate) -> bool:
        return any(target.position == fate and target.morse_index for target in self.targets)
