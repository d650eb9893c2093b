"""Families that are given by one formula, against built-in ones with the same formula."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvine as jv
from tests.pairs.cases import BORDER, INSIDE

NOISE = np.random.default_rng(0).uniform(size=(100, 2))
AT_LEAST_ONE = jv.Domain(1.0, math.inf, search=(1.0, 20.0), closed="lower")


class ByGenerator(jv.AbstractArchimedeanCopula):
    """Gumbel's."""

    theta: jax.Array
    domains = {"theta": AT_LEAST_ONE}

    def generator(self, u):
        return (-jnp.log(u)) ** self.theta


class ByCdf(jv.AbstractCdfCopula):
    """Tawn's, with weights 0.4 and 1."""

    theta: jax.Array
    domains = {"theta": AT_LEAST_ONE}

    def distribution_function(self, u1, u2):
        total = (-0.4 * jnp.log(u1)) ** self.theta + (-jnp.log(u2)) ** self.theta
        return u1**0.6 * jnp.exp(-(total ** (1 / self.theta)))


TWINS = [
    (ByGenerator(2, rotation=180), jv.Gumbel(2, rotation=180)),
    (ByCdf(2.5, rotation=90), jv.Tawn(0.4, 1, 2.5, rotation=90)),
]


@pytest.mark.parametrize(("own", "built_in"), TWINS, ids=repr)
def test_every_method_follows_from_the_formula(own, built_in):
    for name in ("log_prob", "cdf", "hfunc1", "hfunc2", "hinv1", "hinv2"):
        method = getattr(own, name)
        assert_allclose(method(INSIDE), getattr(built_in, name)(INSIDE), atol=1e-10, err_msg=name)
        assert np.isfinite(method(BORDER)).all(), name
    assert_allclose(own.tau(), built_in.tau(), atol=1e-8)
    assert_allclose(own.tail_dependence(), built_in.tail_dependence(), atol=1e-3)
    assert_allclose(own.flipped().log_prob(INSIDE[:, ::-1]), own.log_prob(INSIDE), atol=1e-12)


@pytest.mark.parametrize("own", [own for own, _ in TWINS], ids=repr)
def test_gradients_are_finite_on_the_border_and_agree_in_float32(own):
    total = jax.jit(jax.grad(lambda pair, u: (pair.log_prob(u) + pair.hfunc1(u)).sum(), (0, 1)))
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(total(own, BORDER)))
    single = total(own, INSIDE.astype(np.float32))[1]
    assert single.dtype == np.float32
    assert_allclose(single, total(own, INSIDE)[1], rtol=1e-3, atol=1e-3)


def test_maximum_likelihood_agrees_with_the_built_in_family():
    u = jv.Gumbel(2.0).sample(jax.random.key(0), (500,))
    own, built_in = jv.fit(ByGenerator(1.5), u), jv.fit(jv.Gumbel(1.5), u)
    assert_allclose(own.model.theta, built_in.model.theta, rtol=1e-6)
    assert_allclose(own.std_errors(), built_in.std_errors(), rtol=1e-5)
    assert_allclose(ByGenerator.from_tau(0.5).theta, 2, rtol=1e-7)


def test_selection_of_an_asymmetric_family_ignores_the_order_of_columns():
    pair = ByCdf(4.0, rotation=90)
    u = np.asarray(pair.sample(jax.random.key(0), (500,)))
    noise = np.random.default_rng(0).uniform(size=500)
    u = np.column_stack([u, jv.Frank(4.0).hinv1(np.column_stack([u[:, 0], noise]))])
    logliks = []
    for order in ([0, 1, 2], [1, 0, 2], [2, 1, 0]):
        result = jv.select(u[:, order], families=[ByCdf, "frank"], truncation=1)
        first_tree = zip(result.model.edges, result.model.pairs[0], strict=True)
        fresh = [p.log_prob(u[:, order][:, list(e.conditioned)]).sum() for e, p in first_tree]
        assert_allclose(sum(fresh), result.loglik, rtol=1e-10)
        logliks.append(result.loglik)
        assert {type(p) for p in result.model.pairs[0]} == {ByCdf, jv.Frank}
    assert_allclose(logliks, logliks[0], rtol=1e-10)


def test_a_formula_with_a_negative_density_is_dropped():
    class TooStrong(jv.AbstractCdfCopula):
        theta: jax.Array
        domains = {"theta": jv.Domain(3, 9, search=[4, 8])}
        exchangeable, rotations = True, (0,)

        def distribution_function(self, u1, u2):
            return u1 * u2 * (1 + self.theta * (1 - u1) * (1 - u2))

    with pytest.warns(jv.FitWarning, match="TooStrong was dropped"):
        ranking = jv.rank_families(NOISE, families=[TooStrong, "independence"])
    assert [type(row.model) for row in ranking] == [jv.Independence]


def test_mistakes_in_a_definition_are_named():
    class WrongMargins(ByCdf):
        def distribution_function(self, u1, u2):
            return (u1 * u2) ** self.theta

    class NotExchangeable(ByCdf):
        exchangeable = True

    class NoDomain(ByCdf):
        delta: jax.Array

    class WrongScale(ByCdf):
        domains = {"theta": jv.Domain(1, 9, search=(2, 8), scale="atanh")}

    with pytest.raises(ValueError, match=r"WrongMargins is not a copula.*C\(0.3, 1.0\)"):
        jv.select(NOISE, families=WrongMargins)
    with pytest.raises(ValueError, match="sets exchangeable = True"):
        NotExchangeable(2.0)
    with pytest.raises(TypeError, match="domains must have one entry for each field"):
        NoDomain(2.0, 1.0)
    with pytest.raises(ValueError, match="theta must lie in"):
        ByCdf(0.5)
    with pytest.raises(ValueError, match="scale='atanh' does not cover"):
        jv.fit(WrongScale(3.0), NOISE)
    with pytest.raises(ValueError, match="closed must be one of"):
        jv.Domain(0, 1, search=(0.1, 0.9), closed="left")
