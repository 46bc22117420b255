"""The text of a .geo script: its own constants, and a copy that gmsh can run with other values for them."""

import codecs
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from ..support.errors import printable

type Constants = Mapping[str, float] | None

_NOT_CODE = re.compile(rb'"[^"]*"|/\*.*?\*/|//[^\n]*', re.DOTALL)
_ASSIGNMENT = re.compile(rb"(?:^|(?<=;))\s*([A-Za-z_]\w*)\s*=(?!=)([^;]*);", re.MULTILINE)
_DEFINITIONS = re.compile(rb"\bDefineConstant\s*\[([^;]*)\]\s*;")
_DEFINED = re.compile(rb"(?:^|,)\s*([A-Za-z_]\w*)\s*=")
#: An assignment of one of these names an entity, a list or a text, and no constant.
_NO_NUMBER = re.compile(rb'\s*(new[a-z]+\s*$|\{|")')


def _code(text: bytes) -> bytes:
    """Blank out the comments and the insides of the strings, so that every position stays."""
    return _NOT_CODE.sub(lambda found: found[0][: found[0].startswith(b'"')].ljust(len(found[0])), text)


def _constants(text: bytes) -> dict[str, tuple[int, int] | None]:
    """Map each constant to the span of the first value that is assigned to it, or to None if it has only a default."""
    code, found = _code(text), dict[str, tuple[int, int] | None]()
    for definitions in _DEFINITIONS.finditer(code):
        found |= dict.fromkeys(name.decode() for name in _DEFINED.findall(definitions[1]))
    for assignment in _ASSIGNMENT.finditer(_DEFINITIONS.sub(lambda z: b";".ljust(len(z[0])), code)):
        if not _NO_NUMBER.match(assignment[2]):
            found.setdefault(assignment[1].decode(), assignment.span(2))
    return found


def constants_in(path: Path) -> list[str]:
    """List the constants of a .geo file. Any other file has none, and nor has one that cannot be read."""
    with suppress(OSError, ValueError):  # which is reported when the mesh is read
        if path.suffix.lower() == ".geo":
            return list(_constants(path.read_bytes().removeprefix(codecs.BOM_UTF8)))
    return []


def _with_values(text: bytes, constants: Mapping[str, float]) -> bytes:
    """Replace the first assignment to each constant. A default gives way to an assignment on the first line."""
    spans = _constants(text)
    for name in sorted(constants, key=lambda name: spans[name] or (0, 0), reverse=True):
        start, end = spans[name] or (0, 0)
        value = repr(constants[name]) if end else f"{name} = {constants[name]!r}; "
        text = text[:start] + value.encode() + b"\n" * text.count(b"\n", start, end) + text[end:]
    return text


def runnable(path: Path, folder: Path, constants: Constants) -> Path:
    """Return the path of a script that gmsh can run in full: `path` itself, or a changed copy in the new `folder`.

    gmsh takes only file names in UTF-8, and skips a last statement with no line end. The copy has no byte order mark.
    """
    data = path.read_bytes()
    text = _with_values(data.removeprefix(codecs.BOM_UTF8), constants or {})
    if text == data and data.endswith(b"\n") and printable(str(path)) == str(path):
        return path
    folder.mkdir()
    for neighbour in path.parent.iterdir():  # which the script may include
        if neighbour.name != path.name:
            (folder / neighbour.name).symlink_to(neighbour)
    copy = folder / printable(path.name)
    copy.unlink(missing_ok=True)  # never write through a link to one of the user's files
    copy.write_bytes(text + b"\n")
    return copy
