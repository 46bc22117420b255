"""The functions of a formula against mpmath, text as it is pasted, and random formulas."""

import mpmath
import numpy as np
import pytest
import random_formulas
import ufl
from dolfinx import fem
from support import as_if_large, further, line, slow

import lyapschmidt as ls
from lyapschmidt.discrete.fields import formula_of
from lyapschmidt.formulas.from_ufl import translate
from lyapschmidt.formulas.functions import LISTED
from lyapschmidt.formulas.intervals import OUTWARD, exactly
from lyapschmidt.formulas.parser import parse

V, X = line(4, length=1.0)
#: The functions that are defined only for arguments above 1. The others are tried between 0 and 1.
BEYOND_ONE = "acosh", "acsc", "asec", "acoth"


def value(text, **names):
    formula = parse(text)
    formula.check_names(names, {})
    return formula.value(names)


@pytest.mark.parametrize("name", sorted(set(LISTED) - {"abs", "sign", "heaviside", "min", "max", "atan2", "log2"}))
def test_a_function_has_its_values(name):
    z = np.array([0.03, 0.4, 0.93]) + (name in BEYOND_ONE)
    expected = [float(getattr(mpmath, name)(point)) for point in z]
    assert [value(f"{name}(x)", x=float(point)) for point in z] == pytest.approx(expected, rel=1e-13)
    assert formula_of(translate(value(f"{name}(x)", x=X)))(z[:, None], z) == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize(
    "name, points", [("asinh", [-5e7, -3.0, -2e-3, -1e-9, 5e-4, 1e12]), ("erfc", [-30.0, 0.5, 2.99, 3.0, 8.0, 25.0])]
)
def test_asinh_and_erfc_keep_their_digits_in_compiled_code_too(name, points):
    z, u = fem.Constant(V.mesh, 0.0), fem.Function(V)
    compiled = fem.Expression(value(f"{name}(x)", x=z), V.element.basix_element.points)
    for point in points:
        z.value, exact = point, getattr(mpmath, name)(point)
        u.interpolate(compiled)
        assert u.x.array == pytest.approx(float(exact), rel=1e-11, abs=0)
        lo, hi = OUTWARD[name](exactly(np.float64(point)))
        with mpmath.workdps(40):
            assert lo <= getattr(mpmath, name)(point) <= hi


@pytest.mark.parametrize("text, slopes", [("3*asinh(u - 7)", (0, 3)), ("erfc(2*u)", (-4 / np.sqrt(np.pi), 0))])
def test_asinh_and_erfc_are_enclosed_as_single_functions(text, slopes):
    def solved():
        F = ls.FlatMap(line(40)[0], lambda x, u: value(text, u=u))
        assert F.slopes == pytest.approx(slopes, abs=1e-3)
        assert text.strip("3*").partition("(")[0] in F.description()["f"]
        result = ls.solve(F, 8.0)
        assert result.completeness == "certified"
        return [s.l2_norm for s in result]

    with as_if_large():
        compiled = solved()
    assert compiled == pytest.approx(solved())


@pytest.mark.parametrize(
    "text, expected",
    [
        ("e⁻ˣ", np.exp(-0.3)),
        ("2ˣ⁺¹", 2**1.3),
        ("x⁽ˣ⁻²⁾", 0.3**-1.7),
        ("x^½", 0.3**0.5),
        ("x^1⁄3", 0.3 ** (1 / 3)),
        ("1/¾", 4 / 3),
        ("12⅜*x", 12.375 * 0.3),
        ("-2¹⁄₄", -2.25),
        ("1.5·10⁻³ + 2·10^2 + 2·x", 200.6015),
        ("log₂(8) + log₁₀(100) + k₁", 12),
        ("𝑥＋１", 1.3),
        ("atan2(x, -x) + arcsinh(0)", 0.75 * np.pi),
        ("sec*sec(0)", 5),
    ],
)
def test_pasted_text_keeps_its_meaning(text, expected):
    assert value(text, x=0.3, k1=7.0, sec=5.0) == pytest.approx(expected)


@pytest.mark.parametrize(
    "text, words",
    [
        ("2·5", "decimal point"),
        ("2₃", "operator is missing"),
        ("1①", "operator is missing"),
        ("1.5½", "operator is missing"),
        ("eˣ²", "operator is missing"),
        ("sin⁻¹(x)", "asin"),
        ("sin x", "parentheses"),
        ("90º", "unknown name"),
    ],
)
def test_pasted_text_with_no_one_meaning_is_refused(text, words):
    with pytest.raises(ls.InputError, match=words):
        value(text, x=0.3, x2=1.0)


def test_complex_data_are_refused_wherever_they_stand():
    c, w = fem.Constant(V.mesh, np.complex128(2 + 1j)), fem.Function(V, dtype=np.complex128)
    F, v = ls.FlatMap(V, lambda x, u: ufl.atan(u)), ufl.TestFunction(V)
    for call in (
        lambda: ls.FlatMap(V, lambda x, u: w * u),
        lambda: ls.FlatMap(V, lambda x, u: 1j * u),
        lambda: ls.FlatMap(V, lambda x, u: u, diffusion=c),
        lambda: ls.FlatMap(V, lambda x, u: u, boundary=w),
        lambda: ls.FlatMap(V, lambda x, u: u, bcs=[fem.dirichletbc(w, np.array([0], dtype=np.int32))]),
        lambda: ls.solve(F, c),
        lambda: ls.solve(F, c * v * ufl.dx),
        lambda: ls.solve(F, guesses=[w]),
    ):
        with pytest.raises(ls.InputError, match="complex"):
            call()
    with pytest.raises(ls.InputError, match="two numbers"):
        ls.FlatMap(V, lambda x, u: u, u_range=np.array([0, 1 + 1j]))


@slow
@pytest.mark.parametrize("first", [0, 10, 20, *further(30, 40, 50, 60, 70, 80, 90)])
def test_every_claim_about_a_random_formula_holds(first):
    outcomes = [random_formulas.check(seed) for seed in range(first, first + 10)]
    assert [failure for _, failures in outcomes for failure in failures] == []
    assert all(tried["value"] for tried, _ in outcomes)


@pytest.mark.parametrize("seed", [161, 174])
def test_a_term_that_is_lost_far_out_may_have_a_huge_factor(seed):
    assert random_formulas.check(seed)[1] == []


@pytest.mark.parametrize("text", ["exp(3*u)*(1 - tanh(u))", "exp(2.0001*u)/cosh(u)^2", "exp(2*u)*asinh(exp(-u))"])
def test_no_slope_is_bounded_by_a_lost_term(text):
    with pytest.raises(ls.SlopeError):
        ls.FlatMap(V, lambda x, u: value(text, u=u))


def test_a_modulus_of_a_modulus():
    F = ls.FlatMap(V, lambda x, u: value("abs(abs(u))^1 + asinh(abs(u))", u=u))
    assert F.slopes == pytest.approx((-2, 2), abs=1e-3)
