"""The certificate for the PDE itself, against closed forms, theorems and an ODE solver."""

import json

from mpi4py import MPI

import numpy as np
import pytest
import random_pdes
import ufl
from dolfinx import fem, mesh
from scipy.optimize import brentq
from support import (
    CASES,
    ROOT,
    cli,
    function,
    further,
    integral,
    line,
    parallel,
    problem_file,
    rectangle,
    script,
    slow,
    thorough,
)

import lyapschmidt as ls

pytestmark = pytest.mark.filterwarnings("ignore::lyapschmidt.LyapschmidtWarning")
FINE = ufl.dx(degree=8)


def certificate(F, g=0.0, **options):
    return ls.solve(F, g, certify=False).certify_pde(**options)


def of_file(folder, text, **options):
    problem = problem_file(folder, text)
    return certificate(problem.F, problem.g, **options)


def assert_norms(pde, norms):
    assert pde.certified, pde.reason
    assert len(pde.solutions) == len(norms)
    for solution, norm in zip(pde.solutions, sorted(norms)):
        assert abs(solution.l2_norm - norm) <= solution.error + 1e-6 * max(norms)
        assert solution.error <= 0.1 * max(norms)


def assert_near(pde, exact):
    """That one solution is within its bound of a function of x."""
    assert pde.certified, pde.reason
    x = ufl.SpatialCoordinate(pde.solutions[0].u.function_space.mesh)
    assert any(integral((s.u - exact(x)) ** 2 * FINE) <= s.error**2 for s in pde.solutions)


NAMES = {path.name.split(".")[0] for path in (CASES / "pde").glob("*.json")}


@pytest.mark.parametrize("case", [*sorted(NAMES - {"bratu-square"}), *further("bratu-square")])
def test_cases(case):
    problem = ls.read_problem(min(CASES.rglob(f"{case}.toml"), key=lambda path: path.parent.name != "pde"))
    truth = json.loads((CASES / "pde" / f"{case}.pde.json").read_text())
    pde = certificate(problem.F, problem.g)
    if pde.certified or not truth.get("may_decline"):
        assert_norms(pde, truth["l2_norms"])


@slow
@pytest.mark.parametrize("seed", [1, 4, 10, *further(8, 12, 14, 95, 187)])
def test_seeded_problems_against_an_ode_solver(seed):
    result, count, errors = random_pdes.check(random_pdes.draw(seed))
    assert result.pde.certified
    assert len(result.pde.solutions) == count
    assert all(error <= bound + random_pdes.REFERENCE_ERROR for error, bound in errors)


def test_the_result_goes_on_speaking_of_its_own_mesh():
    solutions = ls.solve(ls.FlatMap(line(16)[0], lambda x, u: 1.002 * ufl.atan(u)))
    assert solutions.pde is None
    assert "pde" not in solutions.summary()
    pde = solutions.certify_pde()
    assert (len(solutions), solutions.completeness, solutions.dofs) == (1, "certified", 17)
    assert solutions.pde is pde
    assert (len(pde.solutions), pde.solutions[0].error) == (3, 0.0)
    assert "exactly 3 solutions" in str(solutions)
    assert "not a proof" in pde.reason


def test_a_mesh_that_may_not_be_refined_is_declined():
    pde = certificate(ls.FlatMap(line(16)[0], lambda x, u: 1.002 * ufl.atan(u)), max_dofs=20)
    assert (pde.certified, pde.solutions, pde.dofs) == (False, (), 17)
    assert "max_dofs" in pde.reason


def test_a_spent_budget_is_declined():
    pde = certificate(ls.FlatMap(line(50)[0], lambda x, u: 5 * ufl.atan(u)), budget=3)
    assert not pde.certified
    assert "budget" in pde.reason


@pytest.mark.parametrize(
    "f, g", [(lambda x, u: ufl.atan(u), 0.0), (lambda x, u: u, 0.0), (lambda x, u: u + ufl.atan(u), 2.0)]
)
def test_what_is_degenerate_or_resonant_in_the_pde_alone_is_declined(f, g):
    assert not certificate(ls.FlatMap(line(8)[0], f), g, max_dofs=600).certified


def test_a_jump_between_the_quadrature_points_is_not_certified():
    F = ls.FlatMap(line(8)[0], lambda x, u: ufl.conditional(u > 0.1, 9 * ufl.max_value(0, 1e-4 - abs(x[0] - 1)), 0))
    assert not certificate(F, 1.0, max_dofs=600).certified


def test_a_pole_between_the_quadrature_points_is_not_certified():
    V, x = line(8)
    assert not certificate(ls.FlatMap(V, lambda x, u: ufl.sin(u) / 2), 1e-9 / (x - 1) ** 2, max_dofs=600).certified


def bratu_norms(r):
    """u = 2 log(cosh(t/4)/cosh(t (x - 1/2)/2)), where t = sqrt(2 r) cosh(t/4)."""
    x = (np.arange(20_000) + 0.5) / 20_000
    roots = [brentq(lambda t: t - np.sqrt(2 * r) * np.cosh(t / 4), *ends) for ends in ((0, 4.8), (4.8, 30))]
    return [np.sqrt(np.mean((2 * np.log(np.cosh(t / 4) / np.cosh(t * (x - 0.5) / 2))) ** 2)) for t in roots]


@pytest.mark.parametrize("u_range, count", [((-1, 3.5), 2), ((0, 3.5), 2), ((0, 2.85), 1), ((-np.inf, 3.5), 2)])
def test_bratu_within_a_range(u_range, count):
    """The upper solution reaches 2.8955."""
    pde = certificate(ls.FlatMap(line(10, length=1)[0], lambda x, u: 2 * ufl.exp(u), u_range=u_range))
    assert_norms(pde, bratu_norms(2)[:count])
    assert "with values in" in pde.reason


@pytest.mark.parametrize("u_range, count", [(None, 3), ((0, np.inf), 2), ((-1, 1), 3)])
def test_chafee_and_infante_count(u_range, count):
    pde = certificate(ls.FlatMap(line(10)[0], lambda x, u: 2.5 * (u - u**3), u_range=u_range))
    assert (pde.certified, len(pde.solutions)) == (True, count)


def test_a_solution_that_touches_the_end_of_the_range_is_declined():
    V, x = line(8)
    pde = certificate(ls.FlatMap(V, lambda x, u: 0.5 * u, u_range=(-1, 1)), ufl.sin(x) / 2, max_dofs=3000)
    assert not pde.certified
    assert "u_range" in pde.reason


def test_a_range_that_does_not_hold_the_level_is_not_narrowed_past_a_solution():
    V, x = line(16, length=1)
    F = ls.FlatMap(V, lambda x, u: 8 * (u - 2) + 100 * ufl.max_value(1.05 - u, 0), u_range=(1, 3), bcs=[])
    assert_near(certificate(F, ufl.cos(np.pi * x)), lambda x: 2 + ufl.cos(np.pi * x[0]) / (np.pi**2 - 8))
    assert not certificate(ls.FlatMap(V, lambda x, u: -20 * u**3, u_range=(0.1, 5), bcs=[]), max_dofs=99).solutions


def test_a_formula_that_only_finer_cells_enclose():
    V, x = line(8, length=1)
    assert len(certificate(ls.FlatMap(V, lambda x, u: -(u**3)), 1 / (x * x - 0.2 * x + 0.02)).solutions) == 1


def test_errors_that_would_underflow_are_declined():
    assert "units" in certificate(ls.FlatMap(line(8, length=1e6)[0], lambda x, u: 0.0), 1e-163).reason


@pytest.mark.parametrize(
    "slope, u_range, factors, count",
    [(2, (0, 5), (1e-170, 1), 1), (0.5, (-1, 0), (1e-200, 1e-200), 0)],
)
def test_a_tiny_source_is_not_taken_for_none(slope, u_range, factors, count):
    """It moves u = 0 out of the range."""
    V = line(40)[0]
    g = fem.Constant(V.mesh, float(factors[0])) * fem.Constant(V.mesh, float(factors[1]))
    pde = certificate(ls.FlatMap(V, lambda x, u: slope * ufl.atan(u), u_range=u_range), g, max_dofs=99)
    assert not pde.certified or len(pde.solutions) == count


#: Each is positive at u = 0 somewhere, and is computed as 0. c makes a Constant.
LOST_TERMS = {
    "exponential": lambda c, x, u: ufl.exp(-c(800)),
    "beyond long double": lambda c, x, u: 2 * ufl.exp(-c(12000)),
    "square": lambda c, x, u: (u + c(1e-200)) ** 2 / 9,
    "overflow": lambda c, x, u: 1 / (1 + c(1e200) * (u + c(1e200))),
    "switch": lambda c, x, u: 1 + ufl.tanh(20 * (u - 1)),
    "absorbed": lambda c, x, u: (ufl.exp(u) - 1) / 4 + 1e-17,
    "constant": lambda c, x, u: 1e17 * (1 - ufl.tanh(c(20))),
    "switch in x": lambda c, x, u: 1 + ufl.tanh(10 * (x - 6)),
}


@pytest.mark.parametrize("term", LOST_TERMS)
def test_a_lost_term_does_not_make_zero_a_solution(term):
    """By the maximum principle the one solution is positive, so the range holds none."""
    V = line(10)[0]

    def f(x, u):
        return u / 2 + LOST_TERMS[term](lambda z: fem.Constant(V.mesh, float(z)), x[0], u)

    assert not certificate(ls.FlatMap(V, f, u_range=(-1, 0)), max_dofs=50).solutions


def test_a_source_that_is_lost_is_declined():
    V, x = line(10)
    F, tiny = ls.FlatMap(V, lambda x, u: u / 2), fem.Constant(V.mesh, 1e-200)
    assert "too small" in certificate(F, tiny**2 * ufl.max_value(0, 0.1 - abs(x - 1.1))).reason
    assert "loses its digits" in certificate(F, 1e100 * ufl.sqrt(ufl.exp(tiny) - 1)).reason
    assert certificate(F, ufl.sqrt(1 - x / np.pi) + ufl.exp(-1000 * (x + 1) ** 2), max_dofs=50).certified


def test_a_number_with_no_enclosure_is_declined():
    """The factor is 1.5, which gives three solutions, and is computed as 0."""
    V, _ = line(16)
    k = fem.Constant(V.mesh, 1e-9)
    F = ls.FlatMap(V, lambda x, u: 4.5 * (k - ufl.atan2(k, 1 + 0 * k)) / k**3 * ufl.atan(u))
    assert "cannot enclose" in certificate(F, 0, max_dofs=50).reason


def test_a_root_whose_argument_nearly_vanishes_leaves_the_bound_sharp():
    V, x = line(16)
    (solution,) = certificate(ls.FlatMap(V, lambda x, u: u / 2), ufl.sqrt(ufl.sin(x)), max_dofs=1000).solutions
    assert solution.error < 0.01 * solution.l2_norm


@pytest.mark.parametrize("inside", [False, True])
def test_a_term_that_is_lost_only_where_a_root_has_no_enclosure_is_declined(inside):
    """It is up to 1e10, on the last cell alone."""
    V, x = line(10)
    tiny, ramp = fem.Constant(V.mesh, 1e-20), ufl.max_value(0, x - 3.14)
    lost = ufl.exp(tiny * ramp) - 1 if inside else ramp * (ufl.exp(tiny) - 1)
    g = ufl.sqrt(1 - x / np.pi) + 1e33 * lost
    assert "loses its digits" in certificate(ls.FlatMap(V, lambda x, u: u / 2), g, max_dofs=50).reason


@pytest.mark.parametrize(
    "f, g, count",
    [
        (lambda x, u: 1 + ufl.exp(-100 * (u - 3) ** 2) / 10, lambda x: 0.0, 1),
        (lambda x, u: 2 * ufl.atan(u) + 1, lambda x: -1.0, 2),
        (lambda x, u: 2.3 * u * (1 - u / 5), lambda x: 0.0, 2),
        (lambda x, u: u / 2, ufl.sin, 1),
        (lambda x, u: u / 2, lambda x: (1 - ufl.exp(-x)) * (1 - x / np.pi), 1),
    ],
    ids=["a harmless underflow", "g cancels f", "zero at both ends", "g vanishes on the boundary", "so do factors"],
)
def test_solutions_that_touch_an_end_of_the_range_are_placed(f, g, count):
    V, x = line(40)
    pde = certificate(ls.FlatMap(V, f, u_range=(0, 5)), g(x), max_dofs=400)
    assert (pde.certified, len(pde.solutions)) == (True, count)


def test_the_error_covers_the_rounding_of_a_large_boundary_value():
    (solution,) = certificate(ls.FlatMap(line(10)[0], lambda x, u: 0, boundary=1e8), 1e-8).solutions
    above, x = solution.u.copy(), ufl.SpatialCoordinate(solution.u.function_space.mesh)[0]
    above.x.array[:] -= 1e8
    assert integral((above - 1e-8 * x * (np.pi - x) / 2) ** 2 * FINE) <= solution.error**2


@slow
def test_a_source_with_many_waves_in_a_cell():
    V, x = line(16)
    assert_near(certificate(ls.FlatMap(V, lambda x, u: 0), ufl.sin(100 * x)), lambda x: ufl.sin(100 * x[0]) / 1e4)


def test_fixed_nodes_do_not_tell_the_free_triangles_of_a_solid():
    domain = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [1, 1, 0.25]], [2, 2, 1])
    V = fem.functionspace(domain, ("Lagrange", 1))
    sides = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[:2] - 0.5), 0.5).any(axis=0))
    pde = certificate(ls.FlatMap(V, lambda x, u: 20 * ufl.atan(u), bcs=[fem.dirichletbc(0.0, sides, V)]))
    assert not pde.certified
    assert "dirichletbc" in pde.reason


def manufactured(V, exact, f, D=1.0, max_dofs=None, **options):
    x = ufl.SpatialCoordinate(V.mesh)
    laplacian = exact(x, second=True)
    F = ls.FlatMap(V, lambda x, u: f(u), diffusion=None if D == 1 else D, **options)
    return certificate(F, -D * laplacian - f(exact(x)), max_dofs=max_dofs)


def sines(x, second=False):
    product = np.prod([ufl.sin(np.pi * x[i]) for i in range(len(x))])
    return -len(x) * np.pi**2 * product if second else product


def l_shape():
    domain = ls.read_mesh(ROOT / "demos" / "l-shape.msh", MPI.COMM_WORLD)
    return fem.functionspace(domain, ("Lagrange", 1))


@pytest.mark.parametrize("degree, D", [(1, 1.0), (3, 0.25)])
def test_a_known_solution_on_a_rectangle(degree, D):
    assert_near(manufactured(rectangle((4, 8), degree)[0], sines, lambda u: 2 * ufl.atan(u), D), sines)


@slow
def test_a_known_solution_on_a_cube():
    V = fem.functionspace(mesh.create_unit_cube(MPI.COMM_WORLD, 4, 4, 4), ("Lagrange", 1))
    assert_near(manufactured(V, sines, ufl.atan, max_dofs=800), sines)


def test_a_known_solution_with_linear_boundary_values():
    def exact(x, second=False):
        return sines(x, second) + (not second) * (2 * x[0] - x[1])

    V, x, y = rectangle((4, 8))
    assert_near(manufactured(V, exact, lambda u: 3 * ufl.sin(u), boundary=2 * x - y), exact)


@thorough
def test_a_pitchfork_on_a_domain_with_a_re_entrant_corner():
    """Between the first two eigenvalues, an odd f with a falling f(u)/u has three solutions."""
    V = l_shape()
    slope = np.mean(ls.eigenpairs(V, 2)[0])
    pde = certificate(ls.FlatMap(V, lambda x, u: slope * ufl.atan(u)))
    assert (pde.certified, len(pde.solutions)) == (True, 3)


CONDITIONS = {
    "left = { neumann = 0 }\nright = { dirichlet = 1 }": ("1 + cos(pi*x/2)", "pi^2/4*cos(pi*x/2)"),
    "rest = { neumann = 0 }": ("3 + cos(pi*x)", "pi^2*cos(pi*x)"),
    "left = { neumann = -1 }\nright = { robin = [2, '3*exp(1)'] }": ("exp(x)", "-exp(x)"),
}


@pytest.mark.parametrize("conditions", CONDITIONS)
def test_other_conditions_on_an_interval(tmp_path, conditions):
    u, source = CONDITIONS[conditions]
    equation = f"f = '-u + sin(u)/2'\ng = '{source} + ({u}) - sin({u})/2'"
    pde = of_file(tmp_path, f"[domain]\ninterval = [0, 1]\ncells = 4\n[equation]\n{equation}\n[boundary]\n{conditions}")
    assert len(pde.solutions) == 1
    assert_near(pde, lambda x: eval(u, {"x": x[0], "pi": np.pi, "cos": ufl.cos, "exp": ufl.exp}))


@pytest.mark.parametrize("conditions", list(CONDITIONS)[:2])
def test_free_sides_of_a_square(tmp_path, conditions):
    u, source = CONDITIONS[conditions]
    conditions += "\nrest = { neumann = 0 }" * ("rest" not in conditions)
    equation = f"f = '-u + sin(u)/2'\ng = '{source} + ({u}) - sin({u})/2'"
    domain = "rectangle = [[0, 0], [1, 1]]\ncells = 3"
    pde = of_file(tmp_path, f"[domain]\n{domain}\n[equation]\n{equation}\n[boundary]\n{conditions}")
    assert_near(pde, lambda x: eval(u, {"x": x[0], "pi": np.pi, "cos": ufl.cos}))


#: A solution, and what the file needs beside f and g. The last entry is -div(w D grad u)/w.
OPERATORS = {
    "curved boundary values": ("exp(x)*cos(y)", "boundary = 'exp(x)*cos(y)'", "0"),
    "a matrix": ("x^2 + y", "boundary = 'x^2 + y'\ndiffusion = [['1 + x', 0.5], [0.5, 2]]", "-2 - 4*x"),
    "a weight": ("x*y", "boundary = 'x*y'\nweight = 'exp(x)'", "-y"),
    "an axis": ("2 - x^2", "weight = 'x'\n[boundary]\nright = { robin = [1, -1] }\nrest = { neumann = 0 }", "4"),
    "fluxes": (
        "x*y^2",
        "[boundary]\nleft = { neumann = '-y^2' }\ntop = { robin = ['1 + x', 'x*(3 + x)'] }\n"
        "rest = { dirichlet = 'x*y^2' }",
        "-2*x",
    ),
}


@slow
@pytest.mark.parametrize("name", ["fluxes", "an axis", *further("a matrix", "curved boundary values", "a weight")])
def test_other_operators_in_the_plane(tmp_path, name):
    u, more, source = OPERATORS[name]
    pde = of_file(tmp_path, f"[domain]\n{SQUARE}\n[equation]\nf = 'sin(u)/2'\ng = '{source} - sin({u})/2'\n{more}")
    assert pde.certified, pde.reason
    (solution,) = pde.solutions
    x, y = ufl.SpatialCoordinate(solution.u.function_space.mesh)
    exact = eval(u.replace("^", "**"), {"x": x, "y": y, "exp": ufl.exp, "cos": ufl.cos})
    weight = {"a weight": ufl.exp(x), "an axis": x}.get(name, 1)
    assert integral(weight * (solution.u - exact) ** 2 * FINE) <= solution.error**2 <= (0.05 * solution.l2_norm) ** 2


@pytest.mark.parametrize("top, count", [(2.95, 1), (2.05, 1), (1.95, 0)])
def test_a_range_with_a_robin_condition(tmp_path, top, count):
    """The one solution is 2 - x^2."""
    equation = (
        f"weight = 'x^2'\nf = '-u'\ng = '8 - x^2'\nu_range = [0, {top}]\n[boundary]\nright = {{ robin = [3, 1] }}"
    )
    pde = of_file(tmp_path, f"[domain]\n{LINE}\n[equation]\n{equation}")
    assert (pde.certified, len(pde.solutions)) == (True, count)


def test_a_generous_range_by_tubes():
    pde = certificate(ls.FlatMap(line(10, length=1)[0], lambda x, u: 2 * ufl.exp(u), u_range=(0, 5)))
    assert_norms(pde, bratu_norms(2))


def test_functions_of_degree_one_and_zero_are_taken_as_they_are():
    V, _ = line(4, length=1)
    steps = function(fem.functionspace(V.mesh, ("DG", 0)), lambda x: 1.0 * (x[0] > 0.5))
    pde = certificate(ls.FlatMap(V, lambda x, u: 8 * steps), function(V, lambda x: 6 * x[0]))
    assert_near(pde, lambda x: 2 * x[0] - x[0] ** 3 - 4 * ufl.max_value(x[0] - 0.5, 0) ** 2)


SQUARE = "rectangle = [[0, 0], [1, 1]]\ncells = 4"
LINE = "interval = [0, 1]\ncells = 4"


@pytest.mark.parametrize(
    "domain, more, cause",
    [
        (LINE, "weight = 'x^16'", "whole number"),
        (LINE, "weight = 'x^1.5'", "positive up to the boundary"),
        (LINE, "weight = 'sin(x)'", "positive up to the boundary"),
        (LINE, "weight = 'x'\n[boundary]\nleft = { dirichlet = 0 }", "axis"),
        (LINE, "[boundary]\nleft = { robin = [-0.1, 0] }", "Robin"),
        (SQUARE, "[boundary]\nleft = { dirichlet = 1 }", "continuous"),
        (f"{SQUARE}\nperiodic = ['x']", "boundary = 'x'", "continuous"),
        (f"{LINE}\nperiodic = ['x']", "weight = 'x'", "periodic"),
        (SQUARE, "boundary = 'sqrt(x)'", "bounded slope"),
    ],
)
def test_files_that_the_argument_does_not_cover(tmp_path, domain, more, cause):
    pde = of_file(tmp_path, f"[domain]\n{domain}\n[equation]\nf = 'atan(u)'\ng = 1\n{more}", max_dofs=99)
    assert not pde.certified
    assert cause in pde.reason


def test_scripts_that_the_argument_does_not_cover():
    V, x = line(6)
    F, quads = ls.FlatMap(V, lambda x, u: ufl.atan(u) / 2), rectangle((3, 3), cell_type=mesh.CellType.quadrilateral)[0]
    quadratic = function(fem.functionspace(V.mesh, ("Lagrange", 2)), lambda x: x[0] ** 2)
    for pde, cause in [
        (certificate(F, F(ufl.sin(x))), "value of F"),
        (certificate(F, quadratic), "degree 0 or 1"),
        (certificate(F, ufl.CellDiameter(V.mesh)), "formulas in x"),
        (certificate(F, x * ufl.TestFunction(V).dx(0) * ufl.dx), "test function"),
        (certificate(ls.FlatMap(quads, lambda x, u: u), 1.0), "triangles"),
    ]:
        assert not pde.certified
        assert cause in pde.reason


@pytest.mark.parametrize("g, max_dofs", [(-3.0, None), (3.0, None), (-3.0, 5)])
def test_the_certificate_is_saved_and_loaded(tmp_path, g, max_dofs):
    solutions = ls.solve(ls.FlatMap(line(4)[0], ls.arctan_family(0.3, 2)), g)
    pde = solutions.certify_pde(max_dofs=max_dofs)
    solutions.save(tmp_path, pictures=False)
    loaded = ls.load(tmp_path)
    assert loaded.summary() == solutions.summary()
    for old, new in zip(pde.solutions, loaded.pde.solutions, strict=True):
        assert sorted(old.u.x.array) == sorted(new.u.x.array)
    with pytest.raises(ls.InputError, match="solve again"):
        loaded.certify_pde()


@parallel
def test_the_command_on_two_ranks(tmp_path):
    done = cli("solve", CASES / "pde" / "coarse-pitchfork.toml", "--pde", "--json", "--out", tmp_path, ranks=2)
    printed = json.loads(done.stdout)["pde"]
    assert set(printed) == {"certified", "reason", "dofs", "solutions"}
    assert printed == ls.load(tmp_path).pde.summary()
    assert_norms(ls.load(tmp_path).pde, [0.0, 0.1122165, 0.1122165])


def on_the_l_shape_and_on_one_cell():
    L = certificate(ls.FlatMap(l_shape(), lambda x, u: ufl.atan(u) + x[0]))
    cubic = certificate(ls.FlatMap(line(1, 2)[0], lambda x, u: 2 * u - u**3 + ufl.sin(x[0]) / 9))
    large = certificate(ls.FlatMap(line(2, length=1)[0], lambda x, u: 2 * ufl.exp(u), u_range=(0, 4.5)))
    V, x, y = rectangle((2, 2), size=(1, 1))
    radial = certificate(ls.FlatMap(V, lambda x, u: ufl.sin(u) / 2, weight=x, diffusion=1 + y, boundary=y**2), 1.0)
    return [L.summary(), cubic.summary(), large.summary(), radial.summary()]


@parallel
def test_two_ranks_agree_with_one_also_where_one_has_no_cell():
    source = "import test_pde\nanswer(test_pde.on_the_l_shape_and_on_one_cell())"
    for one, two in zip(on_the_l_shape_and_on_one_cell(), script(source, ranks=2), strict=True):
        assert (two["certified"], two["dofs"]) == (True, one["dofs"])
        assert [s["l2_norm"] for s in two["solutions"]] == pytest.approx([s["l2_norm"] for s in one["solutions"]])
