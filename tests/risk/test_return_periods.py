import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxvine as jv
from jaxvine import margins
from jaxvine.risk import return_period

KINDS = "any", "kendall", "all"
PATH = jv.VineStructure.dvine([0, 1, 2])
CLAYTON = jv.VineCopula(PATH, [[jv.Clayton(2.0)] * 2, [jv.Clayton(2 / 3)]], list("abc"))


def assert_within_error(found, expected, rtol=0.02):
    assert np.all(abs(found.value - expected) < 4 * found.std_error + 1e-6 * expected)
    assert np.all(found.std_error < rtol * expected)


def test_gumbels_copula_has_salvadori_and_de_micheles_periods():
    u = 1 - np.array([[0.5, 0.2], [0.01, 0.02], [1e-8, 1e-8]])
    log_t = -np.hypot(*np.log(u).T)
    beyond = -np.expm1(log_t)
    expected = beyond, beyond + np.exp(log_t) * log_t / 2, (1 - u).sum(1) - beyond
    for kind, p in zip(KINDS, expected, strict=True):
        with jax.enable_x64(False):
            found = return_period(jv.Gumbel(2.0), u, kind, interval=0.25)
        assert_within_error(found, 0.25 / p, 0.005)


@pytest.mark.parametrize("dim", [2, 3, 4])
def test_independent_variables(dim):
    """Minus the log of their product has a gamma distribution."""
    vine = jv.VineCopula(jv.VineStructure.dvine(range(dim)), [])
    for tail, u in ("upper", 1 - 1e-4), ("lower", 1e-4):
        expected = 1 - (1 - 1e-4) ** dim, special.gammainc(dim, -dim * np.log1p(-1e-4)), 1e-4**dim
        for kind, p in zip(KINDS, expected, strict=True):
            assert_within_error(return_period(vine, [u] * dim, kind, tail=tail), 1 / p, 0.03)


def test_kendalls_function_of_three_clayton_variables():
    """Barbe et al. (1996): `K(t) = t (1 + s / theta + (1 + theta) s^2 / (2 theta^2))`."""
    u = np.array([[0.3, 0.5, 0.4], [0.99, 0.98, 0.995]])
    t = ((u**-2).sum(1) - 2) ** -0.5
    s = 1 - t**2
    periods = [return_period(CLAYTON, u, kind) for kind in KINDS]
    assert_within_error(periods[1], 1 / (1 - t * (1 + s / 2 + 3 * s**2 / 8)))
    assert np.all(np.diff([period.value for period in periods], axis=0) > 0)


class Morgenstern(jv.AbstractModel):
    theta: jax.Array
    domains = {"theta": jv.Domain(-1, 1, search=(-1, 1), closed="both")}
    dim = 2

    def log_density(self, u):
        return jnp.log1p(self.theta * jnp.prod(1 - 2 * u, 1))


@pytest.mark.slow
@pytest.mark.parametrize("tail", ["upper", "lower"])
def test_kendalls_period_of_a_copula_that_has_only_a_density(tail):
    def cdf(a, b):
        return a * b * (1 + 0.8 * (1 - a) * (1 - b))

    grid = 1 - (np.arange(2000) + 0.5) / 20_000
    a, b = np.meshgrid(grid, grid)
    p = np.mean((cdf(a, b) > cdf(0.97, 0.98)) * (1 + 0.8 * (1 - 2 * a) * (1 - 2 * b))) / 100
    levels = [0.97, 0.98] if tail == "upper" else [0.03, 0.02]  # the copula is radially symmetric
    assert_within_error(return_period(Morgenstern(0.8), levels, "kendall", tail=tail), 1 / p)


@pytest.mark.slow
def test_kendalls_period_of_an_archimedean_copula_is_that_of_its_vine():
    copula, u = jv.ArchimedeanCopula(jv.Clayton(2.0), 3), [0.99, 0.98, 0.995]
    found, expected = (return_period(model, u, "kendall") for model in (copula, CLAYTON))
    assert_within_error(found, expected.value, 0.05)


def test_some_variables_on_the_scale_of_the_data():
    model = jv.JointDistribution(CLAYTON, [margins.Normal(0, 1)] * 3)
    u = stats.norm.cdf([2.0, 2.5])
    t = ((u**-2).sum() - 1) ** -0.5
    expected = 1 - t, 1 - t - t * (1 - t**2) / 2, 1 - u.sum() + t
    for kind, p in zip(KINDS, expected, strict=True):
        found = return_period(model, {"c": 2.5, "a": 2.0}, kind)
        assert_within_error(found, 1 / p)
        assert_allclose(return_period(model, [2, 9, 2.5], kind, variables=["c", "a"]), found)
        assert_allclose(return_period(model, {"b": 6.0}, kind).value, 1 / stats.norm.sf(6))


def test_droughts_are_floods_of_the_rotated_copula():
    for kind in KINDS:
        dry = return_period(jv.Clayton(2.0), [1e-3, 2e-3], kind, tail="lower")
        wet = return_period(jv.Clayton(2.0, rotation=180), [1 - 1e-3, 1 - 2e-3], kind)
        assert_allclose(dry.value, wet.value, rtol=0.01)


def test_discrete_variables_must_exceed_their_levels():
    model = jv.JointDistribution(jv.Independence(), [margins.Poisson(2.0), margins.Normal(0, 1)])
    assert_allclose(return_period(model, [5, 0], "all").value, 2 / stats.poisson.sf(5, 2))
    assert return_period(model, [5, np.inf], "all") == (np.inf, 0)
    with pytest.raises(ValueError, match="column 0 has atoms"):
        return_period(model, [5, 0], "kendall")


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([0.9] * 3, "and"), {}, "kind must be"),
        (([0.9] * 3, "any"), {"tail": "left"}, "tail must be"),
        (([0.9] * 3, "any"), {"interval": 0}, "interval must be"),
        (({}, "any"), {}, "at least one variable"),
        (({"a": 0.9}, "any"), {"variables": ["b"]}, "no level for column 'b'"),
        (({"a": np.nan}, "any"), {}, "column 'a' of x is NaN"),
        (({"a": 350.0}, "any"), {}, "use a JointDistribution"),
    ],
)
def test_bad_arguments(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        return_period(CLAYTON, *arguments, **options)


def test_kendalls_period_warns_of_few_draws_and_cannot_be_traced():
    with pytest.warns(jv.FitWarning, match="Raise draws"):
        return_period(CLAYTON, [0.99] * 3, "kendall", draws=32)
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda u: return_period(CLAYTON, u, "kendall"))(np.full(3, 0.9))
