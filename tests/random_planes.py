"""Seeded problems on rectangles with k from 3 to 8, and their solutions by a search that shares no code with ours.

That search assembles linear elements with SciPy, and runs deflated Newton from many random starts. Run as a script, it
holds many certificates against it:  python tests/random_planes.py 100
"""

import sys
import time
import warnings
from collections import Counter
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from random_problems import NUMPY
from scipy import linalg

import lyapschmidt as ls

KINDS = "quadratic", "cubic", "exponential", "saturating", "bistable", "jumping", "insulated", "local"
#: The rule of degree 2 on a triangle, in barycentric coordinates.
RULE = np.full((3, 3), 1 / 6) + np.eye(3) / 2
#: The steps of a certificate that a trial may take.
STEPS = 2500


@dataclass(frozen=True)
class Problem:
    """-Laplace(u) = f(x, y, u) on [0, 1] x [0, height], with u = 0 on the boundary unless that is insulated."""

    kind: str
    f: object
    u_range: tuple | None
    reach: float
    """The size of the starts of the search."""
    height: float
    cells: tuple
    diagonal: str
    insulated: bool = False


def draw(seed):
    """The upper slope lies between the k-th eigenvalue of the mesh and the next. Half have the mesh's symmetries."""
    rng, kind = np.random.default_rng([seed, 27]), KINDS[seed % len(KINDS)]
    square = rng.random() < 0.4
    height = 1.0 if square else rng.uniform(0.6, 1.0)
    cells = (int(rng.integers(8, 13)),) * 2 if square else tuple(map(int, rng.integers(8, 13, 2)))
    diagonal = "right" if max(cells) > 9 else str(rng.choice(["left", "crossed"]))
    problem = Problem(kind, None, None, 1.0, height, cells, diagonal, kind == "insulated")
    values = Discrete(problem).values
    k = int(rng.integers(3, 6 if kind in ("saturating", "bistable", "jumping") else 9))
    top = float(values[k - 1] + rng.uniform(0.1, 0.9) * (values[k] - values[k - 1]) + 0.5)
    c, skew = map(float, (rng.uniform(0.3, 1), rng.normal() * rng.choice([0, 0.1])))
    first = float(values[0])

    def bump(m, x, y):
        return m.sin(np.pi * x) * m.sin(np.pi * y / height) + skew * x * y

    f, u_range = {
        "quadratic": (lambda m, x, y, u: u**2 - c * top**2 / 32 * bump(m, x, y), (-top / 4, top / 2)),
        "cubic": (lambda m, x, y, u: u**3 + 99 * skew * x, tuple(np.sqrt(top / 3) * np.array([-min(1, 1.5 * c), 1]))),
        "exponential": (
            lambda m, x, y, u: c * first / 3 * (1 + skew * x) * m.exp(u),
            (0, np.log(3 * top / (c * abs(first) * max(1, 1 + skew)))),
        ),
        "saturating": (lambda m, x, y, u: top * m.atan(u) + 200 * (c - 0.3) * bump(m, x, y), None),
        "bistable": (lambda m, x, y, u: top * (u - u**3) + 60 * (c - 0.3) * bump(m, x, y), (-1.2, 1.3)),
        "jumping": (lambda m, x, y, u: top * m.max_value(u, 0) - 100 * bump(m, x, y), (-9, 3 + 6 * c)),
        "insulated": (
            lambda m, x, y, u: 12 * c * ((0.2 + skew * x / 4) * m.exp(u) - u),
            (0, np.log((top / (12 * c) + 1) / (0.2 + max(skew, 0) / 4))),
        ),
        "local": (
            lambda m, x, y, u: top * m.exp(-9 * c * ((x - 0.5 - skew) ** 2 + (y - height / 2) ** 2)) * m.tanh(u),
            None,
        ),
    }[kind]
    return replace(problem, f=f, u_range=u_range, reach=max(map(abs, u_range or [2 * top / first])))


def domain_of(problem):
    corners, diagonal = [[0, 0], [1, problem.height]], mesh.DiagonalType[problem.diagonal]
    return mesh.create_rectangle(MPI.COMM_SELF, corners, problem.cells, diagonal=diagonal)


class Discrete:
    """The finite element equations with dense matrices, from the mesh's nodes and cells alone."""

    def __init__(self, problem):
        self.problem, V = problem, fem.functionspace(domain_of(problem), ("Lagrange", 1))
        self.V, x, cells = V, V.tabulate_dof_coordinates()[:, :2], V.dofmap.list
        inverses = np.linalg.inv(np.concatenate([np.ones((len(cells), 3, 1)), x[cells]], axis=2))
        areas = 0.5 / abs(np.linalg.det(inverses))
        K, B = np.zeros((len(x), len(x))), np.zeros((len(cells), 3, len(x)))
        local = areas[:, None, None] * inverses[:, 1:].swapaxes(1, 2) @ inverses[:, 1:]
        np.add.at(K, (cells[:, :, None], cells[:, None]), local)
        for corner in range(3):
            B[np.arange(len(cells)), :, cells[:, corner]] = RULE[:, corner]
        inside = (abs(2 * x / [1, problem.height] - 1) < 1 - 1e-9).all(axis=1)
        self.free = np.flatnonzero(inside | problem.insulated)
        self.points = (B.reshape(-1, len(x)) @ x).T
        self.K, self.B = K[np.ix_(self.free, self.free)], B.reshape(-1, len(x))[:, self.free]
        self.weights = np.repeat(areas / 3, 3)
        self.M = self.B.T * self.weights @ self.B
        self.values, self.modes = linalg.eigh(self.K, self.M)

    def f(self, u):
        return self.problem.f(NUMPY, *self.points, np.clip(u, -3 * self.problem.reach, 3 * self.problem.reach))

    def residual(self, v):
        return self.K @ v - self.weights * self.f(self.B @ v) @ self.B

    def jacobian(self, v):
        u, step = self.B @ v, 1e-7 * self.problem.reach
        return self.K - self.B.T * (self.weights * (self.f(u + step) - self.f(u - step)) / (2 * step)) @ self.B

    def solves(self, v):
        return abs(self.residual(v)).max() <= 1e-8 * max(abs(v).max(), 1e-3)

    def newton(self, v, known):
        """Return the root that Newton's method reaches with the known ones deflated, or None."""
        reach = self.problem.reach
        for _ in range(40):
            step = -np.linalg.solve(self.jacobian(v), self.residual(v))
            if abs(step).max() < 1e-11 * reach:
                return v + step
            offsets = (v - known) / reach
            squares = (offsets @ self.M * offsets).sum(axis=1) + 1e-30
            step /= 1 + 2 * (offsets @ self.M @ step / reach / (squares * (1 + 100 * squares))).sum()
            v = v + step * min(1, 0.4 * reach / abs(step).max())
            if abs(v).max() > 2.5 * reach:
                break
        return None

    def search(self, rng, starts=150):
        """Return the solutions in the range that are found, as rows."""
        found = np.empty((0, len(self.free)))
        for number in range(starts):
            count = rng.integers(1, 12)
            v = self.modes[:, :count] @ rng.normal(size=count)
            v = np.clip(
                v / abs(v).max() * self.problem.reach * rng.uniform(0.05, 1), *self.problem.u_range or (-np.inf, np.inf)
            )
            v = self.newton(v, found[: len(found) * (number % 2)])
            if v is not None and self.solves(v) and not (abs(found - v).max(axis=1) < 1e-6 * self.problem.reach).any():
                found = np.vstack([found, v])
        lo, hi = self.problem.u_range or (-np.inf, np.inf)
        return found[(found.min(axis=1) >= lo - 1e-12) & (found.max(axis=1) <= hi)]


def check(problem, starts=150, **options):
    """Our result, and how many of the other search's solutions it lacks, and how many of its own are false."""
    other = Discrete(problem)
    F = ls.FlatMap(
        other.V,
        lambda x, u: problem.f(ufl, x[0], x[1], u),
        u_range=problem.u_range,
        bcs=[] if problem.insulated else None,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ls.LyapschmidtWarning)
        result = ls.solve(F, **options or {"budget": STEPS})
    ours, theirs = [s.u.x.array[other.free] for s in result], other.search(np.random.default_rng(0), starts)
    missing = sum(not any(abs(u - v).max() <= 1e-6 * problem.reach for v in ours) for u in theirs)
    indices = [int(np.sum(np.linalg.eigvalsh(other.jacobian(v)) < 0)) for v in ours]
    false = sum(not other.solves(v) or index != s.morse_index for v, index, s in zip(ours, indices, result))
    return result, len(theirs), missing, false


def main(count, first=0):
    tally, start = Counter(), time.perf_counter()
    for seed in range(first, first + count):
        problem, before = draw(seed), time.perf_counter()
        result, expected, missing, false = check(problem)
        certified, k = result.completeness == "certified", len(result.indices)
        tally.update({"by the other search": expected, "found": len(result), "missing": missing, "false": false})
        tally.update({f"k = {k}": 1, f"k = {k}, certified": int(certified), "certified": int(certified)})
        tally["false certificates"] += certified and bool(missing or false)
        counts = f"{len(result)} found, {expected} by the other search, {missing} missing, {false} false"
        work = f"{result.work['certificate_points']} steps, {time.perf_counter() - before:.0f} s"
        print(f"seed {seed}, {problem.kind}, k = {k}: {counts}, {result.completeness}, {work}", flush=True)
    print(dict(sorted(tally.items())), f"in {time.perf_counter() - start:.0f} s")
    return bool(tally["false"] or tally["false certificates"])


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:] or [100])))
