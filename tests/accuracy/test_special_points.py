"""The errors of folds and branch points on a large mesh, which come from bubbles, against closed forms."""

from unittest import mock

import numpy as np
import pytest
import ufl
from dolfinx import fem
from random_errors import BRATU_FOLD
from support import as_if_large, function, rectangle, slow, walker_of

import lyapschmidt as ls
from lyapschmidt.accuracy import estimator
from lyapschmidt.accuracy.special_points import bubbles_suffice, shift_by_bubbles

FIRST_EIGENVALUE = 2 * np.pi**2


@pytest.fixture(autouse=True)
def large_and_with_no_enrichment():
    with as_if_large(), mock.patch.object(estimator, "Enrichment", side_effect=AssertionError):
        yield


def test_the_bubbles_take_away_the_residual_that_the_mesh_leaves_at_bratus_fold():
    """With insulated sides a square has the fold of the interval, at which u reaches 1.187."""
    V, _, _ = rectangle((20, 20), size=(1, 1))
    ends = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[0] - 0.5), 0.5)), V)
    walker = walker_of(ls.FlatMap(V, lambda x, u: BRATU_FOLD * ufl.exp(u), u_range=(0, 1.5), bcs=[ends]))
    assert bubbles_suffice(walker)
    shift = shift_by_bubbles(walker, function(V, lambda x: 1.187 - 2 * np.log(np.cosh(2.399 * (x[0] - 0.5)))), True)
    assert shift.change == pytest.approx(-shift.scalar, rel=0.3)
    assert shift.error >= abs(shift.scalar)


def test_the_bubbles_take_away_the_error_of_the_eigenvalue_at_a_branch_point():
    V, _, _ = rectangle((20, 20), size=(1, 1))
    walker = walker_of(ls.FlatMap(V, lambda x, u: (FIRST_EIGENVALUE + 3) * u - 3 * ufl.atan(u)))
    assert bubbles_suffice(walker)
    shift = shift_by_bubbles(walker, fem.Function(V), False)
    assert shift.scalar == pytest.approx(ls.eigenpairs(V, 1)[0][0] - FIRST_EIGENVALUE, rel=1e-4)
    assert shift.change == pytest.approx(-shift.scalar, rel=0.2)


@slow
@pytest.mark.parametrize(
    "f, u_range, ends, exact",
    [
        (ufl.exp, (0, 1.6), (6, 7), 6.808124423),
        (ufl.atan, None, (18, 22), FIRST_EIGENVALUE),
        (ufl.atan, None, (17, 21), FIRST_EIGENVALUE),
    ],
    ids=["fold", "branch point", "with no fiber just below it"],
)
def test_a_diagram_on_the_unit_square_states_about_the_true_error(f, u_range, ends, exact):
    V, _, _ = rectangle((20, 20), size=(1, 1))
    r = fem.Constant(V.mesh, 1.0)
    (point,) = ls.diagram(ls.FlatMap(V, lambda x, u: r * f(u), u_range=u_range), 0, r, ends, samples=2).special_points
    assert 1 < point.error / abs(point.parameter / exact - 1) < 2.5
