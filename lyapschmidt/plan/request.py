"""The options of a solve, and how much work they allow a certificate."""

from dataclasses import dataclass

import numpy as np

from ..discrete.space import Space
from ..support.arguments import RTOL, as_count, as_positive
from ..support.arrays import ROUNDING
from ..support.errors import InputError
from ..support.work import Work
from .work import INSISTENT, MODEST

#: A fiber of up to this dimension is small: it is searched on a reduced basis, and covered by default.
SMALL_FIBER = 3
#: A larger relative residual than this no longer tells a solution from a near miss.
_LOOSEST = 1e-4
#: The work of a cover, in fiber points times their cost: by default, and when it is insisted on.
_MODEST_WORK, _INSISTENT_WORK = 2e7, 3e8
#: The fiber points that those allow, at most; and at least, when it is insisted on.
_MOST_MODEST, _MOST_INSISTENT, _LEAST_INSISTENT = 4000, 20_000, 2000
#: A typical line takes this many points, and each further dimension this many times more.
_POINTS_ON_A_LINE, _GROWTH = 40, 5


@dataclass(frozen=True)
class Request:
    """The options of `solve`, which says what each means. Making one checks them."""

    certify: bool | None = None
    radius: float | None = None
    budget: int | None = None
    effort: float = 1.0
    max_dim: int | None = None
    max_index: int | None = None
    rtol: float = RTOL
    seed: int = 0

    def __post_init__(self) -> None:
        if self.certify not in (True, False, None):
            raise InputError(f"certify must be True, False or None, not {self.certify!r}")
        checked = {
            "certify": None if self.certify is None else bool(self.certify),
            "radius": None if self.radius is None else as_positive(self.radius, "radius"),
            "budget": None if self.budget is None else as_count(self.budget, "budget"),
            "effort": as_positive(self.effort, "effort"),
            "max_index": None if self.max_index is None else as_count(self.max_index, "max_index", 0),
            "rtol": as_positive(self.rtol, "rtol"),
            "seed": as_count(self.seed, "seed", 0),
        }
        vars(self).update(checked)
        if not ROUNDING <= self.rtol <= _LOOSEST:
            raise InputError(
                f"rtol must lie between {ROUNDING:.0e}, which is about the rounding of a number, and {_LOOSEST:g}, "
                f"beyond which a function that is no solution could pass for one. It is {self.rtol:g}"
            )

    @property
    def insists(self) -> bool:
        """Whether a certificate is to be tried at any size."""
        return bool(self.certify) or (self.certify is None and self.budget is not None)

    def work(self) -> Work:
        """Return the allowance for a certificate. A `budget` takes its place."""
        return Work(np.inf if self.budget is not None else INSISTENT if self.insists else MODEST)

    def points(self, space: Space) -> int:
        """Return the number of fiber points that a cover may take on this mesh."""
        if self.budget is not None:
            return self.budget
        if self.insists:
            return int(np.clip(_INSISTENT_WORK / space.quadrature.cost, _LEAST_INSISTENT, _MOST_INSISTENT))
        return int(min(_MODEST_WORK / space.quadrature.cost, _MOST_MODEST))

    def covers(self, space: Space, dim: int) -> bool:
        """Say whether a cover is to be tried for a fiber of this dimension."""
        affordable = dim <= SMALL_FIBER and _POINTS_ON_A_LINE * _GROWTH ** (dim - 1) <= self.points(space)
        return self.certify is not False and (self.insists or affordable)
