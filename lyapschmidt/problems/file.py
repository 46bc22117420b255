"""Reading a problem file, and refusing its mistakes before any mesh is made."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ..discrete.operator import AXES
from ..formulas.parser import CONSTANTS, MAX_NESTING, Formula, parse, suggestion
from ..formulas.typography import plain, spelt
from ..meshes.scripts import constants_in
from ..support.arguments import as_path
from ..support.errors import InputError
from .text import line_of, read_toml
from .unknowns import EQUATION_KEYS, NAME, Condition, Unknown, conditions_by_unknown, is_table_of_unknown, unknowns_of

#: The dimension of each built-in shape.
SHAPES = {"interval": 1, "rectangle": 2, "box": 3}
#: The kinds of cell that each may have, the default first.
CELLS = {"interval": ["interval"], "rectangle": ["triangle", "quadrilateral"], "box": ["tetrahedron", "hexahedron"]}
#: The name for all of the boundary, or all of the cells, that no other name covers.
REST = "rest"
MAX_DEGREE = 8
#: The most operations, and the deepest nesting, in a formula after its parameters that depend on x are substituted.
MAX_STEPS, _MAX_DEPTH = 3000, 2 * MAX_NESTING
#: The relative tolerance within which a number counts as an integer, since a formula such as 1/0.1 is rounded.
_INTEGER_RTOL = 1e-9

_KEYS = {
    "domain": ("mesh", *SHAPES, "cells", "cell", "degree", "refine", "allow_slits", "periodic", "map"),
    "parameters": (),
    "boundary": (),
    "equation": EQUATION_KEYS,
}
#: The section that each key belongs under.
_SECTIONS = {key: section for section, keys in _KEYS.items() for key in keys}
#: Common names for the unknown other than u. They get an error message of their own.
_UNKNOWNS = "T", "U", "phi", "psi", "theta"
_KINDS = {"dirichlet": "dirichlet = 0", "neumann": "neumann = 0", "robin": "robin = [3, 1]"}


def _advice_on_unknowns(section: str, key: str) -> str:
    """Advice for a user who has written an unknown, or its derivative, where it cannot stand."""
    if section.startswith("boundary"):
        return "A neumann or a robin condition may hold the values of the unknowns, and no derivative"
    if section == "parameters":
        return (
            "If it is a part of f or of the diffusion, write it out there, times a parameter that is 1 or 0 by region"
        )
    return {
        "g": "Add such terms to f, with the same sign: -Laplace(u) - f = g",
        "boundary": "For a flux that depends on it, use a neumann condition in [boundary]",
    }.get(key, "A number, or a formula in x, must stand here")


class ProblemFile:
    """A problem file whose keys, formulas and names have been checked.

    `overrides` replaces the values of some parameters by formulas, as --set does.
    """

    def __init__(self, path: Path, overrides: Mapping[str, str]) -> None:
        self.path = path
        self.overrides = {spelt(name.strip()): value for name, value in overrides.items()}
        tables, self.text = read_toml(path)
        self._check_keys(tables)
        self.domain = tables.get("domain", {})
        self.unknowns = unknowns_of(tables.get("equation", {}), self.at)
        self.shape = self._shape()
        self.parameters: dict[str, Formula | dict[str, Formula]] = {}
        """The formula of each parameter, or its formulas by region."""
        self.numbers: dict[str, float] = {}
        """The values of the parameters that do not depend on x."""
        self._sizes: dict[str, tuple[int, int]] = {}
        self._in_script = constants_in(self.mesh_path) if self.shape == "mesh" else []
        self._read_parameters(tables.get("parameters", {}))
        self.script_constants = {
            name: self.number("parameters", name, value)
            for name, value in self.overrides.items()
            if name in self._in_script
        }
        """The values that --set gives to the constants of a .geo file."""
        for unknown in self.unknowns:
            self._read_equation(unknown)
        self._check_weights()
        self.map = self._map()
        for unknown, entries in zip(
            self.unknowns, conditions_by_unknown(tables.get("boundary", {}), self.unknowns, self.at)
        ):
            unknown.conditions = {name: self._condition(name, *entry) for name, entry in entries.items()}
        self.periodic = self._periodic()
        self.slopes = self._ends(self.unknowns[0], "slopes")
        self.degree = self.whole(
            "degree", self.domain.get("degree", 2 if self.chooses_mesh and self.shape != "interval" else 1), 1
        )
        self.refine = self.whole("refine", self.domain.get("refine", 0), 0)
        with self.at("domain", "degree"):
            if self.degree > MAX_DEGREE:
                raise InputError(f"the degree is {self.degree}, and the limit is {MAX_DEGREE}")
        self.allow_slits = self.domain.get("allow_slits", False)
        with self.at("domain", "allow_slits"):
            if not isinstance(self.allow_slits, bool):
                raise InputError("this must be true or false, with no quotes")

    @property
    def is_system(self) -> bool:
        """Whether there are several unknowns."""
        return len(self.unknowns) > 1

    @property
    def moves(self) -> bool:
        """Whether a parameter may change the shape of the domain."""
        return bool({"map", *SHAPES} & set(self.keys_using(set(self.parameters))))

    @property
    def has_conditions(self) -> bool:
        """Whether [boundary] has any entry."""
        return any(unknown.conditions for unknown in self.unknowns)

    @property
    def names_parts(self) -> bool:
        """Whether the file may refer to regions of the mesh, or to named parts of its boundary."""
        named = any(set(unknown.conditions) - {REST} for unknown in self.unknowns)
        return named or any(isinstance(given, dict) for given in self.parameters.values())

    @property
    def allows_closed(self) -> bool:
        """Whether the mesh may have no boundary, which the file allows by a Neumann or Robin condition on `rest`."""
        return all(REST in z.conditions and z.conditions[REST].kind != "dirichlet" for z in self.unknowns)

    def _with_unknowns(self, derivatives: bool) -> list[str]:
        """The variables of a formula that may hold the unknowns."""
        return [*AXES, *(name for z in self.unknowns for name in [z.name, *z.derivatives * derivatives])]

    def _read_equation(self, unknown: Unknown) -> None:
        section, table, everything = unknown.section, unknown.table, self._with_unknowns(derivatives=True)
        for key in (key for key in ("f", "g", "boundary", "diffusion", "weight") if key in table):
            if key == "diffusion" and isinstance(rows := table[key], list):
                with self.at(section, key):
                    if not rows or not all(isinstance(row, list) and len(row) == len(rows) for row in rows):
                        raise InputError(
                            "a tensor is a square matrix, as in [[2, 0.5], [0.5, 1]], with points for decimals"
                        )
                unknown.tensor = [
                    [self._formula(section, key, entry, everything, True) for entry in row] for row in rows
                ]
            else:
                variables = everything if key in ("f", "diffusion") else list(AXES)
                unknown.formulas[key] = self._formula(
                    section, key, table[key], variables, key in ("f", "g", "diffusion")
                )
        unknown.u_range = self._ends(unknown, unknown.range_key)
        with self.at(section, "slopes"):
            if "slopes" in table and self.is_system:
                raise InputError("the slopes of a system are always computed. Remove this, or give a range")

    def _check_weights(self) -> None:
        def steps(unknown: Unknown) -> list[str]:
            weight = unknown.formulas.get("weight", parse("1"))
            return [str(float(token.text)) if token.kind == "number" else token.text for token, _ in weight.steps]

        first, *others = self.unknowns
        for unknown in (unknown for unknown in others if steps(unknown) != steps(first)):
            with self.at(unknown.section, "weight" * ("weight" in unknown.table)):
                own, its = (z.formulas["weight"].text if "weight" in z.formulas else "none" for z in (unknown, first))
                raise InputError(
                    f"the weight must be the same for all unknowns, and is {own} here but {its} for {first.name}. "
                    "Write the same formula in each table, or once under [equation]"
                )

    def _map(self) -> list[Formula]:
        """The formulas for the coordinates of a moved node, or none if the mesh stays."""
        given = self.domain.get("map", [])
        given = given if isinstance(given, list) else [given]
        return [self._formula("domain", "map", entry, list(AXES)) for entry in given]

    def _condition(self, name: str, section: str, entry: object) -> Condition:
        with self.at(section, name):
            if not isinstance(entry, dict) or len(entry) != 1:
                examples = ", ".join(f"{{ {example} }}" for example in _KINDS.values())
                raise InputError(f"a part has exactly one condition, in braces: {examples}")
            ((kind, value),) = entry.items()
            if kind == "periodic":
                raise InputError('periodic sides take no condition here. Write periodic = ["x"] under [domain]')
            if kind not in _KINDS:
                raise InputError(f"unknown condition {kind}.{suggestion(kind, _KINDS)} They are {', '.join(_KINDS)}")
        values = self.entries(section, name, value, 2, f"{{ {_KINDS[kind]} }}") if kind == "robin" else [value]
        is_flux = kind != "dirichlet"
        variables = self._with_unknowns(derivatives=False) if is_flux else list(AXES)
        return Condition(kind, [self._formula(section, name, value, variables, is_flux) for value in values], section)

    def _periodic(self) -> list[str]:
        axes = self.domain.get("periodic", [])
        with self.at("domain", "periodic"):
            if not isinstance(axes, list | str) or not all(axis in AXES for axis in axes):
                raise InputError('this must be a list of axes, as in periodic = ["x", "y"]')
        return list(axes)

    @contextmanager
    def at(self, section: str, key: str = "") -> Iterator[None]:
        """Prefix an `InputError` raised in the block with the file, the line and the key."""
        try:
            yield
        except InputError as error:
            if section == "parameters" and key in self.overrides:
                raise type(error)(f"--set {key}: {error}") from None
            where = f"[{section}] {key}".strip() if section else key
            raise type(error)(f"{self._place(section, key)}: {where}: {error}") from None

    def _place(self, section: str, key: str) -> str:
        """Return the file's name for a message, with the line of the key if that can be found."""
        number = line_of(self.text, section, key)
        return f"{self.path}, line {number}" if number else str(self.path)

    def _check_keys(self, tables: dict[str, Any]) -> None:
        for section, table in tables.items():
            with self.at(section) if isinstance(table, dict) else self.at("", section):
                if not isinstance(table, dict):
                    heading = _SECTIONS.get(section, "parameters")
                    raise InputError(f"this must stand under a heading such as [{heading}]")
                if section not in _KEYS:
                    hint = suggestion(section, _KEYS)
                    raise InputError(f"unknown section.{hint} The sections are {', '.join(_KEYS)}")
            known = _KEYS[section]  # empty where the user chooses the keys
            for key in table:
                if known and key not in known and not (section == "equation" and is_table_of_unknown(key, table[key])):
                    with self.at(section, key):
                        hint = f" It belongs under [{_SECTIONS[key]}]." if key in _SECTIONS else suggestion(key, known)
                        raise InputError(f"unknown key.{hint} The keys here are {', '.join(known)}")

    def _shape(self) -> str:
        """The key of [domain] that defines the domain: "mesh", "interval", "rectangle" or "box"."""
        with self.at("domain"):
            given = [key for key in ("mesh", *SHAPES) if key in self.domain]
            if len(given) != 1:
                found = f"has {' and '.join(given)}" if given else "is missing"
                raise InputError(f"the domain {found}. Give exactly one of mesh, interval, rectangle and box")
            shape = given[0]
        with self.at("domain", "cells"):
            if shape == "mesh" and "cells" in self.domain:
                raise InputError("a mesh file brings its own cells. Remove this, or use refine")
        with self.at("domain", "cell"):
            if "cell" in self.domain and shape == "mesh":
                raise InputError("a mesh file brings its own cells. Remove this")
            if "cell" in self.domain and self.domain["cell"] not in CELLS[shape]:
                kinds = " or ".join(f'"{kind}"' for kind in CELLS[shape])
                raise InputError(f"this is the kind of cell, which here is {kinds}. Their number is given as cells")
        return shape

    @property
    def mesh_path(self) -> Path:
        """The path of the mesh file, if the domain is given as one."""
        with self.at("domain", "mesh"):
            if not isinstance(name := self.domain["mesh"], str):
                raise InputError('this must be a file name in quotes, as in mesh = "domain.msh"')
            return self.path.parent / as_path(name.replace("\\", "/"))

    @property
    def chooses_mesh(self) -> bool:
        """Whether the mesh is left to the program."""
        return self.shape != "mesh" and "cells" not in self.domain

    def _read_parameters(self, table: dict[str, Any]) -> None:
        self._declared = [spelt(name) for name in table]
        for name in self.overrides:
            if name not in (known := [*self._declared, *self._in_script]):
                hint = suggestion(name, known) + f" It has: {', '.join(dict.fromkeys(known)) or 'none'}"
                raise InputError(f"--set {name}: {self.path} has no such parameter.{hint}")
        for name, value in zip(self._declared, table.values()):
            with self.at("parameters", name):
                if any(name == z.name and z.section != "equation" for z in self.unknowns):
                    raise InputError(
                        f"{name} is both a parameter and an unknown, with a table [equation.{name}]. Rename one"
                    )
                if name in (*AXES, *CONSTANTS, self.unknowns[0].name):
                    raise InputError(f"{name} already has a meaning in formulas. Choose another name")
                if name in self.parameters:
                    raise InputError("this is given twice, once as a Greek letter. Remove one")
                if not NAME.fullmatch(name):
                    raise InputError("a name is made of letters, digits and _, and starts with a letter")
            value = self.overrides.get(name, value)
            if isinstance(value, dict) and value:
                self.parameters[name] = {
                    region: self._formula("parameters", name, entry, list(AXES)) for region, entry in value.items()
                }
                continue
            formula = self._formula("parameters", name, value, list(AXES))
            if all(used in self.numbers for used in formula.names):
                with self.at("parameters", name):
                    self.numbers[name] = formula.value(self.numbers)
            self.parameters[name] = formula

    def _formula(self, section: str, key: str, value: Any, variables: list[str], integrates: bool = False) -> Formula:
        """Parse the value at a key, and check its names and size. With no `variables` it must stand for a number."""
        with self.at(section, key):
            if isinstance(value, dict) and section.startswith("equation"):
                example = "k = { core = 5, rest = 1 }"
                raise InputError(f"values by region go under [parameters], as in {example}. Use that name here")
            if isinstance(value, bool) or not isinstance(value, str | int | float):
                raise InputError(f"a number or a formula in quotes must stand here, not {str(value)[:60]}")
            if isinstance(value, float) and not math.isfinite(value):
                raise InputError(f"{value} is not finite")
            formula = parse(str(value))
            known = [*variables, *(self.parameters if variables else self.numbers)]
            formula.check_names(known, self._unknown_name_messages(section, key, varies=bool(variables)))
            if formula.integrates and not integrates:
                raise InputError(
                    "an integral or a mean may stand only in f, g, the diffusion and a flux. Write it out there"
                )
            steps, depth = self._expanded_size(formula)
            if steps > MAX_STEPS or depth > _MAX_DEPTH:
                raise InputError(
                    f"with its parameters written out, the formula is too long or too deeply nested: the limits are "
                    f"{MAX_STEPS} operations and {_MAX_DEPTH} levels"
                )
            if section == "parameters":
                others, deepest = self._sizes.get(key, (0, 0))  # from the parameter's other regions
                is_number = all(name in self.numbers for name in formula.names)  # numbers merge into one Function
                self._sizes[key] = max(others + steps * (not is_number), 1), max(deepest, depth)
            return formula

    def _unknown_name_messages(self, section: str, key: str, varies: bool) -> dict[str, str]:
        """Error messages for particular names that may be unknown at this key. Later entries replace earlier ones."""
        reasons: dict[str, str] = {}
        if key == "f" and section == "equation":
            advice = "The unknown is called u, unless its table names it, as in [equation.{}]"
            reasons |= {name: f"unknown name {name}. {advice.format(name)}" for name in _UNKNOWNS}
        if varies:
            reasons["r"] = "unknown name r. The coordinates are x, y and z: for a radius, write x"
        reasons |= {name: f"{name} is defined further down, or by itself. Move it up" for name in self._declared}
        for name in [*AXES, *self.parameters]:
            reasons[name] = f"{name} varies over the domain, and a number must stand here"
        for name in (z for z in self._with_unknowns(derivatives=True) if z not in (*AXES, *self._declared)):
            reasons[name] = f"{name} cannot appear in {key}. {_advice_on_unknowns(section, key)}"
        return reasons

    def _expanded_size(self, formula: Formula) -> tuple[int, int]:
        """The number of operations and the depth of a formula after its parameters that depend on x are substituted."""
        sizes = [self._sizes[name] for name in formula.names if name in self._sizes and name not in self.numbers]
        steps = len(formula.steps) + sum(count for count, _ in sizes)
        return steps, formula.depth + max((depth for _, depth in sizes), default=0)

    def number(self, section: str, key: str, value: Any) -> float:
        """Evaluate the value at a key, which must be a number or a formula that does not depend on x."""
        formula = self._formula(section, key, value, [])
        with self.at(section, key):
            return float(formula.value(self.numbers))

    def whole(self, key: str, value: Any, least: int) -> int:
        """Evaluate the value at a key of [domain], which must be an integer no smaller than `least`."""
        number = self.number("domain", key, value)
        with self.at("domain", key):
            if abs(number - round(number)) > _INTEGER_RTOL * abs(number) or number < least:
                raise InputError(f"this must be a whole number of at least {least}, not {number:g}")
        return round(number)

    def entries(self, section: str, key: str, value: Any, count: int, example: str) -> list[Any]:
        """Return the value at a key if it is a list of `count` entries, and otherwise raise with the example."""
        with self.at(section, key):
            if not isinstance(value, list) or len(value) != count:
                comma = isinstance(value, list) and len(value) > count
                hint = ". For a decimal number use a point, not a comma" * comma
                raise InputError(f"a list of {count} must stand here, as in {key} = {example}{hint}")
        return value

    def _end(self, section: str, key: str, value: object) -> float:
        """Evaluate one end of an interval: a number, a formula, or an infinity, with or without quotes."""
        word = plain(str(value)).replace("∞", "inf").replace(" ", "")
        if word.lstrip("+-") == "inf" and (isinstance(value, float) or "inf" not in self.parameters):
            return -math.inf if word.startswith("-") else math.inf
        return self.number(section, key, value)

    def _ends(self, unknown: Unknown, key: str) -> tuple[float, float] | None:
        """The interval at the key of an unknown's slopes or range, or None if the file gives none."""
        if key not in unknown.table:
            return None
        section = unknown.section
        lo, hi = (self._end(section, key, end) for end in self.entries(section, key, unknown.table[key], 2, "[-1, 2]"))
        with self.at(section, key):
            if key == "slopes" and hi == math.inf:
                raise InputError("the upper slope must be finite. Where df/du has no upper bound, set u_range")
            if lo > hi or hi == -math.inf or (lo == hi and key != "slopes"):
                raise InputError(f"the lower end must come first, but this is [{lo:g}, {hi:g}]")
        return lo, hi

    def dependents(self, parameter: str) -> set[str]:
        """The names of this parameter and of all the parameters that depend on it, directly or not."""
        names = {parameter}
        for name, given in self.parameters.items():
            formulas = given.values() if isinstance(given, dict) else [given]
            if any(names & set(formula.names) for formula in formulas):
                names.add(name)
        return names

    def keys_using(self, names: set[str]) -> list[str]:
        """The keys of [domain] and [equation] that use any of these names, and "boundary" if a condition does."""

        def uses(value: Any) -> bool:
            if isinstance(value, list):
                return any(map(uses, value))
            with suppress(InputError):  # which is raised in its place when the value is read
                return isinstance(value, str) and bool(names & set(parse(value).names))
            return False

        entries = [entry for table in (self.domain, *(z.table for z in self.unknowns)) for entry in table.items()]
        keys = [key for key, value in entries if key not in ("mesh", "cell", "periodic") and uses(value)]
        conditions = (condition for unknown in self.unknowns for condition in unknown.conditions.values())
        in_conditions = {name for condition in conditions for formula in condition.formulas for name in formula.names}
        return [*keys, "boundary"] if names & in_conditions else keys

    def caveats(self) -> list[str]:
        """Warnings about unused parameters that look like mistakes: one given with --set, or one named like a key."""
        caveats = []
        for name in (name for name in self.parameters if not self.keys_using(self.dependents(name))):
            if name in self.script_constants:
                continue
            if name in self.overrides:
                caveats.append(f"--set {name} has no effect: nothing in {self.path} uses that parameter.")
            elif name in _SECTIONS:
                place = self._place("parameters", name)
                hint = f"Does it belong under [{_SECTIONS[name]}]?"
                caveats.append(f"{place}: the parameter {name} is never used. {hint}")
        return caveats
