"""What the user sees: results on standard output, everything else on standard error, from one rank."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from mpi4py import MPI

from ..errors import LyapschmidtWarning
from ..monitor import Progress


@contextmanager
def reserved_output(comm: MPI.Comm) -> Iterator[Callable[[str], None]]:
    """Give a function that prints a result, and send all other output, that of C libraries too, to standard error."""
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)

    def emit(text: str) -> None:
        if comm.rank == 0:
            # A reader that has had enough, such as head, is no error.
            with suppress(BrokenPipeError), open(kept, "w", errors="replace", closefd=False) as output:
                print(text, file=output)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", LyapschmidtWarning)
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            yield emit
    finally:
        sys.stdout.flush()
        os.dup2(kept, 1)
        os.close(kept)


@contextmanager
def progress_bar(comm: MPI.Comm, first_stage: str) -> Iterator[Progress | None]:
    """Show the stage of the work, if standard error is a terminal."""
    if comm.rank or not sys.stderr.isatty():
        yield None
        return
    from rich import console, progress

    columns = progress.SpinnerColumn(), "{task.description}", progress.BarColumn(), progress.TaskProgressColumn()
    with progress.Progress(
        *columns, progress.TimeElapsedColumn(), console=console.Console(stderr=True), transient=True
    ) as bar:
        task = bar.add_task(first_stage, total=None)

        def report(stage: str, share: float | None) -> None:
            bar.tasks[0].total = None if share is None else 1.0
            bar.update(task, description=stage, completed=min(share or 0.0, 0.99))

        yield report
