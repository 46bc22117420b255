"""All the benchmarks, as ratios within one run. Every answer of lyapschmidt's is checked.

    ./run python benchmarks/run.py [SECTION]...

The sections are listed at the end of this file; with none named, all run, in about 25 minutes on two cores.
"""

import sys
import tempfile

import gmsh
import numpy as np
from matplotlib.figure import Figure
from measure import CASES, HERE, deflated, expected, matches, ours, peer, timed, variant

CASE = "two-eigenvalues"
#: The known solutions are those of a coarse mesh, so on a fine one they are matched loosely.
LOOSELY = {"tolerance": 0.02}
ours_by_size, theirs_by_size = {}, {}


def row(what, figures, ratio, target):
    print(f"{what:44} {figures:58} {ratio:8.2f}   target {target}", flush=True)


def rectangle(folder, n):
    return variant(folder, CASE, f"cells = [{n}, {2 * n}]")


def search(folder, n):
    if n not in ours_by_size:
        ours_by_size[n] = ours(rectangle(folder, n), CASE, "--no-certify", repeat=1 + (n < 500), **LOOSELY)
    return ours_by_size[n]


def against_newton(folder):
    for n, target in ((256, 4), (362, 15)):
        mine, theirs = search(folder, n), deflated(rectangle(folder, n))
        theirs_by_size[n] = theirs
        found = f"{matches(theirs, CASE, 0.02)} found in {theirs.answer['steps']} steps"
        row(
            f"{n} by {2 * n}, --no-certify",
            f"{mine.seconds:.1f} s; Newton {theirs.seconds:.0f} s, {found}",
            theirs.seconds / mine.seconds,
            f">= {target}",
        )
    certified = ours(rectangle(folder, 256), CASE, "--certify", **LOOSELY)
    row("256 by 512, --certify", f"{certified.seconds:.1f} s", theirs_by_size[256].seconds / certified.seconds, ">= 3")


def cube(folder):
    path = variant(folder, "cube", "cells = [48, 48, 48]")
    mine, steps = ours(path, "cube", "--no-certify", tolerance=0.15), deflated(CASES / "cube.toml").answer["steps"]
    theirs = steps * deflated(path, "--steps", 10).answer["step_seconds"]
    row(
        "cube, 48 a side",
        f"{mine.seconds:.1f} s; Newton {theirs:.0f} s, {steps} steps timed from ten",
        theirs / mine.seconds,
        ">= 30",
    )


def unstructured(folder):
    gmsh.initialize(readConfigFiles=False)
    gmsh.model.occ.addRectangle(0, 0, 0, 1, 2)
    gmsh.model.occ.synchronize()
    for name, value in {"General.Terminal": 0, "Mesh.MeshSizeMax": 1.075 / 362, "Mesh.Binary": 1}.items():
        gmsh.option.setNumber(name, value)
    gmsh.model.mesh.generate(2)
    gmsh.write(f"{folder}/fine.msh")
    gmsh.finalize()
    run = ours(variant(folder, CASE, 'mesh = "fine.msh"'), CASE, "--no-certify", repeat=2, **LOOSELY)
    # The checks of the mesh count as reading. Making the DOLFINx mesh does not: the regular one pays for that too.
    reading = timed(sys.executable, HERE / "probes.py", "read", f"{folder}/fine.msh").answer["seconds"]
    figures = f"{run.answer['dofs']} dofs: {run.seconds:.1f} s, of which {reading:.1f} s reading"
    row("unstructured .msh over regular", figures, (run.seconds - reading) / search(folder, 362).seconds, "<= 1.5")


def scaling(folder):
    small, large = search(folder, 224), search(folder, 708)
    row(
        "1,000,000 over 100,000 unknowns",
        f"{large.seconds:.1f} s; {small.seconds:.1f} s",
        large.seconds / small.seconds,
        "<= 13",
    )
    row("peak memory at a million, in GB", "", large.gigabytes, "<= 2")
    # The machine's speed drifts, so the two runs of each pair follow one another.
    pairs = [
        [ours(rectangle(folder, 708), CASE, "--no-certify", ranks=n, **LOOSELY).seconds for n in (1, 2)]
        for _ in range(3)
    ]
    figures = "; ".join(f"{one:.1f} s, {two:.1f} s" for one, two in pairs)
    row("two ranks against one, at a million", figures, np.median([one / two for one, two in pairs]), ">= 1.6")
    print(
        "cycles by cells across:", {n: search(folder, n).answer["work"]["cycles"] for n in sorted({*ours_by_size, 160})}
    )


def ranks(folder):
    for count in (1, 2, 4):
        run = timed("mpirun", "-n", count, sys.executable, HERE / "probes.py", "messages", rectangle(folder, 160))
        print(f"160 by 320 on {count} ranks:", run.answer, flush=True)


def repeated(folder):
    print(
        "1,000 solves on two ranks:",
        timed("mpirun", "-n", 2, sys.executable, HERE / "probes.py", "repeat").answer,
        flush=True,
    )


def start_up(folder):
    imports = "from mpi4py import MPI; import dolfinx; from petsc4py import PETSc; from slepc4py import SLEPc"
    bare, mine = (
        timed(sys.executable, "-c", imports, repeat=5),
        ours(CASES / "ambrosetti-prodi.toml", "ambrosetti-prodi", repeat=5),
    )
    row(
        "ambrosetti-prodi over the imports",
        f"{mine.seconds:.2f} s; {bare.seconds:.2f} s",
        mine.seconds / bare.seconds,
        "< 4",
    )


def cases(folder):
    print("| case | k | solutions | lyapschmidt | points | deflated Newton | pyoomph |")
    for path in sorted(CASES.glob("*.toml")):
        mine, cells = ours(path, path.stem), []
        for other in (lambda path=path: deflated(path, repeat=2), lambda path=path: peer(folder, path.stem)):
            try:
                run = other()
                cells.append(f"{matches(run, path.stem, 5e-3)} in {run.seconds:.1f} s")
            except RuntimeError:
                cells.append("fails")
        work, certified = mine.answer["work"], mine.answer["completeness"] == "certified"
        points = f"{work['certificate_points']} + {work['radius_points']}" if certified else "uncertified"
        columns = (
            path.stem,
            len(mine.answer["indices"]),
            len(expected(path.stem)),
            f"all in {mine.seconds:.1f} s",
            points,
        )
        print("|", " | ".join(map(str, [*columns, *cells])), "|", flush=True)


def plot(folder):
    """Time against unknowns, into docs/."""
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for n in (24, 64, 128):
        search(folder, n)
        theirs_by_size[n] = deflated(rectangle(folder, n))
    for label, runs in (("deflated Newton", theirs_by_size), ("lyapschmidt, no certificate", ours_by_size)):
        n = np.array(sorted(runs))
        axes.loglog((n - 1) * (2 * n - 1), [runs[size].seconds for size in n], "o-", label=label)
    axes.set(xlabel="unknowns", ylabel="seconds, whole process", title=f"All four solutions of {CASE}")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(HERE.parent / "docs" / "time.png", dpi=110)


SECTIONS = {
    f.__name__: f for f in (start_up, against_newton, scaling, unstructured, cube, plot, ranks, repeated, cases)
}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for warm in (CASE, "cube", "elastica"):  # the caches of compiled forms
            deflated(CASES / f"{warm}.toml")
        for name in sys.argv[1:] or SECTIONS:
            SECTIONS[name](scratch)
