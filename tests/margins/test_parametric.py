import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from jaxvine import margins
from tests.margins.cases import CONTINUOUS, DISCRETE
from tests.references.differences import central_difference

P = np.array([1e-12, 1e-5, 0.02, 0.3, 0.5, 0.8, 0.999, 1 - 1e-7])
SKEWED = margins.SkewedT(1.0, 2.0, 4.5, -0.4)


@pytest.mark.parametrize("name", CONTINUOUS)
def test_continuous_margins_match_scipy(name):
    margin, peer = CONTINUOUS[name]
    x = peer.ppf(P)
    assert_allclose(margin.log_prob(x), peer.logpdf(x), rtol=1e-10, atol=1e-11)
    assert_allclose(margin.cdf(x), peer.cdf(x), rtol=1e-10)
    assert_allclose(margin.quantile(P), x, rtol=1e-9)
    lower, upper = peer.support()
    outside = np.repeat([lower - 1, lower, upper, upper + 1], 2)
    assert_array_equal(margin.log_prob(outside), -np.inf)
    assert_array_equal(margin.cdf(outside), np.repeat([0, 1], 4))
    assert_array_equal(margin.quantile(np.repeat([0.0, 1.0], 4)), np.repeat([lower, upper], 4))


@pytest.mark.parametrize("name", DISCRETE)
def test_discrete_margins_match_scipy(name):
    margin, peer = DISCRETE[name]
    x = np.array([-1, 0, 0.5, 1, 2, 4, 9, 20])
    assert_allclose(margin.log_prob(x), peer.logpmf(x), rtol=1e-12)
    assert_allclose(margin.cdf(x), peer.cdf(x), rtol=1e-11)
    assert_array_equal(margin.quantile(P), peer.ppf(P))
    below = special.expit(margin.formula_at("_lower_logit", x, mode="rounded"))
    assert_allclose(below, peer.cdf(x) - peer.pmf(x), atol=1e-12)
    levels = np.array([0, 1, 1, 1, 4, 4, 4, 4.0])
    assert_array_equal(margin.quantile(margin.cdf(levels)), levels)


def test_skewed_t_is_two_halves_of_a_t():
    x, peer = np.array([-1e6, -30, -2, 0.9, 1, 1.1, 7, 1e5]), stats.t(4.5)
    stretch = np.where(x < 1, 1.4, 0.6)
    z = (x - 1) / 2 / stretch
    tail = stretch * peer.sf(np.abs(z))
    assert_allclose(SKEWED.log_prob(x), peer.logpdf(z) - np.log(2), rtol=1e-11)
    logits = SKEWED.formula_at("_upper_logit", x, mode="rounded")
    assert_allclose(logits, np.where(x < 1, 1, -1) * special.logit(tail), rtol=1e-10)
    assert_allclose(SKEWED.formula_at("_quantile", logits, mode="rounded"), x, rtol=1e-9)


@given(st.floats(-2, 5), st.floats(-2, 5))
@pytest.mark.slow
def test_gamma_and_beta_hold_for_shapes_of_every_size(first, second):
    a, b, p = 10**first, 10**second, np.array([0.03, 0.1, 0.3, 0.45, 0.55, 0.7, 0.9, 0.97])
    pairs = (margins.Gamma(a, 1.0), stats.gamma(a)), (margins.Beta(a, b), stats.beta(a, b))
    for margin, peer in pairs:
        x = np.minimum(peer.ppf(p), 1 - 1e-6) if isinstance(margin, margins.Beta) else peer.ppf(p)
        usable = peer.cdf(x) > 1e-200
        assert_allclose(np.asarray(margin.cdf(x))[usable], peer.cdf(x)[usable], rtol=1e-8)
        assert_allclose(np.asarray(margin.quantile(peer.cdf(x)))[usable], x[usable], rtol=1e-6)


@given(st.floats(-2, 6), st.floats(-1, 3))
@pytest.mark.slow
def test_count_quantiles_hold_for_means_of_every_size(first, second):
    mean, size, p = 10**first, 10**second, P * 0.987
    assert_array_equal(margins.Poisson(mean).quantile(p), stats.poisson(mean).ppf(p))
    found = margins.NegativeBinomial(mean, size).quantile(np.clip(p, 1e-5, 1))
    assert_array_equal(found, stats.nbinom(size, size / (size + mean)).ppf(np.clip(p, 1e-5, 1)))


@pytest.mark.parametrize(
    ("margin", "x", "upper_tail"),
    [
        (CONTINUOUS["normal"][0], 121.0, lambda: mpmath.ncdf(-60)),
        (margins.Gamma(2.5, 1.0), 2000.0, lambda: mpmath.gammainc(2.5, 2000, regularized=True)),
        (margins.Beta(3, 400), 0.9, lambda: mpmath.betainc(400, 3, 0, 0.1, regularized=True)),
        (margins.Poisson(2.0), 300.0, lambda: mpmath.gammainc(301, 0, 2, regularized=True)),
    ],
    ids=["normal", "gamma", "beta", "poisson"],
)
def test_tails_survive_where_the_cdf_rounds_to_one(margin, x, upper_tail):
    logits = margin.formula_at("_upper_logit", np.full(8, x), mode="rounded")
    assert_allclose(logits, float(-mpmath.log(upper_tail())), rtol=1e-11)
    assert_allclose(margin.formula_at("_quantile", logits, mode="rounded"), x, rtol=1e-10)


@pytest.mark.parametrize(
    "margin",
    [SKEWED, CONTINUOUS["gamma"][0], DISCRETE["negative_binomial"][0]],
    ids=lambda margin: type(margin).__name__,
)
@pytest.mark.slow
def test_first_and_second_derivatives_of_the_cdf(margin):
    x, flat = np.asarray(margin.quantile(P))[2:7], margin.parameters
    exact = margin.formula_at("_upper_logit", x, mode="jet")
    first = central_difference(lambda p: margin.with_flat(p).formula_at("_upper_logit", x), flat)
    second = central_difference(
        lambda p: margin.with_flat(p).formula_at("_upper_logit", x, mode="jet").gradient, flat
    )
    assert_allclose(exact.gradient.T, first, rtol=1e-6, atol=1e-8)
    assert_allclose(exact.hessian.transpose(0, 2, 1), second, rtol=1e-6, atol=1e-8)


def test_draws_are_differentiable_in_the_shape():
    def mean(a):
        return margins.Gamma(a, 2.0).sample(jax.random.key(0), (4000,)).mean()

    value, slope = jax.jit(jax.value_and_grad(mean))(3.0)
    assert_allclose([value, slope], [1.5, 0.5], rtol=0.03)


def test_single_precision_keeps_a_narrow_gamma():
    peer = stats.gamma(1e4, scale=0.017)
    x = peer.ppf(P).astype(np.float32)
    found = margins.Gamma(1e4, 1 / 0.017).log_prob(x)
    assert found.dtype == np.float32
    assert_allclose(found, peer.logpdf(x.astype(float)), atol=3e-4)


def test_parameters_broadcast_and_round_trip():
    margin = margins.StudentT(np.array([0.0, 5.0, 9.0]), 2.0, 4.0)
    assert margin.parameters.shape == (3, 3)
    assert margin.sample(jax.random.key(0), 7).shape == (7, 3)
    assert repr(margin.with_parameters([1, 2, 3])) == "StudentT(loc=1, scale=2, df=3)"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: margins.Normal(0, -1), "scale must lie in"),
        (lambda: margins.StudentT(0, 1, 0.5), "df must lie in"),
        (lambda: margins.Normal([0, 1], [1, 2, 3]), r"broadcast; got loc \(2,\), scale \(3,\)"),
        (lambda: margins.Poisson(np.nan), "rate must lie in"),
        (lambda: margins.Ordinal([1, 0], [0.5, 0.5]), "increasing"),
        (lambda: margins.Ordinal([0, 1], [0.5, 0.6]), "sum to 1"),
        (lambda: margins.Ordinal([0, 1, 2], [0.5, 0.5]), "one length"),
        (lambda: SKEWED.quantile(1.5), r"p must lie in \[0, 1\]"),
        (lambda: SKEWED.cdf([np.nan]), "x has missing"),
        (lambda: SKEWED.with_parameters([1, 2]), "4 values"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_last_quantile_passes_over_levels_without_probability():
    assert margins.Ordinal([1, 2, 3], [0.5, 0.5, 0]).quantile([0.5, 1]).tolist() == [1, 2]
    assert margins.Ordinal([1, 2, 3], [0.5, 0.5, 1e-30]).quantile([0, 1]).tolist() == [1, 3]
