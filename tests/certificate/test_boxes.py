"""The tests that clear a box of heights, and the cutting and merging of boxes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lyapschmidt.certificate.boxes import Boxes, merged
from lyapschmidt.certificate.exclusion import Bounds, Sector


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


def test_a_cut_loses_no_part_of_a_box():
    rng = np.random.default_rng(0)
    boxes = Boxes(rng.normal(size=(40, 3)), rng.uniform(0, 1, (40, 3)))
    assert sum(part.volume() for part in boxes.cut(1)) == pytest.approx(boxes.volume())
