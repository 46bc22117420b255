"""All the benchmarks, as ratios within one run. Every answer of lyapschmidt's is checked.

    ./run python benchmarks/run.py [SECTION]...

The sections are listed at the end of this file; with none named, all run, in about half an hour on two cores.
"""

import re
import sys
import tempfile
from functools import partial
from pathlib import Path

import gmsh
import numpy as np
from matplotlib.figure import Figure
from measure import CASES, HERE, deflated, expected, in_turn, matches, ours, peer, poisson, timed, variant
from threadpoolctl import threadpool_info

from lyapschmidt.kernels.processor import vectors

CASE = "two-eigenvalues"
#: The known solutions are those of a coarse mesh, so on a fine one they are matched loosely.
LOOSELY, LOOSELY_IN_3D = 0.02, 0.15
INSTRUCTIONS = {8: "AVX-512", 4: "AVX2, and no AVX-512", 2: "neither AVX2 nor AVX-512"}
#: Two Neumann sides change the eigenvalues. The case's slopes then hold three; the moved ones hold two, as before.
NEUMANN = {
    "Neumann sides, slopes moved": {"a": 6.1, "b": 15},
    "Neumann sides, slopes unchanged": {},
}
ours_by_size, theirs_by_size = {}, {}


def row(what, figures, ratio, target=None):
    print(f"{what:44} {figures:58} {ratio:8.2f}", f"  target {target}" if target else "", flush=True)


def compare(what, first, second, target=None, rounds=5):
    """Print and return the median ratio of two times that are taken in turn."""
    times = np.array([[run.seconds for run in runs] for runs in in_turn(first, second, rounds=rounds)])
    ratios = times[0] / times[1]
    figures = (
        "{:.2f} s; {:.2f} s; ".format(*np.median(times, axis=1)) + f"from {ratios.min():.2f} to {ratios.max():.2f}"
    )
    row(what, figures, np.median(ratios), target)
    return np.median(ratios)


def rectangle(folder, n):
    return variant(folder, CASE, f"cells = [{n}, {2 * n}]")


def solving(path, flag="--no-certify", case=CASE, tolerance=LOOSELY, **options):
    return partial(ours, path, case, flag, tolerance=tolerance, **options)


def search(folder, n):
    if n not in ours_by_size:
        ours_by_size[n] = solving(rectangle(folder, n), repeat=1 + (n < 500))()
    return ours_by_size[n]


def in_poisson_solves(what, path, *flags, target=None, **options):
    solving(path, *flags, **options)()  # the caches of compiled loops
    return compare(what, solving(path, *flags, **options), partial(poisson, path), target)


def without_avx512():
    """The environment that keeps it from OpenBLAS and NumPy, and so from the kernels."""
    from numpy._core._multiarray_umath import __cpu_dispatch__ as features

    denied = " ".join(name for name in features if "AVX512" in name or name == "X86_V4")
    return {"NPY_DISABLE_CPU_FEATURES": denied, "OPENBLAS_CORETYPE": "Haswell"}


def unstructured(folder):
    gmsh.initialize(readConfigFiles=False)
    gmsh.model.occ.addRectangle(0, 0, 0, 1, 2)
    gmsh.model.occ.synchronize()
    for name, value in {"General.Terminal": 0, "Mesh.MeshSizeMax": 1.075 / 362, "Mesh.Binary": 1}.items():
        gmsh.option.setNumber(name, value)
    gmsh.model.mesh.generate(2)
    gmsh.write(f"{folder}/fine.msh")
    gmsh.finalize()
    path = variant(folder, CASE, 'mesh = "fine.msh"')

    def reading_aside():
        # The checks of the mesh count as reading. Making the DOLFINx mesh does not: the regular one pays for that too.
        reading = timed(sys.executable, HERE / "probes.py", "read", f"{folder}/fine.msh").answer["seconds"]
        return solving(path)().less(reading)

    return compare("an unstructured .msh, reading aside", reading_aside, partial(poisson, path))


def neumann(folder, what):
    conditions = "top = { neumann = 0 }\nbottom = { neumann = 0 }"

    def insulated(n):
        text = rectangle(folder, n).read_text()
        for name, value in NEUMANN[what].items():
            text = re.sub(f"(?m)^{name} = .*", f"{name} = {value}", text)
        (path := Path(folder, f"neumann-{n}.toml")).write_text(f"{text}[boundary]\n{conditions}\n")
        return path

    # No other program has listed these solutions, so those of a coarse mesh are certified and taken as known.
    coarse = timed("lyapschmidt", "solve", insulated(24), "--json", "--certify").answer
    assert coarse["completeness"] == "certified"
    norms = [solution["l2_norm"] for solution in coarse["solutions"]]
    return in_poisson_solves(f"{what}, k = {len(coarse['indices'])}", insulated(362), case=norms)


def against_poisson(folder):
    path, wide = rectangle(folder, 362), vectors().lanes == 8
    regular = in_poisson_solves("362 by 724, --no-certify", path, target="<= 5")
    if wide:
        in_poisson_solves("  with AVX-512 turned off", path, target="<= 5", environment=without_avx512())
    for other in (unstructured, *(partial(neumann, what=what) for what in NEUMANN)):
        row("  over the ratio of 362 by 724", "", other(folder) / regular, "<= 1.3")
    in_poisson_solves("256 by 512, --certify", rectangle(folder, 256), "--certify", target="<= 10")
    path = variant(folder, "cube", "cells = [64, 64, 64]")
    in_poisson_solves("cube, 64 a side", path, target="<= 6", case="cube", tolerance=LOOSELY_IN_3D)


def system(folder):
    """The unit is the Poisson solve for both unknowns. The case's own mesh is coarse, and its norms are 6% off."""
    options = {"case": "systems/mixed-pair", "tolerance": LOOSELY_IN_3D}
    paths = [variant(folder, options["case"], f"cells = [{n}, {2 * n}]") for n in (181, 256, 362)]
    solving(paths[0], **options)()  # the caches of compiled loops
    compare("mixed-pair, 362 by 724", solving(paths[-1], **options), partial(poisson, paths[-1]), "<= 8", rounds=3)
    for path in paths:
        run = solving(path, **options)()
        row("  GB", f"{run.answer['dofs']} dofs, {run.seconds:.1f} s", run.gigabytes)


def against_newton(folder):
    for n in (256, 362):
        mine, theirs = search(folder, n), deflated(rectangle(folder, n))
        theirs_by_size[n] = theirs
        found = f"{matches(theirs, CASE, LOOSELY)} found in {theirs.answer['steps']} steps"
        figures = f"{theirs.seconds:.0f} s, {found}; {mine.seconds:.1f} s"
        row(f"deflated Newton over ours, {n} by {2 * n}", figures, theirs.seconds / mine.seconds)


def against_pyoomph(folder, n=64):
    mine = search(folder, n)
    amplitude = max(max(-s["min"], s["max"]) for s in mine.answer["solutions"]) / 2
    theirs = peer(folder, rectangle(folder, n), amplitude)
    figures = f"{theirs.seconds:.0f} s, {matches(theirs, CASE, LOOSELY)} found; {mine.seconds:.1f} s"
    row(f"pyoomph over ours, {n} by {2 * n}", figures, theirs.seconds / mine.seconds)


def scaling(folder):
    million = rectangle(folder, 708)
    plain, certified, large = solving(million), solving(million, "--certify"), solving(rectangle(folder, 1416))
    compare("one rank over two, at a million", plain, solving(million, ranks=2), ">= 1.75", rounds=3)
    [ours_by_size[708]], [certificate], [ours_by_size[1416]] = in_turn(plain, certified, large, rounds=1)
    one, four = ours_by_size[708], ours_by_size[1416]
    for what, run, target in (("--certify", certificate, "<= 3"), ("four million", four, "<= 4.6")):
        row(f"{what} over a million", f"{run.seconds:.1f} s; {one.seconds:.1f} s", run.seconds / one.seconds, target)
    row("GB at a million, --certify", "", certificate.gigabytes, "<= 4")
    figures, millions = f"{four.gigabytes:.2f} GB; {one.gigabytes:.2f} GB", four.answer["dofs"] / 1e6
    row("GB to a million, at four million", figures, four.gigabytes / millions, "<= 1.4")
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
    mine = partial(ours, CASES / "ambrosetti-prodi.toml", "ambrosetti-prodi")
    mine()  # the cache of compiled forms
    compare("ambrosetti-prodi over the imports", mine, partial(timed, sys.executable, "-c", imports), "<= 2.2", 15)
    print("--help imports:", timed(sys.executable, HERE / "probes.py", "help").answer, flush=True)


def certificates(folder):
    print("| case | k | solutions | seconds | points |")
    for path in sorted(CASES.glob("*.toml")):
        run = ours(path, path.stem, repeat=2)
        work, certified = run.answer["work"], run.answer["completeness"] == "certified"
        points = f"{work['certificate_points']} + {work['radius_points']}" if certified else "uncertified"
        columns = path.stem, len(run.answer["indices"]), len(expected(path.stem)), f"{run.seconds:.1f}", points
        print("|", " | ".join(map(str, columns)), "|", flush=True)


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
    figure.savefig(HERE.parent / "docs" / "explanation" / "time.png", dpi=110)


SECTIONS = {
    section.__name__: section
    for section in (
        *(start_up, against_poisson, system, against_newton, against_pyoomph, scaling),
        *(plot, ranks, repeated, certificates),
    )
}

if __name__ == "__main__":
    print("The processor has", INSTRUCTIONS[vectors().lanes], flush=True)
    print(
        "OpenBLAS runs", {pool["version"]: pool["architecture"] for pool in threadpool_info() if "architecture" in pool}
    )
    with tempfile.TemporaryDirectory() as scratch:
        deflated(CASES / f"{CASE}.toml")  # the cache of compiled forms
        for name in sys.argv[1:] or SECTIONS:
            SECTIONS[name](scratch)
