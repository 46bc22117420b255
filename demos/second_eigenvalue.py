"""A convex f whose slopes hold lambda_2 and not lambda_1. Heights are now on phi_2, and there are three solutions."""

import numpy as np
from paper import HALF_GAP, LAMBDA_2, draw_fibers, rectangle, show

import lyapschmidt as ls

V = rectangle()
phi = ls.eigenpairs(V, 2)[1]
F = ls.FlatMap(V, ls.arctan_family(LAMBDA_2 - HALF_GAP, LAMBDA_2 + HALF_GAP))
g = F(10 * phi[0] - 50 * phi[1])

split = ls.IDecomposition(V, F.slopes)
walker = ls.FiberWalker(ls.HorizontalSolver(F, split), g)
heights = np.linspace(-150, 150, 61)
image = [point.image[0] for point in walker.trace(heights)]
draw_fibers("second-eigenvalue", heights, {"Over phi_2": image}, {"Over phi_2": walker.target[0]})

solutions = ls.solve(F, g)
show(solutions)
solutions.save("results/second-eigenvalue")
