import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

from jaxvine.numerics.newton import bfgs_update, maximize


def rosenbrock(_rows, points):
    parts = optimize.rosen, optimize.rosen_der, optimize.rosen_hess
    return tuple(-np.array([part(x) for x in points]) for part in parts)


def test_finds_a_curved_valley_and_admits_when_it_has_not():
    start, bound = np.array([[-1.2, 1.0], [0.0, 2.0]]), np.full(2, 5.0)
    found = maximize(rosenbrock, start, -bound, bound)
    assert found.converged.all()
    assert_allclose(found.x, 1, atol=1e-5)
    assert not maximize(rosenbrock, start, -bound, bound, max_steps=2).converged.any()


@given(st.integers(0, 10_000), st.integers(1, 12))
def test_bounded_least_squares_matches_scipy(seed, size):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(size + 3, size)), 3 * rng.normal(size=size + 3)

    def evaluate(_rows, x):
        residual = x @ a.T - b
        return -np.sum(residual**2, 1) / 2, -residual @ a, -(a.T @ a)[None]

    found = maximize(evaluate, np.zeros((1, size)), -np.ones(size), np.ones(size))
    assert found.converged[0]
    assert_allclose(found.x[0], optimize.lsq_linear(a, b, (-1, 1), method="bvls").x, atol=1e-5)


def test_a_step_that_promises_less_than_the_noise_may_fail():
    """The slope is off by 0.01, so that no step from the top can keep its promise."""
    calls = []

    def evaluate(_rows, x):
        calls.append(x)
        return -(x[:, 0] ** 2) / 2, 0.01 - x, -np.ones((1, 1, 1))

    box = np.zeros((1, 1)), np.array([-1.0]), np.array([1.0])
    assert maximize(evaluate, *box, noise=1e-3).converged.all() and len(calls) == 2
    assert not maximize(evaluate, *box, noise=1e-5, max_steps=5).converged.any()


@pytest.mark.parametrize("update", [bfgs_update, jax.jit(bfgs_update)], ids=["host", "traced"])
def test_bfgs_matches_scipy_and_skips_a_step_of_the_wrong_curvature(update):
    start, (step, change) = np.diag([1.0, 2.0, 3.0]), np.array([[1.0, -2.0, 0.5], [2.0, -1.0, 1.0]])
    peer = optimize.BFGS(init_scale=start)
    peer.initialize(3, "hess")
    peer.update(step, change)
    assert_allclose(update(start, step, change), peer.get_matrix(), rtol=1e-13)
    assert_array_equal(update(start, step, -change), start)
    assert_array_equal(update(start, 0 * step, change), start)
