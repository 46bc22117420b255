"""From a checked problem file to a mesh, a map and a right-hand side."""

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
from ..support.arguments import as_path
from ..support.errors import InputError, MeshError
from ..support.parallel import on_root, warn_all
from .conditions import Conditions, conditions_of
from .domain import domain_of
from .file import ProblemFile
from .names import Names

type Ends = tuple[float, float]


def read_file(path: Path, overrides: Mapping[str, str], comm: MPI.Comm) -> ProblemFile:
    """Read and check the file on rank 0, and share it."""
    file = on_root(comm, lambda: ProblemFile(path, overrides))
    for doubt in file.doubts():
        warn_all(comm, doubt)
    return file


@dataclass(frozen=True)
class Problem:
    """A problem file's equation, on its mesh."""

    F: FlatMap
    g: Value | ufl.Form
    parameter: fem.Constant | None = field(default=None, repr=False)
    """The Constant that a diagram is to vary."""

    @property
    def V(self) -> fem.FunctionSpace:
        """The function space."""
        return self.F.V


def varied_parameter(file: ProblemFile, name: str) -> str:
    """The name of a parameter that a diagram can vary, or an error."""
    name = spelt(name)
    if name not in file.numbers:
        varying = (
            'It varies over the domain: define it from a number, as in k = { core = "p", rest = 1 }, and vary that.'
        )
        hint = varying if name in file.parameters else suggestion(name, file.numbers).strip()
        raise InputError(f"--parameter {name}: {file.path} has no such number in [parameters]. {hint}".strip())
    if parts := file.fixed_parts_using(file.dependents(name)):
        raise InputError(
            f"--parameter {name}: a diagram cannot vary {parts[0]}, which depends on it too. Give {parts[0]} "
            "a parameter of its own, or solve at each value with --set"
        )
    return name


@dataclass(frozen=True)
class LinearPart:
    """All of a file but f and g, on its mesh."""

    V: fem.FunctionSpace
    names: Names
    operator: Operator
    """With no fixed dofs yet: those are the conditions'."""
    conditions: Conditions | None


def linear_part(
    file: ProblemFile, comm: MPI.Comm, allow_slits: bool = False, varied: tuple[str, float] | None = None
) -> LinearPart:
    """`varied` names a parameter to make a Constant, with its first value."""
    domain = domain_of(file, comm, allow_slits)
    V, names = fem.functionspace(domain.mesh, ("Lagrange", file.degree)), Names(file, domain, varied)
    diffusion, weight = names.diffusion(), names.field("weight")
    with placed_errors(file):
        operator = Operator.checked(V, diffusion, None, weight, file.periodic)
    conditions = conditions_of(file, domain, V, names, operator) if file.conditions else None
    if conditions and conditions.robin:
        operator = replace(operator, form=Added(sum(conditions.robin)))
    return LinearPart(V, names, operator, conditions)


@contextmanager
def placed_errors(file: ProblemFile) -> Iterator[None]:
    """Give an error of the map the line of the key at fault."""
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
    with placed_errors(file):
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
    """The map with f = 0, which has the file's eigenvalues."""
    return _map(file, linear_part(file, comm, allow_slits), lambda x, u: 0.0, None, None)


def build(
    file: ProblemFile, comm: MPI.Comm, allow_slits: bool = False, varied: tuple[str, float] | None = None
) -> Problem:
    """The map and g. With a varied parameter, stated slopes lapse."""
    with file.at("equation"):
        if "f" not in file.formulas:
            raise InputError('f is missing. Add a line such as f = "9*u + atan(u)" under [equation]')
    linear = linear_part(file, comm, allow_slits, varied)
    V, names, g = linear.V, linear.names, linear.names.field("g")
    names.value("f", ufl.Coefficient(V))  # so that its errors are placed once
    F = _map(file, linear, lambda _, u: names.value("f", u), None if varied else file.slopes, file.u_range)
    quadrature = F.state().space.quadrature
    if g is not None:
        with file.at("equation", "g"):
            Field(g, V.mesh, "g").values(quadrature)
    if linear.conditions and linear.conditions.fluxes:
        inside = linear.operator.weighted((0.0 if g is None else g) * ufl.TestFunction(V)) * quadrature.measure()
        g = sum(linear.conditions.fluxes, inside)
    return Problem(F, 0.0 if g is None else g, names.constant)


def read_problem(
    path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD, set: Mapping[str, float | str] | None = None
) -> Problem:
    """The map `F`, the right-hand side `g` and the space `V` that a problem file describes.

    Args:
        path: The file. Rank 0 reads it.
        comm: The ranks that share the mesh.
        set: Numbers or formulas for some of the file's parameters, as with --set.
    """
    overrides = {name: str(value) for name, value in (set or {}).items()}
    return build(read_file(as_path(path), overrides, comm), comm)
