"""A parameter's name as the label of an axis."""

import re

from ..formulas.typography import spelt
from ..support.errors import printable

_SMALL = "alpha beta gamma delta zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi omega"
_CAPITAL = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_GREEK = {name: name for name in f"{_SMALL} {_CAPITAL}".split()} | {
    "eps": "varepsilon",
    "epsilon": "varepsilon",
    "lam": "lambda",
    "lamda": "lambda",
    "lmbda": "lambda",
}
#: A letter or a word, with a subscript of digits, or of anything after an underscore.
_SYMBOL = re.compile(r"([A-Za-z]+)(?:(\d+)|_([A-Za-z0-9]+))?")


def as_label(name: str) -> str:
    """Set a letter in italics, and a Greek name as its letter. Escape dollar signs unless they are valid mathtext."""
    name = printable(name)
    if (symbol := _SYMBOL.fullmatch(spelt(name))) and (len(symbol[1]) == 1 or symbol[1] in _GREEK):
        letter, subscript = rf"\{_GREEK[symbol[1]]}" if symbol[1] in _GREEK else symbol[1], symbol[2] or symbol[3]
        return f"${letter}" + rf"_{{\mathrm{{{subscript}}}}}" * bool(subscript) + "$"
    from matplotlib.mathtext import MathTextParser  # slow to import

    try:
        MathTextParser("path").parse(name)
    except ValueError:
        return name.replace("$", r"\$")
    return name
