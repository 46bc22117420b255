"""Without convexity a fiber's image can turn twice, and different fibers fold differently.

The paper gives no formula for its f; this one is ours. As in the paper, g = F(-50 phi_1 + c phi_2) for c = 10, 45, 100.
"""

import numpy as np
import ufl
from paper import draw_fibers, rectangle, show

import lyapschmidt as ls

V = rectangle()
phi = ls.eigenpairs(V, 2)[1]
F = ls.FlatMap(V, lambda x, u: 9 * u + 35 * ufl.atan(u / 5))
solver = ls.HorizontalSolver(F, ls.IDecomposition(V, F.slopes))

heights, images, targets, turns = np.linspace(-80, 80, 41), {}, {}, {}
for c in (10, 45, 100):
    walker = ls.FiberWalker(solver, F(-50 * phi[0] + c * phi[1]))
    images[f"c = {c}"] = [point.image[0] for point in walker.trace(heights)]
    targets[f"c = {c}"], turns[c] = walker.target[0], walker.thresholds()
    show(f"c = {c}: the image turns at", turns[c])
draw_fibers("non-convex", heights, images, targets)

solutions = ls.solve(F, F(-50 * phi[0] + 10 * phi[1]))
show(solutions)
solutions.save("results/non-convex")
