"""Running the three solvers as whole processes, one thread to a rank, and checking what they find."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from lyapschmidt.io.problem import function_space, read_problem

HERE = Path(__file__).resolve().parent
CASES = HERE.parent / "tests" / "cases"
ONE_THREAD = {**os.environ, **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")}


@dataclass(frozen=True)
class Run:
    seconds: float
    gigabytes: float
    answer: dict


def timed(*command, repeat=1):
    """The fastest of some runs, with the peak memory of its largest process and the JSON that it printed."""
    runs = []
    for _ in range(repeat):
        with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
            start = time.perf_counter()
            process = subprocess.Popen(
                map(str, command), stdin=subprocess.DEVNULL, stdout=output, stderr=errors, env=ONE_THREAD
            )
            _, status, usage = os.wait4(process.pid, 0)
            seconds, process.returncode = time.perf_counter() - start, status
            output.seek(0)
            errors.seek(0)
            if status:
                raise RuntimeError(f"{command} failed:\n{errors.read()[-2000:]}")
            answers = [line for line in output if line.startswith("{")]
        runs.append(Run(seconds, usage.ru_maxrss * 1024 / 1e9, json.loads(answers[-1]) if answers else {}))
    return min(runs, key=lambda run: run.seconds)


def expected(case):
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
    path = Path(folder, case + "-" + re.sub(r"\W+", "-", domain).strip("-") + ".toml")
    path.write_text(text.replace("[domain]", f"[domain]\n{domain}"))
    return path


def ours(path, case, *flags, ranks=1, repeat=1, tolerance=2e-3):
    """lyapschmidt's command line. A wrong answer stops the benchmark."""
    launcher = ("mpirun", "-n", ranks) if ranks > 1 else ()
    run = timed(*launcher, "lyapschmidt", "solve", path, "--json", *flags, repeat=repeat)
    solutions = run.answer["solutions"]
    assert matches(run, case, tolerance) == len(solutions) == len(expected(case)), (
        f"wrong answer on {path}: {run.answer}"
    )
    assert all(s["residual"] <= 1e-9 for s in solutions)
    assert "--certify" not in flags or run.answer["completeness"] == "certified"
    return run


def deflated(path, *flags, repeat=1):
    run = timed(sys.executable, HERE / "deflated_newton.py", path, *flags, repeat=repeat)
    return Run(run.seconds - run.answer["aside"], run.gigabytes, run.answer)


def peer(folder, case):
    """pyoomph, given the mesh and the parsed formulas ready-made."""
    environment = HERE.parent / ".venv-peer"
    if not environment.exists():
        subprocess.run([sys.executable, "-m", "venv", environment], check=True)
        subprocess.run([environment / "bin/pip", "install", "-q", "-r", HERE / "peer-requirements.lock"], check=True)
    file = read_problem(CASES / f"{case}.toml", {}, MPI.COMM_SELF)
    domain = function_space(file, MPI.COMM_SELF).mesh
    dim = domain.topology.dim
    domain.topology.create_connectivity(dim - 1, dim)
    boundary = mesh.entities_to_geometry(domain, dim - 1, mesh.exterior_facet_indices(domain.topology))
    known = json.loads((CASES / f"{case}.expected.json").read_text())["solutions"]

    def steps(formula):
        return [(token.kind, token.text, count) for token, count in formula.steps]

    data = {
        "x": domain.geometry.x[:, :dim].tolist(),
        "cells": domain.geometry.dofmaps[0].tolist(),
        "boundary": boundary.tolist(),
        "parameters": {name: file.numbers.get(name, steps(formula)) for name, formula in file.parameters.items()},
        "formulas": {key: steps(formula) for key, formula in file.formulas.items()},
        "u_range": file.u_range,
        "amplitude": max((max(-s["min"], s["max"]) for s in known), default=10.0) / 2,
    }
    Path(folder, "peer.json").write_text(json.dumps(data))
    return timed(environment / "bin/python", HERE / "peer.py", Path(folder, "peer.json"))
