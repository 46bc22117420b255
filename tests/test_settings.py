"""What a user can set, and what is kept of a subclass: rtol, the seed, the log, the KSP, and the four classes."""

import logging
from collections import Counter

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import CASES, cli, indices, line, only_by, parallel, printed, rectangle, script, slow

import lyapschmidt as ls


def fold():
    return ls.FlatMap(line(40)[0], ls.arctan_family(0.3, 2))


def saturating(slope):
    return ls.FlatMap(line(40)[0], lambda x, u: slope * ufl.atan(u))


@pytest.mark.parametrize("rtol", [1e-4, 1e-12])
@pytest.mark.parametrize("slope, count", [(0.5, 1), (5, 5), (20, 9)])
def test_rtol_bounds_each_residual_and_changes_no_count(rtol, slope, count):
    solutions = ls.solve(saturating(slope), 0.01, rtol=rtol)
    assert (len(solutions), solutions.completeness) == (count, "certified")
    assert max(s.residual for s in solutions) <= rtol


def test_rtol_is_met_under_multigrid_in_polish_and_along_a_diagram():
    F = ls.FlatMap(rectangle((16, 32))[0], ls.arctan_family(8.6, 15))
    solutions = ls.solve(F, -30, certify=False, rtol=1e-12, petsc_options={"pc_type": "gamg"})
    load = fem.Constant((F := fold()).V.mesh, -3.0)
    (branch,) = ls.diagram(F, load, load, (-3, 1), samples=2, rtol=1e-12).branches
    residuals = [*(s.residual for s in solutions), ls.polish(F, load, 5.0, rtol=1e-12).residual, *branch.residual]
    assert len(solutions) == 2 and max(residuals) <= 1e-12


def test_a_looser_rtol_accepts_what_rounding_allows():
    F = ls.FlatMap(line(40)[0], lambda x, u: (1e8 + ufl.sin(u)) * fem.Constant(u.ufl_function_space().mesh, 0.5) - 5e7)
    with pytest.raises(ls.ConvergenceError, match="rtol"):
        ls.solve(F, 1.0)
    exact = ls.solve(ls.FlatMap(F.V, lambda x, u: ufl.sin(u) / 2), 1.0)
    assert ls.solve(F, 1.0, rtol=1e-6)[0].max == pytest.approx(exact[0].max, rel=1e-6)


@slow
@pytest.mark.parametrize("slope, g", [(0.5, 0.01), (5, 0.01), (20, 0.01), (5, 0), (20, 0)])
def test_an_rtol_that_rounding_forbids_is_an_error_and_no_shorter_list(slope, g):
    with pytest.raises(ls.ConvergenceError, match="rtol"):
        ls.solve(ls.FlatMap(line(600)[0], lambda x, u: slope * ufl.atan(u)), g, rtol=1e-15)


@pytest.mark.parametrize("options", [{"rtol": 0}, {"rtol": 0.1}, {"rtol": 1e-17}, {"seed": -1}, {"seed": 1.5}])
def test_bad_settings_are_refused(options):
    with pytest.raises(ls.InputError, match=next(iter(options))):
        ls.solve(fold(), **options)


@pytest.mark.parametrize("slope", [10.0, 20.0])
def test_the_seed_changes_the_starts_and_not_the_solutions(slope, caplog):
    logs, results = [], []
    for seed in (1, 1, 2):
        caplog.clear()
        with caplog.at_level(logging.DEBUG, "lyapschmidt"):
            results.append(indices(ls.solve(saturating(slope), 0.1, seed=seed, certify=False)))
        logs.append([record.message for record in caplog.records if record.levelno == logging.DEBUG])
    assert logs[0] == logs[1] != logs[2]
    assert results[0] == results[2] == sorted([*range(int(slope**0.5)), *range(int(slope**0.5) + 1)])


@slow
def test_the_log_has_the_plan_and_the_stages_and_with_vv_the_iterations(capfd):
    arguments = "solve", CASES / "elastica.toml", "--rtol", "1e-11", "--seed", 3
    quiet, verbose, more = (cli(*arguments, *flags) for flags in ([], ["-v"], ["-vv"]))
    assert quiet.stdout == verbose.stdout == more.stdout and not quiet.stderr
    assert all(words in verbose.stderr for words in ("since the fiber is small", "searching: ", "certifying: "))
    assert "Anderson step" in more.stderr and "step" not in verbose.stderr
    assert all(s["residual"] <= 1e-11 for s in printed(capfd, *arguments)["solutions"])


def through_own_ksp(preconditioner):
    """The number of solutions, and the iterations that a monitor on the solver's KSP saw."""
    F, seen = fold(), []
    solver = ls.HorizontalSolver(F, ls.IDecomposition.of(F))
    solver.ksp.setType("bcgs")
    solver.ksp.setTolerances(rtol=1e-10)
    solver.ksp.setMonitor(lambda ksp, iteration, norm: seen.append(ksp.getTolerances()[0]))
    if preconditioner:
        solver.ksp.getPC().setType(preconditioner)
    solutions = ls.solve(ls.FiberWalker(solver, -3.0))
    assert (solutions.completeness, solver.ksp.getType(), set(seen)) == ("certified", "bcgs", {1e-10})
    assert solver.ksp.getPC().getType() == (preconditioner or "python")
    return len(solutions), len(seen)


def test_the_solvers_ksp_is_configured_as_in_dolfinx():
    (count, own), (same, jacobi) = through_own_ksp(None), through_own_ksp("jacobi")
    assert count == same == 2 and 0 < own < jacobi / 2


@parallel
def test_the_solvers_ksp_can_be_configured_on_two_ranks():
    assert script("from test_settings import through_own_ksp\nanswer(through_own_ksp('gamg')[0])", ranks=2) == 2


class Solver(ls.HorizontalSolver):
    """Counts its calls by the size of the mesh. It has an argument of its own, and state that belongs to one mesh."""

    def __init__(self, calls, F, split):
        super().__init__(F, split)
        self.calls, self.size = calls, len(self.dof_coordinates)

    def correct(self, equation, t, guess, share=0.0):
        assert guess.shape[1] == self.size
        self.calls["solver", self.size, t.shape[1]] += 1
        return super().correct(equation, t, guess, share)


class Walker(ls.FiberWalker):
    def tangents(self, points, guess, *arguments):
        self.solver.calls["walker", points.shape[1], guess.shape[1]] += 1
        return super().tangents(points, guess, *arguments)


def subclassed(F, g):
    calls = Counter()
    return Walker(Solver(calls, F, ls.IDecomposition.of(F)), g), calls


def test_a_subclass_is_kept_on_finer_meshes():
    walker, calls = subclassed(ls.FlatMap(line(8)[0], ls.arctan_family(0.3, 2)), -3.0)
    solutions = ls.solve(walker)
    calls.clear()
    solutions.check_refined()
    assert calls["walker", 15, 1]
    certificate = solutions.certify_pde()
    assert certificate.certified and certificate.dofs > 17
    assert calls["solver", certificate.dofs - 2, 1] and calls["walker", certificate.dofs - 2, 1]


def test_a_subclass_is_kept_on_a_smaller_fiber():
    V = rectangle((12, 12), size=(1, 1))[0]
    walker, calls = subclassed(ls.FlatMap(V, lambda x, u: 90 * ufl.exp(-30 * (x[0] - 0.5) ** 2) * ufl.atan(u)), 1.0)
    with only_by("smaller"):
        assert ls.solve(walker).completeness == "certified"
    assert {name for name, _, k in calls if k < walker.dim} == {"solver", "walker"}


@slow
@pytest.mark.parametrize("place, top", [("f", 2.0), ("f", 20.0), ("diffusion", 2.0)])
def test_a_subclass_is_kept_along_a_diagram(place, top):
    V, _ = line(30)
    p = fem.Constant(V.mesh, 0.7)
    slope, diffusion = (p * top, None) if place == "f" else (top, 1 / p)
    walker, calls = subclassed(ls.FlatMap(V, lambda x, u: slope * ufl.atan(u), diffusion=diffusion), 0.0)
    ends = (0.4, 0.6) if top == 2 else (0.79, 0.85)
    diagram = ls.diagram(walker, 0, p, ends, samples=2)
    assert [point.parameter * top for point in diagram.special_points] == [pytest.approx(1 if top == 2 else 16, 0.02)]
    assert sum(calls.values()) > 2 * sum(len(branch.parameter) for branch in diagram.branches)
    before = sum(calls.values())
    assert len(diagram.solutions_at(ends[1])) == (3 if top == 2 else 9) and (sum(calls.values()) > before or top > 2)


def test_a_preconditioner_that_is_tied_to_one_mesh_is_left_behind_with_a_warning():
    F = ls.FlatMap(line(8)[0], ls.arctan_family(0.3, 2))
    inverse = np.linalg.inv(F.state().space.stiffness(np.eye(7)))

    class Tied(ls.HorizontalSolver):
        def precondition(self, residuals):
            return residuals @ inverse

    solutions = ls.solve(ls.FiberWalker(Tied(F, ls.IDecomposition.of(F)), -3.0))
    with pytest.warns(ls.LyapschmidtWarning, match="Tied is not used on another mesh"):
        assert solutions.certify_pde().certified


class TiedWalker(ls.FiberWalker):
    """Its array fits one mesh and one fiber."""

    def __init__(self, F, g):
        super().__init__(ls.HorizontalSolver(F, ls.IDecomposition.of(F)), g)
        self.ones = np.ones((self.dim, len(self.solver.dof_coordinates)))

    def tangents(self, points, guess, *arguments):
        assert guess.shape[1:] == self.ones.shape
        return super().tangents(points, guess * self.ones, *arguments)


def test_a_walker_that_is_tied_to_one_mesh_and_fiber_is_left_behind_with_a_warning():
    solutions = ls.solve(TiedWalker(ls.FlatMap(line(8)[0], ls.arctan_family(0.3, 2)), -3.0))
    with pytest.warns(ls.LyapschmidtWarning, match="TiedWalker is not used"):
        assert [entry.vanished for entry in solutions.check_refined()] == [False, False]
    with pytest.warns(ls.LyapschmidtWarning, match="TiedWalker is not used"):
        assert solutions.certify_pde().certified
    F = ls.FlatMap(line(20, 2)[0], lambda x, u: 30 * ufl.exp(-20 * (x[0] - 1.5) ** 2) * ufl.atan(u))
    with only_by("smaller"), pytest.warns(ls.LyapschmidtWarning, match="TiedWalker is not used"):
        assert ls.solve(TiedWalker(F, 0.1)).completeness == "certified"


def test_the_direct_method_with_no_heights_needs_flatness():
    V = line(20)[0]
    F = ls.FlatMap(V, lambda x, u: -(u**3))
    solver = ls.HorizontalSolver(F, ls.IDecomposition.of(F), method="direct")
    assert ls.solve(ls.FiberWalker(solver, 100.0))[0].max == pytest.approx(100 ** (1 / 3), rel=1e-3)
    with pytest.raises(ls.SlopeError, match="not flat"):
        ls.HorizontalSolver(
            ls.FlatMap(V, lambda x, u: 6 * ufl.atan(u)), ls.IDecomposition(V, (1.5, 3)), method="direct"
        )
