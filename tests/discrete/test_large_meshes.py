"""The ways of a large mesh, taken on small ones and held against dense linear algebra and shooting."""

from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

from mpi4py import MPI

import numpy as np
import pytest
import random_problems
import scipy.linalg
import ufl
from dolfinx import fem
from petsc4py import PETSc
from support import CASES, as_if_large, assert_matches, further, line, parallel, rectangle, script, slow, walker_of

import lyapschmidt as ls
from lyapschmidt.certificate.inexactness import Inexactness, known_modes
from lyapschmidt.certificate.value_grid import drift_on_grid, rounding_on_grid
from lyapschmidt.discrete import factorisation


def walker_for(V, f):
    return walker_of(ls.FlatMap(V, f), 1.0)


def cycle_figures():
    """For any number of vectors: the cycle's asymmetry, its difference from single cycles, and the error it leaves."""
    with as_if_large():
        space = ls.FlatMap(rectangle((30, 50))[0], lambda x, u: u).state().space
        poisson = space.poisson()
    assert poisson._blocks
    x = np.random.default_rng(MPI.COMM_WORLD.rank).normal(size=(7, space.dofs.local_size))
    x = poisson.solve(x, 1e-8)  # smooth, which a mere smoother would leave as it is
    b = space.stiffness(x)
    together = poisson.cycle(b)
    apart = np.vstack([poisson.cycle(part) for part in np.split(b, [1, 3])])
    gram, error = space.dofs.gram(b, together), x - together
    left = space.dofs.dots(error, space.stiffness(error)) / space.dofs.dots(x, b)
    difference = space.l2_norms(together - apart) / space.l2_norms(together)
    return [float(z.max()) for z in (abs(gram - gram.T) / gram.max(), difference, np.sqrt(left))]


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=parallel)])
def test_the_block_cycle_is_symmetric_and_contracts(ranks):
    text = "from test_large_meshes import cycle_figures; answer(cycle_figures())"
    asymmetry, difference, left = cycle_figures() if ranks == 1 else script(text, ranks=ranks)
    assert max(asymmetry, difference) < 1e-12
    assert left < 0.7


def test_the_norm_of_a_load_takes_no_solve_for_a_multiple_of_the_last():
    """The load vector of an eigenfunction of norm 1 in L2 has the norm lambda^(-1/2) in H^-1."""
    with as_if_large():
        space = ls.FlatMap(line(400)[0], lambda x, u: u).state().space
        poisson = space.poisson()
    first, third = np.sqrt(2 / np.pi) * space.mass(np.sin(np.outer([1, 3], space.dofs.coordinates()[:, 0])))
    for load, norm, solves in [
        (first, 1, True),
        (-1e-9 * first, 1e-9, False),
        (0 * first, 0, True),
        (7 * first, 7, False),
        (first + third / 100, np.hypot(1, 1 / 300), True),
        (third, 1 / 3, True),
    ]:
        cycles = space.dofs.cycles
        assert poisson.load_norm(load) == pytest.approx(norm, rel=1e-3, abs=0)
        assert (space.dofs.cycles > cycles) == solves


def test_a_certificate_takes_one_factorisation():
    made = mock.patch.object(factorisation, "_direct_solver", wraps=factorisation._direct_solver)
    with as_if_large(), made as factorisations:
        problem = ls.read_problem(CASES / "two-eigenvalues.toml")
        result = ls.solve(problem.F, problem.g, certify=True)
    assert result.completeness == "certified"
    assert_matches(result.summary()["solutions"], "two-eigenvalues")
    assert not problem.F.state().space.poisson().exact
    assert factorisations.call_count == 1


@parallel
@pytest.mark.parametrize("case", ["two-eigenvalues", *further("cube")])
def test_two_ranks_certify_in_the_ways_of_a_large_mesh(case):
    result = script(
        """
        with as_if_large():
            problem = ls.read_problem(sys.argv[1])
            answer(ls.solve(problem.F, problem.g, certify=True).summary())
        """,
        CASES / f"{case}.toml",
        ranks=2,
    )
    assert result["completeness"] == "certified"
    assert_matches(result["solutions"], case)


@pytest.mark.parametrize("neck, factorised", [(1.0, False), (1e-3, True), (1e-9, True), (1e-30, True)])
def test_a_mixed_condition_has_the_same_shift_with_no_factorisation(neck, factorised):
    def shift():
        V, _, y = rectangle((20, 40))
        held = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[1] == 0), V)
        diffusion = ufl.conditional(abs(y - 1) < 0.1, fem.Constant(V.mesh, neck), 1.0)
        return ls.FlatMap(V, lambda x, u: u, bcs=[held], diffusion=diffusion).state().space.shift

    with as_if_large(), mock.patch.object(factorisation, "_direct_solver", wraps=factorisation._direct_solver) as made:
        large = shift()
    assert large == shift()
    assert made.called <= factorised


def test_options_that_are_set_after_the_map_is_made_are_read():
    with as_if_large():
        V, _, _ = rectangle((20, 40))
        held = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[1] == 0), V)
        space = ls.FlatMap(V, lambda x, u: u, bcs=[held]).state().space
        PETSc.Options()["lyapschmidt_pc_type"] = "cholesky"
        try:
            assert space.poisson().exact
        finally:
            del PETSc.Options()["lyapschmidt_pc_type"]


@pytest.mark.parametrize("slopes", [(5.0, 16.0), (-300.0, 21.0), (15.0, 45.0)])
def test_the_norm_from_the_counts_factors_bounds_the_true_one(slopes):
    (a, b), rng = slopes, np.random.default_rng(0)
    with as_if_large():
        walker = walker_for(rectangle((14, 22))[0], lambda x, u: (a + b) / 2 * u + (b - a) / 2 * ufl.sin(u))
        inexactness, space = Inexactness(walker), walker.split.space
    assert not walker.equation.poisson.exact
    identity = np.eye(space.dofs.local_size)
    values, vectors = scipy.linalg.eigh(space.stiffness(identity), M := space.mass(identity))
    horizontal = (values < a) | (values > b)
    modes = (M @ vectors[:, horizontal]).T
    residuals = np.vstack([modes[:12], modes[-2:], rng.normal(size=(6, 12)) @ modes[:12], identity[::40]])
    true = np.sqrt((residuals @ vectors[:, horizontal]) ** 2 @ (1 / (values - a) / (values - b))[horizontal])
    bounds = inexactness._weighted(residuals)
    assert (bounds >= true * (1 - 1e-9)).all()
    assert np.median(bounds / true) < 4


@np.errstate(all="ignore")
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("size", [1e-3, 1.0, 1e4])
def test_the_bounds_on_levels_hold_at_the_points(size, degree):
    def f(m, u):
        return 3 * u + 2 * m.atan(u - 1) + m.max_value(u - 2, 0)

    with as_if_large():
        walker = walker_for(line(80, degree)[0], lambda x, u: f(ufl, u))
    equation, space = walker.equation, walker.split.space
    v = size * np.random.default_rng(0).normal(size=space.dofs.local_size)
    u, s = space.matrix_free.at_points(v[None])[0], np.geomspace(1, 1e9, 2000)[:, None]
    zeta = abs(f(random_problems.NUMPY, u) - f(random_problems.NUMPY, s * u) / s).max(axis=0)
    true = np.sqrt(zeta**2 @ space.quadrature.weights)
    assert true <= drift_on_grid(equation, v) <= 3 * true + 1e-2 * size
    assert rounding_on_grid(equation, v) >= equation.rounding.of_f(v[None])[0]


@slow
def test_the_levels_do_not_take_a_near_resonance_for_one():
    with as_if_large():
        V, x = line(300)
        F = ls.FlatMap(V, lambda x, u: 0.9995 * u + 2 * ufl.max_value(u, 0))
        result = ls.solve(F, -ufl.sin(x) + 0.3 * x - 0.3, certify=True)
    assert (len(result), result.completeness) == (2, "certified")  # by Ambrosetti and Prodi's theorem


def test_eigenpairs_of_unknown_error_give_no_certificate():
    with mock.patch("lyapschmidt.certificate.inexactness.defect", return_value=np.nan):
        result = ls.solve(ls.FlatMap(line(40)[0], lambda x, u: ufl.atan(u) / 2), 1.0, certify=True)
    assert (len(result), result.completeness) == (1, "uncertified")


def test_an_eigenvalue_too_inexact_to_be_below_the_count_gives_no_certificate():
    walker = walker_for(line(40)[0], lambda x, u: 2 * ufl.atan(u))
    modes = walker.split.modes
    just_above = replace(modes, counted_below=modes.values[2] * (1 + 1e-15))
    with pytest.raises(ls.ConvergenceError, match="none has been skipped"):
        known_modes(SimpleNamespace(modes=just_above, space=walker.split.space))


@slow
@pytest.mark.parametrize("seed", [4, 117, *further(0, 5, 7)])
def test_the_ways_of_a_large_mesh_agree_with_shooting(seed):
    """Seed 117 is so steep that it magnifies each error fifty times."""
    with as_if_large():
        result, missing, false = random_problems.check(random_problems.draw(seed))
    assert (result.completeness, missing, false) == ("certified", 0, 0)
