"""Margins with atoms, rounded margins and Johnson's SU, against SciPy and statsmodels."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.discrete.count_model import ZeroInflatedNegativeBinomialP

from jaxvine import margins
from tests.references.differences import central_difference

CLAIMS = margins.Inflated(margins.LogNormal(1.0, 1.0), [0.0, 5.0, 20.0], [0.5, 0.1, 0.05])
VISITS = margins.Inflated(margins.Poisson(3.0), [0.0, 1.0, 12.0], [0.4, 0.05, 0.1])
SUGAR = margins.Rounded(margins.Gamma(3.0, 2.0), step=0.1)
HEAPED = margins.Inflated(margins.Rounded(margins.Normal(0.0, 3.0)), [-2.0, 5.0], [0.3, 0.2])


def visits(k):
    mass = stats.poisson(3).pmf(k) * 0.45 / (1 - stats.poisson(3).pmf([0, 1, 12]).sum())
    return np.select([k == 0, k == 1, k == 12], [0.4, 0.05, 0.1], mass)


def heaped(k):
    own = np.diff(stats.norm(0, 3).cdf(np.add.outer([-0.5, 0.5], k)), axis=0)[0]
    return np.select([k == -2, k == 5], [0.3, 0.2], own / own[(k != -2) & (k != 5)].sum() / 2)


def sugar(x):
    return stats.gamma(3, scale=0.5).sf(x - 0.05) - stats.gamma(3, scale=0.5).sf(x + 0.05)


@pytest.mark.parametrize("call", [lambda f: f, jax.jit], ids=["eager", "traced"])
@pytest.mark.parametrize(
    ("margin", "values", "exact"),
    [
        (VISITS, np.arange(21.0), visits),
        (HEAPED, np.arange(-18.0, 19), heaped),
        (SUGAR, np.arange(120) / 10, sugar),
    ],
    ids=["visits", "heaped", "sugar"],
)
def test_discrete_margins_have_their_probabilities(margin, values, exact, call):
    mass = exact(values)
    assert_allclose(np.exp(call(margin.log_prob)(values)), mass, rtol=1e-6)
    cdf = call(margin.cdf)(values)
    assert_allclose(cdf, np.cumsum(mass), atol=1e-8)
    clear = mass > 1e-4
    for p in cdf, cdf - mass / 2:
        assert_allclose(call(margin.quantile)(p[clear]), values[clear], rtol=1e-15)


def test_atoms_among_continuous_values():
    x, base = np.array([-1, 0, 1e-30, 2, 5, 6, 20, 1e6]), stats.lognorm(1, scale=np.e)
    steps = np.array([0, 0.5, 0.5, 0.5, 0.6, 0.6, 0.65, 0.65])
    assert_allclose(CLAIMS.cdf(x), steps + 0.35 * base.cdf(x))
    expected = np.log(0.35) + base.logpdf(x)
    expected[[1, 4, 6]] = np.log([0.5, 0.1, 0.05])
    assert_allclose(CLAIMS.log_prob(x), expected)
    assert_allclose(CLAIMS.formula_at("_upper_logit", x[-1]), -np.log(0.35) - base.logsf(1e6))
    assert_allclose(CLAIMS.quantile(CLAIMS.cdf(x[[1, 3, 4, 5, 6]])), x[[1, 3, 4, 5, 6]])
    assert_array_equal(CLAIMS.quantile([0, 1]), [0, np.inf])


@given(st.floats(-30, 30), st.sampled_from([CLAIMS, VISITS, SUGAR, HEAPED]))
def test_a_quantile_is_the_first_value_whose_cdf_reaches_the_level(t, margin):
    x = margin.formula_at("_quantile", np.array(t))
    assert (
        margin.formula_at("_lower_logit", x) - 1e-6
        <= t
        <= margin.formula_at("_upper_logit", x) + 1e-6
    )
    assert np.isfinite(margin.formula_at("_log_prob", x))


@pytest.mark.parametrize("formula", ["_log_prob", "_upper_logit", "_lower_logit"])
@pytest.mark.parametrize("margin", [CLAIMS, HEAPED], ids=["claims", "heaped"])
def test_derivatives_in_the_parameters_match_differences(margin, formula):
    x, flat = np.array([1.0, 3.0, 5.0, 9.0]), margin.parameters
    exact = margin.formula_at(formula, x, mode="jet")
    first = central_difference(lambda p: margin.with_flat(p).formula_at(formula, x), flat)
    second = central_difference(
        lambda p: margin.with_flat(p).formula_at(formula, x, mode="jet").gradient, flat
    )
    assert_allclose(exact.gradient.T, first, atol=1e-7)
    assert_allclose(np.moveaxis(exact.hessian, 1, -1), second, atol=1e-6)
    traced = jax.jacfwd(lambda p: margin.with_flat(p).formula_at(formula, jax.numpy.asarray(x)))(
        flat
    )
    assert_allclose(traced, first, atol=1e-7)


def test_batched_parameters_broadcast():
    both, x = VISITS.with_parameters([[3.0], [6.0]]), np.arange(14.0)[:, None]
    assert_allclose(both.cdf(x)[:, 0], np.cumsum(visits(x[:, 0])))
    assert_allclose(both.log_prob(x)[:, 1], VISITS.with_parameters([6.0]).log_prob(x[:, 0]))
    assert_array_equal(both.quantile(both.cdf(x)), np.tile(x, 2))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_zero_inflated_count_matches_statsmodels():
    rng = np.random.default_rng(0)
    x = rng.negative_binomial(4, 0.4, 2000) * (rng.random(2000) < 0.6)
    theirs = ZeroInflatedNegativeBinomialP(x, np.ones((2000, 1))).fit(
        disp=0, gtol=1e-9, maxiter=500
    )
    result = margins.select(x, discrete=True)
    assert result.model.family_label == "Inflated NegativeBinomial" and result.n_parameters == 3
    mean, concentration = np.exp(theirs.params[1]), 1 / theirs.params[2]
    assert_allclose(result.loglik, theirs.llf, atol=1e-5)
    assert_allclose(result.model.parameters, [mean, concentration], rtol=1e-4)
    assert_allclose(result.std_errors(), theirs.bse[1:] * [mean, concentration**2], rtol=1e-3)


def test_a_rounded_normal_is_scipys_interval_censored_fit():
    x = np.round(np.random.default_rng(0).normal(3, 0.7, 500))
    theirs = stats.norm.fit(stats.CensoredData.interval_censored(x - 0.5, x + 0.5))
    found = margins.fit(margins.Rounded(margins.Normal(0, 1)), x).model
    assert_allclose(found.parameters, theirs, rtol=1e-4)


def test_johnsons_su_is_scipys():
    peer, margin = stats.johnsonsu(-2.0, 0.6, 3.0, 2.0), margins.JohnsonSU(3.0, 2.0, -2.0, 0.6)
    x = np.array([-1e3, -5, 3, 3.001, 80, 1e9, 1e20])
    assert_allclose(margin.log_prob(x), peer.logpdf(x), rtol=1e-12)
    assert_allclose(margin.cdf(x), peer.cdf(x), rtol=1e-9)
    assert_allclose(margin.quantile([1e-9, 0.3, 0.99]), peer.ppf([1e-9, 0.3, 0.99]), rtol=1e-9)
    draws = peer.rvs(1000, random_state=0)
    best = stats.johnsonsu.logpdf(draws, *stats.johnsonsu.fit(draws)).sum()
    assert -1e-6 < margins.fit("johnson_su", draws).loglik - best < 1e-2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: margins.Inflated(margins.Normal(0, 1), [0, 1], [0.5, 0.5]), "a sum below 1"),
        (lambda: margins.Inflated(margins.Normal(0, 1), [1, 0], [0.1, 0.1]), "increasing"),
        (lambda: margins.Inflated(margins.Normal(0, 1), [1], [0.1, 0.1]), "of one length"),
        (lambda: margins.Inflated("gamma", [0], [0.1]), "base must be a margin"),
        (lambda: margins.Rounded(margins.Poisson(1.0)), "base must be continuous"),
        (lambda: margins.Rounded(margins.Normal(0, 1), step=0), "step must be positive"),
        (lambda: SUGAR.with_parameters([-1.0, 1.0]), "concentration must lie in"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
