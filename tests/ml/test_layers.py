import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxvine as jv
from tests.ml.cases import KEY, VINE, data
from tests.references.differences import central_difference


@pytest.mark.slow
def test_gradients_through_the_sample_of_a_vine():
    @jax.jit
    @jax.value_and_grad
    def expectation(flat):
        u = VINE.with_parameters(flat).sample(KEY, 200)
        return jnp.mean(u[:, 0] * u[:, 1] ** 2 + jnp.log(u[:, 0]) * u[:, 2])

    expected = central_difference(lambda flat: expectation(flat)[0], VINE.parameters)
    assert np.abs(expected).min() > 1e-3
    assert_allclose(expectation(VINE.parameters)[1], expected, rtol=1e-7)


def test_vmap_over_models_and_data_sets():
    vines = [VINE, VINE.with_parameters([-0.2, 0.1, 0.7])]
    stacked, sets = jax.tree.map(lambda *x: jnp.stack(x), *vines), data().reshape(2, -1, 3)
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(lambda v, u: v.log_prob(u).sum())))(
        stacked, sets
    )
    for k, vine in enumerate(vines):

        def loglik(flat, k=k):
            return np.reshape(VINE.with_parameters(flat).log_prob(data()), (2, -1))[k].sum()

        assert_allclose(values[k], loglik(vine.parameters), rtol=1e-12)
        assert_allclose(gradients.parameters[k], central_difference(loglik, vine.parameters), 1e-6)


@pytest.mark.parametrize("scale", ["uniform", "normal"])
def test_the_log_determinant_is_that_of_the_jacobian(scale):
    layer, x = jv.ml.VineBijection(VINE, scale=scale), np.array([0.2, 0.9, 0.4])
    y, log_det = layer.transform_and_log_det(x)
    jacobian = central_difference(lambda x: layer.transform_and_log_det(x)[0], x)
    assert_allclose(log_det, np.linalg.slogdet(jacobian)[1], atol=1e-8)
    back, inverse_log_det = layer.inverse_and_log_det(y)
    assert_allclose([*back, inverse_log_det], [*x, -log_det], atol=1e-11)


@given(st.lists(st.floats(-30, 30), min_size=3, max_size=3))
def test_the_normal_scale_inverts_far_into_the_tails(x):
    layer = jv.ml.VineBijection(VINE.with_parameters([0.6, 0.0, 0.3]), scale="normal")
    y, log_det = layer.transform_and_log_det(x)
    assert_allclose(layer.inverse_and_log_det(y)[0], x, atol=1e-8)
    assert_allclose(log_det, np.log(0.64 * 0.91) / 2, atol=1e-7)


def test_a_gaussian_flow_is_the_multivariate_normal():
    transform = jv.ml.VineTransform(VINE.with_parameters([0.6, 0.5, 0.0]), scale="normal")
    flow = dist.TransformedDistribution(dist.Normal().expand([3]).to_event(1), transform)
    y, matrix = stats.norm.ppf(data()[:9]), [[1, 0.6, -0.3], [0.6, 1, -0.5], [-0.3, -0.5, 1]]
    got = jax.jit(lambda flow: flow.log_prob(y))(flow)
    assert_allclose(got, stats.multivariate_normal(cov=matrix).logpdf(y), rtol=1e-10)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="scale must be"):
        jv.ml.VineBijection(VINE, scale="logit")
    with pytest.raises(ValueError, match="y must be finite"):
        jv.ml.VineBijection(VINE, scale="normal").inverse([0, np.nan, 0])
    with pytest.raises(ValueError, match=r"x must have shape \(\.\.\., 3\)"):
        jv.ml.VineBijection(VINE, scale="normal").transform([0, 0])


@pytest.mark.slow
def test_heavy_packages_load_only_when_needed():
    code = (
        "import sys, jaxvine.ml, jaxvine.dynamics\n"
        "assert not {'numpyro', 'sklearn', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
