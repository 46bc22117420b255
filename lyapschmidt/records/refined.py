"""What a finer mesh makes of a solution."""

from dataclasses import asdict, dataclass
from typing import Any

#: A relative change above this calls for a finer mesh.
_LARGE_CHANGE = 0.5


@dataclass(frozen=True)
class Refined:
    """What became of one solution on the finer mesh."""

    number: int
    """Its place in the table, counted from 1."""
    vanished: bool
    error: float | None
    """Its relative error in L2, by Richardson's estimate for convergence of order degree + 1."""
    morse_index: int | None
    """The index on the finer mesh."""

    def summary(self) -> dict[str, Any]:
        """The same as plain data for JSON."""
        return asdict(self)

    def __str__(self) -> str:
        if self.vanished:
            return f"Solution {self.number} vanished on a finer mesh: it may be an artefact of this one."
        return (
            f"Solution {self.number} persists on a finer mesh with index {self.morse_index}; "
            f"its relative error is about {self.error:.1e}."
            + " So large a change calls for a finer mesh."
            * (self.error is not None and self.error > _LARGE_CHANGE)
        )
