"""The problems that keep a user waiting: small ones with many solutions, diagrams, and large fibers on fine meshes.

    ./run python benchmarks/waits.py [SECTION]...

The sections are listed at the end of this file; with none named, all run, in about half an hour on two cores.
"""

import sys
import tempfile
from functools import partial

import numpy as np
from measure import HERE, deflated, in_turn, ours, timed, variant

IMPORTS = "from mpi4py import MPI; import dolfinx.fem.petsc, slepc4py.SLEPc, scipy.sparse.linalg"
#: Deflated Newton is stopped after so many steps in the cube.
STEPS_IN_CUBE = 30


def outline(answer):
    """What two runs must agree on: the solutions' indices and norms, or the branches and the special points."""
    if "solutions" in answer:
        return sorted((s["morse_index"], float(f"{s['l2_norm']:.4g}")) for s in answer["solutions"])
    return len(answer["branches"]), [(z["kind"], float(f"{z['parameter']:.4g}")) for z in answer["special_points"]]


def small(folder):
    """Each file's first line gives its command. The unit is the time of the imports that any such program needs."""
    print("| case | solutions or branches | seconds | units | the same at three times the effort |")
    for path in sorted((HERE / "cases").glob("*.toml")):
        if (first := path.read_text().splitlines()[0]).startswith("# run:"):
            command, *flags = first.removeprefix("# run:").split()
            harder = timed("lyapschmidt", command, path, *flags, "--json", "--effort", 3)  # this warms the caches too
            unit = np.median([timed(sys.executable, "-c", IMPORTS).seconds for _ in range(3)])
            run = timed("lyapschmidt", command, path, *flags, "--json")
            assert "--certify" not in flags or run.answer["completeness"] == "certified"
            same = outline(run.answer) == outline(harder.answer)
            found = len(run.answer.get("solutions") or run.answer["branches"])
            print(f"| {path.stem} | {found} | {run.seconds:.1f} | {run.seconds / unit:.1f} | {same} |", flush=True)


def large_fiber(folder):
    case = "many/lane-emden"
    solving = partial(ours, variant(folder, case, "cells = [256, 256]"), case, tolerance=0.02)
    solving()  # the caches of compiled loops
    one, two = (np.median([z.seconds for z in runs]) for runs in in_turn(solving, partial(solving, ranks=2), rounds=3))
    print(f"lane-emden, 256 by 256: {one:.1f} s on one rank, and {two:.1f} s on two", flush=True)


def solid(folder):
    """There are 0, the two ground states, and one solution of index 2 with its images."""
    path = HERE / "cases" / "solid.toml"
    mine = timed("lyapschmidt", "solve", path, "--max-index", 2, "--no-certify", "--json")
    indices = [s["morse_index"] for s in mine.answer["solutions"]]
    assert [indices.count(index) for index in range(3)] == [1, 2, 8]
    print(f"u^3 in the cube: {len(indices)} solutions in {mine.seconds:.0f} s and {mine.gigabytes:.1f} GB")
    theirs = deflated(path, "--steps", STEPS_IN_CUBE)
    print(f"  deflated Newton: {len(theirs.answer['solutions'])} in {STEPS_IN_CUBE} steps and {theirs.seconds:.0f} s")


def large_diagram(folder):
    """With g = 0 the only solution of `ambrosetti-prodi` is 0, so its fold lies within the error of s = 0."""
    path = variant(folder, "ambrosetti-prodi", "cells = [224, 448]")
    solve = ours(path, "ambrosetti-prodi", "--no-certify", tolerance=0.02, repeat=2)
    diagram = timed("lyapschmidt", "diagram", path, "--parameter", "s", "--range", -20, 100, "--json", repeat=2)
    (fold,) = diagram.answer["special_points"]
    assert fold["kind"] == "fold" and abs(fold["parameter"]) < 1e-3
    print(
        f"a diagram with 100,000 unknowns: {diagram.seconds:.0f} s and {diagram.gigabytes:.2f} GB, or "
        f"{diagram.seconds / solve.seconds:.1f} solves of {solve.seconds:.1f} s and {solve.gigabytes:.2f} GB",
        flush=True,
    )


SECTIONS = {section.__name__: section for section in (small, large_fiber, solid, large_diagram)}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or SECTIONS:
            SECTIONS[name](scratch)
