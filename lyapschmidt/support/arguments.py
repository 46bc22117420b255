"""Checks of the arguments that users pass."""

import math
import numbers
import operator
import os
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from .errors import InputError

#: The limits for `as_interval`: both ends are finite, only the lower may be infinite, or both may.
FINITE = -sys.float_info.max, sys.float_info.max
BOUNDED_ABOVE = -math.inf, sys.float_info.max
ANYWHERE = -math.inf, math.inf
#: The default number of values of the parameter at which a diagram searches for all solutions.
SAMPLES = 11
#: The same for each parameter of a diagram in two parameters.
PHASE_SAMPLES = 5
#: The default bound on the relative residual of a solution.
RTOL = 1e-9
#: The default relative error, where the program chooses the mesh.
TOLERANCE = 1e-3
PICTURE_FORMATS = "png", "pdf", "svg"


def _as_real(value: float) -> float:
    if isinstance(value, numbers.Complex) and not isinstance(value, numbers.Real):
        raise TypeError("NumPy would drop the imaginary part")
    return float(value)


def as_path(path: str | os.PathLike[str]) -> Path:
    """Convert to a `Path`, and expand a leading ~ to the home folder as a shell does."""
    return Path(os.path.expanduser(path))


def as_interval(ends: Iterable[float], name: str, within: tuple[float, float] = FINITE) -> tuple[float, float]:
    """Return (lo, hi) with lo <= hi, or raise an `InputError`. An end may be infinite if that of `within` is."""
    try:
        lo, hi = (_as_real(end) for end in ends)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be two numbers, not {ends!r}") from None
    if not (within[0] <= lo <= hi <= within[1] and lo < math.inf and hi > -math.inf):
        kinds = {FINITE: "two finite numbers", BOUNDED_ABOVE: "a number or -inf and a finite one"}
        kind = kinds.get(within, "two numbers")
        raise InputError(f"{name} must be {kind}, with the lower first, not [{lo:g}, {hi:g}]")
    return lo, hi


def as_names(names: Any, count: int) -> tuple[str, ...]:
    """Return the names of a system's `count` unknowns, by default u0, u1, ... A single unknown gives ()."""
    if names is None or (count == 1 and isinstance(names, tuple) and not names):
        return tuple(f"u{number}" for number in range(count) if count > 1)
    are_words = isinstance(names, list | tuple) and all(isinstance(z, str) and z.isidentifier() for z in names)
    if count == 1 or not are_words or len(set(names)) != count or len(names) != count:
        raise InputError(f'names needs a system, and another word for each unknown as in ["c", "T"], not {names!r}')
    return tuple(names)


def as_range(u_range: Sequence[Any] | None, count: int) -> tuple[Any, Any] | None:
    """Return the ends of `u_range`: two numbers for one unknown, and else two arrays.

    A system takes a range or None for each unknown, or one range for all.
    """
    if u_range is None:
        return None
    is_list = count > 1 and isinstance(u_range, Iterable) and not all(isinstance(z, numbers.Real) for z in u_range)
    given = list(u_range) if is_list else [u_range] * count
    if len(given) != count:
        raise InputError(f"u_range has {len(given)} ranges, and there are {count} unknowns", part="u_range")
    ranges = [ANYWHERE if ends is None else as_interval(ends, "u_range", ANYWHERE) for ends in given]
    if any(lo == hi for lo, hi in ranges):
        raise InputError("u_range must have two different ends", part="u_range")
    if count == 1:
        return ranges[0]
    import numpy as np  # the command line reads its options before NumPy is loaded

    lo, hi = np.array(ranges).T
    return (lo, hi) if np.isfinite(ranges).any() else None


def as_count(value: int, name: str, least: int = 1) -> int:
    """Return the value as an integer no smaller than `least`, or raise an `InputError`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return operator.index(value)


def as_positive(value: float, name: str) -> float:
    """Return the value as a finite, positive float, or raise an `InputError`."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}")
    return float(value)
