"""PETSc options that apply to one object and leave nothing in the global database."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from petsc4py import PETSc

from ..support.compat import option_was_read
from ..support.errors import InputError

type Options = Mapping[str, str | float | bool | None]

DEFAULT_PREFIX = "lyapschmidt_"
#: For the objects that no option may change, such as those that count eigenvalues.
OWN_PREFIX = "unconfigured_lyapschmidt_"


def in_database(prefix: str) -> bool:
    """Whether PETSc's database has an option with this prefix."""
    return any(name.startswith(prefix) for name in PETSc.Options().getAll())


def never_read(prefix: str, options: Options | None) -> list[str]:
    """Those of the options in the database that nothing has asked for."""
    return [name for name in options or () if not option_was_read(prefix + name)]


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


def for_preconditioner(options: Options | None) -> Options:
    """Those of a solver's options that are not for its KSP."""
    return {name: value for name, value in (options or {}).items() if not name.startswith("ksp_")}


def for_ksp(options: Options | None) -> Options:
    """The others."""
    return {name: value for name, value in (options or {}).items() if name.startswith("ksp_")}
