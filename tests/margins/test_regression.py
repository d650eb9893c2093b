import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import jaxvine as jv
from jaxvine import margins
from jaxvine.margins import GeneralizedExtremeValue, LogNormal, Normal, Regression
from tests.margins.cases import draws
from tests.references.compilations import compilations
from tests.references.differences import central_difference

ROWS, NAMES = 300, ["year", "rain"]
GIVEN = pd.DataFrame({"year": np.linspace(1950, 2020, ROWS), "rain": draws(stats.gamma(4), ROWS)})
YEAR, RAIN = GIVEN.to_numpy().T
LOC, SCALE = 10 + 0.05 * (YEAR - 2000) + 0.7 * (RAIN - 4), 2 * np.exp(0.01 * (YEAR - 2000))
NOISE = draws(stats.norm(), ROWS, seed=1)


def trend(base):
    slopes = {"loc_slopes": [0.05, 0.7], "scale_slopes": [0.01]}
    return Regression(base, NAMES, scale_on=["year"], center=[2000, 4], **slopes)


FLOOD, PEER = trend(GeneralizedExtremeValue(10.0, 2.0, 0.2)), stats.genextreme(-0.2, LOC, SCALE)
FLOWS = draws(PEER, ROWS, seed=2)


def test_the_distribution_of_each_row_matches_scipy():
    shuffled = GIVEN.assign(other=1.0)[["rain", "other", "year"]]
    assert_allclose(FLOOD.log_prob(FLOWS, shuffled), PEER.logpdf(FLOWS))
    assert_allclose(FLOOD.cdf(FLOWS, GIVEN), PEER.cdf(FLOWS))
    assert_allclose(FLOOD.quantile(0.99, GIVEN), PEER.ppf(0.99))
    drawn = FLOOD.simulate(jax.random.key(0), ROWS, GIVEN)
    assert stats.kstest(PEER.cdf(drawn), "uniform").pvalue > 0.01
    assert FLOOD.parameter_names[3:] == ("loc_slope[year]", "loc_slope[rain]", "scale_slope[year]")


def test_traced_single_precision_keeps_calendar_years():
    with jax.enable_x64(False):
        found = jax.jit(Regression.log_prob)(FLOOD, FLOWS, GIVEN.to_numpy())
    assert found.dtype == np.float32
    assert_allclose(found, PEER.logpdf(FLOWS), atol=1e-4)


@pytest.mark.parametrize("formula", ["_log_prob", "_upper_logit", "_quantile"])
def test_jets_match_differences(formula):
    x, given = (NOISE if formula == "_quantile" else FLOWS)[::60], GIVEN.to_numpy()[::60]
    flat, exact = FLOOD.parameters, FLOOD.formula_at(formula, x, given, mode="jet")
    at = FLOOD.with_parameters
    first = central_difference(lambda p: at(p).formula_at(formula, x, given), flat, 1e-6)
    second = central_difference(
        lambda p: at(p).formula_at(formula, x, given, mode="jet").gradient, flat, 1e-6
    )
    assert_allclose(exact.value, FLOOD.formula_at(formula, x, given))
    assert_allclose(exact.gradient.T, first, rtol=1e-6, atol=1e-7)
    assert_allclose(exact.hessian.transpose(0, 2, 1), second, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("base", [Normal(0, 1), LogNormal(0, 1)], ids=repr)
def test_a_normal_base_gives_least_squares(base):
    y = LOC + SCALE * NOISE
    theirs = sm.OLS(y, sm.add_constant(GIVEN)).fit()
    x = np.exp(y) if isinstance(base, LogNormal) else y
    result, line = jv.fit(Regression(base, NAMES, center=0), (x, GIVEN)), [0, 2, 3]
    assert result.converged
    assert_allclose(result.model.parameters[line], theirs.params, rtol=1e-6)
    assert_allclose(result.std_errors()[line], theirs.bse * np.sqrt(1 - 3 / ROWS), rtol=1e-5)
    assert_allclose(result.std_errors("sandwich")[line], theirs.HC0_se, rtol=1e-5)
    assert_allclose(result.loglik, theirs.llf - y.sum() * isinstance(base, LogNormal))


def test_weights_give_weighted_least_squares():
    y, weights = LOC + NOISE, np.arange(ROWS) % 4
    theirs = sm.WLS(y, sm.add_constant(GIVEN), weights).fit()
    result = jv.fit(Regression(Normal(0, 1), NAMES), (y, GIVEN), weights=weights)
    assert_allclose(result.model.loc_slopes, theirs.params[1:], rtol=1e-6)
    assert_allclose(result.model.center, np.average(GIVEN, 0, weights))


def test_extreme_values_with_trends_match_scipys_optimiser():
    def minus_loglik(p):
        loc = p[0] + p[3] * (YEAR - 2000) + p[4] * (RAIN - 4)
        return -stats.genextreme.logpdf(
            FLOWS, -p[2], loc, p[1] * np.exp(p[5] * (YEAR - 2000))
        ).sum()

    result = jv.fit(FLOOD, (FLOWS, GIVEN))
    errors = result.std_errors()
    theirs = optimize.minimize(lambda z: minus_loglik(FLOOD.parameters + errors * z), np.zeros(6))
    assert result.converged and result.loglik == pytest.approx(-theirs.fun, abs=1e-7)
    assert_allclose((result.model.parameters - FLOOD.parameters) / errors, theirs.x, atol=1e-4)


@pytest.mark.parametrize(
    "base",
    [
        GeneralizedExtremeValue(10.0, 2.0, -0.3),
        margins.StudentT(10.0, 2.0, 1.8),
        pytest.param(margins.SkewedT(10.0, 2.0, 4.0, 0.4), marks=pytest.mark.slow),
        pytest.param(margins.JohnsonSU(10.0, 2.0, -1.0, 1.0), marks=pytest.mark.slow),
    ],
    ids=lambda base: type(base).__name__,
)
def test_the_maximum_does_not_depend_on_the_center_or_on_units(base):
    x = np.asarray(trend(base).simulate(jax.random.key(0), ROWS, GIVEN))
    centred = jv.fit(Regression(base, NAMES, scale_on=["year"]), (x, GIVEN))
    distant = jv.fit(Regression(base, NAMES, scale_on=["year"], center=0), (x, GIVEN))
    scaled = jv.fit(Regression(base, 2, scale_on=[0]), (1e6 * x, GIVEN.to_numpy() * [1e9, 1e-9]))
    assert centred.converged and distant.converged and scaled.converged
    assert centred.loglik > trend(base).log_prob(x, GIVEN).sum()
    assert_allclose(centred.model.center, GIVEN.mean())
    assert_allclose([distant.loglik, scaled.loglik + ROWS * np.log(1e6)], centred.loglik)
    assert_allclose(distant.std_errors()[-3:], centred.std_errors()[-3:], rtol=1e-3)


def test_censored_values_give_the_tobit_model():
    y, limit = LOC + 2 * NOISE, 11.0

    def minus_loglik(p):
        peer = stats.norm(p[0] + p[2] * (RAIN - 4), p[1])
        return -np.where(y > limit, peer.logsf(limit), peer.logpdf(y)).sum()

    margin = Regression(Normal(0, 1), ["rain"], center=4)
    result = jv.fit(margin, (np.minimum(y, limit), GIVEN), censored=y > limit)
    theirs = optimize.minimize(minus_loglik, [10, 2, 0.7])
    assert result.converged and result.loglik == pytest.approx(-theirs.fun, abs=1e-7)
    assert_allclose(result.model.parameters, theirs.x, rtol=1e-5)


def test_frozen_slopes_give_the_fit_of_the_base():
    base = GeneralizedExtremeValue(0.0, 1.0, -0.2)
    held = jv.fit(Regression(base, NAMES), (FLOWS, GIVEN), frozen=["shape", "loc_slope"])
    plain = jv.fit(base, FLOWS, frozen=["shape"])
    assert_allclose(held.model.base.parameters, plain.model.parameters, rtol=1e-6)


def test_other_covariates_and_lengths_compile_nothing():
    jv.fit(FLOOD, (FLOWS, GIVEN))
    with compilations() as names:
        only_scale = Regression(FLOOD.base, 1, loc_on=[], scale_on=[0])
        assert jv.fit(only_scale, (FLOWS[:200], YEAR[:200])).converged
    assert names == []


@pytest.mark.parametrize("method", ["ranks", "ifm", "mle"])
def test_the_copula_joins_what_covariates_leave_unexplained(method):
    other = 0.6 * NOISE + 0.8 * draws(stats.norm(), ROWS, seed=3)
    table = pd.DataFrame({"flow": LOC + NOISE, "level": 0.3 * (2000 - YEAR) + other})
    chosen = {"flow": Regression(Normal(0, 1), NAMES), "level": Regression(Normal(0, 1), NAMES)}
    result = jv.fit_joint((table, GIVEN), margins=chosen, families=["gaussian"], method=method)
    residuals = [sm.OLS(table[name], sm.add_constant(GIVEN)).fit().resid for name in table]
    rho = np.corrcoef(residuals)[0, 1]
    assert result.converged and table.corr().iloc[0, 1] < 0 < rho
    assert_allclose(result.model.copula.parameters, rho, atol=0.02 if method == "ranks" else 1e-6)
    assert_allclose(result.std_errors()[-1], (1 - rho**2) / np.sqrt(ROWS), rtol=0.15)
    assert_allclose(result.model.log_prob(table, GIVEN).sum(), result.loglik)


@pytest.mark.parametrize(
    "margin", [FLOOD, Regression(Normal(0, 1), 2, loc_on=[], scale_on=[1])], ids=["all", "scale"]
)
def test_files(margin, tmp_path):
    jv.save(margin, tmp_path / "margin.json")
    loaded = jv.load(tmp_path / "margin.json")
    assert loaded == margin
    assert_array_equal(loaded.log_prob(FLOWS, GIVEN), margin.log_prob(FLOWS, GIVEN))


LINE = Regression(Normal(0, 1), 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Regression(margins.Gamma(1, 1), 1), "with the parameters loc and scale"),
        (lambda: Regression(Normal(0, 1), GIVEN), "not data"),
        (lambda: Regression(Normal(0, 1), []), "at least one"),
        (lambda: Regression(Normal(0, 1), NAMES, scale_on=["wind"]), "scale_on has 'wind'"),
        (lambda: Regression(Normal(0, 1), NAMES, loc_on=["year", 0]), "more than once"),
        (lambda: Regression(Normal(0, 1), NAMES, loc_on=[]), "both empty"),
        (lambda: Regression(Normal(0, 1), NAMES, scale_slopes=[1.0]), "for each of scale_on"),
        (lambda: Regression(Normal(0, 1), NAMES, center=[1, 2, 3]), "each of the 2 covariates"),
        (lambda: Regression(Normal(0, 1), 1, loc_slopes=[np.nan]), "loc_slopes must lie in"),
        (lambda: margins.Rounded(FLOOD), "must not depend on covariates"),
        (lambda: FLOOD.log_prob(FLOWS), "no distribution without covariates"),
        (lambda: FLOOD.sample(jax.random.key(0), 5), r"use at\(covariates\)"),
        (lambda: FLOOD.cdf(FLOWS[:5], GIVEN), "must have the same rows"),
        (lambda: FLOOD.at(GIVEN[["year"]]), "no column 'rain'"),
        (lambda: FLOOD.at([np.nan, 1.0]), "covariates must be finite"),
        (lambda: FLOOD.at([1e9, 1.0]), "no float can hold the scale"),
        (lambda: jv.fit(FLOOD, FLOWS), "must be a tuple"),
        (lambda: jv.fit(LINE, (FLOWS, np.c_[YEAR, YEAR - 1950])), "'x1' is a linear function"),
        (lambda: jv.fit(LINE, (LOC, GIVEN)), "determine x exactly"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
