"""When, and with which versions, a result was made."""

import datetime
import importlib.metadata
import platform

import dolfinx
from petsc4py import PETSc
from slepc4py import SLEPc

from ..support.version import VERSION


def provenance() -> dict[str, object]:
    """The keys `created` and `versions`."""
    return {
        "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "versions": {
            "lyapschmidt": VERSION,
            "python": platform.python_version(),
            "dolfinx": dolfinx.__version__,
            "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
            "slepc": ".".join(map(str, SLEPc.Sys.getVersion())),
            **{name: importlib.metadata.version(name) for name in ("numpy", "sympy")},
        },
    }
