"""What one cell means: a number in either notation, a date, a missing value, a name or text."""

import contextlib
import re
import unicodedata
from datetime import datetime
from functools import lru_cache

import dateutil.parser
from babel.numbers import parse_decimal

from jaxvine.data.labels import Label, canonical

Cell = str | float
"""Workbooks hold real numbers; everything else is stripped text."""

MISSING = frozenset(
    {
        *("", "na", "n/a", "n.a.", "n/d", "nd", "nan", "-nan", "null", "none", "nil", "missing"),
        *("<na>", "#n/a", "#n/a n/a", "#na", "#nv", "#n/d", "k.a.", "\\n", "?", ":"),
        *(".", "..", "...", "-", "--", "---", "\N{EN DASH}", "\N{EM DASH}"),
    }
)

_PLAIN = {
    mark: re.compile(rf"(?!.{{400}})[+-]?([0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+)([eE][+-]?[0-9]+)?")
    for mark in ".,"
}
_TYPOGRAPHY = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{RIGHT SINGLE QUOTATION MARK}": "'"}
)
_CURRENCY = re.compile(r"^([+-]?)[$€£¥₹₩] ?| ?[$€£¥₹₩]$")
_FORMULA = r"""[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20]"""
_CELL_START = r"(^|[;\t\r\n])"
"""Where a spreadsheet might start a cell. Some split at semicolons."""


def is_missing(cell: Cell) -> bool:
    """Whether the cell is one of the usual spellings of a missing value."""
    return isinstance(cell, str) and cell.lower() in MISSING


def to_number(cell: Cell, mark: str) -> float | None:
    """The value if `mark` is the decimal mark, or None if the cell is then no number.

    Thousands separators, a currency sign, a percent sign and an accountant's parentheses or
    trailing minus mean what they mean to a spreadsheet.
    """
    if not isinstance(cell, str):
        return cell
    is_plain = _PLAIN[mark].fullmatch(cell)
    return float(cell.replace(",", ".")) if is_plain else _formatted(cell, mark)


@lru_cache(maxsize=4096)
def _formatted(cell: str, mark: str) -> float | None:
    if any(unicodedata.category(character) == "No" for character in cell):
        return None  # normalising would turn ten squared into 102
    text = unicodedata.normalize("NFKC", cell).translate(_TYPOGRAPHY)
    text = re.sub(r"^\((.*)\)$|^(.*[.,][0-9]+)-$", r"-\1\2", text)
    shift = 2 * text.endswith("%")
    text = _CURRENCY.sub(r"\1", text.removesuffix("%").rstrip(), count=1)
    sign, whole, rest = re.split(rf"([0-9][^{mark}eE]*|$)", text, maxsplit=1)
    text = sign + _ungrouped(whole) + rest
    if not _PLAIN[mark].fullmatch(text):
        return None
    digits, _, exponent = text.replace(",", ".").lower().partition("e")
    # Dividing a percentage by 100 would round a second time.
    return float(f"{digits}e{int(exponent or 0) - shift}")


def _ungrouped(whole: str) -> str:
    """The digits without their separators, if those stand as in 1,234,567 or 12,34,567."""
    for locale in ("en_US", "en_IN") if len(set(whole) & set(".,' ")) == 1 else ():
        with contextlib.suppress(ValueError, ArithmeticError):
            return str(parse_decimal(re.sub("[.' ]", ",", whole), locale, strict=True))
    return whole


def any_number(cell: Cell) -> float | None:
    """The value with a decimal point or, failing that, a decimal comma."""
    value = to_number(cell, ".")
    return to_number(cell, ",") if value is None else value


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return any_number(cell) is not None


def is_text(cell: Cell) -> bool:
    """Whether the cell is neither a number nor missing."""
    return not (is_missing(cell) or is_number(cell))


def to_date(cell: Cell, *, day_first: bool = False) -> datetime | None:
    """The date in a cell. It must have a year, since `May` and `10-20` are as likely labels."""
    text = to_text(cell)
    if len(text) > 60 or (is_number(text) and not re.fullmatch("(19|20)[0-9]{6}", text)):
        return None
    try:
        first, second = (
            dateutil.parser.parse(text, default=default, dayfirst=day_first, ignoretz=True)
            for default in (datetime(2000, 1, 1), datetime(2004, 1, 1))
        )
    except (ValueError, ArithmeticError):
        return None
    return first if first == second else None


def to_text(cell: Cell) -> str:
    """The cell as it was typed, without the apostrophes of `as_plain_text`."""
    if not isinstance(cell, str):
        return repr(cell).removesuffix(".0")
    return re.sub(rf"{_CELL_START}'(?={_FORMULA})|^'(?=[\t\r])", r"\1", cell)


def as_plain_text(text: str) -> str:
    """The text, with an apostrophe wherever a spreadsheet would start a formula."""
    if is_number(text):
        return text
    return re.sub(rf"{_CELL_START}(?={_FORMULA})|^(?=[\t\r])", r"\1'", text)


def spelling(label: Label) -> str:
    """The text that all ways of writing a label in a file share."""
    text = to_text(label) if isinstance(label, str | float) else str(label)
    return str(canonical(text.strip()))


def to_name(cell: Cell) -> str:
    """The name of a column, with single spaces and without control characters."""
    return "".join(filter(str.isprintable, " ".join(spelling(cell).split())))
