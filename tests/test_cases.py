"""The problem files in cases/, against solutions from a separate program."""

import json
import re

from mpi4py import MPI

import pytest
from support import CASES, assert_matches, further, parallel, script

import lyapschmidt as ls

NAMES = sorted(path.stem for path in CASES.glob("*.toml"))


def solve(name, certify):
    problem = ls.read_problem(CASES / f"{name}.toml", MPI.COMM_WORLD)
    return ls.solve(problem.F, problem.g, certify=certify)


@pytest.mark.parametrize("name", NAMES)
def test_search_alone_finds_all(name):
    result = solve(name, False)
    assert_matches(result.summary()["solutions"], name)
    assert result.completeness == ("uncertified" if result.indices else "certified")


@pytest.mark.parametrize(
    "name", ["boundary-data", "bratu", "cube", *further(*sorted(set(NAMES) - {"boundary-data", "bratu", "cube"}))]
)
def test_each_solution_has_a_small_residual_in_the_form(name):
    problem = ls.read_problem(CASES / f"{name}.toml")
    F = problem.F
    for solution in ls.solve(F, problem.g, certify=False):
        zero = 0 * F(solution.u)
        assert (zero + F.form(solution.u) - problem.g).norm() <= 1e-8 * (solution.l2_norm + (zero + problem.g).norm())


@pytest.mark.parametrize("name", [name for name in NAMES if name != "breuer-mckenna-plum"])
def test_certified_by_default_with_a_third_of_the_points_of_bisection(name):
    result, expected = solve(name, None), json.loads((CASES / f"{name}.expected.json").read_text())
    assert_matches(result.summary()["solutions"], name)
    assert result.completeness == "certified"
    assert len(result.indices) == expected["fiber_dimension"]
    if bisection := re.search(r"(\d+) fiber points", expected["method"]):
        assert result.work["certificate_points"] <= int(bisection[1]) / 3


@parallel
@pytest.mark.parametrize(
    "names",
    [
        ["elastica", "boundary-data", "dolph-between"],
        *further(["saturating", "l-shape", "two-eigenvalues", "cube", "bratu"]),
    ],
)
def test_two_ranks_give_the_same_solutions_in_the_same_order(names):
    results = script(
        "from test_cases import solve\nanswer([solve(name, True).summary() for name in sys.argv[1:]])", *names, ranks=2
    )
    for name, two in zip(names, results):
        one = solve(name, False)
        assert two["completeness"] == "certified"
        assert_matches(two["solutions"], name)
        for alone, shared in zip(one, two["solutions"]):
            assert shared["heights"] == pytest.approx(alone.heights, abs=1e-8 * max(abs(alone.heights), default=0))
