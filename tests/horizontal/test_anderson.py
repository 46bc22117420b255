"""The accelerated iteration, on maps whose fixed points are known."""

import numpy as np
import pytest
from support import line

import lyapschmidt as ls
from lyapschmidt.horizontal.anderson import Step, accelerate


@np.errstate(all="ignore")
def test_a_row_that_overflows_is_given_up_and_the_others_converge():
    dofs = ls.FlatMap(line(10)[0], lambda x, u: -u).state().space.dofs
    rates = np.outer([1, 1e100], np.linspace(0.3, 0.9, dofs.local_size))

    def step(x, rows):
        correction = rates[rows] * (x - 1)
        errors = abs(correction).max(axis=1) / 1e-12
        return Step(correction, errors, errors)

    x, converged = accelerate(dofs, step, np.zeros(rates.shape), 60)
    assert converged.tolist() == [True, False]
    assert x[0] == pytest.approx(1)
