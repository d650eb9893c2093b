import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxvine as jv
from tests.core.cases import VINE, case
from tests.references.differences import central_difference
from tests.references.peers import r_data, r_vine

KEY = jax.random.key(0)


def gaussian_estimate(u, weights):
    """The root of the Gaussian copula's likelihood equation, a cubic."""
    z = stats.norm.ppf(u)
    squares, product = (np.average(x, weights=weights) for x in ((z**2).sum(1), z.prod(1)))
    cubic = np.polynomial.Polynomial([product, 1 - squares, product, -1])
    return optimize.brentq(cubic, -0.5, 0.999, xtol=1e-15)


def test_bootstrap_weights_in_one_call_and_derivatives_of_the_estimate():
    u = np.asarray(jv.Gaussian(0.6).sample(KEY, 40))
    counts = np.random.default_rng(0).multinomial(40, np.full(40, 1 / 40), 200) * 1.0
    found = jax.jit(jax.vmap(lambda w: jv.ml.maximize(jv.Gaussian(0.0), u, weights=w)))(counts)
    assert found.converged.all()
    assert_allclose(found.model.rho, [gaussian_estimate(u, w) for w in counts], atol=2e-6)

    def estimate(u, weights):
        return jv.ml.maximize(jv.Gaussian(0.0), u, weights=weights).model.rho

    by_point, by_weight = jax.grad(estimate, (0, 1))(u, weights := counts[0] + 1)
    expected = central_difference(
        lambda x: gaussian_estimate(x.reshape(-1, 2), weights), u.ravel(), 1e-6
    )
    assert_allclose(by_point.ravel(), expected, atol=1e-5)
    assert_allclose(
        by_weight, central_difference(lambda w: gaussian_estimate(u, w), weights), atol=1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_it_reaches_the_optimum_of_fit_on_a_real_vine(x64):
    vine, u = r_vine("selected"), r_data()
    expected = jv.fit(vine, u)
    rough = jv.constrain(jax.tree.map(lambda x: x / 2, jv.unconstrain(vine)))
    with jax.enable_x64(x64):
        found = jax.device_get(jv.ml.maximize(jax.device_get(rough), u))
    assert found.converged and found.loglik == pytest.approx(
        expected.loglik, abs=1e-7 if x64 else 0.01
    )
    gaps = (found.model.parameters - expected.model.parameters) / expected.std_errors("hessian")
    assert np.abs(gaps).max() < 0.01


@pytest.mark.slow
def test_bounds_and_frozen_parameters_and_the_slope_of_the_maximum():
    u = case("vine").data
    model = jv.VineCopula(VINE.structure, [[jv.Frank(1.0), jv.Clayton(1.0)], [jv.Frank(1.0)]])
    frozen = [False, False, True]

    def estimate(power):
        found = jv.ml.maximize(model, jnp.asarray(u) ** power, frozen=frozen)
        return jnp.append(found.model.parameters, found.loglik)

    def by_fit(power):
        result = jv.fit(model, u**power, frozen=frozen)
        return np.append(result.model.parameters, result.loglik)

    assert_allclose(estimate(1.0), by_fit(1.0), atol=1e-5)
    assert estimate(1.0)[1:3].tolist() == [0, 1]
    assert_allclose(
        jax.jacfwd(estimate)(1.0), central_difference(by_fit, [1.0], 1e-2)[:, 0], atol=2e-3
    )


def test_invalid_traced_input_is_not_converged_and_dropped_rows_are_not_read():
    u, weights = case("pair").data.copy(), np.ones(400)
    run = jax.jit(lambda u, weights: jv.ml.maximize(jv.Frank(1.0), u, weights=weights))
    u[3, 0], weights[3] = np.nan, 0
    expected = jv.fit(jv.Frank(1.0), u, weights=weights)
    assert run(u, weights).loglik == pytest.approx(expected.loglik, abs=1e-8)
    for wrong in (np.ones(400), weights - 2 * (np.arange(400) == 7), 0 * weights):
        found = run(u, wrong)
        assert not found.converged and not np.isfinite(found.loglik)
    assert not jv.ml.maximize(jv.Frank(1.0), u[4:], max_steps=0).converged


def test_bad_arguments():
    u = case("pair").data
    for call, message in (
        (lambda: jv.ml.maximize(jv.Frank(1.0), 3 * u), "pseudo_observations"),
        (lambda: jv.ml.maximize(jv.Frank(1.0), u[None]), "one data set"),
        (lambda: jv.ml.maximize(jv.Frank(np.ones(2)), u), "one set of parameters"),
        (lambda: jv.ml.maximize(jv.Frank(1.0), u, weights=[1, 2]), "weights must have"),
        (lambda: jv.ml.maximize(jv.Frank(1.0), u, frozen="rho"), "frozen has 'rho'"),
        (lambda: jax.jit(lambda pair: jv.fit(pair, u))(jv.Frank(1.0)), "use jaxvine.ml.maximize"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            call()
