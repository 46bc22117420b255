"""Progress reports, and a Ctrl-C that stops all ranks at the same place."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

from .errors import Interrupted
from .parallel import anywhere, shared_errors

type Progress = Callable[[str, float | None], None]
"""Called with the stage of the work, and the share of it that is done where that is known."""


class Monitor:
    """The points at which long work reports, and may be stopped."""

    def __init__(self, comm: MPI.Comm, progress: Progress | None = None) -> None:
        self._comm, self._progress = comm, progress
        self._reports = anywhere(comm, progress is not None)
        self._signals: list[None] = []

    def __call__(self, stage: str, share: float | None = None) -> None:
        """Report progress, and raise `Interrupted` if any rank has had Ctrl-C. Collective."""
        if self._reports:
            with shared_errors(self._comm):
                if self._progress is not None and self._comm.rank == 0:
                    self._progress(stage, share)
        if anywhere(self._comm, self._signals):
            raise Interrupted

    def as_stage(self, stage: str, share: float) -> "Monitor":
        """A monitor for one part of the work, all of whose reports read the same."""
        progress = self._progress
        part = Monitor(self._comm, progress and (lambda *_: progress(stage, share)))
        part._signals = self._signals
        return part

    def alone(self, stage: str) -> None:
        """The same, from within work that `on_root` runs."""
        if self._progress is not None:
            self._progress(stage, None)
        if self._signals:
            raise Interrupted

    @contextmanager
    def listening(self) -> Iterator["Monitor"]:
        """Hold Ctrl-C back until the next report. On one rank, a second Ctrl-C does not wait."""
        main = threading.current_thread() is threading.main_thread()
        ours = main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if ours:
            signal.signal(signal.SIGINT, self._note)
        try:
            yield self
        finally:
            if ours:
                signal.signal(signal.SIGINT, signal.default_int_handler)

    def _note(self, *_: object) -> None:
        if self._signals and self._comm.size == 1:
            raise Interrupted
        self._signals.append(None)
