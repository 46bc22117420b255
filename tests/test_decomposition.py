import numpy as np
import pytest
import ufl
from dolfinx import mesh
from support import integral, line, parallel, rectangle, script

import lyapschmidt as ls
from lyapschmidt.discrete import spectrum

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


@parallel
def test_the_basis_of_a_double_eigenvalue_is_the_same_on_two_ranks_and_under_multigrid():
    source = """
        from test_decomposition import MULTIGRID, crossed_square
        heights = []
        for options in (None, MULTIGRID):
            V = crossed_square()
            u = function(V, lambda x: x[0] ** 3 * np.exp(x[1]))
            heights.append(ls.IDecomposition(V, (10, 110), petsc_options=options).heights(u).tolist())
        answer(heights)
    """
    (reference, *others) = script(source) + script(source, ranks=2)
    assert len(reference) == 6
    for heights in others:
        assert heights == pytest.approx(reference, abs=1e-6)
