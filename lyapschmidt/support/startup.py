"""Load MPI before DOLFINx, and explain a stack that is missing or does not fit together."""

import functools
import gc
import importlib
import importlib.util
import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_HOW_TO_GET_IT = (
    'On Linux x86-64, install the extra that brings it as a wheel: pip install ".[binary]" in the checkout. '
    "Elsewhere: conda install -c conda-forge fenics-dolfinx slepc4py. See docs/installing.md."
)


def _restore_signals() -> None:
    """Give SIGTERM, SIGHUP and SIGPIPE back to Python's handlers. PETSc takes them for crashes, and aborts."""
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGPIPE):
            if (handler := signal.getsignal(number)) is not None:
                signal.signal(number, handler)


def _restore_warnings() -> None:
    """Show Python's warnings again. FFCx 0.9 sends them to the log on import, where they are lost if none is set up."""
    if not logging.getLogger("py.warnings").hasHandlers():
        logging.captureWarnings(False)


def _check_launcher() -> None:
    """Refuse an mpirun under which MPI_Init would abort with no word of why."""
    wheel = importlib.util.find_spec("dolfinx_solver") is not None
    if wheel and "OMPI_COMM_WORLD_SIZE" in os.environ and "PMI_SIZE" not in os.environ:
        raise ImportError(
            "this process was started by Open MPI's mpirun, but the DOLFINx wheel is built on MPICH. "
            "Use the mpirun beside the environment's python, as ./run mpirun does."
        )


def _check_ranks() -> None:
    """Refuse MPICH's mpirun over a build on Open MPI, which starts copies that each believe they are alone."""
    MPI = importlib.import_module("mpi4py.MPI")
    from_mpich = "MPI_LOCALNRANKS" in os.environ and os.environ.get("PMI_SIZE", "1") != "1"
    if from_mpich and MPI.get_vendor()[0] == "Open MPI" and MPI.COMM_WORLD.size == 1:
        raise ImportError(
            "this process was started by MPICH's mpirun, but DOLFINx is built on Open MPI, so each process would solve "
            "the whole problem alone. Use Open MPI's mpirun."
        )


@contextmanager
def environment_with(name: str, value: str) -> Iterator[None]:
    """Set an environment variable for the length of a block."""
    earlier = os.environ.get(name)
    os.environ[name] = value
    try:
        yield
    finally:
        if earlier is None:
            del os.environ[name]
        else:
            os.environ[name] = earlier


def load_matplotlib() -> None:
    """Import Matplotlib, even if $MPLBACKEND names a backend that is not installed, as in a notebook's shell.

    The package's figures belong to no window, and need none.
    """
    if "matplotlib" not in sys.modules and (backend := os.environ.get("MPLBACKEND")):
        with environment_with("MPLBACKEND", ""):
            matplotlib = importlib.import_module("matplotlib")
        with suppress(ValueError):
            matplotlib.rcParams["backend"] = backend


@contextmanager
def importing() -> Iterator[None]:
    """Pause the garbage collector, which would take a fifth of the time of an import and find little."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def _load(*names: str) -> None:
    try:
        for name in names:
            importlib.import_module(name)
    except (ImportError, RuntimeError) as error:
        raise ImportError(
            f"lyapschmidt needs DOLFINx 0.9 or newer with petsc4py and slepc4py ({error}). {_HOW_TO_GET_IT}"
        ) from error


def load_mpi() -> None:
    """Import mpi4py. The libraries of the DOLFINx wheel find libmpi only if that has loaded it."""
    _check_launcher()
    _load("mpi4py.MPI")
    _check_ranks()


@functools.cache
def load_stack() -> None:
    """Import DOLFINx, PETSc and SLEPc, and undo what that does to the process."""
    _load("dolfinx", "petsc4py.PETSc", "slepc4py.SLEPc")
    _restore_signals()
    dolfinx = importlib.import_module("dolfinx")
    version = tuple(int(part) for part in dolfinx.__version__.split(".")[:2])
    if version == (0, 9):
        _restore_warnings()
    if version < (0, 9):
        raise ImportError(f"lyapschmidt needs DOLFINx 0.9 or newer, not {dolfinx.__version__}. {_HOW_TO_GET_IT}")
    if importlib.import_module("petsc4py.PETSc").ScalarType.__name__ != "float64":
        raise ImportError(f"lyapschmidt needs PETSc in real double precision. {_HOW_TO_GET_IT}")
