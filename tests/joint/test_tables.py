"""Tables as people have them: labels, counts, decimals and awkward magnitudes."""

import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxvine as jv
from jaxvine import margins

KEY = jax.random.key(0)
QUICK = {"families": ["gaussian"]}
HEALTH = ["poor", "fair", "good"]


def survey(size=600, seed=0):
    """The regions' true order is west, north, south; by the alphabet, north comes first."""
    # The default root of this matrix, which has equal eigenvalues, differs between processors.
    root = np.linalg.cholesky(0.5 + 0.5 * np.eye(7))
    z = root @ np.random.default_rng(seed).normal(size=(size, 7)).T
    return pd.DataFrame(
        {
            "region": np.array(["west", "north", "south"])[np.digitize(z[0], [-0.5, 0.5])],
            "health": pd.Categorical.from_codes(np.digitize(z[1], [-1, 0]), HEALTH, ordered=True),
            "smokes": z[2] > 0.5,
            "visits": stats.poisson.ppf(stats.norm.cdf(z[3]), 2).astype(int),
            "shoe": np.round(2 * (8 + z[4])) / 2,
            "savings": np.maximum(0, z[5]) * 1000,
            "height": np.round(170 + 9 * z[6], 1),
        }
    )


@pytest.fixture(scope="module")
def fitted():
    return jv.fit_joint(survey(), **QUICK)


def test_each_kind_of_column_is_recognised_and_reported(fitted):
    kinds = ["unordered", "ordered", "binary", "count", "rounded to 0.5", "continuous with atoms"]
    for note, name, kind in zip(fitted.notes[:7], survey(), [*kinds, "continuous"], strict=True):
        assert note.startswith(f"Column {name!r}: {kind};") and note in fitted.summary()
    assert "bounds (0, inf); margin Poisson" in fitted.notes[3]
    assert fitted.model.discrete == (True,) * 6 + (False,)
    assert fitted.model.levels == {"region": ("north", "south", "west"), "health": tuple(HEALTH)}
    assert_allclose(fitted.model.log_prob(survey()).sum(), fitted.loglik)
    assert np.isfinite(fitted.model.log_prob(survey(2000, seed=1))).all()


def test_one_vine_finds_the_order_of_a_label():
    model = jv.fit_joint(survey()[["region", "height"]], structure="rvine", **QUICK).model
    assert model.levels == {"region": ("south", "north", "west")}


def test_draws_come_as_a_table_like_the_data(fitted):
    data, draws = survey(), fitted.model.sample_table(KEY, 5000)
    assert draws.dtypes.to_dict() == data.dtypes.to_dict() and set(draws.region) == set(data.region)
    assert_array_equal(draws.height, draws.height.round(1))
    assert_array_equal(draws.shoe * 2 % 1, 0)
    for statistic in (
        lambda x: x.groupby("region").height.mean() / 9,
        lambda x: x.groupby("health", observed=True).smokes.mean(),
        lambda x: (x.savings == 0).groupby(x.smokes).mean(),
    ):
        assert_allclose(statistic(draws), statistic(data), atol=0.12)
    codes = np.asarray(fitted.model.sample(KEY, 5000))
    assert_array_equal(
        np.array(fitted.model.levels["region"])[codes[:, 0].astype(int)], draws.region
    )


def test_conditions_take_labels(fitted):
    model, given = fitted.model, {"region": ["west", "south"]}
    draws = model.sample_table(KEY, 2000, given)
    assert draws.region.tolist() == ["west"] * 2000 + ["south"] * 2000
    means = survey().groupby("region").height.mean()[["west", "south"]]
    assert_allclose(draws.groupby("region", sort=False).height.mean(), means, atol=1.2)
    better = model.sample_table(KEY, 500, within={"health": ("fair", None)})
    assert set(better.health) == {"fair", "good"}
    row = survey().iloc[3].drop("health")
    by_row, by_frame = (
        model.conditional_cdf("health", "fair", x) for x in (row, survey()[3:4][row.index])
    )
    odds = np.exp(model.log_prob([[row.iloc[0], level, *row.iloc[1:]] for level in HEALTH]))
    assert_allclose([by_row, by_frame[0]], odds[:2].sum() / odds.sum())
    with pytest.raises(
        ValueError, match=r"'east', but the levels of column 'region' are \['north'"
    ):
        model.sample_conditional(KEY, {"region": "east"})


def test_an_impossible_row_does_not_stop_the_others(fitted):
    with pytest.warns(jv.FitWarning, match=r"In 1 of 2 rows, given\['savings'\] is -5"):
        found = fitted.model.sample_table(KEY, 500, {"savings": [-5.0, 0.0]})
    assert_allclose(*found.groupby("savings").height.mean(), atol=1.5)
    with pytest.warns(jv.FitWarning, match=r"given\['visits'\] is 2.5"):
        between = fitted.model.sample_table(KEY, 2000, {"visits": 2.5}).height.mean()
    assert 170 < between < fitted.model.sample_table(KEY, 2000, {"visits": 3}).height.mean()
    with pytest.warns(jv.FitWarning, match="In 1 row.*'region' of x has a label"):
        values = fitted.model.log_prob(survey()[:2].assign(region=["east", "west"]))
    assert np.isneginf(values[0]) and np.isfinite(values[1])


def test_files_pickles_and_refits_keep_the_labels(fitted, tmp_path):
    jv.save(fitted.model, tmp_path / "model.json")
    for model in jv.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(fitted.model)):
        assert model == fitted.model
        pd.testing.assert_frame_equal(
            model.sample_table(KEY, 50), fitted.model.sample_table(KEY, 50)
        )
    again = jv.fit(fitted.model, survey(seed=1).iloc[:, ::-1], method="ranks").model
    assert again.levels == fitted.model.levels
    with pytest.raises(ValueError, match="'region' of data has a label that is not among"):
        jv.fit(fitted.model, survey().replace({"west": "east"}))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('["north", "south", "west"]', '["south", "north"]', "has 2 labels, so its margin must"),
        ('["north", "south", "west"]', '["south", "south", 1]', "must list distinct"),
        ('"boolean"', '"truth"', r"columns\[2\].storage must be one of"),
        ('"step": 0.1}', '"step": -1}', "must be a positive number"),
    ],
)
def test_a_damaged_table_record_is_named(fitted, tmp_path, old, new, message):
    jv.save(fitted.model, path := tmp_path / "model.json")
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        jv.load(path)


def test_other_kinds_of_table():
    data = survey(200)[["region", "health", "smokes", "visits"]]
    columns = {name: data[name].tolist() for name in data}
    frame = pl.DataFrame(columns, schema_overrides={"health": pl.Enum(HEALTH)})
    expected = jv.fit_joint(data, **QUICK)
    found = jv.fit_joint(frame, **QUICK)
    assert found.loglik == pytest.approx(expected.loglik)
    assert found.model.sample_table(KEY, 5).schema == frame.schema
    for table, order in (columns, {"health": HEALTH}), (data.to_numpy(), {1: HEALTH}):
        result = jv.fit_joint(table, types=order, **QUICK)
        assert result.loglik == pytest.approx(expected.loglik)
        assert result.model.log_prob(result.model.sample_table(KEY, 5)).shape == (5,)


def with_numeric_labels(labels):
    """A matrix of floats. The second label belongs last in the best order."""
    data = survey(200)
    codes = data.region.map(dict(zip(["west", "south", "north"], labels, strict=True)))
    return np.column_stack([codes, np.random.default_rng(0).normal(data.height)])


def test_numeric_labels_in_a_matrix_of_floats_are_not_taken_for_impossible_codes():
    x = with_numeric_labels([10, 20, 35])
    result = jv.fit_joint(x, types={0: "unordered"}, margins="normal", **QUICK)
    model = result.model
    for call in (
        model.log_prob,
        model.cdf,
        model.to_copula,
        lambda x: model.log_prob(x, missing="marginalize"),
        lambda x: model.probability(upper=x),
        lambda x: model.impute(KEY, x),
        lambda x: jv.fit(model, x),
        jv.bayes.as_distribution(model).log_prob,
    ):
        with pytest.raises(ValueError, match=r"column 0 of \w+ has \d+, .*codes 0 to 2.*astype"):
            call(x)
    for labelled in x.astype(object), pd.DataFrame(x):
        assert_allclose(model.log_prob(labelled).sum(), result.loglik)
    assert np.isfinite(model.log_prob(np.asarray(model.sample(KEY, 20)))).all()


def test_the_density_estimator_reads_a_matrix_as_it_did_in_the_fit():
    x = with_numeric_labels([10, 20, 35])
    density = jv.ml.VineDensity(types={0: "unordered"}, margins="normal", families="gaussian").fit(
        x
    )
    assert_allclose(density.score_samples(x).sum(), density.result_.loglik)


def test_a_fit_warns_if_labels_in_a_matrix_of_floats_would_pass_for_other_codes():
    x, options = with_numeric_labels([0, 1, 2]), {"margins": "normal", **QUICK}
    with pytest.warns(jv.FitWarning, match=r"\[0.0, 2.0, 1.0\] of column 0 get the codes"):
        jv.fit_joint(x, types={0: "unordered"}, structure="rvine", **options)
    with warnings.catch_warnings(action="error"):
        jv.fit_joint(x, types={0: [0, 1, 2]}, **options)
        result = jv.fit_joint(x.astype(object), types={0: "unordered"}, **options)
    assert_allclose(result.model.log_prob(x.astype(object)).sum(), result.loglik)


def test_a_category_without_rows_is_possible():
    data = survey(300)[["health", "height"]]
    model = jv.fit_joint(data[data.health != "poor"], **QUICK).model
    assert np.isfinite(model.log_prob(data)).all() and model.margins[0].probabilities[0] < 0.005


def test_options_override_what_is_recognised():
    data = survey()[["region", "visits", "shoe", "savings"]]
    types = {
        "region": ["north", "west", "south"],
        "visits": "unordered",
        "shoe": "rounded",
        "savings": "atoms",
    }
    result = jv.fit_joint(
        data, types=types, margins={"shoe": "student_t", "savings": "gamma"}, **QUICK
    )
    assert [margin.family_label for margin in result.model.margins] == [
        "Ordinal",
        "Ordinal",
        "Rounded StudentT",
        "Inflated Gamma",
    ]
    assert result.model.levels["region"] == ("north", "west", "south")
    assert result.model.sample_table(KEY, 5).visits.dtype == np.int64
    capped = jv.fit_joint(
        data[["visits", "shoe"]], bounds={"visits": (0, data.visits.max())}, **QUICK
    )
    assert capped.model.margins[0].quantile(1.0) == data.visits.max()


@pytest.mark.parametrize(
    "options", [{"discrete": []}, {"discrete": ["smokes"]}, {"margins": "normal"}], ids=str
)
def test_heavy_ties_are_cells_also_in_columns_that_are_not_declared(options):
    x = survey()[["visits"]].assign(other=lambda x: x.visits + np.sin(np.arange(600.0)) * 9)
    x = x.assign(smokes=np.arange(600) % 2)
    found, counted = (
        jv.fit_joint(x, structure="rvine", **own, **QUICK).model for own in (options, {})
    )
    assert_allclose(found.copula.parameters, counted.copula.parameters, atol=0.005)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"types": {"visits": "integer"}}, "types must give column 'visits' one of"),
        ({}, {"types": {"region": "count"}}, "holds labels, so its type cannot be"),
        ({}, {"types": {"height": "count"}}, "'height' is declared 'count', but its values"),
        ({}, {"types": {"visits": "binary"}}, "more than two values"),
        ({}, {"types": {"region": ["west", "north"]}}, "must list each level of column 'region'"),
        ({}, {"margins": {"region": "normal"}}, "holds labels, so its margin cannot be"),
        ({"name": [f"no. {k}" for k in range(600)]}, {}, "'name' has 600 different labels"),
        ({"day": pd.date_range("2020", periods=600)}, {}, "'day' of x holds neither numbers"),
        ({"region": ["west", None] * 300}, {}, "missing values in 300 row.*'region'"),
    ],
)
def test_bad_input(change, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jv.fit_joint(survey().assign(**change), **options)


def two_columns(x):
    noise = np.random.default_rng(1).normal(size=len(x))
    return pd.DataFrame(
        {"x": x, "y": 0.6 * stats.norm.ppf(stats.rankdata(x) / (len(x) + 1)) + 0.8 * noise}
    )


Z = np.random.default_rng(0).normal(size=800)
AWKWARD = {
    "times": 1.7e9 + 3600 * Z,
    "codes": 10**9 + np.digitize(Z, [-0.5, 0.5]),
    "tiny": 1e-290 * np.exp(Z),
    "p-values": np.exp(-np.exp(2 + 1.2 * Z)),
    "huge": 1e100 * (5 + Z),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_single_precision_keeps_the_data_or_refuses(name):
    data = two_columns(AWKWARD[name])
    with jax.enable_x64(False):
        result = jv.fit_joint(data, **QUICK)
        model = result.model
        assert_allclose(np.sum(np.asarray(model.log_prob(data), float)), result.loglik, rtol=1e-6)
        draws = model.sample_table(KEY, 3000)
        assert stats.ks_2samp(draws.x, data.x).statistic < 0.07
        assert draws.x.nunique() == (3 if name == "codes" else pytest.approx(3000, abs=3))
        high = data.x.quantile(0.9, interpolation="nearest")
        expected = 0.6 * stats.norm.ppf(data.x.rank(pct=True)[data.x == high].mean())
        assert_allclose(model.conditional_quantile("y", 0.5, {"x": high}), expected, atol=0.12)
        rows = model.sample(KEY, 3000)
        assert rows.dtype == np.float64 and stats.ks_2samp(rows[:, 0], data.x).statistic < 0.07
        for call in (
            lambda: jax.jit(model.log_prob)(data.to_numpy(float)),
            lambda: jax.jit(lambda own, x: own.log_prob(x))(model, data.to_numpy(float)),
        ):
            with pytest.raises(Exception, match="float32 cannot hold the values of column 'x'"):
                call().block_until_ready()


def test_integers_too_long_for_a_float_stay_distinct():
    data = two_columns(2**60 + np.digitize(Z, [-0.5, 0.5]))
    assert set(jv.fit_joint(data, **QUICK).model.sample_table(KEY, 200).x) == set(data.x)


def test_ordinary_columns_give_no_warning_in_single_precision(fitted):
    tenths = margins.Ordinal([0.1, 0.3, 0.7], [0.7, 0.2, 0.1])
    with jax.enable_x64(False), warnings.catch_warnings(action="error"):
        draws = fitted.model.sample(KEY, 500)
        assert draws.dtype == np.float32 and np.isfinite(fitted.model.log_prob(draws)).all()
        assert np.isfinite(tenths.log_prob(np.asarray(tenths.sample(KEY, 50), float))).all()
        assert_array_equal(tenths.quantile(tenths.cdf([0.1, 0.3])), np.float32([0.1, 0.3]))


@pytest.mark.slow
def test_quantile_regression_takes_labels_and_odd_rows():
    data = survey(1500)[["region", "health", "visits", "height"]]
    regression = jv.quantile_regression(data, "height", **QUICK)
    assert set(regression.covariates) == {"region", "health", "visits"}
    below = data.height.to_numpy()[:, None] <= regression.quantile(data, [0.1, 0.9])
    assert_allclose(pd.DataFrame(below).groupby(data.region).mean(), [[0.1, 0.9]] * 3, atol=0.04)
    assert_allclose(regression.quantile(data.iloc[2][::-1]), regression.quantile(data[2:3]))
    with pytest.warns(jv.FitWarning, match="In 1 of 3 rows"):
        found = regression.quantile(
            data[:3].assign(region=["east", "west", "south"], visits=[1, -1, 2])
        )
    assert np.isfinite(found).all()
    rating = jv.quantile_regression(data, "health", **QUICK)
    assert rating.quantile(data[:1], [1e-6, 1 - 1e-6]).tolist() == [["poor", "good"]]
    assert np.mean(rating.cdf(data, "poor")) == pytest.approx(
        np.mean(data.health == "poor"), abs=0.02
    )
    with pytest.raises(ValueError, match="'region' has levels without an order"):
        jv.quantile_regression(data, "region")


def test_the_scikit_learn_estimator_takes_labels():
    data = survey(300)[["region", "visits", "height"]]
    density = jv.ml.VineDensity(**QUICK).fit(data)
    assert density.score(data.iloc[:, ::-1]) == pytest.approx(density.result_.loglik / 300)
    assert density.sample(5, random_state=0).dtypes.to_dict() == data.dtypes.to_dict()
    assert density.feature_names_in_.tolist() == list(data)


def test_numpyro_observes_labels(fitted):
    distribution = jv.bayes.as_distribution(fitted.model)
    assert_allclose(distribution.log_prob(survey()).sum(), fitted.loglik)


@pytest.mark.slow
def test_the_penguins():
    """Within a species, a longer bill is a deeper one; among all penguins it is shallower."""
    penguins = jv.datasets.penguins()
    assert penguins.shape == (333, 8) and jv.datasets.penguins(complete=False).shape == (344, 8)
    result = jv.fit_joint(penguins)
    assert result.converged and result.model.levels["species"] == penguins.levels["species"]
    data, draws = penguins.to_pandas(), result.model.sample_table(KEY, 10_000).to_pandas()
    assert draws.dtypes.to_dict() == data.dtypes.to_dict()

    def within_species(x):
        return x.groupby("species").apply(lambda g: g.bill_length_mm.corr(g.bill_depth_mm))

    # The species share a vine, so each has about the mean of their correlations, 0.39 to 0.65.
    pooled = np.average(within_species(data), weights=data.groupby("species").size())
    assert_allclose(within_species(draws), pooled, atol=0.07)
    found, real = (x.groupby("species").mean(numeric_only=True) for x in (draws, data))
    assert ((found - real) / data.std(numeric_only=True)).abs().max(axis=None) < 0.1
    assert draws.bill_length_mm.corr(draws.bill_depth_mm) < 0
