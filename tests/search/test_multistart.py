"""The search on R^k, on a map with known zeros."""

import itertools

import numpy as np
import pytest

from lyapschmidt.fiber.scales import find_scales
from lyapschmidt.nonlinear.batched import IN_VALLEY
from lyapschmidt.nonlinear.reduced import Points
from lyapschmidt.search.multistart import MultiStart


class Wells:
    """The gradient of a sum of double wells in turned axes, with 3^k zeros, in any unit."""

    width = 1.0
    symmetric = True

    def __init__(self, dim, unit):
        self.dim, self.unit = dim, unit
        self.axes = np.linalg.qr(np.random.default_rng(dim).normal(size=(dim, dim)))[0]

    def evaluate(self, t, near=None):
        z = t @ self.axes / self.unit
        S = (self.axes * (1 - 2 * (1 - np.tanh(z) ** 2))[:, None]) @ self.axes.T
        size = np.linalg.norm(t, axis=1)
        return Points(
            t.copy(), self.unit * (z - 2 * np.tanh(z)) @ self.axes.T, S, size, 1e-15 * size, np.empty((len(t), 0))
        )


@pytest.mark.parametrize("dim, unit, seed", [(1, 1e-9, 0), (2, 1e9, 0), (3, 1.0, 0), *((4, 1.0, s) for s in range(8))])
def test_search_finds_every_zero(dim, unit, seed):
    f = Wells(dim, unit)
    with np.errstate(all="ignore"):
        zeros, _ = MultiStart(f, find_scales(f, 1.0), np.random.default_rng(seed)).run(1.5)
    found = np.round(zeros.t @ f.axes / unit / 1.915008, 3)  # the root of z = 2 tanh z
    assert sorted(map(tuple, found)) == sorted(itertools.product([-1, 0, 1], repeat=dim))


def signed_permutations(f):
    orders, signs = itertools.permutations(np.eye(f.dim)), itertools.product((1, -1), repeat=f.dim)
    return np.array([f.axes @ (np.array(order) * sign) @ f.axes.T for order, sign in itertools.product(orders, signs)])


def test_every_image_of_a_flat_zero_is_kept():
    """Beside so great a width all zeros are near-singular, and 32 of them have the index 1."""
    f = Wells(4, 1.0)
    scales = find_scales(f, 1.0)
    f.width = 4 / IN_VALLEY
    with np.errstate(all="ignore"):
        zeros, _ = MultiStart(f, scales, np.random.default_rng(0), symmetries=signed_permutations(f)).run(1.5)
    assert len(zeros) == 81


def test_symmetries_spare_the_work_on_images():
    """The 384 signed permutations of the axes leave five orbits of the 81 zeros."""
    f, counts = Wells(4, 1.0), []
    for symmetries in (None, signed_permutations(f)):
        batches = []
        with np.errstate(all="ignore"):
            search = MultiStart(f, find_scales(f, 1.0), np.random.default_rng(0), batches.append, symmetries)
            assert len(search.run(1.5)[0]) == 81
        counts.append(len(batches))
    assert counts[1] < counts[0] / 2
