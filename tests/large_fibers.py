"""Seeded one-dimensional problems with k from 4 to 40, and their solutions by shooting on the discrete equations.

Shooting shares no code with the package. Run as a script, it checks many:

    python tests/large_fibers.py 200
"""

import sys
import time
import warnings
from collections import Counter
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from random_problems import GAUSS, NUMPY

import lyapschmidt as ls

CELLS = 200
KINDS = "pendulum", "saturating", "bistable", "superlinear", "jumping", "exponential", "carrier", "waves"


@dataclass(frozen=True)
class Problem:
    """-u'' = f(x, u) on [0, 1]. Each end has u = 0, or else is insulated."""

    kind: str
    f: object
    u_range: tuple | None
    reach: float
    """No solution of interest has larger values."""
    insulated: tuple = (False, False)


def draw(seed):
    """The upper slope is that of an eigenvalue from the fifth on. The kinds with the most solutions stay lower."""
    rng, kind = np.random.default_rng([seed, 3]), KINDS[seed % len(KINDS)]
    top = (np.pi * rng.uniform(4.3, 40 if kind in ("superlinear", "exponential") else 13)) ** 2
    c, tilt = rng.normal(size=3) * rng.choice([0.02, 0.2]), rng.uniform(-0.3, 0.3)
    insulated = tuple(rng.random(2) < 0.25)

    def source(m, x):
        return c[0] + c[1] * x + c[2] * m.sin(5 * x)

    if kind == "pendulum":
        return Problem(kind, lambda m, x, u: top * (m.sin(u) + source(m, x) / 3), (-3.0, 3.0), 3.0, insulated)
    if kind == "saturating":
        top = (np.pi * rng.uniform(4.3, 40)) ** 2
        return Problem(kind, lambda m, x, u: top * (m.atan(u) + source(m, x)), None, top, (insulated[0], False))
    if kind == "bistable":
        top = (np.pi * rng.uniform(4.3, 7)) ** 2
        return Problem(kind, lambda m, x, u: top * (u + tilt * x * u**2 - u**3 + source(m, x) / 3), None, 2, insulated)
    if kind == "superlinear":
        end = float(np.sqrt(top / 3))
        return Problem(kind, lambda m, x, u: (1 + tilt * x) * u**3 + 300 * source(m, x), (-end, end), end, insulated)
    if kind == "jumping":
        return Problem(
            kind,
            lambda m, x, u: top * m.max_value(u, 0) + 5 * tilt * u - 50 * (m.sin(np.pi * x) + source(m, x)),
            None,
            500,
        )
    if kind == "exponential":
        rate, power = rng.uniform(0.3, 3), int(rng.integers(3))
        end = float(np.log(top / rate))
        return Problem(
            kind, lambda m, x, u: rate * m.exp(x**power * u) + source(m, x), (-5.0, end), 20, (insulated[0], False)
        )
    if kind == "carrier":
        return Problem(
            kind, lambda m, x, u: top / 6.4 * (8 * x * (1 - x) * u + u**2 - 1 + source(m, x)), (-2.6, 2.2), 2.6
        )
    mean = top * rng.uniform(0.4, 0.55)
    return Problem(
        kind, lambda m, x, u: mean * u + (top - mean) * m.sin(u) + top * source(m, x), (-30, 30), 30, insulated
    )


def build(problem):
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, CELLS), ("Lagrange", 1))
    x = V.tabulate_dof_coordinates()[:, 0]
    held = [dof for dof, free in zip((x.argmin(), x.argmax()), problem.insulated) if not free]
    bcs = [fem.dirichletbc(0.0, np.array(held, dtype=np.int32), V)] if held else []
    return ls.FlatMap(V, lambda x, u: problem.f(ufl, x[0], u), u_range=problem.u_range, bcs=bcs)


def loads(problem, cell, left, right):
    """A cell's integrals of f against the hats of its two nodes."""
    x, u = (cell + GAUSS[:, None]) / CELLS, left + GAUSS[:, None] * (right - left)
    values = problem.f(
        NUMPY,
        x,
        np.clip(u, -1.5 * problem.reach, 1.5 * problem.reach)
        if problem.kind != "exponential"
        else np.minimum(u, problem.u_range[1] + 0.5),
    )
    return (1 - GAUSS) @ values / 2 / CELLS, GAUSS @ values / 2 / CELLS


def shoot(problem, first):
    """The values at all nodes from the first free one's, and what is left of the right end's condition."""
    if problem.insulated[0]:
        values, flux = [first], 0 * first
    else:
        values, flux = [0 * first, first], first * CELLS - loads(problem, 0, 0 * first, first)[1]
    for cell in range(len(values) - 1, CELLS):
        here = values[-1]
        after = here + flux / CELLS
        for _ in range(7):  # contracts by h^2 |df/du| / 6
            on_left, on_right = loads(problem, cell, here, after)
            after = here + (flux - on_left) / CELLS
        values.append(after)
        flux = flux - on_left - on_right
    return np.array(values), flux / CELLS if problem.insulated[1] else values[-1]


def by_shooting(problem):
    """The solutions in the range, as rows. The grid is refined wherever neighbouring shots part while within reach."""
    first = problem.reach * (1 if problem.insulated[0] else 0.3) * np.sinh(np.linspace(-9, 9.01, 1500)) / np.sinh(8.9)
    values, miss = shoot(problem, first)
    for _ in range(16):
        sizes = abs(values).max(axis=0)
        within = np.logical_and.accumulate(np.minimum(abs(values[:, 1:]), abs(values[:, :-1])) < 1.1 * problem.reach)
        gaps = (abs(np.diff(values)) * within).max(axis=0) / np.minimum(sizes[1:], problem.reach)
        near_zero = np.minimum(abs(miss[1:]), abs(miss[:-1])) < abs(np.diff(miss))
        coarse = (gaps > 0.05) | (near_zero & within[-1] & (gaps > 1e-5))
        if not len(coarse := np.flatnonzero(coarse & (np.diff(first) > 1e-14 * abs(first[1:])))):
            break
        more = np.linspace(first[coarse], first[coarse + 1], 9)[1:-1].ravel()
        new_values, new_miss = shoot(problem, more)
        order = np.argsort(first := np.append(first, more))
        first, values, miss = first[order], np.hstack([values, new_values])[:, order], np.append(miss, new_miss)[order]
    at = np.flatnonzero(miss[:-1] * miss[1:] < 0)
    solutions = (values[:, at] + miss[at] / (miss[at] - miss[at + 1]) * (values[:, at + 1] - values[:, at])).T
    lo, hi = problem.u_range or (-problem.reach, problem.reach)
    return solutions[(solutions.min(axis=1) >= lo) & (solutions.max(axis=1) <= hi)]


def solves(problem, u):
    """Whether nodal values satisfy every row of the discrete equations."""
    on_left, on_right = loads(problem, np.arange(CELLS), u[:-1], u[1:])
    rows = np.append(np.diff(u) * CELLS + on_left, 0) - np.append(0, np.diff(u) * CELLS - on_right)
    return abs(rows[int(not problem.insulated[0]) : CELLS + problem.insulated[1]]).max() <= 1e-9 * CELLS * abs(u).max()


def check(problem):
    """The result, the number of solutions by shooting, and how many of ours are missing and false."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", ls.LyapschmidtWarning)
        F = build(problem)
        result, expected = ls.solve(F), by_shooting(problem)
    order = np.argsort(F.V.tabulate_dof_coordinates()[:, 0])
    found = [s.u.x.array[order] for s in result]
    missing = sum(not any(abs(u - v).max() <= 2e-3 * abs(u).max() + 1e-9 for v in found) for u in expected)
    return result, len(expected), missing, sum(not solves(problem, u) for u in found)


def main(count, first=0):
    tally, dimensions, start = Counter(), [], time.perf_counter()
    for seed in range(first, first + count):
        problem, before = draw(seed), time.perf_counter()
        result, expected, missing, false = check(problem)
        dimensions.append(len(result.indices))
        tally.update({"by shooting": expected, "found": len(result), "missing": missing, "false": false})
        if result.completeness == "certified":
            tally.update({"certified": 1, "false certificates": int(bool(missing or false))})
        if missing or false or len(result) != expected or not 4 <= dimensions[-1] <= 40:
            counts = (
                f"{len(result)} found, {expected} by shooting, {missing} missing, {false} false, {result.completeness}"
            )
            print(
                f"seed {seed}, {problem.kind}, k = {dimensions[-1]}: {counts}, {time.perf_counter() - before:.0f} s",
                flush=True,
            )
    print(dict(tally), f"with k from {min(dimensions)} to {max(dimensions)}, in {time.perf_counter() - start:.0f} s")
    return bool(tally["false"] or tally["false certificates"] or tally["missing"] > tally["by shooting"] / 100)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:] or [200])))
