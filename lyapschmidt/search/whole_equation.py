"""The strategies for a whole equation, in the order in which they run. None of them needs a fiber."""

import itertools
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from ..nonlinear.roots import Root
from ..support.arrays import Array
from .descent import between_minima, descend_from_extremes
from .driver import Strategy, SystemSearch
from .homotopy import follow_from_root
from .rays import along_the_first_mode, along_the_modes, random_start, spikes
from .sweep import sweep

#: For an effort of 1, this many random starts must find nothing new, beside as many as it took to find the last root.
_PATIENCE = 20
#: So many times as many more are made where the search has a `Box`, since less is then known of the problem.
_WITH_A_BOX = 2
#: The factor on that while the degree says that a root is missing, and after a sweep to which the degree agrees.
_WHILE_MISSING, _AFTER_SWEEP = 3.0, 0.2
#: So many random starts run between the homotopy paths of two roots.
_STARTS_IN_TURN = 3
#: So many of the nearest roots count as a root's neighbours.
_NEIGHBOURS = 3


def strategies(starts: Sequence[Array] = (), ends: Sequence[Array] = ()) -> list[Strategy]:
    """Return the strategies. `starts` are tried first, and `ends` are the constants at the ends of the range."""
    return [
        partial(from_starts, starts=starts),
        spikes,
        sweep,
        along_the_first_mode,
        partial(descend_from_extremes, ends=ends),
        along_the_modes,
        spikes,
        between_minima,
        until_nothing_is_new,
    ]


def from_starts(search: SystemSearch, starts: Sequence[Array]) -> Iterator[None]:
    """Run Newton's method from some vectors, and from 0."""
    for start in [*starts, np.zeros_like(search.modes[0])]:
        search.attempt(start)
        yield


def towards_its_neighbours(search: SystemSearch, root: Root) -> Iterator[None]:
    """Start on the segments from a root to the nearest others. With no energy, no descent finds the pass between."""
    others = sorted(search.inside, key=lambda other: search.system.norm(other.v - root.v))
    for other, fraction in itertools.product([z for z in others if z is not root][:_NEIGHBOURS], (1 / 2, 1 / 4)):
        search.attempt(root.v + fraction * (other.v - root.v))
        yield


def _fraction_done(explored: int, waiting: int, idleness: float) -> float:
    """The random starts that end the search count as much as one root."""
    return (explored + min(idleness, 1.0) * (not waiting)) / (explored + waiting + 1)


def until_nothing_is_new(search: SystemSearch) -> Iterator[None]:
    """Alternate between the homotopy paths that leave each root, those of low index first, and random starts."""
    left: set[int] = set()
    starts = starts_at_last_news = 0
    while True:
        exhausted, known = search.is_exhausted(), len(search.originals)
        patience = search.effort * (_PATIENCE * (1 + _WITH_A_BOX * bool(search.box)) + starts_at_last_news)
        if exhausted:
            patience *= _AFTER_SWEEP
        elif search.lacks_a_root():
            patience *= _WHILE_MISSING
        fresh = [root for root in search.originals if id(root) not in left]
        search.report(
            _fraction_done(len(left), len(fresh) * (not exhausted), (starts - starts_at_last_news) / patience)
        )
        if fresh and not exhausted:
            root = min(fresh, key=lambda root: (root.morse_index or 0, root.size))
            left.add(id(root))
            yield from follow_from_root(search, root)
            yield from towards_its_neighbours(search, root) if search.box else ()
        elif (idle := starts - starts_at_last_news) >= patience:
            done = "its systematic part had ended" if exhausted else "it had looked for the neighbours of each solution"
            search.ending = f"{done}, and {idle} random starts in a row found nothing new"
            return
        for _ in range(_STARTS_IN_TURN):
            random_start(search)
            yield
        starts += _STARTS_IN_TURN
        if len(search.originals) > known:
            starts_at_last_news = starts
