"""The commands and their options."""

import argparse
import re

from ..support.arguments import PHASE_SAMPLES, PICTURE_FORMATS, RTOL, SAMPLES, as_path
from ..support.errors import InputError
from ..support.version import VERSION


def _number(text: str) -> float:
    from ..formulas.parser import parse  # UFL is slow to import

    try:
        formula = parse(text)
        formula.check_names([], {})
        return float(formula.value({}))
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals or not name.strip():
        raise argparse.ArgumentTypeError(f"write NAME=VALUE, as in --set s=100, not {text!r}")
    return name, value


def parser() -> argparse.ArgumentParser:
    """The parser of the whole command line."""
    top = argparse.ArgumentParser(
        prog="lyapschmidt",
        description="Find every solution of -Laplace(u) - f(x, u) = g, with no initial guess.",
        epilog="Exit status: 0 for an answer, 2 for bad input, 1 if the work failed, 128 + N after the signal N.",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"lyapschmidt {VERSION}")
    commands = top.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str, given: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        sub._negative_number_matcher = re.compile(r"-(\.?\d|pi|\()")  # so that -1e-3 and -pi are values
        sub.add_argument("path", type=as_path, metavar=given)
        sub.add_argument(
            "--set", type=_assignment, action="append", default=[], metavar="NAME=VALUE", help="change a parameter"
        )
        sub.add_argument("--json", action="store_true", help="print one JSON object")
        sub.add_argument(
            "-v", "--verbose", action="count", default=0, help="log the plan and each stage's time; -vv, iterations too"
        )
        sub.add_argument("--allow-slits", action="store_true", help="accept a mesh whose parts touch along a slit")
        if name != "spectrum":
            sub.add_argument("--out", type=as_path, metavar="DIR", help="write the results and pictures here")
            sub.add_argument(
                "--format", choices=PICTURE_FORMATS, default="png", help="the pictures' format (default png)"
            )
            sub.add_argument(
                "--tolerance", type=_number, help="refine the mesh until every relative error is below this"
            )
            sub.add_argument("--max-dofs", type=int, metavar="N", help="the largest mesh that refinement may make")
            sub.add_argument("--max-degree", type=int, metavar="P", help="the highest degree that it may go to")
            sub.add_argument("--effort", type=_number, default=1.0, help="multiply the work of the search (default 1)")
            sub.add_argument("--max-index", type=int, metavar="M", help="seek only solutions of Morse index up to this")
            sub.add_argument("--max-dim", type=int, metavar="K", help="stop if df/du meets more than K eigenvalues")
            sub.add_argument(
                "--rtol", type=_number, default=RTOL, help="the largest relative residual (default %(default)s)"
            )
            sub.add_argument("--seed", type=int, default=0, help="seed the search's random starts (default 0)")
        return sub

    solve = command("solve", "find every solution", "PROBLEM.toml")
    certify = solve.add_mutually_exclusive_group()
    certify.add_argument(
        "--certify", action="store_true", default=None, help="try harder to show that no solution is missing"
    )
    certify.add_argument(
        "--no-certify", action="store_false", dest="certify", help="search only, and do not try to show that"
    )
    solve.add_argument(
        "--radius", type=_number, help="certify only among solutions whose heights have at most this norm"
    )
    solve.add_argument(
        "--budget",
        type=int,
        metavar="STEPS",
        help="the most fiber points or steps of tubes that the certificate may take",
    )
    solve.add_argument("--heights", action="store_true", help="add each solution's heights to the table")
    solve.add_argument("--check-refined", action="store_true", help="solve again with every edge halved, and compare")
    solve.add_argument("--connections", action="store_true", help="follow the orbits that lead from each saddle")
    solve.add_argument("--pde", action="store_true", help="certify the number of solutions of the PDE itself")

    spectrum = command("spectrum", "list the lowest eigenvalues", "PROBLEM.toml|MESH")
    spectrum.add_argument("--count", type=int, help="how many (default 6)")

    diagram = command("diagram", "follow the solutions as one or two parameters vary", "PROBLEM.toml")
    diagram.add_argument(
        "--parameter",
        required=True,
        action="append",
        metavar="NAME",
        help="a number in [parameters]; give two for a plane",
    )
    diagram.add_argument(
        "--range",
        required=True,
        action="append",
        type=_number,
        nargs=2,
        metavar=("LO", "HI"),
        help="the first and last values",
    )
    diagram.add_argument(
        "--samples",
        type=int,
        help=f"at how many values to seek all solutions (default {SAMPLES}, or {PHASE_SAMPLES} each)",
    )
    diagram.add_argument("--insets", type=int, default=0, metavar="N", help="draw N solutions along each branch")
    diagram.add_argument(
        "--y", action="append", metavar="MEASURE", help="the picture's vertical axis, such as max, energy or height_1"
    )
    return top
