"""Pseudo-arclength continuation, on a curve in the plane."""

from typing import NamedTuple

import numpy as np
import pytest

from lyapschmidt.nonlinear.continuation import Continuation, Curve, StepControl


class Point(NamedTuple):
    y: np.ndarray
    tangent: np.ndarray


class Circle(Curve):
    def __init__(self, radius):
        self.radius = radius

    def correct(self, y, last):
        direction = y / np.linalg.norm(y)
        return Point(self.radius * direction, np.array([-direction[1], direction[0]]))

    def length(self, point, offset):
        return np.linalg.norm(offset)


@pytest.mark.parametrize("radius, step", [(100, 1.0), (1, 0.1), (1e-3, 1e-4)])
def test_the_step_settles_at_half_of_the_most_turn_or_at_its_limit(radius, step):
    moving = Continuation(Circle(radius), Point(np.array([radius, 0]), np.array([0, 1])), StepControl(1, 1e-9, 0.2))
    for _ in range(40):
        moving.reject() if (new := moving.propose()) is None else moving.accept(new)
    assert moving.step == pytest.approx(step, rel=0.01) and not moving.stalled
