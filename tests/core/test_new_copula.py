"""A copula that the package has never seen gets every capability from its density and draws."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import beta
from numpy.testing import assert_allclose
from scipy import stats

import jaxvine as jv
from tests.core import capabilities
from tests.core.cases import Case

RANKS = np.arange(1.0, 9.0)


class OrderStatistics(jv.AbstractModel):
    """With probability `weight`, each variable is the k-th least of eight uniforms of its own,
    for one random k. Otherwise the variables are independent."""

    weight: jax.Array
    dim: int = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True, default=None)

    domains = {"weight": jv.Domain(0, 1, search=(1e-6, 1 - 1e-6))}

    def log_density(self, u):
        k = RANKS[None, None].astype(u.dtype)
        linked = beta.pdf(u[..., None], k, 9 - k).prod(1).mean(1)
        return jnp.log(1 - self.weight + self.weight * linked)

    def simulate(self, key, rows):
        keys = jax.random.split(key, 3)
        uniforms = jax.random.uniform(keys[0], (rows, self.dim, 8), self.weight.dtype)
        k = jax.random.randint(keys[1], (rows, 1, 1), 0, 8)
        linked = jnp.take_along_axis(jnp.sort(uniforms), k, 2)[..., 0]
        is_linked = jax.random.uniform(keys[2], (rows, 1)) < self.weight
        return jnp.where(is_linked, linked, uniforms[..., 0])


class DensityAlone(OrderStatistics):
    simulate = jv.AbstractModel.simulate


CASE = Case(OrderStatistics(0.7, dim=3))


@pytest.mark.filterwarnings(capabilities.TOLERATED)
@pytest.mark.parametrize(
    "capability", [*capabilities.CAPABILITIES, *capabilities.CONDITIONING, capabilities.fit_to_gaps]
)
def test_it_passes_the_whole_contract(capability, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if capability is capabilities.plot_of_trees:  # it has no trees
        with pytest.raises(TypeError, match="must be built on one vine"):
            capability(CASE)
    else:
        capability(CASE)


def exact(factors):
    """The copula's measure of a set, from each variable's share of it at each rank."""
    independent = np.prod([share.mean() for share in factors])
    return 0.3 * independent + 0.7 * np.prod(factors, 0).mean()


@pytest.mark.parametrize("family", [OrderStatistics, DensityAlone])
def test_gaps_bounds_and_conditions_against_the_closed_form(family):
    model, law, key = family(0.7, dim=3), stats.beta(RANKS, 9 - RANKS), jax.random.key(0)
    assert_allclose(model.cdf([0.3, 0.5, 0.4]), exact(law.cdf([[0.3], [0.5], [0.4]])), rtol=5e-3)
    found = model.log_prob([0.8, np.nan, 0.7], missing="marginalize")
    assert_allclose(found, np.log(exact(law.pdf([[0.8], [0.7]]))), atol=5e-3)
    found = model.log_prob([[0.8, 0.6, 0.7]], censored={1: [1]})
    expected = exact([law.pdf(0.8), law.sf(0.6) / 0.4, law.pdf(0.7)])
    assert_allclose(found, [np.log(expected)], atol=5e-3)
    below = exact([law.pdf(0.8), law.cdf(0.6), law.pdf(0.7)]) / exact(law.pdf([[0.8], [0.7]]))
    assert_allclose(model.conditional_cdf(1, 0.6, {0: 0.8, 2: 0.7}), below, atol=1e-4)
    drawn = model.sample_conditional(key, {0: 0.8, 2: 0.7}, 2000)
    assert_allclose(np.mean(drawn[:, 1] <= 0.6), below, atol=0.03)
    filled = model.impute(key, np.full((2000, 3), np.nan))
    assert_allclose(np.mean((filled <= 0.5).all(1)), exact([law.cdf(0.5)] * 3), atol=0.03)
