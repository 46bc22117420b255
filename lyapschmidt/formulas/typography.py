"""Rewriting mathematics that is pasted from a paper in the characters of a keyboard, with its meaning kept.

Unicode's compatibility form NFKC would not do: it turns x² into x2, and 1½ into 11/2. So each kind of character has a
rule here. A character without a rule is left as it is, and the parser then refuses it.
"""

import itertools
import re
import unicodedata

MINUS_SIGNS = "\u2010\u2011\u2012\u2013\u2014\u2212\ufe63\uff0d"
INVISIBLE = "\u00ad\u200b\u200c\u200d\u200e\u200f\u2060\u2061\ufeff"
#: A raised dot is a product, but between two digits it is also how some journals print the decimal point.
RAISED_DOT = "\u00b7"
_SIGNS = str.maketrans(
    dict.fromkeys(MINUS_SIGNS, "-")
    | dict.fromkeys("\u00b7\u00d7\u2217\u2219\u22c5\u2022\u2062", "*")
    | dict.fromkeys("\u00f7\u2044\u2215", "/")
    | {"\u221a": "sqrt", "\u02c6": "^"}
)
#: Unicode's decomposition tags for characters that differ from an ordinary one only in appearance.
_STYLE_TAGS = "<font>", "<wide>", "<narrow>", "<small>", "<noBreak>"
#: A fraction that is set as one symbol, with any whole number before it: 1½, or the same with a fraction slash.
_FRACTION = re.compile(r"(?:(?<![\w.])([0-9]+))??([¼-¾⅐-⅞]|[⁰¹²³⁴-⁹]+[⁄/][₀-₉]+|(?<![\w.])[0-9]+⁄[0-9]+(?![0-9.]))")
#: Whole numbers on both sides of a raised dot, unless the second is raised to a power, as in 2·10^3.
_AMBIGUOUS_DOT = re.compile(r"(?<![\w.])[0-9]+·[0-9]+(?![0-9.]|\^|\*\*|[⁺⁻⁰¹²³⁴-⁹])")


def _ordinary(text: str) -> str:
    return unicodedata.normalize("NFKC", text)


def _tag(character: str) -> str:
    """Return the tag of a character's Unicode decomposition, such as "<super>"."""
    return unicodedata.decomposition(character).partition(" ")[0]


def _fraction(match: re.Match[str]) -> str:
    whole, fraction = match[1], _ordinary(match[2]).replace("⁄", "/")
    return f"({whole}+{fraction})" if whole else f"({fraction})"


def _rewritten(tag: str, run: str, before: str) -> str:
    """Rewrite a run of characters that have the same tag. `before` is the text that precedes the run."""
    ordinary = _ordinary(run)
    if tag == "<super>":  # The space keeps a letter and a digit from merging into another name.
        return "^(" + re.sub(r"(?<=[^\W\d])(?=\d)", " ", ordinary) + ")"
    if tag == "<sub>":
        is_index_of_a_name = ordinary.isalnum() and re.search(r"(?<!\w)[^\W\d]\w*\Z", before)
        return ordinary if is_index_of_a_name else run
    if tag in _STYLE_TAGS or (tag == "<compat>" and (run.isalpha() or run.isspace())):
        return ordinary
    return run


def plain(text: str) -> str:
    """Return the text with ordinary signs, ^ for exponents, and fractions in parentheses. Greek letters stay."""
    text = unicodedata.normalize("NFC", text).translate(str.maketrans("", "", INVISIBLE))
    result = ""
    for tag, run in itertools.groupby(_FRACTION.sub(_fraction, text), _tag):
        result += _rewritten(tag, "".join(run), result)
    ambiguous = {match.start() + match[0].index(RAISED_DOT) for match in _AMBIGUOUS_DOT.finditer(result)}
    return "".join(c if place in ambiguous else c.translate(_SIGNS) for place, c in enumerate(result))


def spelt(name: str) -> str:
    """Return a name with its Greek letters spelt out, so that λ and lambda are one parameter."""

    def spell(letter: str) -> str:
        match = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (?:FINAL )?(\w+)", unicodedata.name(letter, ""))
        word = match[2].lower().replace("lamda", "lambda") if match else letter
        return word.capitalize() if match and match[1] == "CAPITAL" else word

    return "".join(map(spell, plain(name)))
