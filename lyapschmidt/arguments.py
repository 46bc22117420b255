"""Checks of the arguments that users pass."""

import math
import numbers
import operator
from typing import Any

from .errors import InputError


def as_interval(ends: Any, name: str) -> tuple[float, float]:
    """Two finite numbers in order, or an error."""
    try:
        lo, hi = (float(end) for end in ends)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be two numbers, not {ends!r}") from None
    if not (math.isfinite(lo) and math.isfinite(hi) and lo <= hi):
        raise InputError(f"{name} must be two finite numbers with the lower first, not [{lo:g}, {hi:g}]")
    return lo, hi


def as_count(value: Any, name: str, least: int = 1) -> int:
    """A whole number no smaller than `least`, or an error."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return operator.index(value)


def as_positive(value: Any, name: str) -> float:
    """A finite number above zero, or an error."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}")
    return float(value)
