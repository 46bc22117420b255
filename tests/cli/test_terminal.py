"""What the command shows while it works, and how little its help needs."""

import json
import os
import subprocess
import sys

import pytest
from support import CASES, run, script, slow


@slow
def test_a_terminal_shows_progress_and_nothing_is_written_unasked(tmp_path):
    primary, secondary = os.openpty()
    command = [sys.executable, "-m", "lyapschmidt", "solve", CASES / "square.toml", "--json"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=secondary, cwd=tmp_path, env={**os.environ, "TERM": "xterm"}
    ) as process:
        os.close(secondary)
        shown = b""
        with pytest.raises(OSError), open(primary, "rb", buffering=0) as terminal:  # which ends with the process
            while True:
                shown += terminal.read(4096)
        assert len(json.load(process.stdout)["solutions"]) == 10
    assert b"certifying" in shown
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("arguments", [["--help"], ["solve", "--help"], ["--version"]])
def test_help_imports_neither_dolfinx_nor_sympy(arguments):
    done = run(sys.executable, "-X", "importtime", "-m", "lyapschmidt", *arguments)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0
    assert "argparse" in imported
    assert not imported & {"dolfinx", "sympy", "petsc4py"}


def test_a_small_solve_does_not_import_scipy():
    """Importing it would add a fifth to the time."""
    source = f"""
        import sys
        from lyapschmidt.cli.main import main
        main(["solve", "{CASES / "ambrosetti-prodi.toml"}"])
        answer([name for name in sys.modules if name.startswith(("scipy.sparse", "scipy.linalg"))])
    """
    assert script(source) == []
