"""PETSc options that apply to one object and leave nothing in the global database."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from ..errors import InputError

type Options = Mapping[str, Any]

DEFAULT_PREFIX = "lyapschmidt_"


@contextmanager
def using_options(prefix: str, options: Options | None, defaults: Options | None = None) -> Iterator[None]:
    """Hold options in the database for the length of a block. `defaults` yield to what is there already."""
    database = PETSc.Options(prefix)
    wanted = {name: value for name, value in (defaults or {}).items() if name not in database} | dict(options or {})
    earlier = {name: database.getString(name) for name in wanted if name in database}
    for name, value in wanted.items():
        database[name] = value
    try:
        yield
    except PETSc.Error as error:
        if not options:
            raise
        reason = str(error).strip().splitlines()[-1]
        raise InputError(f"PETSc refused the options {dict(options)}: {reason}") from error
    finally:
        for name in wanted:
            del database[name]
        for name, value in earlier.items():
            database[name] = value
