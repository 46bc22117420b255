"""TOML as people type and save it: any usual encoding, pasted signs and quotes, Greek keys."""

import codecs
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from ..formulas.typography import INVISIBLE, MINUS_SIGNS
from ..support.errors import InputError

_MOST_BYTES = 1_000_000
#: A comment or a string, in straight or curly quotes; else a run of other text.
_PARTS = re.compile(
    r"""(?P<kept>\#.*|"{3}(?s:.*?)"{3}|'{3}(?s:.*?)'{3}|"(?:\\.|[^"\\\n])*"|'[^'\n]*')"""
    r"""|[“”„"‘’«](?P<curly>[^“”"‘’»\n]*)[“”"‘’»]|(?P<bare>[^#"'“”„‘’«]+)"""
)
_BARE = str.maketrans(dict.fromkeys(MINUS_SIGNS, "-") | dict.fromkeys(INVISIBLE + "\x1a", ""))


def decode(data: bytes) -> str:
    """The text, with plain line ends."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif data[:200].count(0) > len(data[:200]) / 4:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    else:
        try:
            encoding = "utf-8"
            data.decode(encoding)
        except UnicodeDecodeError:
            # A Windows code page. In a formula, a letter beyond ASCII is Greek; the pages agree on the signs.
            formulas = re.sub(rb"#.*|(?m:^\s*mesh\s*=.*)", b"", data)
            encoding = "cp1253" if re.search(rb"[\xc1-\xd6\xd8\xd9\xe1-\xf6\xf8\xf9]", formulas) else "cp1252"
    return re.sub(r"\r+\n?", "\n", data.decode(encoding, errors="replace")).lstrip("\ufeff")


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
    """The file's tables, and its text."""
    try:
        with path.open("rb") as file:
            data = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot open the problem file: {error.strerror}. Check the path") from None
    if len(data) > _MOST_BYTES:
        raise InputError(f"{path}: too long for a problem file: the limit is {_MOST_BYTES} bytes")
    text = _PARTS.sub(_straightened, decode(data))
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
