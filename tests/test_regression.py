import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxvine as jv
from jaxvine import quantile_regression

LEVELS = np.array([0.05, 0.5, 0.95])
OPTIONS = {"families": ["independence", "gaussian"], "criterion": "bic", "margins": "normal"}


def linear_data():
    x = np.random.default_rng(0).normal(size=(4000, 4))
    x[:, 2] += 0.5 * x[:, 0]
    x[:, 1] += 2 * x[:, 2] - x[:, 0]
    return jv.Table(x, ["a", "y", "b", "noise"])


@pytest.mark.slow
def test_a_gaussian_dvine_is_linear_regression():
    x = linear_data()
    regression = quantile_regression(x, "y", **OPTIONS)
    assert regression.covariates == ("b", "a") and min(regression.gains) > 100
    new = x[:20]
    found = regression.quantile(new[["b", "a"]], LEVELS)
    assert_allclose(found, (2 * new["b"] - new["a"])[:, None] + stats.norm.ppf(LEVELS), atol=0.12)
    assert_allclose(regression.cdf(new, found[:, 0]), 0.05)
    for matrix in (new.values, new.values[:, [0, 2, 3]]):
        assert_allclose(regression.quantile(matrix, LEVELS), found)
    assert_allclose(
        regression.result.model.conditional_quantile("y", 0.5, new[["a", "b"]]), found[:, 1]
    )
    with pytest.raises(ValueError, match="no column 'a'"):
        regression.quantile(new[["b", "noise"]])


def test_without_a_useful_covariate_quantiles_are_marginal():
    x = linear_data()[["noise", "a"]]
    regression = quantile_regression(x.values, 0, **OPTIONS)
    assert regression.covariates == ()
    assert_allclose(
        regression.quantile(x.values[:2], LEVELS), [stats.norm.ppf(LEVELS)] * 2, atol=0.06
    )
    assert quantile_regression(linear_data(), "y", max_covariates=1, **OPTIONS).covariates == ("b",)


@pytest.mark.slow
def test_quantiles_are_calibrated_within_each_class_of_a_discrete_covariate():
    rng = np.random.default_rng(1)
    first, p = rng.uniform(size=(2, 3000))
    second = (first**-2 * (p ** (-2 / 3) - 1) + 1) ** -0.5
    x = jv.Table(np.stack([stats.norm.ppf(first), np.digitize(second, [0.2, 0.7])], 1), ["y", "k"])
    regression = quantile_regression(x, "y", families="clayton", margins="normal", discrete=["k"])
    for k, limits in enumerate(regression.quantile([[0], [1], [2]], LEVELS)):
        assert_allclose(np.mean(x["y"][x["k"] == k, None] <= limits, 0), LEVELS, atol=0.035)
