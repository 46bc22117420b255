"""The error of each solution, and whether a given mesh is resolved."""

from unittest import mock

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import random_errors
import ufl
from dolfinx import fem, mesh
from random_errors import BRATU_FOLD, DISK, drawn, true_error
from support import as_if_large, further, integral, line, parallel, problem_file, rectangle, script, slow, walker_of

import lyapschmidt as ls
from lyapschmidt.accuracy import estimator
from lyapschmidt.accuracy.doubts import about_lost_solutions
from lyapschmidt.plan.plan import Plan
from lyapschmidt.plan.request import Request
from lyapschmidt.search.fiber_search import FiberSearch
from lyapschmidt.support.progress import Monitor


@pytest.mark.parametrize("seed", [*range(13), *further(*range(13, 80))])
def test_random_problems_against_their_closed_forms(seed):
    _, result, true_count, errors = random_errors.check(seed)
    assert len(result) == true_count or not result.resolved
    assert all(error / 2 <= s.error <= 4 * error for s, error in zip(result, errors) if error > 1e-7)


def sines(V, slope=10.0, **options):
    """The solution that is a product of sines, with the ratio of its estimate to its true error."""
    x = ufl.SpatialCoordinate(V.mesh)
    exact = np.prod([ufl.sin(np.pi * (1 + i % 2) * x[i]) for i in range(len(x))])
    F = ls.FlatMap(V, lambda x, u: slope * ufl.atan(u), **options)
    flux = ufl.grad(exact) * options.get("diffusion", 1)
    (s,) = ls.solve(F, -ufl.div(flux) - slope * ufl.atan(exact))
    return s.error / true_error(
        s, lambda x: np.prod([np.sin(np.pi * (1 + i % 2) * z) for i, z in enumerate(x)], axis=0)
    )


@pytest.mark.parametrize("cells", [(200, 6), (4, 60), (40, 10)])
def test_stretched_cells(cells):
    assert 1 < sines(rectangle(cells, 2, (1, 1))[0]) < 2.5


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("slope", [10.0, -1000.0])
def test_a_large_mesh_needs_no_richer_space(dim, slope):
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    V = fem.functionspace(create(MPI.COMM_WORLD, *[[40, 50], [16, 20, 28]][dim - 2]), ("Lagrange", 1))
    with as_if_large(), mock.patch.object(estimator, "Enrichment", side_effect=AssertionError):
        assert 0.8 < sines(V, slope, diffusion=1 + ufl.SpatialCoordinate(V.mesh)[0]) < 2.5


def system_of_sines(kind):
    """The ratio of the estimate by bubbles to the true error, for three unknowns of degree 1 in some kind of space."""
    V, x, y = rectangle((30, 30), size=(1, 1))
    scalar, pair, triple = (basix.ufl.element("P", "triangle", 1, shape=shape) for shape in (None, (2,), (3,)))
    parts = {"mixed": [scalar] * 3, "nested": [pair, scalar]}
    W = fem.functionspace(V.mesh, triple if kind == "vector" else basix.ufl.mixed_element(parts[kind]))
    exact = ufl.as_vector([j * ufl.sin(j * np.pi * x) * ufl.sin(np.pi * y) for j in (1, 2, 3)])

    def f(_, u):
        return ufl.as_vector([ufl.atan(u[1]), ufl.atan(u[0]), -u[2]])

    with as_if_large(), mock.patch.object(estimator, "Enrichment", side_effect=AssertionError):
        (s,) = ls.solve(ls.FlatMap(W, f), -ufl.div(ufl.grad(exact)) - f(None, exact), certify=False)
    return s.error * s.l2_norm / np.sqrt(integral(ufl.inner(s.u - exact, s.u - exact) * ufl.dx(degree=6)))


@pytest.mark.parametrize("kind", ["vector", "mixed", *further("nested")])
def test_a_large_system_needs_no_richer_space_however_its_dofs_are_numbered(kind):
    assert 1 < system_of_sines(kind) < 2.5


@parallel
def test_a_large_system_in_a_mixed_space_on_two_ranks():
    assert 1 < script("from test_errors import system_of_sines\nanswer(system_of_sines('mixed'))", ranks=2) < 2.5


def test_a_large_mesh_of_higher_degree_is_not_factorised():
    with as_if_large(), mock.patch("lyapschmidt.accuracy.comparison.MeshSystem", side_effect=AssertionError):
        assert 1 < sines(rectangle((12, 12), 2, (1, 1))[0]) < 2.5


def test_an_exact_zero_has_no_error():
    zero, *others = result = ls.solve(
        ls.FlatMap(line(100)[0], lambda x, u: -2 * ufl.sin(u + np.pi) / (1 + u**2) + 0 * u)
    )
    assert zero.error == 0
    assert all(0 < s.error < 1e-2 for s in others)
    assert result.resolved


@pytest.mark.parametrize("beyond, resolved", [(1e-4, False), (-1e-1, True), (2e-3, False), (1e-1, True)])
def test_a_fold_within_the_error_is_a_doubt(beyond, resolved):
    """On 20 cells the fold lies 0.2% too high. So this mesh has two solutions a little beyond the true one."""
    load = BRATU_FOLD * (1 + beyond)
    result = ls.solve(ls.FlatMap(line(20, length=1)[0], lambda x, u: load * ufl.exp(u), u_range=(0, 3)))
    assert result.resolved is resolved
    assert ("coarse" in str(result).splitlines()[0]) is not resolved


def test_a_near_miss_within_the_error_is_a_doubt():
    """The PDE has a pair of solutions near the second mode, which 12 cells lose."""

    def solved(V, x):
        return ls.solve(ls.FlatMap(V, lambda x, u: 5 * ufl.atan(u), u_range=(-1, 1)), 0.35 * ufl.sin(2 * x))

    assert (len(solved(*line(60, 3))), len(result := solved(*line(12)))) == (2, 0)
    assert not result.resolved
    assert "misses being a solution" in str(result)


@pytest.mark.parametrize("case, doubts", [("spike", 1), ("past a fold", 0)])
def test_a_solution_that_the_refinement_loses_is_a_doubt_unless_the_pde_lacks_it(case, doubts):
    """Only a force of the size exp(-2 d/eps) holds a spike. Bratu's problem has no solution beyond 3.514."""
    V, x = line(200, length=1)
    if case == "spike":
        F = ls.FlatMap(V, lambda x, u: u**3 - u, diffusion=0.03**2, u_range=(-1, 2))
        lost = np.sqrt(2) / ufl.cosh((x - 0.4013) / 0.03)
    else:
        F, lost = ls.FlatMap(V, lambda x, u: 3.52 * ufl.exp(u), u_range=(0, 3)), 4.7 * x * (1 - x)
    walker = walker_of(F)
    search = FiberSearch(walker, Plan.of(walker, Request()), Monitor(V.mesh.comm))
    found = list(about_lost_solutions(search, estimator.Estimator(walker), F.state().unknowns(lost)[None]))
    assert len(found) == doubts


def test_a_solution_that_a_coarse_mesh_pushes_out_of_the_range_is_a_doubt():
    """The positive solution lies below 1, and linear elements overshoot beside its layers."""
    result = ls.solve(
        ls.FlatMap(line(24, length=1)[0], lambda x, u: u * (1 - u), diffusion=2e-4, u_range=(0, 1)), max_index=0
    )
    assert (len(result), result.resolved) == (0, False)
    assert "within its error of an end of u_range" in str(result)


@slow
def test_the_search_gives_up_on_pinned_fronts(tmp_path):
    text = (
        "[domain]\ninterval = [0, 10]\ncells = 128\n[equation]\ndiffusion = 0.003\nf = 'u - u^3'\nboundary = '1 - x/5'"
    )
    problem = problem_file(tmp_path, text)
    result = ls.solve(problem.F, problem.g)
    assert len(result) <= 100
    assert "too coarse" in str(result).splitlines()[0]


def test_the_error_on_a_polygon_is_that_for_the_disk():
    """Cubic elements solve the polygon's problem almost exactly, and u = (1 - r^2)/4 is for the disk."""
    (s,) = result = ls.solve(ls.FlatMap(fem.functionspace(drawn(DISK, 0.3), ("Lagrange", 3)), lambda x, u: 0.0), 1.0)
    assert 1 < s.error / true_error(s, lambda x: (1 - x[0] ** 2 - x[1] ** 2) / 4) < 3
    assert "polygon" in str(result)
    assert "on the polygon" in result.certify_pde().reason


def test_data_that_only_the_higher_degree_finds_fault_with():
    V, x = line(4, length=1)
    result = ls.solve(ls.FlatMap(V, lambda x, u: 0.0, diffusion=1 - 2 * ufl.exp(-((200 * (x - 0.125)) ** 2))), 1.0)
    assert (result[0].error, result.resolved) == (None, False)
    assert "diffusion must be positive" in str(result)


@parallel
def test_two_ranks_estimate_as_one_does():
    source = """
        from test_errors import sines
        ratios = [sines(rectangle((20, 20), degree, (1, 1))[0]) for degree in (1, 2)]
        with as_if_large():
            ratios.append(sines(rectangle((40, 40), 1, (1, 1))[0]))
            ratios.append(sines(fem.functionspace(mesh.create_unit_cube(MPI.COMM_WORLD, 16, 20, 28), ("P", 1))))
        answer(ratios)
    """
    assert script(source, ranks=2) == pytest.approx(script(source), rel=0.2)
