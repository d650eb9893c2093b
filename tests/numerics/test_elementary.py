import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
from numpy.testing import assert_allclose

from jaxvine.numerics import logits
from jaxvine.numerics.limits import mean_decay
from jaxvine.numerics.quadrature import gauss_legendre, tanh_sinh
from jaxvine.numerics.roots import solve_increasing


def test_log_softplus_inverts_where_probabilities_underflow():
    t = np.array([-5000.0, -40.0, -1.0, 0.0, 3.0, 5000.0])
    with mp.workdps(40):
        exact = [float(mp.log(mp.log1p(mp.exp(x)))) for x in t]
    assert_allclose(logits.log_softplus(t), exact, rtol=1e-15)
    assert_allclose(logits.log_softplus_inverse(np.array(exact)), t, rtol=1e-14, atol=1e-15)


def test_mean_decay_is_smooth_through_zero():
    x = jnp.array([0.0, 1e-9, 0.29, 0.31, -0.4, 30.0])
    with mp.workdps(30):
        exact = [float(mp.quad(lambda t, v=v: t * t * mp.exp(-v * t), [0, 1])) for v in x.tolist()]
    assert_allclose(jax.vmap(jax.grad(jax.grad(mean_decay)))(x), exact, rtol=1e-12)


def test_root_survives_a_diverging_newton_step_and_has_implicit_derivatives():
    def tangent(y):
        return solve_increasing(lambda x: jnp.arctan(x) - y, jnp.array(40.0), -50.0, 50.0)

    assert_allclose(tangent(0.7), np.tan(0.7), rtol=1e-14)
    assert_allclose(jax.hessian(tangent)(0.7), 2 * np.tan(0.7) / np.cos(0.7) ** 2, rtol=1e-12)


def test_quadrature_rules():
    nodes, weights = gauss_legendre(8)
    assert_allclose(weights @ nodes**15, 1 / 16, rtol=1e-14)
    nodes, weights = tanh_sinh(65)
    assert_allclose(weights @ np.logaddexp(0, -nodes) ** 2, 2, rtol=1e-11)
