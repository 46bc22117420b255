"""The names of the public interface that need DOLFINx. The package imports this module when one is first used."""

from . import plot
from .bifurcation.diagram import diagram
from .bifurcation.phase import phase_diagram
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
from .problems.problem import Problem, read_problem
from .records.connections import Connection
from .records.diagram import Branch, SpecialPoint
from .records.pde import PDECertificate, PDESolution
from .records.phase import PhaseCurve, PhasePoint, PhaseRegion
from .records.refined import Refined
from .records.solutions import Component, Region, Solution
from .results.diagram import Diagram, load_diagram
from .results.phase import PhaseDiagram
from .results.solutions import Solutions, load
from .solving.polish import polish
from .solving.solve import solve

__all__ = [
    "Branch",
    "Component",
    "Connection",
    "Diagram",
    "FiberPoint",
    "FiberWalker",
    "FlatMap",
    "Functional",
    "HorizontalSolver",
    "IDecomposition",
    "MeshData",
    "PDECertificate",
    "PDESolution",
    "PhaseCurve",
    "PhaseDiagram",
    "PhasePoint",
    "PhaseRegion",
    "Problem",
    "Refined",
    "Region",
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
