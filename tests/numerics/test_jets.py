import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxvine.numerics.host import namespace
from jaxvine.numerics.jets import Jet
from jaxvine.numerics.masking import where_needed
from jaxvine.numerics.masses import between, log_mass


def formula(x, y, z):
    xp = namespace(x)
    points = xp.stack([x * y, between(x, y, z), 2.0 - z])
    mask = xp.asarray([True, True, False])
    (inner,) = where_needed(mask, lambda t: [log_mass(t + xp.exp(z), t)], 1, points, is_costly=True)
    return xp.where(mask, inner, points).sum(0)


autodiff = jax.jit(
    lambda p: [f(lambda p: formula(*p))(p) for f in (lambda g: g, jax.grad, jax.hessian)]
)


@given(st.lists(st.floats(-4, 4), min_size=3, max_size=3))
def test_jets_agree_with_autodiff(point):
    found = formula(*(Jet.variable(x, k, 3) for k, x in enumerate(point)))
    for own, expected in zip(
        (found.value, found.gradient, found.hessian), autodiff(jnp.array(point)), strict=True
    ):
        assert_allclose(own, expected, rtol=1e-9, atol=1e-9)


def test_the_chain_rule_composes_jets():
    x, y = Jet.variable(np.array([0.3]), 0, 2), Jet.variable(np.array([-1.2]), 1, 2)
    inner = [x * y, np.exp(x) + y]
    s, t = (Jet.variable(part.value, k, 2) for k, part in enumerate(inner))
    assert_allclose((s * np.log(t)).of(inner).parts, (inner[0] * np.log(inner[1])).parts)
