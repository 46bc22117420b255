"""Seeded one-dimensional diagrams, symmetric and not, against shooting on the discrete equations.

The shooting and the dense Jacobians here share no code with the package. Run as a script, it checks many:

    python tests/random_diagrams.py 100
"""

import sys
import time
from collections import Counter
from dataclasses import dataclass

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from random_problems import GAUSS, NUMPY
from support import doubts, line

import lyapschmidt as ls

CELLS, VALUES = 40, 20
H = 1 / CELLS
KINDS = "cubic", "quadratic", "ignition", "pendulum", "quintic", "diffusion", "weighted", "forced"


@dataclass(frozen=True)
class Problem:
    """-u'' = f(x, u, p) on [0, 1], with u = 0 at both ends, or with both insulated."""

    kind: str
    f: object
    ends: tuple
    u_range: tuple
    insulated: bool


def draw(seed):
    """Every other problem of a kind is symmetric about x = 1/2. In the rest, that is broken by a little or by much."""
    rng, kind = np.random.default_rng([seed, 25]), KINDS[seed % len(KINDS)]
    tilt = 0.0 if seed // len(KINDS) % 2 == 0 else 10 ** rng.uniform(-4, -0.5)
    a, b, insulated = rng.uniform(0.2, 1), rng.uniform(-1, 1), bool(rng.random() < 0.35)
    top = (np.pi * rng.uniform(1.5, 3.4)) ** 2
    formulas = {
        "cubic": (lambda m, x, u, p: p * u - 20 * (1 + tilt * x) * u**3 + 30 * tilt * b, (1, top), (-4, 4)),
        "quadratic": (lambda m, x, u, p: p * u + 25 * b * (1 + tilt * x) * u**2 - 20 * u**3, (1, top), (-4, 4)),
        "ignition": (
            lambda m, x, u, p: p * (1 + tilt * x) * m.exp(u / (1 + u * a / 4)) - 8 * u * insulated,
            (0.5, 7),
            (-0.5, 7),
        ),
        "pendulum": (lambda m, x, u, p: p * (m.sin(u) + tilt * (x - a)), (1, top), (-3, 3)),
        "quintic": (lambda m, x, u, p: p * u + 30 * a * u**3 - 15 * u**5 + 5 * tilt * x, (-15, top / 2), (-3, 3)),
        "diffusion": (lambda m, x, u, p: (u * (1 - u) * (u - a / 2) + tilt * x / 10) / p, (0.003, 0.03), (-0.5, 1.5)),
        "weighted": (lambda m, x, u, p: 10 * ((2 * x - 1 - tilt) ** 2 + a * p) * u**3 - u, (0.05, 2), (-3.5, 3.5)),
        "forced": (
            lambda m, x, u, p: top * m.atan(u) - 3 * u + p * (1 + b * m.sin(np.pi * x) + tilt * x),
            (-60, 70),
            (-40, 40),
        ),
    }
    return Problem(kind, *formulas[kind], insulated)


def loads(problem, p, cell, left, right):
    """The integrals over a cell of f times the basis functions of its left and of its right node."""
    values = [problem.f(NUMPY, (cell + s) * H, (1 - s) * left + s * right, p) * H / 2 for s in GAUSS]
    return sum(z * (1 - s) for z, s in zip(values, GAUSS)), sum(z * s for z, s in zip(values, GAUSS))


def shoot(problem, p, first):
    """The nodal values from each value at the first free node, and what the equations lack at the right end."""
    u, flux = [first] if problem.insulated else [0 * first, first], 0 * first
    if not problem.insulated:
        flux = first / H - loads(problem, p, 0, *u)[1]
    while len(u) <= CELLS:
        following = u[-1] + H * flux
        for _ in range(6):
            left, right = loads(problem, p, len(u) - 1, u[-1], following)
            following = np.clip(u[-1] + H * (flux - left), *np.add(problem.u_range, [-0.4, 0.4]))
        flux = flux - left - right
        u.append(following)
    return np.array(u), flux if problem.insulated else u[-1]


def solutions(problem, p):
    """The nodal values of all solutions in the range, one to a row; or None if one is too near its end to tell."""
    lo, hi = problem.u_range
    reach = (lo, hi) if problem.insulated else 12 * H * np.array([-1, 1]) * max(-lo, hi)
    grid = np.linspace(*reach, 3001) + 1e-7
    for _ in range(5):  # the shots are refined where they may hide a zero, or a pair
        u, miss = shoot(problem, p, grid)
        inside = (u.min(axis=0) > lo - 0.3) & (u.max(axis=0) < hi + 0.3)
        steep = abs(np.diff(u, axis=1)).max(axis=0) > 0.01 * (hi - lo)
        close = np.minimum(abs(miss[1:]), abs(miss[:-1])) < 3 * abs(np.diff(miss))
        sides = np.sign(u - (lo + hi) / 2)[np.argmax((u < lo) | (u > hi), axis=0), np.arange(len(grid))]
        parted = (sides[1:] != sides[:-1]) | (miss[1:] * miss[:-1] < 0) | (inside[1:] | inside[:-1]) & close
        cells = np.flatnonzero(parted | (inside[1:] | inside[:-1]) & steep)
        grid = np.unique([*grid, *np.linspace(grid[cells], grid[cells + 1], 16).ravel()])
    u, miss = shoot(problem, p, grid)
    shots = u[:, np.flatnonzero(np.sign(miss[1:]) != np.sign(miss[:-1]))].T
    u = np.reshape([z for z in shots if abs(residual(problem, p, z)).max() < 0.1], (-1, CELLS + 1))
    excess = np.maximum(lo - u.min(axis=1, initial=hi), u.max(axis=1, initial=lo) - hi) / (hi - lo)
    return None if (abs(excess) < 3e-3).any() else u[excess < 0]


def residual(problem, p, u):
    """The discrete equations at the free nodes."""
    left, right = loads(problem, p, np.arange(CELLS), u[:-1], u[1:])
    r = np.append(-np.diff(u) / H - left, 0.0) + np.append(0.0, np.diff(u) / H - right)
    return r if problem.insulated else r[1:-1]


def is_special(problem, point, u):
    """Whether a point solves the equations with a singular Jacobian, whose range holds dF/dp only at a branch point."""
    steps = 1e-5 * np.eye(CELLS + 1)[slice(None) if problem.insulated else slice(1, -1)]
    p, dp = point.parameter, 1e-6 * np.ptp(problem.ends)
    J = np.array([residual(problem, p, u + z) - residual(problem, p, u - z) for z in steps]) / 2e-5
    values, vectors = np.linalg.eigh((J + J.T) / 2 / H)
    null = abs(values) < 2e-3
    by_p = (residual(problem, p + dp, u) - residual(problem, p - dp, u)) / (2 * dp)
    along = np.linalg.norm(by_p @ vectors[:, null]) / (np.linalg.norm(by_p) + 1e-6)
    is_of_its_kind = along < 1e-3 if point.kind == "branch" else along > 1e-9
    return abs(residual(problem, p, u)).max() < 1e-6 and null.sum() >= point.multiplicity and is_of_its_kind


def crossings(problem, diagram, p, order):
    """The nodal values, by linear interpolation, wherever a branch passes p; and the residual of the point before."""
    for branch in diagram.branches:
        offsets = branch.parameter - p
        for i in np.flatnonzero(offsets[:-1] * offsets[1:] < 0):
            s = offsets[i] / (offsets[i] - offsets[i + 1])
            a, b = (branch.functions[n].x.array[order] for n in (i, i + 1))
            yield (1 - s) * a + s * b, abs(residual(problem, branch.parameter[i], a)).max()


def check(seed):
    """Return the problem, its diagram, and a count of what is right and wrong."""
    problem, V = draw(seed), line(CELLS, length=1)[0]
    p, order = fem.Constant(V.mesh, float(problem.ends[0])), np.argsort(V.tabulate_dof_coordinates()[:, 0])
    conditions = {"bcs": []} if problem.insulated else {}
    F = ls.FlatMap(V, lambda x, u: problem.f(ufl, x[0], u, p), u_range=problem.u_range, **conditions)
    diagram, tally = ls.diagram(F, 0, p, problem.ends, samples=4), Counter()
    for value in np.interp((np.arange(VALUES) + 0.437) / VALUES, [0, 1], problem.ends):
        if (expected := solutions(problem, value)) is None:
            continue
        found = list(crossings(problem, diagram, value, order))
        for u in expected:
            distances = [abs(u - z).max() for z, _ in found]
            if distances and min(distances) < 0.03 * max(abs(u).max(), 0.1 * np.ptp(problem.u_range)):
                del found[int(np.argmin(distances))]
                tally["solutions"] += 1
            else:
                tally["missing"] += 1
        # Shooting loses a solution whose shot is too sensitive. It stands if it is a solution, and is there but once.
        everything = [z for z, _ in crossings(problem, diagram, value, order)]
        for z, error in found:
            is_single = sum(abs(z - other).max() < 1e-3 for other in everything) == 1
            tally["beyond shooting" if error < 1e-6 and is_single else "surplus"] += 1
        tally["values"] += 1
    for point in diagram.special_points:
        tally[point.kind if is_special(problem, point, point.u.x.array[order]) else "false"] += 1
    tally["doubts"] += len(doubts(diagram))
    return problem, diagram, tally


def main(count, first=0):
    total = Counter()
    for seed in range(first, first + count):
        start = time.perf_counter()
        problem, _, tally = check(seed)
        wrong = {key: tally[key] for key in ("missing", "surplus", "false", "doubts") if tally[key]}
        print(f"{seed:4} {problem.kind:10} {time.perf_counter() - start:5.1f} s", wrong or "", flush=True)
        total += tally
    print(dict(total))
    return bool(total["missing"] or total["surplus"] or total["false"])


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
