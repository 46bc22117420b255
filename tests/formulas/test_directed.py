"""Directed rounding, against fractions and against mpmath."""

from fractions import Fraction

import mpmath
import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from support import line

import lyapschmidt as ls
from lyapschmidt.formulas.directed import DIRECTED
from lyapschmidt.formulas.intervals import exactly

DOUBLES = st.floats(allow_nan=False, allow_infinity=False) | st.floats(-4, 4)
FUNCTIONS = {
    **{name: getattr(mpmath, name) for name in ("exp", "sin", "cos", "atan", "sinh", "cosh", "tanh", "sech", "erf")},
    "sigmoid": lambda z: 1 / (1 + mpmath.exp(-z)),
    "softplus": lambda z: mpmath.log1p(mpmath.exp(z)),
    "logcosh": lambda z: mpmath.log1p(2 * mpmath.sinh(z / 2) ** 2),
}


def directed(name, *operands):
    with np.errstate(all="ignore"):
        ends = DIRECTED[name](*(z if isinstance(z, int) else exactly(np.float64(z)) for z in operands))
    return tuple(map(float, ends))


@given(DOUBLES, DOUBLES, st.integers(1, 9))
def test_sums_products_and_powers_hold_the_fraction(p, q, n):
    a, b = Fraction(p), Fraction(q)
    for name, other, true in ("add", q, a + b), ("multiply", q, a * b), ("whole_power", n, a**n):
        lo, hi = directed(name, p, other)
        assert lo <= true <= hi
        if true == 0 or (1e-200 < abs(true) < 1e200 and max(abs(p), abs(q)) < 1e200 and float(true) == true):
            assert lo == hi


@given(st.sampled_from(sorted(FUNCTIONS)), st.floats(-800, 800) | st.floats(-1e-300, 1e-300))
def test_functions_hold_their_true_values(name, z):
    lo, hi = directed(name, z)
    with mpmath.workdps(60):
        assert lo <= FUNCTIONS[name](mpmath.mpf(z)) <= hi


def test_a_power_that_underflows_is_positive():
    for exponent in 20000.0, 20000.5:
        lo, hi = directed("power", 0.5, exponent)
        assert lo == 0 < hi


@pytest.mark.parametrize("kink", [0, 0.25])
def test_zero_is_no_solution_where_cancellation_hides_a_force(kink):
    """f(0) is 0.085, and is computed as 0."""
    F = ls.FlatMap(line(10)[0], lambda x, u: 1e16 * (1 + ufl.tanh(u - 20)) + kink * abs(u), u_range=(-1, 0.5))
    with pytest.raises(ls.ConvergenceError, match="cancellation"):
        ls.solve(F)


def test_a_force_is_not_hidden_by_acting_on_one_cell_alone():
    def f(x, u):
        return ufl.conditional(abs(x[0] - 1.517) < 0.003, 1e16, 0) * (1 + ufl.tanh(u - 20))

    with pytest.raises(ls.ConvergenceError, match="rounding in f hides the solution"):
        ls.solve(ls.FlatMap(line(400)[0], f, u_range=(-1, 0.5)))


def test_a_force_that_is_hidden_away_from_zero_costs_the_certificate():
    """f is 0.085 u exp(2 u), and is computed as 0. That moves the solution by a tenth."""
    result = ls.solve(ls.FlatMap(line(10)[0], lambda x, u: 1e16 * u * (1 + ufl.tanh(u - 20)), u_range=(-1, 0.5)), 0.2)
    assert result.completeness == "uncertified" and "cancellation" in str(result)


@pytest.mark.parametrize(
    "f, slope",
    [
        (lambda x, u: ufl.sin(u + np.pi) / 2, 0),
        (lambda x, u: abs(ufl.sin(u + np.pi)) / 2, 0),
        (lambda x, u: 1e10 * (2 - ufl.exp(u + np.log(2))), 0),
        (lambda x, u: abs(u - x[0]) / 2, 1),
    ],
)
def test_rounding_that_hardly_moves_the_only_solution_keeps_the_certificate(f, slope):
    V, x = line(400)
    result = ls.solve(ls.FlatMap(V, f, boundary=slope * x))
    assert result.completeness == "certified"
    assert result[0].u.x.array == pytest.approx(slope * V.tabulate_dof_coordinates()[:, 0], abs=1e-10)


@pytest.mark.parametrize("f", [lambda x, u: 1e12 * (1 - ufl.exp(u)), lambda x, u: 1e10 * ufl.sin(u + np.pi)])
def test_zero_is_a_solution_where_large_terms_cancel_exactly_or_hold_it_in_place(f):
    assert [s.l2_norm for s in ls.solve(ls.FlatMap(line(10)[0], f, u_range=(-1, 1)))] == [0]


def test_constants_that_cancel_are_not_taken_for_an_underflow():
    V = line(10)[0]
    a, b = fem.Constant(V.mesh, 0.1), fem.Constant(V.mesh, 10.0)
    assert len(ls.solve(ls.FlatMap(V, lambda x, u: u / 2 + b * (a * b - 1) * ufl.sin(u)), 1.0)) == 1
