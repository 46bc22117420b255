"""The slopes of f against closed forms, and the enclosures behind them against samples."""

from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
import ufl
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from support import function, line

import lyapschmidt as ls
from lyapschmidt.formulas import symbolic, tails
from lyapschmidt.formulas.from_ufl import translate
from lyapschmidt.formulas.intervals import OUTWARD, Interval, exactly
from lyapschmidt.formulas.parser import parse
from lyapschmidt.formulas.program import Program
from lyapschmidt.formulas.sampled import Sampled

V, X = line(10, length=1.0)
BUMP = np.sqrt(2 / np.e)


def from_text(text, **options):
    return ls.FlatMap(V, lambda x, u: parse(text).value({"x": x[0], "u": u}), **options)


@pytest.mark.parametrize(
    "text, a, b",
    [
        ("4/pi*(u*atan(u) - log(1 + u^2)/2) + 3*u", 1, 5),
        ("9*u + 35*atan(u/5)", 9, 16),
        ("6*u/(1 + u^2)", -0.75, 6),
        ("u^3/(1 + u^2)", 0, 1.125),
        ("3*sin(u) + 4*cos(u)", -5, 5),
        ("cos(u)/1e20 + cos(2*u)/1e20 + 60*cos(u/2)", -30, 30),
        ("log(1 + exp(u))", 0, 1),
        ("exp(2*u)/(1 + exp(2*u))", 0, 0.5),
        ("log(cosh(u))", -1, 1),
        ("sqrt(1 + u^2)", -1, 1),
        ("u/(1 + abs(u))", 0, 1),
        ("erf(u)", 0, 2 / np.sqrt(np.pi)),
        ("2*max(u, 0) - 3*min(u, 1)", -3, 2),
        ("x*sin(u) + 2*x*u", 0, 3),
        ("1e-3*exp(-((u - 1e4)/1e-3)^2)", -BUMP, BUMP),
        ("1e-12*atan(1e12*u)", 0, 1),
    ],
)
def test_slopes_enclose_the_true_ones_tightly(text, a, b):
    lower, upper = from_text(text).slopes
    assert a - 1e-3 * (b - a) <= lower <= a + 1e-15
    assert b - 1e-15 <= upper <= b + 1e-3 * (b - a)


@pytest.mark.parametrize(
    "text, u_range, slopes",
    [
        ("u^2", (-1, 3), (-2, 6)),
        ("u^1.5", (0, 4), (0, 3)),
        ("abs(u)^0.5*u", (-4, 4), (0, 3)),
        ("max(u, 0)", (0, 1), (1, 1)),
    ],
)
def test_slopes_on_a_range(text, u_range, slopes):
    assert from_text(text, u_range=u_range).slopes == pytest.approx(slopes, abs=1e-3)


@pytest.mark.parametrize(
    "text, message",
    [("u^2", "unbounded"), ("exp(u)", r"\+inf"), ("sin(u^2)", "unbounded"), ("atan(1/u)", "near u = 0"),
     ("atan(tan(u))", "not defined"), ("sqrt(abs(u))", "near u = 0"), ("atan(u^0.5*u^1.5)", "near u = 0"),
     ("u + log(x - 0.5)", "not finite at x = ")],
)  # fmt: skip
def test_what_is_not_flat_is_refused(text, message):
    with pytest.raises(ls.InputError, match=message):
        from_text(text)


def test_a_jump_is_refused_and_a_kink_is_not():
    with pytest.raises(ls.SlopeError, match="jumps at u = 1"):
        ls.FlatMap(V, lambda x, u: ufl.conditional(u > 1, 2 * u, u))
    assert ls.FlatMap(V, lambda x, u: ufl.conditional(u > 1, 2 * u - 1, u)).slopes == pytest.approx((1, 2))


@pytest.mark.parametrize(
    "f, u_range",
    [
        (lambda x, u: ufl.conditional(u > 0, 1, 0), (0, 1)),
        (lambda x, u: ufl.conditional(abs(u - 1) < 1, 2 - u, 0), None),
        (lambda x, u: ufl.conditional((u - 1) ** 2 < 1, 2 - u, 0), None),
        (lambda x, u: abs(ufl.sign(u)), None),
        (lambda x, u: ufl.conditional(fem.Constant(V.mesh, 0.0) * u * u + u > 0.01, 8, 0), None),
        (lambda x, u: ufl.conditional(u * u + 100 * u > 1, 8, 0), None),
        (lambda x, u: ufl.conditional(u > x[0], u, 0), None),
        (lambda x, u: ufl.sin(8 * u) / 100 - 4 * ufl.atan(ufl.tan(u)), None),
    ],
)
def test_well_hidden_jumps_are_refused(f, u_range):
    with pytest.raises(ls.SlopeError, match=r"jumps|not defined"):
        ls.FlatMap(V, f, u_range=u_range)


def test_boundary_values_on_a_switch_do_not_make_a_false_solution():
    whole = ls.FlatMap(V, lambda x, u: ufl.max_value(u, 1), boundary=1)
    parts = ls.FlatMap(V, lambda x, u: ufl.conditional(u > 1, u, 0) + ufl.conditional(u <= 1, 1, 0), boundary=1)
    assert [ls.solve(F)[0].max for F in (whole, parts)] == pytest.approx([1 / np.cos(0.5)] * 2, rel=1e-3)


def test_a_kink_close_to_an_end_of_a_wide_range_is_seen():
    assert from_text("min(30*u, 0.03)", u_range=(0, 1e12)).slopes == pytest.approx((0, 30))


def test_an_f_lost_in_cancellation_gives_no_solution():
    with pytest.raises(ls.ConvergenceError, match="rounding"):
        ls.solve(from_text("5e15*(exp(u/1e15) - 1)", u_range=(-3, 3)), 1)


def test_stated_slopes_are_checked_and_the_place_is_named():
    assert from_text("6*u/(1 + u^2)", slopes=(-0.75, 6)).slopes == (-0.75, 6)
    with pytest.raises(ls.SlopeError, match=r"at u = 700.* and x = "):
        from_text("u/2 + x*1e-2*exp(-((u - 700.5)/1e-2)^2)", slopes=(0, 1))


def test_slopes_follow_constants_and_functions():
    c, w = fem.Constant(V.mesh, 2.0), function(V, lambda x: np.ones_like(x[0]))
    F = ls.FlatMap(V, lambda x, u: c * w * ufl.atan(u))
    solver = ls.HorizontalSolver(F, ls.IDecomposition(V, F.slopes))
    c.value = 3.0
    assert F.slopes == pytest.approx((0, 3))
    w.x.array[:] = 5
    assert F.slopes == pytest.approx((0, 15))
    with pytest.raises(ls.SlopeError, match="new IDecomposition"):
        solver.solve(1.0)
    assert len(ls.solve(F)) == 3


def test_f_must_be_a_scalar_function_of_the_value_of_u():
    for f, message in [
        (lambda x, u: u.dx(0), "derivatives"),
        (lambda x, u: x * u, "scalar"),
        (lambda x, u: np.arctan(u), "UFL's functions"),
    ]:
        with pytest.raises(ls.InputError, match=message):
            ls.FlatMap(V, f)


TEXTS = st.recursive(
    st.sampled_from(["u", "u", "u", "1", "2", "0.3", "(-1.5)", "(u - 3)", "(1 + exp(u))"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*/"), inner),
        st.builds(
            "{}({})".format,
            st.sampled_from(["sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "exp", "log", "sqrt", "abs", "erf"]),
            inner,
        ),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner),
        st.builds("({})^{}".format, inner, st.sampled_from(["2", "3", "-1", "-2", "0.5", "1.7"])),
    ),
    max_leaves=6,
)


def compiled(text):
    u = ufl.Coefficient(V)
    try:
        expr = translate(ufl.as_ufl(parse(text).value({"u": u})), u).expr
    except ls.InputError:
        expr = sp.S.One
    return [Sampled.of(Program(e), float) for e in (expr, symbolic.derivative(expr))]


def assert_inside(values, enclosure):
    slack = 1e-9 * (1 + abs(values))
    assert not (np.isfinite(values) & ((values < enclosure.lo - slack) | (values > enclosure.hi + slack))).any()


@np.errstate(all="ignore")
@given(TEXTS, st.floats(-8, 8), st.floats(1e-3, 6))
def test_intervals_hold_every_value(text, lo, width):
    for sampled in compiled(text):
        assert_inside(
            sampled(np.linspace(lo, lo + width, 101)), sampled.on_interval(Interval(*np.array([[lo], [lo + width]])))
        )


@np.errstate(all="ignore")
@given(TEXTS, st.floats(0.01, 20), st.sampled_from([-1.0, 1.0]))
def test_tails_hold_every_value(text, start, side):
    s = np.geomspace(1, 1e4, 201)
    for sampled in compiled(text):
        tail, values = sampled.on_tail(tails.ray(np.array([side * start]))), sampled(side * start * s)
        assert_inside(values, tail.range)
        assert_inside(values / s, tails.per_s(tail))


@np.errstate(all="ignore")
@given(TEXTS, st.floats(-3, 3))
def test_rewriting_keeps_the_value_and_its_derivative(text, u):
    f, df = compiled(text)
    try:
        left, middle, right = (parse(text).value({"u": u + 0.01234 + step}) for step in (-1e-6, 0.0, 1e-6))
    except ls.InputError:
        return
    if abs(left - 2 * middle + right) < 1e-10 and abs(middle) < 1e3:  # away from kinks and poles
        assert f(np.array([u + 0.01234]))[0] == pytest.approx(middle, rel=1e-8, abs=1e-9)
        slope = df(np.array([u + 0.01234]))[0]
        assert np.isnan(slope) or slope == pytest.approx((right - left) / 2e-6, rel=1e-3, abs=1e-4)


def test_roots_are_not_merged_into_a_power_that_is_defined_where_they_are_not():
    with pytest.raises(ls.SlopeError, match="not defined"):
        ls.FlatMap(V, lambda x, u: ufl.sqrt(u) * u ** fem.Constant(V.mesh, 0.5))


@pytest.mark.parametrize("n", [-6, 8, 64])
def test_an_outward_power_holds_the_exact_one(n):
    x = np.random.default_rng(0).uniform(0.5, 2, 300)
    lo, hi = OUTWARD["whole_power"](exactly(x), n)
    assert all(Fraction(a) <= Fraction(z) ** n <= Fraction(b) for a, z, b in zip(lo, x, hi))
    assert (OUTWARD["power"](exactly(x), exactly(np.float64(n))).hi >= hi).all()
