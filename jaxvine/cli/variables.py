"""Which columns of a file are variables, and which of those hold labels."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from jaxvine.cli.cells import Cell, any_number, has_unit, is_missing, is_text, to_date
from jaxvine.cli.levels import label_cells
from jaxvine.cli.table_finding import TextTable
from jaxvine.data.labels import are_identifiers

_DATE_NAME = re.compile(r"\b(dates?|datum|fecha|datetime|timestamp)\b", re.I)
_TIME_NAME = re.compile(
    r"t|time|period|year|jahr|quarter|month|monat|week|day|tag|hour|minute", re.I
)
_IDENTIFIER_NAME = re.compile(r"(?i:(.*[ _.-])?id|index|obs|row|no\.?|nr\.?|#)|.*[a-z]I[dD]")
_GLANCE = 60
"""So many cells show whether a column holds dates, and in which order."""


def holds_labels(cells: Sequence[Cell]) -> bool:
    """Whether a column holds text or codes. A typo among numbers must not make it so."""
    own, present = label_cells(cells), sum(not is_missing(cell) for cell in cells)
    words = set(filter(is_text, own))
    if not words:
        return any(isinstance(x, str) and re.fullmatch("0[0-9]+", x) for x in own) and all(
            str(cell).isdecimal() or is_missing(cell) for cell in own
        )
    worded, numbers = sum(cell in words for cell in cells), _numbers(own)
    if not all(x.is_integer() for x in numbers) and len(numbers) > max(10, len(words)):
        return False
    are_few = len(own) <= min(20, present / 2)
    return 2 * worded > present or (are_few and worded > 1) or len(words) > 20


def _numbers(cells: Sequence[Cell]) -> list[float]:
    return [x for cell in cells if (x := any_number(cell)) is not None]


def _present(cells: Sequence[Cell]) -> list[Cell]:
    return [cell for cell in cells if not is_missing(cell)]


def _is_sorted(numbers: list[float]) -> bool:
    return sorted(numbers) in (numbers, numbers[::-1])


def _holds_dates(name: str, cells: list[Cell]) -> bool:
    """Dates that are numbers, such as a spreadsheet's days since 1900, need a name that says so."""
    numbers, is_named = _numbers(cells), bool(_DATE_NAME.search(name.replace("_", " ")))
    if all(map(to_date, cells[:_GLANCE])):
        return True
    if len(numbers) < len(cells):
        return is_named and all(re.search("[0-9]", str(cell)) for cell in cells)
    signs = _is_sorted(numbers), min(numbers) > 10_000
    return any(signs) if is_named else all(signs) and bool(_TIME_NAME.fullmatch(name))


def _counts_rows(name: str, cells: list[Cell]) -> bool:
    """Being sorted is no sign of that, since a table may be sorted by any variable."""
    numbers = _numbers(cells)
    if len(set(numbers)) < max(len(cells), 3) or not all(x.is_integer() for x in numbers):
        return False
    is_run = _is_sorted(numbers) and max(numbers) - min(numbers) == len(numbers) - 1
    is_counter = is_run and (bool(_TIME_NAME.fullmatch(name)) or min(numbers) in (0, 1))
    return (is_counter and len(numbers) >= 10) or bool(_IDENTIFIER_NAME.fullmatch(name))


def _reason_to_skip(name: str, cells: list[Cell], *, are_prices: bool) -> str | None:
    if not (present := _present(cells)):
        return "it has no values"
    if not name or re.fullmatch("Unnamed: [0-9]+", name):
        return "it has no name"
    if _holds_dates(name, present):
        return "it holds dates"
    if not holds_labels(cells):
        if are_prices and _TIME_NAME.fullmatch(name):
            return "it is part of a date"
        is_counter = _counts_rows(name, present)
        return "it numbers the rows (--columns keeps it)" if is_counter else None
    own = label_cells(cells)
    if 2 * len(with_units := list(filter(has_unit, filter(is_text, own)))) > len(present):
        raise ValueError(
            f"column {name!r} has text beside its numbers, as in {with_units[0]!r}; remove it, "
            "or choose other columns with --columns."
        )
    is_named_so = len(own) == len(present) and _IDENTIFIER_NAME.fullmatch(name)
    if is_named_so or are_identifiers(len(own), len(present)):
        return f"it holds identifiers or free text, such as {str(own[0])[:40]!r}"
    return "it holds labels, which have no returns" if are_prices else None


def _date_parts(table: TextTable) -> list[int]:
    """A year and further parts of a date, if together they tell all rows apart."""
    parts = [k for k, name in enumerate(table.names) if _TIME_NAME.fullmatch(name)]
    has_year = any(table.names[k].lower() in ("year", "jahr") for k in parts)
    if not has_year or len(parts) < 2:
        return []
    is_each_own = len(set(zip(*map(table.cells, parts), strict=True))) == len(table.body)
    are_whole = all(x.is_integer() for k in parts for x in _numbers(table.cells(k)))
    return parts if is_each_own and are_whole else []


def variables(
    table: TextTable, named: Collection[int], notes: list[str], *, are_prices: bool
) -> list[int]:
    """All columns that can be modelled, and the `named` ones. Each of the others gets a note."""
    chosen, parts = [], _date_parts(table)
    for column, name in enumerate(table.names):
        cells, reason = table.cells(column), None
        if column not in named:
            reason = _reason_to_skip(name, cells, are_prices=are_prices)
            reason = reason or ("it is part of a date" if column in parts else None)
        if reason is None:
            chosen.append(column)
        elif name or _present(cells):
            notes.append(f"Skipped column {repr(name) if name else column + 1}: {reason}.")
    return chosen


def runs_backwards(table: TextTable, column: int) -> bool:
    """Whether a column holds dates, with the newest first."""
    cells = _present(table.cells(column))[:_GLANCE]
    if len(cells) < 2 or not _holds_dates(table.names[column], cells):
        return False
    dates = [[to_date(cell, day_first=flag) for cell in cells] for flag in (False, True)]
    readings = map(np.array, [*dates, [any_number(cell) for cell in cells]])
    return any(None not in own and bool((own[:-1] > own[1:]).all()) for own in readings)
