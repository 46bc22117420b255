"""The scan of a one-dimensional fiber for its turning points, and the reduced basis that may guide it."""

import numpy as np
import pytest
import ufl
from support import as_if_large, line, rectangle, walker_of

import lyapschmidt as ls
from lyapschmidt.fiber.scales import Scales
from lyapschmidt.fiber.scan import guided_scan, scan, turning_points
from lyapschmidt.nonlinear.reduced import Points


class Sigmoid:
    """r = t - a tanh t, which turns where cosh^2 t = a. It counts the points at which it is evaluated."""

    dim, width, symmetric = 1, 2.0, True

    def __init__(self, a):
        self.a, self.count = a, 0

    def evaluate(self, t, near=None):
        self.count += len(t)
        S, size = 1 - self.a * (1 - np.tanh(t) ** 2), abs(t[:, 0])
        return Points(t.copy(), t - self.a * np.tanh(t), S[:, None], size, 1e-15 * size, np.empty((len(t), 0)))


@pytest.mark.parametrize("modelled", [2.0, 2.05, 0.5, -3.0])
def test_the_turning_points_do_not_rest_on_the_model(modelled):
    """The last two models have no turn at all."""
    f = Sigmoid(2.0)
    turns = turning_points(f, guided_scan(f, Sigmoid(modelled), Scales(1.0, 10.0))).t[:, 0]
    assert turns == pytest.approx(np.arccosh(np.sqrt(2)) * np.array([-1, 1]))


def test_a_good_model_spares_most_evaluations():
    guided, alone = Sigmoid(2.0), Sigmoid(2.0)
    guided_scan(guided, Sigmoid(2.05), Scales(1.0, 10.0))
    scan(alone, Scales(1.0, 10.0), everywhere=True)
    assert guided.count < alone.count / 2


def test_the_threshold_of_a_large_mesh():
    """With f = u + sqrt(1 + u^2)/2 - 1/2 and the first eigenvalue 1, the fiber through 0 turns at 0."""
    with as_if_large():
        V, _ = line(400)
        walker = walker_of(ls.FlatMap(V, lambda x, u: u + (ufl.sqrt(1 + u**2) - 1) / 2))
        assert walker.thresholds() == pytest.approx([0], abs=1e-6)


def test_an_enriched_basis_keeps_the_eigenvalues():
    """At u = 0 the slope is constant, so the Schur complement is diagonal, with the entries lambda - df/du."""
    walker = walker_of(ls.FlatMap(rectangle((90, 90), size=(1, 1))[0], lambda x, u: 70 * ufl.atan(u)))
    walker.refresh()
    model = walker.add_model()
    model.enrich(2 * np.random.default_rng(0).standard_normal((8, 3)))
    schur = model.evaluate(np.zeros((1, 3))).S[0]
    assert schur == pytest.approx(np.diag(walker.split.eigenvalues - 70), abs=1e-9)
