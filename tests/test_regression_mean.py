import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxvine as jv
from jaxvine import margins

Z = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 400)
NEW = {"x": np.array([-2.0, 0.3, 4.0])}


@pytest.fixture(scope="module")
def regression():
    return jv.quantile_regression(
        jv.Table(Z, ["y", "x"]), "y", families="gaussian", margins="normal"
    )


def having(regression, margin, pair=None, **options):
    """The same regression, with a known model in the place of the fitted one."""
    own = {"y": margin, "x": margins.Normal(0, 1)}
    model = jv.JointDistribution(pair or jv.Gaussian(0.6), own, **options)
    result = dataclasses.replace(regression.result, model=model)
    return dataclasses.replace(regression, result=result)


def test_a_gaussian_model_is_least_squares(regression):
    slope, intercept = np.polyfit(Z[:, 1], Z[:, 0], 1)
    with jax.enable_x64(False):
        found = regression.mean(pd.DataFrame(NEW))
    assert_allclose(found, intercept + slope * NEW["x"], atol=0.06)
    assert_allclose(found, regression.quantile(NEW), atol=1e-9)


@pytest.mark.parametrize("scale", [0.5, 3.0])
def test_a_log_normal_response(regression, scale):
    expected = np.exp(1 + scale * 0.6 * NEW["x"] + scale**2 * 0.64 / 2)
    assert_allclose(having(regression, margins.LogNormal(1, scale)).mean(NEW), expected, rtol=1e-8)


def test_a_heavy_tail_with_a_mean_and_one_without(regression):
    free = jv.Gaussian(0.0)
    assert_allclose(having(regression, margins.StudentT(3, 1, 1.2), free).mean(NEW), 3, rtol=1e-6)
    with pytest.raises(ValueError, match=r"column 'y' has no conditional mean.*median"):
        having(regression, margins.StudentT(3, 1, 1.0), free).mean(NEW)


@pytest.mark.parametrize("rate", [0.5, 40.0, 2e4])
def test_counts(regression, rate):
    scores = stats.norm.isf(stats.poisson.sf(np.arange(3 * rate + 60), rate))
    expected = stats.norm.sf((scores[:, None] - 0.6 * NEW["x"]) / 0.8).sum(0)
    assert_allclose(having(regression, margins.Poisson(rate)).mean(NEW), expected, rtol=1e-5)


def test_a_response_with_an_atom(regression):
    def beyond(y, x):
        return stats.norm.sf((stats.norm.isf(0.6 * stats.lognorm.sf(y, 1)) - 0.6 * x) / 0.8)

    expected = [integrate.quad(beyond, 0, np.inf, (x,))[0] for x in NEW["x"]]
    rain = margins.Inflated(margins.LogNormal(0, 1), [0.0], [0.4])
    assert_allclose(having(regression, rain).mean(NEW), expected, rtol=1e-3)


def test_labels(regression):
    margin = margins.Ordinal([0, 1], [0.7, 0.3])
    probit = stats.norm.sf((stats.norm.ppf(0.7) - 0.6 * NEW["x"]) / 0.8)
    assert_allclose(having(regression, margin, levels={"y": [False, True]}).mean(NEW), probit)
    assert_allclose(having(regression, margin, levels={"y": [1, 5]}).mean(NEW), 1 + 4 * probit)
    with pytest.raises(ValueError, match="'y' has the labels"):
        having(regression, margin, levels={"y": ["no", "yes"]}).mean(NEW)


def test_without_covariates_it_is_the_margins_mean():
    alone = jv.quantile_regression(Z, 0, families="gaussian", margins="normal", max_covariates=0)
    assert_allclose(alone.mean(Z[:3]), [Z[:, 0].mean()] * 3, atol=1e-6)
