"""Every solution of -Laplace(u) - f(x, u) = g, by the global Lyapunov-Schmidt reduction of Cal Neto and Tomei.

The names listed here are the public interface. The modules behind them may change.
"""

from . import _startup  # noqa: F401  (first, to load MPI before DOLFINx)
from .decomposition import IDecomposition, eigenpairs
from .diagram import diagram
from .diagrams.branches import Branch, Diagram, SpecialPoint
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
from .fiber import FiberWalker
from .flat_map import FlatMap
from .functional import Functional
from .horizontal import FiberPoint, HorizontalSolver
from .io.mesh_file import read_mesh
from .io.results import load
from .nonlinearities import arctan_family
from .solutions import Region, Solution, Solutions
from .solve import solve
from .solving.refinement import Refined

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
