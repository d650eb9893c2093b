"""Heavily tied values are cells, whether or not their column was declared."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import jaxvine as jv
from jaxvine.data.validation import observe

RHO = 0.6


def normals(rows, seed=0, dim=2):
    matrix = np.where(np.eye(dim), 1, RHO)
    return np.random.default_rng(seed).multivariate_normal(np.zeros(dim), matrix, rows)


def test_binary_columns_give_the_tetrachoric_correlation():
    x = normals(2000) > [1.0, 0.3]
    result = jv.select(jv.pseudo_observations(x), families=["gaussian"])
    cuts, neither = stats.norm.ppf(1 - x.mean(0)), np.mean(~x.any(1))
    expected = optimize.brentq(
        lambda r: stats.multivariate_normal.cdf(cuts, cov=[[1, r], [r, 1]]) - neither, 0, 0.9
    )
    assert_allclose(result.model.parameters, expected, atol=1e-4)
    assert "Heavily tied" in result.notes[0] and "column 1" in result.notes[0]


def test_independent_binary_columns_stay_independent():
    x = np.random.default_rng(0).random((2000, 2)) < 0.15
    result = jv.select(jv.pseudo_observations(x))
    assert result.loglik < 3 and all(abs(p.tau()) < 0.1 for t in result.model.pairs for p in t)


@pytest.mark.parametrize("missing", ["raise", "pairwise"])
def test_counts_give_what_their_declaration_gives(missing):
    x = normals(300, dim=3)
    x[:, 1] = stats.poisson.ppf(stats.norm.cdf(x[:, 1]), 3)
    x[: 20 * (missing == "pairwise"), 1] = np.nan
    found, expected = (
        jv.select(jv.pseudo_observations(x, discrete=own), families=["frank"], missing=missing)
        for own in ([], [1])
    )
    assert found.model == expected.model
    assert_allclose(found.std_errors(), expected.std_errors())


@pytest.mark.parametrize("known_margins", [False, True])
def test_a_spike_is_a_cell_and_other_values_stay_points(known_margins):
    x = normals(4000)
    x[:, 0] = np.maximum(x[:, 0], 0)
    u = stats.norm.cdf(x) if known_margins else jv.pseudo_observations(x)
    data = observe(u, "u")
    assert_array_equal(data.cells.upper > data.cells.lower, x == 0)
    result = jv.fit(jv.Gaussian(0.1), u)
    assert data.are_ranks and abs(result.model.rho - RHO) < 2.5 * result.std_errors()[0]


def test_heavy_ties_among_the_exact_values_of_a_censored_column():
    x = normals(3000)
    limits = np.random.default_rng(1).normal(0.7, 1, len(x))
    x[:, 0] = np.maximum(x[:, 0], -0.3)
    beyond = x[:, 0] > np.maximum(limits, 0)
    x[beyond, 0] = np.maximum(limits, 0)[beyond]
    result = jv.fit(jv.Gaussian(0.1), jv.pseudo_observations(x, censored={0: beyond}))
    assert abs(result.model.rho - RHO) < 2.5 * result.std_errors()[0] and result.notes


def test_a_few_ties_change_nothing():
    for x in jv.datasets.fx_returns(), normals(30_000).round(2), np.repeat(normals(50), 6, 0):
        u = jv.pseudo_observations(x)
        data = observe(u, "u")
        assert data.cells is None and np.array_equal(data.values, u)


def test_what_needs_points_names_the_tied_column():
    x = jv.Table(normals(200, dim=3), ["rain", "flow", "level"])
    x.values[:, 0] = np.maximum(x.values[:, 0], 0)
    u, vine = jv.pseudo_observations(x), jv.VineCopula.from_correlation(np.eye(3))
    for refused in (
        lambda: jv.fit(jv.ArchimedeanCopula(jv.Clayton(1.0), 3), u),
        lambda: jv.dynamics.select_serial(u),
        lambda: jv.fit(vine, u, method="itau"),
        lambda: jv.ml.train(jax.random.key(0), vine, u),
    ):
        with pytest.raises(ValueError, match=r"'rain' .* has heavy ties: one value fills 5\d%"):
            refused()
    with pytest.raises(ValueError, match=r"'rain' of data is discrete .* method='sequential'"):
        jv.fit(vine, jv.pseudo_observations(x, discrete="rain"), method="irho")
