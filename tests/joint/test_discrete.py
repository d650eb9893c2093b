import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxvine as jv
from jaxvine import margins
from jaxvine.fitting.joint.estimator import JointEstimator
from jaxvine.fitting.joint.likelihood import JointLikelihood
from tests.joint.cases import NAMES, PATH
from tests.references.differences import central_difference

STEPS = margins.Ordinal([1, 2, 5], [0.2, 0.5, 0.3])
VINE = jv.VineCopula(
    PATH, [[jv.Clayton(1.0), jv.Clayton(0.6, rotation=90)], [jv.Clayton(0.5)]], NAMES
)
MIXED = jv.JointDistribution(VINE, [margins.Poisson(2.0), margins.Normal(0, 1), STEPS])
CLAYTON = {"families": ["clayton"]}


def rows(size=500):
    return np.asarray(MIXED.sample(jax.random.key(0), 500))[:size]


@pytest.mark.slow
def test_mixed_probabilities_sum_to_one():
    step = 0.25
    grid = np.array(list(itertools.product(range(30), np.arange(-9, 9, step), [1, 2, 5])))
    mass = np.exp(MIXED.log_prob(grid)).reshape(30, -1, 3) * step
    assert_allclose(mass.sum(), 1, rtol=1e-10)
    assert_allclose(mass.sum((1, 2))[:20], stats.poisson(2).pmf(range(20)), rtol=1e-6)
    assert_allclose(mass.sum((0, 1)), STEPS.probabilities, rtol=1e-10)
    grid[:3] = [[0.5, 0, 1], [-1, 0, 1], [1, 0, 3]]
    assert np.isneginf(MIXED.log_prob(grid)[:3]).all()


def test_a_pair_of_counts_has_the_rectangle_probabilities():
    def cdf(k, level):
        u, v = stats.poisson(2).cdf(k), STEPS.probabilities[STEPS.levels <= level].sum()
        return u * v / (u + v - u * v) if u * v else 0

    x = list(itertools.product(range(9), [1, 2, 5]))
    expected = [cdf(k, j) - cdf(k - 1, j) - cdf(k, j - 1) + cdf(k - 1, j - 1) for k, j in x]
    model = jv.JointDistribution(jv.Clayton(1.0), [MIXED.margins[0], STEPS])
    assert_allclose(np.exp(model.log_prob(x)), expected, rtol=1e-9)


@pytest.mark.slow
def test_declared_columns_get_discrete_margins_and_the_ranks_copula():
    frame = pd.DataFrame(rows(), columns=NAMES)
    frame["c"] = frame["c"].clip(upper=3)  # a value between the levels would get some probability
    result = jv.fit_joint(frame, margins="normal", discrete=["a", "c"], criterion="bic", **CLAYTON)
    assert list(map(type, result.model.margins)) == list(map(type, MIXED.margins))
    copula = jv.select(jv.pseudo_observations(frame, discrete=["a", "c"]), **CLAYTON)
    assert_allclose(result.model.copula.parameters, copula.model.parameters)
    assert_allclose(result.std_errors()[3:], copula.std_errors("ranks"), rtol=1e-3)


@pytest.mark.slow
def test_derivatives_of_the_mixed_likelihood_match_differences():
    result = jv.fit(MIXED, rows(100), method="ifm")
    model, sample = result.model, result._inference.data
    _, gradient, hessian = JointLikelihood(model, sample, None).derivatives(model.parameters)

    def slope(function):
        return central_difference(lambda p: function(model.with_parameters(p)), model.parameters)

    assert_allclose(
        gradient,
        slope(lambda m: JointEstimator().log_densities(m, sample) @ sample.weights),
        atol=1e-6,
    )
    assert_allclose(
        hessian,
        slope(lambda m: JointLikelihood(m, sample, None).derivatives(m.parameters)[1]),
        rtol=1e-6,
        atol=1e-5,
    )


@pytest.mark.parametrize("method", ["ifm", "mle"])
def test_mixed_estimates_are_near_the_truth(method):
    result = jv.fit(MIXED, rows(), method=method)
    assert np.abs((result.model.parameters - MIXED.parameters) / result.std_errors()).max() < 3


def test_dry_days_are_censored_values_not_ties():
    u = jv.Clayton(2.0).sample(jax.random.key(0), 500)
    x = np.maximum(stats.norm.ppf(u), [0, -np.inf])
    result = jv.fit_joint(x, margins={1: "normal"}, **CLAYTON)
    assert result.model.discrete == (True, False)
    assert abs(result.model.copula.parameters[0] - 2) < 3 * result.std_errors()[-1] < 0.8


def test_an_undeclared_count_keeps_its_dependence_and_a_flag_declares_itself():
    x = rows() + np.array([1, 0, 0])
    x[:, 2] = x[:, 2] > 1
    named, counted = (
        jv.fit_joint(x, margins={0: margin, 1: "normal"}, **CLAYTON).model
        for margin in ("kernel", "ordinal")
    )
    assert named.discrete[1:] == (False, True)
    assert_allclose(named.copula.parameters, counted.copula.parameters, rtol=0.01)
