"""The protocols through which Newton's method, continuation and the search see an equation R(v) = 0.

A vector is a NumPy array. On several ranks each holds a part of it, so the algorithms form products and norms only
through the system's own methods. A class that inherits from one of these protocols gets the Euclidean defaults.
"""

from abc import abstractmethod
from typing import Protocol

import numpy as np

from ..support.arrays import NUMERICAL_ZERO, TINY, Array, Values


def excess_of(beyond: float, size: float) -> float:
    """Return `EllipticSystem.excess` for a vector that passes the range by `beyond`. Its rounding does not count."""
    return float(beyond / (size + TINY)) if beyond > NUMERICAL_ZERO * size else 0.0


class Linearisation(Protocol):
    """The Jacobian J = R'(v) at one point, ready for solves."""

    @abstractmethod
    def solve(self, b: Array, /) -> Array:
        """Return J^-1 b. Where J is singular, return NaN and raise no error: a search meets such points."""

    def negatives(self) -> int | None:
        """Count the negative eigenvalues of a symmetric J. Return None if its inertia is not known."""
        return None

    def has_null_pivot(self) -> bool:
        """Say whether J is singular, and `solve` hides that by having replaced a pivot."""
        return False


class System(Protocol):
    """An equation R(v) = 0, with its linearisation and the inner product (a, b) = a' M b."""

    @property
    def scale(self) -> float:
        """The size of v, in the maximum norm, below which R is nearly linear. Steps near 0 are measured against it."""
        return 1.0

    @abstractmethod
    def residual(self, v: Array, /) -> Array:
        """Return R(v)."""

    @abstractmethod
    def linearise(self, v: Array, /) -> Linearisation:
        """Return the Jacobian at v. It may cease to be valid at the next call, which can reuse its memory."""

    def retract(self, v: Array, /) -> Array:
        """Put the end of a step back on the set of admissible vectors, if the system has constraints."""
        return v

    def mass(self, v: Array, /) -> Array:
        """Return M v."""
        return v

    def dot(self, a: Array, b: Array, /) -> Values:
        """Return a' b, summed over the ranks. `a` may hold several vectors, one to a row."""
        return a @ b

    def largest(self, v: Array, /) -> float:
        """Return the maximum norm of v."""
        return np.float64(abs(v).max())

    def norm(self, v: Array, /) -> float:
        """Return sqrt(v' M v), which on a mesh is the L2 norm."""
        return np.sqrt(abs(self.dot(v, self.mass(v))))

    def dual_norm(self, residual: Array, /) -> float:
        """Return the norm in which residuals are compared."""
        return np.sqrt(self.dot(residual, residual))


class EllipticSystem(System, Protocol):
    """A whole discretised equation R(v) = K v - N(v), with K positive definite: that of the mesh, or a model of it.

    An eigenvalue of J is *relative* when it is taken against K, as in J z = mu K z. It is then 1 where N is constant,
    and 0 where N' cancels K, whatever the units are.
    """

    nodes: Array
    """The position of each of this rank's unknowns, one to a row."""
    work: float
    """The cost of the linearisations so far, in nominal seconds. It is counted and not timed, so runs repeat."""

    @abstractmethod
    def stiffness(self, v: Array, /) -> Array:
        """Return K v."""

    @abstractmethod
    def linearise(self, v: Array, /, stiffness_shift: float = 0.0, mass_shift: float = 0.0) -> Linearisation:
        """Return J + stiffness_shift K + mass_shift M at v. It may cease to be valid at the next call."""

    def excess(self, v: Array, /) -> float:
        """Return how far v leaves the range of interest, as a fraction of its maximum norm. Inside, that is 0."""
        return 0.0
