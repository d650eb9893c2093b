"""Margins joined by a copula that moves."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxvine as jv
from tests.core.cases import GARCH, MOVING, case

KEY = jax.random.key(0)
RHO, CHAIN = np.array([-0.5, 0.8]), np.array([[0.9, 0.1], [0.2, 0.8]])
SWITCHING = jv.dynamics.RegimeSwitchingVine([jv.Gaussian(rho) for rho in RHO], CHAIN)
MODEL = jv.JointDistribution(SWITCHING, {"a": GARCH, "b": GARCH})
X = np.random.default_rng(0).normal(size=(30, 2)) @ [[1, 0.3], [0, 1]]


def by_hand(x):
    """Each row's log density, and then the next row's variances and chances of the regimes."""
    variance, chances, terms = np.ones(2), np.array([2, 1]) / 3, []
    for row in x - 0.1:
        spread = np.sqrt(np.outer(variance, variance))
        own = [stats.multivariate_normal(cov=spread * [[1, r], [r, 1]]).pdf(row) for r in RHO]
        terms.append(np.log(chances @ own))
        variance, chances = (
            0.3 + 0.3 * row**2 + 0.4 * variance,
            chances * own @ CHAIN / (chances @ own),
        )
    return terms, variance, chances


def test_density_filter_forecast_and_continuation():
    terms = by_hand(X)[0]
    assert_allclose(MODEL.log_prob(X), terms, atol=1e-9)
    assert_allclose(MODEL.filter(X).log_prob(X), terms, atol=1e-9)
    assert MODEL.forecast(X[:-1]).log_prob(X[-1]) == pytest.approx(terms[-1])
    later = MODEL.after(X[:20])
    assert_allclose(later.log_prob(X[20:]), terms[20:], atol=1e-9)
    assert later.forecast(X[20:-1]).log_prob(X[-1]) == pytest.approx(terms[-1])


@pytest.mark.slow
def test_tomorrows_risk_is_that_of_a_normal_mixture():
    _, variance, chances = by_hand(X)
    tomorrow, sd = MODEL.forecast(X), np.sqrt(variance)
    spreads = np.sqrt(variance.sum() + 2 * RHO * sd.prod())
    for draws in (tomorrow.sample(KEY, 40_000), MODEL.after(X).sample(KEY, (40_000, 1))[:, 0]):
        found = jv.risk.value_at_risk(draws, [1, 1], level=0.95).value
        assert chances @ stats.norm.cdf(-found, 0.2, spreads) == pytest.approx(0.05, abs=0.004)
    # Both regimes give the shock the same density, so it leaves their chances as they are.
    shock, means, sds = 0.1 - 2 * sd[0], 0.1 - 2 * RHO * sd[1], sd[1] * np.sqrt(1 - RHO**2)
    stress = jv.risk.stress_test(KEY, tomorrow, {"b": 1}, {"a": shock}, draws=20_000)
    assert stress.mean_loss.value == pytest.approx(-chances @ means, abs=0.04)
    assert chances @ stats.norm.cdf(-stress.value_at_risk.value, means, sds) == pytest.approx(
        0.05, abs=0.007
    )
    found = tomorrow.conditional_cdf("b", 0.0, {"a": shock})
    assert found == pytest.approx(chances @ stats.norm.cdf(0, means, sds), abs=0.015)


def test_a_time_varying_forecast_is_a_vine_and_a_serial_one_moves_the_margins():
    joint = jv.JointDistribution(MOVING, [GARCH] * 2)
    assert joint.forecast(X[:-1]).log_prob(X[-1]) == pytest.approx(joint.log_prob(X)[-1])
    assert isinstance(joint.forecast(X).copula, jv.VineCopula)
    ar1 = jv.JointDistribution(
        jv.dynamics.SerialVine([jv.Gaussian(0.6)]), [jv.margins.Normal(0, 1)]
    )
    assert ar1.forecast([[2.0]]).log_prob([1.0]) == pytest.approx(stats.norm.logpdf(1, 1.2, 0.8))
    assert ar1.forecast([[2.0]]).sample(KEY, 4000).mean() == pytest.approx(1.2, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ranks", "ifm", "mle"])
@pytest.mark.parametrize("margin", ["student_t", "kernel"])
def test_any_copula_gets_the_estimates_and_errors_of_a_vine(method, margin):
    x = stats.t(4).ppf(case("pair").data)
    still = jv.dynamics.RegimeSwitchingVine([jv.Frank(1.0)])  # one regime: the pair itself
    options = {"margins": ["student_t", margin], "method": method}
    found, expected = (jv.fit_joint(x, copula=c, **options) for c in (still, jv.Frank(1.0)))
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-4)
    assert_allclose(found.model.parameters, expected.model.parameters, rtol=1e-4, atol=1e-6)
    # That of a series allows for autocorrelation, of which these rows show a little by chance.
    assert_allclose(found.std_errors("sandwich"), expected.std_errors("sandwich"), rtol=0.12)


def test_refusals_say_why():
    counts = [jv.margins.Poisson(2.0), jv.margins.Normal(0, 1)]
    given = case("joint_conditional")
    for call, message in (
        (lambda: jv.JointDistribution(MOVING, counts), "column 0, Poisson, has atoms"),
        (lambda: jv.risk.covar(KEY, MODEL, [1, 1], "a"), "use model.forecast"),
        (lambda: given.model.log_prob(given.arguments[0]), r"log_prob\(x, covariates\)"),
        (lambda: given.model.sample(KEY), r"at\(covariates\).sample"),
        (lambda: MODEL.at([1.0]), "has no covariates"),
        (lambda: jv.fit(MODEL, X, weights=np.arange(30) != 4), "row 4 cannot be left out"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            call()
