"""Building the mesh, the map F and the right-hand side g from a checked problem file."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from mpi4py import MPI

import ufl
from dolfinx import fem

from ..discrete.fields import Field
from ..discrete.operator import Added, Operator
from ..flat_map.map import FlatMap
from ..formulas.parser import Value, suggestion
from ..formulas.typography import spelt
from ..meshes.motion import PointMap
from ..meshes.scripts import constants_in
from ..support.arguments import as_path
from ..support.errors import InputError, MeshError
from ..support.parallel import on_root, warn_all
from .conditions import Conditions, conditions_of
from .domain import domain_of
from .file import SHAPES, ProblemFile
from .names import Names
from .shape import apply_map

type Ends = tuple[float, float]


def read_file(path: Path, overrides: Mapping[str, str], comm: MPI.Comm) -> ProblemFile:
    """Read and check a problem file on rank 0, broadcast it, and warn of its likely mistakes. Collective."""
    file = on_root(comm, lambda: ProblemFile(path, overrides))
    for caveat in file.caveats():
        warn_all(comm, caveat)
    return file


@dataclass(frozen=True)
class Problem:
    """The equation F(u) = g of a problem file, on its mesh, as `read_problem` returns it."""

    F: FlatMap
    """The map, with the file's operator, nonlinearity, and Dirichlet and Robin terms."""
    g: Value | ufl.Form
    """The right side. It is a number or a UFL expression, or a linear form if there are boundary fluxes."""
    parameters: tuple[fem.Constant, ...] = field(default=(), repr=False)
    """The Constants that a diagram is to vary."""
    map: PointMap | None = field(default=None, repr=False)
    """Where their values put the nodes of the mesh, if they move them."""

    @property
    def V(self) -> fem.FunctionSpace:
        """The Lagrange space on which F is defined."""
        return self.F.V


def varied_parameter(file: ProblemFile, name: str) -> str:
    """Return the parameter's name with Greek letters spelt out. Raises an `InputError` if a diagram cannot vary it."""
    name = spelt(name)
    if name not in file.parameters and file.shape == "mesh" and name in constants_in(file.mesh_path):
        raise InputError(
            f"--parameter {name}: that is a constant of {file.mesh_path.name}, and a diagram keeps one mesh. Move its "
            'nodes instead, by a line such as map = ["L*x", "y"] under [domain], with L in [parameters]'
        )
    if name not in file.numbers:
        remedy = 'define it from a number, as in k = { core = "p", rest = 1 }, and vary that.'
        closest = suggestion(name, file.numbers).strip()
        hint = f"It varies over the domain: {remedy}" if name in file.parameters else closest
        raise InputError(f"--parameter {name}: {file.path} has no such number in [parameters]. {hint}".strip())
    if not (keys := set(file.keys_using(file.dependents(name))) - {"slopes"}):
        raise InputError(f"--parameter {name}: nothing in {file.path} depends on it. Use it in a formula, such as f")
    if parts := sorted(keys - {"f", "g", "diffusion", "boundary", "weight", "map", *SHAPES}):
        raise InputError(
            f"--parameter {name}: a diagram cannot vary {parts[0]}, which depends on it too. Give {parts[0]} "
            "a parameter of its own, or solve at each value with --set"
        )
    return name


@dataclass(frozen=True)
class LinearPart:
    """The space, the linear operator and the boundary conditions of a problem file: everything but f and g."""

    V: fem.FunctionSpace
    names: Names
    operator: Operator
    """The operator, with its Robin terms. It has no Dirichlet dofs yet, since those follow from `conditions`."""
    conditions: Conditions | None
    map: PointMap | None


def linear_part(
    file: ProblemFile, comm: MPI.Comm, allow_slits: bool = False, varied: Mapping[str, float] | None = None
) -> LinearPart:
    """Build the linear part on the file's mesh. `varied` has the value of each parameter to make a Constant."""
    domain = domain_of(file, comm, allow_slits)
    point_map = apply_map(file, domain, varied or {})
    V = fem.functionspace(domain.mesh, ("Lagrange", file.degree))
    names = Names(file, domain, varied)
    diffusion = names.diffusion()
    weight = names.field("weight")
    with _located_errors(file):
        operator = Operator.checked(V, diffusion, None, weight, file.periodic)
    conditions = conditions_of(file, domain, V, names, operator) if file.conditions else None
    if conditions and conditions.robin:
        operator = replace(operator, form=Added(sum(conditions.robin)))
    return LinearPart(V, names, operator, conditions, point_map)


@contextmanager
def _located_errors(file: ProblemFile) -> Iterator[None]:
    """Prefix an `InputError` from building the operator or the map with the line of the key at fault."""
    try:
        yield
    except InputError as error:
        section, key = ("domain", file.shape) if isinstance(error, MeshError) else ("equation", error.part or "f")
        if key == "periodic":
            section = "domain"
        elif key == "boundary" and file.conditions:
            section, key = "boundary", ""
        with file.at(section, key):
            raise


def _map(
    file: ProblemFile, linear: LinearPart, f: Callable[..., Value | None], slopes: Ends | None, u_range: Ends | None
) -> FlatMap:
    boundary = None if linear.conditions else linear.names.value("boundary")
    with _located_errors(file):
        return FlatMap(
            linear.V,
            f,
            slopes,
            u_range=u_range,
            boundary=boundary,
            diffusion=linear.operator.diffusion,
            bcs=linear.conditions.dirichlet if linear.conditions else None,
            operator=linear.operator.form,
            weight=linear.operator.weight,
            periodic=file.periodic,
        )


def linear_map(file: ProblemFile, comm: MPI.Comm, allow_slits: bool = False) -> FlatMap:
    """The file's map with f = 0. Its eigenvalues are those of the file's operator with its boundary conditions."""
    return _map(file, linear_part(file, comm, allow_slits), lambda x, u: 0.0, None, None)


def build(
    file: ProblemFile, comm: MPI.Comm, allow_slits: bool = False, varied: Mapping[str, float] | None = None
) -> Problem:
    """Build F and g on the file's mesh. `varied` has the value of each parameter to make a Constant.

    With a varied parameter, the `slopes` that the file states are ignored.
    """
    with file.at("equation"):
        if "f" not in file.formulas:
            raise InputError('f is missing. Add a line such as f = "9*u + atan(u)" under [equation]')
    linear = linear_part(file, comm, allow_slits, varied)
    V, names = linear.V, linear.names
    g = names.field("g")
    names.value("f", ufl.Coefficient(V))  # raises here, since within `_map` an error would get its line twice
    F = _map(file, linear, lambda _, u: names.value("f", u), None if varied else file.slopes, file.u_range)
    quadrature = F.state().space.quadrature
    if g is None:
        g = 0.0
    else:
        with file.at("equation", "g"):
            Field(g, V.mesh, "g").values(quadrature)
    if linear.conditions and linear.conditions.fluxes:
        inside = linear.operator.weighted(g * ufl.TestFunction(V)) * quadrature.measure()
        g = sum(linear.conditions.fluxes, inside)
    return Problem(F, g, tuple(names.constants.values()), linear.map)


def read_problem(
    path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD, set: Mapping[str, float | str] | None = None
) -> Problem:
    """Read a problem file, and return a `Problem`, whose attributes F, g and V describe it.

    Args:
        path: The problem file. Rank 0 reads it.
        comm: The communicator over which the mesh is distributed.
        set: Numbers or formulas that replace the values of some of the file's parameters, as with --set.

    Raises:
        InputError: If the file or its mesh has a mistake. The message says where.
    """
    overrides = {name: str(value) for name, value in (set or {}).items()}
    return build(read_file(as_path(path), overrides, comm), comm)
