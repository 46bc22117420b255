"""Building the mesh, the map F and the right-hand side g from a checked problem file."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import ufl
from dolfinx import fem

from ..discrete.fields import Field
from ..discrete.operator import Added, Operator
from ..flat_map.map import FlatMap
from ..flat_map.terms import Terms
from ..formulas.parser import Value, suggestion
from ..formulas.typography import spelt
from ..meshes.motion import PointMap
from ..meshes.scripts import constants_in
from ..support.arguments import as_path
from ..support.errors import InputError, MeshError
from ..support.parallel import on_root, warn_all
from .conditions import conditions_of, is_singular_neumann
from .domain import domain_of
from .file import SHAPES, ProblemFile
from .names import Names
from .residual import residual_terms, why_not_semilinear
from .shape import apply_map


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
    """The map that places the nodes of the mesh, if the `parameters` move them."""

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


@contextmanager
def _located_errors(file: ProblemFile) -> Iterator[None]:
    """Prefix an `InputError` from building the operator or the map with the line of the key at fault."""
    try:
        yield
    except InputError as error:
        unknown, key = file.unknowns[error.unknown or 0], error.part or "f"
        section = unknown.section if error.unknown is not None or key == "weight" or not file.is_system else "equation"
        if isinstance(error, MeshError) or key == "periodic":
            section, key = "domain", file.shape if isinstance(error, MeshError) else key
        elif key == "boundary" and file.has_conditions:
            section, key = "boundary", ""
        elif key == "u_range":
            key = unknown.range_key
        with file.at(section, "" if file.is_system and section == "equation" else key):
            raise


def _for_the_map(values: list[Any]) -> Any:
    """Return the one unknown's value, or a system's list."""
    return values if len(values) > 1 else values[0]


class _Builder:
    """Builds the map on the file's mesh. `varied` has the value of each parameter to make a Constant. Collective."""

    def __init__(self, file: ProblemFile, comm: MPI.Comm, allow_slits: bool, varied: Mapping[str, float]) -> None:
        self._file, domain = file, domain_of(file, comm, allow_slits)
        self.map = apply_map(file, domain, varied)
        self.names = names = Names(file, domain, varied)
        self.V = names.V
        self.diffusions = list(map(names.diffusion, file.unknowns))
        with _located_errors(file):
            self.operator = Operator.checked(self.V, None, None, names.weight, file.periodic)
        names.sources_must_balance = is_singular_neumann(file, domain, self.operator)
        self.conditions = conditions_of(file, domain, self.V, names, self.operator) if file.has_conditions else None

    def flat_map(self, f: list[Value], linear: bool, slopes: tuple[float, float] | None = None) -> FlatMap:
        """Return the map with these f. If it is to be `linear`, it has no fluxes that hold an unknown, and no range."""
        file, names, conditions, diffusions = self._file, self.names, self.conditions, self.diffusions
        robin, fluxes = (conditions.robin, conditions.fluxes * (not linear)) if conditions else ([], [])
        unknowns = tuple(unknown.name for unknown in file.unknowns if file.is_system)
        terms = Terms(names.u, sum(fluxes) if fluxes else None)
        if reason := why_not_semilinear(names, f, diffusions):
            terms, diffusions = residual_terms(file, names, replace(terms, reason=reason), f, diffusions, robin)
            f, robin, slopes = [0.0] * len(f), [], None
        values = [None if conditions else names.value(unknown, "boundary") for unknown in file.unknowns]
        ranges = [None if linear else unknown.u_range for unknown in file.unknowns]
        with _located_errors(file):
            return FlatMap(
                self.V,
                lambda x, u: _for_the_map(f),
                slopes,
                u_range=_for_the_map(ranges),
                boundary=[0.0 if z is None else z for z in values] if unknowns and not conditions else values[0],
                diffusion=_for_the_map(diffusions),
                bcs=conditions.dirichlet if conditions else None,
                operator=Added(sum(robin)) if robin else None,
                weight=names.weight,
                periodic=file.periodic,
                names=unknowns,
                terms=terms,
            )


def linear_map(file: ProblemFile, comm: MPI.Comm, allow_slits: bool = False) -> FlatMap:
    """The file's map with f = 0. Its eigenvalues are those of the file's operator with its boundary conditions."""
    builder = _Builder(file, comm, allow_slits, {})
    for unknown, diffusion in zip(file.unknowns, builder.diffusions):
        with file.at(unknown.section, "diffusion"):
            if builder.names.varies_with_u(diffusion):
                raise InputError("this depends on an unknown, so there is no linear operator. A solution has its modes")
    builder.names.integrals.clear()
    return builder.flat_map([0.0] * len(file.unknowns), linear=True)


def build(
    file: ProblemFile, comm: MPI.Comm, allow_slits: bool = False, varied: Mapping[str, float] | None = None
) -> Problem:
    """Build F and g on the file's mesh. `varied` has the value of each parameter to make a Constant.

    With a varied parameter, the `slopes` that the file states are ignored.
    """
    for unknown in (unknown for unknown in file.unknowns if "f" not in unknown.formulas):
        with file.at(unknown.section):
            line = f'f = "9*{unknown.name} + atan({unknown.name})"'
            cause = f"{unknown.name} has no equation, since " * (unknown.section != "equation")
            raise InputError(f"{cause}f is missing. Add a line such as {line} under [{unknown.section}]")
    builder = _Builder(file, comm, allow_slits, varied or {})
    V, names = builder.V, builder.names
    sources = [0.0 if (z := names.field(unknown, "g")) is None else z for unknown in file.unknowns]
    f: list[Value] = [0.0 if (z := names.value(unknown, "f")) is None else z for unknown in file.unknowns]
    for number, source in enumerate(sources):
        if names.varies_with_u(source):  # an integral that can change belongs to the residual
            f[number], sources[number] = f[number] + source, 0.0
    F = builder.flat_map(f, linear=False, slopes=None if varied else file.slopes)
    quadrature = F.state().space.quadrature
    for unknown, source in zip(file.unknowns, sources):
        with file.at(unknown.section, "g"):
            Field(source, V.mesh, "g").values(quadrature)
    g = ufl.as_vector(sources) if file.is_system else sources[0]
    if builder.conditions and builder.conditions.loads:
        inside = builder.operator.weighted(ufl.inner(g, ufl.TestFunction(V))) * quadrature.measure()
        g = sum(builder.conditions.loads, inside)
    return Problem(F, g, tuple(names.constants.values()), builder.map)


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
