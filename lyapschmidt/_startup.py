"""Load MPI before DOLFINx, and explain a stack that is missing or does not fit together."""

import importlib
import importlib.util
import os

_HOW_TO_GET_IT = (
    'On Linux x86-64, install the extra that brings it as a wheel: pip install ".[binary]" in the checkout. '
    "Elsewhere: conda install -c conda-forge fenics-dolfinx slepc4py. See docs/installing.md."
)


def _load() -> None:
    wheel = importlib.util.find_spec("dolfinx_solver") is not None
    if wheel and "OMPI_COMM_WORLD_SIZE" in os.environ and "PMI_SIZE" not in os.environ:
        # MPI_Init would abort with no word of why.
        raise ImportError(
            "this process was started by Open MPI's mpirun, but the DOLFINx wheel is built on MPICH. "
            "Use the mpirun beside the environment's python, as ./run mpirun does."
        )
    try:
        # The wheel's libraries find libmpi only if mpi4py has loaded it.
        for name in ("mpi4py.MPI", "dolfinx", "petsc4py.PETSc", "slepc4py.SLEPc"):
            importlib.import_module(name)
    except (ImportError, RuntimeError) as error:
        raise ImportError(
            f"lyapschmidt needs DOLFINx 0.11 with petsc4py and slepc4py ({error}). {_HOW_TO_GET_IT}"
        ) from error
    dolfinx = importlib.import_module("dolfinx")
    if tuple(int(part) for part in dolfinx.__version__.split(".")[:2]) < (0, 11):
        raise ImportError(f"lyapschmidt needs DOLFINx 0.11, not {dolfinx.__version__}. {_HOW_TO_GET_IT}")
    if importlib.import_module("petsc4py.PETSc").ScalarType.__name__ != "float64":
        raise ImportError(f"lyapschmidt needs PETSc in real double precision. {_HOW_TO_GET_IT}")


_load()
