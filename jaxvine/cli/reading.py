"""A data file as columns of numbers and codes. Whatever is left out or guessed gets a note."""

import dataclasses
import unicodedata
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxvine.cli import limits
from jaxvine.cli.cells import Cell, is_missing, is_number, is_text, to_number
from jaxvine.cli.grids import Grid, Row, read_grid
from jaxvine.cli.levels import label_cells, level_finder, levels_of, spelling
from jaxvine.cli.table_finding import TextTable, find_table
from jaxvine.cli.variables import holds_labels, runs_backwards, variables
from jaxvine.data.labels import UNKNOWN, Label

_SPARE_COLUMNS = 10
"""Columns of numbers that may yet turn out to be dates or row numbers."""
_NUMERIC_TYPES = "continuous", "atoms", "count", "rounded"
_SENTINELS = (-999.0, -9999.0, -99999.0, -999.9, -99.99)


@dataclasses.dataclass(frozen=True)
class Dialect:
    """What the user has said about a file; None leaves a choice to the reader."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_line: int | None = None
    sheet: str | None = None
    na: Sequence[str] = ()


@dataclasses.dataclass(frozen=True)
class Wanted:
    """What is known of the variables.

    Attributes:
        columns: Their names; by default, all columns that can be modelled.
        discrete: Those named by `--discrete`, which are kept whatever they hold.
        types: Likewise for `--types`, with the type of each.
        levels: If a model has the variables, the levels of each, or none for numbers.
        are_prices: Whether they are to give returns.
    """

    columns: Sequence[str] | None = None
    discrete: Sequence[str] = ()
    types: Mapping[str, str] = dataclasses.field(default_factory=dict)
    levels: Sequence[Sequence[Label]] | None = None
    are_prices: bool = False


class Data(NamedTuple):
    """The numbers of a file.

    Attributes:
        names: Of the columns.
        values: One row per observation, with NaN where a value is missing.
        lines: Where each row stands in the file.
        newest_first: Whether a column of dates runs backwards.
        notes: What was skipped or guessed.
        levels: For each column of labels, the labels that its values 0, 1, 2, ... stand for.
    """

    names: list[str]
    values: np.ndarray
    lines: list[int]
    newest_first: bool
    notes: list[str]
    levels: dict[str, Sequence[Label]]


class Source(NamedTuple):
    """The text behind `Data`, for writing the file back.

    Attributes:
        grid: All rows, as they were before `--na` was applied.
        table: Its header and its body.
        places: Where each column of the data stands among them.
        decimal: The decimal mark.
    """

    grid: Grid
    table: TextTable
    places: list[int]
    decimal: str


def read_data(path: str, wanted: Wanted, dialect: Dialect) -> tuple[Data, Source]:
    """The variables of a CSV, TSV or xlsx file, and the text from which they came."""
    notes: list[str] = []
    try:
        grid = read_grid(path, dialect.encoding, dialect.delimiter, dialect.sheet, notes)
        if wanted.columns is None and grid.rows:
            # A glance at one row refuses a far too wide table before each cell is examined.
            glimpsed = sum(map(is_number, grid.rows[len(grid.rows) // 2].cells))
            _require_dimension(glimpsed - _SPARE_COLUMNS)
        table = find_table(grid, dialect.header_line, wanted.columns or (), notes)
        if dialect.na:
            table = _blanked(table, dialect.na, dialect.decimal)
        chosen, levels = _variables(table, wanted, notes)
        numeric = [column for column in chosen if column not in levels]
        mark = dialect.decimal or _decimal_mark(table, numeric, grid.delimiter)
        columns = [
            _codes(table, k, levels[k], notes) if k in levels else _numbers(table, k, mark)
            for k in chosen
        ]
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from None
    names, values = [table.names[column] for column in chosen], np.stack(columns, 1)
    for name, column in zip(names, values.T, strict=True):
        for value in np.intersect1d(column, _SENTINELS):
            notes.append(
                f"Column {name!r} has {value:g}; if that means missing, give --na={value:g}."
            )
    others = [column for column in range(len(table.names)) if column not in chosen]
    backwards = any(runs_backwards(table, column) for column in others)
    labels = {table.names[column]: own for column, own in levels.items()}
    data = Data(names, values, [row.line for row in table.body], backwards, notes, labels)
    return data, Source(grid, table, chosen, mark)


def pick(names: Sequence[str], wanted: Sequence[str], option: str) -> list[int]:
    """The places of names that a user typed, in any case, apart or joined by commas."""
    places, known = [], [" ".join(spelling(name).split()) for name in names]
    for word in (" ".join(spelling(word).split()) for word in wanted):
        for name in [word] if word in known else [part.strip() for part in word.split(",")]:
            if not name:
                continue
            found = [k for k, other in enumerate(known) if other == name] or [
                k for k, other in enumerate(known) if other.casefold() == name.casefold()
            ]
            if not found:
                shown = ", ".join(filter(None, names[:30])) + (", ..." if names[30:] else "")
                raise ValueError(f"{option} has {name!r}, but the columns are {shown}.")
            places += found
    return places


def _variables(
    table: TextTable, wanted: Wanted, notes: list[str]
) -> tuple[list[int], dict[int, Sequence[Label]]]:
    """Their places, and the levels of those that have labels."""
    types = dict.fromkeys(pick(table.names, wanted.discrete, "--discrete"), "discrete")
    for names, kind in wanted.types.items():
        types |= dict.fromkeys(pick(table.names, [names], "--types"), kind.lower())
    if wanted.columns is None:
        chosen = variables(table, types, notes, are_prices=wanted.are_prices)
    else:
        chosen = pick(table.names, wanted.columns, "--columns")
    _require_variables([table.names[column] for column in chosen], wanted, notes)
    if wanted.levels is not None:
        return chosen, {k: own for k, own in zip(chosen, wanted.levels, strict=True) if own}

    def has_labels(cells: list[Cell], kind: str | None) -> bool:
        if kind == "unordered" or "," in (kind or ""):
            return True
        has_text = kind is not None and any(map(is_text, label_cells(cells)))
        return kind not in _NUMERIC_TYPES and (has_text or holds_labels(cells))

    labelled = (k for k in chosen if has_labels(table.cells(k), types.get(k)))
    return chosen, {k: levels for k in labelled if (levels := levels_of(table.cells(k)))}


def _blanked(table: TextTable, spellings: Sequence[str], decimal: str | None) -> TextTable:
    codes = {to_number(spelling, decimal or ".") for spelling in spellings} - {None}

    def kept(cell: Cell) -> Cell:
        is_gap = cell in spellings or (codes and to_number(cell, decimal or ".") in codes)
        return "" if is_gap else cell

    return TextTable(table.names, [Row(row.line, list(map(kept, row.cells))) for row in table.body])


def _codes(table: TextTable, column: int, levels: Sequence[Label], notes: list[str]) -> np.ndarray:
    cells, find, name = table.cells(column), level_finder(levels), table.names[column]
    labels, codes = set(label_cells(cells)), dict[Cell, float]()
    for cell in dict.fromkeys(cells):
        code = None if cell == "" else find(cell)
        codes[cell] = code if code is not None else UNKNOWN if cell in labels else np.nan
        if np.isnan(codes[cell]) and cell != "":
            notes.append(f"In column {name!r}, {cell!r} was read as a gap and not as a label.")
    words = [label for label in levels if isinstance(label, str) and not is_number(label)]
    if 0 < 2 * len(words) < len(levels):
        notes.append(
            f"Column {name!r} was read as labels, since it has {words[0]!r}; if that means "
            "missing, give it to --na."
        )
    first: dict[str, str] = {}
    for word in words:
        other = first.setdefault(unicodedata.normalize("NFKC", word).casefold().strip("."), word)
        if other != word:
            notes.append(f"Column {name!r} has both {other!r} and {word!r}, as different levels.")
    return np.array([codes[cell] for cell in cells])


def _require_dimension(count: int) -> None:
    if count > limits.MAX_VARIABLES:
        raise ValueError(
            f"it has more than the limit of {limits.MAX_VARIABLES} variables; "
            "choose some with --columns."
        )


def _require_variables(names: list[str], wanted: Wanted, notes: list[str]) -> None:
    if wanted.levels is not None and len(names) != len(wanted.levels):
        raise ValueError(
            f"the model has {len(wanted.levels)} variables, but the columns are {names}; choose "
            "with --columns."
        )
    if wanted.levels is None and len(names) < 2:
        problem = f"a copula needs two columns of numbers or labels, but there are only {names}."
        raise ValueError(" ".join([problem, *notes[:4]]))
    _require_dimension(len(names))
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"the column name {name!r} occurs more than once.")


def _decimal_mark(table: TextTable, chosen: list[int], delimiter: str | None) -> str:
    """The mark of the first number that can be read in only one way."""
    doubt = None
    for row in table.body:
        for column in chosen:
            cell = row.cells[column]
            point, comma = to_number(cell, "."), to_number(cell, ",")
            if (point is None) != (comma is None):
                return "," if point is None else "."
            # Between commas, a number with a point is as plain as CSV gets.
            if point != comma and doubt is None and (delimiter != "," or "," in str(cell)):
                doubt = (
                    f"line {row.line}, column {table.names[column]!r} has {cell!r}, which may be "
                    f"{point:g} or {comma:g}; give --decimal point or --decimal comma."
                )
    if doubt:
        raise ValueError(doubt)
    return "."


def _numbers(table: TextTable, column: int, mark: str) -> np.ndarray:
    cells = table.cells(column)
    values = np.array([to_number(cell, mark) for cell in cells], np.float64)
    for index in np.flatnonzero(~np.isfinite(values)).tolist():
        cell = cells[index]
        if not is_missing(cell):
            if np.isinf(values[index]) or str(cell).lstrip("+-").lower() in ("inf", "infinity"):
                problem = "which is not finite"
            elif is_number(cell):
                problem = f"but the decimal mark of the other numbers is {mark!r}"
            else:
                problem = "which is not a number; if it means missing, give it to --na"
            place = f"line {table.body[index].line}, column {table.names[column]!r}"
            raise ValueError(f"{place} has {str(cell)[:40]!r}, {problem}.")
    return values
