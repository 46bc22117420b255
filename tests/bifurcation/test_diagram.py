"""Branches, folds and branch points, against closed forms and published values."""

import csv
import json
import re

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.optimize import brentq
from support import CASES, cli, further, line, parallel, printed, rectangle, script, slow

import lyapschmidt as ls
from lyapschmidt.bifurcation.family import FiberFamily
from lyapschmidt.search import whole_equation


def special(diagram):
    return [(point.kind, pytest.approx(point.parameter, abs=1e-3)) for point in diagram.special_points]


@slow
def test_chafee_infante_branches_at_the_eigenvalues(monkeypatch):
    V, _ = line(400)
    r = fem.Constant(V.mesh, 12.0)
    F = ls.FlatMap(V, lambda x, u: r * (u - u**3), u_range=(-1, 1))
    monkeypatch.setattr(fem, "form", None)  # so that compiling anything on the way would fail
    monkeypatch.setattr("lyapschmidt.bifurcation.diagram.with_errors", lambda diagram, *_: diagram)
    monkeypatch.setattr(ls.FiberWalker, "thresholds", None)
    diagram = ls.diagram(F, 0, r, (0.5, 12), samples=4)
    assert special(diagram) == [("branch", 1), ("branch", 4), ("branch", 9)]
    assert sorted(set(branch.morse_index) for branch in diagram.branches if branch.l2_norm.any()) == [
        {0},
        {0},
        {1},
        {1},
        {2},
        {2},
    ]
    assert [branch.symmetry_class for branch in diagram.branches] == [1, 2, 2, 3, 3, 4, 4]
    assert [branch.parameter[0] for branch in diagram.branches[1::2]] == [z.parameter for z in diagram.special_points]
    assert max(branch.residual.max() for branch in diagram.branches) <= 1e-9
    assert float(r.value) == 12


@slow
@pytest.mark.parametrize("width", [0.06, *further(0.4)])
def test_a_closed_branch_is_found_unaided(width):
    """g sinks below the Ambrosetti-Prodi threshold only for s near 0.33. The narrow branch holds no sampled value."""
    V, x = line(50)
    s = fem.Constant(V.mesh, 0.33)
    F = ls.FlatMap(V, ls.arctan_family(0.2, 2.5))
    diagram = ls.diagram(F, (((s - 0.33) / width) ** 2 - 1) / 2 * ufl.sin(x), s, (-1, 1))
    assert [branch.closed for branch in diagram.branches] == [True]
    # sin(x) has the height sqrt(pi/2), and the folds are where g's height meets the threshold.
    reach = width * np.sqrt(1 + 2 * diagram.thresholds[0] / np.sqrt(np.pi / 2))
    assert special(diagram) == [("fold", 0.33 - reach), ("fold", 0.33 + reach)]


@slow
def test_a_transcritical_point_is_listed_once():
    V, _ = line()
    r = fem.Constant(V.mesh, 1.0)
    diagram = ls.diagram(ls.FlatMap(V, lambda x, u: r * u - u**2, u_range=(-1, 1)), 0, r, (0.5, 1.5))
    assert (len(diagram.branches), special(diagram)) == (2, [("branch", 1)])


@slow
def test_a_branch_that_goes_to_infinity_ends_with_a_note():
    V, x = line(30)
    r = fem.Constant(V.mesh, 0.0)
    diagram = ls.diagram(ls.FlatMap(V, lambda x, u: r * u), ufl.sin(x), r, (0, 1.7), name="r")
    assert (len(diagram.branches), diagram.special_points) == (2, [])
    assert "grows without bound near r = " in str(diagram)


@pytest.mark.parametrize("top, values", [(1.5, [1.5]), (3, [])])
def test_a_note_says_where_a_branch_leaves_the_range(top, values):
    V, _ = line(10)
    r = fem.Constant(V.mesh, 1.0)
    diagram = ls.diagram(ls.FlatMap(V, lambda x, u: r - u, bcs=[], u_range=(0, top)), 0, r, (1, 2), samples=2, name="r")
    noted = re.findall(r"leaves u_range near r = ([\d.]+)\.", str(diagram))
    assert list(map(float, noted)) == pytest.approx(values, abs=5e-3)


def test_a_sampled_solution_from_which_no_branch_starts_gets_a_note(monkeypatch):
    V, _ = line(10)
    r = fem.Constant(V.mesh, 0.0)
    monkeypatch.setattr(FiberFamily, "evaluate", lambda *_: None)
    diagram = ls.diagram(ls.FlatMap(V, lambda x, u: -u), r, r, (1, 2), samples=2, name="r")
    assert diagram.notes[1:] == [f"A branch could not be followed further near r = {value}." for value in (1, 2)]


def test_the_parameter_must_be_in_the_equation_and_the_range_not_empty():
    V, _ = line()
    c = fem.Constant(V.mesh, 1.0)
    with pytest.raises(ls.InputError, match="neither f nor g"):
        ls.diagram(ls.FlatMap(V, lambda x, u: u / 2), 1, c, (0, 1))
    with pytest.raises(ls.InputError, match="range of parameter is empty"):
        ls.diagram(ls.FlatMap(V, lambda x, u: c * u), 1, c, (1, 1))


@pytest.fixture
def from_file(tmp_path, capfd):
    def special_points(text, name, ends, *flags):
        (tmp_path / "p.toml").write_text(text)
        diagram = printed(capfd, "diagram", tmp_path / "p.toml", "--parameter", name, "--range", *ends, *flags)
        return [(point["kind"], point["parameter"]) for point in diagram["special_points"]]

    return special_points


@slow
def test_mittelmanns_constant_branch_has_a_fold_and_a_double_branch_point():
    """On it u = r exp(u), and the mode with eigenvalue mu branches off at u = 1 + mu/10."""
    V, *_ = rectangle((8, 8), 2, (1, 1), cell_type=mesh.CellType.quadrilateral)
    r = fem.Constant(V.mesh, 0.2)
    F = ls.FlatMap(V, lambda x, u: 10 * (r * ufl.exp(u) - u), bcs=[], u_range=(0, 3.1))
    points = ls.diagram(F, 0, r, (0.14, 0.4), samples=3).special_points
    assert [(p.kind, p.parameter, p.l2_norm) for p in points if abs(p.heights[1:]).max() < 1e-3] == [
        (kind, pytest.approx(u * np.exp(-u), abs=1e-4), pytest.approx(u, abs=1e-3))
        for kind, u in (("branch", 1 + np.pi**2 / 5), ("branch", 1 + np.pi**2 / 10), ("fold", 1))
    ]


@slow
def test_gelfands_problem_in_the_radius_folds_at_two(from_file):
    text = '[domain]\ninterval = [0, 1]\ncells = 100\n[parameters]\nr = 1\n[equation]\nweight = "x"\nf = "r*exp(u)"\n'
    assert from_file(text + "u_range = [0, 3]", "r", (1, 3)) == [("fold", pytest.approx(2, abs=1e-3))]


@slow
def test_carriers_first_pitchfork_in_the_diffusion():
    """Chapman and Farrell, arXiv 1609.08842."""
    V, x = line(100, 2, length=2.0)
    eps = fem.Constant(V.mesh, 0.5)
    F = ls.FlatMap(V, lambda _, u: 2 * x * (2 - x) * u + u**2 - 1, diffusion=eps**2, u_range=(-2.6, 2.2))
    points = ls.diagram(F, 0, eps, (0.4, 0.7), samples=3).special_points
    assert [(p.kind, p.parameter) for p in points] == [("branch", pytest.approx(0.46885, abs=1e-4))]


@slow
@pytest.mark.parametrize(
    "f, boundary, ends, kind, value",
    [
        # u - b solves Bratu's problem for exp(b).
        ("exp(u)", 'rest = { dirichlet = "b" }', (0.5, 1.5), "fold", np.log(3.513830719)),
        # u = 0 branches where k tan(k/2) = b, with k^2 = df/du.
        ("4*atan(u)", 'rest = { robin = ["b", 0] }', (-1, 5), "branch", 2 * np.tan(1)),
        # The mean of u^2 is -2 b, so u = 0 at b = 0 is the last solution.
        ("u^2", 'rest = { neumann = "b" }', (-1, 1), "fold", 0),
    ],
    ids=["value", "robin", "flux"],
)
def test_a_parameter_in_a_condition(from_file, f, boundary, ends, kind, value):
    text = f'[domain]\ninterval = [0, 1]\ncells = 30\ndegree = 2\n[parameters]\nb = 1\n[equation]\nf = "{f}"\n'
    points = from_file(text + f"u_range = [-3, 3]\n[boundary]\n{boundary}", "b", ends, "--samples", 4)
    assert points == [(kind, pytest.approx(value, abs=1e-5))]


@parallel
def test_the_fold_of_close_pair_from_the_command_line_on_two_ranks(tmp_path):
    done = cli(
        "diagram", CASES / "close-pair.toml", "--parameter", "s", "--range", 3, 5, "--json", "--out", tmp_path, ranks=2
    )
    result = json.loads(done.stdout)
    assert [(p["kind"], p["parameter"]) for p in result["special_points"]] == [
        ("fold", pytest.approx(3.584173, abs=1e-5))
    ]
    assert result["thresholds"] == pytest.approx([-3.584173 * np.sqrt(np.pi / 2)], rel=1e-4)
    with (tmp_path / "diagram.csv").open() as file:
        assert [float(row["l2_norm"]) for row in csv.DictReader(file)] == [
            p["l2_norm"] for p in result["branches"][0]["points"]
        ]
    assert json.loads((tmp_path / "diagram.json").read_text())["special_points"] == result["special_points"]
    assert (tmp_path / "diagram.png").stat().st_size > 10_000


@parallel
def test_the_check_on_a_finer_mesh_runs_on_two_ranks():
    source = """
        V, x, y = rectangle((6, 12), 2)
        solutions = ls.solve(ls.FlatMap(V, ls.arctan_family(8, 16), boundary=x), -50 * function(V, lambda x: 1 + x[0]))
        answer([entry.error for entry in solutions.check_refined()])
    """
    errors = script(source, ranks=2)
    assert len(errors) == 2
    assert 0 < max(errors) < 1e-2


@pytest.mark.parametrize("varied", ["f", "diffusion"])
@pytest.mark.parametrize("level, spans", [(373.15, [(1, 2)]), (373.16, [])])
def test_a_branch_of_constants_that_are_held_weakly_stays_on_the_end_of_the_range(varied, level, spans):
    V, _ = line(5000, length=1.0)
    p = fem.Constant(V.mesh, 1.0)
    rate, diffusion = (p / 100, None) if varied == "f" else (0.01, p)
    F = ls.FlatMap(V, lambda x, u: rate * (level - u), bcs=[], diffusion=diffusion, u_range=(273.15, 373.15))
    branches = ls.diagram(F, 0, p, (1, 2), samples=2).branches
    assert [(branch.parameter.min(), branch.parameter.max()) for branch in branches] == spans


@slow
def test_a_pitchfork_in_the_conductivity_of_one_half():
    """u = 0 branches where the sines of the two halves meet with equal flux: sqrt(c) cot(3/sqrt(c)) = -cot(3)."""
    V, x = line(20, 2, length=1.0)
    c = fem.Constant(V.mesh, 1.0)
    F = ls.FlatMap(V, lambda x, u: 36 * ufl.atan(u), diffusion=ufl.conditional(x < 0.5, c, 1.0))
    value = brentq(lambda c: np.sqrt(c) / np.tan(3 / np.sqrt(c)) + 1 / np.tan(3), 4, 99)
    diagram = ls.diagram(F, 0, c, (2, 200), samples=2)
    assert [(p.kind, p.parameter) for p in diagram.special_points] == [("branch", pytest.approx(value, rel=1e-3))]
    assert "could not" not in str(diagram)


def test_rounding_in_a_varying_diffusion_does_not_bend_a_straight_branch():
    """Nothing turns, so the steps grow to their longest, which is a twentieth of the range."""
    V, _ = line(2000, length=1.0)
    p = fem.Constant(V.mesh, 1.0)
    (branch,) = ls.diagram(
        ls.FlatMap(V, lambda x, u: (373 - u) / 500, bcs=[], diffusion=p), 0, p, (1, 4), samples=2
    ).branches
    assert (branch.parameter.min(), branch.parameter.max()) == (1, 4)
    assert np.median(abs(np.diff(branch.parameter))) == pytest.approx(3 / 20, rel=1e-6)


def test_progress_names_each_special_point():
    """Bratu's problem on the unit interval has its fold at 3.5138."""
    V, stages = line(200, length=1.0)[0], []
    p = fem.Constant(V.mesh, 1.0)
    F = ls.FlatMap(V, lambda x, u: p * ufl.exp(u), u_range=(0, 2))
    ls.diagram(F, 0, p, (3, 4), samples=2, name="p", progress=lambda stage, _: stages.append(stage))
    assert [stage[:24] for stage in stages if stage.startswith("found")] == ["found a fold at p = 3.51"]


@pytest.mark.parametrize("factor", [lambda p: 3 - 2 * p, lambda p: p**2, lambda p: ufl.max_value(p, 0.9)])
def test_a_source_follows_the_parameter_whether_or_not_it_is_affine(factor):
    """-u'' - 2 u = c sin(x) has the solution -c sin(x)."""
    V, x = line(60, 2)
    p = fem.Constant(V.mesh, 1.0)
    (branch,) = ls.diagram(ls.FlatMap(V, lambda x, u: 2 * u), factor(p) * ufl.sin(x), p, (0.5, 1.2), samples=2).branches
    expected = [float(factor(value)) * np.sqrt(np.pi / 2) for value in branch.parameter]
    assert branch.l2_norm == pytest.approx(expected, rel=1e-5)


@slow
def test_each_sample_gets_all_the_random_starts_and_other_ones(monkeypatch):
    """An isola may pass a single sample, so the search there must be as patient as that of `solve`."""
    draws, plain = {}, whole_equation.random_start

    def recorded(search):
        draws.setdefault(search, []).append(search.rng.bit_generator.state["state"]["inc"])  # it names the stream
        plain(search)

    monkeypatch.setattr(whole_equation, "random_start", recorded)
    V = rectangle((6, 7), 1, (1, 1.3))[0]
    p = fem.Constant(V.mesh, 1000.0)
    ls.diagram(ls.FlatMap(V, lambda x, u: 90 * ufl.atan(u)), p, p, (1000, 1100), samples=3)
    assert len(draws) == len({streams[0] for streams in draws.values()}) == 3
    assert min(map(len, draws.values())) >= whole_equation._PATIENCE
