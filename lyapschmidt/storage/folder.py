"""Writing a set of files into a folder so that a failure, or a kill, leaves the earlier set whole."""

import contextlib
import fcntl
import itertools
import json
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from ..support.errors import OutputError

_STAGE = ".lyapschmidt-writing"


@dataclass(frozen=True)
class Layout:
    """One kind of set of files."""

    index: str
    """The JSON file that lists the set."""
    names: tuple[str, ...]
    """The files that a set usually has."""
    recover: Callable[[Path], Iterable[str]]
    """The files of the set in a folder, as the other files tell them, for when the index is damaged or gone."""


@contextlib.contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except OutputError:
        raise
    except (OSError, ValueError) as error:
        reason = (
            "a file has that name" if isinstance(error, FileExistsError) else getattr(error, "strerror", None) or error
        )
        raise OutputError(f"cannot write to the folder {folder}: {reason}. Choose another, or make room") from error


@contextlib.contextmanager
def _exclusive(folder: Path) -> Iterator[None]:
    """Create the folder, wait for other writers, and undo what a killed one left."""
    folder.mkdir(parents=True, exist_ok=True)
    handle = os.open(folder, os.O_RDONLY)
    try:
        with contextlib.suppress(OSError):  # some network file systems have no locks
            fcntl.flock(handle, fcntl.LOCK_EX)
        _undo(folder)
        yield
    finally:
        os.close(handle)


def _earlier_files(folder: Path, layout: Layout) -> set[str]:
    """The files of the set that is there."""
    damage = OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError
    start = b""
    with contextlib.suppress(*damage):
        start = (folder / layout.index).read_bytes()
        listing = json.loads(start)
        if listing["format"].startswith("lyapschmidt"):
            return {name for name in listing["files"] if name == Path(name).name}
    with contextlib.suppress(*damage):
        return {name for name in layout.recover(folder) if name == Path(name).name}
    return set(layout.names) if re.match(rb"\W*format\W*lyapschmidt", start) else set()


def _refuse_foreign(folder: Path, layout: Layout, names: Iterable[str]) -> None:
    for name in sorted(set(names) - _earlier_files(folder, layout)):
        if os.path.lexists(folder / name):
            raise OutputError(f"{folder / name} is not one of lyapschmidt's results. Move it, or choose another folder")


def check_writable(folder: Path, layout: Layout) -> None:
    """Raise now if the files could not be written later, or would replace something else."""
    with _explained(folder), _exclusive(folder):
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"\0")
        _refuse_foreign(folder, layout, layout.names)


def unused_folder(folder: Path, layout: Layout) -> Path:
    """Where an interrupted result goes: the folder itself, or one inside it if that would replace anything."""
    others = (folder / ("interrupted" if number == 1 else f"interrupted-{number}") for number in itertools.count(1))
    with _explained(folder):
        return next(
            place
            for place in itertools.chain([folder], others)
            if not place.is_file() and not any(os.path.lexists(place / name) for name in layout.names)
        )


def _undo(folder: Path) -> None:
    """If a set was moved in only in part, put the earlier one back. Then clear the stage."""
    stage = folder / _STAGE
    with contextlib.suppress(FileNotFoundError, NotADirectoryError, json.JSONDecodeError):
        moving = json.loads((stage / "moving").read_text())
        if (stage / "new" / moving[-1]).exists():
            for name in moving:
                if (stage / "old" / name).exists():
                    shutil.copy2(stage / "old" / name, stage / "back")
                    os.replace(stage / "back", folder / name)
                elif not (stage / "new" / name).exists():
                    (folder / name).unlink(missing_ok=True)
        (stage / "moving").unlink()
    shutil.rmtree(stage, ignore_errors=True)


def publish(folder: Path, layout: Layout, write: Callable[[Path], list[str]]) -> list[str]:
    """Let `write` fill an empty folder and name its files, then move them in, in that order, for the earlier set.

    The move of the last file is the moment at which the new set takes over. Other files in the folder are not touched.
    """
    with _explained(folder), _exclusive(folder):
        new, old = (folder / _STAGE / name for name in ("new", "old"))
        try:
            new.mkdir(parents=True)
            old.mkdir()
            names = write(new)
            _refuse_foreign(folder, layout, names)
            stale = _earlier_files(folder, layout) - set(names)
            for name in names:
                with (new / name).open("rb") as file:
                    os.fsync(file.fileno())
                if (folder / name).exists():
                    try:
                        os.link(folder / name, old / name)
                    except OSError:  # a file system with no hard links
                        shutil.copy2(folder / name, old / name)
            (new / ".moving").write_text(json.dumps(names))
            os.replace(new / ".moving", folder / _STAGE / "moving")
            for name in names:
                os.replace(new / name, folder / name)
            for name in stale:
                (folder / name).unlink(missing_ok=True)
        finally:
            _undo(folder)
    return names
