"""The text of a TOML file as people type and save it, with pasted signs and Greek keys, and the lines of its keys."""

import math
import re
import tomllib
import unicodedata
import warnings
from pathlib import Path
from typing import Any

import charset_normalizer

from ..formulas.typography import INVISIBLE, MINUS_SIGNS, spelt
from ..support.errors import InputError, LyapschmidtWarning

_MOST_BYTES = 1_000_000
#: Unicode, and the Windows code pages for Western and Greek text.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "cp1253"]
#: A comment or a string, in straight or curly quotes; else a run of other text.
_PARTS = re.compile(
    r"""(?P<kept>\#.*|"{3}(?s:.*?)"{3}|'{3}(?s:.*?)'{3}|"(?:\\.|[^"\\\n])*"|'[^'\n]*')"""
    r"""|[“”„"‘’«](?P<curly>[^“”"‘’»\n]*)[“”"‘’»]|(?P<bare>[^#"'“”„‘’«]+)"""
)
_BARE = str.maketrans(dict.fromkeys(MINUS_SIGNS, "-") | dict.fromkeys(INVISIBLE + "\x1a", ""))


def _straightened(match: re.Match[str]) -> str:
    if match["kept"] is not None:
        return match["kept"]
    if match["curly"] is not None:
        return f'"{match["curly"]}"'
    bare = "".join(" " if unicodedata.category(c) == "Zs" else c for c in match["bare"]).translate(_BARE)
    return re.sub(
        r"(?m)((?:^|[{,])[ \t]*)(\w+)(?=[ \t]*=)",
        lambda key: key[0] if key[2].isascii() else f'{key[1]}"{key[2]}"',
        bare,
    )


def _advice(line: str, complaint: str) -> str:
    value = line.partition("#")[0].partition("=")[2].strip()
    if re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", value):
        return f"For a decimal number use a point, not a comma: {value.replace(',', '.')}"
    if re.match(r"\s*\w[\w-]*( +[\w-]+)+\s*=", line):
        return 'Put a name with a space in double quotes, as in "hot wall" = { dirichlet = 1 }'
    if value.startswith("{"):
        return 'Keep braces on one line, with points for decimals and formulas in quotes: { robin = [0.5, "x"] }'
    if "\\" in value:
        return "Write a path with forward slashes, and a formula without LaTeX"
    if "overwrite" in complaint or "twice" in complaint:
        return "This is given twice; remove one"
    if re.search(r"(?<![\w.])\.\d|\d\.(?!\d)", value) and '"' not in value:
        return "A number needs a digit on each side of its point, as in 0.5"
    if value and not re.search("[\"']", value) and re.search(r"[^\d\s.,\[\]+-]", value):
        return 'Put a formula or a file name in double quotes, as in a = "2*pi"'
    return 'Each line is a [section] or name = value, with quotes and brackets closed, as in f = "9*u"'


def read_toml(path: Path) -> tuple[dict[str, Any], str]:
    """Return the file's tables, and its text with straight quotes. A mistake is an `InputError` with advice."""
    try:
        with path.open("rb") as file:
            data = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot open the problem file: {error.strerror}. Check the path") from None
    if len(data) > _MOST_BYTES:
        raise InputError(f"{path}: too long for a problem file: the limit is {_MOST_BYTES} bytes")
    # The library ranks the readings as prose, and formulas are not prose: UTF-8 that holds signs comes first.
    readings = charset_normalizer.from_bytes(data, cp_isolation=_ENCODINGS, threshold=math.inf)
    decoded = max(readings, key=lambda reading: reading.encoding == "utf_8" and reading.multi_byte_usage, default=None)
    if decoded is None:
        raise InputError(f"{path}: its encoding is not one that can be read. Save it as UTF-8")
    if decoded.encoding.startswith("cp"):  # a few letters seldom tell one code page from another
        message = f"{path} is read as {decoded.encoding}. If a letter comes out wrong, save the file as UTF-8."
        warnings.warn(message, LyapschmidtWarning, stacklevel=2)
    text = _PARTS.sub(_straightened, re.sub(r"\r+\n?", "\n", str(decoded)).lstrip("\ufeff"))
    try:
        return tomllib.loads(text), text
    except (RecursionError, ValueError) as error:
        lines = text.rstrip("\n").split("\n")
        found = re.search(r"at line (\d+)", str(error))
        number = min(int(found[1]), len(lines)) if found else len(lines)
        line = "".join(c if c.isprintable() else " " for c in lines[number - 1][:200])
        complaint = "nested too deeply" if isinstance(error, RecursionError) else re.sub(r" \(at .*", "", str(error))
        raise InputError(
            f"{path}, line {number}: not valid TOML ({complaint}). {_advice(line, complaint)}\n    {line}"
        ) from None


def _unquoted(name: str) -> str:
    return spelt(name.strip(" \t\"'"))


def _dotted_path(text: str) -> list[str]:
    return [_unquoted(name) for name in text.split(".") if name.strip()]


def line_of(text: str, section: str, key: str) -> int | None:
    """Return the number of the line with a key, or with the section's heading if the key is empty, or None.

    tomllib does not keep the lines. For a key inside an inline table, the line is that of the table.
    """
    wanted = _dotted_path(section) + ([spelt(key)] if key else [])
    heading: list[str] = []
    enclosing_line, enclosing_depth = None, 0
    for number, line in enumerate(text.split("\n"), start=1):
        if header := re.match(r"\s*\[+\s*([^\[\],]*?)\s*\]+\s*(#.*)?$", line):
            heading = path = _dotted_path(header[1])
        elif "=" in line.partition("#")[0]:
            written = line.partition("=")[0]
            # A key in quotes may itself hold a dot.
            path = heading + ([spelt(key)] if _unquoted(written) == spelt(key) else _dotted_path(written))
        else:
            continue
        if path[: len(wanted)] == wanted:
            return number
        if not header and path == wanted[: len(path)] and len(path) > enclosing_depth:
            enclosing_line, enclosing_depth = number, len(path)
    return enclosing_line
