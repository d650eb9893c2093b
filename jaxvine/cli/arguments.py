"""The commands and their options. Nothing heavy is imported here, so `--help` is instant."""

import argparse
from collections.abc import Callable
from typing import Any, NoReturn

from jaxvine import __version__
from jaxvine.cli.console import tell

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_DECIMAL_MARKS = {"point": ".", ".": ".", "comma": ",", ",": ","}
_WITH_GAPS = ["drop", "pairwise", "impute"]
_ON_GAPS = "fit the complete rows, fit each edge to the rows that it has, or use stochastic EM"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        tell("error", f"{message}; see `{self.prog} --help`.")
        raise SystemExit(2)


def parser() -> argparse.ArgumentParser:
    """The parser of the whole command line."""
    top = _Parser(
        prog="jaxvine",
        description="Fit vine copula models to tables of data, and simulate from them.",
        epilog="Start with `jaxvine demo`. `jaxvine COMMAND --help` lists a command's options.",
        allow_abbrev=False,  # a script that abbreviates would break when a similar option is added
    )
    top.add_argument("--version", action="version", version=f"jaxvine {__version__}")
    commands = top.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    fit = command("fit", "Fit margins and a vine to a table, and print the estimates.")
    fit.add_argument("data", metavar="DATA", help="a CSV, TSV or xlsx file, a column per variable")
    _add_outputs(fit)
    add = fit.add_argument_group("data").add_argument
    _add_data_options(add)
    add("--log-returns", action="store_true", help="model the log returns of these prices")
    add(
        "--missing",
        choices=["raise", *_WITH_GAPS],
        default="raise",
        help=f"stop at an incomplete row (the default), or else {_ON_GAPS}",
    )
    add = fit.add_argument_group("model").add_argument
    _add_model_options(add)
    add("--no-summary", action="store_true", help="skip the table and its standard errors")
    _add_dialect_options(fit)

    _add_impute_options(command("impute", "Fill the gaps of a table, and write it as CSV."))

    add = command("sample", "Simulate from a saved model, as CSV.").add_argument
    add("model", metavar="MODEL.json")
    add("-n", type=_whole(1), default=1000, help="rows to draw (default: 1000)")
    add("--given", **_many("NAME=VALUE"), help="condition on these values or labels")
    add("--seed", type=_whole(0), help="makes the draws repeatable")
    add("-o", "--output", metavar="FILE.csv", help="default: standard output")

    show = command("show", "Print a saved model.")
    show.add_argument("model", metavar="MODEL.json")
    show.add_argument("--plots", metavar="FOLDER", help="draw its trees and contours there")

    _add_outputs(command("demo", "Fit five exchange rates from the bundled data, and stress them."))
    return top


def _add_impute_options(impute: argparse.ArgumentParser) -> None:
    add = impute.add_argument
    add("data", metavar="DATA", help="a CSV, TSV or xlsx file, a column per variable")
    add("--model", metavar="MODEL.json", help="a saved model (default: fit one to DATA)")
    either = impute.add_mutually_exclusive_group().add_argument
    either("-n", type=_whole(1), help="write so many completed copies, numbered in a first column")
    either("--mean", action="store_true", help="fill in means and likeliest labels, not draws")
    add("--seed", type=_whole(0), help="makes the draws repeatable")
    add("-o", "--output", metavar="FILE.csv", help="default: standard output")
    _add_data_options(impute.add_argument_group("data").add_argument)
    add = impute.add_argument_group("model (without --model)").add_argument
    add("--missing", choices=_WITH_GAPS, default="impute", help=f"{_ON_GAPS} (default: impute)")
    _add_model_options(add)
    _add_dialect_options(impute)


def _add_outputs(command: argparse.ArgumentParser) -> None:
    command.add_argument("-o", "--output", metavar="MODEL.json", help="save the model there")
    command.add_argument("--plots", metavar="FOLDER", help="draw the model and its fit there")


def _add_data_options(add: Callable[..., object]) -> None:
    add("--columns", **_many("NAME"), help="the variables (default: all but dates and identifiers)")
    add("--discrete", **_many("NAME"), help="all columns of counts, categories or labels")
    add(
        "--types",
        **_many("NAME=TYPE"),
        help="continuous, atoms, count, rounded, ordered, unordered, or levels as in low,mid,high",
    )
    add("--bounds", **_many("NAME=LOW:HIGH"), help="the support; leave out an end that is open")


def _add_model_options(add: Callable[..., object]) -> None:
    add(
        "--families",
        **_many("FAMILY"),
        help="pair copulas to choose from: classic, parametric, all, or names such as gaussian "
        "student_t clayton (default: classic, and kernels where they are clearly better)",
    )
    add(
        "--margins",
        **_many("[NAME=]FAMILY"),
        help="for all columns or for one: auto (the default), parametric, or a name such as "
        "empirical, student_t or gamma",
    )
    add(
        "--structure",
        choices=["rvine", "cvine", "dvine"],
        help="one vine of this kind for all columns (default: an rvine, with any labels as groups)",
    )
    add(
        "--truncation",
        type=_truncation,
        metavar="TREES",
        help="the number of trees (default: all), or mbicv or vuong to choose it",
    )
    add("--criterion", choices=["aic", "bic", "mbicv"], default="aic", help="default: aic")
    add(
        "--method",
        choices=["ranks", "ifm", "mle"],
        default="ranks",
        help="fit the copula to ranks (the default), to the fitted margins, or jointly with them "
        "by maximum likelihood",
    )


def _add_dialect_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("file format (detected if not given)").add_argument
    add("--encoding", help="if it is not Unicode: such as cp1252 or shift_jis")
    add("--delimiter", type=_delimiter, help="one character, tab or space")
    add("--decimal", type=_decimal, metavar="{point,comma}", help="the decimal mark")
    add("--header-line", type=_whole(0), metavar="N", help="the line of the names; 0 for none")
    add("--sheet", help="the sheet of a workbook")
    add("--na", action="append", default=[], metavar="TEXT", help="also means missing, as -999")


def _many(metavar: str) -> dict[str, Any]:
    return {"nargs": "+", "action": "extend", "metavar": metavar}


def _whole(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not (text.isdecimal() and len(text) < 19 and int(text) >= least):
            raise argparse.ArgumentTypeError(f"expected a whole number from {least}, got {text!r}")
        return int(text)

    return convert


def _truncation(text: str) -> int | str:
    return text if text in ("mbicv", "vuong") else _whole(0)(text)


def _delimiter(text: str) -> str:
    character = _DELIMITERS.get(text, text)
    if len(character) != 1 or character in '"\r\n':
        raise argparse.ArgumentTypeError(f"expected one character, tab or space, got {text!r}")
    return character


def _decimal(text: str) -> str:
    if text not in _DECIMAL_MARKS:
        raise argparse.ArgumentTypeError(f"expected point or comma, got {text!r}")
    return _DECIMAL_MARKS[text]
