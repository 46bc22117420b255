"""Certificates for large fibers: by shooting on an interval, between barriers, and on a smaller fiber."""

import itertools
import json

from mpi4py import MPI

import large_fibers
import numpy as np
import pytest
import random_problems
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from support import CASES, assert_matches, cli, further, indices, line, only_by, parallel, rectangle, slow, walker_of

import lyapschmidt as ls
from lyapschmidt.certificate.barriers import barriers
from lyapschmidt.certificate.chain import Chain
from lyapschmidt.fiber.coarse import CoarseModel
from lyapschmidt.support.progress import Monitor

pytestmark = pytest.mark.filterwarnings("ignore::lyapschmidt.LyapschmidtWarning")


@slow
@pytest.mark.parametrize("case, k", [("bratu-generous", 5), ("ground-state", 8), *further(("elastica-wide", 3))])
def test_cases_are_certified_by_default(case, k):
    problem = ls.read_problem(CASES / "larger" / f"{case}.toml")
    solutions = ls.solve(problem.F, problem.g)
    assert (solutions.completeness, len(solutions.indices)) == ("certified", k)
    assert_matches(solutions.summary()["solutions"], f"larger/{case}")
    assert all(np.linalg.norm(s.heights) <= solutions.radius for s in solutions)


@pytest.mark.parametrize("n", [4, *further(8)])
def test_a_jumping_nonlinearity_has_two_solutions_for_each_eigenvalue(n):
    """Lazer and McKenna's count."""
    V, x = line(150)
    solutions = ls.solve(ls.FlatMap(V, lambda x, u: (n + 0.55) ** 2 * ufl.max_value(u, 0)), -ufl.sin(x), certify=True)
    assert (solutions.completeness, len(solutions)) == ("certified", 2 * n)


def test_shooting_adds_what_the_search_has_missed():
    F = ls.FlatMap(line(100)[0], lambda x, u: 30 * ufl.atan(u))
    solutions = ls.solve(F, certify=True, max_index=0)
    assert indices(solutions) == [0, 0]
    assert "9 of a higher Morse index are left out" in solutions.notes[1]


@slow
@pytest.mark.parametrize("shortcut, seeds", [("shooting", [0, 3, 4, 5, 8]), ("tubes", [8, 28])])
def test_random_problems(shortcut, seeds):
    with only_by(shortcut):
        outcomes = [random_problems.check(random_problems.draw(seed)) for seed in seeds]
    assert all((missing, false) == (0, 0) for _, missing, false in outcomes)
    assert any(result.completeness == "certified" and result.indices for result, _, _ in outcomes)


@pytest.mark.parametrize("shortcut", ["shooting", "tubes", "smaller"])
def test_a_degenerate_solution_gets_no_certificate(shortcut):
    V = line(20)[0]
    first = ls.eigenpairs(V, 1)[0][0]
    with only_by(shortcut):
        solutions = ls.solve(ls.FlatMap(V, lambda x, u: first * u - u**3, u_range=(-1, 1)), certify=True, budget=600)
    assert solutions.completeness == "uncertified"


def test_shooting_finds_what_a_subclass_withholds_from_the_search():
    class Withholding(ls.FiberWalker):
        calls = itertools.count()

        def settle(self, *arguments):
            return super().settle(*arguments) if next(self.calls) > 5 else None

    F = ls.FlatMap(line(40)[0], lambda x, u: 20 * ufl.atan(u))
    solutions = ls.solve(Withholding(ls.HorizontalSolver(F, ls.IDecomposition.of(F))))
    assert (solutions.completeness, len(solutions)) == ("certified", 9)


def test_barriers_that_cross_show_that_there_is_no_solution():
    F = ls.FlatMap(rectangle((10, 10), size=(1, 1))[0], lambda x, u: 150 * ufl.sin(u + 6 * x[0]), u_range=(-1, 1))
    with only_by("tubes"):
        solutions = ls.solve(F, 1e5, certify=True)
    assert (solutions.completeness, len(solutions)) == ("certified", 0)


@pytest.fixture(scope="module")
def chain():
    F = ls.FlatMap(line(40)[0], lambda x, u: 9 * ufl.sin(u + x[0]) + 5 * abs(u), bcs=[])
    walker = walker_of(F, 1.0)
    return Chain.of(CoarseModel(walker.equation), walker.equation)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.floats(-4, 4), st.floats(-6, -1))
def test_a_tube_holds_the_trajectories_that_start_in_it(chain, start, exponent):
    half = 10**exponent
    offsets = half * np.linspace(-1, 1, 9)
    v = chain.march(start + offsets.astype(np.longdouble))
    centre = v[:, 4:5]
    values = chain.at_points(centre)
    slopes = chain.f.slope(values)
    with np.errstate(all="ignore"):
        tube = chain.tube(
            slopes,
            chain.defects(centre, values),
            half,
            lambda z: chain.deviations(chain.f.slopes_near(values, z), slopes),
        )
    assert tube.valid[:3].all()
    strays = abs(v - centre - offsets * tube.z) - abs(offsets) * tube.spread - tube.noise
    assert (strays <= 1e-9 * abs(v).max())[tube.valid[:, 0]].all()


def between_barriers(F, g, solutions):
    """The least slack of each solution's values, and the barriers' mean width as a fraction of the range."""
    equation = walker_of(F, g).equation
    lo, hi = equation.space.matrix_free.at_points(np.array(barriers(equation, Monitor(MPI.COMM_WORLD))))
    values = equation.space.matrix_free.at_points(np.array([F.state().unknowns(u) for u in solutions]))
    return np.minimum(values - lo, hi - values).min(), (hi - lo).mean() / np.ptp(F.u_range)


@pytest.mark.parametrize("seed", [14, *further(0, 8)])
def test_the_barriers_hold_what_shooting_finds(seed):
    problem = large_fibers.draw(seed)
    F, shots = large_fibers.build(problem), large_fibers.by_shooting(problem)
    solutions = [fem.Function(F.V) for _ in shots]
    for u, values in zip(solutions, shots):
        u.x.array[np.argsort(F.V.tabulate_dof_coordinates()[:, 0])] = values
    slack, width = between_barriers(F, 0.0, solutions)
    assert slack >= -1e-6
    assert width < 1


@pytest.mark.parametrize(
    "shear, cell", [(0.0, "triangle"), (1.5, "triangle"), (-1.5, "triangle"), (0.5, "quadrilateral")]
)
def test_the_barriers_hold_on_meshes_with_no_maximum_principle(shear, cell):
    V, x, y = rectangle((8, 8), size=(1, 1), cell_type=mesh.CellType[cell])
    V.mesh.geometry.x[:, 0] += shear * V.mesh.geometry.x[:, 1]
    F, g = ls.FlatMap(V, lambda x, u: 0.1 * u**3 - 9 * u, u_range=(-8, 8), boundary=y), 99 * ufl.sin(9 * x)
    slack, width = between_barriers(F, g, [s.u for s in ls.solve(F, g)])
    assert slack >= 0
    assert width < (1 if shear else 0.01)


@pytest.mark.parametrize("method", ["tubes", "smaller"])
def test_a_slope_that_is_steep_in_one_place_alone(method):
    """The operator -Laplace(u) - 300 exp(-80 r^2) u has one negative eigenvalue, so there are three solutions."""
    V, x, y = rectangle((20, 20), size=(1, 1))
    F = ls.FlatMap(V, lambda _, u: 300 * ufl.exp(-80 * ((x - 0.5) ** 2 + (y - 0.5) ** 2)) * ufl.atan(u))
    with only_by(method):
        solutions = ls.solve(F)
    assert len(solutions.indices) > 10
    assert (solutions.completeness, indices(solutions)) == ("certified", [0, 0, 1])


@parallel
@pytest.mark.parametrize("case", ["bratu-generous", *further("ground-state")])
def test_on_two_ranks(case):
    result = json.loads(cli("solve", CASES / "larger" / f"{case}.toml", "--json", ranks=2).stdout)
    assert result["completeness"] == "certified"
    assert_matches(result["solutions"], f"larger/{case}")
