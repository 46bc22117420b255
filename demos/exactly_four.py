"""The paper's last example has exactly four solutions: not only on a mesh, but as a PDE.

`certify_pde` refines the mesh until its error can neither hide a solution nor make one. Each solution of the PDE then
lies within the printed L2 distance of a finite element function.
"""

import ufl
from paper import keep, rectangle, show

import lyapschmidt as ls

V = rectangle()
x, y = ufl.SpatialCoordinate(V.mesh)
solutions = ls.solve(ls.FlatMap(V, ls.arctan_family(8.6, 23.4)), -400 * x * (x - 1) * y * (y - 2))
certificate = solutions.certify_pde()
show(certificate)
keep(ls.plot.solutions(certificate.solutions), "exactly-four")
