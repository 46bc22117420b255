"""The outcome of an attempt at a certificate."""

from dataclasses import dataclass, field

from ..records.solutions import UNCERTIFIED, Region
from .boxes import Boxes
from .evidence import Evidence

#: Two reasons for declining, which the certificates for the mesh and for the PDE both give.
HIDDEN_JUMP = "Where a conditional in f switches, rounding could hide a jump that matters for solutions of this size."
TOO_MUCH_MEMORY = "The certificate would need too much memory, whatever the budget. A narrower u_range may help."


@dataclass(frozen=True)
class Verdict:
    """The evidence for a claim, with the notes and figures to report. Heights and the radius are the paper's.

    `points` and `radius_points` count the fiber points spent on the cover and on the far field. `boxes` pairs each
    reason for setting boxes aside with those boxes, for the picture.
    """

    evidence: Evidence | None
    reasons: tuple[str, ...] = ()
    radius: float | None = None
    undecided: tuple[Region, ...] = ()
    points: int = 0
    radius_points: int = 0
    boxes: list[tuple[int, Boxes]] = field(default_factory=list)

    @property
    def completeness(self) -> str:
        """The claim that the evidence supports, which is `UNCERTIFIED` if there is none."""
        return UNCERTIFIED if self.evidence is None else self.evidence.completeness

    @classmethod
    def declined(cls, reason: str) -> "Verdict":
        """Return a verdict with no evidence, and this reason for the user."""
        return cls(None, (reason,))
