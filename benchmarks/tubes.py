"""The cost of a certificate as the fiber grows, on two families, and as the mesh is refined.

./run python benchmarks/tubes.py
"""

import logging
import re
import time
import warnings

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import lyapschmidt as ls

#: For each family: f, and the ranges whose slopes meet 3, 4, 6 and 8 eigenvalues, with their numbers of solutions.
FAMILIES = {
    "Breuer, McKenna and Plum": (
        lambda x, u: u**2 - 800 * ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1]),
        {(-30, 35): 1, (-30, 45): 1, (-30, 63): 2, (-30, 80): 10},
    ),
    "u^3": (lambda x, u: u**3, {(-4.8, 4.8): 1, (-5.5, 5.5): 1, (-6.4, 6.4): 1, (-7.3, 7.3): 3}),
}


class Tubes(logging.Handler):
    """Remembers the last number of tubes that the package has logged."""

    count = "-"

    def emit(self, record):
        if found := re.search(r"(\d+) tubes", record.getMessage()):
            self.count = found[1]


def row(name, cells, f, u_range, expected):
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, cells, cells), ("Lagrange", 1))
    F, seconds, tubes.count = ls.FlatMap(V, f, u_range=u_range), [], "-"
    for certify in (False, True):
        start = time.perf_counter()
        result = ls.solve(F, certify=certify)
        seconds.append(time.perf_counter() - start)
    assert (result.completeness, len(result)) == ("certified", expected), result
    steps = result.work["certificate_points"]
    times = f"{seconds[1]:6.1f} s, {seconds[1] / seconds[0]:5.1f} searches"
    print(
        f"{name:26} {cells:3} cells  k = {len(result.indices)}  {tubes.count:>4} tubes {steps:5} steps  {times}",
        flush=True,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", ls.LyapschmidtWarning)
    logging.getLogger("lyapschmidt").addHandler(tubes := Tubes())
    logging.getLogger("lyapschmidt").setLevel(logging.INFO)
    for name, (f, ranges) in FAMILIES.items():
        for u_range, expected in ranges.items():
            row(name, 40, f, u_range, expected)
    for cells in (20, 80):
        row(name, cells, f, u_range, expected)
