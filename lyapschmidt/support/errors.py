"""The package's errors and warnings. Each is raised on every rank."""

from collections.abc import Iterable
from signal import SIGINT
from typing import Any

NOT_FINITE = "look for a division by zero, an overflow, or a root or logarithm of a negative number"

DIFFUSION_OF_U = "For a diffusion that depends on u, write the residual as a form, and give it to FlatMap.from_form"
NO_DERIVATIVES = (
    "f may depend on x and on the value of u, but cannot hold derivatives. For a term with the gradient of u, write "
    "the residual as a form, and give it to FlatMap.from_form"
)


def position(x: Iterable[float]) -> str:
    """Format a point for a message, as "x = 1" or "x = (1, 2)"."""
    text = ", ".join(f"{c:.6g}" for c in x)
    return f"x = ({text})" if "," in text else f"x = {text}"


def printable(text: str) -> str:
    """Escape each byte of the text that was not valid UTF-8, as in a file name from another code page."""
    return text.encode(errors="backslashreplace").decode()


class LyapschmidtError(Exception):
    """Base of every error that the package raises."""


class InputError(LyapschmidtError, ValueError):
    """An argument, a formula or a file cannot be used as given."""

    def __init__(self, *message: object, part: str | None = None, unknown: int | None = None) -> None:
        super().__init__(*message)
        self.part = part
        """The argument at fault, such as "u_range", where that is known."""
        self.unknown = unknown
        """The number of the unknown that this argument belongs to, where that is known."""


class MeshError(InputError):
    """A mesh cannot be read, or does not describe a domain."""


class SlopeError(InputError):
    """df/du is unbounded, cannot be bounded, or leaves the stated slopes."""


class ConvergenceError(LyapschmidtError, RuntimeError):
    """An iteration did not reach its tolerance."""


class OutputError(LyapschmidtError, OSError):
    """Results could not be written. Earlier results are left as they were."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or another signal stopped the work."""

    signal: int = SIGINT
    """The number of the signal."""
    solutions: Any = None
    """If `solve` was interrupted, the solutions that it had found."""
    diagram: Any = None
    """If `diagram` was interrupted, the branches that it had followed."""


class LyapschmidtWarning(UserWarning):
    """The work went on, but with something that the user should know."""
