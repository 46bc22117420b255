"""The certificate's bounds hold, and it fails where it must."""

from mpi4py import MPI

import numpy as np
import pytest
import random_problems
import ufl
from scipy.optimize import brentq
from support import further, line, walker_of

import lyapschmidt as ls
from lyapschmidt.certificate.enclosures import Enclosures
from lyapschmidt.certificate.extent import in_heights, line_box
from lyapschmidt.certificate.inexactness import Inexactness
from lyapschmidt.search.mesh_solutions import MeshSolutions
from lyapschmidt.search.reduced_basis import ReducedBasis
from lyapschmidt.support.progress import Monitor


@pytest.mark.parametrize("seed", [*range(5), 28, 77, 96, 247, 313, 495, *further(*range(5, 20))])
def test_random_problems_against_shooting(seed):
    problem = random_problems.draw(seed)
    result, missing, false = random_problems.check(problem)
    assert (missing, false) == (0, 0)
    assert result is None if problem.kind == "jump" else result.completeness == "certified"


@pytest.mark.parametrize("seed", [153, 159, 204])
def test_a_ball_is_found_where_the_variation_of_the_slope_levels_off(seed):
    result, missing, false = random_problems.check(random_problems.plain(seed))
    assert (missing, false, result.completeness) == (0, 0, "certified")


@pytest.mark.parametrize(
    "f",
    [ls.arctan_family(0.3, 6), lambda x, u: 2.5 * u + 2 * ufl.sin(u + x[0]), lambda x, u: 5 * ufl.max_value(u - 1, 0)],
    ids=["arctan", "waves", "kink"],
)
@pytest.mark.parametrize("options", [None, {"pc_type": "gamg"}])
@np.errstate(all="ignore")
def test_the_bounds_hold_at_exact_points_of_the_fiber(f, options):
    V, x = line(120)
    F, rng = ls.FlatMap(V, f), np.random.default_rng(0)
    split = ls.IDecomposition.of(F, petsc_options=options)
    walker, inside = (ls.FiberWalker(ls.HorizontalSolver(F, split, petsc_options=options), x - 3) for _ in range(2))
    reduced = ReducedBasis(MeshSolutions(inside), np.random.default_rng(0), Monitor(MPI.COMM_WORLD))
    enclosures, roots = Enclosures(reduced.newton), split.sqrt_eigenvalues
    offsets, w = enclosures.sector.offsets, enclosures.sector.half_width

    def r(t):
        return (walker.at(t * roots).image - walker.target) * roots

    t = rng.normal(size=(6, 2)) * [[0.5], [2], [5], [10], [30], [300]]
    bounds, cones = enclosures.bounds(t, np.ones(6)), enclosures.cones(t)
    for i in range(6):
        for radius, gram in zip(bounds.radii[i], bounds.gram[i]):
            d = rng.normal(size=2)
            d *= radius / np.linalg.norm(d)
            change = r(t[i] + d) - bounds.r[i]
            assert np.linalg.norm(change - offsets * d) <= w * radius + bounds.error[i]
            allowed = np.sqrt(d @ gram @ d) + bounds.tangent_error[i] * radius + bounds.error[i]
            assert np.linalg.norm(change - bounds.S[i] @ d) <= allowed
        for s in (1.0, 3.0, 1e4):
            assert np.linalg.norm(r(s * t[i]) / s - cones.r[i]) <= cones.error[i]


@pytest.mark.parametrize(
    "f, g, count",
    [(lambda x, u: 6 * u / (1 + u**2), 0.3, 5), (lambda x, u: 9.5 * ufl.atan(u), 0.0, 7)],
    ids=["k=2", "k=3"],
)
def test_solutions_withheld_from_the_first_pass_are_found(monkeypatch, f, g, count):
    monkeypatch.setattr(ReducedBasis, "_passes", lambda *_: None)
    solutions = ls.solve(ls.FlatMap(line()[0], f), g, certify=True)
    assert (len(solutions), solutions.completeness) == (count, "certified")


@pytest.fixture(scope="module")
def fold():
    """F, and g exactly at the fold of the Ambrosetti-Prodi map: the image of the point where DF is singular."""
    V, x = line(60)
    F = ls.FlatMap(V, ls.arctan_family(0.2, 2.5))
    walker = ls.FiberWalker(ls.HorizontalSolver(F, ls.IDecomposition(V, F.slopes)), 5 * ufl.sin(2 * x))
    return F, F(walker.at(brentq(lambda h: walker.at(h).jacobian[0, 0], -20, 20, xtol=1e-13)).u), ufl.sin(x)


def test_exactly_at_a_fold_nothing_is_certified(fold):
    solutions = ls.solve(*fold[:2], certify=True)
    assert solutions.completeness == "uncertified"
    assert len(solutions) <= 1
    (region,) = solutions.undecided
    assert "fold" in region.cause
    assert region.upper[0] - region.lower[0] < 0.1


@pytest.mark.parametrize("certify", [True, False])
@pytest.mark.parametrize("distance", [1e-3, 1e-6, 1e-10])
def test_just_past_a_fold_there_is_no_solution(fold, distance, certify):
    F, g, up = fold
    assert len(ls.solve(F, g + distance * up, certify=certify)) == 0


@pytest.mark.parametrize("certify", [True, False])
@pytest.mark.parametrize("distance", [1e-3, 1e-7])
def test_just_before_a_fold_there_are_two(fold, distance, certify):
    F, g, up = fold
    assert sorted(s.morse_index for s in ls.solve(F, g - distance * up, certify=certify)) == [0, 1]


@pytest.mark.parametrize("g, count", [(0.3, 1), (3.0, 0)])
def test_at_resonance_only_a_radius_is_certified(g, count):
    """By Landesman and Lazer's theorem there is a solution just when |g| < pi/2."""
    V, _ = line()
    first = float(ls.eigenpairs(V, 1)[0][0])
    F = ls.FlatMap(V, lambda x, u: first * u - ufl.atan(u))
    solutions = ls.solve(F, g, certify=True)
    assert (len(solutions), solutions.completeness) == (count, "certified-within-radius")
    assert "resonance" in str(solutions)
    assert ls.solve(F, g, certify=True, radius=500).radius == 500


def test_a_linear_problem_at_resonance_has_no_solution_or_a_line_of_them():
    V, _ = line()
    first = float(ls.eigenpairs(V, 1)[0][0])
    F = ls.FlatMap(V, lambda x, u: first * u)
    assert len(ls.solve(F, 1.0, certify=True)) == 0
    continuum = ls.solve(F, 0.0, certify=True)
    assert continuum.completeness == "uncertified"
    assert 1 <= len(continuum) <= 4
    assert all(s.degenerate for s in continuum)
    assert "continuum" in continuum.undecided[0].cause


def test_a_spent_budget_leaves_a_few_regions():
    solutions = ls.solve(ls.FlatMap(line()[0], lambda x, u: 6 * u / (1 + u**2)), 0.3, budget=40)
    assert (len(solutions), solutions.completeness) == (5, "uncertified")
    assert 1 <= len(solutions.undecided) <= 6
    assert "the work ended" in solutions.undecided[0].cause
    assert "The budget of" in str(solutions)


def test_an_f_with_no_enclosure_is_solved_but_not_certified():
    solutions = ls.solve(ls.FlatMap(line()[0], lambda x, u: 3 * ufl.bessel_J(1, u), (-1.6, 1.6)), certify=True)
    assert (len(solutions), solutions.completeness) == (3, "uncertified")
    assert "could not enclose" in str(solutions)


def test_an_f_with_no_enclosure_is_told_to_state_its_slopes():
    with pytest.raises(ls.SlopeError, match=r"If f is smooth there, give slopes"):
        ls.FlatMap(line()[0], lambda x, u: ufl.bessel_J(0, u))


def test_a_removable_singularity_is_named_with_its_remedy():
    """The slope of sin(u)/u lies below the first eigenvalue, so there is one solution."""
    with pytest.raises(ls.ConvergenceError, match="removable singularity"):
        ls.solve(ls.FlatMap(line()[0], lambda x, u: ufl.sin(u) / u, (-0.5, 0.5)))
    assert len(ls.solve(ls.FlatMap(line()[0], lambda x, u: ufl.sin(u + 1e-30) / (u + 1e-30), (-0.5, 0.5)))) == 1


def test_progress_reports_the_share_decided():
    shares = []
    ls.solve(
        ls.FlatMap(line()[0], lambda x, u: 6 * u / (1 + u**2)),
        progress=lambda stage, share: shares.append(share) if stage == "certifying" else None,
    )
    assert shares == sorted(shares)
    assert shares[0] == 0
    assert shares[-1] > 0.99


@pytest.mark.parametrize("u_range", [None, (-30, np.inf), (-20, 40)])
@np.errstate(all="ignore")
def test_the_box_from_a_line_near_f_holds_the_solutions_closely(u_range):
    V, x = line(60)
    F = ls.FlatMap(V, lambda x, u: 2 * (u / 4 + (2 + x[0] / 3) * ufl.tanh(u)), boundary=x / 20, u_range=u_range)
    walker, solutions = walker_of(F, 0.1), ls.solve(F, 0.1)
    box = in_heights(walker, line_box(walker, Inexactness(walker), 1.0))
    offsets = abs(np.array([s.heights for s in solutions]) - box.centres) / box.halves
    assert len(solutions) == 5
    assert 0.9 < offsets.max() < 1
