"""Eigenpairs, and the decomposition that they give."""

import itertools

from mpi4py import MPI

import basix
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from support import function, integral, line, parallel, rectangle, script, slow

import lyapschmidt as ls
from lyapschmidt.discrete import quadrature, spectrum

MULTIGRID = {"pc_type": "gamg"}


def crossed_square(cells=12):
    return rectangle((cells, cells), size=(1, 1), diagonal=mesh.DiagonalType.crossed)[0]


@pytest.mark.parametrize("cells, count", [(2, 1), (5, 4), (30, 20), (200, 7)])
@pytest.mark.parametrize("length", [1e-9, 1.0, 1e9])
def test_eigenvalues_of_linear_elements_in_closed_form(cells, count, length):
    angles = np.arange(1, count + 1) * np.pi / cells
    exact = 6 * (cells / length) ** 2 * (1 - np.cos(angles)) / (2 + np.cos(angles))
    assert ls.eigenpairs(line(cells, length=length)[0], count)[0] == pytest.approx(exact, rel=1e-10)


def test_eigenfunctions_have_norm_one_and_fixed_signs():
    V, x = line(50, 2)
    for j, phi in enumerate(ls.eigenpairs(V, 4)[1], start=1):
        assert integral((phi - np.sqrt(2 / np.pi) / j * ufl.sin(j * x)) ** 2 * ufl.dx(degree=6)) < 1e-7


@pytest.mark.parametrize("options", [None, MULTIGRID])
def test_both_copies_of_a_double_eigenvalue(options):
    split = ls.IDecomposition(crossed_square(), (40, 60), petsc_options=options)
    assert split.indices == [2, 3]
    assert split.eigenvalues == pytest.approx([5 * np.pi**2] * 2, rel=0.03)
    assert split.eigenvalues[0] == pytest.approx(split.eigenvalues[1], rel=1e-10)


def test_a_multiple_eigenvalue_at_an_end_is_taken_whole():
    V = crossed_square()
    assert ls.IDecomposition(V, (10, ls.eigenpairs(V, 2)[0][1])).indices == [1, 2, 3]


def test_an_eigenpair_that_the_solver_skips_is_found_by_the_count(monkeypatch):
    honest, calls = spectrum.krylov_schur, []

    def forgetful(space, poisson, known, count):
        calls.append(count)
        return (
            honest(space, poisson, known, count)
            if len(known)
            else np.delete(honest(space, poisson, known, count + 2), 1, 0)
        )

    monkeypatch.setattr(spectrum, "krylov_schur", forgetful)
    assert ls.IDecomposition(line()[0], (0.5, 10)).eigenvalues == pytest.approx([1, 4, 9], rel=1e-3)
    assert len(calls) > 1


@pytest.mark.parametrize(
    "interval, indices", [((-5, 0.5), []), ((2, 3), []), ((3, 10), [2, 3]), ((2400, 2600), [49, 50])]
)
def test_index_sets(interval, indices):
    assert ls.IDecomposition(line(600)[0], interval).indices == indices


def test_the_limit_on_the_dimension_can_be_raised():
    V = line(1000)[0]
    with pytest.raises(ls.InputError, match=r"54 eigenvalues .* max_dim"):
        ls.IDecomposition(V, (0, 3000))
    assert ls.IDecomposition(V, (0, 3000), max_dim=60).dim == 54


def heights_by_each_eigensolver():
    heights = []
    for options in (None, MULTIGRID):
        V = crossed_square()
        u = function(V, lambda x: x[0] ** 3 * np.exp(x[1]))
        heights.append(ls.IDecomposition(V, (10, 110), petsc_options=options).heights(u).tolist())
    return heights


@parallel
def test_the_basis_of_a_double_eigenvalue_is_the_same_on_two_ranks_and_under_multigrid():
    source = "import test_decomposition\nanswer(test_decomposition.heights_by_each_eigensolver())"
    (reference, *others) = heights_by_each_eigensolver() + script(source, ranks=2)
    assert len(reference) == 6
    for heights in others:
        assert heights == pytest.approx(reference, abs=1e-6)


@pytest.mark.parametrize("in_database", [True, False])
@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "icc"},
        {"pc_type": "none"},
        {"pc_type": "jacobi"},
        {
            "pc_type": "cholesky",
            "pc_factor_shift_type": "nonzero",
            "pc_factor_zeropivot": 0.9,
            "pc_factor_shift_amount": 3,
        },
    ],
)
@pytest.mark.parametrize("cells", [8, 200])
def test_no_petsc_option_changes_an_answer(options, in_database, cells):
    def answer(options):
        V = line(cells, length=1e3)[0]
        result = ls.solve(ls.FlatMap(V, lambda x, u: 2e-5 * ufl.atan(u)), 1e-6, petsc_options=options)
        return [*ls.eigenpairs(V, 2, petsc_options=options)[0], *(s.max + s.min for s in result)]

    expected, database = answer(None), PETSc.Options("lyapschmidt_")
    for name in options if in_database else ():
        database[name] = options[name]
    try:
        assert answer(None if in_database else options) == pytest.approx(expected, rel=1e-7)
    finally:
        for name in options:
            del database[name]


@slow
def test_clustered_eigenvalues_under_multigrid():
    """On a long strip the eigenvalues are those across it, plus (j pi/length)^2."""
    V = rectangle((600, 4), size=(200, 1))[0]
    values = ls.eigenpairs(rectangle((600, 4), size=(200, 1))[0], 3)[0]
    F = ls.FlatMap(V, lambda x, u: (values[0] + values[1]) / 2 * ufl.atan(u))
    result = ls.solve(F, certify=False, petsc_options=MULTIGRID)
    assert result.eigenvalues[:3] == pytest.approx(values, rel=1e-9)
    assert sorted(s.morse_index for s in result) == [0, 0, 1]


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron", "hexahedron"])
def test_quadrature_points_lie_inside_the_cell_and_have_positive_weights(cell):
    kind = basix.CellType[cell]
    for degree in range(2, 20):
        points, weights, _ = quadrature.positive_rule(kind, degree)
        farthest = points.max() if cell == "hexahedron" else points.sum(axis=1).max()
        assert min(weights.min(), points.min(), 1 - farthest) > 1e-9


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_rule_on_tetrahedra_does_not_depend_on_the_order_of_the_vertices(degree):
    V = fem.functionspace(mesh.create_unit_cube(MPI.COMM_WORLD, 1, 1, 1), ("Lagrange", degree))
    points, weights, _ = quadrature.positive_rule(basix.CellType.tetrahedron, quadrature.rule_degree(V))
    barycentric = np.column_stack([1 - points.sum(axis=1), points])
    integrals = [weights @ np.exp(barycentric @ order) for order in itertools.permutations([0.0, 1.0, 3.0, 7.0])]
    assert np.ptp(integrals) < 1e-13 * integrals[0]
    # The integral of l^n over the reference cell is n! / (n + 3)!, and the mass matrix needs n = 2 degree.
    assert weights @ points[:, 0] ** (2 * degree) == pytest.approx(1 / np.prod(2 * degree + np.arange(1, 4)))


def test_weyls_law_allows_for_the_shift_that_tiny_cells_call_for():
    """The insulated unit interval has 11 eigenvalues up to 100 pi^2, however large the shift that is added to them."""
    V = line(300, length=1.0)[0]
    V.mesh.geometry.x[:, 0] **= 4
    space = ls.FlatMap(V, lambda x, u: -u, bcs=[]).state().space
    assert space.shift > 1e4
    assert spectrum.weyl_count(space, space.shift + 100 * np.pi**2) == pytest.approx(11, abs=1.5)
