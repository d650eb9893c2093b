import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxvine as jv
from tests.references.differences import central_difference

STRUCTURE = jv.VineStructure.random(jax.random.key(3), 4)
CORRELATION = STRUCTURE.correlation_matrix([0.7, -0.5, 0.6, 0.3, -0.2, 0.4])
POINTS = np.random.default_rng(0).uniform(0.05, 0.99, (6, 4))


def test_gaussian_and_t_copulas_are_vines():
    z, x = stats.norm.ppf(POINTS), stats.t.ppf(POINTS, 3.5)
    gaussian = stats.multivariate_normal(cov=CORRELATION).logpdf(z) - stats.norm.logpdf(z).sum(1)
    t = stats.multivariate_t(shape=CORRELATION, df=3.5).logpdf(x) - stats.t.logpdf(x, 3.5).sum(1)
    for structure in (None, STRUCTURE):
        for df, expected in ((None, gaussian), (3.5, t)):
            vine = jv.VineCopula.from_correlation(CORRELATION, df, structure=structure)
            assert_allclose(vine.log_prob(POINTS), expected, atol=1e-9)
    assert jv.VineCopula.from_correlation(jv.Table(CORRELATION, list("abcd"))).names == tuple(
        "abcd"
    )


def test_cdf_of_a_gaussian_vine_and_its_error():
    vine = jv.VineCopula.from_correlation(CORRELATION, structure=STRUCTURE)
    points = np.vstack([POINTS[:3], [1, 0.3, 1, 1], [0.5, 0, 0.5, 0.5], np.ones(4)])
    value, error = vine.cdf(points, return_error=True)
    exact = stats.multivariate_normal(cov=CORRELATION, abseps=1e-7, releps=0, seed=0)
    expected = [*exact.cdf(stats.norm.ppf(points[:3])), 0.3, 0, 1]
    assert np.all(np.abs(value - np.array(expected)) < 4 * error + 1e-6) and error.max() < 1e-3
    assert_allclose(vine.truncate(0).cdf(points), points.prod(1))


@pytest.mark.slow
def test_cdf_of_rotated_pairs_is_precise_in_the_tail_and_differentiable():
    first, second = jv.Clayton(2.0), jv.Clayton(1.5, rotation=90)
    vine = jv.VineCopula(jv.VineStructure.dvine([0, 1, 2]), [[first, second]])
    points = np.array([[1e-9, 2e-9, 1], [1, 0.4, 0.7], [0.3, 0.6, 1]])
    expected = [first.cdf(points[0, :2]), second.cdf(points[1, 1:]), first.cdf(points[2, :2])]
    vine = vine.reorder([1])
    assert_allclose(vine.cdf(points), expected, rtol=1e-3)
    point = np.array([[0.3, 0.6, 0.8]] * 3)
    slopes = jax.grad(lambda v: v.cdf(point)[0])(vine).parameters
    numeric = central_difference(lambda x: vine.with_parameters(x).cdf(point)[0], vine.parameters)
    assert_allclose(slopes, numeric, rtol=1e-6)


def test_quasi_random_samples_converge_faster():
    vine = jv.VineCopula.from_correlation(CORRELATION)
    expected = np.arcsin(CORRELATION[0, 1] / 2) / (2 * np.pi) + 0.25

    def error(quasi):
        draws = np.array([vine.sample(jax.random.key(k), 1024, quasi=quasi) for k in range(20)])
        return np.sqrt(np.mean((draws[..., :2].prod(-1).mean(1) - expected) ** 2))

    assert error(True) < error(False) / 10


def test_reordering_keeps_the_density():
    pairs = [[jv.Clayton(1.0 + k, rotation=90 * k) for k in range(3 - t)] for t in range(3)]
    vine = jv.VineCopula(STRUCTURE, pairs, list("abcd"))
    for order in STRUCTURE.sampling_orders():
        other = vine.reorder([vine.names[v] for v in order])
        assert other.structure.order[::-1] == order
        assert_allclose(other.log_prob(POINTS), vine.log_prob(POINTS), rtol=1e-12)
    with pytest.raises(ValueError, match="start has 'e'"):
        vine.reorder(["e"])
