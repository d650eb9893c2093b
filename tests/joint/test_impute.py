"""Gaps on the scale of the data: mixed columns, tables, and models of every kind."""

import itertools

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from scipy.special import logsumexp

import jaxvine as jv
from jaxvine import margins

KEY, NAN = jax.random.key(0), np.nan
R = np.array([[1, 0.7, -0.4], [0.7, 1, 0.1], [-0.4, 0.1, 1]])
MEAN, SCALE = np.array([1e6, -2, 0]), np.array([0.01, 3, 1])
NORMAL = jv.JointDistribution(
    jv.VineCopula.from_correlation(R), list(map(margins.Normal, MEAN, SCALE)), list("abc")
)
MIXED = jv.JointDistribution(
    jv.VineCopula(
        jv.VineStructure.cvine([0, 1, 2, 3]),
        [
            [jv.Clayton(3.0), jv.Gumbel(2.5), jv.Frank(-6.0)],
            [jv.Gaussian(0.6), jv.Joe(2.0)],
            [jv.Clayton(1.0)],
        ],
    ),
    {
        "kind": margins.Ordinal([0, 1, 2], [0.3, 0.5, 0.2]),
        "count": margins.Poisson(2.0),
        "size": margins.Normal(10, 2),
        "mass": margins.LogNormal(0, 0.5),
    },
    levels={"kind": ["s", "m", "l"]},
)
TABLE = pd.DataFrame(
    {
        "note": ["x", None, "z", "w"],
        "mass": [0.1 + 0.2, NAN, 1.5, NAN],
        "kind": ["s", None, "l", None],
        "size": [NAN, 9.123456789012, 11.0, NAN],
        "count": pd.array([1, 2, None, None], "Int64"),
    },
    index=[9, 3, 3, 5],
)


def normal_law(seen):
    return stats.multivariate_normal(np.zeros(sum(seen)), R[np.ix_(seen, seen)])


def test_normal_data_match_the_closed_forms_in_float32():
    z = np.array([[1.5, NAN, NAN], [NAN, -1, 2], [0.3, NAN, 0.4], [NAN] * 3, [0.1, 0.2, 0.3]])
    x = MEAN + SCALE * z
    with jax.enable_x64(False):
        draws, logs = NORMAL.impute(KEY, x, (2, 2000)), NORMAL.log_prob(x, missing="marginalize")
    assert draws.shape == (2, 2000, 5, 3) and draws.dtype == np.float64
    assert (draws == x)[..., ~np.isnan(x)].all() and logs[3] == 0
    for k, row in enumerate(z[:4]):
        gap, found = np.isnan(row), ((draws[:, :, k] - MEAN) / SCALE).reshape(-1, 3)
        slopes = R[np.ix_(gap, ~gap)] @ np.linalg.inv(R[np.ix_(~gap, ~gap)])
        covariance = R[np.ix_(gap, gap)] - slopes @ R[np.ix_(~gap, gap)]
        assert_allclose(found[:, gap].mean(0), slopes @ row[~gap], atol=0.05)
        assert_allclose(np.cov(found[:, gap].T), covariance.squeeze(), atol=0.07)
    for k in 0, 1, 2, 4:
        seen = ~np.isnan(z[k])
        expected = normal_law(seen).logpdf(z[k, seen]) - np.log(SCALE[seen]).sum()
        assert logs[k] == pytest.approx(expected, abs=5e-3)


@pytest.mark.parametrize("rest", [(10.5, 0.8), (7.0, 2.0)])
def test_discrete_gaps_follow_the_models_probabilities(rest):
    rows = np.array([[*pair, *rest] for pair in itertools.product(range(3), range(20))])
    mass, row = np.exp(MIXED.log_prob(rows)), [NAN, NAN, *rest]
    assert MIXED.log_prob(row, missing="marginalize") == pytest.approx(np.log(mass.sum()), abs=0.01)
    draws = MIXED.impute(KEY, row, 6000)
    found = np.bincount((draws[:, :2] @ [20, 1]).astype(int), minlength=60) / 6000
    assert_allclose(found, mass / mass.sum(), atol=0.02)


def test_one_gap_with_few_levels_is_summed_exactly():
    kinds = MIXED.log_prob([[kind, 3, 9.0, 0.7] for kind in range(3)])
    counts = MIXED.log_prob([[2, count, 13.0, 0.4] for count in range(40)])
    found = MIXED.log_prob([[NAN, 3, 9.0, 0.7], [2, NAN, 13.0, 0.4]], missing="marginalize")
    assert_allclose(found, [logsumexp(kinds), logsumexp(counts)], atol=1e-9)


def test_a_label_and_a_number_that_are_both_missing():
    size = np.linspace(0, 20, 2001)
    rows = np.array([[[kind, 3, x, 0.7] for x in size] for kind in range(3)])
    cdf = integrate.cumulative_trapezoid(np.exp(MIXED.log_prob(rows)), size, initial=0)
    row, total = [NAN, 3, NAN, 0.7], cdf[:, -1].sum()
    assert MIXED.log_prob(row, missing="marginalize") == pytest.approx(np.log(total), abs=0.01)
    draws = MIXED.impute(KEY, row, 3000)
    below = np.append(0, np.cumsum(cdf[:, -1]))
    places = [below[int(k)] + np.interp(x, size, cdf[int(k)]) for k, x in draws[:, [0, 2]]]
    assert stats.kstest(places / total, "uniform").pvalue > 0.01


def test_empty_rows_are_draws_of_the_model():
    found, expected = MIXED.impute(KEY, np.full((5000, 4), NAN)), MIXED.sample(KEY, 5000)
    assert stats.ks_2samp(MIXED.log_prob(found), MIXED.log_prob(expected)).pvalue > 0.01


def test_a_gap_can_be_an_atom_or_lie_beside_it():
    rain = margins.Inflated(margins.LogNormal(0, 1), [0.0], [0.6])
    model = jv.JointDistribution(jv.Gaussian(0.7), [rain, margins.Normal(0, 1)])
    draws = model.impute(KEY, [NAN, 0.5], 5000)[:, 0]
    law = stats.norm(0.35, np.sqrt(0.51))
    for x in 0, 0.5, 2:
        expected = law.cdf(stats.norm.ppf(0.6 + 0.4 * stats.lognorm.cdf(x, 1)))
        assert np.mean(draws <= x) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("side", [1, -1])
def test_censored_values_are_ranges_and_stay_as_they_are(side):
    model = jv.JointDistribution(jv.Gaussian(0.8), [margins.Normal(0, 1)] * 2)
    x, censored = np.array([[side * 1.0, NAN]]), {0: [side]}
    draws = side * model.impute(KEY, x, 5000, censored=censored)[:, 0]
    assert (draws[:, 0] == 1).all()
    assert draws[:, 1].mean() == pytest.approx(0.8 * stats.truncnorm.mean(1, np.inf), abs=0.03)
    found = model.log_prob(x, censored=censored, missing="marginalize")
    assert_allclose(found, stats.norm.logsf(1), rtol=1e-9)


@pytest.mark.parametrize("dtype", ["str", object, pd.CategoricalDtype(["l", "s", "m"], True)])
def test_a_pandas_table_changes_in_its_gaps_only(dtype):
    table = TABLE.astype({"kind": dtype, "mass": np.float32})
    before = table.copy()
    with jax.enable_x64(False):
        found = MIXED.impute(KEY, table)
    pd.testing.assert_frame_equal(table, before)
    assert found.dtypes.equals(table.dtypes) and found.index.equals(table.index)
    for name in table:
        seen = table[name].notna().to_numpy()
        assert found[name][seen].tolist() == table[name][seen].tolist()
    assert found.isna().sum().tolist() == [1, 0, 0, 0, 0]
    codes = MIXED.impute(KEY, table, 1)[0]
    assert list(found["kind"]) == ["sml"[int(code)] for code in codes[:, 0]]
    pd.testing.assert_frame_equal(MIXED.impute(KEY, found), found)


def test_other_kinds_of_table():
    expected = MIXED.impute(KEY, TABLE).drop(columns="note").to_dict("list")
    columns = {k: [None if pd.isna(x) else x for x in TABLE[k]] for k in expected}
    for dtype in pl.String, pl.Categorical, pl.Enum(["s", "m", "l"]):
        table = pl.DataFrame(columns, schema_overrides={"kind": dtype})
        found = MIXED.impute(KEY, table)
        assert found.schema == table.schema and found.to_dict(as_series=False) == expected
    assert {k: list(x) for k, x in MIXED.impute(KEY, columns).items()} == expected
    own = np.array([*(columns | {"kind": [1, None, 0, None]}).values()], float).T
    found = MIXED.impute(KEY, jv.Table(own, list(columns), {"kind": ["l", "s"]}))
    assert {name: list(found[name]) for name in found.columns} == expected
    row = MIXED.impute(KEY, TABLE.iloc[1])
    assert row["kind"] in "sml" and row["mass"] > 0 and row["size"] == 9.123456789012


@pytest.mark.parametrize("empty", [NAN, None])
def test_empty_columns(empty):
    found = MIXED.impute(KEY, TABLE.assign(kind=empty, size=empty))
    assert set(found["kind"]) <= set("sml") and (found["size"] > 0).all()
    table = pl.DataFrame({"kind": [empty], "count": [1], "size": [empty], "mass": [1.0]})
    kind, _, size, _ = MIXED.impute(KEY, table).row(0)
    assert kind in "sml" and size > 0


def test_penguins_get_the_decimals_of_their_table():
    table = jv.datasets.penguins(complete=False).to_pandas()[["sex", "bill_depth_mm", "year"]]
    options = {"margins": "normal", "families": ["gaussian"], "missing": "drop"}
    model = jv.fit_joint(table.drop(columns="year"), **options).model
    found = model.impute(KEY, table)
    assert table.isna().sum().tolist() == [11, 2, 0] and not found.isna().any(axis=None)
    assert_array_equal(found["bill_depth_mm"], found["bill_depth_mm"].round(1))


def test_impossible_values_are_kept_and_reported():
    table = TABLE.assign(mass=[-1, NAN, 1.5, NAN], kind=["s", "huge", "l", None])
    with pytest.warns(jv.FitWarning) as caught:
        found = MIXED.impute(KEY, table)
    label, value = (str(warning.message) for warning in caught)
    assert "1 of 4 rows, column 'kind'" in label and "'mass' of x has a value, such as -1" in value
    assert found["kind"].iloc[1] == "huge" and found["mass"].iloc[0] == -1
    assert np.isfinite(found[["mass", "size"]]).all(axis=None)
    with pytest.warns(jv.FitWarning, match="column 'kind' of x has a label"):
        logs = np.asarray(MIXED.log_prob(table, missing="marginalize"))
    assert_array_equal(np.isneginf(logs), [True, True, False, False])


def test_margins_with_parameters_for_each_row():
    rate, loc = np.array([1.0, 30.0]), np.array([-5.0, 5.0])
    model = jv.JointDistribution(jv.Gaussian(0.5), [margins.Poisson(rate), margins.Normal(loc, 1)])
    draws = model.impute(KEY, [[NAN, -4], [NAN, NAN]], 4000)
    at_zero = stats.norm.cdf(stats.norm.ppf(np.exp(-1)), 0.5, np.sqrt(0.75))
    assert np.mean(draws[:, 0, 0] == 0) == pytest.approx(at_zero, abs=0.025)
    assert_allclose(draws[:, 1].mean(0), [30, 5], rtol=0.015)


def test_a_copula_that_is_no_vine():
    copula = jv.ml.NonSimplifiedVine(NORMAL.copula)
    model = jv.JointDistribution(copula, [margins.Normal(0, 1)] * 3)
    found = model.log_prob([0.5, NAN, -1], missing="marginalize")
    assert found == pytest.approx(normal_law([True, False, True]).logpdf([0.5, -1]), abs=5e-3)
    draws = model.impute(KEY, [1, NAN, NAN], 1000)[:, 1]
    assert stats.kstest(draws, stats.norm(0.7, np.sqrt(0.51)).cdf).pvalue > 0.01


def test_covariates_must_be_given():
    model = jv.JointDistribution(jv.ml.ConditionalVine(NORMAL.copula, 1), NORMAL.margins)
    x, covariates = MEAN + np.array([[0, NAN, 1], [NAN, 2, 0]]), np.ones((2, 1))
    with pytest.raises(ValueError, match=r"use model\.at\(covariates\)"):
        model.impute(KEY, x)
    assert model.at(covariates).impute(KEY, x, 3).shape == (3, 2, 3)
    expected = NORMAL.log_prob(x, missing="marginalize")
    assert_allclose(model.log_prob(x, covariates, missing="marginalize"), expected, atol=5e-3)


def test_bad_input():
    series = jv.JointDistribution(jv.dynamics.TimeVaryingVine(NORMAL.copula), NORMAL.margins)
    with pytest.raises(ValueError, match="depends on the past"):
        series.impute(KEY, [[0, NAN, 1]])
    with pytest.raises(ValueError, match="no column 'size' in x"):
        MIXED.impute(KEY, TABLE.drop(columns="size"))
    with pytest.raises(ValueError, match="missing must be 'raise' or 'marginalize'"):
        MIXED.log_prob(TABLE, missing="impute")
    with pytest.raises(ValueError, match="one flag for each row"):
        MIXED.impute(KEY, TABLE, censored={"mass": [1]})
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda x: NORMAL.impute(KEY, x))(np.zeros(3))
