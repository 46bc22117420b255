"""Every solution of -Laplace(u) - f(x, u) = g, by the global Lyapunov-Schmidt reduction of Cal Neto and Tomei.

The names listed here are the public interface. The modules behind them may change.
"""

import importlib
from typing import TYPE_CHECKING

from .support import startup as _startup
from .support.errors import (
    ConvergenceError,
    InputError,
    Interrupted,
    LyapschmidtError,
    LyapschmidtWarning,
    MeshError,
    OutputError,
    SlopeError,
)
from .support.version import VERSION as _VERSION

if TYPE_CHECKING:
    from .public import *  # noqa: F403

_startup.load_mpi()

__version__ = _VERSION

__all__ = [  # noqa: F405
    "Branch",
    "Component",
    "Connection",
    "ConvergenceError",
    "Diagram",
    "FiberPoint",
    "FiberWalker",
    "FlatMap",
    "Functional",
    "HorizontalSolver",
    "IDecomposition",
    "InputError",
    "Interrupted",
    "LyapschmidtError",
    "LyapschmidtWarning",
    "MeshData",
    "MeshError",
    "OutputError",
    "PDECertificate",
    "PDESolution",
    "PhaseCurve",
    "PhaseDiagram",
    "PhasePoint",
    "PhaseRegion",
    "Problem",
    "Refined",
    "Region",
    "SlopeError",
    "Solution",
    "Solutions",
    "SpecialPoint",
    "arctan_family",
    "diagram",
    "eigenpairs",
    "load",
    "load_diagram",
    "phase_diagram",
    "plot",
    "polish",
    "read_mesh",
    "read_mesh_data",
    "read_problem",
    "solve",
]


def __getattr__(name: str) -> object:
    """Load DOLFINx and the rest of the package when a public name is first used, which `--help` does without."""
    if name not in __all__:
        raise AttributeError(f"module 'lyapschmidt' has no attribute {name!r}")
    with _startup.importing():
        _startup.load_stack()
        return getattr(importlib.import_module(".public", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
