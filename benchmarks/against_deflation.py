"""Whether deflated Newton or pyoomph finds any solution that lyapschmidt does not, and how long each takes.

    ./run python benchmarks/against_deflation.py [--timed] [FOLDER]...

It takes every problem file in the folders, by default those of the tests. The exit status is 1 if one is missing.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
from measure import CASES, HERE, deflated, peer, timed
from scipy.optimize import linear_sum_assignment

#: Two solutions are one if these agree to this share of their size. pyoomph has a quadrature rule of its own.
MEASURES, SAME = ("l2_norm", "min", "max"), 1e-2
#: A solution below this share of the problem's largest is zero.
ZERO = 1e-6


def unmatched(theirs, ours):
    """Those of their solutions that are left when each of ours has been paired with at most one."""
    a, b = (
        np.array([[s[key] for key in MEASURES] for s in side]).reshape(-1, len(MEASURES)) for side in (theirs, ours)
    )
    allowed = SAME * abs(a).max(axis=1, initial=0) + ZERO * (abs(b).max(initial=0) or 1)
    apart = abs(a[:, None] - b).max(axis=2) > allowed[:, None]
    paired = {i for i, j in zip(*linear_sum_assignment(apart)) if not apart[i, j]}
    return [solution for i, solution in enumerate(theirs) if i not in paired]


def compare(folder, path, with_times):
    """Print the file's row, and return the solutions that we lack."""
    repeat = 2 if with_times else 1  # the first run compiles
    mine = timed(sys.executable, HERE / "probes.py", "finds", path, repeat=repeat)
    solutions = mine.answer["solutions"]
    amplitude = max((max(-s["min"], s["max"]) for s in solutions), default=0) / 2 or 5.0
    others = [
        # Each further mode is two more guesses to fail from, so with one the baseline is at its quickest.
        lambda: deflated(path, *["--modes", 1] * (with_times and mine.answer["is_plain"]), repeat=repeat),
        *[lambda: peer(folder, path, amplitude)] * mine.answer["is_plain"],
    ]
    runs, missing = [mine], []
    for other in others:
        try:
            runs.append(other())
            missing += unmatched(runs[-1].answer["solutions"], solutions)
        except RuntimeError as error:
            print(error, file=sys.stderr)
            runs.append(None)
    cells = ["fails" if run is None else summary(run, with_times) for run in runs]
    print("|", " | ".join([path.stem, *cells, *["not run"] * (3 - len(cells)), str(len(missing))]), "|", flush=True)
    return missing


def summary(run, with_times):
    count = len(run.answer["solutions"])
    return f"{count}: {run.to_last:.1f} s, {run.seconds:.1f} s" if with_times else str(count)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="*", default=[CASES])
    parser.add_argument("--timed", action="store_true", help="give the times to the last solution and to the end")
    options = parser.parse_args()
    print("| case | lyapschmidt | deflated Newton | pyoomph | missing from ours |")
    with tempfile.TemporaryDirectory() as scratch:
        paths = [path for folder in options.folders for path in sorted(folder.rglob("*.toml"))]
        missing = {path: compare(scratch, path, options.timed) for path in paths}
    for path, solutions in missing.items():
        for solution in solutions:
            print(f"missing in {path}: {solution}")
    return any(missing.values())


if __name__ == "__main__":
    sys.exit(main())
