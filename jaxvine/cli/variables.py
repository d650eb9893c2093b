"""Which columns of a file are variables, and which are dates, identifiers or empty."""

import re
from collections.abc import Collection

import numpy as np

from jaxvine.cli.cells import any_number, is_text, to_date
from jaxvine.cli.columns import TextColumn
from jaxvine.data.labels import are_identifiers

_DATE_NAME = re.compile(r"\b(dates?|datum|fecha|datetime|timestamp)\b", re.I)
_TIME_NAME = re.compile(
    r"t|time|period|year|jahr|quarter|month|monat|week|day|tag|hour|minute", re.I
)
_IDENTIFIER_NAME = re.compile(r"(?i:(.*[ _.-])?id|index|obs|row|no\.?|nr\.?|#)|.*[a-z]I[dD]")
_WITH_UNIT = re.compile(r"[+-]?[0-9][0-9.,' ]*[^0-9]+|[^0-9]+[0-9][0-9,' ]*[.,][0-9]+")
_GLANCE = 60
"""So many cells show whether a column holds dates, and in which order."""


def _is_sorted(numbers: list[float]) -> bool:
    return sorted(numbers) in (numbers, numbers[::-1])


def _holds_dates(column: TextColumn) -> bool:
    """Whether it holds dates. Numbers, such as days since 1900, need a name that says so."""
    if all(map(to_date, column.present[:_GLANCE])):
        return True
    is_named = bool(_DATE_NAME.search(column.name.replace("_", " ")))
    if len(column.numbers) < len(column.present):
        return is_named and all(re.search("[0-9]", str(cell)) for cell in column.present)
    signs = _is_sorted(column.numbers), min(column.numbers) > 10_000
    return any(signs) if is_named else all(signs) and bool(_TIME_NAME.fullmatch(column.name))


def _counts_rows(column: TextColumn) -> bool:
    """Whether it numbers the rows. Being sorted is no sign, as any variable may be."""
    name, numbers = column.name, column.numbers
    if len(set(numbers)) < max(len(column.present), 3) or not all(x.is_integer() for x in numbers):
        return False
    is_run = _is_sorted(numbers) and max(numbers) - min(numbers) == len(numbers) - 1
    is_counter = is_run and (bool(_TIME_NAME.fullmatch(name)) or min(numbers) in (0, 1))
    return (is_counter and len(numbers) >= 10) or bool(_IDENTIFIER_NAME.fullmatch(name))


def _reason_to_skip(column: TextColumn, *, are_prices: bool) -> str | None:
    name, count = column.name, len(column.present)
    if not count:
        return "it has no values"
    if not name or re.fullmatch("Unnamed: [0-9]+", name):
        return "it has no name"
    if _holds_dates(column):
        return "it holds dates"
    if not column.holds_labels():
        if are_prices and _TIME_NAME.fullmatch(name):
            return "it is part of a date"
        return "it numbers the rows (--columns keeps it)" if _counts_rows(column) else None
    own = column.labels
    amounts = [x for x in map(str, filter(is_text, own)) if len(x) < 40 and _WITH_UNIT.fullmatch(x)]
    if 2 * len(amounts) > count:
        raise ValueError(
            f"column {name!r} has text beside its numbers, as in {amounts[0]!r}; remove it, "
            "or choose other columns with --columns."
        )
    if (len(own) == count and _IDENTIFIER_NAME.fullmatch(name)) or are_identifiers(len(own), count):
        return f"it holds identifiers or free text, such as {str(own[0])[:40]!r}"
    return "it holds labels, which have no returns" if are_prices else None


def _date_parts(columns: list[TextColumn]) -> list[TextColumn]:
    """A year and further parts of a date, if together they tell all rows apart."""
    parts = [column for column in columns if _TIME_NAME.fullmatch(column.name)]
    if len(parts) < 2 or not any(part.name.lower() in ("year", "jahr") for part in parts):
        return []
    dates = list(zip(*(part.cells for part in parts), strict=True))
    are_whole = all(x.is_integer() for part in parts for x in part.numbers)
    return parts if len(set(dates)) == len(dates) and are_whole else []


def variables(
    columns: list[TextColumn], named: Collection[int], notes: list[str], *, are_prices: bool
) -> list[int]:
    """The places of all columns that can be modelled or are `named`. The others get a note."""
    chosen, parts = [], _date_parts(columns)
    for k, column in enumerate(columns):
        reason = None
        if k not in named:
            reason = _reason_to_skip(column, are_prices=are_prices)
            reason = reason or ("it is part of a date" if column in parts else None)
        if reason is None:
            chosen.append(k)
        elif column.name or column.present:
            notes.append(f"Skipped column {column.name or k + 1!r}: {reason}.")
    return chosen


def runs_backwards(column: TextColumn) -> bool:
    """Whether a column holds dates, with the newest first."""
    cells = column.present[:_GLANCE]
    if len(cells) < 2 or not _holds_dates(TextColumn(column.name, cells)):
        return False
    dates = [[to_date(cell, day_first=flag) for cell in cells] for flag in (False, True)]
    readings = map(np.array, [*dates, [any_number(cell) for cell in cells]])
    return any(None not in own and bool((own[:-1] > own[1:]).all()) for own in readings)
