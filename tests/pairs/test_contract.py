"""What every family must satisfy, in every rotation."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxvine as jv
from tests.pairs.cases import (
    AT_INDEPENDENCE,
    BORDER,
    EXTREME,
    INSIDE,
    RANGE,
    ROTATED,
    TYPICAL,
    each,
)
from tests.references.differences import central_difference
from tests.references.exact import log_density_and_hfunc1


@each(RANGE)
def test_density_and_h_match_mpmath(pair, both_paths):
    log_density, h = map(np.array, log_density_and_hfunc1(pair, EXTREME))
    error = np.abs(pair.log_prob(EXTREME) - log_density) / np.maximum(1, np.abs(log_density))
    assert error.max() < 1e-9
    assert_allclose(pair.hfunc1(EXTREME), h, rtol=0, atol=1e-9)
    assert_allclose(pair.hfunc1(EXTREME), h, rtol=1e-7, atol=1e-300)


@each(RANGE)
def test_inverse_holds_in_the_tails(pair, both_paths):
    """The root lies within a relative 1e-9 of the answer, measured from the nearer end."""
    u1, p = EXTREME.T
    u2 = np.asarray(pair.hinv1(EXTREME))
    step = 1e-9 * np.minimum(u2, 1 - u2) + 4 * np.spacing(u2)
    below, above = (pair.hfunc1(np.stack([u1, np.clip(u2 + s, 0, 1)], 1)) for s in (-step, step))
    assert np.all((below <= p * (1 + 1e-14)) & (p <= above * (1 + 1e-14)))


@each([jv.Independence(), *ROTATED])
def test_cdf_h_density_and_inverses_are_consistent(pair):
    h1, h2 = pair.hfunc1(INSIDE), pair.hfunc2(INSIDE)
    assert_allclose(central_difference(pair.cdf, INSIDE), np.stack([h1, h2], 1), atol=1e-8)
    density = np.exp(pair.log_prob(INSIDE))
    assert_allclose(central_difference(pair.hfunc1, INSIDE)[:, 1], density, rtol=1e-7, atol=1e-9)
    assert_allclose(central_difference(pair.hfunc2, INSIDE)[:, 0], density, rtol=1e-7, atol=1e-9)
    assert_allclose(pair.hinv1(np.stack([INSIDE[:, 0], h1], 1)), INSIDE[:, 1], atol=1e-10)
    assert_allclose(pair.hinv2(np.stack([h2, INSIDE[:, 1]], 1)), INSIDE[:, 0], atol=1e-10)

    assert np.isfinite(pair.log_prob(BORDER)).all()
    for function, free in [(pair.hfunc1, 1), (pair.hinv1, 1), (pair.hfunc2, 0), (pair.hinv2, 0)]:
        values, at_end = np.asarray(function(BORDER)), np.isin(BORDER[:, free], (0, 1))
        assert np.all((values >= 0) & (values <= 1))
        assert np.all(values[at_end] == BORDER[at_end, free])
    on_edge = np.isin(BORDER, (0, 1)).any(1)
    assert_allclose(pair.cdf(BORDER)[on_edge], BORDER[on_edge].min(1), rtol=1e-13)


@each(ROTATED)
def test_samples_have_the_stated_tau(pair):
    u = np.asarray(pair.sample(jax.random.key(1), (20_000,)))
    assert stats.kendalltau(*u.T).statistic == pytest.approx(float(pair.tau()), abs=0.012)
    assert stats.kstest(u[:, 1], "uniform").pvalue > 1e-3


@each(ROTATED)
def test_flipping_exchanges_the_arguments(pair):
    assert_allclose(pair.flipped().hfunc2(INSIDE[:, ::-1]), pair.hfunc1(INSIDE), rtol=1e-11)


@each(TYPICAL)
def test_measures_follow_from_the_cdf(pair):
    nodes, weights = np.polynomial.legendre.leggauss(81)
    nodes, weights = (nodes + 1) / 2, weights / 2
    cdf = np.array([pair.cdf(np.stack([np.full(81, u), nodes], 1)) for u in nodes])
    assert_allclose(pair.spearman_rho(), 12 * weights @ cdf @ weights - 3, atol=1e-7)
    assert_allclose(pair.blomqvist_beta(), 4 * cdf[40, 40] - 1, atol=1e-12)
    # By l'Hopital's rule, C(t, t) / t tends to the sum of the h-functions.
    low, high = np.full((81, 2), 1e-100), np.full((81, 2), 1 - 1e-15)
    limits = pair.hfunc1(low) + pair.hfunc2(low), 2 - pair.hfunc1(high) - pair.hfunc2(high)
    assert_allclose(pair.tail_dependence(), np.array(limits)[:, 0], atol=1e-4)


@each(AT_INDEPENDENCE)
def test_limit_of_independence(pair):
    assert_allclose(pair.log_prob(EXTREME), 0, atol=1e-11)
    assert_allclose(pair.hinv1(EXTREME), EXTREME[:, 1], rtol=1e-10)
    assert_allclose(pair.cdf(INSIDE), INSIDE.prod(1), rtol=1e-11)
    assert_allclose(pair.tau(), 0, atol=1e-12)
