"""Results as tables, for notebooks."""

from collections.abc import Iterable, Sequence
from html import escape

from ..support.errors import printable


def paragraphs(*lines: str) -> str:
    """One for each line."""
    return "".join(f"<p>{escape(printable(line))}</p>" for line in lines)


def headline(line: str) -> str:
    """In bold."""
    return f"<p><b>{escape(printable(line))}</b></p>"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Nothing, if there are no rows. Numbers have six digits."""

    def row(tag: str, cells: Sequence[object]) -> str:
        texts = ("" if cell is None else f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in cells)
        return "<tr>" + "".join(f"<{tag}>{escape(printable(text))}</{tag}>" for text in texts) + "</tr>"

    body = "".join(row("td", cells) for cells in rows)
    return body and f"<table><thead>{row('th', header)}</thead><tbody>{body}</tbody></table>"
