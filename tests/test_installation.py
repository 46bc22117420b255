"""Installing and importing the package, and how its code is laid out."""

import ast
import os
import re
import sys
import tomllib
from importlib import metadata

from support import ROOT, needs_wheel, run

import lyapschmidt as ls


def test_the_version_is_kept_in_one_place():
    assert metadata.version("lyapschmidt") == ls.__version__
    assert "\nversion:" not in (ROOT / "CITATION.cff").read_text()


def test_on_debian_the_manual_takes_every_dependency_from_apt_and_none_from_pip():
    needed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    steps = (ROOT / "docs" / "installing.md").read_text().split("## On Debian")[1].split("##")[0]
    assert {"python3-" + name.split(">")[0] for name in needed} <= set(steps.split())
    assert "pip install --no-deps ." in steps


@needs_wheel
def test_run_works_from_the_callers_folder_and_passes_the_status_on(tmp_path):
    done = run(ROOT / "run", "python", "-c", "import os; print(os.getcwd()); exit(7)", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (7, f"{tmp_path}\n")


def test_without_dolfinx_the_message_says_how_to_get_it():
    done = run(sys.executable, "-c", "import sys; sys.modules['dolfinx'] = None; from lyapschmidt import solve")
    assert '".[binary]"' in done.stderr


@needs_wheel
def test_the_wrong_mpirun_is_named():
    done = run(sys.executable, "-c", "import lyapschmidt", env={**os.environ, "OMPI_COMM_WORLD_SIZE": "2"})
    assert "Open MPI" in done.stderr


def test_a_script_sees_warnings_whatever_was_imported_first():
    script = "import mpi4py.MPI, dolfinx, warnings, lyapschmidt as ls; ls.solve"
    script += "; warnings.warn('seen', ls.LyapschmidtWarning)"
    assert "LyapschmidtWarning: seen" in run(sys.executable, "-c", script).stderr


def private_names(tree):
    """Those that a module defines, and those that it takes from anything but itself."""
    nodes = list(ast.walk(tree))
    defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    stored = [node for node in nodes if isinstance(getattr(node, "ctx", None), ast.Store)]
    defined |= {node.id for node in stored if isinstance(node, ast.Name)}
    defined |= {node.attr for node in stored if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "self"}
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    imported = {alias.name for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names}
    return [{name for name in names if re.match("_[^_]", name)} for names in (defined, (used - defined) | imported)]


def test_no_module_uses_the_private_names_of_another():
    paths = [path for folder in ("lyapschmidt", "benchmarks", "demos") for path in (ROOT / folder).rglob("*.py")]
    names = {path: private_names(ast.parse(path.read_text())) for path in paths}
    ours = set().union(*(defined for defined, _ in names.values()))
    assert {path.name: taken & ours for path, (_, taken) in names.items() if taken & ours} == {}
