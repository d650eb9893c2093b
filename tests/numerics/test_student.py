import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxvine.numerics.logits import logit
from jaxvine.numerics.student import score_of_logit, split_score, student_t_cdf
from tests.references.exact import t_cdf

TABLE = np.r_[0.5 - 1e-9, 0.45, 0.3, 10.0 ** -np.arange(1, 17)]
BEYOND = np.array([1e-18, 3e-19, 1e-20, 1e-30, 1e-100, 1e-300])


@jax.jit
def student_t_quantile(p, df):
    """The route from a probability to a t variable that copulas and margins take."""
    t, inverse_df = logit(p), 1 / jnp.asarray(df)
    w = score_of_logit(jnp.where(jnp.isinf(t), 0, t), inverse_df)
    bounded, growth = split_score(w, inverse_df)
    return jnp.where(jnp.isinf(t), t, bounded * jnp.exp(growth))


@pytest.mark.parametrize("df", [1.0, 1.37, 2.0, 4.5, 11.0, 30.0, 250.0, 1e4, np.inf])
def test_cdf_and_quantile_match_mpmath(df):
    p = np.r_[TABLE, BEYOND]
    x = np.asarray(student_t_quantile(p, df))
    with mp.workdps(40):
        exact = np.array([float(t_cdf(value, df)) for value in x.tolist()])
    tolerance = np.where(p >= 1e-16, 1e-11, 1e-10)
    assert np.all(np.abs(exact / p - 1) < tolerance)
    assert np.all(np.abs(student_t_cdf(x, df) / exact - 1) < tolerance)
    assert_allclose(student_t_cdf(-x, df), 1 - exact, rtol=1e-12)


def test_quantile_has_relative_accuracy_at_the_centre_and_in_the_tail():
    p = np.array([0.5 + 1e-13, 0.5 - 1e-7, 1e-16, 1e-100])
    with mp.workdps(150):
        cauchy = [float(mp.tan(mp.pi * (mp.mpf(value) - 0.5))) for value in p.tolist()]
    assert_allclose(student_t_quantile(p, 1.0), cauchy, rtol=1e-11)


@jax.jit
def derivatives(point):
    def cdf(z):
        return student_t_cdf(z[0], z[1])

    return jax.grad(cdf)(point), jax.hessian(cdf)(point)


@pytest.mark.parametrize(
    "point", [(0.0, 4.0), (-1.3, 1.0), (-6.0, 7.5), (-400.0, 12.0), (0.4, 90.0)]
)
def test_cdf_is_twice_differentiable_in_point_and_df(point):
    gradient, hessian = derivatives(jnp.array(point))
    with mp.workdps(60):
        exact = {
            order: float(mp.diff(t_cdf, point, order, h=mp.mpf(10) ** -12))
            for order in [(1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]
        }
    floor = 1e-12 * exact[1, 0]
    assert_allclose(gradient, [exact[1, 0], exact[0, 1]], rtol=1e-8, atol=floor)
    expected = [[exact[2, 0], exact[1, 1]], [exact[1, 1], exact[0, 2]]]
    assert_allclose(hessian, expected, rtol=1e-6, atol=floor)


@pytest.mark.slow
def test_quantile_has_the_derivatives_of_an_inverse():
    def round_trip(z):
        return jnp.log(student_t_cdf(student_t_quantile(jnp.exp(z[0]), z[1]), z[1]))

    points = jnp.array([[np.log(0.5), 3.0], [-2.0, 1.5], [-60.0, 8.0]])
    gradient, hessian = jax.jit(
        jax.vmap(lambda z: (jax.grad(round_trip)(z), jax.hessian(round_trip)(z)))
    )(points)
    assert_allclose(gradient, [[1.0, 0.0]] * 3, atol=1e-9)
    assert_allclose(hessian, 0, atol=1e-7)


def test_infinite_ends():
    assert student_t_cdf(np.array([-np.inf, np.inf]), 3.0).tolist() == [0, 1]
    assert student_t_quantile(np.array([0.0, 1.0]), 3.0).tolist() == [-np.inf, np.inf]
