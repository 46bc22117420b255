import csv
import json

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import CASES, cli, line, parallel, script

import lyapschmidt as ls


def special(diagram):
    return [(point.kind, pytest.approx(point.parameter, abs=1e-3)) for point in diagram.special_points]


def test_chafee_infante_branches_at_the_eigenvalues(monkeypatch):
    V, _ = line(400)
    r = fem.Constant(V.mesh, 12.0)
    F = ls.FlatMap(V, lambda x, u: r * (u - u**3), u_range=(-1, 1))
    monkeypatch.setattr(fem, "form", None)  # so that compiling anything would fail
    monkeypatch.setattr(ls.FiberWalker, "thresholds", None)
    diagram = ls.diagram(F, 0, r, (0.5, 12), samples=4)
    assert special(diagram) == [("branch", 1), ("branch", 4), ("branch", 9)]
    assert sorted(set(branch.morse_index) for branch in diagram.branches if branch.l2_norm.any()) == [{0}, {1}, {2}]
    assert max(branch.residual.max() for branch in diagram.branches) <= 1e-9
    assert float(r.value) == 12


@pytest.mark.parametrize("width", [0.4, 0.06])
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


def test_a_transcritical_point_is_listed_once():
    V, _ = line()
    r = fem.Constant(V.mesh, 1.0)
    diagram = ls.diagram(ls.FlatMap(V, lambda x, u: r * u - u**2, u_range=(-1, 1)), 0, r, (0.5, 1.5))
    assert (len(diagram.branches), special(diagram)) == (2, [("branch", 1)])


def test_a_branch_that_goes_to_infinity_ends_with_a_note():
    V, x = line(30)
    r = fem.Constant(V.mesh, 0.0)
    diagram = ls.diagram(ls.FlatMap(V, lambda x, u: r * u), ufl.sin(x), r, (0, 1.7), name="r")
    assert (len(diagram.branches), diagram.special_points) == (2, [])
    assert "grows without bound near r = " in str(diagram)


def test_the_parameter_must_be_in_f_or_g():
    V, _ = line()
    c = fem.Constant(V.mesh, 1.0)
    with pytest.raises(ls.InputError, match="neither f nor g"):
        ls.diagram(ls.FlatMap(V, lambda x, u: u / 2), 1, c, (0, 1))
    with pytest.raises(ls.InputError, match="only f and g"):
        ls.diagram(ls.FlatMap(V, lambda x, u: c * u, boundary=c), 1, c, (0, 1))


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
