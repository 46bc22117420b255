"""Step rules for `newton`. Each takes an iterate, and gives the next one or None."""

import functools
from collections.abc import Callable

import numpy as np

from ..support.arrays import EPS, Array
from .newton import Iterate, newton
from .system import EllipticSystem, Linearisation

#: A relative eigenvalue below this makes a Jacobian near-singular. Its eigenvector is then a near-null direction.
NEAR_SINGULAR = 3e-3
#: The chord method keeps a Jacobian for as long as each step leaves no more than this fraction of the residual.
_CONTRACTION = 0.05
#: Chord steps may follow a relative step below the first. Each must be the second fraction of the last at most, and
#: they end below the third.
_FOR_CHORD, _CHORD_CONTRACTION, _CHORD_GOAL = 0.1, 0.2, 1e-9
#: The most Newton steps towards one point of the homotopy path.
_CORRECTIONS = 4
#: A step below this fraction of the iterate is negligible.
NEGLIGIBLE_STEP = 1e-7
#: A relative step below this is taken whole, also along a near-null direction.
_SHORT = 1e-3
#: The relative bound on steps along a near-null direction: at first, and at most.
_FIRST_SLIDE, _LONGEST_SLIDE = 0.05, 0.15
#: That bound grows by this factor until a step turns back. It grows slowly, so that a bracket still shrinks.
_SLIDE_GROWTH = 1.2
#: A near-singular run may take this many times more steps, since it needs several to return from each slide.
SLIDE_STEPS = 4
#: A residual below this fraction of the terms of K v is rounding.
_ROUNDING = 30 * EPS

type Veto = Callable[[Iterate, Array, bool], bool]
"""Says whether to give up, given an iterate, the step from it, and whether its Jacobian is near-singular."""


def chord_step(here: Iterate) -> Iterate | None:
    """Take a full step, with the last Jacobian for as long as that contracts well. Give up if the residual doubles."""
    if (last := here.previous) is not None:
        if not here.residual_norm < 2 * last.residual_norm:
            return None
        if here.residual_norm <= _CONTRACTION * last.residual_norm:
            here.jacobian = last.jacobian
    return here.moved(here.step)


class HomotopySteps:
    """Continuation along Newton's homotopy R(w) = (1 - s) R(v), from the present iterate v.

    Each stage aims at one s, and succeeds once it has taken s/2 of the residual's norm away. s is 1, which is Newton's
    method, until a stage fails. This converges from any start if R is a diffeomorphism.

    Args:
        acceptable: Says whether an iterate will do if rounding stops the descent. From there, one failure ends the run.
        most_steps: The most linear solves, over all stages.
    """

    def __init__(self, acceptable: Callable[[Iterate], bool], most_steps: int) -> None:
        self._acceptable = acceptable
        self._steps_left = most_steps
        self._s = 1.0
        self.norms: list[float] = []
        """The residual's norm after each step of the stages that succeeded."""

    def __call__(self, here: Iterate) -> Iterate | None:
        acceptable = self._acceptable(here)
        while self._steps_left > 0:
            if end := self._stage(here, 0 if acceptable else _CORRECTIONS - 1):
                self._s = min(1.0, max(2 * self._s, 1 - end.residual_norm / here.residual_norm))
                return end
            self._s /= 4
            if acceptable or not self._s * here.system.largest(here.step) > NEGLIGIBLE_STEP * here.system.largest(
                here.v
            ):
                break
        return None

    def _stage(self, here: Iterate, corrections: int) -> Iterate | None:
        """Predict the path's point at s by a damped step, and correct it until the residual has fallen enough."""
        target = (1 - self._s) * here.residual
        norms = []

        def correct(trial: Iterate) -> Iterate | None:
            if not np.isfinite(trial.residual_norm):
                return None
            return trial.moved(-trial.jacobian.solve(trial.residual - target))

        def has_fallen(trial: Iterate) -> bool:
            norms.append(trial.residual_norm)
            return trial.residual_norm < (1 - self._s / 2) * here.residual_norm

        end = newton(here.moved(self._s * here.step), correct, has_fallen, corrections)
        self._steps_left -= len(norms)
        if not end.converged:
            return None
        self.norms += norms
        return end


def inverse_iteration(system: EllipticSystem, jacobian: Linearisation, start: Array) -> tuple[Array, float]:
    """Take one step towards the eigenvalue of J nearest to 0. Return a vector of norm 1 and its relative eigenvalue."""
    load = system.mass(start)
    z = jacobian.solve(load)
    size = system.largest(z)
    z = z / size
    return z / system.norm(z), system.dot(z, load / size) / system.dot(z, system.stiffness(z))


@functools.lru_cache(2)
def _random_signs(size: int) -> Array:
    return np.random.default_rng(0).choice([-1.0, 1.0], size).astype(np.int8)


def rounding_errors(system: EllipticSystem, v: Array) -> Array:
    """Return a vector as large as the rounding of the residual: from K v with random signs, so that nothing cancels."""
    return _ROUNDING * system.stiffness(_random_signs(len(v)) * v)


class BoundedSteps:
    """Newton's steps, each cut to a bound, with special care where the Jacobian is near-singular.

    There the roots lie on a curved valley of small residuals, and a long step along the near-null direction leaves it.
    So steps back into the valley alternate with short slides along it. The slides keep to their first choice between
    climbing and descending the energy, and are halved when they turn back, which brackets a root.

    Args:
        system: The equation.
        most_steps: The steps after which to give up. A near-singular one counts for 1/`SLIDE_STEPS`.
        step_bound: The longest step, relative to the iterate's size.
        veto: Is asked before each step, and may end the run.
        chord_steps: A short step is followed by up to so many with the same Jacobian, which pays if that is expensive.
    """

    def __init__(
        self, system: EllipticSystem, most_steps: int, step_bound: float, veto: Veto | None, chord_steps: int = 0
    ) -> None:
        self._chord_steps = chord_steps
        self._system = system
        self._steps_left = float(most_steps)
        self._step_bound = step_bound
        self._veto = veto
        self._slide_bound = _FIRST_SLIDE
        self._sign = 0.0
        self._last_slide: Array | None = None

    def __call__(self, here: Iterate) -> Iterate | None:
        system, step = self._system, here.step
        if self._steps_left <= 0 or not np.isfinite(here.step_length):
            return None
        z, eigenvalue = inverse_iteration(system, here.jacobian, step)
        near_singular = bool(abs(eigenvalue) < NEAR_SINGULAR)
        self._steps_left -= 1 / SLIDE_STEPS if near_singular else 1
        if near_singular:
            along = z * system.dot(z, system.mass(step))
            across, errors = step - along, z * rounding_errors(system, here.v)
            if system.dot(z, here.residual) ** 2 <= system.dot(errors, errors):
                step = across  # rounding alone would decide the rest, and would move the root off its place
            elif here.step_length > _SHORT:
                returned = system.largest(across) <= _SHORT * here.size
                step = across + self._slide(along, eigenvalue, here.size) if returned else across
        if self._veto and self._veto(here, step, near_singular):
            return None
        longest = self._step_bound * here.size
        step = step * (longest / max(system.largest(step), longest))
        return here.moved(step if near_singular or here.step_length > _FOR_CHORD else self._with_chords(here, step))

    def _with_chords(self, here: Iterate, step: Array) -> Array:
        """Return a step with the corrections of the chord method, for as long as those shrink fast."""
        system, correction = self._system, step
        for _ in range(self._chord_steps):
            if (last := system.largest(correction)) < _CHORD_GOAL * here.size:
                break
            correction = here.jacobian.solve(system.residual(here.v + step))
            if not system.largest(correction) < _CHORD_CONTRACTION * last:
                break
            step = step - correction
        return step

    def _slide(self, along: Array, eigenvalue: float, size: float) -> Array:
        """Return what to take in the place of the part of Newton's step that lies along the near-null direction."""
        system = self._system
        length = system.largest(along) / size
        if length <= self._slide_bound:
            return along
        self._sign = self._sign or np.sign(eigenvalue)
        direction = along * self._sign * np.sign(eigenvalue) / length
        if self._last_slide is not None and system.dot(direction, system.mass(self._last_slide)) < 0:
            self._slide_bound /= 2
        elif self._last_slide is not None:
            self._slide_bound = min(_SLIDE_GROWTH * self._slide_bound, _LONGEST_SLIDE)
        self._last_slide = direction
        return self._slide_bound * direction
