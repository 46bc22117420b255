"""The flow of a toy, against its closed form."""

import numpy as np
import pytest
from toys import Pointwise

from lyapschmidt.nonlinear.flow import Flow


@pytest.mark.parametrize("tolerance", [0.04, 0.005])
def test_an_orbit_that_starts_very_near_a_saddle_keeps_its_shape(tolerance):
    """With v' = a v - v^3 for a = 1 and 2, the quantity (a/v^2 - 1)^(1/a) decays at the same rate in both entries."""
    a = np.array([1.0, 2.0])
    system = Pointwise(np.eye(2), lambda v: (a + 1) * v - v**3, lambda v: a + 1 - 3 * v**2)
    flow, v = Flow(system, 2.0, 1.0, tolerance, lambda rows: rows), np.array([[1e-3, 1e-6]])

    def invariant(v):
        return np.diff(np.log(a / v**2 - 1) / a)[0]

    start = invariant(v[0])
    while v[0, 0] < 0.7:
        v = flow.step(v)
    assert invariant(v[0]) == pytest.approx(start, abs=3 * tolerance)
    for _ in range(2000):
        v = flow.step(v)
        if abs(v[0] - np.sqrt(a)).max() < 1e-6:
            break
    assert v[0] == pytest.approx(np.sqrt(a), abs=1e-6)
