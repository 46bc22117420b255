"""What is asked of a certificate, and what comes of it."""

from dataclasses import dataclass, field

import numpy as np

from ..discrete.factorisation import can_factorise
from ..discrete.space import Space
from ..records.solutions import UNCERTIFIED, Region
from ..support.arguments import as_count, as_positive
from ..support.errors import InputError
from .boxes import Boxes
from .evidence import Evidence

#: The work of a certificate, in fiber points times their cost: unasked, and when insisted on.
_MODEST_WORK, _INSISTENT_WORK = 2e7, 3e8
#: The fiber points that those allow, at most; and at least, when insisted on.
_MOST_MODEST, _MOST_INSISTENT, _LEAST_INSISTENT = 4000, 20_000, 2000
#: The work of shooting, in trajectories times quadrature points: unasked, and when insisted on.
_MODEST_SHOOTING, _INSISTENT_SHOOTING = 4e6, 6e7
#: A typical line takes this many points, and each further dimension this many times more.
_POINTS_ON_A_LINE, _GROWTH = 40, 5
#: No larger fiber is tried unasked.
LARGEST_UNASKED = 3


@dataclass(frozen=True)
class Request:
    """The arguments of `solve` that concern the certificate."""

    certify: bool | None = None
    radius: float | None = None
    budget: int | None = None

    @classmethod
    def checked(cls, certify: bool | None, radius: float | None, budget: int | None) -> "Request":
        """The request, or an error."""
        if certify not in (True, False, None):
            raise InputError(f"certify must be True, False or None, not {certify!r}")
        return cls(
            None if certify is None else bool(certify),
            None if radius is None else as_positive(radius, "radius"),
            None if budget is None else as_count(budget, "budget"),
        )

    @property
    def insists(self) -> bool:
        """Whether a certificate is to be tried at any size."""
        return bool(self.certify) or (self.certify is None and self.budget is not None)

    def points(self, space: Space) -> int:
        """The fiber points that it may take on this mesh."""
        if self.budget is not None:
            return self.budget
        if self.insists:
            return int(np.clip(_INSISTENT_WORK / space.quadrature.cost, _LEAST_INSISTENT, _MOST_INSISTENT))
        return int(min(_MODEST_WORK / space.quadrature.cost, _MOST_MODEST))

    def trajectories(self, space: Space) -> int:
        """Those that shooting may take in their place."""
        return self.budget or int((_INSISTENT_SHOOTING if self.insists else _MODEST_SHOOTING) / space.quadrature.size)

    def covers(self, space: Space, dim: int) -> bool:
        """Whether it is to be tried for a fiber of this dimension."""
        affordable = dim <= LARGEST_UNASKED and _POINTS_ON_A_LINE * _GROWTH ** (dim - 1) <= self.points(space)
        return self.certify is not False and (self.insists or affordable)

    def likely(self, space: Space) -> bool:
        """Whether it may be tried and can be had, before the fiber is known."""
        return self.covers(space, 1) and can_factorise(space.dofs, space.dim)


@dataclass(frozen=True)
class Verdict:
    """What was shown, with the evidence for it. Heights and the radius are the paper's."""

    evidence: Evidence | None
    reasons: tuple[str, ...] = ()
    radius: float | None = None
    undecided: tuple[Region, ...] = ()
    points: int = 0
    radius_points: int = 0
    boxes: list[tuple[int, Boxes]] = field(default_factory=list)

    @property
    def completeness(self) -> str:
        """What follows from the evidence."""
        return UNCERTIFIED if self.evidence is None else self.evidence.completeness

    @classmethod
    def declined(cls, reason: str) -> "Verdict":
        """No certificate, for this reason."""
        return cls(None, (reason,))
