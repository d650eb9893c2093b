"""missing="impute", against the closed forms of the normal distribution."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit, ndtr

import jaxvine as jv
from jaxvine import margins
from jaxvine.fitting.imputation.stochastic_em import is_drifting
from tests.core.cases import Equicorrelated
from tests.references.differences import central_difference

NORMAL = jv.JointDistribution(jv.Gaussian(0.1), [margins.Normal(0.0, 1.0)] * 2)


def at_random(rows, seed=0, rho=0.7):
    """30% of the second column are missing, the likelier the larger the first is."""
    generator = np.random.default_rng(seed)
    x = generator.multivariate_normal([0, 0], [[1, rho], [rho, 1]], rows)
    x[generator.random(rows) < expit(2 * x[:, 0] - 1.39), 1] = np.nan
    return x


def normal_loglik(flat, x):
    (first, spread, second, other, rho), seen = flat, ~np.isnan(x[:, 1])
    centre = second + rho * other * (x[seen, 0] - first) / spread
    given = stats.norm.logpdf(x[seen, 1], centre, other * np.sqrt(1 - rho**2))
    return stats.norm.logpdf(x[:, 0], first, spread).sum() + given.sum()


def exact(x):
    """The maximum of the observed likelihood, and the standard errors from its Hessian."""
    bounds = [(None, None), (0.1, None)] * 2 + [(-0.99, 0.99)]
    flat = optimize.minimize(lambda p: -normal_loglik(p, x), [0, 1, 0, 1, 0.5], bounds=bounds).x
    hessian = central_difference(
        lambda p: central_difference(lambda q: normal_loglik(q, x), p), flat
    )
    return flat, np.sqrt(np.diag(np.linalg.inv(-hessian)))


@pytest.mark.parametrize("method", ["mle", "ifm", "ranks"])
def test_estimates_and_errors_are_those_of_the_observed_likelihood(method):
    x = at_random(2000)
    flat, errors = exact(x)
    result = jv.fit(NORMAL, x, method=method, missing="impute")
    assert result.converged and result.n_obs == 2000
    assert np.all(np.abs(result.model.parameters - flat) < 0.5 * errors)
    np.testing.assert_allclose(result.std_errors(), errors, rtol=0.1)
    assert result.loglik == pytest.approx(normal_loglik(result.model.parameters, x), abs=0.1)
    dropped = jv.fit(NORMAL, x, method=method, missing="drop")
    assert abs(dropped.model.margins[1].loc) > 8 * errors[2]


def test_a_few_iterations_suffice_for_a_few_incomplete_rows_even_in_one_tail():
    x = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 4000)
    x[np.argsort(x[:, 0])[-199:], 1] = np.nan
    flat, errors = exact(x)
    result = jv.fit(NORMAL, x, method="ifm", missing="impute", max_steps=8)
    assert result.converged and np.all(np.abs(result.model.parameters - flat) < 0.25 * errors)


def test_ranks_are_taken_anew():
    x = at_random(4000)
    (*_, rho), (*_, error) = exact(x)
    u = jv.pseudo_observations(x)
    result = jv.fit(jv.Gaussian(0.1), u, missing="impute")
    assert abs(result.model.rho - rho) < 0.6 * error
    assert result.std_errors()[0] == pytest.approx(error, rel=0.12)
    assert abs(jv.fit(jv.Gaussian(0.1), u, missing="pairwise").model.rho - rho) > 3 * error


def test_known_margins_stay():
    u = ndtr(at_random(1000))
    result, plain = (jv.fit(jv.Gaussian(0.1), u, missing=way) for way in ("impute", "drop"))
    # With uniform margins, a row that has one value says nothing.
    assert abs(result.model.rho - plain.model.rho) < 0.5 * plain.std_errors()[0]
    assert result.std_errors()[0] == pytest.approx(plain.std_errors()[0], rel=0.15)


def test_selection_corrects_the_margin():
    x = pd.DataFrame(at_random(1000), columns=["age", "income"])
    flat, errors = exact(x.to_numpy())
    result = jv.fit_joint(x.assign(income=np.exp(x.income)), missing="impute")
    median = float(result.model.margins[1].quantile(0.5))
    assert abs(np.log(median) - flat[2]) < errors[2]
    assert "Stochastic EM" in result.notes[0] and "allowing for gaps" in str(result.summary())


@pytest.mark.parametrize("margin", ["auto", pytest.param("empirical", marks=pytest.mark.slow)])
def test_the_skew_that_gaps_cause_is_not_taken_for_the_shape_of_the_model(margin):
    generator = np.random.default_rng(2)
    x = generator.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 1500)
    x[generator.normal(0, 0.5, 1500) < x[:, 0], 1] = np.nan
    options = {"margins": ["normal", margin], "families": ["gaussian", "gumbel", "clayton"]}
    model = jv.fit_joint(x, missing="impute", **options).model
    quartiles = model.margins[1].quantile(np.array([0.25, 0.5, 0.75]))
    np.testing.assert_allclose(quartiles, stats.norm.ppf([0.25, 0.5, 0.75]), atol=0.12)


def test_an_edge_without_rows_is_estimated():
    matrix = np.array([[1, 0.6, 0.7], [0.6, 1, 0.5], [0.7, 0.5, 1]])
    vine = jv.VineCopula.from_correlation(matrix)
    u = np.array(vine.sample(jax.random.key(0), 1500))
    u[np.arange(1500), np.arange(1500) % 3] = np.nan
    result = jv.fit(vine.with_parameters(np.zeros(3)), u, missing="impute")
    assert np.all(np.abs(result.model.parameters - vine.parameters) < 3 * result.std_errors())
    assert result.std_errors().max() < 0.06


def test_counts_on_the_scale_of_ranks():
    x = at_random(1500)
    x[:, 1] = stats.poisson.ppf(ndtr(x[:, 1]), 2.0)
    result = jv.fit(jv.Gaussian(0.1), jv.pseudo_observations(x, discrete=[1]), missing="impute")
    assert abs(result.model.rho - 0.7) < 2.5 * result.std_errors()[0] < 0.06


def test_gaps_beside_bounds_and_covariates():
    generator, x = np.random.default_rng(1), at_random(800)
    year, flags = generator.uniform(1950, 2020, 800), x[:, 0] > 1.5
    table = pd.DataFrame({"a": np.minimum(x[:, 0], 1.5), "b": x[:, 1] + 0.05 * (year - 2000)})
    trend = margins.Regression(margins.Normal(0.0, 1.0), ["year"], center=[2000])
    result = jv.fit_joint(
        (table, pd.DataFrame({"year": year})),
        margins=["normal", trend],
        copula=jv.Gaussian(0.1),
        method="mle",
        missing="impute",
        censored={"a": flags},
    )
    distances = np.abs(result.model.parameters - np.array([0, 1, 0, 1, 0.05, 0.7]))
    assert np.all(distances < 3 * result.std_errors())


@pytest.mark.slow
def test_a_table_with_labels():
    table = jv.datasets.penguins(complete=False).to_pandas()[["species", "sex", "body_mass_g"]]
    is_gap = (table.body_mass_g > 4500) & (np.arange(len(table)) % 3 > 0)
    result = jv.fit_joint(table.assign(species=table.species.mask(is_gap)), missing="impute")
    gentoo = result.model.margins[0].probabilities[result.model.levels["species"].index("Gentoo")]
    assert gentoo == pytest.approx((table.species == "Gentoo").mean(), abs=0.04)
    assert (table.species[~is_gap] == "Gentoo").mean() < 0.22
    assert np.isfinite(result.std_errors()[~result.on_bound]).all()


@pytest.mark.slow
def test_the_bootstrap_imputes_again():
    u = jv.pseudo_observations(at_random(400))
    result = jv.fit(jv.Gaussian(0.1), u, missing="impute")
    errors = result.std_errors("bootstrap", repetitions=40)
    assert errors[0] == pytest.approx(result.std_errors()[0], rel=0.35)


def test_the_key_decides_the_draws():
    u, key = ndtr(at_random(200)), jax.random.key(3)
    rhos = [
        jv.fit(jv.Gaussian(0.1), u, missing="impute", key=k).model.rho for k in (key, key, None)
    ]
    assert rhos[0] == rhos[1] != rhos[2]
    with pytest.raises(TypeError, match="key must be one random key"):
        jv.fit(jv.Gaussian(0.1), u, missing="impute", key=3)


def test_complete_data_are_fitted_as_they_are():
    u = np.asarray(jv.Clayton(2.0).sample(jax.random.key(0), 100))
    assert jv.select(u, missing="impute").loglik == jv.select(u).loglik


def test_too_few_iterations_are_not_called_converged():
    with pytest.warns(jv.FitWarning, match="still drifting after max_steps=7"):
        assert not jv.fit(NORMAL, at_random(200), missing="impute", max_steps=7).converged


def test_drift_is_told_from_noise():
    noise = np.random.default_rng(0).normal(size=(9, 50))
    assert not is_drifting(noise, 100)
    assert is_drifting(noise + np.outer(3 * np.arange(9), np.arange(50) == 7), 100)


def test_filled_values_are_not_tested_as_if_they_had_been_observed():
    x = np.random.default_rng(0).normal(size=(200, 2))
    x[:4, 1], options = np.nan, {"missing": "impute", "independence_level": 1e-6}
    assert not jv.select(jv.pseudo_observations(x), **options).n_parameters
    x[:60, 1] = np.nan
    for fit, data in (jv.select, jv.pseudo_observations(x)), (jv.fit_joint, x):
        with pytest.raises(ValueError, match="cannot keep its level"):
            fit(data, **options)


@pytest.mark.parametrize("is_ranked", [False, True])
def test_a_copula_of_ones_own_reaches_the_maximum_of_the_observed_rows(is_ranked):
    x = at_random(1500)
    u = jv.pseudo_observations(x) if is_ranked else ndtr(x)
    result = jv.fit(Equicorrelated(0.1, dim=2), u, missing="impute")
    first, second = x[~np.isnan(x[:, 1])].T

    def loss(rho):
        return -stats.norm.logpdf(second, rho * first, np.sqrt(1 - rho**2)).sum()

    rho = optimize.minimize_scalar(loss, bounds=(0, 0.99)).x
    error = 1e-4 / np.sqrt(loss(rho + 1e-4) - 2 * loss(rho) + loss(rho - 1e-4))
    if is_ranked:  # which leave more to estimate
        assert abs(result.model.rho - rho) < 2 * error < 2 * result.std_errors()[0] < 4 * error
    else:
        assert abs(result.model.rho - rho) < 0.5 * error
        assert result.std_errors()[0] == pytest.approx(error, rel=0.15)
    with pytest.raises(ValueError, match=r"is no vine\. Pass missing='impute'"):
        jv.fit(result.model, u, missing="pairwise")


def test_selection_that_cannot_use_gaps_refuses_them():
    with pytest.raises(ValueError, match="missing must be 'raise' or 'drop'"):
        jv.prune_arcs(jv.BeliefNet([(0, 1)]), ndtr(at_random(100)), missing="impute")
