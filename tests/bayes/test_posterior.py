"""The posterior of one Clayton pair, for which quadrature is exact, and all that it offers."""

import arviz
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import softmax

import jaxvine as jv
from jaxvine.bayes import sample_posterior
from jaxvine.bayes.posterior import posterior_of
from tests.bayes.references import (
    KEY,
    check,
    clayton_data,
    clayton_log_density,
    midpoints,
    quadrature,
)

U = clayton_data(2.0)
PAIR = jv.Clayton(1.0)


@pytest.fixture(scope="module")
def posterior():
    return sample_posterior(KEY, PAIR, U)


def test_nuts_matches_quadrature(posterior):
    assert posterior.converged and posterior.parameter_names == ("theta",)
    check(posterior, *quadrature(U))


def test_the_plain_posterior_of_ranks_is_one_option_away(posterior):
    ranks = jv.pseudo_observations(U)
    plain = sample_posterior(KEY, PAIR, ranks, adjust=False)
    check(plain, *quadrature(ranks))
    assert plain.adjustment is posterior.adjustment is None and "plain" in plain.summary()


def test_svi_matches_quadrature():
    check(sample_posterior(KEY, PAIR, U, method="svi"), *quadrature(U))


def test_svi_refuses_more_parameters_than_a_hessian_can_have(monkeypatch):
    monkeypatch.setattr("jaxvine.engine.curvature.MAX_DENSE_PARAMETERS", 0)
    with pytest.raises(MemoryError, match=r"by any method, needs .* Truncate"):
        sample_posterior(KEY, PAIR, U, method="svi")


@pytest.mark.parametrize("theta", [1e-2, 2.0])
def test_an_estimate_on_its_bound(theta):
    u = clayton_data(theta) * [1, -1] + [0, 1]  # the sign that the family cannot have
    found = sample_posterior(KEY, PAIR, u)
    assert found.converged and found._source.records["n_steps"].mean() <= 3
    check(found, *quadrature(u, top=0.15 if theta < 1 else 0.03))


def test_metropolis_with_a_prior_at_odds_with_the_data():
    priors = {"clayton": {"theta": dist.Normal(0.5, 0.02)}}
    found = sample_posterior(KEY, PAIR, U, priors=priors, method="metropolis", draws=2000)
    theta = midpoints(0.4, 0.7, 1000)
    mass = softmax(clayton_log_density(theta, U).sum(1) + stats.norm(0.5, 0.02).logpdf(theta))
    check(found, np.linspace(0.4, 0.7, 1001), mass)


def test_weights_and_missing_rows():
    weights = np.where(U[:, 0] < 0.5, 3.0, 1.0)
    u = np.concatenate([U, [[np.nan, 0.5], [0.9, 0.1]]])
    with pytest.raises(ValueError, match="missing values"):
        sample_posterior(KEY, PAIR, u)
    found = sample_posterior(KEY, PAIR, u, weights=[*weights, 1, 0], missing="drop", adjust=False)
    check(found, *quadrature(U, weights=weights / weights.mean()))


def test_results_are_the_same_in_every_run_and_precision(posterior):
    with jax.enable_x64(False):
        again = sample_posterior(KEY, PAIR, U)
    np.testing.assert_array_equal(again.parameters, posterior.parameters)
    assert len(np.unique(posterior.parameters[:, -1])) == 4


def test_a_copied_column():
    with pytest.raises(ValueError, match="Columns 0 and 1 are perfectly dependent"):
        sample_posterior(KEY, PAIR, U[:, [0, 0]])
    nearly = U[:, [0, 0]] ** np.stack([np.ones(300), 1 + 2e-3 * U[::-1, 1]], 1)
    with pytest.warns(jv.FitWarning, match="theta is pressed against 400"):
        found = sample_posterior(KEY, PAIR, nearly)
    assert 390 < found.model.theta <= 400


def test_functions_of_the_model(posterior):
    theta = posterior.parameters[..., 0]
    np.testing.assert_allclose(posterior.tau()[..., 0], theta / (theta + 2))
    lower, upper = posterior.credible_intervals(lambda pair: pair.tail_dependence(), level=0.9)
    np.testing.assert_allclose(lower, np.quantile(2 ** (-1 / theta), [0.05, 0.95]))
    assert not upper.any()
    np.testing.assert_allclose(
        posterior.credible_intervals()[0], np.quantile(theta, [0.025, 0.975])
    )
    untraceable = posterior.apply(lambda pair: float(pair.theta) ** 2, draws=10)
    np.testing.assert_allclose(untraceable, theta[:, ::100] ** 2)
    assert posterior.model.theta == np.median(theta)
    assert f"{np.median(theta):.4f}" in posterior.summary()


def test_prediction(posterior):
    expected = clayton_log_density(posterior.parameters[:, ::50, 0], U)
    np.testing.assert_allclose(posterior.pointwise_log_likelihood(draws=20), expected, atol=1e-10)
    averaged = np.log(np.exp(expected).mean((0, 1)))
    np.testing.assert_allclose(posterior.log_prob(U, draws=20), averaged, atol=1e-10)


def with_draws(posterior, parameters, **records):
    source = posterior._source._replace(records=records)
    return posterior_of(parameters, "nuts", source, posterior.adjustment)


def test_predictive_rows_mix_over_the_draws(posterior, monkeypatch):
    monkeypatch.setattr("jaxvine.bayes.posterior._MOST_ENTRIES", 1500)
    two_point = with_draws(posterior, np.tile([[0.0], [300.0]], (1, 50, 1)))
    rows = two_point.sample(KEY, (2, 2000))
    assert rows.shape == (2, 2000, 2) and len(np.unique(rows[..., 0])) == 4000
    assert np.mean(np.abs(np.diff(rows)) < 0.02) == pytest.approx(0.52, abs=0.03)


@pytest.mark.slow
def test_arviz_agrees_on_the_diagnostics(posterior):
    data = posterior.to_arviz()
    np.testing.assert_allclose(arviz.rhat(data)["parameters"], posterior.r_hat, rtol=1e-6)
    np.testing.assert_allclose(arviz.ess(data)["parameters"], posterior.ess, rtol=0.05)
    tails = arviz.ess(data, method="tail", prob=(0.05, 0.95))["parameters"]
    np.testing.assert_allclose(tails, posterior.tail_ess, rtol=0.05)
    loo = arviz.loo(data)
    assert 0.5 < (loo.p_loo if arviz.__version__.startswith("0.") else loo.p) < 1.6  # one parameter
    assert data.posterior["parameter"].values.tolist() == ["theta"]
    assert data.sample_stats["diverging"].shape == (4, 1000)


def test_doubts_are_reported(posterior):
    with pytest.warns(jv.FitWarning, match="effective sample size is below 400 .* for theta"):
        short = sample_posterior(KEY, PAIR, U, draws=30, warmup=10)
    assert short.parameters.shape == (4, 30, 1) and "NO" in short.summary()
    with pytest.warns(jv.FitWarning, match="has not settled"):
        sample_posterior(KEY, PAIR, U, method="svi", warmup=8)
    apart = with_draws(posterior, posterior.parameters + np.arange(4)[:, None, None] / 10)
    assert "R-hat is 1.01 or more" in apart.notes[0]
    assert not with_draws(posterior, np.ones((4, 1000, 1))).converged
    diverged = with_draws(posterior, posterior.parameters, diverging=np.eye(4, 1000, dtype=bool))
    assert diverged.divergences == 4 and "diverged" in diverged.notes[0]


@pytest.mark.parametrize("dim", [1, 3])
def test_a_model_without_parameters(dim):
    vine = jv.VineCopula(jv.VineStructure.dvine(range(dim)), [[jv.Independence()] * 2][: dim - 1])
    found = sample_posterior(KEY, vine, np.random.default_rng(0).random((20, dim)), draws=5)
    assert found.parameters.shape == (4, 5, 0) and found.converged
    assert found.credible_intervals().shape == (0, 2) and found.sample(KEY, 7).shape == (7, dim)
    assert not found.pointwise_log_likelihood().any() and not found.tau().any()
    assert found.summary().count("Independence") == dim - 1


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        ((PAIR, U, KEY), {}, TypeError, "first argument must be one random key"),
        ((KEY, jv.Clayton, U), {}, TypeError, "model must be"),
        ((KEY, PAIR, U - 0.5), {}, ValueError, "pseudo_observations"),
        ((KEY, PAIR, U[:1]), {}, ValueError, "at least 2 usable rows"),
        ((KEY, PAIR, U), {"method": "gibbs"}, ValueError, "method must be"),
        ((KEY, PAIR, U), {"chains": 0}, ValueError, "chains must be"),
        ((KEY, PAIR, U), {"draws": 1e3}, ValueError, "draws must be"),
        ((KEY, PAIR, U), {"target_accept": 1}, ValueError, "target_accept must"),
    ],
)
def test_bad_arguments(arguments, options, error, message):
    with pytest.raises(error, match=message):
        sample_posterior(*arguments, **options)
