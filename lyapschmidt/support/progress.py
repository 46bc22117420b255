"""The points at which long work reports its progress, logs the time of its stages, and may be stopped."""

import copy
import time
from collections.abc import Callable

from mpi4py import MPI

from . import signals
from .log import logger
from .parallel import anywhere, shared_errors

type Progress = Callable[[str, float | None], None]
"""Called with the stage of the work, and the fraction of it that is done where that is known."""

#: The prefix of a report that announces a new solution, or a new special point of a diagram.
FOUND = "found "


class _Stopwatch:
    """Logs the time of each stage when the next begins."""

    def __init__(self) -> None:
        self._stage = ""
        self._since = time.perf_counter()

    def enter(self, stage: str) -> None:
        if stage != self._stage:
            now = time.perf_counter()
            if self._stage:
                logger.info("%s: %.3f s", self._stage, now - self._since)
            self._stage = stage
            self._since = now


class Monitor:
    """The callback to which long work reports its stage and the fraction done. Making and calling it are collective."""

    def __init__(self, comm: MPI.Comm, progress: Progress | None = None) -> None:
        self._comm = comm
        self._progress = progress
        self._reports = anywhere(comm, progress is not None)
        self._stopwatch = _Stopwatch()
        self._news: Callable[[], list[str]] = list
        self._fixed: tuple[str, float | None] | None = None

    def __call__(self, stage: str, fraction: float | None = None) -> None:
        """Report progress, and raise `Interrupted` if any rank has had a signal."""
        stage, fraction = self._fixed or (stage, fraction)
        self._stopwatch.enter(stage)
        if self._reports:
            news = [] if self._fixed else self._news()
            with shared_errors(self._comm):
                if self._progress is not None and self._comm.rank == 0:
                    for line in news:
                        self._progress(line, None)
                    self._progress(stage, fraction)
        signals.check(self._comm)

    def with_news(self, news: Callable[[], list[str]]) -> "Monitor":
        """Return a monitor that calls `news`, collectively, before each report, and passes on each of its lines."""
        monitor = copy.copy(self)
        monitor._news = news
        return monitor

    def as_stage(self, stage: str, fraction: float | None) -> "Monitor":
        """Return a monitor for one part of the work, all of whose reports read the same."""
        monitor = copy.copy(self)
        monitor._fixed = self._fixed or (stage, fraction)
        return monitor

    def alone(self, stage: str, fraction: float | None = None) -> None:
        """Report from within work that `stoppable_on_root` runs, which is not collective."""
        if self._progress is not None:
            self._progress(*self._fixed or (stage, fraction))
        signals.pause()
