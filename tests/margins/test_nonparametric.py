import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

import jaxvine as jv
from jaxvine import margins
from tests.margins.cases import draws

SHAPES = {
    "normal": stats.norm(1e4, 3),
    "heavy": stats.t(2),
    "exponential": stats.expon(),
    "skewed": stats.lognorm(2),
    "uniform": stats.uniform(),
    "u_shaped": stats.beta(0.7, 0.7),
}
GRID = np.linspace(0, 1, 2048)


def rain(size=1000):
    x = draws(stats.gamma(1.5, scale=4), size)
    return np.where(np.random.default_rng(1).random(size) < 0.4, 0, x)


@pytest.mark.parametrize("name", SHAPES)
def test_kernel_density_is_near_the_truth_on_new_data(name):
    truth = SHAPES[name]
    margin, new = margins.fit("kernel", draws(truth)).model, draws(truth, 2048, seed=1)
    assert np.mean(truth.logpdf(new) - margin.log_prob(new)) < 0.04
    assert np.abs(margin.cdf(new) - truth.cdf(new)).max() < 0.04


def test_kernel_density_keeps_its_height_at_a_bound_and_finds_two_modes():
    margin = margins.fit("kernel", draws(stats.expon(), 20_000)).model
    assert_allclose(np.exp(margin.log_prob(GRID))[[0, 100]], np.exp(-GRID[[0, 100]]), rtol=0.1)
    x = draws(stats.norm()) + np.repeat([-4, 4], 500)
    assert isinstance(margins.select(x, families=["normal", "kernel"]).model, margins.KernelDensity)


@pytest.mark.parametrize(
    ("family", "bounds"),
    [
        ("kernel", (None, None)),
        ("kernel", (-40, None)),
        ("empirical", (-40, None)),
        ("pareto_tails", (None, None)),
    ],
)
def test_density_cdf_and_quantile_agree(family, bounds):
    margin = margins.fit(family, draws(stats.t(4)), bounds=bounds).model
    logits = 36 * (GRID - 0.5)
    x = margin.formula_at("_quantile", logits)
    assert np.all(np.diff(x) > 0) and x[0] > (bounds[0] or -np.inf)
    assert_allclose(margin.formula_at("_upper_logit", x), logits, atol=1e-7)
    step = 1e-7
    slope = (
        margin.formula_at("_upper_logit", x + step) - margin.formula_at("_upper_logit", x - step)
    ) / 2
    density = slope / step * special.expit(logits) * special.expit(-logits)
    assert_allclose(np.exp(margin.formula_at("_log_prob", x)), density, rtol=1e-4)


@pytest.mark.slow
@given(
    st.lists(st.integers(-30, 30), min_size=3, max_size=40).filter(lambda x: min(x) < 0 < max(x))
)
def test_empirical_cdf_gives_the_pseudo_observations(x):
    x, margin = np.array(x, float), margins.fit("empirical", x).model
    logits = margin.formula_at("_upper_logit", x)
    assert_allclose(special.expit(logits), jv.pseudo_observations(x), rtol=1e-12)
    assert_allclose(margin.formula_at("_quantile", logits), x, atol=1e-10)


@pytest.mark.parametrize("family", ["kernel", "empirical", "pareto_tails"])
def test_dry_days_make_an_atom(family):
    x = rain()
    margin, dry = margins.fit(family, x).model, np.mean(x == 0)
    grid = 80 * GRID**2
    log_prob = margin.formula_at("_log_prob", grid)
    assert_allclose(np.exp(log_prob[0]), dry, atol=1e-3)
    if family != "empirical":
        assert_allclose(integrate.trapezoid(np.exp(log_prob[1:]), grid[1:]), 1 - dry, atol=1e-3)
    quantiles = margin.formula_at("_quantile", special.logit(GRID))
    assert_allclose(np.mean(quantiles == 0), dry, atol=2e-3)
    assert quantiles.min() == 0


def test_an_atom_far_from_the_rest_leaves_the_gap_empty():
    x = np.append(draws(stats.norm(1e6, 5)), np.zeros(1000))
    margin = margins.fit("kernel", x).model
    assert_allclose(
        special.expit(margin.formula_at("_upper_logit", np.array([0, 999e3]))), 0.5, 1e-3
    )


def test_pareto_tails_match_scipys_fit_of_the_excesses():
    x = draws(stats.t(3), 2000)
    margin = margins.fit("pareto_tails", x, tail=0.08).model
    excesses = margin.knots[0] - x, x - margin.knots[-1]
    expected = [stats.genpareto.fit(e[e > 0], floc=0)[::2] for e in excesses]
    assert_allclose(margin.parameters, np.ravel(expected), atol=2e-4)
    assert_allclose(margin.masses[[0, -1]], 0.08, atol=1e-3)


def test_gradients_are_finite_everywhere():
    margin = margins.fit("kernel", rain()).model
    x = np.array([-np.inf, -1, 0, 1e-9, 3, 1e3, np.inf])
    slopes = jax.jit(jax.grad(lambda x: (margin.cdf(x) + jax.numpy.exp(margin.log_prob(x))).sum()))
    assert np.isfinite(slopes(x)).all()


@pytest.mark.parametrize("family", ["kernel", "empirical", "pareto_tails", "ordinal"])
def test_a_margin_is_rebuilt_from_its_fields(family):
    margin = margins.fit(family, rain()).model
    twin = type(margin)(**{f.name: getattr(margin, f.name) for f in dataclasses.fields(margin)})
    jax.tree.map(assert_array_equal, margin, twin)
