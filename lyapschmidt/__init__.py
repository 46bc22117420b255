"""Every solution of -Laplace(u) - f(x, u) = g, by the global Lyapunov-Schmidt reduction of Cal Neto and Tomei.

The names listed here are the public interface. The modules behind them may change.
"""

from . import _startup  # noqa: F401  (first, to load MPI before DOLFINx)
from .branches import Branch, Diagram, SpecialPoint
from .decomposition import IDecomposition, eigenpairs
from .diagram import diagram
from .errors import (
    ConvergenceError,
    InputError,
    Interrupted,
    LyapschmidtError,
    LyapschmidtWarning,
    MeshError,
    OutputError,
    SlopeError,
)
from .families import arctan_family
from .fiber import FiberWalker
from .flat_map import FlatMap
from .functional import Functional
from .horizontal import FiberPoint, HorizontalSolver
from .io.mesh_file import read_mesh
from .io.results import load
from .refinement import Refined
from .solutions import Region, Solution, Solutions
from .solve import solve

__version__ = "0.1.0"
__all__ = [
    "Branch",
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
    "MeshError",
    "OutputError",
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
    "read_mesh",
    "solve",
]
