"""Every family's derivatives, in both modes and both precisions."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import jaxvine as jv
from tests.pairs.cases import AT_INDEPENDENCE, BORDER, INSIDE, RANGE, TYPICAL, each
from tests.references.differences import central_difference

SLOW = tuple(type(p) for p in TYPICAL if not isinstance(p, jv.Clayton))


def everything(pair, u):
    return jnp.stack([pair.log_prob(u), pair.hfunc1(u), pair.hinv1(u), pair.cdf(u)], -1)


@jax.jit
def jacobian(pair, u):
    """In the point and the parameters, row by row."""

    def shifted(shift):
        return everything(pair.with_parameters(pair.parameters + shift[2:]), u + shift[:2])

    return jax.jacfwd(shifted)(jnp.zeros(2 + len(pair.domains), u.dtype))


@each(TYPICAL, slow=SLOW)
def test_derivatives_match_finite_differences_and_are_never_nan(pair):
    def shifted(shift):
        return everything(pair.with_parameters(pair.parameters + shift[2:]), INSIDE + shift[:2])

    expected = central_difference(shifted, np.zeros(2 + len(pair.domains)))
    assert_allclose(jacobian(pair, INSIDE), expected, rtol=1e-6, atol=1e-8)
    for other in [p for p in RANGE + AT_INDEPENDENCE if type(p) is type(pair)]:
        assert np.isfinite(jacobian(other, BORDER)).all(), other


@each(TYPICAL, slow=SLOW)
def test_float32_values_and_reverse_gradients(pair):
    @jax.jit
    def evaluate(pair, u):
        values, pull_back = jax.vjp(everything, pair, u)
        return values, pull_back(jnp.ones_like(values))

    values, (_, by_point) = evaluate(pair, INSIDE.astype(np.float32))
    assert values.dtype == np.float32
    assert_allclose(values, everything(pair, INSIDE), atol=2e-5)
    assert_allclose(by_point, jacobian(pair, INSIDE)[..., :2].sum(1), rtol=1e-3, atol=1e-3)
    for other in [p for p in RANGE + AT_INDEPENDENCE if type(p) is type(pair)]:
        leaves = jax.tree.leaves(evaluate(other, BORDER.astype(np.float32)))
        assert all(np.isfinite(leaf).all() for leaf in leaves), other


@jax.jit
@jax.value_and_grad
def expectation(parameters, pair):
    u = pair.with_parameters(parameters).sample(jax.random.key(0), (200,))
    return jnp.mean(u[:, 0] * u[:, 1] ** 2)


@each([pair for pair in TYPICAL if pair.domains], slow=SLOW)
def test_gradient_of_an_expectation_through_sample(pair):
    expected = central_difference(lambda x: expectation(x, pair)[0], pair.parameters)
    assert_allclose(expectation(pair.parameters, pair)[1], expected, rtol=1e-7)
