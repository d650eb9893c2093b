"""A data file as columns of numbers and codes. Whatever is left out or guessed gets a note."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxvine.cli import limits
from jaxvine.cli.cells import Cell, is_number, is_text, to_name, to_number
from jaxvine.cli.columns import TextColumn, as_labels
from jaxvine.cli.rows import Dialect, Row, read_rows
from jaxvine.cli.table_finding import find_table, require_rectangle
from jaxvine.cli.variables import runs_backwards, variables
from jaxvine.data.labels import Label, sorted_levels

_SPARE_COLUMNS = 10
"""Columns of numbers that may yet turn out to be dates or row numbers."""
_NUMERIC_TYPES = "continuous", "atoms", "count", "rounded"
_SENTINELS = (-999.0, -9999.0, -99999.0, -999.9, -99.99)


class Wanted(NamedTuple):
    """What the options, or a saved model, say of the variables."""

    columns: Sequence[str] | None = None
    discrete: Sequence[str] = ()
    types: Mapping[str, str] = {}
    levels: Sequence[Sequence[Label]] | None = None  # those of each variable of a model
    are_prices: bool = False


class DataFile(NamedTuple):
    """The variables of a file, with NaN for a gap, and the text that writing it back needs."""

    names: list[str]
    values: np.ndarray
    levels: dict[str, Sequence[Label]]  # the labels that the values 0, 1, 2, ... stand for
    lines: list[int]  # where each row of `values` stands
    places: list[int]  # where each variable stands among the `columns`
    newest_first: bool
    notes: list[str]
    rows: list[Row]  # with titles and totals, and before `--na` was applied
    columns: list[TextColumn]
    delimiter: str | None
    decimal: str


def read_data(path: str, wanted: Wanted, dialect: Dialect) -> DataFile:
    """Read a CSV, TSV or xlsx file."""
    notes: list[str] = []
    try:
        rows, delimiter = read_rows(path, dialect, notes)
        if wanted.columns is None and rows:
            # A glance at one row refuses a far too wide table before each cell is examined.
            glimpsed = sum(map(is_number, rows[len(rows) // 2].cells))
            limits.require_variables(glimpsed - _SPARE_COLUMNS)
        header, body = find_table(rows, dialect.header_line, wanted.columns or (), notes)
        if delimiter is None:  # a sheet leaves out the empty cells at the end of a row
            header += [""] * (max(len(row.cells) for row in body) - len(header))
        else:
            require_rectangle(header, body, delimiter)
        columns, lines = _columns(header, body, dialect), [row.line for row in body]
        places, levels = _variables(columns, wanted, notes)
        chosen = [columns[k] for k in places]
        numeric = [column for column in chosen if column.name not in levels]
        mark = dialect.decimal or _decimal_mark(numeric, lines, delimiter)
        values = [
            own.codes(levels[own.name], notes) if own.name in levels else own.values(mark, lines)
            for own in chosen
        ]
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from None
    names = [column.name for column in chosen]
    for name, column in zip(names, values, strict=True):
        for x in np.intersect1d(column, _SENTINELS):
            notes.append(f"Column {name!r} has {x:g}; if that means missing, give --na={x:g}.")
    backwards = any(runs_backwards(column) for column in columns if column not in chosen)
    table = np.stack(values, 1)
    return DataFile(
        names, table, levels, lines, places, backwards, notes, rows, columns, delimiter, mark
    )


def _columns(header: list[str], body: list[Row], dialect: Dialect) -> list[TextColumn]:
    """The columns of the body, in which the cells that `--na` names are empty."""
    mark = dialect.decimal or "."
    codes = {to_number(text, mark) for text in dialect.na} - {None}

    def kept(cell: Cell) -> Cell:
        return "" if cell in dialect.na or (codes and to_number(cell, mark) in codes) else cell

    for row in body:
        row.cells.extend([""] * (len(header) - len(row.cells)))
    cells = zip(*(map(kept, row.cells) if dialect.na else row.cells for row in body), strict=False)
    return [TextColumn(name, list(own)) for name, own in zip(header, cells, strict=False)]


def pick(names: Sequence[str], wanted: Sequence[str], option: str) -> list[int]:
    """The places of names that a user typed, in any case, apart or joined by commas."""
    places, known = [], list(map(to_name, names))
    for word in map(to_name, wanted):
        for name in filter(None, [word] if word in known else map(str.strip, word.split(","))):
            found = [k for k, other in enumerate(known) if other == name] or [
                k for k, other in enumerate(known) if other.casefold() == name.casefold()
            ]
            if not found:
                shown = ", ".join(filter(None, names[:30])) + (", ..." if names[30:] else "")
                raise ValueError(f"{option} has {name!r}, but the columns are {shown}.")
            places += found
    return places


def _variables(
    columns: list[TextColumn], wanted: Wanted, notes: list[str]
) -> tuple[list[int], dict[str, Sequence[Label]]]:
    """The places of the variables, and the levels of those that have labels."""
    header = [column.name for column in columns]
    types = dict.fromkeys(pick(header, wanted.discrete, "--discrete"), "discrete")
    for listed, kind in wanted.types.items():
        types |= dict.fromkeys(pick(header, [listed], "--types"), kind.lower())
    if wanted.columns is None:
        places = variables(columns, types, notes, are_prices=wanted.are_prices)
    else:
        places = pick(header, wanted.columns, "--columns")
    names, levels = [header[k] for k in places], wanted.levels
    if levels is not None and len(names) != len(levels):
        raise ValueError(
            f"the model has {len(levels)} variables, but the columns are {names}; choose "
            "with --columns."
        )
    if levels is None and len(names) < 2:
        problem = f"a copula needs two columns of numbers or labels, but there are only {names}."
        raise ValueError(" ".join([problem, *notes[:4]]))
    limits.require_variables(len(names))
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"the column name {repeated[0]!r} occurs more than once.")
    levels = levels or [_levels(columns[k], types.get(k, "")) for k in places]
    return places, {name: own for name, own in zip(names, levels, strict=True) if own}


def _levels(column: TextColumn, kind: str) -> list[Label]:
    """The labels of a column of this declared type, in order; none if it holds numbers."""
    has_labels = kind == "unordered" or "," in kind
    if not has_labels and kind not in _NUMERIC_TYPES:
        has_labels = (bool(kind) and any(map(is_text, column.labels))) or column.holds_labels()
    return list(sorted_levels(as_labels(column.labels))) if has_labels else []


def _decimal_mark(columns: list[TextColumn], lines: list[int], delimiter: str | None) -> str:
    """The mark of the first number that can be read in only one way."""
    doubt = None
    for row, line in enumerate(lines):
        for column in columns:
            cell = column.cells[row]
            point, comma = to_number(cell, "."), to_number(cell, ",")
            if (point is None) != (comma is None):
                return "," if point is None else "."
            # Between commas, a number with a point is as plain as CSV gets.
            if point != comma and doubt is None and (delimiter != "," or "," in str(cell)):
                doubt = (
                    f"line {line}, column {column.name!r} has {cell!r}, which may be "
                    f"{point:g} or {comma:g}; give --decimal point or --decimal comma."
                )
    if doubt:
        raise ValueError(doubt)
    return "."
