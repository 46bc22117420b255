"""Points on a curve of zeros of r(t, p), and the corrector that finds them."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..fiber.points import Points
from ..support.arrays import TINY, Array, lengths

#: A relative eigenvalue of the Jacobian below this is zero.
NULL = 1e-7
#: The most that a curve may turn between two nodes, in radians.
MOST_TURN = 0.25
#: A node has |r| below this share of its natural size, and Newton's step there below this length.
_SOLVED, _SETTLED = 1e-12, 1e-7
#: On a large fiber the scales of the directions lie far apart, and |r| is also below this fraction of the least.
_SOLVED_WHERE_SOFT = 1e-10
#: Steps are no longer than this. One that is longer than the last, and than the second number, is divergence.
_LONGEST_STEP, _ERRATIC = 0.1, 1e-6


class Family(Protocol):
    """A map r(t, p) for t in R^k and 0 <= p <= 1, with a symmetric Jacobian in t."""

    scale: float
    """The size of that Jacobian."""
    least_scale: float
    """That of its terms in its softest direction."""

    def relative(self, S: Array) -> Array:
        """Its eigenvalues, each against the size of the terms that cancel in it."""

    def evaluate(self, y: Array, near: Points | None) -> tuple[Points, Array] | None:
        """r at y = (t, p) and its derivative by p, or None where it cannot be evaluated."""


@dataclass(frozen=True)
class Node:
    """A zero, with the direction of the curve through it."""

    y: Array
    metric: Array
    """Lengths are those of `metric` times a step, so that a step in t is relative to the solution's size."""
    tangent: Array
    """Of length 1."""
    eigenvalues: Array
    """The relative ones of the Jacobian in t."""
    orientation: float
    """The sign of the Jacobian bordered by the tangent. It changes where an odd number of curves cross this one."""
    point: Points | None

    @property
    def index(self) -> int:
        """The number of negative eigenvalues."""
        return int(np.sum(self.eigenvalues < -NULL))

    @property
    def regular(self) -> bool:
        """Whether the signs of all the eigenvalues are known."""
        return bool(abs(self.eigenvalues).min() > NULL)

    @property
    def size(self) -> float:
        """That of the solution, but no less than the corrector's own."""
        return float(1 / self.metric[0])

    def distance(self, y: Array) -> Array:
        """From this node to each row."""
        return lengths((y - self.y) * self.metric)


class Corrector:
    """Newton's method for r(t, p) = 0."""

    def __init__(self, family: Family, size: float) -> None:
        self._family, self.size = family, size

    def metric(self, dim: int, size: float) -> Array:
        """That at a solution of this size."""
        return np.append(np.full(dim, 1 / max(size, self.size)), 1.0)

    def _system(self, y: Array, near: Points | None) -> tuple[Points, Array, Array, Array] | None:
        """The point and the metric there, with r and its Jacobian in scaled variables."""
        if (evaluated := self._family.evaluate(y, near)) is None:
            return None
        point, slope = evaluated
        metric = self.metric(len(y) - 1, float(point.size[0]))
        # Beside a far larger Jacobian, the plane that a step must keep to would count for nothing.
        scale = max(self._family.scale, abs(point.S[0]).max()) / metric[0]
        jacobian = np.column_stack([point.S[0], slope]) / metric / scale
        return (point, metric, point.r[0] / scale, jacobian) if np.isfinite(jacobian).all() else None

    def node(
        self, y: Array, across: Array | None, heading: Array, near: Points | None = None, most_steps: int = 8
    ) -> Node | None:
        """The zero on the plane through y that is normal to `across`, or with None the nearest one.

        Its tangent is turned to agree with `heading`.
        """
        y, last = y.copy(), np.inf
        for _ in range(most_steps):
            y[-1] = np.clip(y[-1], 0.0, 1.0)
            if (system := self._system(y, near)) is None:
                return None
            near, metric, r, jacobian = system
            y[:-1] = near.t[0]
            normal = np.zeros(len(y)) if across is None else across * metric / lengths(across * metric)
            step = np.linalg.lstsq(np.vstack([jacobian, normal]), np.append(-r, 0.0), rcond=_SOLVED)[0]
            step -= (step @ normal) * normal  # so that rounding moves no node off an end of the range
            tolerance = min(_SOLVED * self._family.scale, _SOLVED_WHERE_SOFT * self._family.least_scale)
            small = lengths(near.r[0]) <= tolerance * near.size[0] + near.noise[0]
            if small and (lengths(step) <= _SETTLED or lengths(near.r[0]) <= near.noise[0]):
                tangent = np.linalg.svd(jacobian)[2][-1]
                tangent *= 1.0 if tangent @ (heading * metric) >= 0 else -1.0
                orientation = np.linalg.slogdet(np.vstack([jacobian, tangent]))[0]
                eigenvalues = self._family.relative(near.S[0])
                return Node(y, metric, tangent / metric, eigenvalues, float(orientation), near)
            if across is not None and lengths(step) > max(last, _ERRATIC):
                return None
            last = float(lengths(step))
            y += step / metric * min(1.0, _LONGEST_STEP / (last + TINY))
        return None


def between(a: Node, b: Node, s: Array | float) -> Array:
    """The cubic from a to b with their tangents, at s in [0, 1]."""
    s = np.asarray(s)[..., None]
    start, end = a.distance(b.y) * a.tangent, b.distance(a.y) * b.tangent
    return a.y + s**2 * (3 - 2 * s) * (b.y - a.y) + s * (1 - s) * ((1 - s) * start - s * end)


def turn(a: Node, b: Node) -> float:
    """About the angle between two nodes' tangents."""
    direction = b.tangent * a.metric
    return float(lengths(a.tangent * a.metric - direction / lengths(direction)))
