"""The nonparametric pair copula. The contract tests cover its formulas too."""

import jax
import numpy as np
import pytest
import pyvinecopulib as pv
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxvine as jv
from jaxvine.pairs.smoothing import with_uniform_margins
from tests.pairs.cases import INSIDE, KERNEL

TRUTHS = {"tawn": [0.3, 1.0, 4.0], "indep": [], "clayton": [12.0], "gaussian": [0.6]}
ROWS = 1000


def peer_model(name):
    parameters = np.reshape(TRUTHS[name], (-1, 1)) if TRUTHS[name] else np.empty((0, 0))
    return pv.Bicop(family=getattr(pv.BicopFamily, name), parameters=parameters)


def tll(u):
    return pv.Bicop.from_data(u, controls=pv.FitControlsBicop(family_set=[pv.BicopFamily.tll]))


def draws(name, seed):
    return peer_model(name).sample(ROWS, seeds=[seed])


def test_degree_one_is_the_peers_tll():
    peer = tll(draws("tawn", 0))
    pair, u = jv.KernelCopula(peer.parameters, peer.npars, degree=1), np.asfortranarray(INSIDE)
    assert_allclose(np.exp(pair.log_prob(u)), peer.pdf(u), rtol=1e-10)
    assert_allclose(pair.hfunc2(u), peer.hfunc2(u), atol=1e-10)
    assert_allclose(pair.cdf(u), peer.cdf(u), atol=1e-10)


@pytest.mark.parametrize("truth", TRUTHS)
def test_held_out_likelihood_is_level_with_the_peers(truth):
    gains = []
    for seed in range(10):
        train, test = draws(truth, seed), draws(truth, 100 + seed)
        peer = tll(train)
        gains.append(jv.KernelCopula.from_data(train).log_prob(test).sum() - peer.loglik(test))
    assert np.mean(gains) > -2 * stats.sem(gains)


def test_effective_parameters_is_the_optimism_of_the_likelihood():
    """As for a parameter count: the likelihood of the training rows less that of new ones."""
    optimism, claimed = [], []
    for seed in range(40):
        train, test = draws("indep", seed), draws("indep", 100 + seed)
        pair = jv.KernelCopula.from_data(train, bandwidth=0.5)
        optimism.append(pair.log_prob(train).sum() - pair.log_prob(test).sum())
        claimed.append(pair.effective_parameters)
    assert np.mean(claimed) == pytest.approx(np.mean(optimism), rel=0.3)


def test_the_widest_kernel_gives_the_gaussian_copula():
    u = draws("tawn", 0)
    pair, rho = jv.KernelCopula.from_data(u, bandwidth=1), np.corrcoef(stats.norm.ppf(u.T))[0, 1]
    assert pair.effective_parameters == pytest.approx(1, abs=1e-3)
    assert_allclose(pair.cdf(INSIDE), jv.Gaussian(rho).cdf(INSIDE), atol=2e-3)


@given(st.integers(2, 300), st.floats(-1, 1), st.integers(4, 60), st.integers(1, 3))
def test_any_sample_gives_uniform_margins(rows, rho, size, degree):
    x, noise = np.random.default_rng(rows).standard_normal((2, rows))
    u = jv.pseudo_observations(np.stack([x, rho * x + (1 - rho**2) * noise], 1))
    pair = jv.KernelCopula.from_data(u, size=size, degree=degree)
    masses = pair._basis.masses
    assert_allclose([pair.grid @ masses, masses @ pair.grid], 1, rtol=1e-12)
    assert pair.grid.min() > 0 and 0 < pair.effective_parameters <= rows + 1


def test_rescaling_is_exact_where_sinkhorns_iteration_is_slow():
    grid = with_uniform_margins(np.triu(np.ones((5, 5))) + 1e-200, np.full(5, 0.2))
    assert_allclose([grid.mean(0), grid.mean(1)], 1, rtol=1e-13)


def test_tau_is_the_integral_of_the_h_functions():
    x = np.linspace(0, 1, 81)
    rows = [np.stack([np.full(81, u), x], 1) for u in x]
    product = np.array([KERNEL.hfunc1(row) * KERNEL.hfunc2(row) for row in rows])
    expected = 1 - 4 * integrate.simpson(integrate.simpson(product, x=x), x=x)
    assert_allclose(KERNEL.tau(), expected, atol=5e-4)


def test_weights_count_as_rows():
    u, weights = draws("tawn", 0), np.arange(ROWS) % 3
    weighted = jv.KernelCopula.from_data(u, weights=weights, bandwidth=0.4)
    repeated = jv.KernelCopula.from_data(np.repeat(u, weights, 0), bandwidth=0.4)
    assert_allclose(weighted.cdf(INSIDE), repeated.cdf(INSIDE), atol=2e-4)
    assert np.abs(weighted.cdf(INSIDE) - jv.KernelCopula.from_data(u).cdf(INSIDE)).max() > 2e-3


def test_gradient_reaches_the_grid():
    """The density is linear in the grid, so by Euler's theorem these sum to the row count."""
    gradient = jax.jit(jax.grad(lambda pair: pair.log_prob(INSIDE).sum()))(KERNEL)
    assert_allclose(np.sum(gradient.grid * KERNEL.grid), len(INSIDE), rtol=1e-12)


def chain():
    u = draws("tawn", 0)
    third = peer_model("gaussian").hinv1(np.column_stack([u[:, 1], draws("indep", 1)[:, 0]]))
    return np.column_stack([u, third])


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 1, 0]])
def test_selection_smooths_where_that_pays_and_charges_for_it(order):
    u = chain()[:, order]
    result = jv.select(u, families=["independence", "gaussian", "kernel"], criterion="bic")
    kernels = [p for tree in result.model.pairs for p in tree if isinstance(p, jv.KernelCopula)]
    assert len(kernels) == 1
    assert result.n_parameters == result.model.parameters.size + kernels[0].effective_parameters
    assert_allclose(result.loglik, result.model.log_prob(u).sum(), rtol=1e-10)


@pytest.mark.slow
def test_fit_estimates_grids_tree_by_tree_and_then_holds_them():
    pairs = [[jv.KernelCopula(), jv.Gaussian(0.0)], [jv.KernelCopula(rotation=90)]]
    u, vine = chain(), jv.VineCopula(jv.VineStructure.dvine([0, 1, 2]), pairs)
    stepwise, joint = jv.fit(vine, u, method="sequential"), jv.fit(vine, u)
    (first, second), (top,) = stepwise.model.pairs
    assert_allclose(first.grid, jv.KernelCopula.from_data(u[:, :2]).grid, rtol=1e-9)
    given_middle = np.column_stack([first.hfunc2(u[:, :2]), second.hfunc1(u[:, 1:])])
    expected = jv.KernelCopula.from_data(given_middle)
    assert_allclose(top.log_prob(given_middle), expected.log_prob(given_middle), atol=1e-7)
    assert_allclose(joint.model.pairs[1][0].grid, top.grid)
    assert joint.converged and joint.loglik >= stepwise.loglik
    assert_allclose(joint.loglik, joint.model.log_prob(u).sum(), rtol=1e-10)
    assert joint.std_errors()[0] == pytest.approx((1 - 0.36) / np.sqrt(1.36 * ROWS), rel=0.15)
    assert np.all(vine.pairs[0][0].grid == 1)


@pytest.mark.slow
def test_discrete_rows_are_spread_over_their_cells():
    u = draws("tawn", 0)
    cells = jv.pseudo_observations(np.column_stack([np.floor(5 * u[:, 0]), u[:, 1]]), discrete=[0])
    pair = jv.fit(jv.KernelCopula(), cells).model
    corners = np.resize([[a, b] for a in (0.2, 0.4, 0.6, 0.8) for b in (0.3, 0.7)], (81, 2))
    assert_allclose(
        pair.cdf(corners), peer_model("tawn").cdf(np.asfortranarray(corners)), atol=0.02
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jv.KernelCopula(np.ones((4, 5))), "grid must be square"),
        (lambda: jv.KernelCopula(np.full((5, 5), 2.0)), "uniform margins"),
        (lambda: jv.KernelCopula(np.full((5, 5), np.nan)), "finite and nowhere negative"),
        (lambda: jv.KernelCopula(effective_parameters=-1), "effective_parameters"),
        (lambda: jv.KernelCopula(degree=0), "degree must be"),
        (lambda: jv.KernelCopula.from_data(INSIDE, bandwidth=2), "bandwidth must lie"),
        (lambda: jv.KernelCopula.from_data(INSIDE, size=2.5), "size must be"),
        (lambda: jv.KernelCopula.from_data(3 * INSIDE), "pseudo_observations"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
