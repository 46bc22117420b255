"""Problem files as people type them, and the formula parser."""

import json
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import slow

import lyapschmidt as ls
from lyapschmidt.cli.main import main
from lyapschmidt.formulas.parser import parse
from lyapschmidt.problems.text import read_toml

CLEAN = """# Référence
[domain]
interval = [0, "pi"]
cells = 30

[parameters]
lambda = 2
mu = -0.5

[equation]
f = "lambda*atan(u) + u^2/(1 + u^2)/pi"
g = "mu - 2*x/10"
"""
GREEK = CLEAN.replace("lambda", "λ").replace("mu", "μ").replace("pi", "π").replace("é", "e")


@pytest.fixture
def solve(tmp_path, capfd):
    def call(data, *flags):
        (tmp_path / "p.toml").write_bytes(data if isinstance(data, bytes) else data.encode())
        status = main(["solve", str(tmp_path / "p.toml"), "--json", "--no-certify", *flags])
        return status, *capfd.readouterr()

    return call


@pytest.mark.parametrize(
    "data",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("-", "−").replace("*", "·").replace("^2", "²").replace(" = ", "\u00a0=\u00a0"),
        CLEAN.replace("-", "–").replace("mu", "µ").encode("cp1252"),
        CLEAN.replace('"lambda', "“lambda").replace('/pi"', "/pi”"),
        CLEAN.replace("lambda*", "λ*").replace("^", "**"),
        GREEK,
        GREEK.replace("π", "pi").encode("cp1253"),
    ],
    ids=range(13),
)
def test_other_spellings_give_the_clean_result(solve, data):
    status, output, errors = solve(data)
    assert status == 0, errors
    assert json.loads(output)["solutions"] == json.loads(solve(CLEAN)[1])["solutions"] != []


@given(st.text("∞∇πλμµ−–²³√·×≤é u+1", max_size=20))
def test_utf_8_is_never_taken_for_a_code_page(tmp_path_factory, signs):
    path = tmp_path_factory.getbasetemp() / "signs.toml"
    path.write_text(f'[equation]\nf = "{signs}"\n', encoding="utf-8")
    assert read_toml(path)[0] == {"equation": {"f": signs}}


def test_a_code_page_that_is_taken_for_another_is_named_as_the_cause(solve):
    status, output, errors = solve(GREEK.encode("cp1253"))
    assert (status == 2 and "save the file as UTF-8" in errors) or output == solve(CLEAN)[1]


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("cells", "cels", "line 4: [domain] cels: unknown key. Did you mean cells?"),
        ("[equation]", "[equations]", "Did you mean equation?"),
        ("lambda*", "lamda*", "unknown name lamda. Did you mean lambda?"),
        ("atan", "atn", "unknown function atn"),
        ("-0.5", "-0,5", "line 8: not valid TOML"),
        ("2*x", "2,5*x", "use a point"),
        ("2*x", "max(x, 0,5)", "decimal comma"),
        ("2*x", "2x", "as in 2*u\n    mu - 2x/10\n          ^"),
        ("2*x", "u", "u cannot appear in g"),
        ("2*x", "y", "no coordinate y"),
        ("2*x", "1/x", "not finite at x = 0"),
        ("2*x", "sqrt(x - 1)", "line 12: [equation] g: g is not finite at x = "),
        ("2*x", "9^9^9", "not finite"),
        ("2*x", "__import__('os')", "unknown function"),
        ("2*x", "(" * 50 + "x" + ")" * 50, "nested more than 40"),
        ("2*x", "x+" * 1500 + "x", "limit is 2000"),
        ("atan(u)", "exp(u)", "line 11: [equation] f: df/du is unbounded"),
        ("atan(u)", "1e9*atan(u)/0", "not finite"),
        ("cells = 30", "cells = 1e13", "too many"),
        ("cells = 30", "cells = 30\nrefine = 1000", "too many"),
        ("cells = 30", "cells = 2.5", "whole number"),
        ("cells = 30", "cells = 1", "no interior node"),
        ("cells = 30", 'cell = "quadrilateral"', 'which here is "interval"'),
        ('[0, "pi"]', "[1, 0]", "lower corner"),
        ("mu = -0.5", "mu = 2*pi", "double quotes"),
        ("mu = -0.5", 'mu = "nu"\nnu = 1', "defined further down"),
        ("mu = -0.5", "mu = 1\npi = 3", "already has a meaning"),
        (
            "mu = -0.5",
            'p0 = "x"\n' + "".join(f'p{i + 1} = "p{i}*p{i} + x"\n' for i in range(40)) + "mu = 1",
            "written out",
        ),
        ("[equation]", "[equation]\nslopes = [0, 1]", "line 11: [equation] slopes: the slopes [0, 1] do not bound"),
        ("[equation]", '[equation]\ndiffusion = "x - 1"', "diffusion must be positive"),
    ],
    ids=lambda text: text[:12],
)
def test_mistakes_are_pointed_out(solve, old, new, message):
    status, output, errors = solve(CLEAN.replace(old, new))
    assert (status, output) == (2, "")
    assert message in errors
    assert "Traceback" not in errors


def test_set_changes_a_parameter(solve):
    assert solve(CLEAN, "--set", "λ=1/4")[1] == solve(CLEAN.replace("lambda = 2", "lambda = 0.25"))[1]
    assert "no such parameter" in solve(CLEAN, "--set", "lamb=1")[2]


def test_a_large_fiber_is_refused(solve):
    status, _, errors = solve(CLEAN.replace("30", "5000"), "--set", "lambda=1e6")
    assert status == 2
    assert "--max-dim" in errors


@pytest.mark.parametrize(
    "text, value",
    [("-2^2", -4), ("2^3^2", 512), ("2^-1", 0.5), ("1 - 2 - 3", -4), ("8/4/2", 1), ("10⁻²", 0.01), ("max(1, 3, 2)", 3)],
)
def test_precedence(text, value):
    assert parse(text).value({}) == value


TREES = st.recursive(
    st.floats(0.1, 9).map(lambda number: (repr(number), number)),
    lambda inner: st.one_of(
        st.builds(lambda a, b: (f"{a[0]} + {b[0]}", a[1] + b[1]), inner, inner),
        st.builds(lambda a, b: (f"({a[0]})*({b[0]})", a[1] * b[1]), inner, inner),
        st.builds(lambda a: (f"-({a[0]})^2", -(a[1] ** 2)), inner),
        st.builds(lambda a: (f"arctan({a[0]})", math.atan(a[1])), inner),
    ),
    max_leaves=6,
)


@given(TREES)
def test_generated_formulas_have_their_values(tree):
    assert parse(tree[0]).value({}) == pytest.approx(tree[1], rel=1e-9, abs=1e-9)


WORDS = st.sampled_from([*"+-*/^(),. 0129eux−²λ|\n", "**", "sin", "max", "log", "pi", "1e999"])


@slow
@settings(max_examples=1500)
@given(st.one_of(st.text(max_size=30), st.lists(WORDS, max_size=12).map("".join)))
def test_any_text_gives_a_finite_number_or_an_error_that_points_at_it(text):
    try:
        formula = parse(text)
        formula.check_names(["x", "u"], {})
        outcome = formula.value({"x": 0.0, "u": -2.0})
    except ls.InputError as error:
        outcome = str(error)
    assert outcome.endswith("^") if isinstance(outcome, str) else math.isfinite(outcome)
