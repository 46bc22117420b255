"""When df/du meets no eigenvalue, F is invertible, and every g has exactly one preimage.

The paper still follows a fiber over phi_1, so we take an interval that holds lambda_1 as well as the slopes. With the
slopes below lambda_1 the image rises along the fiber; with them between lambda_1 and lambda_2 it falls.
"""

import numpy as np
from paper import draw_fibers, rectangle, show

import lyapschmidt as ls

V = rectangle()
phi = ls.eigenpairs(V, 2)[1]
heights, images, solutions = np.linspace(-100, 100, 21), {}, {}
for title, (a, b) in {"below": (2, 10), "between": (14, 18)}.items():
    F = ls.FlatMap(V, ls.arctan_family(a, b))
    g = F(-50 * phi[0] + 10 * phi[1])
    split = ls.IDecomposition(V, (min(a, 12), max(b, 13)))
    walker = ls.FiberWalker(ls.HorizontalSolver(F, split), g)
    images[title] = [point.image[0] for point in walker.trace(heights)]
    solutions[title] = ls.solve(F, g)
    show(solutions[title], "\n")
draw_fibers("dolph-hammerstein", heights, images)
