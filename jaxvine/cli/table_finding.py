"""Finding the table in a file: its header and its body, without titles, units and totals."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

from jaxvine.cli.cells import Cell, is_missing, is_number, is_text, to_date, to_number
from jaxvine.cli.grids import Grid, Row
from jaxvine.cli.levels import spelling

_SAMPLE = 200
_SUMMARY = re.compile(
    r"((grand |sub-?)?totals?|sum|summe|gesamt|totale|totaal|mean|average|mittelwert):?", re.I
)


class TextTable(NamedTuple):
    """The name of each column, empty where it has none, and rows with a cell for each."""

    names: list[str]
    body: list[Row]

    def cells(self, column: int) -> list[Cell]:
        return [row.cells[column] for row in self.body]


def find_table(
    grid: Grid, header_line: int | None, expected: Sequence[str], notes: list[str]
) -> TextTable:
    """Separate header and body. Every row that is left out gets a note.

    Args:
        grid: The rows of the file.
        header_line: The line of the header, 0 if there is none, or None to find it.
        expected: Names that the header should have, if any are known.
        notes: Receives the notes.
    """
    rows = grid.rows
    if not rows:
        raise ValueError("it is empty.")
    numeric = _numeric_columns(rows)
    start = next((k for k, row in enumerate(rows) if _is_mostly_numbers(row, numeric)), 0)
    if header_line is None:
        header = _find_header(rows, start, numeric, set(map(spelling, expected)))
    else:
        header = next((k for k, row in enumerate(rows) if row.line == header_line), None)
        if header is None and header_line:
            raise ValueError(f"--header-line is {header_line}, but that line is blank or absent.")
    top = header + 1 if header is not None else start if header_line is None else 0
    first, last = _extent(rows, top, numeric)
    _note(notes, [row for k, row in enumerate(rows[:first]) if k != header], "above the data")
    _note(notes, rows[last:], "below the data")
    body = _without_totals(rows[first:last], numeric, notes)
    if header is None:
        names = [f"V{column + 1}" for column in range(len(rows[start].cells))]
        notes.append(
            "Found no header, so the columns are named V1, V2, ...; --header-line overrides that."
        )
    else:
        names = [_name(cell) for cell in rows[header].cells]
        if header_line is None and any(is_number(_at(rows[header], c)) for c in numeric):
            notes.append(f"Took line {rows[header].line} for the header, though it has numbers.")
    if grid.delimiter is None:  # a sheet leaves out the empty cells at the end of a row
        names += [""] * (max(len(row.cells) for row in body) - len(names))
    else:
        _require_rectangle(names, body, grid.delimiter)
    for row in body:
        row.cells.extend([""] * (len(names) - len(row.cells)))
    return TextTable(names, body)


def _at(row: Row, column: int) -> Cell:
    return row.cells[column] if column < len(row.cells) else ""


def _filled(row: Row) -> int:
    return sum(cell != "" for cell in row.cells)


def _is_mostly_numbers(row: Row, columns: list[int]) -> bool:
    return 2 * sum(is_number(_at(row, column)) for column in columns) > len(columns)


def _extent(rows: list[Row], top: int, numeric: list[int]) -> tuple[int, int]:
    """Where the body starts and stops. Its outer rows may have gaps in all columns of numbers."""

    def has_values(row: Row) -> bool:
        return any(is_number(_at(row, k)) for k in numeric) if numeric else _filled(row) > 1

    def patterns(row: Row) -> set[tuple[int, str]]:
        """Its labels, dates and identifiers, without their digits."""
        cells = ((k, cell) for k, cell in enumerate(row.cells) if k not in numeric and cell != "")
        return {(k, re.sub("[0-9]+", "0", str(cell))) for k, cell in cells}

    holding = [k for k in range(top, len(rows)) if has_values(rows[k])]
    if not holding:
        raise ValueError("it has no rows of data below the header.")
    first, last = holding[0], holding[-1] + 1
    seen = set().union(*(patterns(rows[k]) for k in holding[:: len(holding) // _SAMPLE + 1]))

    def is_data(row: Row, *, is_below: bool) -> bool:
        cells = [_at(row, column) for column in numeric]
        is_marked = bool(cells) and "" not in cells
        is_marked &= (is_below and len(cells) > 1) or all(map(is_missing, cells))
        return is_marked or (all(map(is_missing, cells)) and bool(patterns(row) & seen))

    while first > top and is_data(rows[first - 1], is_below=False):
        first -= 1
    while last < len(rows) and is_data(rows[last], is_below=True):
        last += 1
    return first, last


def _numeric_columns(rows: list[Row]) -> list[int]:
    """The columns with more numbers than text, and with a fair share of numbers."""
    sample = [row for row in rows[:: len(rows) // _SAMPLE + 1] if _filled(row) > 1] or rows[
        :_SAMPLE
    ]
    holding = [row for row in sample if any(map(is_number, row.cells))]
    balance: dict[int, int] = {}
    for row in holding:
        for column, cell in enumerate(row.cells):
            if not is_missing(cell):
                balance[column] = balance.get(column, 0) + (1 if is_number(cell) else -1)
    return sorted(column for column, excess in balance.items() if excess > len(sample) / 4)


def _find_header(rows: list[Row], start: int, numeric: list[int], expected: set[str]) -> int | None:
    for k, row in enumerate(rows[: start + 1] if expected else ()):
        if expected <= set(map(_name, row.cells)):
            return k
    if not numeric:  # among labels, only its place tells the header from a row of data
        width = max(map(_filled, rows[:_SAMPLE]))
        wide = [k for k, row in enumerate(rows) if _filled(row) >= min(width, max(2, width - 1))]
        # A title may have a comma too. Then the next row has names, and those never recur.
        is_set_off = len(wide) > 3 and rows[wide[1]].line > rows[wide[0]].line + 1
        return wide[is_set_off and not _recurs(rows[wide[1]], rows[wide[2] :])]

    def is_name(cell: Cell) -> bool:
        return cell != "" and not is_number(cell)

    worded = [
        k
        for k, row in enumerate(rows[:start])
        if any(is_text(_at(row, column)) for column in numeric)
        and 2 * sum(is_name(_at(row, column)) for column in numeric) >= len(numeric)
        and _filled(row) >= min(2, _filled(rows[start]))
    ]
    # Rows of units or of group names repeat themselves or have gaps.
    variety = {k: len({_at(rows[k], column) for column in numeric} - {""}) for k in worded}
    best = [k for k in worded if variety[k] == max(variety.values())]
    if len(best) > 1:
        raise ValueError(
            f"lines {rows[best[-2]].line} and {rows[best[-1]].line} could both be the header; "
            "choose one with --header-line."
        )
    if best and variety[best[0]] >= len(numeric) - 1:
        return best[0]
    if _names_are_numbers(rows[start], rows[start + 1 : start + 20], numeric):
        return start
    return best[0] if best else None


def _recurs(row: Row, below: list[Row]) -> bool:
    """Whether some label of a row is also further down in its column, as no name would be."""
    return any(cell == _at(other, k) != "" for other in below for k, cell in enumerate(row.cells))


def _names_are_numbers(row: Row, below: list[Row], numeric: list[int]) -> bool:
    """Whether a row of mostly numbers, such as maturities, is unlike the data below it."""
    for column, cell in enumerate(row.cells):
        cells = [_at(other, column) for other in below[:-1]]
        if column in numeric:
            if is_text(cell) and not any(character.isdigit() for character in str(cell)):
                return True
        elif cells and all(map(to_date, cells)) and not to_date(cell):
            return True
    labels = [_name(cell) for cell in row.cells if cell != ""]
    counts = any(labels == [str(k + first) for k in range(len(labels))] for first in (0, 1))
    return counts and not all(_name(c).isdigit() for r in below for c in r.cells if c != "")


def _without_totals(body: list[Row], numeric: list[int], notes: list[str]) -> list[Row]:
    def is_labelled(row: Row) -> bool:
        """Such a word may also be a level, as "average" is between "poor" and "good"."""
        column, word = next((k, cell) for k, cell in enumerate(row.cells) if cell != "")
        if not (isinstance(word, str) and _SUMMARY.fullmatch(word)):
            return False
        counts = counts_in(column)
        is_level = counts[word] > 1 and 2 * len(counts) <= len(body) and "sub" not in word.lower()
        return not is_level and (
            row in body[-3:] or counts[word] > 1 or 2 * len(counts) > len(body)
        )

    @cache
    def counts_in(column: int) -> Counter[Cell]:
        return Counter(_at(row, column) for row in body)

    def adds_up(column: int, mark: str) -> bool:
        *parts, total = (to_number(_at(row, column), mark) or 0.0 for row in body)
        several = sum(part != 0 for part in parts) > 2
        return several and abs(sum(parts) - total) < 1e-3 * abs(total)

    totals = [row for row in body if is_labelled(row)]
    ends = numeric[-2:]
    if ends and not totals and any(all(adds_up(column, mark) for column in ends) for mark in ".,"):
        totals = body[-1:]
    _note(notes, totals, "as a summary of other rows")
    lines = {row.line for row in totals}
    return [row for row in body if row.line not in lines]


def _require_rectangle(names: list[str], body: list[Row], delimiter: str) -> None:
    named = max((k + 1 for k, name in enumerate(names) if name), default=0)
    for row in body:
        long = any(cell != "" for cell in row.cells[len(names) :])
        if long or len(row.cells) < named:
            hint = " Is a comma inside a number not quoted?" if long and delimiter == "," else ""
            raise ValueError(
                f"line {row.line} has {len(row.cells)} fields separated by {delimiter!r}, "
                f"but the header has {len(names)}.{hint}"
            )


def _name(cell: Cell) -> str:
    return "".join(filter(str.isprintable, " ".join(spelling(cell).split())))


def _note(notes: list[str], rows: list[Row], where: str) -> None:
    if rows:
        lines = ", ".join(str(row.line) for row in rows[:5])
        more = f" and {len(rows) - 5} more" if rows[5:] else ""
        notes.append(f"Skipped line{'s' * (len(rows) > 1)} {lines}{more} {where}.")
