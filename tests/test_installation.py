import os
import re
import sys
import tomllib

import pytest
from support import ROOT, run

import lyapschmidt as ls


def test_the_version_is_the_same_everywhere():
    assert tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"] == ls.__version__
    assert f"\nversion: {ls.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_run_works_from_the_callers_folder_and_passes_the_status_on(tmp_path):
    done = run(ROOT / "run", "python", "-c", "import os; print(os.getcwd()); exit(7)", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (7, f"{tmp_path}\n")


def test_without_dolfinx_the_message_says_how_to_get_it():
    done = run(sys.executable, "-c", "import sys; sys.modules['dolfinx'] = None; import lyapschmidt")
    assert '".[binary]"' in done.stderr


def test_the_wrong_mpirun_is_named():
    pytest.importorskip("dolfinx_solver")
    done = run(sys.executable, "-c", "import lyapschmidt", env={**os.environ, "OMPI_COMM_WORLD_SIZE": "2"})
    assert "Open MPI" in done.stderr


def test_the_links_in_the_manual_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
