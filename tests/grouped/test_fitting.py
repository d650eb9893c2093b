"""What `fit_joint` makes of tables with labels, whose truth is known."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxvine as jv

KEY = jax.random.key(0)
QUICK = {"margins": "empirical", "families": ["gaussian"]}


def names(codes, prefix="k"):
    return np.char.add(prefix, np.asarray(codes).astype(str))


def normal(random, rows, rho):
    x, noise = random.normal(size=(2, rows))
    return np.column_stack([x, rho * x + np.sqrt(1 - rho**2) * noise])


def three_groups(seed=0, rows=900):
    """No order of the kinds suits both columns. Within each, the correlation is 0.6."""
    random = np.random.default_rng(seed)
    kind = random.integers(0, 3, rows)
    x = np.array([[10, 10], [13, 10], [10, 13]])[kind] + normal(random, rows, 0.6)
    return pd.DataFrame({"x": x[:, 0], "kind": names(kind), "y": x[:, 1]})


def draws(table, rows=20_000, **options):
    return jv.fit_joint(table, **options).model.sample_table(KEY, rows)


def worst_mean(rows, table, label):
    found, wanted = (own.groupby(label).mean(numeric_only=True) for own in (rows, table))
    return ((found - wanted) / table.std(numeric_only=True)).abs().max(axis=None)


@pytest.fixture(scope="module")
def result():
    return jv.fit_joint(three_groups(), families=["gaussian"])


def test_every_group_has_its_means_and_its_dependence(result):
    rows = result.model.sample_table(KEY, 20_000)
    assert worst_mean(rows, three_groups(), "kind") < 0.07
    for _, own in rows.groupby("kind"):
        assert own.x.corr(own.y) == pytest.approx(0.6, abs=0.07)
    assert "Groups: the locations of the other columns depend on 'kind'." in result.notes


def test_margins_stay_uniform_and_the_density_is_that_of_the_draws(result):
    copula = result.model.copula
    u = np.asarray(copula.sample(KEY, 400_000))
    assert max(stats.kstest(column, "uniform").statistic for column in u.T) < 0.01
    cube = stats.qmc.Sobol(3, seed=0).random(2**16)
    density = np.exp(np.asarray(copula.log_prob(cube)))
    assert density.mean() == pytest.approx(1, abs=0.003)
    np.testing.assert_allclose(
        density @ (cube * cube[:, [1, 2, 0]]) / len(cube), (u * u[:, [1, 2, 0]]).mean(0), atol=0.004
    )


def test_new_rows_have_nearly_their_true_density(result):
    new = three_groups(1, 4000)
    centred = (
        new[["x", "y"]] - np.array([[10, 10], [13, 10], [10, 13]])[new.kind.str[1].astype(int)]
    )
    truth = stats.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]]).logpdf(centred).mean() - np.log(
        3
    )
    assert truth - 0.05 < np.mean(result.model.log_prob(new)) < truth
    assert result.loglik == pytest.approx(np.sum(result.model.log_prob(three_groups())))


def test_a_new_fit_to_the_same_rows_changes_nothing(result):
    again = jv.fit(result.model, three_groups(), method="ranks")
    assert again.loglik == pytest.approx(result.loglik, abs=1e-4)
    assert again.n_parameters == pytest.approx(result.n_parameters)


def test_a_new_fit_keeps_a_level_that_its_rows_lack(result):
    table = three_groups(2)
    model = jv.fit(result.model, table[table.kind != "k1"]).model
    assert np.isfinite(model.log_prob(table)).all()
    assert np.mean(model.sample_table(KEY, 5000).kind == "k1") < 0.005


def test_standard_errors_match_the_spread_of_the_estimates():
    first = jv.fit_joint(three_groups(0, 400), **QUICK)
    fits = [jv.fit(first.model, three_groups(seed, 400), method="ranks") for seed in range(60)]
    estimates = [own.model.parameters[-1] for own in fits]
    assert np.mean(estimates) == pytest.approx(0.6, abs=0.02)
    errors = [own.std_errors()[-1] for own in fits[:10]]
    assert np.mean(errors) == pytest.approx((1 - 0.6**2) / 20, rel=0.15)
    assert np.std(estimates) == pytest.approx(np.mean(errors), rel=0.25)
    assert first.std_errors("bootstrap", repetitions=40)[-1] == pytest.approx(errors[0], rel=0.35)


@pytest.mark.parametrize(("towns", "rows"), [(12, 1500), (120, 700)])
def test_nested_labels_give_no_impossible_pairs(towns, rows):
    town = np.random.default_rng(0).integers(0, towns, rows)
    table = pd.DataFrame({"county": names(town % 4), "town": names(town), "coast": town % 4 < 2})
    found = draws(table).merge(table.drop_duplicates(), how="left", indicator=True)
    assert np.mean(found["_merge"] != "both") < 0.005


def test_a_label_may_depend_on_two_others_together():
    a, b = np.random.default_rng(0).random((2, 600)) < 0.5
    rows = draws(pd.DataFrame({"a": a, "b": b, "odd": a ^ b}))
    assert np.mean(rows.odd != (rows.a ^ rows.b)) < 0.01


def test_effects_may_interact():
    random = np.random.default_rng(0)
    a, b = random.random((2, 800)) < 0.5
    rows = draws(
        pd.DataFrame({"a": a, "b": b, "y": 2 * (a ^ b) + random.normal(size=800)}), **QUICK
    )
    np.testing.assert_allclose(rows.groupby(["a", "b"]).y.mean(), [0, 2, 2, 0], atol=0.25)


@pytest.mark.parametrize(("levels", "rows"), [(3, 300), (100, 600), (500, 3000)])
def test_a_useless_label_costs_nothing(levels, rows):
    random = np.random.default_rng(levels)
    table = pd.DataFrame(normal(random, rows, 0.5), columns=["x", "y"])
    table["shop"] = names(random.integers(0, levels, rows))
    copula = jv.fit_joint(table, **QUICK).model.copula
    assert [edge.conditioned for edge in copula.layout.dependent_edges] == [(0, 1)]
    if levels > 3:
        assert jv.quantile_regression(table, "y", families=["gaussian"]).covariates == ("x",)
        one_vine = jv.fit_joint(table[["shop", "y"]], structure="rvine", **QUICK).model.copula
        assert abs(one_vine.pairs[0][0].tau()) < 0.08


def test_rare_levels_borrow_from_the_rest():
    """The analysis of variance says which share of each level's observed mean is to be kept."""
    random = np.random.default_rng(0)
    effects, shop = random.normal(size=200), np.arange(600) % 200
    table = pd.DataFrame({"shop": names(shop), "y": effects[shop] + random.normal(size=600)})
    means = draws(table, 100_000, margins="normal").groupby("shop").y.mean()[names(range(200))]
    observed = table.groupby("shop").y.mean()[names(range(200))]
    kept = 1 - table.groupby("shop").y.var().mean() / (3 * observed.var())
    assert np.polyfit(observed, means, 1)[0] == pytest.approx(kept, abs=0.04)
    assert np.mean((means - effects) ** 2) < np.mean((observed - effects) ** 2)


def test_spreads_may_differ():
    random = np.random.default_rng(0)
    wide = random.random(1000) < 0.3
    table = pd.DataFrame({"wide": wide, "y": np.where(wide, 3, 1) * random.normal(size=1000)})
    np.testing.assert_allclose(draws(table).groupby("wide").y.std(), [1, 3], rtol=0.12)


def test_dependence_may_differ():
    random = np.random.default_rng(0)
    side = random.random(900) < 0.4
    x = normal(random, 900, np.where(side, -0.7, 0.7))
    result = jv.fit_joint(pd.DataFrame(x, columns=["x", "y"]).assign(side=side), **QUICK)
    assert result.model.parameter_names == ("rho[x,y; vine 0]", "rho[x,y; vine 1]")
    np.testing.assert_allclose(result.model.parameters, [0.7, -0.7], atol=0.06)
    np.testing.assert_allclose(result.std_errors(), 0.51 / np.sqrt([540, 360]), rtol=0.2)


def test_counts_have_their_groups_means():
    random = np.random.default_rng(0)
    ward = random.integers(0, 4, 1200)
    visits = random.poisson(np.array([0.3, 4.0, 1.0, 9.0])[ward])
    table = pd.DataFrame({"ward": names(ward), "visits": visits, "stay": random.gamma(1 + visits)})
    assert worst_mean(draws(table), table, "ward") < 0.1


def test_weights_count_as_copies_do():
    table = three_groups()
    weights = np.where(table.kind == "k0", 3.0, 1.0) * np.where(table.x > 10, 2, 1)
    rows, copies = draws(table, weights=weights, **QUICK), table.loc[table.index.repeat(weights)]
    assert worst_mean(rows, copies, "kind") < 0.08
    assert np.mean(rows.kind == "k0") == pytest.approx(np.mean(copies.kind == "k0"), abs=0.01)


@pytest.mark.parametrize("missing", ["pairwise", "impute"])
def test_gaps(missing):
    table = three_groups(rows=600)
    gappy = table.mask(np.random.default_rng(1).random(table.shape) < 0.15)
    result = jv.fit_joint(gappy, missing=missing, **QUICK)
    assert worst_mean(result.model.sample_table(KEY, 20_000), table, "kind") < 0.12
    assert result.model.parameters[-1] == pytest.approx(0.6, abs=0.08)
    assert 0.025 < result.std_errors()[-1] < 0.045
    filled = result.model.impute(KEY, gappy)
    assert np.mean((filled.kind == table.kind)[gappy.kind.isna()]) > 0.75


@pytest.mark.parametrize("columns", [["x"], ["x", "y", "z"]])
def test_censored_columns(columns):
    table = three_groups(rows=500)
    table["z"] = table.x + table.y + np.random.default_rng(1).normal(size=500)
    limits = table[columns].quantile(0.85)
    seen = table.assign(**{k: np.minimum(table[k], limits[k]) for k in columns})
    flags = {k: table[k] > seen[k] for k in columns}
    rows = draws(seen, censored=flags, margins="normal", families=["gaussian"])
    found, wanted = (own.groupby("kind").median() for own in (rows, table))
    np.testing.assert_allclose(found, wanted, atol=0.6)


@pytest.mark.parametrize(
    "options", [{"structure": "rvine"}, {"roots": ["kind"]}, {"truncation": 0}]
)
def test_options_on_edges_give_one_vine(options):
    assert type(jv.fit_joint(three_groups(), **options, **QUICK).model.copula) is jv.VineCopula


def test_a_u_shape_is_found_and_returns_keep_their_families():
    random = np.random.default_rng(0)
    x = random.normal(size=600)
    table = pd.DataFrame(
        {"x": x, "y": x**2 + random.normal(size=600), "z": random.normal(size=600)}
    )
    rows = draws(table)
    assert np.corrcoef(rows.x**2, rows.y)[0, 1] > 0.65
    copula = jv.fit_joint(
        jv.datasets.fx_returns()[["USD", "JPY", "GBP", "CAD"]], margins="empirical"
    ).model.copula
    assert copula.nonparametric_df() == 0


def test_the_items_of_a_long_checklist_keep_their_common_factor():
    random = np.random.default_rng(0)
    factor = random.normal(size=600)
    table = pd.DataFrame(factor[:, None] + random.normal(size=(600, 14)) > 0).add_prefix("item")
    table["score"] = factor + random.normal(size=600) / 2
    rows = draws(table, **QUICK)
    assert (
        max(worst_mean(rows[[k, "score"]], table[[k, "score"]], k) for k in table.columns[:-1])
        < 0.12
    )
