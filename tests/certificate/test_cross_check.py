"""No claim without its evidence, and the last check against faults that are put in on purpose."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import line, only_by, parallel, problem_file, rectangle, script, slow, walker_of

import lyapschmidt as ls
from lyapschmidt.certificate import certify
from lyapschmidt.certificate.evidence import Invertibility
from lyapschmidt.certificate.verdict import Verdict
from lyapschmidt.discrete.semilinear import SemilinearEquation
from lyapschmidt.flat_map import flatness
from lyapschmidt.formulas import from_ufl, pointwise, symbolic
from lyapschmidt.plan.plan import Plan
from lyapschmidt.plan.request import Request
from lyapschmidt.search.fiber_search import FiberSearch
from lyapschmidt.search.routes import find_all
from lyapschmidt.search.solution_set import SolutionSet
from lyapschmidt.support.progress import Monitor


def damped_wave(x, u):
    """On [0, 1] it has the solution 0 and two more, with least values -0.92819 and -2.99593."""
    return 5 * ufl.exp(-u) * ufl.sin(u)


def assert_withdrawn(result, words):
    assert result.completeness == "uncertified"
    (note,) = (note for note in result.notes if "fault of lyapschmidt" in note)
    assert words in note


@pytest.mark.parametrize(
    "f",
    [
        damped_wave,
        lambda x, u: ufl.exp(u) * (ufl.cos(2 * u) - ufl.sin(2 * u)) / 4 + ufl.exp(u) * ufl.sin(2 * u) / 2,
        lambda x, u: u * ufl.sin(u) - u * ufl.sin(u + 1),
        lambda x, u: u**2 * (ufl.sin(u) - ufl.sin(2 * u) / 2),
    ],
)
def test_waves_that_are_multiplied_have_no_bounded_slope(f):
    with pytest.raises(ls.SlopeError, match="unbounded"):
        ls.FlatMap(line(10)[0], f)


def test_a_damped_wave_has_its_three_solutions_in_a_range():
    result = ls.solve(ls.FlatMap(line(100, length=1.0)[0], damped_wave, u_range=(-3.1, 3)))
    assert [s.min for s in result] == pytest.approx([0, -0.92819, -2.99593], abs=2e-3)


def test_a_false_period_is_refuted_where_it_is_found(monkeypatch):
    monkeypatch.setattr(symbolic, "period", lambda expr: 2 * np.pi)
    with pytest.raises(ls.SlopeError, match="unbounded"):
        ls.FlatMap(line(10)[0], damped_wave)


def test_a_false_period_that_got_through_withdraws_both_certificates(monkeypatch):
    monkeypatch.setattr(flatness, "_period", lambda f, df: 2 * np.pi)
    result = ls.solve(ls.FlatMap(line(100, length=1.0)[0], damped_wave))
    assert_withdrawn(result, "the slopes")
    assert not result.certify_pde().certified
    assert "fault of lyapschmidt" in result.pde.reason


@slow
def test_a_search_alone_certifies_nothing():
    """The problem has at least 41 solutions, and a fiber of dimension 51."""
    F = ls.FlatMap(line(100, 2, length=1.0)[0], lambda x, u: 26500 * ufl.sin(u), u_range=(-3, 3))
    result = ls.solve(F, certify=True, budget=300, effort=0.2)
    assert result.completeness == "uncertified"
    assert not any("fault" in note for note in result.notes)


def test_a_verdict_for_the_wrong_regime_is_withdrawn(monkeypatch):
    def taken_for_invertible(search, work):
        return Verdict(Invertibility(np.zeros(0), 0.0, np.inf, search.walker.equation.slopes, search.solutions[0]))

    monkeypatch.setattr(certify, "_on_its_fiber", taken_for_invertible)
    result = ls.solve(ls.FlatMap(line(30)[0], lambda x, u: 2 * ufl.atan(u) + 0.5 * u), 0.1)
    assert_withdrawn(result, "by the certificate" if result[0].morse_index else "number of solutions")


def test_an_eigenvalue_in_the_slopes_is_no_evidence_of_invertibility():
    eigenvalues, v = np.array([1.0, 4.0]), np.zeros(1)
    assert Verdict(Invertibility(eigenvalues, 0.1, 8.0, (1.5, 3.5), v)).completeness == "certified"
    for slopes, counted_below in (((0.5, 3.5), 8.0), ((1.5, 3.95), 8.0), ((4.5, 8.5), 8.0), ((1.5, 3.5), 0.0)):
        assert Verdict(Invertibility(eigenvalues, 0.1, counted_below, slopes, v)).completeness == "uncertified"


def test_a_wrong_translation_is_refuted(monkeypatch):
    monkeypatch.setitem(from_ufl._RULES, ufl.classes.Tanh, symbolic.atan)
    V, x = line(30)
    assert_withdrawn(ls.solve(ls.FlatMap(V, lambda x, u: 2 * ufl.tanh(u))), "form of f")
    assert_withdrawn(ls.solve(ls.FlatMap(V, lambda x, u: 2 * ufl.atan(u)), ufl.tanh(x)), "form of g")


def test_a_wrong_derivative_is_refuted(monkeypatch):
    """Its bounds are right, so only its values near each u give it away."""
    monkeypatch.setattr(pointwise, "derivative", lambda expr: expr.diff(symbolic.U).subs(symbolic.U, -symbolic.U))
    F = ls.FlatMap(line(30)[0], lambda x, u: ufl.atan(u - 1) / 2)
    assert_withdrawn(ls.solve(F), "derivative")


def spoiled(monkeypatch, change):
    """Have the search hand on its first zero with some fields changed."""
    append = SolutionSet.append

    def append_spoiled(solutions, root):
        return append(solutions, root if solutions else replace(root, **change(root)))

    monkeypatch.setattr(SolutionSet, "append", append_spoiled)


@pytest.mark.parametrize("slope", [0.5, 2, 6])
def test_a_wrong_morse_index_is_refuted(monkeypatch, slope):
    spoiled(monkeypatch, lambda zero: {"morse_index": zero.morse_index + 2})
    assert_withdrawn(ls.solve(ls.FlatMap(line(30)[0], lambda x, u: slope * ufl.atan(u)), 0.1), "Morse index")


def test_shooting_counts_the_morse_indices_by_itself():
    """By Sturm's theorem the solutions of u'' + 10 atan(u) have the indices 0, 0, 1, 1, 2, 2 and 3."""
    with only_by("shooting"):
        walker = walker_of(ls.FlatMap(line(40)[0], lambda x, u: 10 * ufl.atan(u)))
        search = FiberSearch(walker, Plan.of(walker, Request(True)), Monitor(walker.split.space.comm))
        verdict = certify.certify_search(find_all(search))
    assert sorted(solution.morse_index for solution in verdict.evidence.solutions) == [0, 0, 1, 1, 2, 2, 3]


def test_a_function_that_solves_nothing_is_left_out(monkeypatch):
    spoiled(monkeypatch, lambda zero: {"v": 1.001 * zero.v})
    result = ls.solve(ls.FlatMap(line(30)[0], lambda x, u: 2 * ufl.atan(u)), 0.1, certify=False)
    assert len(result) == 2
    assert_withdrawn(result, "did not solve the equation")


@pytest.mark.parametrize(
    "f, u_range",
    [
        (lambda x, u: ufl.sqrt(abs(u)) + u**3, (0, 6)),
        (lambda x, u: -ufl.sqrt(abs(u)) + u**3, (-6, 0)),
        (lambda x, u: abs(u) ** 0.3 + u**2, (0, 15)),
    ],
)
def test_a_steep_cut_off_makes_no_solutions(f, u_range):
    """A concave term and a convex one give 0 and two solutions of one sign (Ambrosetti, Brezis and Cerami)."""
    V, x = line(50, length=1.0)
    result = ls.solve(ls.FlatMap(V, f, u_range=u_range))
    assert len(result) == 3
    for s in result:
        v = ufl.TestFunction(V)
        terms = [
            fem.assemble_vector(fem.form(z * ufl.dx(degree=2))).array for z in (s.u.dx(0) * v.dx(0), f(x, s.u) * v)
        ]
        free = s.u.x.array != 0
        assert terms[0][free] == pytest.approx(terms[1][free], rel=1e-6)


@parallel
def test_a_claim_that_one_rank_refutes_is_withdrawn_on_all():
    source = """
        from lyapschmidt.formulas import from_ufl, symbolic
        from_ufl._RULES[ufl.classes.Tanh] = symbolic.atan
        V, x = line(30)
        result = ls.solve(ls.FlatMap(V, lambda x, u: ufl.conditional(x[0] > 3, ufl.tanh(u), ufl.atan(u))), 0.1)
        answer(MPI.COMM_WORLD.allgather(result.completeness))
    """
    assert script(source, ranks=2) == ["uncertified"] * 2


def test_formulas_that_cancel_or_overflow_as_written_are_not_refuted():
    V, _, _ = rectangle((4, 4))
    for f in (
        lambda x, u: ufl.ln(1 + ufl.exp(u)),
        lambda x, u: ufl.exp(u) / (1 + ufl.exp(u)) + ufl.ln(ufl.cosh(u + x[0])),
        lambda x, u: 1e8 * ufl.ln(1 + (1e-8 * u) ** 2),
        lambda x, u: (x[0] + 1e6 - 1e6) * ufl.atan(u) + ufl.conditional(u > x[1], u - x[1], 0),
    ):
        assert ls.solve(ls.FlatMap(V, f), 1.0).completeness == "certified"


def logistic(x, u):
    return u * (1 - u)


@pytest.mark.parametrize(
    "f, u_range", [(logistic, (0.6, 2)), (logistic, (0.1, 5)), (lambda x, u: u - u**3, (0.7, np.inf))]
)
def test_a_range_that_leaves_out_the_trivial_solution_keeps_the_other(f, u_range):
    result = ls.solve(ls.FlatMap(line(24, length=1.0)[0], f, u_range=u_range, bcs=[]))
    assert (result.completeness, [(s.min, s.max) for s in result]) == ("certified", [pytest.approx((1, 1))])


def test_a_false_solution_outside_the_range_is_refuted(monkeypatch):
    monkeypatch.setattr(SemilinearEquation, "zero_solves", True)
    assert_withdrawn(ls.solve(ls.FlatMap(line(24)[0], logistic, u_range=(0.6, 2), bcs=[])), "outside u_range")


def test_a_degenerate_solution_does_not_slide_out_along_a_flat_cut_off():
    """f falls, so u = 1 is the only solution."""
    result = ls.solve(
        ls.FlatMap(line(30, length=1.0)[0], lambda x, u: (1 - u) ** 3, u_range=(0, 1), bcs=[]), budget=200
    )
    assert [s.max for s in result] == [pytest.approx(1, abs=2e-3)] * len(result) != []


@pytest.mark.parametrize(
    "equation",
    [
        'f = "5*atan(u)"\ng = "1000/cosh(712*x)"',
        'f = "5*atan(u)"\ng = "1000/(1 + exp(1424*(x - 0.5)))"',
        'f = "5*atan(u)"\ng = "exp(-x)/(1 + exp(-2000*(x - 0.5)))"',
        'f = "u^30/(0.1^30 + u^30)*0.1"\ng = 0.1\nu_range = [0, 1]',
    ],
)
def test_an_underflow_refutes_nothing(tmp_path, equation):
    problem = problem_file(tmp_path, f"[domain]\ninterval = [0, 1]\ncells = 200\n[equation]\n{equation}\n")
    assert ls.solve(problem.F, problem.g).completeness == "certified"


def test_constants_that_cancel_refute_nothing():
    V = line(20)[0]
    a, b = fem.Constant(V.mesh, 1.0), fem.Constant(V.mesh, 1.0)
    zero = 0.1 * (a - 1) + 0.7 * (b - 1)
    assert ls.solve(ls.FlatMap(V, lambda x, u: 2 * ufl.atan(u) + zero), zero).completeness == "certified"


def test_a_sharp_switch_in_g_keeps_its_values():
    V, x = line(200, length=1.0)
    z, F = 2853 * x * (1 - x), ls.FlatMap(V, lambda x, u: 5 * ufl.atan(u))
    sources = ufl.exp(-8 * x) / (1 + ufl.exp(-z)), ufl.exp(-8 * x) * (1 + ufl.tanh(z / 2)) / 2
    assert ls.solve(F, sources[0])[0].max == pytest.approx(ls.solve(F, sources[1])[0].max)


def test_the_degree_needs_a_first_mode_of_one_sign(tmp_path):
    """On four cells that mode oscillates. Trying every pattern of signs gives one solution."""
    equation = 'f = "-748.3*min(u, 0) - 148.2*max(u, 0)"\ng = 1\n[boundary]\nleft = { robin = [-60, 0] }'
    problem = problem_file(tmp_path, f"[domain]\ninterval = [0, 1]\ncells = 4\n[equation]\n{equation}\n")
    result = ls.solve(problem.F, problem.g)
    assert (len(result), result.completeness) == (1, "certified")


@pytest.mark.parametrize(
    "f, u_range, cells, length, constants",
    [
        (lambda x, u: -u + 2 * u**12.5 / (1 + u**12.5), (0, 3), 50, 1.0, [0, 1, 1.99965]),
        (lambda x, u: u * (1 - u**20) - 1e5 * ufl.min_value(u, 0), (0, 1), 100, 1.0, [0, 1]),
        (lambda x, u: 0.01 * (1 - u) - 0.01 * (u - 1) ** 1.5, (1, 2), 800, 0.1, [1]),
        (lambda x, u: 0.01 * (1 - u) - 0.01 * (u - 1) ** 1.5, (1, 2), 3000, 0.1, [1]),
    ],
)
def test_a_constant_on_an_end_beyond_which_f_ceases_or_is_steep(f, u_range, cells, length, constants):
    result = ls.solve(ls.FlatMap(line(cells, length=length)[0], f, u_range=u_range, bcs=[]), budget=300)
    assert [s.max for s in result] == pytest.approx(constants, abs=1e-4)


def test_a_solution_that_cannot_be_placed_inside_or_outside_costs_the_certificate(monkeypatch):
    monkeypatch.setattr(SemilinearEquation, "solves_uncut", lambda *_: False)
    F = ls.FlatMap(line(24)[0], lambda x, u: 1 - u, u_range=(1 + 1e-15, 2), bcs=[])
    assert "reaches an end of u_range" in str(result := ls.solve(F))
    assert (len(result), result.completeness) == (0, "uncertified")


@pytest.mark.parametrize("base", [lambda u: 1 - u, lambda u: 1 - u**2])
def test_a_root_whose_domain_ends_with_the_range(base):
    result = ls.solve(ls.FlatMap(line(24, length=1.0)[0], lambda x, u: base(u) ** 1.5, u_range=(0, 1)))
    assert (len(result), result.completeness) == (1, "certified")
