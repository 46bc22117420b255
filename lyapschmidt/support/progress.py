"""Progress reports."""

from collections.abc import Callable

from mpi4py import MPI

from . import signals
from .parallel import anywhere, shared_errors

type Progress = Callable[[str, float | None], None]
"""Called with the stage of the work, and the share of it that is done where that is known."""
#: How the stage begins that tells of a new solution.
FOUND = "found solution"


class Monitor:
    """The points at which long work reports, and may be stopped."""

    def __init__(self, comm: MPI.Comm, progress: Progress | None = None, news: Callable[[], list[str]] = list) -> None:
        self._comm, self._progress, self._news = comm, progress, news
        self._reports = anywhere(comm, progress is not None)

    def __call__(self, stage: str, share: float | None = None) -> None:
        """Report progress, and raise `Interrupted` if any rank has had a signal. Collective."""
        if self._reports:
            news = self._news()
            with shared_errors(self._comm):
                if self._progress is not None and self._comm.rank == 0:
                    for line in news:
                        self._progress(line, None)
                    self._progress(stage, share)
        signals.check(self._comm)

    def with_news(self, news: Callable[[], list[str]]) -> "Monitor":
        """A monitor that first reports each line of the news. Asking for them is collective."""
        return Monitor(self._comm, self._progress, news)

    def as_stage(self, stage: str, share: float | None) -> "Monitor":
        """A monitor for one part of the work, all of whose reports read the same."""
        progress = self._progress
        return Monitor(self._comm, progress and (lambda *_: progress(stage, share)))

    def alone(self, stage: str) -> None:
        """The same, from within work that `stoppable_on_root` runs."""
        if self._progress is not None:
            self._progress(stage, None)
        signals.pause()
