import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxvine as jv
from jaxvine import risk
from tests.joint.cases import COVARIANCE, MEAN, NAMES, NORMAL, PEER, SCALE, conditional_normal

KEY, DRAWS, LEVEL = jax.random.key(0), 100_000, 0.99
W = np.array([3.0, 1.0, 0.2])
FACTORS = {
    risk.value_at_risk: stats.norm.ppf(LEVEL),
    risk.expected_shortfall: stats.norm.pdf(stats.norm.ppf(LEVEL)) / (1 - LEVEL),
}
each_measure = pytest.mark.parametrize("measure", FACTORS, ids=lambda f: f.__name__)
X = PEER.rvs(2000, random_state=0)


def assert_within_errors(estimate, expected):
    assert abs(estimate.value - expected) < 3.5 * estimate.std_error


@pytest.mark.slow
@each_measure
def test_measures_and_their_gradients_match_the_normal_formulas(measure):
    def estimate(model, weights):
        found = measure(model.sample(KEY, DRAWS), weights, level=LEVEL)
        return found.value, found

    (in_model, in_weights), found = jax.grad(estimate, (0, 1), has_aux=True)(NORMAL, W)
    spread, factor = np.sqrt(W @ COVARIANCE @ W), FACTORS[measure]
    assert_within_errors(found, factor * spread - W @ MEAN)
    slopes = factor * COVARIANCE @ W / spread
    assert_allclose((in_weights + MEAN - slopes) / SCALE, 0, atol=0.15)
    assert_allclose([m.loc for m in in_model.margins], -W)
    assert_allclose([m.scale for m in in_model.margins] / W, slopes / SCALE, atol=0.15)
    # The partial correlation of the last tree moves only the correlation of a and c.
    moved = W[0] * W[2] * SCALE[0] * SCALE[2] * np.sqrt((1 - 0.6**2) * (1 - 0.4**2))
    assert_allclose(in_model.copula.parameters[-1], factor * moved / spread, rtol=0.2)


@each_measure
def test_standard_errors_match_the_spread_over_repetitions(measure):
    found = measure(np.random.default_rng(0).standard_t(5, (4000, 400)))
    assert_allclose(found.std_error.mean(), found.value.std(), rtol=0.1)


@given(st.lists(st.integers(-9, 9), min_size=25, max_size=25))
def test_definitions_hold_with_ties_and_a_fractional_tail(returns):
    losses = -np.array(returns, float)
    var = np.quantile(losses, 0.9, method="inverted_cdf")
    assert float(risk.value_at_risk(returns, level=0.9).value) == var
    expected = var + np.maximum(losses - var, 0).mean() / 0.1
    assert_allclose(risk.expected_shortfall(returns, level=0.9).value, expected, atol=1e-12)


def test_portfolios_by_name():
    expected = risk.value_at_risk(X, [0, -1, 2]).value
    for named in ({"c": 2, "b": -1}, pd.Series({"c": 2, "b": -1})):
        assert risk.value_at_risk(pd.DataFrame(X, columns=NAMES), named).value == expected


def test_a_traced_nan_is_not_hidden():
    x = np.where(np.arange(2000) == 5, np.nan, X[:, 0])
    assert np.isnan(jax.jit(risk.value_at_risk)(x).value)


def test_stress_test_and_covar_match_the_conditional_normal():
    shock = stats.norm(MEAN[0], SCALE[0]).ppf(0.05)
    mean, covariance = conditional_normal([1, 2], {0: shock})
    loss, spread = -W[0] * shock - W[1:] @ mean, np.sqrt(W[1:] @ covariance @ W[1:])
    found = risk.stress_test(KEY, NORMAL, W, {"a": shock}, level=LEVEL)
    for estimate, factor in zip(found, [0, *FACTORS.values()], strict=True):
        assert_within_errors(estimate, loss + factor * spread)
    assert_allclose(risk.covar(KEY, NORMAL, W, "a", level=LEVEL), found.value_at_risk)


def test_covar_beyond_the_quantile_matches_the_bivariate_normal():
    pair, cut = stats.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]]), stats.norm.ppf(0.05)
    z = optimize.brentq(lambda z: pair.cdf([cut, z]) / 0.05 - (1 - LEVEL), -6, 0)
    found = risk.covar(KEY, NORMAL, {"b": 1}, "a", level=LEVEL, beyond=True)
    assert_within_errors(found, -MEAN[1] - SCALE[1] * z)


@pytest.mark.slow
def test_covar_of_a_mixture_of_equal_distributions_is_theirs():
    found = risk.covar(KEY, jv.Mixture([NORMAL, NORMAL]), W, "a", draws=20_000)
    shock = stats.norm(MEAN[0], SCALE[0]).ppf(0.05)
    mean, covariance = conditional_normal([1, 2], {0: shock})
    loss, spread = -W[0] * shock - W[1:] @ mean, np.sqrt(W[1:] @ covariance @ W[1:])
    assert_within_errors(found, loss + stats.norm.ppf(0.95) * spread)


@pytest.mark.parametrize(
    "options", [{}, {"bounds": (None, None)}, {"bounds": (-1, [0.2, 2, 2]), "target_return": 0.5}]
)
def test_minimum_shortfall_solves_the_primal_program(options):
    x = (X[:300] - MEAN) + np.array([0.1, 0.3, 0.8])
    lower, upper = options.get("bounds", (0, 1))
    rows = np.c_[-x, -np.ones(300), -np.eye(300)], np.r_[-x.mean(0), np.zeros(301)]
    primal = optimize.linprog(
        np.r_[0, 0, 0, 1, np.full(300, 1 / 15)],
        np.vstack(rows),
        np.r_[np.zeros(300), -options.get("target_return", -99)],
        [np.arange(304) < 3],
        [1],
        [(lower, u) for u in np.broadcast_to(upper, 3)] + [(None, None)] + [(0, None)] * 300,
    )
    found = risk.minimum_shortfall(x * 1e-6, **scaled(options, 1e-6))
    assert_allclose(found.weights, primal.x[:3], atol=1e-8)
    assert_allclose(found.expected_shortfall.value, primal.fun * 1e-6, rtol=1e-9)


def scaled(options, unit):
    return {k: v * unit if k == "target_return" else v for k, v in options.items()}


def test_minimum_shortfall_of_centred_normals_is_minimum_variance():
    expected = np.linalg.solve(COVARIANCE, np.ones(3))
    found = risk.minimum_shortfall(X - MEAN, level=0.8, bounds=(None, None))
    assert_allclose(found.weights, expected / expected.sum(), atol=0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: risk.value_at_risk(X, W, level=95), "level must lie in"),
        (lambda: risk.value_at_risk(X[:50], W, level=0.99), "at least 200 scenarios; got 50"),
        (lambda: risk.value_at_risk(X, [1, 2]), "one weight per asset, 3"),
        (lambda: risk.value_at_risk(X[:, 0], W), "draws, ..., assets"),
        (lambda: risk.value_at_risk(X, {"a": 1}), "portfolio has 'a'"),
        (
            lambda: risk.expected_shortfall([0, np.nan]),
            r"returns must be finite, but has nan at \[1",
        ),
        (lambda: risk.covar(KEY, jv.Gaussian(0.5), [1, 0], 0), "must be a JointDistribution"),
        (lambda: risk.covar(KEY, NORMAL, W, "a", distress=1), "distress must lie in"),
        (lambda: risk.minimum_shortfall(X, bounds=(0, 0.1)), "sum to 1"),
        (lambda: risk.minimum_shortfall(X, target_return=99), "reach target_return"),
        (lambda: risk.minimum_shortfall(X, bounds=(None, None)), "no minimum"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
