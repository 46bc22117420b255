"""The certificate by tubes: its parts against samples and dense algebra, and the whole against another search."""

from mpi4py import MPI

import numpy as np
import pytest
import random_planes
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    further,
    indices,
    line,
    only_by,
    parallel,
    rectangle,
    script,
    slow,
    walker_of,
)

import lyapschmidt as ls
from lyapschmidt.certificate.boxes import Boxes
from lyapschmidt.certificate.tubes.chords import scalar_chord
from lyapschmidt.certificate.tubes.contraction import contracted
from lyapschmidt.certificate.tubes.medium import Medium
from lyapschmidt.certificate.tubes.modes import LowModes, highest_mode
from lyapschmidt.certificate.tubes.quadrics import Ellipsoids
from lyapschmidt.certificate.tubes.tube import Tube
from lyapschmidt.symmetry.permutations import permutations_of

pytestmark = pytest.mark.filterwarnings("ignore::lyapschmidt.LyapschmidtWarning", "ignore::RuntimeWarning")
SEEDED = settings(max_examples=30, derandomize=True, deadline=None)


def square(cells, degree=1, **options):
    return rectangle((cells, cells), degree, size=(1, 1), **options)


@pytest.fixture(scope="module")
def wavy():
    F = ls.FlatMap(line(5)[0], lambda x, u: ufl.exp(u) + 3 * ufl.sin(3 * u + x[0]) + 2 * abs(u - 1), u_range=(-9, 5))
    return walker_of(F).equation


@SEEDED
@given(st.floats(-4, 2), st.floats(-9, 0.4), st.floats(-1, 1))
def test_f_lies_between_each_pair_of_lines(wavy, centre, exponent, towards):
    ones, radius = np.ones(10), 10**exponent
    chord = scalar_chord(wavy.f, centre * ones, radius * ones, (centre + towards * radius) * ones, wavy.slopes)
    d = radius * np.linspace(-1, 1, 201)[:, None]
    for lines in (chord.strip, chord.sector, chord.wedge):
        misfit = abs(wavy.f.value(centre + d * ones) - lines.value - lines.slope[0] * d)
        assert (misfit <= abs(lines.error + lines.opening * d) + chord.remainder + 1e-13).all()


def test_the_lines_around_a_parabola_are_the_best():
    equation = walker_of(ls.FlatMap(line(3)[0], lambda x, u: u**2, u_range=(-9, 9))).equation
    chord = scalar_chord(equation.f, np.full(6, 3.0), np.full(6, 2.0), None, equation.slopes)
    assert (chord.strip.value[0], chord.strip.error[0], chord.sector.opening[0]) == pytest.approx((11, 2, 2))


@SEEDED
@given(st.integers(0, 10**6))
def test_ellipsoids_hold_what_the_inequality_allows(seed):
    rng, held = np.random.default_rng(seed), np.array([3, 0])
    A, B = rng.normal(size=(2, 6, 6))
    H = (
        A.T @ A
        + np.diag([-4.0, 1, 1, -4, 1, -9])
        + (B + B.T) * np.isin(np.arange(6), held)[:, None] * np.isin(np.arange(6), held)
    )
    family, cell = Ellipsoids.of(H, held), Boxes(rng.normal(size=(1, 2)), rng.uniform(0, 1, (1, 2)))
    x = rng.normal(size=(4000, 5))
    x[:, held] = cell.centres + cell.halves * rng.uniform(-1, 1, (4000, 2))
    both = np.column_stack([x, np.ones(4000)])
    allowed, rows = x[np.einsum("ij,jk,ik->i", both, H, both) <= 0], rng.normal(size=(5, 7))
    assert not len(allowed) or family.squared_radii(cell) >= 0
    assert (allowed @ rows <= family.largest(rows, cell)).all()


def system():
    W = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 30), ("Lagrange", 1, (2,)))
    return ls.FlatMap(
        W, lambda x, u: ufl.as_vector([u[0] * u[1] + 8, 2 * u[0] ** 2 - 3 * u[1]]), u_range=[(-1, 10), (-1, 14)]
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda: ls.FlatMap(square(8)[0], lambda x, u: 5 * ufl.exp(u), u_range=(0, 3.2)),
        lambda: ls.FlatMap(line(12, 2)[0], lambda x, u: u**2 - 9 * ufl.sin(x[0]), u_range=(-6, 9), boundary=1.0),
        system,
    ],
    ids=["convex", "degree 2 with a lift", "no energy"],
)
def test_a_solution_stays_in_its_tube_all_the_way_down(make):
    F = make()
    equation, solutions = walker_of(F).equation, ls.solve(F, certify=False)
    modes = LowModes(equation.space, highest_mode(equation.space, equation.slopes))
    medium, no_walls = Medium(equation, modes), np.empty((0, len(modes)))
    assert len(solutions) >= 2

    def holds(tube, v):
        a = modes.heights_of(v[None])[0]
        values, rest = a @ modes.at_sites, modes.tails(v[None]) - tube.tail
        in_a_cell = (abs(a[medium.order[: tube.held]] - tube.cells.centres) <= tube.cells.halves).all(axis=1).any()
        within = ((tube.bounds.lo <= values) & (values <= tube.bounds.hi)).all()
        return within and in_a_cell and equation.space.l2_norms(rest)[0] <= tube.distance + 1e-9

    for v in (F.state().unknowns(solution.u) for solution in solutions):
        tube = Tube.of_range(medium)
        for _ in range(90):
            step = contracted(medium, tube, no_walls)
            parts = (
                step.halves(int(np.argmax(step.contributions()[0])))
                if tube.held >= 4
                else [step.holding_more(step.part(step.cells))]
            )
            tube = next(part for part in parts if holds(part, v))
            if tube.width(medium) < 1e-4:
                break
        assert tube.width(medium) < 1e-4


@pytest.mark.parametrize(
    "diagonal, f, count",
    [
        ("right", lambda x, u: u**2, 4),
        ("right", lambda x, u: u**3, 8),
        ("crossed", lambda x, u: u**2 + ufl.sin(ufl.pi * x[0]), 4),
        ("crossed", lambda x, u: (1 + 1e-9 * x[1]) * u**3, 4),
        ("crossed", lambda x, u: u**3 + 1e-9, 8),
    ],
)
def test_the_symmetries_of_the_discrete_equation(diagonal, f, count):
    equation = walker_of(ls.FlatMap(square(4, diagonal=mesh.DiagonalType[diagonal])[0], f, u_range=(-3, 3))).equation
    symmetries, v = permutations_of(equation), np.random.default_rng(0).uniform(-1, 1, equation.space.dofs.size)
    by_products = permutations_of(equation, each_tested=False)
    assert 1 + len(symmetries) == 1 + len(by_products) == count
    for symmetry, same in zip(symmetries, by_products):
        assert np.array_equal(symmetry(v), same(v))
        assert symmetry(equation.residual(v[None])[0][0]) == pytest.approx(equation.residual(symmetry(v)[None])[0][0])


def test_tubes_find_what_a_subclass_withholds_from_the_search():
    """Between the first two eigenvalues, an odd f with a falling f(u)/u has three solutions."""

    class Withholding(ls.FiberWalker):
        def settle(self, *arguments):
            return super().settle(*arguments) if "certifying" in stages else None

    stages, (V, x, y) = [], square(10)
    F = ls.FlatMap(V, lambda _, u: 300 * ufl.exp(-80 * ((x - 0.5) ** 2 + (y - 0.5) ** 2)) * ufl.atan(u))
    walker = Withholding(ls.HorizontalSolver(F, ls.IDecomposition.of(F)))
    solutions = ls.solve(walker, progress=lambda stage, _: stages.append(stage))
    assert (solutions.completeness, indices(solutions)) == ("certified", [0, 0, 1])


def test_a_boundary_value_at_an_end_of_the_range_does_not_empty_the_first_tube():
    """At the points of a corner cell, the lift passes that end by rounding."""
    V, x, y = square(12)
    given = 1 + 3 * ufl.min_value(1, 6 * ufl.max_value(0, 0.8 - x + y))
    equation = walker_of(ls.FlatMap(V, lambda x, u: 150 * ufl.sin(u - 4), u_range=(1, 9), boundary=given)).equation
    medium = Medium(equation, LowModes(equation.space, highest_mode(equation.space, equation.slopes)))
    assert contracted(medium, Tube.of_range(medium), np.empty((0, len(medium.modes))))


def test_a_huge_value_of_a_coefficient_hides_no_asymmetry():
    V, x = line(20, 2)
    obstacle = ufl.conditional(abs(x - np.pi / 2) < 0.45 * np.pi, np.pi / 2 - x, 1e20)
    assert not permutations_of(
        walker_of(ls.FlatMap(V, lambda x, u: 10 * ufl.atan(u + ufl.min_value(u, obstacle)))).equation
    )


def test_a_system_with_no_energy():
    F = system()
    with only_by("tubes"):
        by_tubes = ls.solve(F, certify=True)
    assert by_tubes.completeness == "certified"
    assert [s.l2_norm for s in by_tubes] == pytest.approx([s.l2_norm for s in ls.solve(F, certify=False, effort=2)])


@pytest.mark.parametrize("seed", [2, 7, *further(0, 3, 14, 22)])
def test_seeded_problems_against_another_search(seed):
    result, expected, missing, false = random_planes.check(random_planes.draw(seed), starts=30)
    assert (result.completeness, missing, false) == ("certified", 0, 0)
    assert len(result) >= expected > 0


@slow
def test_the_default_work_is_the_same_every_time_and_the_note_says_what_more_would_take():
    F = ls.FlatMap(square(8)[0], lambda x, u: 130 * ufl.atan(u))
    first, second = (ls.solve(F, 30.0) for _ in range(2))
    assert first.completeness == "uncertified"
    assert 0 < first.work["certificate_points"] == second.work["certificate_points"] < 1500
    assert any("(--certify)" in note and ("seconds" in note or "minutes" in note) for note in first.notes)


@slow
def test_breuer_mckenna_and_plum_on_a_coarse_mesh():
    V, x, y = square(16)
    F = ls.FlatMap(V, lambda x, u: u**2, u_range=(-30, 80))
    solutions = ls.solve(F, -800 * ufl.sin(ufl.pi * x) * ufl.sin(ufl.pi * y), certify=True)
    assert (solutions.completeness, indices(solutions)) == ("certified", [0, 1, 1, 1, 1, 2, 2, 2, 2, 3])


def on_any_number_of_ranks():
    F = ls.FlatMap(square(8)[0], lambda x, u: u**3, u_range=(-6.5, 6.5))
    solutions = ls.solve(F, certify=True)
    return [len(permutations_of(walker_of(F).equation)), len(solutions.indices), solutions.completeness, len(solutions)]


@parallel
def test_two_ranks_agree_with_one():
    result = script("import test_tubes\nanswer(test_tubes.on_any_number_of_ranks())", ranks=2)
    assert result == on_any_number_of_ranks()
    assert (result[0], result[2]) == (7, "certified")
