"""A convex f whose slopes hold lambda_1 alone folds every fiber once.

The image rises to a threshold and falls again. A g below the threshold has two preimages, and one above it has none.
"""

import numpy as np
import ufl
from paper import HALF_GAP, LAMBDA_1, draw_fibers, rectangle, show

import lyapschmidt as ls

V = rectangle()
x, y = ufl.SpatialCoordinate(V.mesh)
F = ls.FlatMap(V, ls.arctan_family(LAMBDA_1 - HALF_GAP, LAMBDA_1 + HALF_GAP))
g = -100 * x * (x - 1) * y * (y - 2)

split = ls.IDecomposition(V, F.slopes)
walker = ls.FiberWalker(ls.HorizontalSolver(F, split), g)
heights = np.linspace(-50, 50, 41)
image = [point.image[0] for point in walker.trace(heights)]
(threshold,) = walker.thresholds()
show(f"g has the height {walker.target[0]:.4f}, and the threshold is {threshold:.4f}")
draw_fibers("ambrosetti-prodi", heights, {"The fiber of g": image}, {"The fiber of g": walker.target[0]})

solutions = ls.solve(F, g)
show(solutions)
solutions.save("results/ambrosetti-prodi")
