"""The polynomial predictor, on curves that are known in closed form."""

import numpy as np
import pytest

from lyapschmidt.bifurcation.predictor import Predictor, lagrange_weights
from lyapschmidt.nonlinear.reduced import Points

ALONG_P = np.array([0.0, 1.0])


def through(curve, fiber, places):
    """A predictor that has seen y = curve(s) at some places s. The rows of fiber(s) are the point and its tangent."""
    predictor = Predictor()
    for s in places:
        y, zero = np.array(curve(s)), np.zeros(1)
        predictor.add(y, Points(y[None, :1], zero[None], zero[None, None], zero, zero, np.array([fiber(s)])))
    return predictor


def no_fiber(s):
    return [[0.0], [0.0]]


def circle(angle):
    return np.array([np.cos(angle), np.sin(angle)])


@pytest.mark.parametrize("degree", range(7))
def test_the_weights_extrapolate_a_polynomial_exactly(degree):
    s, polynomial = -np.cumsum(np.linspace(0.1, 0.3, degree + 1)), np.polynomial.Polynomial(np.arange(2, degree + 3))
    assert lagrange_weights(s) @ polynomial(s) == pytest.approx(2, rel=1e-12)


@pytest.mark.parametrize("metric", [(1.0, 1.0), (0.01, 1.0)])
def test_a_quintic_curve_and_its_fiber_are_predicted_exactly(metric):
    """The tangents of the fiber are extrapolated along a line."""

    def fiber(p):
        return [[p**4, 1 - p**3], [2 * p, 3 - p]]

    predictor = through(lambda p: (p**5 - p**2, p), fiber, [0.0, 0.1, 0.15, 0.3, 0.35, 0.5, 0.6])
    y, point = predictor.on_plane(np.array([9.0, 0.7]), ALONG_P, np.array(metric))
    assert (y[0], y[1]) == (pytest.approx(0.7**5 - 0.7**2, abs=1e-12), 0.7)
    assert (point.t[0, 0], point.state[0]) == (y[0], pytest.approx(np.array(fiber(0.7)), abs=1e-12))


def test_the_error_on_a_circle_is_at_least_of_seventh_order_in_the_step():
    """Seven points give a polynomial of degree six. The hyperplane is the line through the centre at the angle 0.3."""
    errors = []
    for step in (0.06, 0.03, 0.015):
        predictor = through(circle, no_fiber, 0.3 - step * np.arange(7, 0, -1))
        y, _ = predictor.on_plane(1.1 * circle(0.3), circle(0.3 + np.pi / 2), np.ones(2))
        errors.append(np.linalg.norm(y - circle(0.3)))
    assert errors[0] < 1e-5
    assert (np.log2(errors[:-1]) - np.log2(errors[1:])).min() > 7


def test_the_points_before_a_corner_do_not_count():
    predictor = through(lambda p: (abs(p - 0.25), p), no_fiber, np.arange(7) / 10)
    assert predictor.on_plane(np.array([0.0, 0.7]), ALONG_P, np.ones(2))[0] == pytest.approx([0.45, 0.7])


@pytest.mark.parametrize("angles", [(), (0.1, 0.2), (1.3, 1.4, 1.5, 1.6, 1.7)], ids=["none", "two", "past a fold"])
def test_there_is_no_prediction_unless_three_points_lead_to_the_hyperplane(angles):
    assert through(circle, no_fiber, angles).on_plane(circle(0.3), ALONG_P, np.ones(2)) is None
