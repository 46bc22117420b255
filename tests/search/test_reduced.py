"""The algorithms on R^k, on maps with known zeros."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lyapschmidt.certificate.boxes import Boxes, merged
from lyapschmidt.certificate.exclusion import Bounds, Sector
from lyapschmidt.fiber.points import Points
from lyapschmidt.fiber.scales import find_scales
from lyapschmidt.search.multistart import MultiStart


class Wells:
    """The gradient of a sum of double wells in turned axes, with 3^k zeros, in any unit."""

    width = 1.0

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


@pytest.mark.parametrize("dim, unit", [(1, 1e-9), (2, 1e9), (3, 1.0), (4, 1.0)])
def test_search_finds_every_zero(dim, unit):
    f = Wells(dim, unit)
    with np.errstate(all="ignore"):
        zeros, _ = MultiStart(f, find_scales(f, 1.0)).run(1.5)
    found = np.round(zeros.t @ f.axes / unit / 1.915008, 3)  # the root of z = 2 tanh z
    assert sorted(map(tuple, found)) == sorted(itertools.product([-1, 0, 1], repeat=dim))


@given(st.integers(0, 10**6))
def test_a_box_with_a_zero_of_a_linear_map_in_the_sector_is_never_cleared(seed):
    rng = np.random.default_rng(seed)
    offsets, Q = rng.uniform(-1, 1, 3), np.linalg.qr(rng.normal(size=(3, 3)))[0]
    S = np.diag(offsets) - Q * rng.choice([-1, 1], 3) @ Q.T
    zero, t, halves = rng.normal(size=3), rng.normal(size=(20, 3)), 10 ** rng.uniform(-3, 0, (20, 3))
    r, error = (t - zero) @ S, np.full(20, 1e-9)
    bounds = Bounds(
        t,
        r,
        error,
        np.tile(S, (20, 1, 1)),
        0 * error,
        np.full((20, 1), 99.0),
        np.zeros((20, 1, 3, 3)),
        np.zeros((20, 1)),
    )
    sector, centres = Sector(offsets, (-1.0, 1.0)), zero + halves * rng.uniform(-1, 1, (20, 3))
    for test in (sector.by_slopes, sector.by_tangent):
        assert not test(bounds, np.arange(20), centres, halves).any()
        assert test(bounds, np.arange(20), t, 1e-9 * halves).all()


@given(st.integers(0, 10**6), st.integers(1, 300))
def test_merged_regions_hold_all_the_boxes(seed, count):
    rng = np.random.default_rng(seed)
    boxes = Boxes(rng.normal(size=(count, 2)), rng.uniform(0, 0.01, (count, 2)))
    regions = merged(boxes, 6)
    assert len(regions) <= 6
    reach = abs(boxes.centres[:, None] - regions.centres) + boxes.halves[:, None]
    assert (reach <= regions.halves + 1e-12).all(axis=2).any(axis=1).all()
