"""Seeded one-dimensional problems, with their solutions by shooting on the discrete equations.

Run as a script, it checks many of them:  python tests/random_problems.py 300
"""

import sys
import time
import warnings
from collections import Counter
from dataclasses import dataclass, replace
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import lyapschmidt as ls

NUMPY = SimpleNamespace(atan=np.arctan, ln=np.log, exp=np.exp, sin=np.sin, tanh=np.tanh, max_value=np.maximum)
KINDS = "bumps", "narrow", "near-fold", "waves", "kink"
CELLS = 24
GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


@dataclass(frozen=True)
class Problem:
    """-u'' - f(x, u) = g on [0, pi], rescaled so that x is in units of `length` and u in units of `size`."""

    kind: str
    f: object
    g: object
    length: float
    size: float


def draw(seed):
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    # The eigenvalues are near 1, 4 and 9, and the slopes stay below the third.
    a, b = rng.uniform(-0.5, 0.9), rng.choice([rng.uniform(1.3, 3.4), rng.uniform(4.4, 6.0)])
    if kind == "near-fold":
        b = rng.uniform(1.3, 3.0)
    if kind != "near-fold" and rng.random() < 0.3:
        a, b = (b, a) if rng.random() < 0.5 else (rng.uniform(1.3, 3.6), b)
    c = rng.normal(size=3) * [5, 3, 1] * rng.choice([0.2, 1, 3]) - [3, 0, 0]
    centres, widths, heights = rng.uniform(-8, 8, 3), rng.uniform(0.2, 2, 3), rng.uniform(-0.9, 0.9, 3)
    tilt, rate = rng.uniform(-0.2, 0.2), rng.uniform(0.5, 2)
    far = rng.choice([-1, 1]) * 10 ** rng.uniform(1, 3)

    def arctan(m, u):
        return (b - a) / np.pi * (u * m.atan(u) - m.ln(1 + u**2) / 2) + (a + b) / 2 * u

    def f(m, x, u):
        if kind == "bumps":
            bumps = (h * w * m.exp(-(((u - p) / w) ** 2)) for p, w, h in zip(centres, widths, heights))
            return arctan(m, u) + sum(bumps) + tilt * x * m.tanh(u)
        if kind == "narrow":  # a line close to the first eigenvalue, with one steep step far from zero
            width = abs(far) * widths[0] / 60
            return (1 + tilt / 8) * u + 2.5 * np.sign(heights[0]) * width * m.tanh((u - far) / width)
        if kind == "waves":
            return (1 + 2 * tilt + np.copysign(0.08, tilt) + 3 * (b > 5)) * u + 2 * heights[0] / rate * m.sin(
                rate * u + x
            )
        if kind == "kink":
            return a * u + (b - a) * m.max_value(u - centres[0] / 4, 0)
        return arctan(m, u) + heights[0] / 2 * widths[0] * m.exp(-(((u - centres[0]) / widths[0]) ** 2))

    def g(m, x):
        return c[0] * m.sin(x) + c[1] * m.sin(2 * x) + c[2]

    if kind == "narrow":  # g cancels the step's constant part, so that solutions reach the step
        shift = (
            -2.5 * np.sign(heights[0]) * abs(far) * widths[0] / 60 * np.tanh(-np.sign(far) * 60) * rng.uniform(0.5, 1.1)
        )
        return Problem(kind, f, lambda m, x: g(m, x) / 20 + shift, *10 ** rng.uniform(-6, 6, 2))
    problem = Problem(kind, f, g, *10 ** rng.uniform(-6, 6, 2))
    return near_fold(problem, rng) if kind == "near-fold" else problem


def near_fold(problem, rng):
    """Move g to within 1e-2 to 1e-7 of a fold, on either side. Only shooting decides which."""
    F, g = build(replace(problem, length=1.0, size=1.0))
    split = ls.IDecomposition(F.V, F.slopes)
    walker = ls.FiberWalker(ls.HorizontalSolver(F, split), g)
    unit = ls.FiberWalker(walker.solver, ufl.sin(ufl.SpatialCoordinate(F.V.mesh)[0])).target[0]
    shift = (rng.choice(walker.thresholds()) - walker.target[0]) / unit + rng.choice([-1, 1]) * 10 ** rng.uniform(
        -7, -2
    )
    return replace(problem, g=lambda m, x: problem.g(m, x) + shift * m.sin(x))


def build(problem):
    domain = mesh.create_unit_interval(MPI.COMM_SELF, CELLS)
    length, size = float(problem.length), float(problem.size)
    domain.geometry.x[:] *= np.pi * length
    V = fem.functionspace(domain, ("Lagrange", 1))
    F = ls.FlatMap(V, lambda x, u: size / length**2 * problem.f(ufl, x[0] / length, u / size))
    return F, size / length**2 * problem.g(ufl, ufl.SpatialCoordinate(domain)[0] / length)


def shoot(problem, first):
    """The value at the last node, given that at the first inner one: each row of the system gives the next node."""
    h = np.pi / CELLS

    def load(cell, left, right, shape):
        x, u = (cell + GAUSS[:, None]) * h, left + GAUSS[:, None] * (right - left)
        return h / 2 * shape @ (problem.f(NUMPY, x, u) + problem.g(NUMPY, x))

    before, here = np.zeros_like(first), first
    for node in range(1, CELLS):
        known = 2 * here - before - h * load(node - 1, before, here, GAUSS)
        after = known
        for _ in range(9):  # contracts by h^2 |df/du| / 6, which is below 0.03
            after = known - h * load(node, here, after, 1 - GAUSS)
        before, here = here, after
    return here


def brackets(problem):
    """Intervals of the first inner value, each with a solution, from a fine grid that zooms in on every dip."""
    first = np.unique(np.concatenate([0.3 * np.sinh(np.linspace(-16, 16, 8000)), np.linspace(-30, 30, 4000)]))
    last = shoot(problem, first)
    for _ in range(5):
        dips = 1 + np.flatnonzero((abs(last[1:-1]) <= abs(last[:-2])) & (abs(last[1:-1]) <= abs(last[2:])))
        more = np.linspace(first[dips - 1], first[dips + 1], 23)[1:-1].ravel() * (1 + 1e-9)
        first, unique = np.unique(np.concatenate([first, more]), return_index=True)
        last = np.concatenate([last, shoot(problem, more)])[unique]
    # Where the grid has become finer than rounding, signs mean nothing.
    clear = abs(last) > 1e-11 * (1 + abs(first))
    first, last = first[clear], last[clear]
    crossings = np.flatnonzero(last[:-1] * last[1:] < 0)
    return np.column_stack([first[crossings], first[crossings + 1]])


def check(seed, certify=True):
    """Solve one problem. Return it, the result, and how many solutions are missing and how many are false."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ls.LyapschmidtWarning)
        problem = draw(seed)
        F, g = build(problem)
        result = ls.solve(F, g, certify=certify)
    node = np.argsort(F.V.tabulate_dof_coordinates()[:, 0])[1]
    found = [s.u.x.array[node] / problem.size for s in result]
    missing = 0
    for lo, hi in brackets(problem):
        margin = 1e-7 * (1 + abs(lo))
        inside = [value for value in found if lo - margin <= value <= hi + margin]
        missing += not inside
        if inside:
            found.remove(inside[0])
    return problem, result, missing, len(found)


def main(count, first=0, certify=True):
    tally, start = Counter(), time.perf_counter()
    for seed in range(first, first + count):
        problem, result, missing, false = check(seed, bool(certify))
        tally[result.completeness] += 1
        tally[f"k = {len(result.indices)}"] += 1
        tally["solutions"] += len(result)
        tally["missing"] += missing
        tally["false solutions"] += false
        tally["false certificates"] += bool(missing and result.completeness == "certified")
        if missing or false or (certify and result.completeness != "certified"):
            print(
                f"seed {seed}, {problem.kind}: {len(result)} found, {missing} missing, {false} false,",
                result.completeness,
            )
    print(dict(sorted(tally.items())), f"in {time.perf_counter() - start:.0f} s")
    return bool(tally["false solutions"] or tally["false certificates"])


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:] or [300])))
