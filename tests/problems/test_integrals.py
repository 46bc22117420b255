"""Integrals and means in a problem file are those of the PDE, and not those of the first mesh."""

import numpy as np
import pytest
from support import parallel, problem_file, script, slow

import lyapschmidt as ls

DISK = 'SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = 0.4;\nDisk(1) = {0, 0, 0, 1}; Physical Surface("all") = {1};\n'
ON_THE_DISK = 'mesh = "disk.geo"\n[parameters]\nk = { all = 3 }'
SQUARE = "rectangle = [[0, 0], [1, 1]]\ncells = 2"


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "disk.geo").write_text(DISK)
    return tmp_path


def value_of(folder, domain, formula, more=""):
    return problem_file(folder, f'[domain]\n{domain}\n[equation]\nf = 0\ng = "{formula}"\n{more}').g


@pytest.mark.parametrize(
    "domain, formula, more, value",
    [
        (ON_THE_DISK, "integral(1)", "", np.pi),
        (ON_THE_DISK, "mean(k*x^2)", "", 3 / 4),
        (f'{SQUARE}\nmap = ["x", "y*(1 + x^2)"]', "integral(1)", "", 4 / 3),
        (SQUARE, "integral(exp(x + y))", "", (np.e - 1) ** 2),
        ("box = [[0, 0, 0], [1, 1, 1]]\ncells = 2", "integral(cos(z))", "", np.sin(1)),
        ("interval = [0, 1]", "mean(heaviside(x - 0.3))", "", 0.7),
        ("interval = [0, 1]\ncells = 4", "mean(x^4)", 'weight = "x"', 1 / 3),
    ],
)
def test_an_integral_without_an_unknown_has_its_true_value(folder, domain, formula, more, value):
    assert value_of(folder, domain, formula, more) == pytest.approx(value, rel=1e-7)


@parallel
def test_so_it_has_on_two_ranks(folder):
    source = "from test_integrals import *\nanswer(value_of(Path(sys.argv[1]), ON_THE_DISK, 'mean(k*x^2)'))"
    assert script(source, folder, ranks=2) == pytest.approx(3 / 4, rel=1e-7)


def test_an_integral_that_stays_uncertain_gets_a_warning(folder):
    with pytest.warns(ls.LyapschmidtWarning, match="relative error of"):
        area = value_of(folder, SQUARE, "integral(heaviside(0.5 - x^2 - y^2))")
    assert area == pytest.approx(np.pi / 8, rel=1e-3)


def test_an_integrand_that_is_not_defined_is_refused(folder):
    with pytest.raises(ls.InputError, match="not finite"):
        value_of(folder, SQUARE, "integral(sqrt(x - 0.5))")


@slow
def test_the_mean_of_the_unknown_follows_the_curved_boundary(folder):
    """-Laplace(u) + 8 mean(u) = 8 on the unit disk has u = 1 - r^2."""
    problem = problem_file(folder, '[domain]\nmesh = "disk.geo"\n[equation]\nf = "-8*mean(u)"\ng = 8\n')
    assert ls.polish(problem.F, problem.g, 0.0, tolerance=1e-4).l2_norm == pytest.approx(np.sqrt(np.pi / 3), rel=1e-4)


@pytest.mark.parametrize(
    "sides", ["[boundary]\nrest.neumann = 0", "[boundary]\nleft.neumann = 0\nright.neumann = 0", 'periodic = ["x"]']
)
def test_a_source_less_its_mean_balances_on_a_coarse_mesh(folder, sides):
    text = f'[equation]\nf = 0\ng = "exp(x) - mean(exp(x))"\n[domain]\ninterval = [0, 1]\ncells = 8\n{sides}\n'
    problem = problem_file(folder, text)
    assert "a whole line of solutions" in ls.solve(problem.F, problem.g).notes[0]


@slow
def test_a_source_less_its_mean_balances_on_every_mesh_of_a_refinement(folder):
    """On the insulated unit disk, -Laplace(u) = r^2 - 1/2 has u = r^2/8 - r^4/16 + c, which varies by 1/16."""
    equation = '[equation]\nf = 0\ng = "x^2 + y^2 - mean(x^2 + y^2)"\n'
    problem = problem_file(folder, f'[domain]\nmesh = "disk.geo"\n{equation}[boundary]\nrest.neumann = 0')
    (solution,) = ls.solve(problem.F, problem.g, tolerance=1e-4)
    assert solution.max - solution.min == pytest.approx(1 / 16, rel=1e-3)
