"""Semilinear systems and nonlinear fluxes: their solutions, certificates, errors and files."""

import contextlib
import json

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import random_systems
import ufl
from dolfinx import fem, mesh
from support import (
    CASES,
    ROOT,
    as_if_large,
    assert_matches,
    further,
    indices,
    integral,
    line,
    parallel,
    problem_file,
    script,
    slow,
)

import lyapschmidt as ls


def pair(cells=40):
    return fem.functionspace(line(cells)[0].mesh, ("Lagrange", 1, (2,)))


def triangular(x, u):
    """Each equation has a pitchfork's three solutions. The second drives the first, so there is no energy."""
    return ufl.as_vector([2 * ufl.atan(u[0]) + 0.1 * u[1], 2 * ufl.atan(u[1])])


def solved(name, **options):
    problem = ls.read_problem(CASES / f"{name}.toml")
    return ls.solve(problem.F, problem.g, **options)


@pytest.mark.parametrize(
    "name",
    [
        *("systems/brusselator", "fluxes/corrosion", "general/tubular-reactor", "general/mean-field"),
        *(pytest.param(name, marks=slow) for name in ("general/cahn-hilliard", "general/curvature")),
        *further("systems/competition", "systems/schnakenberg", "general/conductivity"),
    ],
)
def test_the_search_finds_all(name):
    result = solved(name, certify=False)
    assert_matches(result.summary()["solutions"], name)
    assert result.completeness == "uncertified"


@pytest.mark.parametrize(
    "name", ["systems/mixed-pair", "fluxes/cubic-flux", *further("systems/condensates", "fluxes/radiating-plate")]
)
def test_a_system_or_a_flux_is_certified_with_the_known_solutions(name):
    result = solved(name, certify=True)
    assert_matches(result.summary()["solutions"], name)
    assert result.completeness == "certified"


@pytest.mark.parametrize(
    "seed",
    [
        1,
        5,
        pytest.param(2, marks=slow),
        pytest.param(3, marks=slow),
        pytest.param(55, marks=slow),
        *further(0, 4, 6, 7, 47, 68, 76),
    ],
)
def test_a_random_system_has_the_solutions_that_shooting_gives(seed):
    assert set(+random_systems.check(seed)) <= {"known", "certified"}


def test_nine_solutions_with_no_energy_are_saved_and_drawn(tmp_path):
    result = ls.solve(ls.FlatMap(pair(), triangular, names=["a", "T"]))
    assert (indices(result), result.completeness) == ([0, 0, 0, 0, 1, 1, 1, 1, 2], "certified")
    assert {s.energy for s in result} == {None}
    assert {"solutions.png", "solutions.vtu"} <= set(result.save(tmp_path))
    assert 'Name="T_9"' in (tmp_path / "solutions.vtu").read_text()
    loaded = ls.load(tmp_path)
    assert loaded.summary() == result.summary()
    for s in loaded:
        assert integral(s.u[1] ** 2 * ufl.dx) == pytest.approx(s.components["T"].l2_norm ** 2)
    assert [axes.get_ylabel() for axes in ls.plot.solutions(loaded, overlay=True).axes] == ["$a$", "$T$"]
    assert not result.certify_pde().certified
    with pytest.raises(ls.InputError, match="only for one semilinear equation"):
        result.connections()


def test_stored_results_of_systems_still_load():
    for name, load in (("solutions-7", ls.load), ("diagram-5", ls.load_diagram)):
        folder = ROOT / "tests" / "stored" / name
        loaded, stored = load(folder), json.loads(next(folder.glob("*.json")).read_text())
        assert loaded.summary().items() <= stored.items()
        s = loaded[-1] if load is ls.load else loaded.branches[-1].solution(-1)
        assert integral(s.u[1] ** 2 * ufl.dx) == pytest.approx(s.components["v"].l2_norm ** 2)


def test_swaps_and_signs_make_classes():
    def f(x, u):
        return ufl.as_vector([2 * ufl.atan(u[0]), 2 * ufl.atan(u[1])])

    result = ls.solve(ls.FlatMap(pair(), f), certify=False)
    assert [s.symmetry_class for s in result] == [1, 2, 2, 2, 2, 3, 3, 3, 3]
    single = ls.solve(ls.FlatMap(line(40)[0], lambda x, u: 2 * ufl.atan(u)))[-1]
    assert [result[1].energy, result[-1].energy] == pytest.approx([single.energy, 2 * single.energy], rel=1e-7)


def test_unknowns_of_very_different_sizes():
    def f(x, u):
        c, T = u
        return ufl.diag(ufl.as_vector([1e-6, 50])) * triangular(x, [c / 1e-6, (T - 300) / 50])

    result, plain = (ls.solve(F) for F in (ls.FlatMap(pair(), f, boundary=[0, 300]), ls.FlatMap(pair(), triangular)))
    assert result.completeness == "certified"
    greatest = [sorted(s.components["u0"].max for s in solutions) for solutions in (result, plain)]
    assert np.divide(greatest[0], 1e-6) == pytest.approx(greatest[1], abs=1e-6)


def manufactured(W):
    """The only solution is (sin x, 1000 sin 2x)."""
    x = ufl.SpatialCoordinate(W.mesh)[0]
    exact = ufl.as_vector([ufl.sin(x), 1000 * ufl.sin(2 * x)])

    def f(x, u):
        return ufl.as_vector([-ufl.atan(u[0]) + u[1] / 4000, -u[1] - 300 * ufl.tanh(u[0])])

    return ls.FlatMap(W, f), ufl.as_vector([exact[0], 4 * exact[1]]) - f(None, exact)


def true_error(s):
    x = ufl.SpatialCoordinate(s.u.function_space.mesh)[0]
    exact, dx = (ufl.sin(x), 1000 * ufl.sin(2 * x)), ufl.dx(degree=14)
    return max(np.sqrt(integral((s.u[i] - z) ** 2 * dx) / integral(z**2 * dx)) for i, z in enumerate(exact))


def test_both_estimates_of_a_systems_error_are_near_the_true_one():
    (s,) = result = ls.solve(*manufactured(pair(20)))
    assert 0.5 < s.error / true_error(s) < 4
    assert 0.5 < result.check_refined()[0].error / true_error(s) < 2


@slow
def test_a_system_is_refined_to_a_tolerance():
    (s,) = ls.solve(*manufactured(pair(6)), tolerance=1e-6)
    assert true_error(s) < 1e-6


@slow
def test_multigrid_and_compiled_loops_give_a_system_the_same_solutions(tmp_path):
    text = (CASES / "systems/mixed-pair.toml").read_text().replace("[12, 24]", "[36, 72]")
    results = []
    for context in (as_if_large(), contextlib.nullcontext()):
        with context:
            problem = problem_file(tmp_path, text)
            results.append(ls.solve(problem.F, problem.g, certify=False))
    for large, small in zip(*results, strict=True):
        assert (large.l2_norm, large.energy) == pytest.approx((small.l2_norm, small.energy), rel=1e-6)
        assert large.morse_index == small.morse_index and 0.5 < large.error / small.error < 2


def test_a_pole_on_an_unbounded_box_leaves_no_slopes():
    F = ls.FlatMap(pair(), lambda x, u: ufl.as_vector([-u[0], -u[1] + 20 * (u[1] - 2) / abs(u[1] - 2)]))
    assert F.slopes == (-np.inf, np.inf)


@pytest.mark.parametrize("second", [1.0, None])
def test_a_coupling_that_is_zero_hides_no_slope(second):
    W = pair()
    a, b = fem.Constant(W.mesh, 0.0), second or fem.Constant(W.mesh, 1.0)
    lo, hi = ls.FlatMap(W, lambda x, u: ufl.as_vector([0, 14 * ufl.sin(a * u[0] + b * u[1])])).slopes
    assert hi - lo >= 28


@parallel
def test_two_ranks_find_the_known_solutions_of_systems_and_fluxes():
    names = ["systems/mixed-pair", "fluxes/cubic-flux", "general/tubular-reactor", "general/mean-field"]
    source = "from test_systems import solved\nanswer([solved(name).summary() for name in sys.argv[1:]])"
    for name, result in zip(names, script(source, *names, ranks=2), strict=True):
        assert_matches(result["solutions"], name)


def test_the_unknowns_may_have_different_degrees():
    """-u'' = 2 atan(u), and w is a linear response to u."""
    domain = mesh.create_interval(MPI.COMM_WORLD, 30, [0, np.pi])
    W = fem.functionspace(domain, basix.ufl.mixed_element([basix.ufl.element("P", "interval", n) for n in (2, 1)]))
    result = ls.solve(ls.FlatMap(W, lambda x, u: ufl.as_vector([2 * ufl.atan(u[0]), u[0]])))
    single = ls.solve(ls.FlatMap(line(30, 2)[0], lambda x, u: 2 * ufl.atan(u)))
    assert [s.components["u0"].l2_norm for s in result] == pytest.approx([s.l2_norm for s in single], rel=1e-5)
    assert indices(result) == indices(single)
