"""Operators at the edge of double precision or singular on an axis, and MUMPS when it runs short."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from support import line, problem_file, rectangle

import lyapschmidt as ls
from lyapschmidt.discrete import factorisation
from lyapschmidt.support.compat import has_mumps


@pytest.mark.parametrize("rate, cells", [(45, 40), (70, 40), (60, 400), (150, 100)])
@pytest.mark.parametrize("insulated", [False, True])
def test_a_diffusion_that_fades_by_many_orders(rate, cells, insulated):
    """u = 1 solves it, whatever the diffusion is."""
    V, x = line(cells, length=1.0)
    right = fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, lambda x: x[0] > 1 - 1e-9), V)
    F = ls.FlatMap(V, lambda x, u: -u - u**3, diffusion=ufl.exp(-rate * x), bcs=[] if insulated else [right])
    (s,) = ls.solve(F, 2.0)
    assert (s.min, s.max, s.morse_index) == pytest.approx((1, 1, 0))


@pytest.mark.parametrize(
    "equation, warned",
    [
        ('weight = "x"\nf = "u*(1 - u^2) - u/x^2"', False),
        ('weight = "x^2"\nf = "u*(1 - u^2) - 2*u/x^2"', False),
        ('diffusion = "x"\nf = "x*u*(1 - u^2) - 4*u/x"', False),
        ('weight = "x"\nf = "u*(1 - u^2) - u/x"', True),
        ('diffusion = "x^2"\nf = "u*(1 - u^2)"', True),
    ],
)
def test_a_value_on_the_axis_is_meaningful_only_under_a_singular_term(tmp_path, equation, warned):
    text = f"[domain]\ninterval = [0, 4]\ncells = 20\n[equation]\n{equation}\n[boundary]\nleft = {{ dirichlet = 0 }}\n"
    with warnings.catch_warnings(record=True, action="always") as caught:
        problem_file(tmp_path, text)
    assert any("axis" in str(warning.message) for warning in caught) == warned


def test_the_pde_on_an_insulated_domain_that_is_not_convex():
    """The slopes hold the eigenvalue 0 alone, so the three constant solutions are all."""
    square = rectangle((6, 6), size=(1, 1))[0].mesh
    cells = mesh.locate_entities(square, 2, lambda x: (x[0] < 0.501) | (x[1] < 0.501))
    V = fem.functionspace(mesh.create_submesh(square, 2, cells)[0], ("Lagrange", 1))
    claim = ls.solve(ls.FlatMap(V, lambda x, u: (u - u**3) / 2, bcs=[])).certify_pde()
    assert [s.l2_norm for s in claim.solutions] == pytest.approx([0, 0.75**0.5, 0.75**0.5], abs=1e-6)


def matrix(dense):
    A = PETSc.Mat().createAIJ(dense.shape, nnz=len(dense), comm=PETSc.COMM_SELF)
    A.setValues(range(len(dense)), range(len(dense)), dense)
    A.assemble()
    A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return A


@pytest.mark.skipif(not has_mumps(), reason="for MUMPS alone")
def test_a_null_pivot_is_not_counted_as_positive():
    with factorisation.Factors(matrix(np.array([[1.0, 1, 0], [1, 1, 0], [0, 0, -1]])), 1) as factors:
        assert factors.negatives() == 1
        with pytest.raises(factorisation.UnstableCount):
            factors.count()


@pytest.mark.skipif(not has_mumps(), reason="for MUMPS alone")
def test_mumps_gets_more_workspace_and_a_lack_of_memory_is_named(monkeypatch):
    errors = iter([-9, 0, 0, -13, -13])
    monkeypatch.setattr(factorisation.Factors, "_mumps_error", lambda self: next(errors))
    with factorisation.Factors(matrix(np.diag([1.0, -2, -3])), 1) as factors:
        assert (factors.count(), factors.pc.getFactorMatrix().getMumpsIcntl(14)) == (2, 400)
    with pytest.raises(ls.ConvergenceError, match="memory ran out"):
        factorisation.Factors(matrix(np.eye(3)), 1)
