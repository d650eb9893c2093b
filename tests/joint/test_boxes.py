import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxvine as jv
from jaxvine import margins
from tests.references.normal_boxes import normal_box

KEY = jax.random.key(0)
CORRELATION = np.array([[1, 0.7, 0.2], [0.7, 1, -0.3], [0.2, -0.3, 1]])
VINE = jv.VineCopula.from_correlation(CORRELATION, names=list("abc"))
SMOOTH = jv.JointDistribution(
    VINE, [margins.Normal(10, 2), margins.LogNormal(0, 1), margins.Normal(0, 1)]
)
COUNTS = jv.JointDistribution(
    jv.VineCopula(VINE.structure, [[jv.Clayton(2.0)] * 2, [jv.Clayton(3.0)]], list("abc")),
    [margins.Poisson(2.0), margins.Ordinal([0, 1, 2], [0.3, 0.5, 0.2]), margins.Poisson(1.0)],
    levels={"b": ["low", "middle", "high"]},
)


def from_scores(z):
    return np.stack([10 + 2 * z[..., 0], np.exp(z[..., 1]), z[..., 2]], -1)


def test_limits_beyond_the_reach_of_probabilities():
    low = np.array([[9, 8, -np.inf], [-np.inf, -np.inf, 1], [-1, 0, -np.inf]])
    high = np.array([[np.inf, np.inf, 0], [-6, -5, np.inf], [1, np.inf, np.inf]])
    expected = [normal_box(CORRELATION, *box) for box in zip(low, high, strict=True)]
    with jax.enable_x64(False):
        found = SMOOTH.probability(from_scores(low), from_scores(high))
    assert expected[0] < 1e-20
    assert_allclose(found, expected, rtol=0.01)


def test_cdf_of_a_table():
    z = np.array([[0.3, -1, 1], [2, 1, 0.5]])
    table = pd.DataFrame(from_scores(z), columns=list("abc"))[list("cab")]
    expected = stats.multivariate_normal(cov=CORRELATION, seed=0).cdf(z)
    assert_allclose(SMOOTH.cdf(table), expected, rtol=2e-3)
    assert_array_equal(SMOOTH.cdf(table), SMOOTH.probability(upper=table))
    assert SMOOTH.cdf([12.0, -1.0, 0.0]) == 0 and SMOOTH.cdf([np.inf] * 3) == 1


def test_discrete_boxes_are_sums_of_the_likelihood():
    grid = np.array(list(itertools.product(range(24), range(3), range(18))), float)
    mass, (a, b, c) = np.exp(COUNTS.log_prob(grid)), grid.T
    for lower, upper, inside in [
        ({"a": 1, "b": "low"}, {"a": 4, "c": 2}, (a > 1) & (a <= 4) & (b > 0) & (c <= 2)),
        ({"a": 11, "c": 7}, None, (a > 11) & (c > 7)),
        ({"a": 2.5}, [None, "middle", None], (a > 2) & (b <= 1)),
        ({"a": 4}, {"c": 0}, (a > 4) & (c == 0)),
    ]:
        assert_allclose(COUNTS.probability(lower, upper), mass[inside].sum(), rtol=0.01)
    assert_allclose(COUNTS.cdf([1, "middle", 1]), mass[(grid <= 1).all(1)].sum(), rtol=2e-3)
    # Rounding the continuous vine is another distribution.
    rounded = COUNTS.copula.probability({"a": stats.poisson.cdf(4, 2)}, {"c": np.exp(-1)})
    assert abs(rounded / mass[inside].sum() - 1) > 0.1


def test_an_atom_belongs_to_the_box_that_ends_at_it():
    rain = margins.Inflated(margins.LogNormal(0, 1), [0.0], [0.4])
    model = jv.JointDistribution(VINE, [margins.Normal(0, 1), rain, margins.Normal(0, 1)])
    assert_allclose(model.probability({"b": [-1.0, 0.0]}, {"b": 0.0}), [0.4, 0])
    x = np.asarray(model.sample(KEY, 100_000))
    share = np.mean((x[:, 0] > 0) & (x[:, 1] <= 1) & (x[:, 2] > 0.5))
    found = model.probability({"a": 0, "c": 0.5}, {"b": 1})
    assert abs(found - share) < 4 * np.sqrt(share / len(x))


def test_batches_of_margins_broadcast():
    model = jv.JointDistribution(
        jv.Gaussian(0.0), [margins.Normal(np.array([0.0, 1, 2]), 1), margins.Poisson(2.0)]
    )
    expected = stats.norm.sf(5 - np.arange(3)) * stats.poisson.sf([[3], [9]], 2)
    assert_allclose(model.probability({0: 5, 1: [[3], [9]]}), expected, rtol=1e-6)


def test_a_copula_that_is_no_vine():
    class Morgenstern(jv.AbstractModel):
        dim = 3

        def log_density(self, u):
            return jax.numpy.log1p(0.9 * (1 - 2 * u).prod(1))

    model = jv.JointDistribution(Morgenstern(), [margins.Normal(0, 1)] * 3)
    u = stats.norm.cdf(x := np.array([[-4.0, -3, -1], [0.5, -0.5, 1]]))
    value, error = model.cdf(x, return_error=True)
    expected = u.prod(1) * (1 + 0.9 * (1 - u).prod(1))
    assert np.all(abs(value - expected) < 4 * error) and np.all(error < 0.01 * value)
    with pytest.raises(TypeError, match="Morgenstern has none"):
        model.rosenblatt(x)


def test_bad_boxes_and_models():
    with pytest.raises(ValueError, match="reversed in column 'a'"):
        SMOOTH.probability({"a": 12}, {"a": 8})
    with pytest.raises(ValueError, match=r"column 'b' of lower has 'top', but its levels"):
        COUNTS.probability({"b": "top"})
    with pytest.raises(ValueError, match="column 'b' of upper has a label"):
        COUNTS.probability(upper=pd.DataFrame({"a": [1], "b": ["top"], "c": [1]}))
    with pytest.raises(TypeError, match="column 'a' of lower must hold numbers"):
        SMOOTH.probability({"a": "high"})
    with pytest.raises(ValueError, match="depends on the past"):
        series = margins.ArmaGarch(0.0, 1.0, ar=[0.5])
        jv.JointDistribution(jv.Gaussian(0.5), [series] * 2).probability([0, 0])


@pytest.mark.slow
def test_conditioning_on_cells_refuses_derivatives():
    with pytest.raises(NotImplementedError, match="conditions on a discrete"):
        jax.grad(lambda model: model.probability({"a": 1, "c": 1}))(COUNTS)


def test_the_rosenblatt_transform_of_normal_scores_is_choleskys():
    noise = np.random.default_rng(0).normal(size=(20, 3))
    order = list(VINE.structure.order[::-1])
    z = np.empty_like(noise)
    z[:, order] = noise[:, order] @ np.linalg.cholesky(CORRELATION[np.ix_(order, order)]).T
    assert_allclose(SMOOTH.rosenblatt(from_scores(z)), stats.norm.cdf(noise), rtol=1e-8)
    assert_allclose(SMOOTH.inverse_rosenblatt(stats.norm.cdf(noise)), from_scores(z), rtol=1e-8)


def test_the_randomised_transform_gives_independent_uniforms_and_inverts():
    x = COUNTS.sample(KEY, 4000)
    u = np.asarray(COUNTS.rosenblatt(x, key=jax.random.key(1)))
    counts = np.histogramdd(u, bins=4, range=[(0, 1)] * 3)[0]
    assert stats.chisquare(counts.ravel()).pvalue > 0.01
    assert_array_equal(COUNTS.inverse_rosenblatt(u), x)
    with pytest.raises(ValueError, match=r"column 'a' is discrete.*key="):
        COUNTS.rosenblatt(x)


def test_a_continuous_variable_after_a_discrete_one_inverts():
    model = jv.JointDistribution(jv.Clayton(2.0), [margins.Normal(0, 1), margins.Poisson(1.0)])
    x = model.sample(KEY, 50)
    assert_allclose(model.inverse_rosenblatt(model.rosenblatt(x, key=KEY)), x, atol=1e-7)
