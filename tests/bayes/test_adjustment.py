"""Posteriors on ranks and with uneven weights, against sandwiches from closed-form densities."""

import json

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp, softmax

import jaxvine as jv
from jaxvine.bayes import sample_families, sample_posterior, sample_structures
from jaxvine.bayes.adjustment import adjustment_of
from jaxvine.bayes.log_posterior import laplace
from jaxvine.bayes.priors import prior_of
from jaxvine.fitting.estimator import FitInput, estimator_for
from tests.bayes.references import (
    KEY,
    check,
    clayton_data,
    clayton_log_density,
    midpoints,
    mixed_vine,
    quadrature,
    t_data,
)

PAIR, EDGE = jv.Clayton(1.0), jv.VineStructure.dvine([0, 1])
RANKS = jv.pseudo_observations(clayton_data(3.0))
WEIGHTS = np.random.default_rng(1).exponential(size=300)
WEIGHTS /= WEIGHTS.mean()
EFFECTIVE_ROWS = WEIGHTS.sum() ** 2 / (WEIGHTS @ WEIGHTS)


def score(theta, u, step=1e-4):
    return (clayton_log_density(theta + step, u) - clayton_log_density(theta - step, u)) / 2 / step


def magnitude(u, weights=1.0, ranks=False):
    """The bread over the meat of a Clayton pair, with the double sum of the rank correction."""
    theta = minimize_scalar(
        lambda theta: -np.sum(weights * clayton_log_density(theta, u)), bounds=(0.01, 10)
    ).x
    terms = weights * score(theta, u)
    bread = np.sum(weights * (score(theta - 1e-3, u) - score(theta + 1e-3, u))) / 2e-3
    for column, step in zip(u.T, 1e-5 * np.eye(2), strict=True) if ranks else ():
        slopes = (score(theta, u + step) - score(theta, u - step)) / 2e-5
        terms += (column >= column[:, None]) @ slopes / len(u)
    return bread / np.var(terms) / len(u)


MAGNITUDE = magnitude(RANKS, ranks=True)


@pytest.fixture(scope="module")
def posterior():
    return sample_posterior(KEY, PAIR, RANKS)


def test_ranks_scale_the_likelihood_of_one_parameter(posterior):
    assert MAGNITUDE < 0.6 and posterior.converged
    check(posterior, *quadrature(RANKS, weights=MAGNITUDE))
    assert posterior.adjustment == "ranks" and "adjusted for ranks" in posterior.summary()
    expected = clayton_log_density(posterior.parameters[:, :1, 0], RANKS)
    assert_allclose(posterior.pointwise_log_likelihood(draws=1), expected, atol=1e-10)


@pytest.mark.slow
def test_an_informative_prior_keeps_its_weight():
    priors = {"theta": dist.Normal(2.0, 0.15)}
    found = sample_posterior(KEY, PAIR, RANKS, priors=priors, method="metropolis", draws=2000)
    theta = midpoints(1, 4, 1000)
    loglik = MAGNITUDE * clayton_log_density(theta, RANKS).sum(1)
    check(found, np.linspace(1, 4, 1001), softmax(loglik + stats.norm(2, 0.15).logpdf(theta)))


def test_uneven_weights():
    u = clayton_data(2.0)
    found = sample_posterior(KEY, PAIR, u, weights=WEIGHTS)
    check(found, *quadrature(u, weights=WEIGHTS * magnitude(u, WEIGHTS)))
    assert found.adjustment == "sandwich"


def test_an_estimate_on_its_bound_takes_the_squared_scores_for_its_bread():
    u = clayton_data(0.1, seed=1) * [1, -1] + [0, 1]
    scores = np.prod(1 + np.log(u), 1)  # at independence
    assert WEIGHTS @ scores < 0
    factor = WEIGHTS @ scores**2 / (WEIGHTS**2 @ scores**2)
    found = sample_posterior(KEY, PAIR, u, weights=WEIGHTS)
    check(found, *quadrature(u, top=0.25, weights=WEIGHTS * factor))


@pytest.mark.slow
def test_arviz_gets_weights_that_sum_to_the_effective_rows():
    u = clayton_data(2.0)
    found = sample_posterior(KEY, PAIR, u, weights=WEIGHTS)
    values = np.asarray(found.to_arviz().log_likelihood["u"])
    # WAIC's penalty, whose mean over data sets is then that of one parameter.
    penalty = (EFFECTIVE_ROWS / 300 / magnitude(u, WEIGHTS)) ** 2
    assert values.var((0, 1)).sum() == pytest.approx(penalty, rel=0.15)


def adjusted(model, data, kind, weights=None):
    """The fit, its likelihood, and the adjustment."""
    result, estimator = jv.fit(model, data, weights=weights), estimator_for(model)
    fitted, observed = estimator.read(result.model, FitInput(data, weights))
    likelihood = estimator.likelihood(fitted, observed, np.zeros(len(fitted.parameters), bool))
    return result, likelihood, adjustment_of(estimator, likelihood, kind)


@pytest.fixture(scope="module")
def vine_ranks():
    return jv.pseudo_observations(mixed_vine().with_parameters([0.8, 3, 0.2]).sample(KEY, 400))


def test_the_curvature_of_several_parameters_is_that_of_the_sandwich(vine_ranks):
    result, likelihood, adjustment = adjusted(mixed_vine(), vine_ranks, "ranks")
    _, gradient, hessian = adjustment.derivatives(likelihood, np.asarray(result.model.parameters))
    errors = result.std_errors()
    assert np.max(errors / result.std_errors("hessian")) > 1.4
    assert_allclose(gradient * errors, 0, atol=1e-3)
    difference = np.linalg.inv(-hessian) - result.covariance()
    assert_allclose(difference / np.outer(errors, errors), 0, atol=0.01)


@pytest.mark.slow
def test_the_samplers_see_the_same_density_as_the_search_for_its_mode(vine_ranks):
    _, likelihood, adjustment = adjusted(mixed_vine(), vine_ranks, "ranks")
    log_posterior = laplace(likelihood, prior_of(likelihood.model, None), adjustment)[0]
    traced, left_the_box = jax.jit(jax.value_and_grad(log_posterior)), []
    for z in np.array([[1.0, -1.0, 0.5], [-1.0, 2.0, -5.0]]):
        value, gradient, hessian = log_posterior.derivatives(likelihood, z)
        assert_allclose(np.hstack(traced(z)), [value, *gradient], atol=1e-4)
        rises = [traced(z + step)[1] - traced(z - step)[1] for step in 1e-5 * np.eye(3)]
        assert_allclose(np.array(rises) / 2e-5, hessian, atol=1e-3)
        left_the_box.append(adjustment.moved(log_posterior.coordinates.natural(z)[0])[1] != 0)
    assert left_the_box == [False, True]


@pytest.mark.slow
def test_a_correlation_has_its_known_error_beside_a_df_on_its_bound():
    """On ranks, that of a Gaussian pair is `(1 - rho^2) / sqrt(n)` (Klaassen and Wellner, 1997)."""
    u, pair = jv.pseudo_observations(t_data(0.8, 1e6, 3000, seed=5)), jv.StudentT(0.0, 8.0)
    assert jv.fit(pair, u).model.df == 1000
    rho, df = sample_posterior(KEY, pair, u, method="svi").parameters.T
    assert rho.std() == pytest.approx(0.36 / np.sqrt(3000), rel=0.1)
    assert df.min() > 8 and df.max() <= 1000


@pytest.mark.slow
def test_no_draw_rules_out_a_row_and_new_data_compile_nothing(caplog):
    for seed in (0, 1):
        x = stats.genextreme(0.25).rvs(300, random_state=seed)
        margin, options = jv.margins.fit("gev", x).model, {"method": "metropolis", "draws": 8000}
        caplog.clear()
        with jax.log_compiles():
            found = sample_posterior(KEY, margin, x, weights=WEIGHTS, **options)
        assert ("Compiling" in caplog.text) == (seed == 0)
        loc, scale, shape = found.parameters.T
        assert np.min(loc - scale / shape) > x.max()


@pytest.mark.slow
def test_weights_weaken_the_evidence_for_a_family():
    u, tau = clayton_data(0.15, seed=1), midpoints(0, 0.5, 500)
    loglik = clayton_log_density(2 * tau / (1 - tau), u) @ WEIGHTS
    factor = min(magnitude(u, WEIGHTS), EFFECTIVE_ROWS / 300)
    exact, plain = (softmax([0, logsumexp(k * loglik, b=1e-3 * 402 / 400)]) for k in (factor, 1))
    assert exact[0] > plain[0] + 0.15
    found = sample_families(KEY, EDGE, u, families="clayton", rotations=False, weights=WEIGHTS)
    assert_allclose(found.probabilities[0], exact, atol=0.03)


@pytest.mark.slow
def test_each_edge_gets_the_spread_of_its_own_estimate(vine_ranks, tmp_path):
    found = sample_families(KEY, mixed_vine(), vine_ranks, families=["gaussian", "clayton"])
    draws = found._source.theta[(found.choices[..., :2] == [1, 3]).all(-1)][:, :2, 0]
    assert_allclose(draws.std(0), jv.fit(mixed_vine(), vine_ranks).std_errors()[:2], rtol=0.1)
    # Ranks cost nothing near independence, where the last edge is.
    plain = sample_families(
        KEY, mixed_vine(), vine_ranks, families=["gaussian", "clayton"], adjust=False
    )
    assert 0.1 < plain.probabilities[2, 0] < 0.9
    assert_allclose(found.probabilities[2], plain.probabilities[2], atol=0.08)
    jv.save(found, tmp_path / "families.json")
    assert "adjusted for ranks" in jv.load(tmp_path / "families.json").summary()


def test_structures_scale_the_contest_between_families(tmp_path):
    options = {"families": ["clayton", "frank"], "rotations": False, "draws": 4}
    found, plain = (sample_structures(KEY, RANKS, adjust=a, **options) for a in (True, False))
    logs, plain_logs = (np.log(own.family_probabilities[0]) for own in (found, plain))
    assert logs[1] - logs[2] == pytest.approx(MAGNITUDE * (plain_logs[1] - plain_logs[2]), rel=0.01)
    assert logs[1] - logs[0] == pytest.approx(plain_logs[1] - plain_logs[0])
    jv.save(found, tmp_path / "structures.json")
    assert (jv.load(tmp_path / "structures.json").adjustment, plain.adjustment) == ("ranks", None)


def test_structures_count_the_effective_rows_against_independence():
    u = clayton_data(0.2, seed=2)
    found = sample_structures(KEY, u, families="clayton", rotations=False, weights=WEIGHTS, draws=4)
    loglik = np.max(clayton_log_density(midpoints(0, 1, 2000), u) @ WEIGHTS)
    independent, dependent = found.family_probabilities[0]
    expected = EFFECTIVE_ROWS / 300 * loglik - np.log(EFFECTIVE_ROWS) / 2
    assert np.log(dependent / independent) == pytest.approx(expected, abs=1e-4)


def test_a_file_keeps_the_adjustment(posterior, tmp_path):
    jv.save(posterior, path := tmp_path / "posterior.json")
    assert jv.load(path).summary() == posterior.summary()
    document = json.loads(path.read_text())
    document["model"]["adjustment"] = "bootstrap"
    path.write_text(json.dumps(document))
    with pytest.raises(ValueError, match=r"adjustment.* must be one of \['ranks', 'sandwich'\]"):
        jv.load(path)
