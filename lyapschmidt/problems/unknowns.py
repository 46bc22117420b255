"""The unknowns of a problem file, and which of its tables belong to each."""

import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

from ..discrete.components import MOST_UNKNOWNS
from ..discrete.operator import AXES
from ..formulas.parser import CONSTANTS, Formula, suggestion
from ..formulas.typography import spelt
from ..support.errors import InputError

#: The keys of [equation], and of each unknown's table. `range` is another name for `u_range`.
EQUATION_KEYS = "f", "g", "slopes", "u_range", "range", "boundary", "diffusion", "weight"
NAME = re.compile(r"[^\W\d]\w*")

type Locator = Callable[..., AbstractContextManager[None]]
"""Takes a section and a key, and prefixes an error in its block with their line."""


@dataclass(frozen=True)
class Condition:
    """One entry of [boundary]."""

    kind: str
    formulas: list[Formula]
    section: str


@dataclass
class Unknown:
    """An unknown with its equation and its boundary conditions."""

    name: str
    section: str
    """The heading of its table."""
    table: dict[str, Any]
    formulas: dict[str, Formula] = field(default_factory=dict)
    tensor: list[list[Formula]] | None = None
    """The entries of its diffusion, if that is given as a matrix."""
    u_range: tuple[float, float] | None = None
    conditions: dict[str, Condition] = field(default_factory=dict)
    """By the name of the part of the boundary."""

    @property
    def range_key(self) -> str:
        """The key, "u_range" or "range", under which the unknown's range is given, or would be."""
        for key in ("u_range", "range"):
            if key in self.table:
                return key
        return "u_range" if self.section == "equation" else "range"

    @property
    def derivatives(self) -> list[str]:
        """The names of its first derivatives."""
        return [f"{self.name}_{axis}" for axis in AXES]


def is_table_of_unknown(key: str, value: object) -> bool:
    """Say whether an entry of [equation] is an unknown's table, and not a mistaken value of one of its own keys."""
    return isinstance(value, dict) and (key not in EQUATION_KEYS or "f" in value)


def unknowns_of(equation: dict[str, Any], at: Locator) -> list[Unknown]:
    """Return the unknowns in the order of their tables. With no such table there is one, which is called u."""
    tables = {key: value for key, value in equation.items() if is_table_of_unknown(key, value)}
    unknowns = [] if tables else [Unknown("u", "equation", equation)]
    for key in (key for key in equation if tables and key not in (*tables, "weight")):
        with at("equation", key):
            raise InputError(
                f"each unknown has its own table here. Move this under one, such as [equation.{next(iter(tables))}]"
            )
    for key, table in tables.items():
        with at(section := f"equation.{key}"):
            name = spelt(key.strip())
            if not NAME.fullmatch(name):
                raise InputError("the name of an unknown is made of letters, digits and _, and starts with a letter")
            if name in (*AXES, *CONSTANTS) or any(
                name in (z.name, *z.derivatives) or z.name in (f"{name}_{a}" for a in AXES) for z in unknowns
            ):
                raise InputError(f"{name} already has a meaning in formulas. Choose another name for this unknown")
            if len(unknowns) == MOST_UNKNOWNS:
                raise InputError(f"a system may have at most {MOST_UNKNOWNS} unknowns")
        for own in (own for own in table if own not in EQUATION_KEYS):
            with at(section, own):
                hint = f" The condition on a part of the boundary goes under [boundary.{key}]." * isinstance(
                    table[own], dict
                )
                raise InputError(
                    f"unknown key.{hint or suggestion(own, EQUATION_KEYS)} The keys here are {', '.join(EQUATION_KEYS)}"
                )
        shared = {"weight": equation["weight"]} if "weight" in equation and "weight" not in tables else {}
        with at(section, "weight"):
            if shared and "weight" in table:
                raise InputError("the weight is given under [equation] too. It is the same for all unknowns: keep one")
        unknowns.append(Unknown(name, section, shared | table))
    for unknown in unknowns:
        with at(unknown.section, "range"):
            if "range" in unknown.table and "u_range" in unknown.table:
                raise InputError("range and u_range are the same thing. Keep one")
    return unknowns


def conditions_by_unknown(
    boundary: dict[str, Any], unknowns: list[Unknown], at: Locator
) -> list[dict[str, tuple[str, Any]]]:
    """Return for each unknown the entry of each part of the boundary, with its section.

    An unknown's own entry for a part takes the place of that for all.
    """
    names, own = [unknown.name for unknown in unknowns], dict[str, dict[str, tuple[str, Any]]]()
    shared = {}
    for key, entry in boundary.items():
        name = spelt(key.strip())
        if not isinstance(entry, dict) or not (
            any(isinstance(z, dict) for z in entry.values()) or (name in names and not entry)
        ):
            shared[key] = "boundary", entry
            continue
        with at(section := f"boundary.{key}"):
            if name not in names:
                raise InputError(
                    f"{name} is no unknown.{suggestion(name, names)} They are {', '.join(names)}. For a further one, "
                    f"add a table [equation.{name}]"
                )
            if name in own:
                raise InputError("this is given twice, once as a Greek letter. Join the two tables")
        own[name] = {part: (section, condition) for part, condition in entry.items()}
    return [shared | own.get(name, {}) for name in names]
