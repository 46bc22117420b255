"""The package's errors and warnings. Each is raised on every rank."""

from typing import Any

NOT_FINITE = "look for a division by zero, an overflow, or a root or logarithm of a negative number"


class LyapschmidtError(Exception):
    """Base of every error that the package raises."""


class InputError(LyapschmidtError, ValueError):
    """An argument, a formula or a file cannot be used as given."""


class MeshError(InputError):
    """A mesh cannot be read, or does not describe a domain."""


class SlopeError(InputError):
    """df/du is unbounded, cannot be bounded, or leaves the stated slopes."""


class ConvergenceError(LyapschmidtError, RuntimeError):
    """An iteration did not reach its tolerance."""


class OutputError(LyapschmidtError, OSError):
    """Results could not be written. Earlier results are left as they were."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped the work. After `solve`, `solutions` holds what had been found."""

    solutions: Any = None


class LyapschmidtWarning(UserWarning):
    """The work went on, but with something that the user should know."""
