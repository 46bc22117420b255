"""The entry point: run a command, and turn whatever goes wrong into a message and an exit status."""

import contextlib
import io
import os
import sys
import traceback
from collections.abc import Sequence

from mpi4py import MPI

from ..errors import InputError, Interrupted, LyapschmidtError
from .commands import COMMANDS
from .options import parser
from .terminal import reserved_output

BAD_INPUT, FAILED, INTERRUPTED = 2, 1, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line on all ranks, and return the exit status."""
    comm = MPI.COMM_WORLD
    with contextlib.ExitStack() as quiet:
        if comm.rank:
            quiet.enter_context(contextlib.redirect_stdout(io.StringIO()))
            quiet.enter_context(contextlib.redirect_stderr(io.StringIO()))
        options = parser().parse_args(argv)
    try:
        with reserved_output(comm) as emit:
            COMMANDS[options.command](options, comm, emit)
    except (LyapschmidtError, Interrupted) as error:  # these reach every rank
        if comm.rank == 0:
            print("interrupted" if isinstance(error, Interrupted) else f"error: {error}", file=sys.stderr, flush=True)
        return INTERRUPTED if isinstance(error, Interrupted) else BAD_INPUT if isinstance(error, InputError) else FAILED
    except (Exception, KeyboardInterrupt) as error:  # these may not, and the other ranks would wait for ever
        stopped = isinstance(error, KeyboardInterrupt)
        if os.environ.get("LYAPSCHMIDT_DEBUG"):
            traceback.print_exc()
        message = f"error: {type(error).__name__}: {error}\nSet LYAPSCHMIDT_DEBUG=1 to see where this arose."
        print("interrupted" if stopped else message, file=sys.stderr, flush=True)
        if comm.size > 1:
            comm.Abort(INTERRUPTED if stopped else FAILED)
        return INTERRUPTED if stopped else FAILED
    return 0
