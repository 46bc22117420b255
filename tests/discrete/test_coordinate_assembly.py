"""Assembly from coordinate lists, also as it is done where petsc4py lacks it."""

from unittest import mock

import numpy as np
import pytest
import ufl
from support import indices, parallel, rectangle, script

import lyapschmidt as ls
from lyapschmidt.support import compat


def with_an_old_petsc4py():
    """Between the first two eigenvalues, 2 pi^2 and 5 pi^2, the slope at 0 gives one pair of stable solutions."""
    with mock.patch.object(compat, "_HAS_COO", False):
        solutions = ls.solve(ls.FlatMap(rectangle((12, 12), size=(1, 1))[0], lambda x, u: 30 * ufl.atan(u)))
    return [indices(solutions), [s.error for s in solutions]]


def test_the_entries_add_up_with_either_petsc4py():
    rows, columns = np.array([[0, 1, 0, -1, 1], [1, 1, 1, 0, -1]], dtype=compat.PETSc.IntType)
    for has_coo in {compat._HAS_COO, False}:
        A = compat.PETSc.Mat().create(compat.MPI.COMM_SELF)
        A.setSizes((2, 2))
        A.setType("aij")
        with mock.patch.object(compat, "_HAS_COO", has_coo):
            assemble = compat.coordinate_assembler(A, rows.copy(), columns.copy())
        first, second = (assemble(factor * np.arange(1.0, 6)) for factor in (1, 10))
        assert first[:, :].tolist() == [[0, 4], [0, 2]]
        assert second[:, :].tolist() == [[0, 40], [0, 20]]


@parallel
def test_an_old_petsc4py_on_two_ranks():
    found, errors = script("from test_coordinate_assembly import *; answer(with_an_old_petsc4py())", ranks=2)
    assert found == [0, 0, 1]
    assert errors == pytest.approx(with_an_old_petsc4py()[1], rel=1e-3)
