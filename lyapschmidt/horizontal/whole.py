"""Newton's method with the heights free, on any system whose Jacobian can be factorised."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..support.arrays import EPS, Array

#: A mode along which df/du cancels the operator to within this share is soft, and a solution there lies in a valley.
SOFT = 3e-3

# These are shares of the largest value of u - lift, or of the system's scale if that is more.
#: A step below this is short: it is taken whole, and leaves the valley by next to nothing.
_SHORT = 1e-3
#: The first step along a valley, and the longest.
_FIRST_SLIDE, _LONGEST_SLIDE = 0.05, 0.15
#: Those steps grow by this factor until one turns back, and is halved: slowly, so that a bracket still shrinks.
_SLIDE_GROWTH = 1.2
#: The steps of a run in a valley count for this much, since it takes several to return from each slide.
_VALLEY_STEP = 0.25
#: A residual below this share of K v, in the Euclidean norm and times the root of the condition, is rounding.
_ROUNDING = 30 * EPS


class System(Protocol):
    """An equation on vectors: the mesh's own, or a model of it."""

    @property
    def scale(self) -> float:
        """A size of u - lift below which f is nearly linear."""

    def residual(self, v: Array, /) -> Array:
        """F(u) - g."""

    def jacobian_inverse(self, v: Array, /) -> Callable[[Array], Array]:
        """That of DF(u)."""

    def mass(self, v: Array, /) -> Array:
        """M v."""

    def stiffness(self, v: Array, /) -> Array:
        """K v."""

    def dot(self, a: Array, b: Array, /) -> float:
        """That of two vectors."""

    def largest(self, v: Array, /) -> float:
        """The maximum norm."""


@dataclass(frozen=True)
class Arrival:
    """Where a run has come to rest."""

    v: Array
    step: float
    """The last step, as a share of the size."""
    firmness: float
    """About the eigenvalue of DF(u) nearest to zero, against the size of the terms that cancel in it."""


def softest(system: System, inverse: Callable[[Array], Array], start: Array) -> tuple[Array, float]:
    """A step of inverse iteration: a vector of norm 1 in L2, and its eigenvalue against that of K."""
    moments = system.mass(start)
    z = inverse(moments)
    z, moments = z / (size := system.largest(z)), moments / size
    return z / np.sqrt(system.dot(z, system.mass(z))), system.dot(z, moments) / system.dot(z, system.stiffness(z))


class _Slider:
    """Steps along a valley. It keeps to its first choice between climbing and descending, and so brackets a zero."""

    def __init__(self) -> None:
        self._reach, self._sign = _FIRST_SLIDE, 0.0
        self._last: Array | None = None

    def step(self, system: System, newton: Array, firmness: float, size: float) -> Array:
        """What to take in the place of Newton's step along the soft mode."""
        if (length := system.largest(newton) / size) <= self._reach:
            return newton
        self._sign = self._sign or np.sign(firmness)
        step = newton * self._sign * np.sign(firmness) / length
        if self._last is not None:
            turned = system.dot(step, system.mass(self._last)) < 0
            self._reach = self._reach / 2 if turned else min(_SLIDE_GROWTH * self._reach, _LONGEST_SLIDE)
        self._last = step
        return self._reach * step


def newton(
    system: System,
    v: Array,
    tolerance: float,
    most_steps: int,
    reach: float,
    steer: Callable[[Array, Array, bool], Array | None] = lambda v, step, in_valley: step,
) -> Arrival | None:
    """Iterate until the step is below the tolerance, or rounding stops it. None if neither happens.

    No step is longer than `reach` times the size of v. `steer` may change a step, or give None to end the run.
    """
    slider, spent, last = _Slider(), 0.0, np.inf
    while spent < most_steps:
        inverse, residual = system.jacobian_inverse(v), system.residual(v)
        step, size = -inverse(residual), max(system.largest(v), system.scale)
        if not np.isfinite(length := system.largest(step) / size):
            return None if system.largest(residual) else Arrival(v, 0.0, 0.0)
        z, firmness = softest(system, inverse, step if length else v + size)
        in_valley, along = abs(firmness) < SOFT, z * system.dot(z, system.mass(step))
        stalled = last / 2 < length and _is_rounding(system, residual, v)
        if length <= tolerance or stalled:
            return Arrival(v if stalled else v + step, length, firmness)
        if in_valley and length > _SHORT:
            across = step - along
            returned = system.largest(across) <= _SHORT * size
            step = across + slider.step(system, along, firmness, size) if returned else across
        if (steered := steer(v, step, in_valley)) is None:
            return None
        v = v + steered * min(1.0, reach * size / (system.largest(steered) or size))
        spent, last = spent + (_VALLEY_STEP if in_valley else 1.0), length
    return None


def _is_rounding(system: System, residual: Array, v: Array) -> bool:
    terms = system.stiffness(np.random.default_rng(0).choice([-1.0, 1.0], len(v)) * v)  # with nothing to cancel
    return system.dot(residual, residual) <= _ROUNDING**2 * system.dot(terms, terms)
