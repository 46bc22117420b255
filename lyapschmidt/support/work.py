"""An allowance of work. Work is counted, and not timed, so that no result depends on the machine's speed.

The unit is the nominal second, which is about what one core of a desktop computer does in a second.
"""

from collections.abc import Callable


class Work:
    """An allowance, and what has been spent of it."""

    def __init__(self, limit: float) -> None:
        self.limit = limit
        self._charged = 0.0
        self._meters: list[Callable[[], float]] = []

    @property
    def spent(self) -> float:
        """The nominal seconds that have been charged or metered."""
        return self._charged + sum(meter() for meter in self._meters)

    @property
    def left(self) -> float:
        """The nominal seconds that may still be spent, which are negative once the limit is passed."""
        return self.limit - self.spent

    def spend(self, seconds: float) -> None:
        """Charge for some work."""
        self._charged += seconds

    def watch(self, meter: Callable[[], float]) -> None:
        """From now on, also charge whatever a meter adds to its present reading."""
        self._charged -= meter()
        self._meters.append(meter)
