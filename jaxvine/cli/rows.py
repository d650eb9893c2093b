"""From the bytes of a text file or a workbook to rows of cells."""

import csv
import io
import json
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import date
from itertools import islice
from typing import NamedTuple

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
    """The stripped cells of a line, with its number from 1 and, in a text file, as `typed`."""

    line: int
    cells: list[Cell]
    typed: Sequence[str] = ()

    def at(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""

    def filled(self) -> list[Cell]:
        return [cell for cell in self.cells if cell != ""]


class Dialect(NamedTuple):
    """What the user has said about a file; None leaves a choice to the reader."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_line: int | None = None
    sheet: str | None = None
    na: Sequence[str] = ()


def read_rows(path: str, dialect: Dialect, notes: list[str]) -> tuple[list[Row], str | None]:
    """The rows that are not blank, and any delimiter. The first bytes show the file's format."""
    with open(path, "rb") as stream:
        content = stream.read(limits.MAX_BYTES + 1)
    limits.require_bytes(len(content), limits.MAX_BYTES, "it is larger")
    for start, kind in _OTHER_FORMATS.items():
        if content.startswith(start):
            raise ValueError(f"it is {kind}; save it as CSV or xlsx.")
    if content.startswith(b"PK\x03\x04"):
        with warnings.catch_warnings(action="ignore"):  # openpyxl remarks on styles
            return _collect(_workbook_rows(content, dialect.sheet, notes)), None
    if dialect.sheet is not None:
        raise ValueError("--sheet is for workbooks, and this is a text file.")
    text, delimiter = _decode(content, dialect.encoding), dialect.delimiter
    # Excel lets a first line such as `sep=;` declare the delimiter.
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    if delimiter is None:
        sample = "\n".join(text[:_SAMPLE_CHARACTERS].splitlines()[:_SAMPLE_ROWS])
        found = clevercsv.Detector().detect(sample, delimiters=list("\t;|, "))
        delimiter = (found and found.delimiter) or ","
    limits.require_cells(0 if delimiter == " " else text.count(delimiter))  # quicker than splitting
    return _collect(_split(text, delimiter)), delimiter


def _decode(content: bytes, encoding: str | None) -> str:
    """The text. Unicode shows in its first bytes; a guess at a code page would garble labels."""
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


def _collect(rows: Iterable[Row]) -> list[Row]:
    kept, count = [], 0
    for row in rows:
        count += len(row.cells) or 1
        limits.require_cells(count)
        if row.filled():
            kept.append(row)
    return kept


def _workbook_rows(content: bytes, wanted: str | None, notes: list[str]) -> Iterator[Row]:
    """The rows of the `wanted` sheet, or else of the one that holds numbers."""
    import openpyxl

    with _blaming("it is damaged or not an xlsx workbook"):
        unpacked = sum(x.file_size for x in zipfile.ZipFile(io.BytesIO(content)).infolist())
    limits.require_bytes(unpacked, limits.MAX_UNPACKED_BYTES, "it unpacks to more")
    with _blaming("it is damaged or not an xlsx workbook"):
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    titles = [sheet.title for sheet in book.worksheets]

    def rows_of(title: str) -> Iterator[Row]:
        book[title].reset_dimensions()  # some programs record a size smaller than the table
        with _blaming(f"the sheet {title!r} is damaged"):
            for line, values in enumerate(book[title].values, 1):
                yield Row(line, list(map(_sheet_cell, values)))

    def holds_a_table(title: str) -> bool:
        sample = map(Row.filled, islice(rows_of(title), _SAMPLE_ROWS))
        return sum(len(cells) > 1 and any(map(is_number, cells)) for cells in sample) > 2

    if wanted is None:
        visible = [title for title in titles if book[title].sheet_state == "visible"]
        if len(tables := list(filter(holds_a_table, visible))) > 1:
            raise ValueError(f"the sheets {tables} all hold numbers; choose one with --sheet.")
        wanted = (tables or visible or [""])[0]
        notes += [f"Read the sheet {wanted!r}."] if len(titles) > 1 else []
    if wanted not in titles:
        raise ValueError(f"it has no sheet {wanted!r}, only {titles}.")
    return rows_of(wanted)


@contextmanager
def _blaming(problem: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # zipfile, zlib, XML and openpyxl each raise their own
        raise ValueError(f"{problem} ({error}).") from None


def _sheet_cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, date):
        return value.isoformat()
    return "" if value is None else str(value).strip()
