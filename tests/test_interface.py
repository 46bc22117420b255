"""What has been released stays: names, members, arguments, flags, problem file keys, JSON keys and stored files."""

import csv
import json
import shutil

import interface
import pytest
from support import ROOT, line, printed, slow

import lyapschmidt as ls

STORED = ROOT / "tests" / "stored"
PINNED = json.loads((STORED / "interface.json").read_text())

EVERY_KEY = """
[domain]
{domain}
degree = 1
refine = 1
allow_slits = false
[parameters]
s = 3
[equation]
f = "2*atan(u)"
g = "s/30"
slopes = [0, 2]
u_range = [-9, 9]
boundary = 0
diffusion = 1
"""
LINE = 'interval = [0, "pi"]\ncells = 8'


def assert_still_callable(old, new):
    """Positions, names and defaults are kept, and whatever is new is optional."""
    positional = [entry for entry in old if entry[1] != "KEYWORD_ONLY"]
    assert [entry[0] for entry in new[: len(positional)]] == [entry[0] for entry in positional]
    now = {entry[0]: entry for entry in new}
    for name, kind, *default in old:
        assert now[name][1] in (kind, "POSITIONAL_OR_KEYWORD")
        assert not default or now[name][2:] == default
    assert all(len(entry) == 3 for entry in new if entry[0] not in {name for name, *_ in old})


@pytest.mark.parametrize("name", PINNED["python"])
def test_each_pinned_python_name_keeps_its_members_and_arguments(name):
    old, new = PINNED["python"][name], interface.describe(getattr(ls, name))
    assert name in ls.__all__
    assert_still_callable(old["arguments"], new["arguments"])
    assert set(old.get("bases", ())) <= set(new.get("bases", ()))
    for member, arguments in old.get("members", {}).items():
        assert member in new["members"]
        if arguments is not None:
            assert_still_callable(arguments, new["members"][member])


def test_members_that_are_set_on_the_instance():
    F = ls.FlatMap(line(8)[0], lambda x, u: u)
    split = ls.IDecomposition(F.V, F.slopes)
    solver = ls.HorizontalSolver(F, split)
    assert (solver.F, solver.split, ls.FiberWalker(solver).solver) == (F, split, solver)


def test_each_pinned_flag_keeps_its_default():
    for command, flags in PINNED["flags"].items():
        assert flags.items() <= interface.flags()[command].items()


@pytest.fixture
def output(tmp_path, capfd):
    def call(command, *flags, domain=LINE):
        (tmp_path / "p.toml").write_text(EVERY_KEY.format(domain=domain))
        return printed(capfd, command, tmp_path / "p.toml", *flags)

    return call


@pytest.mark.parametrize(
    "domain, dimension",
    [
        (LINE, 1),
        ("rectangle = [[0, 0], [1, 2]]\ncells = [2, 2]", 2),
        ("box = [[0, 0, 0], [1, 1, 1]]\ncells = [2, 2, 2]", 3),
        (f"mesh = '{ROOT / 'demos' / 'l-shape.msh'}'", 2),
    ],
)
def test_the_released_keys_of_a_problem_file_are_accepted(output, domain, dimension):
    result = output("spectrum", domain=domain)
    assert set(result) >= {"dimension", "dofs", "eigenvalues"}
    assert result["dimension"] == dimension


def assert_has_the_keys_of(old, new):
    if isinstance(old, dict):
        for key in old:
            assert_has_the_keys_of(old[key], new[key])
    elif isinstance(old, list) and old and new:
        assert_has_the_keys_of(old[0], new[0])


@slow
def test_the_json_of_solve_keeps_its_keys(output, tmp_path):
    result = output(
        "solve", "--check-refined", "--budget", 1, "--out", tmp_path / "out", domain=LINE.replace("pi", "8")
    )
    assert set(result["refined"][0]) >= {"number", "vanished", "error", "morse_index"}
    assert set(result["undecided"][0]) >= {"lower", "upper", "cause"}
    stored, saved = (json.loads((at / "summary.json").read_text()) for at in (STORED / "solutions-1", tmp_path / "out"))
    assert_has_the_keys_of(stored, saved)
    assert set(result) >= set(stored) - {
        "format",
        "format_version",
        "created",
        "versions",
        "problem",
        "mesh",
        "element",
        "files",
    }


@slow
def test_a_new_diagram_has_all_that_the_stored_one_has_and_replaces_it(output, tmp_path):
    """The stored one is that of EVERY_KEY, for s from -20 to 20."""
    folder = shutil.copytree(STORED / "diagram-1", tmp_path / "out")
    output("diagram", "--parameter", "s", "--range", -20, 20, "--samples", 3, "--out", folder)
    stored, saved = (json.loads((at / "diagram.json").read_text()) for at in (STORED / "diagram-1", folder))
    assert_has_the_keys_of(stored, saved)
    folds = [[point["parameter"] for point in diagram["special_points"]] for diagram in (stored, saved)]
    assert len(folds[0]) == 2
    assert folds[1] == pytest.approx(folds[0], rel=1e-6)
    for table in ("diagram.csv", "special-points.csv"):
        old, new = (next(csv.reader((at / table).read_text().splitlines())) for at in (STORED / "diagram-1", folder))
        assert new[: len(old)] == old
