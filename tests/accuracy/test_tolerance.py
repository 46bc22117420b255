"""Refinement to a tolerance, and meshes that the program chooses."""

import re

import numpy as np
import pytest
import random_errors
import ufl
from dolfinx import fem
from random_errors import BRATU_FOLD, DISK, L_EIGENVALUE, L_SHAPE, drawn
from scipy.special import j0, jn_zeros
from support import CASES, further, indices, integral, line, parallel, printed, problem_file, script, slow

import lyapschmidt as ls
from lyapschmidt.cli.main import main

SQUARE = "[domain]\nrectangle = [[0, 0], [1, 1]]\n"
CORE = """SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Disk(2) = {0, 0, 0, 0.5};
BooleanFragments{ Surface{1}; Delete; }{ Surface{2}; Delete; }
Physical Surface("core") = {2}; Physical Surface("shell") = {3}; Mesh.MeshSizeMax = 0.4;
"""


def solved(folder, text, **options):
    problem = problem_file(folder, text)
    return ls.solve(problem.F, problem.g, **options)


@pytest.mark.parametrize("seed", [0, 2, 4, 6, 8, 9, *further(*range(13, 52))])
def test_random_problems_meet_the_tolerance(seed):
    _, result, true_count, errors = random_errors.check(seed, 1e-4)
    assert (len(result), result.resolved) == (true_count, True)
    assert max(errors, default=0) < 1.5e-4


def test_the_shortest_file_has_the_count_of_the_pde(tmp_path):
    result = solved(tmp_path, "[domain]\ninterval = [0, 'pi']\n[equation]\nf = '1.0001*atan(u)'")
    assert (len(result), result.completeness, result.resolved, result.tolerance) == (3, "certified", True, 1e-3)
    assert result[1].l2_norm == pytest.approx(
        np.sqrt(2 * np.pi * 1e-4), rel=2e-3
    )  # by Lyapunov and Schmidt's expansion


def test_a_large_fiber_on_an_interval_keeps_its_certificate_and_its_errors(tmp_path):
    result = solved(tmp_path, "[domain]\ninterval = [0, 1]\n[equation]\nf = 'exp(u)'\nu_range = [0, 8]")
    assert result.completeness == "certified"
    assert [0 < s.error <= 1e-3 for s in result] == [True, True]


@slow
def test_the_saddle_between_two_stable_states_is_found_on_a_chosen_mesh(tmp_path):
    """Farrell, Birkisson and Funke give three solutions."""
    text = (CASES / "many" / "allen-cahn.toml").read_text()
    assert indices(solved(tmp_path, re.sub("(?m)^cells.*", "", text), tolerance=0.03)) == [0, 0, 1]


def test_a_given_mesh_is_kept_unless_there_is_a_tolerance():
    F = ls.FlatMap(line(8)[0], lambda x, u: 2 * ufl.atan(u))
    assert ls.solve(F).V is F.V
    assert ls.solve(F, tolerance=0.1).V is F.V
    assert ls.solve(F, tolerance=1e-4).V is not F.V


def test_the_maximum_lies_between_the_nodes():
    """-u'' = x has its maximum at 1/sqrt(3), and cubics have it exactly."""
    V, x = line(2, 3, 1)
    assert ls.solve(ls.FlatMap(V, lambda x, u: 0.0), x, tolerance=1e-6)[0].max == pytest.approx(3**-2.5, rel=1e-8)


def test_a_jump_in_the_boundary_values_is_not_overshot(tmp_path):
    (s,) = solved(tmp_path, f"{SQUARE}[equation]\nf = 0\nboundary = 'heaviside(x - 0.37)'", tolerance=0.01)
    assert (s.min, s.max) == pytest.approx((0, 1), abs=0.01)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_conditions_and_periodic_sides_survive(tmp_path, cell):
    """u = exp(-k y) cos(2 pi x), with k^2 = 4 pi^2 + 400, has a layer at the bottom."""
    result = solved(
        tmp_path,
        f"{SQUARE}cell = '{cell}'\nperiodic = 'x'\n[parameters]\nk = 'sqrt(4*pi^2 + 400)'\n[equation]\nf = '-400*u'\n"
        "[boundary]\nbottom = { neumann = 'k*cos(2*pi*(x - 0.1))' }\ntop = { robin = ['k', 0] }",
        tolerance=1e-4,
    )
    k = np.sqrt(4 * np.pi**2 + 400)
    assert random_errors.true_error(result[0], lambda x: np.exp(-k * x[1]) * np.cos(2 * np.pi * (x[0] - 0.1))) < 1e-4
    assert result.V.mesh.topology.cell_name() == cell


def two_materials(folder):
    """With D = 5 inside r = 1/2, the centre has (1 - 1/4)/4 + (1/4)/20."""
    (folder / "core.geo").write_text(CORE)
    text = "[domain]\nmesh = 'core.geo'\n[parameters]\nk = { core = 5, rest = 1 }\n[equation]\nf = 1\ndiffusion = 'k'"
    return solved(folder, text, tolerance=1e-6)


def test_regions_survive_and_their_interface_becomes_round(tmp_path):
    result = two_materials(tmp_path)
    assert result[0].max == pytest.approx(0.2, rel=2e-6)
    result.save(tmp_path / "out")
    (loaded,) = again = ls.load(tmp_path / "out")
    assert again.summary() == result.summary()
    assert integral(fem.Constant(again.V.mesh, 1.0) * ufl.dx) == pytest.approx(np.pi, rel=1e-7)
    assert integral(loaded.u**2 * ufl.dx) == pytest.approx(loaded.l2_norm**2)


def test_a_curve_is_followed_too():
    """On half of the unit circle, u = s (pi - s)/2."""
    V = fem.functionspace(drawn('SetFactory("OpenCASCADE"); Circle(1) = {0, 0, 0, 1, 0, Pi};', 0.5), ("Lagrange", 1))
    assert ls.solve(ls.FlatMap(V, lambda x, u: 0.0), 1.0, tolerance=1e-7)[0].max == pytest.approx(
        np.pi**2 / 8, rel=2e-7
    )


def test_a_chosen_mesh_keeps_the_symmetry_of_the_square(tmp_path):
    result = solved(
        tmp_path, f"{SQUARE}[equation]\nf = '-u'\ng = 'exp(-2000*((x - 0.5)^2 + (y - 0.5)^2))'", max_degree=2
    )
    x = result.V.mesh.geometry.x[:, :2]
    nodes = {tuple(row) for row in x.round(9)}
    assert len(nodes) > 100
    assert nodes == {tuple(row) for row in x[:, ::-1].round(9)} == {tuple(row) for row in abs([1, 0] - x).round(9)}


def test_a_plateau_along_an_end_of_the_range_is_listed(tmp_path):
    text = "[domain]\ninterval = [0, 1]\ndegree = 3\n[equation]\ndiffusion = 1e-5\nf = 'u*(1 - u)'\nu_range = [0, 1]"
    (s,) = result = solved(tmp_path, text, max_index=0)
    assert (s.max, result.resolved) == (pytest.approx(1, abs=5e-3), True)


@pytest.mark.parametrize("call", ["solve", "polish"])
def test_a_solution_just_past_an_end_of_the_range_solves_the_uncut_equation(call):
    """Bratu's upper solution reaches 4.09147. A wider range gives the same equations with no cut-off."""

    def bratu(V, top):
        return ls.FlatMap(V, lambda x, u: ufl.exp(u), u_range=(0, top))

    V, x = line(24, length=1)
    F = bratu(V, ls.solve(bratu(V, 5))[1].max - 0.01)
    if call == "solve":
        result = ls.solve(F, tolerance=0.05)
        s = result[1]
        assert "Solution 2 passes an end of u_range" in str(result)
    else:
        with pytest.warns(ls.LyapschmidtWarning, match="passes an end of u_range"):
            s = ls.polish(F, 0, 16 * x * (1 - x), tolerance=0.05)
    assert s.max > F.u_range[1]
    assert bratu(s.u.function_space, 5)(s.u).norm() < 1e-8


def test_a_result_that_falls_short_says_by_how_much(tmp_path):
    F = ls.FlatMap(fem.functionspace(drawn(L_SHAPE, 0.5), ("Lagrange", 1)), lambda x, u: 0.0)
    result = ls.solve(F, 1.0, tolerance=1e-8, max_dofs=800)
    assert result.dofs <= 800
    assert f"the errors reach {result[0].error:.1e}, above the tolerance 1e-08" in str(result).splitlines()[0]
    assert "more than 800 dofs" in str(result)
    result.save(tmp_path, pictures=False)
    assert str(ls.load(tmp_path)) == str(result)


@slow
def test_a_singular_solution_is_reported(tmp_path):
    """g is not integrable, so the PDE has no solution."""
    result = solved(tmp_path, "[domain]\ninterval = [0, 1]\n[equation]\nf = 0\ng = 'abs(x - 1/3)^(-1.2)'")
    assert not result.resolved
    assert "singular near x = 0.333333" in str(result)


@pytest.mark.parametrize(
    "flags, message",
    [
        (["--tolerance", "0"], "must be a positive number"),
        (["--tolerance", "-1e-3"], "must be a positive number"),
        (["--tolerance", "1e-14"], "rounding allows no smaller error"),
        (["--max-degree", "3"], "give that too"),
        (["--tolerance", "1e-3", "--max-dofs", "0"], "--max-dofs must be a whole number"),
    ],
)
def test_bad_options_are_refused(tmp_path, capfd, flags, message):
    problem_file(tmp_path, f"{SQUARE}cells = 4\n[equation]\nf = 1")
    assert main(["solve", str(tmp_path / "problem.toml"), *flags]) == 2
    assert message in capfd.readouterr().err


def test_polish_refines_for_one_solution():
    V = fem.functionspace(drawn(DISK, 0.3), ("Lagrange", 1))
    s = ls.polish(ls.FlatMap(V, lambda x, u: 4 * u), 1.0, 0.0, tolerance=1e-5)
    assert s.max == pytest.approx((1 / j0(2) - 1) / 4, rel=2e-5)


def test_the_spectrum_of_a_shape(tmp_path, capfd):
    (tmp_path / "problem.toml").write_text(SQUARE)
    values = printed(capfd, "spectrum", tmp_path / "problem.toml", "--count", 20)["eigenvalues"]
    exact = sorted(np.pi**2 * (m * m + n * n) for m in range(1, 7) for n in range(1, 7))[:20]
    assert values == pytest.approx(exact, rel=1e-3)


def test_an_interruption_keeps_the_solutions_of_the_last_mesh():
    def stop(stage, fraction):
        if "degree 2" in stage:
            raise ls.Interrupted(2)

    with pytest.raises(ls.Interrupted) as caught:
        ls.solve(ls.FlatMap(line(8)[0], lambda x, u: 2 * ufl.atan(u)), tolerance=1e-6, progress=stop)
    assert (len(caught.value.solutions), caught.value.solutions.resolved) == (3, None)


def test_a_walker_of_ones_own_goes_to_each_mesh():
    sizes = set()

    class Counting(ls.HorizontalSolver):
        def precondition(self, residuals):
            sizes.add(residuals.shape[1])
            return super().precondition(residuals)

    F = ls.FlatMap(line(8)[0], lambda x, u: 2 * ufl.atan(u))
    result = ls.solve(ls.FiberWalker(Counting(F, ls.IDecomposition.of(F)), 0.1), tolerance=1e-5)
    assert {7, result.dofs - 2} <= sizes


def test_a_fold_to_a_tolerance(tmp_path):
    r = fem.Constant((V := line(6, length=1)[0]).mesh, 1.0)
    diagram = ls.diagram(
        ls.FlatMap(V, lambda x, u: r * ufl.exp(u), u_range=(0, 2)), 0, r, (3, 4), samples=3, tolerance=1e-6
    )
    (fold,) = diagram.special_points
    assert abs(fold.parameter / BRATU_FOLD - 1) <= fold.error + 1e-10 <= 1e-6
    assert (r.value, diagram.thresholds_at, len(diagram.solutions_at(3.5))) == (1, 1, 2)
    diagram.save(tmp_path, pictures=False)
    assert ls.load_diagram(tmp_path).summary() == diagram.summary()


@slow
@pytest.mark.parametrize(
    "shape, value", [(DISK, jn_zeros(0, 1)[0] ** 2), *further((L_SHAPE, L_EIGENVALUE))], ids=["disk", "L"]
)
def test_a_branch_point_to_a_tolerance(shape, value):
    r = fem.Constant((V := fem.functionspace(drawn(shape, 0.5), ("Lagrange", 1))).mesh, 1.0)
    F = ls.FlatMap(V, lambda x, u: r * ufl.atan(u))
    (point,) = ls.diagram(F, 0, r, (0.8 * value, 1.3 * value), samples=2, tolerance=1e-4).special_points
    assert point.parameter == pytest.approx(value, rel=1.5e-4)


@parallel
def test_two_ranks_refine_as_one_does(tmp_path):
    source = """
        from test_tolerance import SQUARE, solved, two_materials
        folder = Path(sys.argv[1])
        layer = "[domain]\\ninterval = [0, 1]\\n[equation]\\ndiffusion = 1e-6\\nf = '-u'\\n"
        layer += "[boundary]\\nleft = { neumann = 1e-3 }"
        strip = SQUARE + "periodic = 'x'\\n[equation]\\nf = 0\\ng = 'exp(-3000*((x - 0.02)^2 + (y - 0.3)^2))'"
        results = [two_materials(folder), solved(folder, layer, tolerance=1e-5), solved(folder, strip, max_degree=2)]
        answer([[result.dofs, result[0].l2_norm] for result in results])
    """
    on_two, on_one = (np.array(script(source, tmp_path, ranks=ranks)) for ranks in (2, 1))
    assert on_two[:, 0] == pytest.approx(on_one[:, 0], rel=0.25)
    assert on_two[:, 1] == pytest.approx(on_one[:, 1], rel=1e-4)
    assert on_two[1, 1] == pytest.approx(np.sqrt(5e-4), rel=1e-5)
