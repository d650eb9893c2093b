"""Inversion of Spearman's rho."""

import jax
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxvine as jv


def draws(model, rows=400):
    return jv.pseudo_observations(np.asarray(model.sample(jax.random.key(0), rows)))


def rho_of(u):
    return stats.spearmanr(u).statistic


def frank_rho(theta):
    def debye(k):
        return k * mp.quad(lambda t: t**k / mp.expm1(t), [0, theta]) / theta**k

    return 1 - 12 * (debye(1) - debye(2)) / theta


def gumbel_rho(theta):
    return (
        12 * mp.quad(lambda t: (1 + (t**theta + (1 - t) ** theta) ** (1 / theta)) ** -2, [0, 1]) - 3
    )


def amh_rho(theta):
    return 12 * mp.nsum(lambda k: theta**k / ((k + 1) * (k + 2)) ** 2, [1, mp.inf])


@pytest.mark.parametrize(
    ("pair", "formula"),
    [
        (jv.Gaussian(-0.7), lambda rho: 6 / mp.pi * mp.asin(rho / 2)),
        (jv.Frank(-4.0), frank_rho),
        (jv.Frank(25.0), frank_rho),
        (jv.Gumbel(2.5), gumbel_rho),
        (jv.Gumbel(1.5, rotation=90), lambda theta: -gumbel_rho(theta)),
        (jv.AliMikhailHaq(0.5), amh_rho),
    ],
    ids=["gaussian", "frank", "strong frank", "gumbel", "rotated gumbel", "amh"],
)
def test_the_estimate_has_the_rho_of_the_sample(pair, formula):
    u = draws(pair)
    result = jv.fit(pair, u, method="irho")
    assert_allclose(float(formula(mp.mpf(float(result.model.parameters[0])))), rho_of(u), atol=1e-8)
    assert result.converged and result.method == "irho"
    assert_allclose(result.loglik, result.model.log_prob(u).sum())


def test_a_t_has_that_rho_at_its_best_degrees_of_freedom():
    u = draws(jv.StudentT(0.6, 3.0))
    pair = jv.fit(jv.StudentT(0.0, 20.0), u, method="irho").model
    assert_allclose(pair.spearman_rho(), rho_of(u), atol=1e-7)
    assert_allclose(pair.df, jv.fit(pair, u, frozen=["rho"]).model.df, rtol=1e-4)
    held = jv.fit(jv.StudentT(0.0, 20.0), u, method="irho", frozen=["df"]).model
    assert_allclose([held.df, held.spearman_rho()], [20, rho_of(u)], atol=1e-7)
    assert jv.fit(jv.StudentT(0.1, 20.0), u, method="irho", frozen=["rho"]).model.rho == 0.1


def test_a_rho_out_of_reach_ends_on_a_bound():
    u = draws(jv.Gaussian(-0.8))
    for pair in (jv.Gumbel(2.0), jv.Clayton(2.0), jv.AliMikhailHaq(0.0)):
        assert jv.fit(pair, u, method="irho").on_bound.all()
    with pytest.raises(ValueError, match="'irho' cannot identify the parameters of BB1"):
        jv.fit(jv.BB1(1.0, 2.0), u, method="irho")


def test_weights_count_like_repeated_rows():
    u, counts = draws(jv.Gaussian(0.5)), np.arange(400) % 3
    found = jv.fit(jv.Gaussian(0.0), u, method="irho", weights=counts).model.rho
    assert_allclose(found, 2 * np.sin(np.pi / 6 * rho_of(u.repeat(counts, 0))))


def test_a_vine_is_inverted_tree_by_tree_on_each_edges_rows():
    trees = [[jv.Clayton(2.0), jv.Frank(-3.0)], [jv.Gaussian(0.4)]]
    vine = jv.VineCopula(jv.VineStructure.dvine([0, 1, 2]), trees)
    u = draws(vine)
    u[:50, 0] = np.nan
    (left, right), (top,) = jv.fit(vine, u, method="irho", missing="pairwise").model.pairs
    given = np.c_[left.hfunc2(u[50:, :2]), right.hfunc1(u[50:, 1:])]
    expected = [rho_of(u[50:, :2]), rho_of(u[:, 1:]), rho_of(given)]
    assert_allclose([pair.spearman_rho() for pair in (left, right, top)], expected, atol=1e-8)


def test_errors_come_from_the_bootstrap():
    result = jv.fit(jv.Gaussian(0.0), draws(jv.Gaussian(0.0)), method="irho")
    assert_allclose(result.std_errors(), np.pi / 3 / np.sqrt(399), rtol=0.15)
    with pytest.raises(ValueError, match="'irho' needs 'bootstrap'"):
        result.std_errors("ranks")
    assert "Spearman" in result.summary()
