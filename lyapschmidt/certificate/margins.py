"""The safety factors and rounding allowances of the certificates, for the mesh and for the PDE.

The arithmetic is not directed, so every claim rests on these numbers. A change towards caution can cost a certificate,
and a change the other way can make a false one. `discrete/rounding.py` has the model of a residual's own rounding.
"""

from ..support.arrays import EPS

# Factors on an upper bound.

#: Covers the relative rounding error of a norm, of a sum of positive terms, or of a solve with a factorisation.
SAFETY = 1.001
#: Covers the error of a computed first eigenvalue, where that is used with no bound from its residual.
EIGENVALUE_SAFETY = 1.01
#: Covers the rounding of a count of inertia for an indefinite pencil, which may misplace an eigenvalue near the shift.
INERTIA_SAFETY = 1.05

# Rounding errors, relative to the size of the terms.

#: The error of a short formula: an exclusion test, a row of the recurrence for shooting, or a reweighted slope.
TERM_ROUNDING = 16 * EPS
#: The error of a long computation: an eigenpair's residual, a step of the barriers, or the slope of a line near f.
ACCUMULATED_ROUNDING = 1e-12
#: The walls of a sector of the symmetries are moved outwards by this, for the error in the eigenfunctions.
WALL_MARGIN = 1e-6

# Underflow. A norm sums the squares of errors, times the volume of a cell.

#: There is no certificate if the first eigenvalue, the size of the solutions, or their product is below this.
SMALLEST_SCALE = 1e-100
#: A norm below this may have underflowed, so the PDE's certificate adds it to every error.
UNDERFLOW = 1e-140

# What a claim tolerates, relative to the size of a solution.

#: Jumps of f as small as its rounding could split a solution into several. Within this distance they count as one.
ONE_SOLUTION = 1e-6
#: A solution with no ball around it, as for k = 0 and in shooting, must be enclosed to within this distance.
WIDEST_ENCLOSURE = 1e-2
