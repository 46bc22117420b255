"""Records of what an argument has shown. A verdict's completeness is read off one of them, and off nothing else.

In each record, `completeness` is the claim that it supports. `solutions` are those that it has shown to exist and to be
locally unique, with Morse indices from the argument itself.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..nonlinear.roots import Root
from ..records.solutions import CERTIFIED, UNCERTIFIED, WITHIN_RADIUS, Region
from ..support.arrays import Array
from .cover import Cover


@dataclass(frozen=True)
class Invertibility:
    """Evidence that no eigenvalue lies in the slopes [a, b], so that there is exactly one solution."""

    eigenvalues: Array
    """The computed eigenvalues of K against M, each within `error` of a true one."""
    error: float
    counted_below: float
    """Sylvester's law of inertia has shown that there is no other eigenvalue below this number."""
    slopes: tuple[float, float]
    root: Root

    @property
    def distance(self) -> float:
        """A lower bound on the distance from the slopes to the spectrum."""
        a, b = self.slopes
        outside = np.maximum(a - self.eigenvalues, self.eigenvalues - b)
        return float(outside.min(initial=self.counted_below - b)) - self.error

    @property
    def completeness(self) -> str:
        return CERTIFIED if self.distance > 0 else UNCERTIFIED

    @property
    def solutions(self) -> list[Root]:
        return [replace(self.root, morse_index=int(np.sum(self.eigenvalues < self.slopes[0])))]


@dataclass(frozen=True)
class Covering:
    """Evidence from branch and bound: boxes with no root, and balls with exactly one, cover a region of the fiber."""

    holds_all: bool
    """Whether the region holds every solution. If not, the claim is for a radius."""
    cover: Cover
    undecided: tuple[Region, ...]
    """The regions that the boxes and the balls leave undecided."""
    solutions: list[Root]

    @property
    def completeness(self) -> str:
        if self.undecided or len(self.cover.open) or len(self.cover.stuck):
            return UNCERTIFIED
        return CERTIFIED if self.holds_all else WITHIN_RADIUS


@dataclass(frozen=True)
class Trajectories:
    """Evidence from shooting on an interval, which has decided every starting value."""

    roots: int
    """The number of solutions that shooting has shown to exist."""
    solutions: list[Root]
    """The solutions on the mesh that have been matched with those roots."""

    @property
    def completeness(self) -> str:
        return CERTIFIED if len(self.solutions) == self.roots else UNCERTIFIED


@dataclass(frozen=True)
class Tubes:
    """Evidence from branch and bound over tubes, each of which is empty or holds one solution."""

    open: int
    """The number of tubes that are not decided."""
    solutions: list[Root]

    @property
    def completeness(self) -> str:
        return UNCERTIFIED if self.open else CERTIFIED


type Evidence = Invertibility | Covering | Trajectories | Tubes
