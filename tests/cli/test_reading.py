"""Tables as people save them give the clean file's numbers, or a message with the cause."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxvine.cli import limits
from jaxvine.cli.cells import to_number
from jaxvine.cli.reading import Wanted, read_data
from jaxvine.cli.rows import Dialect

NAMES = ["USD", "JPY", "KRW"]
VALUES = np.round(np.random.default_rng(0).normal([1.1, -12, 1300], [0.1, 9, 40], (12, 3)), 4)
DATES = [datetime.date(2024, 1, 5) + datetime.timedelta(3 * k) for k in range(len(VALUES))]
CONTINENTAL = str.maketrans(".,", ",.")


def table(delimiter=",", number=str, date=str, names=("Date", *NAMES)):
    rows = [[date(day), *map(number, row)] for day, row in zip(DATES, VALUES.tolist(), strict=True)]
    return "".join(delimiter.join(row) + "\n" for row in [names, *rows])


def with_line(position, line, text=None):
    lines = (text or table()).splitlines()
    return "\n".join([*lines[:position], line, *lines[position:]]) + "\n"


def with_cell(cell, text=None):
    return (text or table()).replace(str(VALUES[1, 0]), cell)


@pytest.fixture
def read(tmp_path):
    def read(content, columns=None, types=None, **dialect):
        path = tmp_path / "data.csv"
        if isinstance(content, openpyxl.Workbook):
            content.save(path)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_data(str(path), Wanted(columns, types=types or {}), Dialect(**dialect))

    return read


def workbook(number=float, above=(), left=()):
    book = openpyxl.Workbook()
    rows = [[day, *map(number, row)] for day, row in zip(DATES, VALUES.tolist(), strict=True)]
    for row in [*above, *([*left, *row] for row in [["Date", *NAMES], *rows])]:
        book.active.append(row)
    return book


SAME = {
    "clean": table(),
    **{name: table().encode(name) for name in ["utf-8-sig", "utf-16", "utf-32", "utf-16-le"]},
    "big-endian": table("\t").encode("utf-16-be"),
    "windows": table().replace("\n", "\r\n"),
    "old mac": table().replace("\n", "\r"),
    **{f"delimiter {d!r}": table(d) for d in ["\t", ";", "|", " ", ", ", "   "]},
    "declared delimiter": "sep=;\n" + table(";"),
    "quoted": table(number='"{}"'.format, date='"{}"'.format),
    "decimal comma": table(";", lambda x: str(x).translate(CONTINENTAL)),
    "quoted decimal comma": table(",", lambda x: f'"{x}"'.translate(CONTINENTAL)),
    "thousands commas": table(number='"{:,}"'.format),
    "thousands commas and tabs": table("\t", "{:,}".format),
    "thousands points": table(";", lambda x: f"{x:,}".translate(CONTINENTAL)),
    "thousands spaces": table(";", lambda x: f"{x:_}".replace("_", "\u202f").replace(".", ",")),
    "unbroken spaces": table(";", lambda x: f"{x:_}".replace("_", "\xa0")),
    "swiss": table(";", lambda x: f"{x:_}".replace("_", "'")),
    "exponents": table(number="{:.10E}".format),
    "accounting": table(number=lambda x: f"${x}" if x > 0 else f"(${-x})"),
    "typeset minus": table(number=lambda x: str(x).replace("-", "\N{MINUS SIGN}")),
    "title": "Reference rates, daily\n\n" + table(),
    "padded title": "Reference rates,,,\n,,,\n" + table(),
    "export details": "Source,ECB\nRows,12\nVersion,1.5\n\n" + table(),
    "group names": ",Major,,Minor\n" + table(),
    "units": with_line(1, ",per EUR,per EUR,per EUR"),
    "blank rows": with_line(3, "\n   \n,,,") + "\n,,,\n",
    "empty last column": table().replace("\n", ",\n"),
    "footer": table() + "\nSource: ECB\n",
    "code fence": f"```csv\n{table()}```\n",
    "total": table() + "Total,1,2,3\n",
    "unlabelled total": table() + ",{:.2f},{:.2f},{:.2f}\n".format(*VALUES.sum(0)),
    **{
        f"dates like {form}": table(date=lambda day, form=form: day.strftime(form))
        for form in ["%d.%m.%Y", "%m/%d/%y", "%d %b %Y", "%Y%m%d", "%Y-%m-%d %H:%M"]
    },
    "serial dates": table(date=lambda day: str(day.toordinal() - 693594), names=["Tag", *NAMES]),
    "dates in parts": table(date="{:%Y,%m,%d}".format, names=["Year,Month,Day", *NAMES]),
    "identifiers": table(date=lambda day: str(day.day * 7 + day.month), names=["site_id", *NAMES]),
    "row numbers": table(date=lambda day: str(DATES.index(day)), names=["", *NAMES]),
    "spaces in the header": table(names=["Date ", " USD", "JPY\xa0", "KRW "]),
    "workbook": workbook(),
    "workbook with a title": workbook(above=[["Rates"], []], left=[None]),
    "workbook of text": workbook(lambda x: f"{x:,}".translate(CONTINENTAL)),
}


@pytest.mark.parametrize("form", SAME)
def test_same_numbers(read, form):
    data = read(SAME[form])
    assert data.names == NAMES and not data.newest_first
    assert_array_equal(data.values, VALUES)
    assert any(note.startswith("Skipped column") for note in data.notes)


@pytest.mark.parametrize(
    "form, note",
    [
        ("clean", "Skipped column 'Date': it holds dates."),
        ("export details", "Skipped lines 1, 2, 3 above the data."),
        ("units", "Skipped line 2 above the data."),
        ("footer", "Skipped line 15 below the data."),
        ("unlabelled total", "Skipped line 14 as a summary of other rows."),
    ],
)
def test_what_is_skipped_or_guessed_is_said(read, form, note):
    assert any(found.startswith(note) for found in read(SAME[form]).notes)


@pytest.mark.parametrize(
    "encoding, names",
    [
        ("cp1252", ["Größe", "Débit €", "Año"]),
        ("cp1251", ["Доллар США", "Японская иена", "Корейская вона"]),
        ("cp932", ["米ドルの為替レート", "日本円の終値", "韓国ウォン"]),
    ],
)
def test_code_pages(read, encoding, names):
    content = table(";", names=["Date", *names]).encode(encoding)
    assert read(content, encoding=encoding).names == names
    with pytest.raises(ValueError, match=r"not UTF-8 text.*--encoding"):
        read(content)


@pytest.mark.parametrize("spelling", ["", "NA", "n/a", "#N/A", "NaN", "NULL", ".", "-", "?", " "])
def test_missing_values(read, spelling):
    expected = VALUES.copy()
    expected[1, 0] = np.nan
    data = read(with_cell(spelling))
    assert_array_equal(data.values, expected)
    assert data.lines[1] == 3


def test_codes_for_missing_values(read):
    assert "--na=-999" in read(with_cell("-999.0")).notes[-1]
    assert np.isnan(read(with_cell("-999.0"), na=["-999"]).values[1, 0])
    assert np.isnan(read(with_cell("closed"), na=["closed"]).values[1, 0])


AMBIGUOUS = "a;b\n1,234;2,500\n3,750;1,125\n2,000;4,250\n"
REFUSED = {
    "empty": ("\n \n", "it is empty"),
    "header alone": ("Date,USD,JPY\n", "no rows of data"),
    "one variable": ("Date,USD\n2024-01-01,1.5\n2024-01-02,1.6\n", "two columns of numbers"),
    "typo": (with_cell("1.1O"), r"line 3, column 'USD' has '1.1O', which is not a number"),
    "formula error": (with_cell("#DIV/0!"), "line 3, column 'USD' has '#DIV/0!'"),
    "infinity": (with_cell("inf"), "line 3, column 'USD' has 'inf', which is not finite"),
    "overflow": (with_cell("1e999"), "not finite"),
    "two marks": (with_cell("1,5", table(";")), "line 3, column 'USD' has '1,5', but the decimal"),
    "either mark": (AMBIGUOUS, "line 2, column 'a' has '1,234', which may be 1234 or 1.234"),
    "units": (table(number="{} kg".format), r"text beside its numbers, as in '1.\d+ kg'"),
    "one unit": (table().replace("\n", " won\n"), "column 'KRW won' has text beside its numbers"),
    "bare thousands comma": (table(number="{:,}".format), "line 2 has 5 fields .* header has 4"),
    "cut short": (table()[:-14], "line 13 has 3 fields"),
    "open quote": (with_cell('"1.1'), "line 3 cannot be read: a quotation mark"),
    "repeated name": (table(names=["Date", "a", "b", "a"]), "'a' occurs more than once"),
    "two headers": (with_line(1, "day,kg,m,s"), "lines 1 and 2 could both be the header"),
    "repeated header": (with_line(5, "Date,USD,JPY,KRW"), "line 6, column 'USD' has 'USD'"),
    "xls": (b"\xd0\xcf\x11\xe0\xa1\xb1", "old .xls workbook"),
    "binary": (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + b"\xff" * 40, "not UTF-8 text"),
    "damaged workbook": (b"PK\x03\x04 and no more", "damaged or not an xlsx workbook"),
}


@pytest.mark.parametrize("form", REFUSED)
def test_refusals_name_the_cause(read, form):
    content, message = REFUSED[form]
    with pytest.raises(ValueError, match=f"Cannot read .*data.csv: .*{message}"):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    assert read(AMBIGUOUS, decimal=",").values[0].tolist() == [1.234, 2.5]
    assert read(AMBIGUOUS, decimal=".").values[0].tolist() == [1234, 2500]
    assert read(AMBIGUOUS.replace(",", ".").replace(";", ",")).values[0, 0] == 1.234
    data = read(with_line(1, "day,kg,m,s"), header_line=1)
    assert data.names == NAMES
    assert_array_equal(data.values, VALUES)
    assert_array_equal(read(table(":"), delimiter=":").values, VALUES)


def test_choosing_columns(read):
    data = read(with_cell("typo"), ["krw,JPY"])
    assert data.names == ["KRW", "JPY"]
    assert_array_equal(data.values, VALUES[:, [2, 1]])
    with pytest.raises(ValueError, match="--columns has 'EUR', but the columns are Date, USD"):
        read(table(), ["USD", "EUR"])


def test_headers_of_numbers_and_no_header(read):
    bare = "\n".join(",".join(map(str, row)) for row in VALUES.tolist())
    for content, names in [
        (bare, ["V1", "V2", "V3"]),
        (table().partition("\n")[2], ["V2", "V3", "V4"]),
        ("0,1,2\n" + bare, ["0", "1", "2"]),
        (table(names=["Date", "2", "5", "10"]), ["2", "5", "10"]),
        ("Rates\n" + table(names=["Date", "spot", "5", "10"]), ["spot", "5", "10"]),
    ]:
        data = read(content)
        assert data.names == names and "header" in " ".join(data.notes)
        assert_array_equal(data.values, VALUES)


def test_rows_of_missing_values_are_kept_in_place(read):
    data = read(with_line(4, "2024-01-12,NA,NA,NA"))
    assert np.isnan(data.values).all(1).tolist() == [k == 3 for k in range(13)]


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%Y%m%d"])
def test_newest_first_is_noticed(read, form):
    header, *lines = table(date=lambda day: day.strftime(form)).splitlines()
    assert read("\n".join([header, *lines[::-1]])).newest_first


def test_sheets(read):
    book = workbook()
    book.active.title = "Rates"
    book.create_sheet("Notes", 0).append(["Daily rates", 2024])
    assert "Read the sheet 'Rates'." in read(book).notes
    book.copy_worksheet(book["Rates"])["B2"] = 7.0
    with pytest.raises(ValueError, match=r"'Rates', 'Rates Copy'.*--sheet"):
        read(book)
    assert read(book, sheet="Rates Copy").values[0, 0] == 7
    with pytest.raises(ValueError, match="no sheet 'Prices'"):
        read(book, sheet="Prices")


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_CELLS", "MAX_VARIABLES", "MAX_UNPACKED_BYTES"])
def test_limits(read, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(ValueError, match="than the limit"):
        read(workbook())


def test_a_wide_table_needs_a_choice_of_columns(read):
    names = [f"x{k}" for k in range(1200)]
    content = "\n".join(",".join(row) for row in [names, ["1.5"] * 1200, ["2.5"] * 1200])
    with pytest.raises(ValueError, match="more than the limit of 1000 variables"):
        read(content)
    assert read(content, ["x7", "x1100"]).values.tolist() == [[1.5, 1.5], [2.5, 2.5]]


def test_damaged_sheet(read, tmp_path):
    workbook().save(tmp_path / "whole.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "whole.xlsx") as whole,
        zipfile.ZipFile(tmp_path / "cut.xlsx", "w") as cut,
    ):
        for name in whole.namelist():
            cut.writestr(name, whole.read(name)[: -300 if "sheet1" in name else None])
    with pytest.raises(ValueError, match="damaged"):
        read((tmp_path / "cut.xlsx").read_bytes())


@pytest.mark.parametrize(
    "text, value",
    [
        ("1.5%", 0.015),
        ("1,234.50-", -1234.5),
        ("2-", None),
        ("12,34,567.5", 1234567.5),
        ("\N{FULLWIDTH DIGIT ONE}.5", 1.5),
        ("-$3", -3),
        *(
            (text, None)
            for text in ["1_000", "1,23", "0,123", "1.2.3", "10²", "1 23", "e5", "(-1)"]
        ),
    ],
)
def test_single_numbers(text, value):
    assert to_number(text, ".") == value


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_any_number_in_either_notation(x):
    for text in (repr(x), f"{x:,}"):
        assert to_number(text, ".") == to_number(text.translate(CONTINENTAL), ",") == x
    assert_allclose(to_number(f"{x!r}%", "."), x / 100, rtol=1e-15, atol=1e-320)


def staff(**columns):
    pay = np.random.default_rng(0).integers(20_000, 90_000, 60)
    columns = {"pay": np.sort(pay)[::-1], "age": pay % 40 + 20} | columns
    rows = zip(*(np.resize(np.array(own, object), 60) for own in columns.values()), strict=True)
    return "".join(";".join(map(str, row)) + "\n" for row in [columns, *rows])


@pytest.mark.parametrize(
    "cells, levels",
    [
        (["staff", "manager"], ["manager", "staff"]),
        (["TRUE", "false", "NA"], [False, True]),
        (["01067", "10115", ""], ["01067", "10115"]),
        (["-1", "0", "unsure"], ["-1", "0", "unsure"]),
        (["Orle\u0301ans", "Orl\u00e9ans", "Oslo"], ["Orl\u00e9ans", "Oslo"]),
        (["ND", "SD", "None", "n/a"], ["ND", "None", "SD"]),
        (["+", "-"], ["+", "-"]),
        (["10-20", "20-30", "May"], ["10-20", "20-30", "May"]),
        (["'=a", "=a", "b"], ["=a", "b"]),
        (["Biscoe"], ["Biscoe"]),
        ([2007, 2008, 2009], None),
        (np.arange(60) * 3 + 11, None),
    ],
)
def test_what_can_be_modelled_is_kept(read, cells, levels):
    data = read(staff(year=cells))
    assert data.names == ["pay", "age", "year"] and data.levels.get("year") == levels


@pytest.mark.parametrize(
    "name, cells, reason",
    [
        ("n", np.arange(1, 61), "numbers the rows"),
        ("CustomerId", np.arange(60) * 7919 % 1000, "numbers the rows"),
        ("name", [f"Person {k}" for k in range(60)], "identifiers or free text"),
        ("account", [f"{k:06}" for k in range(60)], "identifiers or free text"),
        ("hired", ["3 March 2020", "Jan 5, 2021"], "dates"),
    ],
)
def test_what_cannot_is_named(read, name, cells, reason):
    data = read(staff(**{name: cells}))
    [note] = data.notes
    assert data.names == ["pay", "age"] and repr(name) in note and reason in note


def test_declared_codes_keep_their_spelling(read):
    content = staff(a=[3, -1, 10], b=["1.1", "1.10"], c=["007", "012"])
    data = read(content, types={"a,b": "unordered", "c": "count"})
    assert data.levels == {"a": [-1, 3, 10], "b": ["1.1", "1.10"]}
    assert data.values[:2, 4].tolist() == [7, 12]


def test_a_level_is_no_summary_and_an_outer_row_with_gaps_is_no_footer(read):
    grades = ["poor", "good", "good", "fair", "fair", "average"]
    rows = [f"{grades[k % 6]},{k * k}.5,{k % 7}" for k in range(30)]
    data = read("\n".join(["grade,x,y", "good,,", *rows, "poor,,", "Source: us,,"]))
    assert len(data.values) == 32 and data.notes == ["Skipped line 34 below the data."]


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("title", ["", "A survey, 2024\n\n"])
def test_a_table_of_labels_alone(read, delimiter, title):
    rows = [["smokes", "home town"], *[["yes", "New York"], ["no", "Oslo"], ["no", ""]] * 9]
    data = read(title + "".join(delimiter.join(row) + "\n" for row in rows))
    assert data.levels == {"smokes": ["no", "yes"], "home town": ["New York", "Oslo"]}
    assert_array_equal(data.values, [[1, 0], [0, 1], [0, np.nan]] * 9)


@pytest.mark.parametrize("twin", ["Male", "male.", "\uff4dale"])
def test_levels_that_are_almost_the_same_are_named(read, twin):
    data = read(staff(sex=["male", "female", twin] * 20))
    assert len(data.levels["sex"]) == 3
    assert any(repr(twin) in note and "'male'" in note for note in data.notes)
