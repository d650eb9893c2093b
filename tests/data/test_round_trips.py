"""A table comes back as it went in: each library, each type of column, with and without gaps."""

from decimal import Decimal

import jax
import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import jaxvine as jv

KEY, ROWS = jax.random.key(0), 80
QUICK = {"margins": "normal", "discrete": [], "truncation": 0, "missing": "pairwise"}
GRADES = ["low", "mid", "high", "unseen"]
BANDS = pd.IntervalIndex.from_breaks([0, 30, 45, 60, 100])
MONTHS = pd.date_range("2024-01-01", periods=4, freq="MS")


def contents(seed, gaps):
    """Lists of each kind of entry."""
    generator = np.random.default_rng(seed)
    codes, amounts = generator.integers(0, 3, ROWS), generator.normal(5000, 900, ROWS).round(2)
    lists = {
        "code": codes.tolist(),
        "small": generator.integers(0, 128, ROWS).tolist(),
        "cents": amounts.tolist(),
        "decimal": [Decimal(f"{x:.2f}") for x in amounts],
        "flag": (codes > 0).tolist(),
        "text": [GRADES[k] for k in codes],
        "constant": ["same"] * ROWS,
        "seven": [7] * ROWS,
    }
    is_gap = generator.random(ROWS) < 0.1 * gaps
    return {
        kind: [None if gap else x for x, gap in zip(own, np.roll(is_gap, k), strict=True)]
        for k, (kind, own) in enumerate(lists.items())
    }


def of_arrow(own):
    def dictionary(labels, width, ordered):
        indices = pa.array(own["code"], width)
        return pa.DictionaryArray.from_arrays(indices, labels, ordered=ordered)

    types = {
        "small": [pa.int8(), pa.uint16(), pa.int64()],
        "cents": [pa.float32(), pa.float64()],
        "decimal": [pa.decimal128(6, 2)],
        "flag": [pa.bool_()],
        "text": [pa.string(), pa.large_string()],
        "constant": [pa.string()],
        "seven": [pa.int32()],
    }
    columns = {f"{k} {t}": pa.array(own[k], t) for k, kinds in types.items() for t in kinds}
    columns["ordered"] = dictionary(GRADES, pa.int8(), True)
    columns["unordered"] = dictionary(pa.array(GRADES, pa.large_string()), pa.int32(), False)
    columns["numbers"] = dictionary([30, 10, 20], pa.int16(), True)
    return pa.table(columns)


def of_polars(own):
    types = {
        "small": [pl.Int8, pl.UInt16, pl.Int64],
        "cents": [pl.Float32, pl.Float64],
        "decimal": [pl.Decimal(6, 2)],
        "flag": [pl.Boolean],
        "text": [pl.String, pl.Categorical, pl.Enum(GRADES)],
        "constant": [pl.Categorical],
        "seven": [pl.Int32],
    }
    return pl.DataFrame([pl.Series(f"{k} {t}", own[k], t) for k in types for t in types[k]])


def of_pandas(own):
    whole = [] if None in own["small"] else ["int8", "uint16", "int64"]
    types = {
        "small": [*whole, "Int8", "UInt32", "float64", "object"],
        "cents": ["float32", "float64", "Float32", "Float64"],
        "decimal": ["object"],
        "flag": ["boolean", "object", *["bool"] * bool(whole)],
        "text": ["object", "string[python]", "string[pyarrow]", None, "category"],
        "constant": [pd.CategoricalDtype(["other", "same"])],
        "seven": ["Int16"],
    }
    columns = {f"{k} {t}": pd.Series(own[k], dtype=t) for k in types for t in types[k]}
    codes = [-1 if code is None else code for code in own["code"]]
    for labels in GRADES, BANDS, BANDS.astype("interval[float64]"), [30, 10, 20], MONTHS:
        columns[f"{labels[0]}"] = pd.Categorical.from_codes(codes, labels, ordered=True)
    return pd.DataFrame(columns).set_axis([f"row {k % 70}" for k in range(ROWS)])


TABLES = {
    "pandas": of_pandas,
    "pandas on Arrow": lambda own: of_arrow(own).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": of_polars,
    "lazy": lambda own: of_polars(own).lazy(),
    "Arrow": of_arrow,
    "batch": lambda own: of_arrow(own).to_batches()[0],
}


def described(table):
    """By name, each column's type, the order of any categories, and its entries."""
    table = table.collect() if isinstance(table, pl.LazyFrame) else table
    table = pa.table(table) if isinstance(table, pa.RecordBatch) else table
    found = {}
    for name in nw.from_native(table).columns:
        column = table[name]
        dtype = column.type if isinstance(table, pa.Table) else column.dtype
        if "dictionary" in str(dtype):
            chunks = column if isinstance(table, pa.Table) else column.array.__arrow_array__()
            order = chunks.combine_chunks().dictionary.to_pylist()
        else:
            order = list(getattr(dtype, "categories", ())) if dtype != pl.Categorical else []
        entries = nw.from_native(column, series_only=True).to_list()
        if str(dtype) == "category":
            entries = [None if code < 0 else order[code] for code in column.cat.codes]
        found[name] = dtype, list(map(repr, order)), [None if pd.isna(x) else x for x in entries]
    return found


def assert_alike(found, original):
    assert list(found) == list(original)
    for name, (dtype, order, entries) in found.items():
        seen = [x for x in original[name][2] if x is not None]
        assert (dtype, order) == original[name][:2], name
        assert set(map(type, entries)) == set(map(type, seen)), name
        if name.startswith(("cents", "decimal")):
            assert all(np.float32(round(float(x), 2)) == np.float32(x) for x in entries), name
        elif name.startswith("small"):
            assert all(x % 1 == 0 for x in entries), name
        elif not order or name.startswith("constant"):
            assert set(entries) <= set(seen), name


@pytest.mark.parametrize("gaps", [False, True], ids=["complete", "gaps"])
@pytest.mark.parametrize("library", TABLES)
def test_types_levels_order_and_decimals(library, gaps, tmp_path):
    table, gappy = TABLES[library](contents(0, gaps)), TABLES[library](contents(1, True))
    fitted = jv.fit_joint(table, **QUICK).model
    jv.save(fitted, tmp_path / "model.json")
    for model in fitted, jv.load(tmp_path / "model.json"):
        drawn = model.sample_table(KEY, 200)
        assert type(drawn).__module__.split(".")[0] == type(table).__module__.split(".")[0]
        assert_alike(described(drawn), described(table))
        assert np.isfinite(model.log_prob(table, missing="marginalize")).all()
        given = gappy if gaps else table
        before, filled = described(given), model.impute(KEY, given)
        assert type(filled) is type(given) and described(given) == before
        assert_alike(after := described(filled), before)
        for name, (*_, entries) in before.items():
            assert all(x in (None, y) for x, y in zip(entries, after[name][2], strict=True)), name
        assert list(getattr(filled, "index", ())) == list(getattr(given, "index", ()))


@pytest.mark.parametrize("library", TABLES)
def test_ordered_levels_keep_their_order_and_their_shares(library):
    own = contents(0, True)
    model = jv.fit_joint(TABLES[library](own), **QUICK).model
    name = next(name for name, levels in model.levels.items() if levels == tuple(GRADES))
    counts = np.bincount([code for code in own["code"] if code is not None])
    found = model.margins[model.names.index(name)].probabilities
    assert_allclose(found[:3], counts / counts.sum(), rtol=0.01)


def test_numpys_strings_and_two_spellings_of_an_accent():
    towns = np.array(
        ["Orle\u0301ans", "Orl\u00e9ans", "Oslo", "Oslo"] * 10, np.dtypes.StringDType()
    )
    table = {"town": towns, "x": np.arange(40.0) ** 0.5}
    model = jv.fit_joint(table, **QUICK).model
    assert model.levels == {"town": ("Orl\u00e9ans", "Oslo")}
    assert np.isfinite(model.log_prob(table)).all()
    assert jv.fit_joint(np.stack([towns, towns[::-1]], 1), **QUICK).model.levels[1][1] == "Oslo"


def test_a_column_that_cannot_hold_its_draws_gets_a_wider_type():
    model = jv.JointDistribution(
        jv.Frank(1.0), {"a": jv.margins.Normal(900, 1), "b": jv.margins.Normal(0, 1)}
    )
    columns = {"a": pa.array([None, 5], pa.int8()), "b": pa.nulls(2)}
    table = pa.table(columns)
    for own in table, pl.from_arrow(table), table.to_pandas(types_mapper=pd.ArrowDtype):
        a, b = (entries for *_, entries in described(model.impute(KEY, own)).values())
        assert 890 < a[0] < 910 and a[1] == 5 and None not in b


def test_integers_too_long_for_a_float_are_left_alone():
    model = jv.JointDistribution(
        jv.Independence(), [jv.margins.Normal(2.0**60, 1e9)] * 2, ["a", "b"]
    )
    table = pd.DataFrame({"a": pd.array([2**60 + 1, None], "Int64"), "b": [2**60 + 3] * 2})
    found = model.impute(KEY, table).a
    assert found.dtype == "Int64" and found[0] == 2**60 + 1


@pytest.mark.parametrize(
    "options", [{}, {"structure": "dvine"}, {"method": "mle"}, {"missing": "impute"}], ids=str
)
def test_a_constant_column_changes_nothing_else(options):
    table = jv.datasets.penguins().to_pandas().query("species == 'Gentoo'")
    table = table[["bill_length_mm", "island", "body_mass_g", "bill_depth_mm"]].assign(count=1.5)
    if "missing" in options:
        table.iloc[3, :2] = np.nan
    options = {"margins": "normal", "families": ["gaussian"], **options}
    result, rest = (jv.fit_joint(own, **options) for own in (table, table.iloc[:, [0, 2, 3]]))
    tolerance = 1e-3 if "missing" in options else 1e-7
    assert_allclose([result.loglik, result.aic], [rest.loglik, rest.aic], tolerance)
    assert_allclose(np.sort(result.std_errors()), np.sort(rest.std_errors()), 50 * tolerance)
    assert "Column 'island': constant; always 'Biscoe'." in result.notes
    drawn = result.model.sample_table(KEY, 9, {"island": "Biscoe", "body_mass_g": 5000})
    assert set(drawn.island) == {"Biscoe"} and set(drawn["count"]) == {1.5}
    assert np.isneginf(result.model.log_prob(drawn.assign(count=2.0))).all()
    assert jv.fit(result.model, table.dropna()).converged


def test_a_constant_column_in_clusters_regressions_and_measures():
    rest = jv.datasets.penguins().to_pandas().dropna()[["bill_length_mm", "bill_depth_mm"]]
    table, options = rest.assign(site="Palmer"), {"margins": "normal", "families": ["gaussian"]}
    clusters = [jv.select_mixture(KEY, own, **options).loglik for own in (table, rest)]
    assert_allclose(*clusters, 1e-6)
    medians = [
        jv.quantile_regression(own, "bill_depth_mm", **options).quantile(own[:5], 0.5)
        for own in (table, rest)
    ]
    assert_allclose(*medians, 1e-6)
    tau = np.asarray(jv.measures.implied(KEY, jv.fit_joint(table, **options)))
    assert_allclose(tau[2], [0, 0, 1], atol=0.02)
