"""The problem file: reading it, and refusing what is wrong in it before any work is done."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..formulas.parser import CONSTANTS, FUNCTIONS, MAX_NESTING, Formula, parse, spelt, suggestion
from .text import read_toml

#: The dimension of each built-in shape.
SHAPES = {"interval": 1, "rectangle": 2, "box": 3}
AXES = ("x", "y", "z")
MAX_DEGREE = 8
#: The most operations in a formula once its parameters that depend on x are written out.
MAX_STEPS = 3000

_KEYS = {
    "domain": ("mesh", *SHAPES, "cells", "degree", "refine", "allow_slits"),
    "parameters": (),
    "equation": ("f", "g", "slopes", "u_range", "boundary", "diffusion"),
}


class ProblemFile:
    """A problem file whose keys, formulas and names have been checked."""

    def __init__(self, path: Path, overrides: Mapping[str, str]) -> None:
        self.path, self.overrides = path, {spelt(name.strip()): value for name, value in overrides.items()}
        tables, self.text = read_toml(path)
        self._check_keys(tables)
        self.domain, self._equation = tables["domain"], tables.get("equation", {})
        self.parameters: dict[str, Formula] = {}
        self.numbers: dict[str, float] = {}
        """The parameters that do not depend on x."""
        self._sizes: dict[str, tuple[int, int]] = {}
        self._read_parameters(tables.get("parameters", {}))
        self.formulas = {
            key: self._formula("equation", key, self._equation[key], [*AXES, *"u" * (key == "f")])
            for key in ("f", "g", "boundary", "diffusion")
            if key in self._equation
        }
        self.slopes, self.u_range = self._ends("slopes"), self._ends("u_range")
        self.degree = self.whole("degree", self.domain.get("degree", 1), 1)
        self.refine = self.whole("refine", self.domain.get("refine", 0), 0)
        with self.at("domain", "degree"):
            if self.degree > MAX_DEGREE:
                raise InputError(f"the degree is {self.degree}, and the limit is {MAX_DEGREE}")
        self.allow_slits = self.domain.get("allow_slits", False)
        with self.at("domain", "allow_slits"):
            if not isinstance(self.allow_slits, bool):
                raise InputError("this must be true or false, with no quotes")

    @contextmanager
    def at(self, section: str, key: str = "") -> Iterator[None]:
        """Prefix an error in the block with the file, the line and the key."""
        try:
            yield
        except InputError as error:
            if section == "parameters" and key in self.overrides:
                raise type(error)(f"--set {key}: {error}") from None
            where = f"[{section}] {key}".strip() if section else key
            raise type(error)(f"{self.path}{self._line(section, key)}: {where}: {error}") from None

    def _line(self, section: str, key: str) -> str:
        inside = ""
        for number, line in enumerate(self.text.split("\n"), start=1):
            if header := re.match(r"\s*\[+\s*([^\[\],]*?)\s*\]+\s*(#.*)?$", line):
                inside = header[1]
            if inside == section and (not key or spelt(line.partition("=")[0].strip(" \t\"'")) == spelt(key)):
                return f", line {number}"
        return ""

    def _check_keys(self, tables: dict[str, Any]) -> None:
        homes = {key: section for section, keys in _KEYS.items() for key in keys}
        for section, table in tables.items():
            with self.at(section) if isinstance(table, dict) else self.at("", section):
                if not isinstance(table, dict):
                    raise InputError(f"this must stand under a heading such as [{homes.get(section, 'parameters')}]")
                if section not in _KEYS:
                    raise InputError(
                        f"unknown section.{suggestion(section, _KEYS)} The sections are {', '.join(_KEYS)}"
                    )
            for key in table if (known := _KEYS[section]) else ():
                with self.at(section, key):
                    if key not in known:
                        hint = f" It belongs under [{homes[key]}]." if key in homes else suggestion(key, known)
                        raise InputError(f"unknown key.{hint} The keys here are {', '.join(known)}")
        with self.at("domain"):
            given = [key for key in ("mesh", *SHAPES) if key in tables.get("domain", {})]
            if len(given) != 1:
                found = f"has {' and '.join(given)}" if given else "is missing"
                raise InputError(f"the domain {found}. Give exactly one of mesh, interval, rectangle and box")
            self.shape = given[0]
            if self.shape != "mesh" and "cells" not in tables["domain"]:
                raise InputError(f"cells is missing. Add a line such as cells = {[32] * SHAPES[self.shape]}")
        with self.at("domain", "cells"):
            if self.shape == "mesh" and "cells" in tables["domain"]:
                raise InputError("a mesh file brings its own cells. Remove this, or use refine")

    def _read_parameters(self, table: dict[str, Any]) -> None:
        self._declared = [spelt(name) for name in table]
        for name in self.overrides:
            if name not in self._declared:
                hint = suggestion(name, self._declared) + f" It has: {', '.join(self._declared) or 'none'}"
                raise InputError(f"--set {name}: {self.path} has no such parameter.{hint}")
        for name, value in zip(self._declared, table.values()):
            with self.at("parameters", name):
                if name in (*AXES, "u", *CONSTANTS, *FUNCTIONS):
                    raise InputError(f"{name} already has a meaning in formulas. Choose another name")
                if name in self.parameters:
                    raise InputError("this is given twice, once as a Greek letter. Remove one")
                if not re.fullmatch(r"[^\W\d]\w*", name):
                    raise InputError("a name is made of letters, digits and _, and starts with a letter")
            formula = self._formula("parameters", name, self.overrides.get(name, value), list(AXES))
            if all(used in self.numbers for used in formula.names):
                with self.at("parameters", name):
                    self.numbers[name] = formula.value(self.numbers)
            self.parameters[name] = formula

    def _formula(self, section: str, key: str, value: Any, variables: list[str]) -> Formula:
        with self.at(section, key):
            if isinstance(value, bool) or not isinstance(value, str | int | float):
                raise InputError(f"a number or a formula in quotes must stand here, not {str(value)[:60]}")
            if isinstance(value, float) and not math.isfinite(value):
                raise InputError(f"{value} is not finite")
            formula = parse(str(value))
            known = [*variables, *(self.parameters if variables else self.numbers)]
            forbidden = {name: f"{name} is defined further down, or by itself. Move it up" for name in self._declared}
            forbidden |= {
                name: f"{name} varies over the domain, and a number must stand here"
                for name in [*AXES, *self.parameters]
            }
            forbidden["u"] = f"u may appear only in f, not in {key}. Move the terms with u into f: -Laplace(u) - f = g"
            formula.check_names(known, forbidden)
            sizes = [self._sizes[name] for name in formula.names if name in self._sizes and name not in self.numbers]
            steps, depth = (
                len(formula.steps) + sum(s for s, _ in sizes),
                formula.depth + max((d for _, d in sizes), default=0),
            )
            if steps > MAX_STEPS or depth > 2 * MAX_NESTING:
                raise InputError(
                    f"with its parameters written out, the formula is too long or too deeply nested: the limits are "
                    f"{MAX_STEPS} operations and {2 * MAX_NESTING} levels"
                )
            if section == "parameters":
                self._sizes[key] = steps, depth
            return formula

    def number(self, section: str, key: str, value: Any) -> float:
        """A number, or the value of a formula that stands for one."""
        formula = self._formula(section, key, value, [])
        with self.at(section, key):
            return float(formula.value(self.numbers))

    def whole(self, key: str, value: Any, least: int) -> int:
        """A whole number in [domain]."""
        number = self.number("domain", key, value)
        with self.at("domain", key):
            if abs(number - round(number)) > 1e-9 * abs(number) or number < least:
                raise InputError(f"this must be a whole number of at least {least}, not {number:g}")
        return round(number)

    def entries(self, section: str, key: str, value: Any, count: int, example: str) -> list[Any]:
        """A list of a given length."""
        with self.at(section, key):
            if not isinstance(value, list) or len(value) != count:
                comma = isinstance(value, list) and len(value) > count
                hint = ". For a decimal number use a point, not a comma" * comma
                raise InputError(f"a list of {count} must stand here, as in {key} = {example}{hint}")
        return value

    def _ends(self, key: str) -> tuple[float, float] | None:
        if key not in self._equation:
            return None
        lo, hi = (
            self.number("equation", key, end)
            for end in self.entries("equation", key, self._equation[key], 2, "[-1, 2]")
        )
        with self.at("equation", key):
            if lo > hi or (lo == hi and key == "u_range"):
                raise InputError(f"the lower end must come first, but this is [{lo:g}, {hi:g}]")
        return lo, hi

    def dependents(self, parameter: str) -> set[str]:
        """The parameter, and those defined from it."""
        names = {parameter}
        for name, formula in self.parameters.items():
            names |= {name} if names & set(formula.names) else set()
        return names

    def fixed_parts_using(self, names: set[str]) -> list[str]:
        """The keys, other than f, g and slopes, whose values use any of these parameters."""

        def uses(value: Any) -> bool:
            if isinstance(value, list):
                return any(map(uses, value))
            return isinstance(value, str) and bool(names & set(parse(value).names))

        entries = {**self.domain, **self._equation}
        return [key for key, value in entries.items() if key not in ("mesh", "f", "g", "slopes") and uses(value)]
