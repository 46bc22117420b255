"""Seeded problems whose solutions are known in closed form, on meshes from too coarse to fine, at degrees 1 to 3.

Run as a script, it holds many estimated errors against the true ones:  python tests/random_errors.py 200
With a third argument, such as  200 0 1e-4,  each problem is refined to that tolerance.
"""

import functools
import sys
import tempfile
import time
import warnings
from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.optimize import brentq
from scipy.special import ellipj, ellipk, erf

import lyapschmidt as ls

DISK = 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1};'
L_SHAPE = (
    'SetFactory("OpenCASCADE"); Rectangle(1) = {-1, -1, 0, 2, 2}; Rectangle(2) = {0, -1, 0, 1, 1};'
    "BooleanDifference{ Surface{1}; Delete; }{ Surface{2}; Delete; }"
)
#: The fold of Bratu's problem on the unit interval, and the first eigenvalue of the L-shape (Trefethen and Betcke).
BRATU_FOLD, L_EIGENVALUE = 3.513830719, 9.6397238440
#: A true error below this is not compared, since the solver's own error is then a part of it.
NOISE = 1e-9


@dataclass(frozen=True)
class Problem:
    """F(u) = g, with the PDE's solutions as functions of the coordinates. None stands for one with no closed form."""

    F: ls.FlatMap
    g: object
    exact: list


@functools.cache
def drawn(script, size):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "domain.geo")).write_text(f"{script}\nMesh.MeshSizeMax = {size};\n")
        return ls.read_mesh(path, MPI.COMM_WORLD)


def cells(rng, least, most):
    return round(np.exp(rng.uniform(np.log(least), np.log(most))))


def interval(rng, degree):
    return fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, cells(rng, 6, 300 / degree)), ("P", degree))


def square(rng, degree):
    kind = rng.choice([mesh.CellType.triangle, mesh.CellType.quadrilateral])
    counts = [cells(rng, 5, 60 / degree) for _ in range(2)]
    return fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, *counts, kind), ("P", degree))


def curved(script, rng, degree):
    return fem.functionspace(drawn(script, rng.choice([0.5, 0.3, 0.15, 0.08][: 5 - degree])), ("P", degree))


def constants(V, *values):
    """As Constants, so that all problems of one kind share their compiled forms."""
    return [fem.Constant(V.mesh, float(value)) for value in values]


def manufactured(V, formula, numbers, slope, diffusion=1.0):
    """The problem with f = slope atan(u), below the first eigenvalue, whose one solution is the formula."""
    x, (a, D, *symbols) = ufl.SpatialCoordinate(V.mesh), constants(V, slope, diffusion, *numbers)
    u = formula(ufl, x, *symbols)
    F = ls.FlatMap(V, lambda x, u: a * ufl.atan(u), boundary=u, diffusion=D)
    return Problem(F, -D * ufl.div(ufl.grad(u)) - a * ufl.atan(u), [lambda x: formula(np, x, *numbers)])


def waves(m, x, a, b, c):
    return a * m.sin(b * x[0] + c) * (m.cos(c * x[len(x) - 1]) + 0.5)


def front(m, x, width, place):
    return m.tanh((x[0] + 0.3 * x[len(x) - 1] - place) / width)


def smooth(space, rng, degree):
    return manufactured(space(rng, degree), waves, rng.uniform([0.5, 2, 0], [3, 12, 6]), rng.uniform(-30, 9))


def inner_layer(space, rng, degree):
    width = 10 ** rng.uniform(-2, -1)
    return manufactured(space(rng, degree), front, [width, rng.uniform(0.4, 0.9)], -rng.uniform(1, 5), width)


def boundary_layer(space, rng, degree):
    V, width = space(rng, degree), 10 ** rng.uniform(-2.5, -1)
    (w,), x = constants(V, width), ufl.SpatialCoordinate(V.mesh)
    F = ls.FlatMap(V, lambda x, u: -u, boundary=1 - ufl.exp(-x[0] / w), diffusion=w**2)
    return Problem(F, 1.0, [lambda x: 1 - np.exp(-x[0] / width)])


def narrow_source(rng, degree):
    """-u'' is a Gaussian of integral 1, and is integrated twice."""
    V, width, place = interval(rng, degree), 10 ** rng.uniform(-4, -1.5), rng.uniform(0.2, 0.8)
    (w, c), x = constants(V, width, place), ufl.SpatialCoordinate(V.mesh)[0]

    def twice(x):
        z = (x - place) / width
        return width / 2 * (z * erf(z) + np.exp(-(z**2)) / np.sqrt(np.pi))

    g = ufl.exp(-(((x - c) / w) ** 2)) / (w * np.sqrt(np.pi))
    return Problem(
        ls.FlatMap(V, lambda x, u: 0.0), g, [lambda x: twice(0) + x[0] * (twice(1) - twice(0)) - twice(x[0])]
    )


def offset(rng):
    """A relative distance from a fold or a branch point, on either side."""
    return rng.choice([-1, 1]) * 10 ** rng.uniform(-5, -1)


def bratu(space, rng, degree):
    """On the interval, or on a square that is insulated at the top and the bottom."""
    V, load = space(rng, degree), BRATU_FOLD * (1 + offset(rng))
    sides = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
    (r,) = constants(V, load)
    F = ls.FlatMap(V, lambda x, u: r * ufl.exp(u), u_range=(-0.1, 2.2), bcs=[fem.dirichletbc(0.0, sides, V)])
    brackets = [(0, 4.79871456), (4.79871456, 20)] * bool(load < BRATU_FOLD)
    angles = [brentq(lambda t: t - np.sqrt(2 * load) * np.cosh(t / 4), *ends, xtol=1e-15) for ends in brackets]
    return Problem(F, 0.0, [lambda x, t=t: -2 * np.log(np.cosh((x[0] - 0.5) * t / 2) / np.cosh(t / 4)) for t in angles])


def gelfand(rng, degree):
    """Bratu's problem on the disk, whose fold is at 2."""
    V, load = curved(DISK, rng, degree), 2 * (1 + offset(rng))
    (r,) = constants(V, load)
    roots = np.roots([load, 2 * load - 8, load]) if load < 2 else []
    exact = [lambda x, b=b: 2 * np.log((1 + b) / (1 + b * (x[0] ** 2 + x[1] ** 2))) for b in roots]
    return Problem(ls.FlatMap(V, lambda x, u: r * ufl.exp(u), u_range=(-0.1, 2.4)), 0.0, exact)


def chafee_infante(rng, degree):
    """-u'' = r (u - u^3), whose solutions are Jacobi's elliptic functions."""
    V, load = interval(rng, degree), (rng.integers(1, 4) * np.pi) ** 2 * (1 + offset(rng))
    exact = [lambda x: 0 * x[0]]
    for n in range(1, 1 + int(np.sqrt(load) / np.pi)):
        m = brentq(lambda m, n=n: 4 * n**2 * ellipk(m) ** 2 * (1 + m) - load, 0, 1 - 1e-15, xtol=1e-16)
        amplitudes = np.sqrt(2 * m / (1 + m)) * np.array([1, -1])
        exact += [lambda x, a=a, m=m, n=n: a * ellipj(2 * n * ellipk(m) * x[0], m)[0] for a in amplitudes]
    (r,) = constants(V, load)
    return Problem(ls.FlatMap(V, lambda x, u: r * (u - u**3)), 0.0, exact)


def corner(rng, degree):
    """The harmonic function r^(2/3) sin(2 theta/3) on the L-shape, with a smooth part."""
    V, slope, size = curved(L_SHAPE, rng, degree), rng.uniform(-5, 9), rng.uniform(0, 1)
    x, (a, b) = ufl.SpatialCoordinate(V.mesh), constants(V, slope, size)

    def singular(m, atan2, x):
        return (x[0] ** 2 + x[1] ** 2) ** (1 / 3) * m.cos(2 / 3 * atan2(-x[0] - x[1], x[1] - x[0]))

    u = singular(ufl, ufl.atan2, x) + b * ufl.sin(2 * x[0]) * x[1]
    F = ls.FlatMap(V, lambda x, u: a * ufl.atan(u), boundary=u)
    g = 4 * b * ufl.sin(2 * x[0]) * x[1] - a * ufl.atan(u)
    return Problem(F, g, [lambda x: singular(np, np.arctan2, x) + size * np.sin(2 * x[0]) * x[1]])


def pitchfork_at_a_corner(rng, degree):
    V, load = curved(L_SHAPE, rng, degree), L_EIGENVALUE * (1 + offset(rng))
    (r,) = constants(V, load)
    exact = [lambda x: 0 * x[0], *[None] * 2 * bool(load > L_EIGENVALUE)]
    return Problem(ls.FlatMap(V, lambda x, u: r * ufl.atan(u)), 0.0, exact)


KINDS = {
    f"{kind.__name__} in {dim}D": functools.partial(kind, space)
    for kind in (smooth, inner_layer, boundary_layer, bratu)
    for dim, space in ((1, interval), (2, square))
} | {kind.__name__: kind for kind in (narrow_source, chafee_infante, gelfand, corner, pitchfork_at_a_corner)}


def true_error(solution, exact):
    """The relative L2 distance from a function, by a rule of high degree."""
    domain = solution.u.function_space.mesh
    points, weights = basix.make_quadrature(domain.basix_cell(), 60 if domain.topology.dim == 1 else 20)
    owned = np.arange(domain.topology.index_map(domain.topology.dim).size_local, dtype=np.int32)
    J = ufl.geometry.JacobianDeterminant(domain)
    wanted = ufl.as_vector([solution.u, abs(J), *ufl.SpatialCoordinate(domain)])
    values = fem.Expression(wanted, points, comm=domain.comm).eval(domain, owned)
    u, volumes, *x = np.moveaxis(values.reshape(len(owned), len(points), len(wanted)), 2, 0)
    distance = np.sqrt(domain.comm.allreduce(np.sum((u - exact(x)) ** 2 * volumes * weights)))
    return distance / solution.l2_norm if solution.l2_norm else float(distance > 0)


def check(seed, tolerance=None):
    """The kind of a problem, its result, the PDE's count, and each solution's true error where that is known."""
    rng, kind = np.random.default_rng(seed), list(KINDS)[seed % len(KINDS)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ls.LyapschmidtWarning)
        problem = KINDS[kind](rng, 1 + seed // len(KINDS) % 3)
        result = ls.solve(problem.F, problem.g, certify=False, tolerance=tolerance)
    comparable = len(result) == len(problem.exact) and None not in problem.exact
    errors = [min(true_error(s, exact) for exact in problem.exact) for s in result] if comparable else []
    return kind, result, len(problem.exact), errors


def main(count, first=0, tolerance=None):
    tally, ratios, start = Counter(), defaultdict(list), time.perf_counter()
    for seed in range(first, first + count):
        kind, result, true_count, errors = check(seed, tolerance)
        right, faults = len(result) == true_count, []
        accurate = right and max(errors, default=0.0) < 0.01 and (len(errors) == true_count)
        tally["resolved"] += result.resolved
        tally["with a wrong count"] += not right
        tally["accurate to 1%"] += accurate
        faults += ["resolved with a wrong count"] * (result.resolved and not right)
        faults += ["resolved with no correct digit"] * bool(result.resolved and max(errors, default=0.0) > 0.3)
        faults += ["accurate to 1%, and called too coarse"] * bool(accurate and not result.resolved)
        faults += ["above the tolerance"] * bool(tolerance and max(errors, default=0.0) > tolerance)
        own = [s.error / error for s, error in zip(result, errors) if error > NOISE]
        ratios[kind] += own
        tally.update(faults)
        if faults or not all(0.5 <= ratio <= 4 for ratio in own):
            space = f"{result.dofs} dofs of degree {result.V.ufl_element().degree}"
            print(
                f"seed {seed}, {kind}, {space}: {faults}, errors {np.array(errors)}, ratios {np.round(own, 2)}",
                flush=True,
            )
    print(dict(sorted(tally.items())), f"in {time.perf_counter() - start:.0f} s")
    ratios["all"] = [ratio for own in ratios.values() for ratio in own]
    print("estimate over true error: the count, the share in [0.5, 4], and the least, 5%, median, 95% and greatest")
    for kind, own in filter(lambda entry: entry[1], ratios.items()):
        share = np.mean([0.5 <= ratio <= 4 for ratio in own])
        print(f"{kind:24} {len(own):4} {share:6.1%}", np.quantile(own, [0, 0.05, 0.5, 0.95, 1]).round(2))
    return bool(tally["resolved with a wrong count"])


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:3] or [200]), *map(float, sys.argv[3:])))
