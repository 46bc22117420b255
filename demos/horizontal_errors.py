"""The paper's table: how fast the horizontal iteration reaches the fiber of g from u0 = 100 phi_2.

e_n = |P(g - F(u_n))| / |P(g - F(u_0))| on 2^m by 2^m cells. The convergence is quadratic, and alike on all meshes.
"""

import ufl
from paper import HALF_GAP, LAMBDA_1, rectangle, show

import lyapschmidt as ls

table = {}
for m in (3, 4, 5):
    V = rectangle(2**m, 2**m)
    x, y = ufl.SpatialCoordinate(V.mesh)
    g = -100 * x * (x - 1) * y * (y - 2)
    F = ls.FlatMap(V, ls.arctan_family(LAMBDA_1 - HALF_GAP, LAMBDA_1 + HALF_GAP))
    split = ls.IDecomposition(V, F.slopes)
    solver = ls.HorizontalSolver(F, split, c=0.0, method="newton")

    iterates = [100 * ls.eigenpairs(V, 2)[1][1]]
    for _ in range(3):
        iterates.append(solver.step(g, iterates[-1]))
    for norm in ("H-1", "L2"):
        errors = [split.horizontal(F(u) - g).norm(norm) for u in iterates]
        table[norm, m] = [error / errors[0] for error in errors[1:]]

show("norm  m        e1        e2        e3")
for (norm, m), errors in sorted(table.items()):
    show(f"{norm:4} {m:2}", *(f"{error:9.2e}" for error in errors))
