"""Measurements from inside a process: the time to read a mesh, messages, and what many solves leave behind."""

import cProfile
import gc
import json
import sys
import time
from pathlib import Path

from mpi4py import MPI

import psutil
from dolfinx import fem, mesh
from petsc4py import PETSc

import lyapschmidt as ls
from lyapschmidt import parallel
from lyapschmidt.io import mesh_file
from lyapschmidt.io.problem import build, read_problem

COMM = MPI.COMM_WORLD


def read(path):
    start = time.perf_counter()
    mesh_file.check_cells(mesh_file._read(Path(path))[0], False)
    return {"seconds": time.perf_counter() - start}


def messages(path):
    """PETSc logs its own messages and reductions. The package's reductions are the calls of `total` and `anywhere`."""
    PETSc.Log.begin()
    problem = build(read_problem(Path(path), {}, COMM), COMM)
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
            marks[count] = {
                "MB": round(psutil.Process().memory_info().rss / 1e6),
                "free communicators": free_communicators(),
            }
    return marks


if __name__ == "__main__":
    result = {"read": read, "messages": messages, "repeat": repeat}[sys.argv[1]](*sys.argv[2:])
    if COMM.rank == 0:
        print(json.dumps(result))
