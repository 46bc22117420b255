"""Every solution of -Laplace(u) - f(x, u) = g, by the global Lyapunov-Schmidt reduction of Cal Neto and Tomei.

The names listed here are the public interface. The modules behind them may change.
"""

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

_startup.check_launcher()
# The command line imports what its command needs, once it has read its arguments.
if not _startup.is_command_line():
    with _startup.importing():
        _startup.load_stack()

        from . import plot
        from .bifurcation.diagram import diagram
        from .decomposition.eigenpairs import eigenpairs
        from .decomposition.split import IDecomposition
        from .fiber.walker import FiberWalker
        from .flat_map.functional import Functional
        from .flat_map.map import FlatMap
        from .flat_map.nonlinearities import arctan_family
        from .horizontal.points import FiberPoint
        from .horizontal.solver import HorizontalSolver
        from .meshes.groups import MeshData
        from .meshes.reading import read_mesh, read_mesh_data
        from .polish import polish
        from .problems.problem import Problem, read_problem
        from .records.diagram import Branch, SpecialPoint
        from .records.pde import PDECertificate, PDESolution
        from .records.refined import Refined
        from .records.solutions import Region, Solution
        from .results.diagram import Diagram, load_diagram
        from .results.solutions import Solutions, load
        from .solve import solve

__version__ = _VERSION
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
    "MeshData",
    "MeshError",
    "OutputError",
    "PDECertificate",
    "PDESolution",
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
    "plot",
    "polish",
    "read_mesh",
    "read_mesh_data",
    "read_problem",
    "solve",
]
