"""Running the solvers as whole processes, one thread to a rank, and checking what they find."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from peer_data import described

HERE = Path(__file__).resolve().parent
CASES = HERE.parent / "tests" / "cases"
ONE_THREAD = {**os.environ, **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")}
ONE_THREAD.pop("PYTHONDONTWRITEBYTECODE", None)  # Python's cache is to be warm too


@dataclass(frozen=True)
class Run:
    seconds: float
    gigabytes: float
    answer: dict
    started: float
    """By the wall clock, as is each solution's "at"."""

    @property
    def to_last(self):
        """The seconds until the last solution was found."""
        return max((solution["at"] for solution in self.answer["solutions"]), default=self.started) - self.started

    def less(self, seconds):
        return replace(self, seconds=self.seconds - seconds)


def timed(*command, repeat=1, environment=None):
    """The fastest of some runs, with the peak memory of its largest process and the JSON that it printed."""
    runs = []
    for _ in range(repeat):
        with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
            start = time.time()
            process = subprocess.Popen(
                map(str, command),
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=errors,
                env=ONE_THREAD | (environment or {}),
            )
            _, status, usage = os.wait4(process.pid, 0)
            seconds, process.returncode = time.time() - start, status
            output.seek(0)
            errors.seek(0)
            if status:
                raise RuntimeError(f"{command} failed:\n{errors.read()[-2000:]}")
            answers = [line for line in output if line.startswith("{")]
        runs.append(Run(seconds, usage.ru_maxrss * 1024 / 1e9, json.loads(answers[-1]) if answers else {}, start))
    return min(runs, key=lambda run: run.seconds)


def in_turn(*jobs, rounds):
    """The runs of each job. The machine's speed drifts, so the jobs take turns."""
    return zip(*([job() for job in jobs] for _ in range(rounds)))


def expected(case):
    """The norms of the solutions. A case is the name of one of the tests', or those norms."""
    if not isinstance(case, str):
        return case
    return [s["l2_norm"] for s in json.loads((CASES / f"{case}.expected.json").read_text())["solutions"]]


def matches(run, case, tolerance):
    """How many of the case's known solutions a run found, by their norms."""
    left, wanted = [s["l2_norm"] for s in run.answer["solutions"]], expected(case)
    for norm in wanted:
        nearest = min(left, key=lambda found: abs(found - norm), default=np.inf)
        if abs(nearest - norm) <= tolerance * (norm + 1e-3 * max(wanted)):
            left.remove(nearest)
    return len(run.answer["solutions"]) - len(left)


def variant(folder, case, domain):
    """The case with another [domain] line: new cells, or a mesh file."""
    text = (CASES / f"{case}.toml").read_text()
    text = (
        re.sub(r"(?m)^(cells|rectangle) = .*\n", "", text)
        if "mesh" in domain
        else re.sub(r"(?m)^cells = .*\n", "", text)
    )
    path = Path(folder, Path(case).name + "-" + re.sub(r"\W+", "-", domain).strip("-") + ".toml")
    path.write_text(text.replace("[domain]", f"[domain]\n{domain}"))
    return path


def ours(path, case, *flags, ranks=1, repeat=1, tolerance=2e-3, environment=None):
    """lyapschmidt's command line. A wrong answer stops the benchmark."""
    launcher = ("mpirun", "-n", ranks) if ranks > 1 else ()
    run = timed(*launcher, "lyapschmidt", "solve", path, "--json", *flags, repeat=repeat, environment=environment)
    solutions = run.answer["solutions"]
    assert matches(run, case, tolerance) == len(solutions) == len(expected(case)), (
        f"wrong answer on {path}: {run.answer}"
    )
    assert all(s["residual"] <= 1e-9 for s in solutions)
    assert "--certify" not in flags or run.answer["completeness"] == "certified"
    return run


def deflated(path, *flags, repeat=1):
    run = timed(sys.executable, HERE / "deflated_newton.py", path, *flags, repeat=repeat)
    return run.less(run.answer["aside"])


def poisson(path):
    run = timed(sys.executable, HERE / "poisson.py", path)
    return replace(run, seconds=run.answer["seconds"])


def peer(folder, path, amplitude):
    """pyoomph, given the mesh and the parsed formulas ready-made."""
    environment = HERE.parent / ".venv-peer"
    if not environment.exists():
        subprocess.run([sys.executable, "-m", "venv", environment], check=True)
        subprocess.run([environment / "bin/pip", "install", "-q", "-r", HERE / "peer-requirements.lock"], check=True)
    Path(folder, "peer.json").write_text(json.dumps({**described(path), "amplitude": amplitude}))
    return timed(environment / "bin/python", HERE / "peer.py", Path(folder, "peer.json"))
