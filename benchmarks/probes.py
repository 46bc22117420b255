"""Measurements from inside a process: times to read and to find, messages, and what many solves leave behind."""

import cProfile
import gc
import json
import subprocess
import sys
import time
from pathlib import Path

from mpi4py import MPI

import psutil
from dolfinx import fem, mesh
from petsc4py import PETSc

import lyapschmidt as ls
from lyapschmidt.meshes import reading
from lyapschmidt.support import parallel
from lyapschmidt.support.progress import FOUND

COMM = MPI.COMM_WORLD


def read(path):
    start = time.perf_counter()
    reading.check_cells(reading.read_cells(Path(path))[0], reading.Allowed())
    return {"seconds": time.perf_counter() - start}


def messages(path):
    """PETSc logs its own messages and reductions. The package's reductions are the calls of `total` and `anywhere`."""
    PETSc.Log.begin()
    problem = ls.read_problem(Path(path), COMM)
    event = PETSc.Log.Event("solve")
    with event, cProfile.Profile() as profile:
        solutions = ls.solve(problem.F, problem.g, certify=False)
    assert len(solutions) == 4
    reducing = parallel.total.__code__, parallel.anywhere.__code__
    log = event.getPerfInfo()
    return {
        "cycles": solutions.work["cycles"],
        "reductions": sum(entry.callcount for entry in profile.getstats() if entry.code in reducing),
        "PETSc's reductions": int(log["numReductions"]),
        "messages of rank 0": int(log["numMessages"]),
    }


def free_communicators():
    held = []
    try:
        while len(held) < 10_000:
            held.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in held:
        comm.Free()
    return len(held)


def repeat():
    """Each solve has a new mesh, space and map."""
    marks = {}
    for count in range(1, 1001):
        V = fem.functionspace(mesh.create_interval(COMM, 30, [0, 3]), ("Lagrange", 1))
        assert len(ls.solve(ls.FlatMap(V, ls.arctan_family(0.3, 2)), -3 - count / 1000)) == 2
        if count in (100, 500, 1000):
            gc.collect()
            PETSc.garbage_cleanup(parallel.lasting(COMM))  # what Python has just dropped would wait for the next space
            marks[count] = {
                "MB": round(psutil.Process().memory_info().rss / 1e6),
                "free communicators": free_communicators(),
            }
    return marks


def help_imports():
    log = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "lyapschmidt", "--help"], capture_output=True
    ).stderr
    return {name: f" {name}\n".encode() in log for name in ("argparse", "dolfinx", "sympy")}


def finds(path):
    """The solutions of a problem file, with the time at which the last was announced."""
    problem, times = ls.read_problem(path), []

    def note(stage, _):
        if stage.startswith(FOUND):
            times.append(time.time())

    solutions = ls.solve(problem.F, problem.g, progress=note)
    times += [time.time()] * (len(solutions) - len(times))
    last = max(times, default=0)
    found = [{"l2_norm": s.l2_norm, "min": s.min, "max": s.max, "at": last} for s in solutions]
    return {"solutions": found, "is_plain": problem.F.is_plain}


if __name__ == "__main__":
    probes = {"read": read, "messages": messages, "repeat": repeat, "help": help_imports, "finds": finds}
    result = probes[sys.argv[1]](*sys.argv[2:])
    if COMM.rank == 0:
        print(json.dumps(result))
