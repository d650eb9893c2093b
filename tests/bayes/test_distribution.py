import jax
import numpy as np
import numpyro
import pytest
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal
from scipy import stats

import jaxvine as jv
from jaxvine.bayes import as_distribution, vine_model
from tests.bayes.references import KEY, clayton_log_density

VINE = jv.VineCopula(
    jv.VineStructure.dvine([0, 1, 2]),
    [[jv.Clayton(2.0), jv.Clayton(1.0, rotation=90)], [jv.Clayton(0.5)]],
    names=["a", "b", "c"],
)


def test_shapes_follow_numpyro():
    batched = as_distribution(VINE.with_parameters(np.tile(VINE.parameters, (4, 1))))
    assert (batched.batch_shape, batched.event_shape, batched.support.event_dim) == ((4,), (3,), 1)
    draws = jax.eval_shape(lambda: batched.expand((2, 4)).sample(KEY, (5,)))
    assert draws.shape == (5, 2, 4, 3)
    assert jax.eval_shape(batched.log_prob, draws).shape == (5, 2, 4)


def test_outside_points_are_masked_also_beyond_a_jit_boundary():
    points = np.array([[0.3, 0.8], [1.2, 0.5], [np.nan, 0.5]])
    expected = [clayton_log_density(2.0, points[0])[0], -np.inf, -np.inf]
    distribution = as_distribution(jv.Clayton(2.0))
    with pytest.warns(UserWarning, match="Out-of-support"):
        np.testing.assert_allclose(distribution.log_prob(points), expected)
    np.testing.assert_allclose(jax.jit(lambda d, x: d.log_prob(x))(distribution, points), expected)


def test_columns_are_matched_by_name():
    u = np.array([[0.2, 0.3, 0.9]])
    shuffled = jv.Table(u[:, [2, 0, 1]], ["c", "a", "b"])
    np.testing.assert_allclose(as_distribution(VINE).log_prob(shuffled), VINE.log_prob(u))


def test_samples_are_reparameterised():
    def moment(theta):
        return as_distribution(jv.Clayton(theta)).rsample(KEY, (50,)).prod(-1).mean()

    value_and_slope = jax.jit(jax.value_and_grad(moment))
    difference = (value_and_slope(2 + 1e-5)[0] - value_and_slope(2 - 1e-5)[0]) / 2e-5
    np.testing.assert_allclose(value_and_slope(2.0)[1], difference, rtol=1e-6)


@pytest.mark.slow
def test_latent_under_nuts():
    def model():
        numpyro.sample("u", as_distribution(jv.Clayton(2.0)))

    mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=6000, progress_bar=False)
    mcmc.run(KEY)
    u = np.asarray(mcmc.get_samples()["u"])
    assert stats.kendalltau(*u.T).statistic == pytest.approx(0.5, abs=0.04)
    np.testing.assert_allclose(u.mean(0), 0.5, atol=0.03)


@pytest.mark.slow
def test_the_ready_model_under_plate_svi_and_predictive():
    pair = jv.Clayton(1.0)
    simulate = Predictive(vine_model, {"parameters": np.array([[2.0]])})
    u = np.asarray(simulate(KEY, pair, n_obs=500)["u"][0])
    assert stats.kendalltau(*u.T).statistic == pytest.approx(0.5, abs=0.06)
    grid = np.linspace(1, 3, 201)
    mode = grid[clayton_log_density(grid, u).sum(1).argmax()]
    guide = AutoNormal(vine_model)
    svi = SVI(vine_model, guide, numpyro.optim.Adam(0.01), Trace_ELBO())
    result = svi.run(KEY, 1500, pair, u, progress_bar=False)
    np.testing.assert_allclose(guide.median(result.params)["parameters"], mode, atol=0.08)


def test_a_joint_distribution_brings_its_own_support():
    margins = [jv.margins.LogNormal(0.0, 1.0)] * 2
    distribution = as_distribution(jv.JointDistribution(jv.Clayton(2.0), margins))
    assert distribution.shape() == (2,) and distribution.has_rsample
    x, margin = np.array([[3.0, 4.0], [-1.0, 1.0]]), stats.lognorm(1)
    expected = clayton_log_density(2.0, margin.cdf(x[0]))[0] + margin.logpdf(x[0]).sum()
    values = jax.jit(lambda d, x: d.log_prob(x))(distribution, x)
    np.testing.assert_allclose(values, [expected, -np.inf])


def test_bad_arguments():
    with pytest.raises(TypeError, match="model must be a pair copula"):
        as_distribution(jv.Clayton)
    with pytest.raises(ValueError, match=r"value must have shape \(..., 2\)"):
        as_distribution(jv.Clayton(1.0)).log_prob(np.full(3, 0.5))
