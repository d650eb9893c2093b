"""From the bytes of a text file or a workbook to rows of cells."""

import csv
import io
import json
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from datetime import date
from itertools import islice
from typing import Any, NamedTuple

import clevercsv

from jaxvine.cli import limits
from jaxvine.cli.cells import Cell, is_number

_SAMPLE_ROWS, _SAMPLE_CHARACTERS = 200, 200_000
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"\x1f\x8b": "compressed with gzip",
    b"PAR1": "a Parquet file",
    b"%PDF": "a PDF file",
}


class Row(NamedTuple):
    """A row that is not blank.

    Attributes:
        line: Its number, as an editor or a spreadsheet shows it.
        cells: Without the spaces around them.
        typed: In a text file, the cells with those spaces.
    """

    line: int
    cells: list[Cell]
    typed: Sequence[str] = ()


class Grid(NamedTuple):
    """The rows of a file, and the delimiter between their cells; a workbook has none."""

    rows: list[Row]
    delimiter: str | None


def read_grid(
    path: str, encoding: str | None, delimiter: str | None, sheet: str | None, notes: list[str]
) -> Grid:
    """Read a file as what its first bytes show it to be, whatever its name."""
    with open(path, "rb") as stream:
        content = stream.read(limits.MAX_BYTES + 1)
    if len(content) > limits.MAX_BYTES:
        raise ValueError(f"it is larger than the limit of {limits.MAX_BYTES // 10**6} MB.")
    for start, kind in _OTHER_FORMATS.items():
        if content.startswith(start):
            raise ValueError(f"it is {kind}; save it as CSV or xlsx.")
    if content.startswith(b"PK\x03\x04"):
        return Grid(_read_workbook(content, sheet, notes), None)
    if sheet is not None:
        raise ValueError("--sheet is for workbooks, and this is a text file.")
    text = _decode(content, encoding)
    # Excel lets a first line such as `sep=;` declare the delimiter.
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    delimiter = delimiter or _find_delimiter(text)
    _require_cells(0 if delimiter == " " else text.count(delimiter))  # far quicker than splitting
    return Grid(_collect(_split(text, delimiter)), delimiter)


def _decode(content: bytes, encoding: str | None) -> str:
    """Any form of Unicode shows in its first bytes. A guess at a code page would garble labels."""
    try:
        text = content.decode(encoding or json.detect_encoding(content))
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not a known text encoding.") from None
    except UnicodeDecodeError as error:
        raise ValueError(
            f"it is not {encoding or 'UTF-8'} text (byte {error.start}). Save it as CSV UTF-8 or "
            "xlsx, or give its --encoding, which is cp1252 for Western European Windows."
        ) from None
    if "\0" in text:
        raise ValueError("it is not a text file; save it as CSV or xlsx.")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _split(text: str, delimiter: str) -> Iterator[Row]:
    lines: Iterable[str] = io.StringIO(text, newline=None)
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            if reader.line_num > line + 5:
                raise csv.Error("a quotation mark is never closed")
            yield Row(line, [cell.strip() for cell in cells], cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line} cannot be read: {error}.") from None


def _find_delimiter(text: str) -> str:
    lines = text[:_SAMPLE_CHARACTERS].splitlines()[:_SAMPLE_ROWS]
    dialect = clevercsv.Detector().detect("\n".join(lines), delimiters=list("\t;|, "))
    return (dialect and dialect.delimiter) or ","


def _holds_a_table(rows: Iterable[Row]) -> bool:
    filled = ([cell for cell in row.cells if cell != ""] for row in islice(rows, _SAMPLE_ROWS))
    return sum(len(cells) > 1 and any(map(is_number, cells)) for cells in filled) > 2


def _require_cells(count: int) -> None:
    if count > limits.MAX_CELLS:
        raise ValueError(f"it has more than the limit of {limits.MAX_CELLS:,} cells.")


def _collect(rows: Iterable[Row]) -> list[Row]:
    kept, count = [], 0
    for row in rows:
        count += len(row.cells) or 1
        _require_cells(count)
        if any(cell != "" for cell in row.cells):
            kept.append(row)
    return kept


def _read_workbook(content: bytes, wanted: str | None, notes: list[str]) -> list[Row]:
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # openpyxl remarks on styles, which do not matter here
        try:
            unpacked = sum(x.file_size for x in zipfile.ZipFile(io.BytesIO(content)).infolist())
            if unpacked <= limits.MAX_UNPACKED_BYTES:
                book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        except Exception as error:  # zipfile, zlib, XML and openpyxl each raise their own
            raise ValueError(f"it is damaged or not an xlsx workbook ({error}).") from None
        if unpacked > limits.MAX_UNPACKED_BYTES:
            raise ValueError(
                f"it unpacks to more than the limit of {limits.MAX_UNPACKED_BYTES // 10**6} MB."
            )
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        if wanted is None:
            visible = [title for title, sheet in sheets.items() if sheet.sheet_state == "visible"]
            tables = [t for t in visible if _holds_a_table(_sheet_rows(sheets[t]))]
            if len(tables) > 1:
                raise ValueError(f"the sheets {tables} all hold numbers; choose one with --sheet.")
            wanted = (tables or visible or [""])[0]
            notes += [f"Read the sheet {wanted!r}."] if len(sheets) > 1 else []
        if wanted not in sheets:
            raise ValueError(f"it has no sheet {wanted!r}, only {list(sheets)}.")
        return _collect(_sheet_rows(sheets[wanted]))


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs record a size smaller than the table
    try:
        for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
            yield Row(line, [_sheet_cell(value) for value in values])
    except Exception as error:
        raise ValueError(f"the sheet {sheet.title!r} is damaged ({error}).") from None


def _sheet_cell(value: Any) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, date):
        return value.isoformat()
    return "" if value is None else str(value).strip()
