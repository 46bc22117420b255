"""Which method runs next on the coarse model, and when to stop. One rank does this alone."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..fiber.coarse import CoarseModel
from ..horizontal.whole import Arrival
from ..support.arrays import Array
from ..symmetry.images import Mirror
from . import deflation, trails
from .descent import descend
from .landscape import Landscape, Peak
from .scatter import Scatter
from .sweep import Sweep

#: For an effort of 1: the work on the model in nominal seconds, and the solutions.
_MOST_WORK, _MOST_SOLUTIONS = 25.0, 1000
#: The random starts that must find nothing new: so many, and this share of those that it took to find the last.
_PATIENCE, _PATIENCE_SHARE = 20, 1.0
#: So many of them run between two solutions' trails.
_STARTS_IN_TURN = 3
#: The factor on that while the degree says that a solution is missing, and after a sweep to which the degree agrees.
_WHILE_MISSING, _AFTER_SWEEP = 3.0, 0.2
#: The modes from which deflation starts, and those along which trails leave a solution.
_PLAIN_STARTS, _TRAILS = 2, 5
#: A solution that leaves `u_range` by less than this share of its size may have neighbours within.
_NEARLY_INSIDE = 0.05
#: Newton's steps from a good start, and their reach.
_STEPS, _REACH = 25, 0.3
#: The sweep misplaces a layer that can move almost freely, and it takes this many steps to slide back.
_STEPS_AFTER_SWEEP = 200
#: A solution within this share of its size from the image of another is that image.
_MIRROR_ERROR = 0.1


class Explorer:
    """Iterating over it gives the model's solutions as they are found.

    Args:
        model: The model.
        modes: Its lowest eigenvectors, roughly.
        mirrors: Maps that take a solution to about another.
        continuous: Whether the problem has a continuum of symmetries.
        degree: What the signs (-1)^index must add up to, if that is known.
        max_index: The highest Morse index of interest.
        effort: Multiplies the work.
    """

    def __init__(
        self,
        model: CoarseModel,
        modes: Array,
        mirrors: Sequence[Mirror],
        continuous: bool,
        degree: int | None,
        max_index: float,
        effort: float,
    ) -> None:
        self._model, self._modes, self._mirrors = model, modes, mirrors
        self._degree, self._max_index, self._effort = degree, max_index, effort
        self._landscape, self._continuous = Landscape(model, continuous), continuous
        self._explored: set[int] = set()
        self._news = 0
        self.ending = ""
        """Why it stopped."""

    def solutions(self, starts: Array, trivial: bool, ends: Array) -> Iterator[Peak]:
        """`starts` are tried first. `trivial` says that the lift is a solution. `ends` are those of `u_range`."""
        peaks, given = self._landscape.peaks, 0
        if trivial:
            self._landscape.add(Arrival(np.zeros(self._model.size), 0.0, 1.0))
        for _ in self._methods(starts, ends):
            while given < len(peaks):
                if peaks[given].original:
                    self._news += self._matters(peaks[given])
                    self._mirror(peaks[given])
                yield peaks[given]
                given += 1
            if self._model.work > self._effort * _MOST_WORK or given > max(self._effort, 1) * _MOST_SOLUTIONS:
                self.ending = "its budget was spent. More effort (--effort) raises that, and a narrower u_range helps"
                return

    def _matters(self, peak: Peak) -> bool:
        return peak.excess < _NEARLY_INSIDE and peak.morse_index <= self._max_index + 1

    def _mirror(self, peak: Peak) -> None:
        landscape, model = self._landscape, self._model
        landscape.mirroring, mirrors = True, self._mirrors
        if self._continuous and peak.soft:  # the other images lie on the same two orbits
            mirrors = [mirror for mirror in mirrors if mirror.flips][:1]
        for mirror in mirrors if self._matters(peak) else ():
            image, near = mirror(peak.c), _MIRROR_ERROR * peak.norms[0]
            if deflation.run(landscape, image, _STEPS, _REACH, deflated=False):
                # The conditions may lack a symmetry that the domain and the formulas have.
                landscape.peaks[-1].original = model.norm(landscape.peaks[-1].c - image) > near
        landscape.mirroring = False

    def _lacks_one(self) -> bool:
        """Solutions that leave the range are not sought, so once one has been met the degree says nothing."""
        peaks = self._landscape.peaks
        if self._degree is None or np.isfinite(self._max_index) or any(peak.excess or peak.soft for peak in peaks):
            return False
        return sum((-1) ** peak.morse_index for peak in peaks) != self._degree

    def _from_starts(self, starts: Sequence[Array], most_steps: int = _STEPS) -> Iterator[None]:
        for start in starts:
            deflation.run(self._landscape, start, most_steps, _REACH, deflated=False)
            yield

    def _descents(self, ends: Array) -> Iterator[None]:
        """From an end of the range that f points away from, the flow leads to the least or the greatest solution."""
        first = self._modes[0] * self._model.scale / self._model.largest(self._modes[0])
        for start in (first, -first, *ends):
            descend(self._landscape, start)
            yield
        for peak in [peak for peak in self._landscape.peaks if not peak.morse_index and peak.c.any()]:
            descend(self._landscape, -peak.c)
            yield

    def _unexplored(self) -> Peak | None:
        """The next solution to leave, those of low index first."""
        peaks = self._landscape.peaks
        fresh = [i for i, p in enumerate(peaks) if p.original and self._matters(p) and i not in self._explored]
        if not fresh:
            return None
        first = min(fresh, key=lambda i: (peaks[i].morse_index, peaks[i].norms[1]))
        self._explored.add(first)
        return peaks[first]

    def _methods(self, starts: Array, ends: Array) -> Iterator[None]:
        landscape, sweep = self._landscape, Sweep(self._model)
        yield from self._from_starts([*starts, np.zeros(self._model.size)])
        yield from self._from_starts(sweep.starts(), _STEPS_AFTER_SWEEP)
        swept = self._news if sweep.finished else -1
        yield from self._descents(ends)
        yield from trails.from_the_lift(landscape)
        yield from deflation.from_plain_starts(landscape, self._modes[:_PLAIN_STARTS])
        scatter, count, last_news = Scatter(landscape, self._modes), 0, 0
        if swept != self._news or self._lacks_one() or any(peak.soft for peak in landscape.peaks):
            yield from scatter.along_the_modes()
        while True:
            trusted, news = swept == self._news and not self._lacks_one(), self._news
            patience = self._effort * (_PATIENCE + _PATIENCE_SHARE * last_news)
            if trusted:
                patience *= _AFTER_SWEEP
            elif self._lacks_one():
                patience *= _WHILE_MISSING
            if not trusted and (peak := self._unexplored()):
                yield from trails.from_a_solution(landscape, peak, round(_TRAILS * np.sqrt(self._effort)))
            elif count - last_news >= patience:
                done = "the sweep had crossed the interval" if trusted else "each solution's neighbours were known"
                self.ending = f"{done}, and {count - last_news} random starts in a row found nothing new"
                return
            for _ in range(_STARTS_IN_TURN):
                scatter.run()
                yield
            count += _STARTS_IN_TURN
            last_news = count if self._news > news else last_news
