"""The orbits of the gradient flow that join two solutions."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from dolfinx import fem

from ..support.arrays import Array


@dataclass(frozen=True, eq=False)
class Connection:
    """An orbit of the flow u_t = -(F(u) - g), which was followed from one solution to another."""

    source: int
    """The number of the solution that it leaves, from 1."""
    target: int
    """The number of the solution that it tends to, from 1."""
    barrier: float
    """The energy of the source less that of the target."""
    energies: Array = field(repr=False)
    """The energy of each of its `states`, which falls from one to the next."""
    states: Sequence[fem.Function] = field(repr=False)
    """Functions along the orbit, at about equal distances. The first is the source, and the last the target."""
    shift: float = 0.0
    """If f has a period in u, the orbit may end at the target plus this multiple of that. `barrier` counts it in."""

    def summary(self) -> dict[str, Any]:
        """Return everything but the Functions, as plain data for JSON."""
        return {
            "source": self.source,
            "target": self.target,
            "barrier": self.barrier,
            "energies": self.energies.tolist(),
            **({"shift": self.shift} if self.shift else {}),
        }


def shifted(u: fem.Function, shift: float) -> fem.Function:
    """Return u plus a constant, which for 0 is u itself."""
    if shift:
        u = u.copy()
        u.x.array[:] += shift
    return u


def connection_rows(connections: Sequence[Connection]) -> list[list[str]]:
    """Return a table with a row for each source, which lists its targets with their barriers. The header is first."""
    targets: dict[int, list[str]] = {}
    for connection in connections:
        targets.setdefault(connection.source, []).append(f"{connection.target} ({connection.barrier:.6g})")
    return [["from", "to (barrier)"], *([str(source), ", ".join(ends)] for source, ends in targets.items())]
