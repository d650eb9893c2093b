"""Finding the table in a file: its header and its body, without titles, units and totals."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import cache

from jaxvine.cli.cells import Cell, is_missing, is_number, is_text, to_date, to_name, to_number
from jaxvine.cli.rows import Row

_SAMPLE = 200
_SUMMARY = re.compile(
    r"((grand |sub-?)?totals?|sum|summe|gesamt|totale|totaal|mean|average|mittelwert):?", re.I
)


def find_table(
    rows: list[Row], header_line: int | None, expected: Sequence[str], notes: list[str]
) -> tuple[list[str], list[Row]]:
    """The header, which should have the `expected` names, and the body. Line 0 means no header."""
    if not rows:
        raise ValueError("it is empty.")
    numeric = _numeric_columns(rows)
    counts = (sum(is_number(row.at(column)) for column in numeric) for row in rows)
    start = next((k for k, count in enumerate(counts) if 2 * count > len(numeric)), 0)
    if header_line is None:
        header = _find_header(rows, start, numeric, set(map(to_name, expected)))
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
        notes.append(
            "Found no header, so the columns are named V1, V2, ...; --header-line overrides that."
        )
        return [f"V{column + 1}" for column in range(len(rows[start].cells))], body
    if header_line is None and any(is_number(rows[header].at(column)) for column in numeric):
        notes.append(f"Took line {rows[header].line} for the header, though it has numbers.")
    return list(map(to_name, rows[header].cells)), body


def _extent(rows: list[Row], top: int, numeric: list[int]) -> tuple[int, int]:
    """Where the body starts and stops. Its outer rows may have gaps in all columns of numbers."""

    def has_values(row: Row) -> bool:
        return any(is_number(row.at(k)) for k in numeric) if numeric else len(row.filled()) > 1

    def patterns(row: Row) -> set[tuple[int, str]]:
        """The labels, dates and identifiers of a row, without their digits."""
        cells = ((k, cell) for k, cell in enumerate(row.cells) if k not in numeric and cell != "")
        return {(k, re.sub("[0-9]+", "0", str(cell))) for k, cell in cells}

    holding = [k for k in range(top, len(rows)) if has_values(rows[k])]
    if not holding:
        raise ValueError("it has no rows of data below the header.")
    first, last = holding[0], holding[-1] + 1
    seen = set().union(*(patterns(rows[k]) for k in holding[:: len(holding) // _SAMPLE + 1]))

    def is_data(row: Row, *, is_below: bool) -> bool:
        cells = [row.at(column) for column in numeric]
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
    spread = rows[:: len(rows) // _SAMPLE + 1]
    sample = [row for row in spread if len(row.filled()) > 1] or rows[:_SAMPLE]
    balance = Counter[int]()
    for row in (row for row in sample if any(map(is_number, row.cells))):
        for column, cell in enumerate(row.cells):
            balance[column] += is_number(cell) - is_text(cell)
    return sorted(column for column, excess in balance.items() if excess > len(sample) / 4)


def _find_header(rows: list[Row], start: int, numeric: list[int], expected: set[str]) -> int | None:
    for k, row in enumerate(rows[: start + 1] if expected else ()):
        if expected <= set(map(to_name, row.cells)):
            return k
    if not numeric:  # among labels, only its place tells the header from a row of data
        width = max(len(row.filled()) for row in rows[:_SAMPLE])
        least = min(width, max(2, width - 1))
        wide = [k for k, row in enumerate(rows) if len(row.filled()) >= least]
        # A title may have a comma too. Then the next row has names, and those never recur.
        is_set_off = len(wide) > 3 and rows[wide[1]].line > rows[wide[0]].line + 1
        return wide[is_set_off and not _recurs(rows[wide[1]], rows[wide[2] :])]
    variety = {}  # rows of units or of group names repeat themselves or have gaps
    for k, row in enumerate(rows[:start]):
        cells = [cell for cell in map(row.at, numeric) if cell != ""]
        is_worded = 2 * sum(not is_number(cell) for cell in cells) >= len(numeric)
        is_wide = len(row.filled()) >= min(2, len(rows[start].filled()))
        if is_worded and is_wide and any(map(is_text, cells)):
            variety[k] = len(set(cells))
    best = [k for k in variety if variety[k] == max(variety.values())]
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
    return any(cell == other.at(k) != "" for other in below for k, cell in enumerate(row.cells))


def _names_are_numbers(row: Row, below: list[Row], numeric: list[int]) -> bool:
    """Whether a row of mostly numbers, such as maturities, is unlike the data below it."""
    for column, cell in enumerate(row.cells):
        cells = [other.at(column) for other in below[:-1]]
        if column in numeric:
            if is_text(cell) and not any(character.isdigit() for character in str(cell)):
                return True
        elif cells and all(map(to_date, cells)) and not to_date(cell):
            return True
    labels = list(map(to_name, row.filled()))
    counts = any(labels == [str(k + first) for k in range(len(labels))] for first in (0, 1))
    return counts and not all(to_name(c).isdigit() for r in below for c in r.filled())


def _without_totals(body: list[Row], numeric: list[int], notes: list[str]) -> list[Row]:
    def is_labelled(row: Row) -> bool:
        """Whether a row starts with a word such as "average", which is not a level here."""
        column, word = next((k, cell) for k, cell in enumerate(row.cells) if cell != "")
        if not (isinstance(word, str) and _SUMMARY.fullmatch(word)):
            return False
        counts = counts_in(column)
        is_level = counts[word] > 1 and 2 * len(counts) <= len(body) and "sub" not in word.lower()
        is_likely = row in body[-3:] or counts[word] > 1 or 2 * len(counts) > len(body)
        return is_likely and not is_level

    @cache
    def counts_in(column: int) -> Counter[Cell]:
        return Counter(row.at(column) for row in body)

    def adds_up(column: int, mark: str) -> bool:
        *parts, total = (to_number(row.at(column), mark) or 0.0 for row in body)
        several = sum(part != 0 for part in parts) > 2
        return several and abs(sum(parts) - total) < 1e-3 * abs(total)

    totals = [row for row in body if is_labelled(row)]
    ends = numeric[-2:]
    if ends and not totals and any(all(adds_up(column, mark) for column in ends) for mark in ".,"):
        totals = body[-1:]
    _note(notes, totals, "as a summary of other rows")
    lines = {row.line for row in totals}
    return [row for row in body if row.line not in lines]


def require_rectangle(names: list[str], body: list[Row], delimiter: str) -> None:
    """Raise if a line of a text file has more or fewer fields than the header has names."""
    named = max((k + 1 for k, name in enumerate(names) if name), default=0)
    for row in body:
        long = any(cell != "" for cell in row.cells[len(names) :])
        if long or len(row.cells) < named:
            hint = " Is a comma inside a number not quoted?" if long and delimiter == "," else ""
            raise ValueError(
                f"line {row.line} has {len(row.cells)} fields separated by {delimiter!r}, "
                f"but the header has {len(names)}.{hint}"
            )


def _note(notes: list[str], rows: list[Row], where: str) -> None:
    if rows:
        lines = ", ".join(str(row.line) for row in rows[:5])
        more = f" and {len(rows) - 5} more" if rows[5:] else ""
        notes.append(f"Skipped line{'s' * (len(rows) > 1)} {lines}{more} {where}.")
