"""Factors of the Jacobian that are used again for new entries, against dense linear algebra."""

from unittest import mock

import numpy as np
import pytest
import scipy.linalg
import ufl
from support import function, line, parallel, rectangle, script, walker_of

import lyapschmidt as ls
from lyapschmidt.discrete import mesh_system
from lyapschmidt.discrete.mesh_system import MeshSystem
from lyapschmidt.support.compat import has_mumps


def dense_jacobian(equation, v):
    return equation.derivative(equation.linearise(v[None]), np.zeros(len(v), dtype=int), np.eye(len(v)))


def test_each_solve_and_count_is_that_of_the_latest_jacobian():
    equation = walker_of(ls.FlatMap(rectangle((7, 9))[0], lambda x, u: 60 * ufl.sin(u))).equation
    rng, size = np.random.default_rng(0), equation.space.dofs.size
    for amplitude in (0.0, 0.5, 3.0, 1.0):
        with MeshSystem(equation) as outer, MeshSystem(equation) as inner:
            points, b = amplitude * rng.standard_normal((2, size)), rng.standard_normal(size)
            outer.linearise(2 * points[0])
            for v, jacobian in zip(points, [outer.linearise(points[0]), inner.linearise(points[1])]):
                J = dense_jacobian(equation, v)
                assert jacobian.solve(b) == pytest.approx(np.linalg.solve(J, b))
                assert jacobian.negatives() == np.sum(np.linalg.eigvalsh(J) < 0)


@pytest.mark.parametrize("pivoting", [False, True])
@pytest.mark.parametrize("slack, slope", [(0.0, 4.5), (0.2, 4.5), (0.5, 4.2)])
def test_factors_are_used_again_only_within_the_slack(monkeypatch, slack, slope, pivoting):
    """On [0, pi], sin(2 x) is an eigenvector of K - slope M, and two eigenvalues are negative for either slope."""
    monkeypatch.setattr(mesh_system, "is_quick_without_pivoting", lambda *_: not pivoting)
    V, cells = line(40)[0], 40
    old, new, far = (walker_of(ls.FlatMap(V, lambda x, u, c=c: c * u)).equation for c in (4.2, 4.5, 10.0))
    z, cosine = np.sin(2 * old.space.dofs.coordinates()[:, 0]), np.cos(2 * np.pi / cells)
    eigenvalue, b = 6 * (cells / np.pi) ** 2 * (1 - cosine) / (2 + cosine), old.space.mass(z[None])[0]
    for equation, allowed, factorised, negatives in [(old, 0, 4.2, 2), (new, slack, slope, 2), (far, slack, 10, 3)]:
        with MeshSystem(equation) as system:
            jacobian = system.linearise(0 * z, slack=allowed)
            assert jacobian.solve(b) == pytest.approx(z / (eigenvalue - factorised), abs=1e-9)
            assert jacobian.negatives() == negatives


def test_small_changes_do_not_add_up_beyond_the_slack():
    """The slope is the constant u, and J 1 = -u M 1. It passes the eigenvalues 1 and 4 in steps of slack / 5."""
    equation = walker_of(ls.FlatMap(line(40)[0], lambda x, u: u**2 / 2, bcs=[], u_range=(-6, 6))).equation
    ones = np.ones(equation.space.dofs.size)
    with MeshSystem(equation) as system:
        for slope in np.arange(0.51, 5, 0.02):
            v = equation.unknowns(function(equation.space.V, lambda x, slope=slope: slope + 0 * x[0]))
            jacobian = system.linearise(v, slack=0.1)
            assert -1 / jacobian.solve(system.mass(ones)) == pytest.approx(slope * ones, abs=0.1001)
    assert jacobian.negatives() == 3


@pytest.mark.skipif(not has_mumps(), reason="only MUMPS pivots")
def test_a_jacobian_with_no_diagonal_is_pivoted():
    """With the slope 3/h^2 the diagonal of K - slope M vanishes, and half of its eigenvalues are negative."""
    equation = walker_of(ls.FlatMap(line(9, length=9.0)[0], lambda x, u: 3 * u)).equation
    b = np.arange(8.0)
    with MeshSystem(equation) as system:
        jacobian = system.linearise(0 * b)
        assert jacobian.solve(b) == pytest.approx(scipy.linalg.solve(dense_jacobian(equation, 0 * b), b))
        assert jacobian.negatives() == 4


@pytest.mark.parametrize("preconditioner", ["gamg", "jacobi"])
def test_minres_solves_with_an_indefinite_jacobian(monkeypatch, preconditioner):
    monkeypatch.setattr(mesh_system, "_ITERATIONS_COST", 0.0)
    F = ls.FlatMap(rectangle((12, 14))[0], lambda x, u: 45 * ufl.sin(u))
    equation = ls.HorizontalSolver(F, ls.IDecomposition.of(F), petsc_options={"pc_type": preconditioner}).equation(0.0)
    b = np.random.default_rng(0).standard_normal(equation.space.dofs.size)
    J = dense_jacobian(equation, 0 * b)
    with MeshSystem(equation, few_solves=True) as system:
        jacobian = system.linearise(0 * b)
        assert isinstance(jacobian, mesh_system.IteratedJacobian)
        assert jacobian.solve(b) == pytest.approx(np.linalg.solve(J, b), abs=1e-2)
        assert jacobian.negatives() == np.sum(np.linalg.eigvalsh(J) < 0) > 0


def test_a_jacobian_is_factorised_where_minres_fails(monkeypatch):
    monkeypatch.setattr(mesh_system, "_ITERATIONS_COST", 0.0)
    monkeypatch.setattr(mesh_system, "_MOST_KRYLOV_STEPS", 1)
    F = ls.FlatMap(rectangle((12, 14))[0], lambda x, u: 45 * ufl.sin(u))
    equation = ls.HorizontalSolver(F, ls.IDecomposition.of(F), petsc_options={"pc_type": "gamg"}).equation(0.0)
    b = np.random.default_rng(0).standard_normal((2, equation.space.dofs.size))
    with MeshSystem(equation, few_solves=True) as system:
        solved = system.linearise(0 * b[0]).solve(b)
    assert solved @ dense_jacobian(equation, 0 * b[0]) == pytest.approx(b)


def helmholtz(preconditioner):
    """Solve -div grad u - 25 u = g on [0, 1] x [0, 2] for a known u, first by MINRES and then by MUMPS.

    Return both relative errors, the count of negative eigenvalues, and the number of the ordering that MUMPS has used.
    """
    F = ls.FlatMap(rectangle((12, 20), 2)[0], lambda x, u: 25 * u)
    equation = ls.HorizontalSolver(F, ls.IDecomposition.of(F), petsc_options={"pc_type": preconditioner}).equation(0.0)
    space, (x, y, _) = equation.space, equation.space.dofs.coordinates().T
    exact = np.array([np.sin(np.pi * x) * np.sin(np.pi * y / 2), np.sin(2 * np.pi * x) * np.sin(np.pi * y)])
    loads = (np.pi**2 * np.array([[1.25], [5.0]]) - 25) * space.mass(exact)
    with mock.patch.object(mesh_system, "_ITERATIONS_COST", 0.0), MeshSystem(equation, few_solves=True) as system:
        jacobian = system.linearise(0 * x)
        iterated = jacobian.solve(loads)
        assert jacobian._factorised is None
        negatives, factorised = jacobian.negatives(), jacobian.solve(loads)
        ordering = jacobian._factorised.factors.pc.getFactorMatrix().getMumpsInfog(7)
    errors = [float(np.max(space.l2_norms(z - exact) / space.l2_norms(exact))) for z in (iterated, factorised)]
    return errors, negatives, ordering


@parallel
@pytest.mark.skipif(not has_mumps(), reason="only MUMPS factorises on several ranks")
def test_minres_and_the_minimum_degree_ordering_on_two_ranks():
    """The eigenvalues below 25 are 1.25 pi^2 and 2 pi^2. MUMPS numbers the approximate minimum degree ordering 0."""
    source = "from test_jacobians import helmholtz\nanswer([helmholtz(name) for name in ('gamg', 'jacobi')])"
    for errors, negatives, ordering in script(source, ranks=2):
        assert max(errors) < 2e-3
        assert (negatives, ordering) == (2, 0)
