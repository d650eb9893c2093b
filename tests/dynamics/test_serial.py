from functools import cache

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats

import jaxvine as jv
from jaxvine.dynamics import SerialVine
from jaxvine.models.dynamics.window import window_structure
from tests.ml.cases import KEY, PATH, ROWS, assert_recovers, assert_survives_storage, data
from tests.references.peers import peer_vine

AR = SerialVine([jv.Gaussian(0.7), jv.Gaussian(-0.3)])
PHI = np.array([0.7 * 1.3, -0.3])  # by the Durbin-Levinson recursion
NOISE = np.sqrt((1 - 0.7**2) * (1 - 0.3**2))
MIXED = SerialVine(
    [[[jv.Clayton(0.4), jv.Clayton(0.5, rotation=90)], [jv.Independence(), jv.Clayton(1.0)]]],
    jv.Clayton(1.5, rotation=270),
)


@cache
def series():
    return np.asarray(AR.sample(KEY, ROWS))[:, 0]


@pytest.mark.slow
def test_a_gaussian_d_vine_is_the_autoregression():
    z = stats.norm.ppf(series())
    innovations = (z[2:] - PHI[0] * z[1:-1] - PHI[1] * z[:-2]) / NOISE
    first = [stats.norm.logpdf(z[0]), stats.norm.logpdf(z[1], 0.7 * z[0], np.sqrt(0.51))]
    expected = np.r_[first, stats.norm.logpdf(innovations) - np.log(NOISE)] - stats.norm.logpdf(z)
    assert_allclose(AR.log_prob(series()), expected, atol=1e-10)
    assert_allclose(AR.log_prob(series()[:1]), 0, atol=1e-10)
    assert_allclose(AR.rosenblatt(series())[2:, 0], stats.norm.cdf(innovations), atol=1e-11)
    assert stats.kstest(innovations, "norm").pvalue > 0.01


@pytest.mark.slow
def test_forecasts_are_those_of_the_autoregression():
    z, levels = np.array([0.3, -1.0, 2.0]), np.array([0.01, 0.5, 0.9])
    mean, history = PHI @ z[:0:-1], stats.norm.cdf(z)
    forecast, quantiles = AR.forecast(history), stats.norm.ppf(levels, mean, NOISE)
    assert_allclose(forecast.quantile(levels), stats.norm.cdf(quantiles), rtol=1e-10)
    expected = stats.norm.logpdf(quantiles, mean, NOISE) - stats.norm.logpdf(quantiles)
    assert_allclose(forecast.log_prob(stats.norm.cdf(quantiles)[:, None]), expected, atol=1e-9)
    paths = stats.norm.ppf(AR.sample(KEY, (4000, 2), history=history))[..., 0]
    assert_allclose(paths.mean(0), [mean, PHI @ [mean, z[-1]]], atol=0.06)


def test_gaussian_pairs_give_the_vector_autoregression():
    """A stationary VAR(2) of three series, from its partial correlations."""
    rng, dim = np.random.default_rng(0), 3
    companion = np.vstack([rng.uniform(-0.3, 0.3, (3, 6)), np.eye(6, 9)[:, :6]])
    companion = np.c_[companion, np.zeros((9, 3))]
    shocks = linalg.block_diag(np.eye(3) + 0.4, np.zeros((6, 6)))
    newest_first = linalg.solve_discrete_lyapunov(companion, shocks)
    order = np.arange(9).reshape(3, 3)[::-1].ravel()
    covariance, sd = newest_first[np.ix_(order, order)], np.sqrt(np.diag(newest_first)[:3])
    section = jv.VineStructure.cvine([1, 2, 0])
    pairs = {}
    for edge in window_structure(section, 2).edges:
        members = [*edge.conditioned, *edge.conditioning_set]
        p = np.linalg.inv(covariance[np.ix_(members, members)])
        pairs[edge.conditioned] = jv.Gaussian(-p[0, 1] / np.sqrt(p[0, 0] * p[1, 1]))
    lags = [[[pairs[6 + i, t + j] for j in range(dim)] for i in range(dim)] for t in (3, 0)]
    within = [[pairs[edge.conditioned] for edge in tree] for tree in section.trees]
    z = stats.norm.ppf(data()[:12])
    x = z * sd
    residuals = x[2:] - np.c_[x[1:-1], x[:-2]] @ companion[:3, :6].T
    start = stats.multivariate_normal(cov=covariance[:6, :6]).logpdf(x[:2].ravel())
    later = stats.multivariate_normal(cov=shocks[:3, :3]).logpdf(residuals)
    margins = stats.norm.logpdf(x, 0, sd).sum(1)
    got = SerialVine(lags, jv.VineCopula(section, within)).log_prob(data()[:12])
    assert_allclose(got[2:], later - margins[2:], atol=1e-10)
    assert_allclose(got[:2].sum(), start - margins[:2].sum(), atol=1e-10)


@given(st.integers(1, 6), st.integers(1, 3), st.integers(0, 99))
def test_every_window_is_a_vine_that_repeats_in_time(dim, order, seed):
    section = jv.VineStructure.random(jax.random.key(seed), dim)
    edges = {e.conditioned: e.conditioning_set for e in window_structure(section, order).edges}
    for (later, earlier), given_set in edges.items():
        if earlier >= dim:
            assert edges[later - dim, earlier - dim] == tuple(v - dim for v in given_set)


def test_independent_lags_give_the_static_vine():
    vine = jv.VineCopula(PATH, [[jv.Frank(3.0), jv.Frank(-2.0)], [jv.Frank(1.0)]])
    model, u = SerialVine([[[jv.Independence()] * 3] * 3], vine), np.asfortranarray(data())
    assert_allclose(model.log_prob(u), np.log(peer_vine(vine).pdf(u)), atol=1e-10)


@pytest.mark.slow
def test_several_series_are_recovered_and_agree_with_pyvinecopulib(tmp_path):
    u = np.asarray(MIXED.sample(KEY, ROWS))
    result = jv.fit(MIXED.with_parameters(np.full(4, 0.1)), u)
    assert_recovers(result, MIXED)
    window, single = (peer_vine(vine) for vine in (result.model.window, result.model.vine))
    runs, shared = np.asfortranarray(np.c_[u[:-1], u[1:]]), np.asfortranarray(u[1:-1])
    assert result.loglik == pytest.approx(window.loglik(runs) - single.loglik(shared), abs=1e-6)
    assert_survives_storage(MIXED, tmp_path)


@pytest.mark.slow
def test_standard_errors_have_the_closed_forms_of_an_ar1():
    """With ranks the variance is that of an AR(1) of unknown scale, `(1 - rho^2) / n`."""
    model = SerialVine([jv.Gaussian(0.7), jv.Gaussian(0.0)])
    u, second = model.sample(KEY, ROWS), [False, True]
    known, ranked = (jv.fit(model, v, frozen=second) for v in (u, jv.pseudo_observations(u)))
    assert known.std_errors()[0] == pytest.approx(0.51 / np.sqrt(1.49 * ROWS), rel=0.1)
    assert ranked.std_errors()[0] == pytest.approx(np.sqrt(0.51 / ROWS), rel=0.12)
    bootstrap = ranked.std_errors("bootstrap", repetitions=30)
    assert bootstrap[0] == pytest.approx(np.sqrt(0.51 / ROWS), rel=0.3)


def test_selection_puts_each_pair_in_its_place():
    u = jv.Table(MIXED.sample(KEY, ROWS), ["a", "b"])
    result = jv.dynamics.select_serial(u, families=["independence", "clayton"], criterion="bic")
    assert result.model.parameter_names == (
        "theta[a,b]",
        *(f"theta[{p} lag 1]" for p in ("a,a", "a,b", "b,b")),
    )
    assert_recovers(result, MIXED)


def test_rows_of_weight_zero_add_no_term():
    result = jv.fit(AR, series(), weights=np.arange(ROWS) >= 500)
    assert result.n_obs == ROWS - 500
    assert result.loglik == pytest.approx(float(result.model.log_prob(series())[500:].sum()))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: SerialVine([]), TypeError, "at least one"),
        (lambda: SerialVine([jv.Frank(1.0)], jv.Frank(1.0)), ValueError, "2 lists of 2"),
        (lambda: SerialVine([[[0.5]]]), TypeError, r"lags\[0\]\[0\]\[0\] must be a pair"),
        (lambda: SerialVine([], jv.VineCopula(PATH, [])), ValueError, "all its 2 trees"),
        (lambda: AR.forecast([0.5]), ValueError, "Order 2 needs"),
        (lambda: MIXED.forecast([[0.5, 0.5]]).quantile(0.5), ValueError, "single series"),
        (lambda: jv.dynamics.select_serial(series(), 0), ValueError, "order must be"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
