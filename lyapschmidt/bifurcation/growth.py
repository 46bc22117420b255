"""Whether a branch that has outgrown all the sampled solutions goes on to infinity.

Its size alone does not tell: the samples may all be small. A branch goes to infinity at resonance, where the equation
becomes homogeneous, so that every multiple of a solution is nearly one too.
"""

import enum
import math
from collections.abc import Callable, Sequence

from .arcs import Node

#: A branch is watched from this many times the size of the sampled solutions on, and is shown no farther if it escapes.
_LARGE = 30.0
#: It is given up at this many times that.
_HUGE = 1e7
#: It goes to infinity once its inhomogeneity is below the first number, and has fallen by the second since it was
#: large.
_NEARLY_HOMOGENEOUS, _FALL = 1e-2, 3.0
#: An inhomogeneity below this is rounding.
_HOMOGENEOUS = 1e-9


class Ending(enum.Enum):
    """Why a curve stops short of the ends of the parameter's range, in the words of its note."""

    LEAVES_RANGE = "leaves u_range"
    UNBOUNDED = "grows without bound"
    STILL_GROWING = (
        "was followed no further, though it still grows, at over 10^8 times the size of the sampled solutions,"
    )
    LOST = "could not be followed further"


class Growth:
    """Watches one curve in one direction.

    Args:
        inhomogeneity: Bounds the relative residual of all the multiples s u, with s >= 1, of a node's solution.
        typical: The size of the largest sampled solution.
        scale: The size from which f is no longer nearly linear, if there is one, and else infinity.
    """

    def __init__(self, inhomogeneity: Callable[[Node], float], typical: float, scale: float) -> None:
        self._inhomogeneity = inhomogeneity
        self._large, self._huge = _LARGE * typical, _HUGE * _LARGE * max(typical, scale if scale < math.inf else 0.0)
        self._worst = 0.0

    def ending(self, node: Node) -> Ending | None:
        """Return the reason to stop at this node, if there is one."""
        if node.size <= self._large:
            self._worst = 0.0
            return None
        inhomogeneity = self._inhomogeneity(node)
        self._worst = max(self._worst, inhomogeneity)
        if inhomogeneity <= max(_HOMOGENEOUS, min(_NEARLY_HOMOGENEOUS, self._worst / _FALL)):
            return Ending.UNBOUNDED
        return Ending.STILL_GROWING if node.size > self._huge else None

    def worth_showing(self, nodes: Sequence[Node], eventful: Sequence[Node]) -> int:
        """Return how many nodes to keep of a curve that escapes. The rest would squeeze the others in a picture."""
        limit = max([self._large, *(_LARGE * node.size for node in eventful)])
        return 2 + max((place for place, node in enumerate(nodes) if node.size <= limit), default=0)
