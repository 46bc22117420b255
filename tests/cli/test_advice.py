"""The first line is true when read alone, nothing is ignored in silence, and the advice of an error works."""

import math
import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import function, line, rectangle

import lyapschmidt as ls
from lyapschmidt.cli.main import main
from lyapschmidt.support import memory

V, X = line(30)


@pytest.fixture
def solve(tmp_path, capfd):
    def call(equation, *flags, domain="interval = [0, 1]\ncells = 200"):
        (tmp_path / "p.toml").write_text(f"[domain]\n{domain}\n[equation]\n{equation}\n")
        return main(["solve", str(tmp_path / "p.toml"), *flags]), *capfd.readouterr()

    return call


def headline(result):
    return str(result).splitlines()[0]


def test_the_headline_holds_the_range_and_what_lies_outside_it():
    result = ls.solve(ls.FlatMap(V, lambda x, u: 0 * u, u_range=(0, 1)), 1.0)
    assert headline(result) == "No solution within u_range [0, 1]: certified; the search met 1 outside that range"
    assert f"from 0 to {np.pi**2 / 8:.6f}" in str(result)
    assert "other solution" not in str(result)


def test_the_headline_holds_the_radius():
    result = ls.solve(ls.FlatMap(V, lambda x, u: 2 * u + 1e3 * ufl.atan(-u / 1e3)), 0.0, radius=5)
    assert headline(result).startswith("3 solutions found: certified-within-radius 5, and nothing is claimed")


def test_an_empty_list_without_a_certificate_claims_nothing():
    result = ls.solve(ls.FlatMap(V, ls.arctan_family(0.3, 2)), 3, certify=False)
    assert (headline(result), result.notes[0]) == (
        "No solution found: uncertified",
        "There may be a solution all the same.",
    )


def atan(x, u):
    return -ufl.atan(u)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: ls.solve(ls.FlatMap(V, atan), (X * ufl.TestFunction(V)) * (ufl.dx + ufl.ds)), "flux"),
        (lambda: ls.FlatMap(V, atan, diffusion=X), "vanishes at x = 0"),
        (lambda: ls.eigenpairs(V, 1, diffusion=1e-9 * (1 + ufl.cos(X))), "vanishes at x = 3.14"),
        (
            lambda: (lambda W, x, y: ls.FlatMap(W, atan, diffusion=y**2))(*rectangle((3, 3), 2)),
            r"vanishes at x = .*, 0\)",
        ),
        (lambda: ls.solve(ls.FlatMap(V, atan), certify=False, radius=3), "ignored"),
    ],
)
def test_what_is_ignored_or_unlikely_gets_a_warning(call, message):
    with pytest.warns(ls.LyapschmidtWarning, match=message):
        call()


def test_what_is_meant_gets_none():
    with warnings.catch_warnings(action="error"):
        ls.solve(ls.FlatMap(V, atan, diffusion=ufl.exp(-5 * X)), ufl.TestFunction(V).dx(0) * ufl.ds)
        ls.solve(ls.FlatMap(V, atan), 1, petsc_options={"pc_type": "lu"})


def test_an_integral_over_a_part_that_is_not_marked_is_refused():
    with pytest.raises(ls.InputError, match="subdomain_data"):
        ls.solve(ls.FlatMap(V, atan), ufl.TestFunction(V) * ufl.dx(1))


@pytest.mark.parametrize(
    "call, name",
    [
        (lambda c: ls.FlatMap(V, atan, diffusion=c), "the diffusion"),
        (lambda c: ls.FlatMap(V, atan, weight=c), "the weight"),
        (lambda c: ls.FlatMap(V, atan, boundary=c * X), "the boundary value"),
        (lambda c: ls.FlatMap(V, atan, operator=c * ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx), "operator"),
        (lambda c: ls.FlatMap(V, lambda x, u: c * u), "f"),
        (lambda c: ls.solve(ls.FlatMap(V, atan), c * ufl.TestFunction(V) * ufl.dx), "g"),
    ],
)
def test_a_constant_in_single_precision_is_named(call, name):
    with pytest.raises(ls.InputError, match=f"^{name} holds a float32 .*float64"):
        call(fem.Constant(V.mesh, np.float32(2)))


def test_a_guess_in_single_precision_is_named():
    W = fem.functionspace(mesh.create_unit_interval(V.mesh.comm, 4, dtype=np.float32), ("Lagrange", 1))
    with pytest.raises(ls.InputError, match="a guess holds a float32 Function"):
        ls.solve(ls.FlatMap(V, atan), guesses=[fem.Function(W, dtype=np.float32)])


def test_a_parameter_with_no_effect_gets_a_warning(solve):
    errors = solve('f = "u"\n[parameters]\ng = 5\na = 1\nb = "2*a"', "--set", "a=2")[2]
    assert "--set a has no effect" in errors
    assert "line 7: the parameter g is never used" in errors


@pytest.mark.parametrize(
    "f",
    [
        lambda x, u: math.sin(u),
        lambda x, u: u * math.sin(fem.Function(line(4)[0])),
        lambda x, u: math.exp(-2 * u**2 + x[0]),
        lambda x, u: u * math.sqrt(function(V, lambda x: x[0])),
        lambda x, u: float(u),
        lambda x, u: max(u, 0),
        lambda x, u: u if u > 0 else 0,
        lambda x, u: np.maximum(u, 0),
        lambda x, u: u ^ 2,
    ],
)
def test_functions_of_numbers_are_refused_at_once(f):
    with pytest.raises(ls.InputError, match="UFL's functions"):
        ls.FlatMap(V, f)


def test_the_same_slip_in_g():
    with pytest.raises(ls.InputError, match=r"calling g failed.*UFL's functions"):
        ls.solve(ls.FlatMap(V, atan), lambda x: math.sin(x[0]))


def test_a_diffusion_that_holds_u_is_solved_as_a_form():
    """-(exp(u) u')' = 8 on [0, 1] has exp(u) = 1 + 4x(1 - x)."""
    with pytest.raises(ls.InputError, match="from_form"):
        ls.FlatMap(V, atan, diffusion=lambda x, u: 1 + u**2)
    W = line(200, length=1.0)[0]
    u, v = fem.Function(W), ufl.TestFunction(W)
    ends = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(W, lambda x: np.isclose(abs(x[0] - 0.5), 0.5)), W)
    F = ls.FlatMap.from_form((ufl.exp(u) * u.dx(0) * v.dx(0) - 8 * v) * ufl.dx, u, [ends], u_range=(0, 3))
    assert ls.polish(F, 0, 0.0).max == pytest.approx(np.log(2), rel=1e-4)


@pytest.mark.parametrize("f", ["diff(u, x)", "u'", "du/dx", "grad(u)^2", "∇u", "d/dx(u)", "uxx"])
def test_a_derivative_is_no_typing_slip(solve, f):
    errors = solve(f'f = "{f}"')[2]
    assert "as u_x, u_y and u_z" in errors
    assert "Did you mean" not in errors


def test_the_advice_on_a_drift_works():
    """-u'' + 3u' = 1 on [0, 1] has u = (x - (exp(3x) - 1)/(exp(3) - 1))/3."""
    W, x = line(40, 2, 1.0)
    (s,) = ls.solve(ls.FlatMap(W, lambda x, u: 0 * u, diffusion=ufl.exp(-3 * x)), ufl.exp(-3 * x))
    at = W.tabulate_dof_coordinates()[:, 0]
    assert s.u.x.array == pytest.approx((at - np.expm1(3 * at) / np.expm1(3)) / 3, abs=1e-6)


@pytest.mark.parametrize("u_range", ["", "u_range = [0, 1]"])
def test_the_advice_on_a_root_finds_the_dead_core(solve, u_range):
    """u'' = 192 sqrt(u) has u = (1 - 4x)^4 next to the end x = 0, and 0 from x = 1/4 on."""
    errors = solve(f'f = "-192*sqrt(u)"\nboundary = 1\n{u_range}')[2]
    assert "near u = 0. " in errors
    assert "u/sqrt(abs(u) + 1e-6)" in errors
    output = solve(f'f = "-192*u/sqrt(abs(u) + 1e-6)"\nboundary = 1\n{u_range}')[1].splitlines()
    assert output[0].startswith("1 solution") and output[0].endswith("certified")
    least, _, norm = map(float, output[4].split()[3:6])
    assert [norm, least] == pytest.approx([np.sqrt(1 / 18), 0], abs=2e-4)


def test_the_edge_of_the_domain_of_f_is_named(solve):
    assert "near u = -5. " in solve('f = "log(u + 5)"')[2]


@pytest.mark.parametrize("factory", ["", 'SetFactory("OpenCASCADE");'])
def test_a_doubled_point_is_named(tmp_path, factory):
    corners = "Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {1, 1, 0}; Point(4) = {0, 1, 0};"
    lines = "Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4};"
    doubled = "Point(5) = {0, 0, 0}; Line(4) = {4, 5}; Line(5) = {5, 1}; Curve Loop(1) = {1:5};"
    (tmp_path / "a.geo").write_text("\n".join([factory, corners, lines, doubled, "Plane Surface(1) = {1};\n"]))
    with pytest.raises(ls.MeshError, match="one of its points"):
        ls.read_mesh(tmp_path / "a.geo")
    mended = "Line(4) = {4, 1}; Curve Loop(1) = {1:4};"
    (tmp_path / "a.geo").write_text("\n".join([factory, corners, lines, mended, "Plane Surface(1) = {1};\n"]))
    space = fem.functionspace(ls.read_mesh(tmp_path / "a.geo"), ("Lagrange", 2))
    assert ls.eigenpairs(space, 1)[0][0] == pytest.approx(2 * np.pi**2, rel=1e-3)


@pytest.mark.parametrize(
    "membership, file",
    [
        ("0::/slurm/job_7/step_0/task_0", "slurm/job_7/memory.max"),
        ("4:memory:/slurm/job_7", "memory/slurm/memory.limit_in_bytes"),
    ],
)
def test_the_memory_guard_sees_a_limit_part_way_up_the_control_groups(solve, tmp_path, monkeypatch, membership, file):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text(f"{2**28}\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "cgroup").write_text(f"9:cpu:/other\n{membership}\n")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "cgroup")
    status, _, errors = solve('f = "u"', domain="rectangle = [[0, 0], [1, 1]]\ncells = 1000")
    assert status == 2
    assert "0.25 GB of memory" in errors
