"""A system's problem file: the ways of writing it, and its mistakes."""

import numpy as np
import pytest
import ufl
from support import problem_file

import lyapschmidt as ls

#: u = x and v = 2 - x.
FILE = """[domain]
interval = [0, 1]
cells = 8

[parameters]
k = 3

[equation.u]
f = "2 - u - v"

[equation.v]
diffusion = "k"
f = "x - u"
range = [0, 5]

[boundary]
left = { dirichlet = 0 }
right = { neumann = 1 }

[boundary.v]
left = { dirichlet = 2 }
right = { neumann = "-k*v^4" }
"""


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("", ""),
        ("\n", "\r\n"),
        ("[equation.u]\nf =", "[equation]\nu.f ="),
        ('[equation.u]\nf = "2 - u - v"', '[equation]\nu = { f = "2 - u - v" }'),
        ("[equation.v]", '[ equation . "v" ]'),
        ("range", "u_range"),
        ("-k*v^4", "−k·v⁴"),
        ('{ neumann = "-k*v^4" }', '{ robin = ["k*v^3", 0] }'),
        ('"x - u"', '"x - u + u_x + v_x"'),
        ('"x - u"', '"x - u + mean(u + v) - 2"'),
    ],
)
def test_each_way_of_writing_a_system_gives_the_same_solution(tmp_path, old, new):
    problem = problem_file(tmp_path, FILE.replace(old, new))
    x = problem.V.tabulate_dof_coordinates()[:, 0]
    s = ls.polish(problem.F, problem.g, ufl.as_vector([1, 1]))
    assert s.u.x.array.reshape(-1, 2) == pytest.approx(np.column_stack([x, 2 - x]), abs=1e-8)
    assert list(s.components) == ["u", "v"]


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        ('f = "2 - u - v"', "diffusion = 1", 8, "u has no equation"),
        ('"x - u"', '"x - w"', 13, "unknown name w"),
        ("k = 3", "k = 3\nv = 1", 7, "unknown"),
        ('diffusion = "k"', 'weight = "1 + x"', 12, "weight must be the same"),
        ('diffusion = "k"', 'diffusion = "k - v"', 12, "must be positive throughout the range"),
        ("[boundary.v]", "[boundary.w]", 20, "w is no unknown"),
        ("range = [0, 5]", "range = [5, 0]", 14, "range"),
        ("range = [0, 5]", "left = { dirichlet = 1 }", 14, r"\[boundary.v\]"),
        ("dirichlet = 2", 'dirichlet = "u"', 21, "u cannot appear"),
        ('"x - u"', '"u_y"', 13, "no coordinate y"),
        ('"x - u"', '"u_xx"', 13, "a second derivative needs a further unknown"),
    ],
)
def test_mistakes_are_pointed_out(tmp_path, old, new, line, message):
    with pytest.raises(ls.InputError, match=f"line {line}: .*{message}"):
        problem_file(tmp_path, FILE.replace(old, new))


@pytest.mark.parametrize("name", ["u_x", "mean", "integral"])
def test_a_parameter_may_have_the_name_of_a_derivative_or_an_integral(tmp_path, name):
    text = f'[domain]\ninterval = [0, 1]\ncells = 4\n[parameters]\n{name} = 8\n[equation]\nf = "{name}"'
    problem = problem_file(tmp_path, text)
    result = ls.solve(problem.F, problem.g)
    assert (result[0].max, result.completeness) == (pytest.approx(1.0), "certified")
