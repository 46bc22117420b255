"""Diagrams that take the ways of a large mesh: multigrid, a scan guided by the reduced basis, and errors by bubbles."""

from unittest import mock

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import as_if_large, doubts, parallel, rectangle, script, slow

import lyapschmidt as ls
from lyapschmidt.bifurcation import errors
from lyapschmidt.fiber import walker


@slow
def test_bratus_fold_on_the_square_and_its_error():
    """The fold of the PDE is at 6.808124."""
    with as_if_large(), mock.patch.object(errors, "shift_at", side_effect=AssertionError):
        V = rectangle((16, 16), 1, (1, 1))[0]
        p = fem.Constant(V.mesh, 6.7)
        diagram = ls.diagram(ls.FlatMap(V, lambda x, u: p * ufl.exp(u), u_range=(0, 1.8)), 0, p, (6.7, 7), samples=2)
    (branch,), (fold,) = diagram.branches, diagram.special_points
    true_error = abs(fold.parameter / 6.808124 - 1)
    assert (fold.kind, set(branch.morse_index), doubts(diagram)) == ("fold", {0, 1}, [])
    assert true_error < 0.01 and true_error <= fold.error <= 3 * true_error
    assert branch.residual[branch.parameter != fold.parameter].max() <= 1e-9


@slow
def test_the_folds_and_the_thresholds_of_a_cubic_with_insulated_sides():
    """The solutions are the constants with u^3 - u = g, and that has its turning values at +-2/sqrt(27)."""
    with as_if_large(), mock.patch.object(walker, "guided_scan", wraps=walker.guided_scan) as guided_scan:
        V = rectangle((8, 8), 1, (1, 1))[0]
        p = fem.Constant(V.mesh, 0.0)
        F = ls.FlatMap(V, lambda x, u: u - u**3, bcs=[], u_range=(-1.5, 1.5))
        diagram = ls.diagram(F, p, p, (-0.5, 0.5), samples=2)
        height_of_one = abs(ls.FiberWalker(ls.HorizontalSolver(F, ls.IDecomposition.of(F)), 1).target[0])
    folds = np.array([-2, 2]) / np.sqrt(27)
    assert [(point.kind, point.parameter) for point in diagram.special_points] == [
        ("fold", pytest.approx(value, abs=1e-7)) for value in folds
    ]
    assert guided_scan.called and diagram.thresholds == pytest.approx(height_of_one * folds, rel=1e-6)
    assert (len(diagram.branches), doubts(diagram)) == (1, [])


@parallel
def test_both_on_two_ranks():
    source = """
        import test_large_diagrams as tests
        tests.test_bratus_fold_on_the_square_and_its_error()
        tests.test_the_folds_and_the_thresholds_of_a_cubic_with_insulated_sides()
        answer(MPI.COMM_WORLD.size)
    """
    assert script(source, ranks=2) == 2
