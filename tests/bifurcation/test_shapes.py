"""Diagrams in which the shape or the weight varies, and the constants of a .geo file."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import cli, doubts, integral, line, parallel, printed, problem_file, script, slow

import lyapschmidt as ls
from lyapschmidt.cli.main import main

BRATU = 3.513830719
STRIP = """[domain]
rectangle = [[0, 0], [{}, 1]]
cells = [4, 3]
degree = 3
{}
[parameters]
L = 2
[equation]
f = "12*atan(u)"
"""
GEO = """SetFactory("OpenCASCADE");
{}
Rectangle(1) = {{0, 0, 0, width, 1}}; // width = 7;
Mesh.MeshSizeMax = 0.25;
"""


def bratu_in_the_length(**options):
    """-u'' = exp(u) on [0, L] is Bratu's problem for r = L^2."""
    V = line(10, 2, length=1)[0]
    L = fem.Constant(V.mesh, 1.0)
    F = ls.FlatMap(V, lambda x, u: ufl.exp(u), u_range=(-1, 2))
    return V, ls.diagram(F, 0, L, (1.6, 2), samples=2, map=lambda x, L: [L * x[0]], **options)


def length_of(u):
    return integral(1 * ufl.dx(domain=u.function_space.mesh))


@slow
def test_each_solution_lies_on_its_own_domain_and_is_saved_there(tmp_path):
    V, diagram = bratu_in_the_length()
    diagram.save(tmp_path, insets=1)
    assert V.mesh.geometry.x.max() == 1
    for one in (diagram, ls.load_diagram(tmp_path)):
        (branch,), (fold,) = one.branches, one.special_points
        assert (fold.parameter, length_of(fold.u)) == pytest.approx([np.sqrt(BRATU)] * 2, rel=1e-4)
        u = branch.solution(3).u
        assert (length_of(u), integral(u**2 * ufl.dx)) == pytest.approx((branch.parameter[3], branch.l2_norm[3] ** 2))
    solutions = diagram.solutions_at(1.85)
    assert (len(solutions), solutions.completeness, length_of(solutions[0].u)) == (2, "certified", pytest.approx(1.85))


@slow
def test_a_shape_to_a_tolerance():
    (fold,) = bratu_in_the_length(tolerance=1e-7)[1].special_points
    assert fold.parameter == pytest.approx(np.sqrt(BRATU), rel=2e-7)


@slow
@pytest.mark.parametrize("corner, map", [('"L"', ""), (1, 'map = ["L*x", "y"]')], ids=["corner", "map"])
def test_the_critical_length_of_a_strip(tmp_path, capfd, corner, map):
    (tmp_path / "p.toml").write_text(STRIP.format(corner, map))
    found = printed(capfd, "diagram", tmp_path / "p.toml", "--parameter", "L", "--range", 1.5, 3, "--samples", 2)
    assert [point["parameter"] for point in found["special_points"]] == pytest.approx(
        [np.pi / np.sqrt(12 - np.pi**2)], rel=3e-3
    )


@slow
def test_the_dimension_of_a_ball_as_a_parameter():
    """Gelfand's problem in the plane has its fold at r = 2."""
    V, x = line(20, 2, length=1)
    n, outside = fem.Constant(V.mesh, 2.0), fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 1))
    F = ls.FlatMap(
        V, lambda x, u: 2 * ufl.exp(u), weight=x ** (n - 1), bcs=[fem.dirichletbc(0.0, outside, V)], u_range=(-1, 2.5)
    )
    diagram = ls.diagram(F, 0, n, (1.5, 2.3), samples=2)
    assert [(p.kind, p.parameter) for p in diagram.special_points] == [("fold", pytest.approx(2, abs=1e-4))]
    assert not doubts(diagram)


@pytest.mark.parametrize(
    "corner, map, ends, message",
    [
        (1, 'map = ["x*(1 - L*x)", "y"]', (0, 1), "the map folds the mesh"),
        (1, 'map = ["L*x", "y"]', (-1, 1), "at L = 0, the map folds the mesh"),
        (1, 'map = ["L*x"]', (1, 2), "give 2 formulas"),
        (1, 'map = ["L*x", "log(y)"]', (1, 2), "not finite"),
        (1, 'map = ["L*x", "u"]', (1, 2), "map"),
        ('"L"', "", (-1, 2), "the rectangle is empty"),
        (1, "", (1, 2), "L"),
        ('"L"', "", (2, 2), "empty"),
    ],
)
def test_a_shape_that_cannot_be_is_refused(tmp_path, capfd, corner, map, ends, message):
    (tmp_path / "p.toml").write_text(STRIP.format(corner, map).replace("L = 2", "L = 0.2"))
    assert main(["diagram", str(tmp_path / "p.toml"), "--parameter", "L", "--range", *(str(end) for end in ends)]) == 2
    assert message in capfd.readouterr().err


def test_the_other_formulas_see_the_moved_coordinates(tmp_path):
    """On [0, 2], -u'' = x has u = x (4 - x^2)/6, whose square integrates to 256/945."""
    text = '[domain]\ninterval = [0, 1]\ncells = 4\ndegree = 3\nmap = ["x + x^2"]\n[equation]\nf = "0*u"\ng = "x"'
    problem = problem_file(tmp_path, text)
    assert ls.solve(problem.F, problem.g)[0].l2_norm ** 2 == pytest.approx(256 / 945)


@slow
@pytest.mark.parametrize(
    "definition",
    ["width = 1;", 'DefineConstant[ width = {1, Name "w"} ];', "half = 0.5;\r\nwidth =\r\n  2*half; /* m */"],
)
def test_set_reaches_the_constants_of_a_script(tmp_path, capfd, definition):
    (tmp_path / "plate.geo").write_text(text := GEO.format(definition), newline="")
    (tmp_path / "p.toml").write_text('[domain]\nmesh = "plate.geo"\ndegree = 2\n[equation]\nf = "u"')
    values = printed(capfd, "spectrum", tmp_path / "p.toml", "--set", "width=2", "--count", 1)["eigenvalues"]
    assert values == pytest.approx([1.25 * np.pi**2], rel=1e-3)
    assert (tmp_path / "plate.geo").read_bytes() == text.encode()
    assert main(["spectrum", str(tmp_path / "p.toml"), "--set", "widht=2"]) == 2
    assert "width" in capfd.readouterr().err


@parallel
def test_a_shape_on_two_ranks(tmp_path):
    source = """
        from test_shapes import bratu_in_the_length, length_of
        bratu_in_the_length()[1].save(sys.argv[1], insets=1)
        answer(length_of(ls.load_diagram(sys.argv[1]).special_points[0].u))
    """
    assert script(source, tmp_path, ranks=2) == pytest.approx(np.sqrt(BRATU), rel=1e-4)
    assert length_of(ls.load_diagram(tmp_path).special_points[0].u) == pytest.approx(np.sqrt(BRATU), rel=1e-4)
    (tmp_path / "p.toml").write_text(STRIP.format(1, 'map = ["x*(1 - L*x)", "y"]'))
    done = cli("diagram", tmp_path / "p.toml", "--parameter", "L", "--range", 0, 0.7, ranks=2)
    assert (done.returncode, done.stderr.count("folds the mesh")) == (2, 1)
