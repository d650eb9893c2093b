"""Hoeffding's D, Chatterjee's xi and the Cramer-von Mises distance, and their tests."""

import itertools

import numpy as np
import pandas as pd
import pytest
import pyvinecopulib as pv
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxvine as jv
from jaxvine.data.dominance import sums_below_both
from jaxvine.data.non_monotone import MEASURES, Ranks, _limit_tail, chatterjee
from jaxvine.diagnostics import independence_test
from jaxvine.measures import chatterjee_xi, hoeffding_d

SEEDS = st.integers(0, 10_000)


def parabola(rows=200, noise=1.0):
    x, error = np.random.default_rng(0).normal(size=(2, rows))
    return np.c_[x, x**2 + noise * error]


def tied(seed, rows, levels, weighted):
    generator = np.random.default_rng(seed)
    x, y = generator.integers(levels, size=(2, rows))
    x[:4], y[:4] = [-1, -1, levels, levels], [-1, levels, levels, -1]
    return x, y, generator.uniform(0.5, 1.5, rows) if weighted else np.ones(rows)


@given(SEEDS, st.integers(4, 70), st.sampled_from([2, 5, 1000]))
def test_sums_below_are_those_of_a_double_loop(seed, rows, levels):
    *columns, weights = tied(seed, rows, levels, True)
    x, y = (np.unique(column, return_inverse=True)[1] for column in columns)
    expected = ((x < x[:, None]) & (y < y[:, None])) @ weights
    assert_allclose(sums_below_both(x, y, weights[None])[0], expected, atol=1e-12)


def test_hoeffding_is_that_of_wdm():
    x = parabola()
    assert_allclose(hoeffding_d(x)[0, 1], pv.utils.wdm(*x.T.copy(), "hoeffding"), rtol=1e-9)


@given(SEEDS, st.sampled_from([2, 4, 1000]), st.booleans())
def test_hoeffding_is_the_mean_over_all_sets_of_five_rows(seed, levels, weighted):
    x, y, weights = tied(seed, 8, levels, weighted)
    rows = np.array(list(itertools.permutations(range(8), 5))).T

    def mean(first, second):
        a, b = (np.sign(column[rows[0]] - column[rows[1:]]) / 2 for column in (first, second))
        kernel = (a[0] - a[1]) * (a[2] - a[3]) * (b[0] - b[1]) * (b[2] - b[3]) / 4
        return np.average(kernel, weights=weights[rows].prod(0))

    found = hoeffding_d(np.c_[x, y], weights=weights)[0, 1]
    assert_allclose(found, mean(x, y) / np.sqrt(mean(x, x) * mean(y, y)), atol=1e-10)


@given(SEEDS, st.integers(8, 50), st.sampled_from([2, 4, 1000]), st.booleans())
def test_cramer_von_mises_is_the_integral_of_the_squared_distance(seed, rows, levels, weighted):
    x, y, weights = tied(seed, rows, levels, weighted)
    p = weights / weights.sum()

    def steps(column):
        u = (1 + np.sign(column[:, None] - column)) / 2 @ p
        knots = np.unique(u)
        return u <= knots[:-1, None], np.diff(knots)

    def integral(first, second):
        (a, du), (b, dv) = steps(first), steps(second)
        return du @ (a * p @ b.T - np.outer(a @ p, b @ p)) ** 2 @ dv

    found = MEASURES["cramer_von_mises"].value(Ranks(x, weights), Ranks(y, weights))
    assert_allclose(found, integral(x, y) / np.sqrt(integral(x, x) * integral(y, y)), atol=1e-10)


@pytest.mark.parametrize("decimals", [0, 10])
def test_xi_and_its_p_value_are_scipys(decimals):
    x, y = parabola(noise=3).T
    y, ones = y.round(decimals), np.ones(len(x))
    expected = stats.chatterjeexi(x, y)
    value, error = chatterjee(Ranks(x, ones), Ranks(y, ones))
    assert_allclose([value, chatterjee_xi(np.c_[x, y])[0, 1]], expected.statistic)
    assert_allclose(stats.norm.sf(value / error), expected.pvalue, rtol=1e-8)


def test_xi_test_takes_the_better_direction():
    x = parabola(noise=3)
    both = stats.chatterjeexi(x.T, x.T[::-1], axis=1)
    for data in (x, x[:, ::-1]):
        found = independence_test(data, method="xi")
        assert_allclose(found.statistic, both.statistic.max())
        assert_allclose(found.p_value, 1 - (1 - both.pvalue.min()) ** 2)


def test_xi_does_not_read_the_order_of_tied_rows():
    x = np.c_[np.arange(600) % 2, np.arange(600)]
    assert abs(chatterjee_xi(x)[0, 1]) < 0.08


@pytest.mark.parametrize(("quantile", "p"), [(2.286, 0.1), (2.844, 0.05), (4.230, 0.01)])
def test_limit_has_the_quantiles_of_blum_kiefer_and_rosenblatt(quantile, p):
    # Their table is of pi^4 n B / 2, and n B has the mean 1/36.
    column = Ranks(np.arange(10), np.ones(10))
    found = _limit_tail(2 * quantile / np.pi**4 - 1 / 36, column, column, at_rows=True)
    assert found == pytest.approx(p, rel=0.01)


def test_on_a_two_by_two_table_cramer_von_mises_is_pearsons_test():
    x = np.random.default_rng(0).random((300, 2)) < [0.3, 0.6]
    table = stats.contingency.crosstab(*x.T).count
    statistic = stats.chi2_contingency(table, correction=False).statistic * 299 / 300
    found = independence_test(x, method="cramer_von_mises")
    assert_allclose(found.p_value, stats.chi2.sf(statistic, 1))


@pytest.mark.parametrize("name", list(MEASURES))
@pytest.mark.parametrize("case", ["plain", "ties", "zeros", "weights"])
def test_p_values_are_uniform_under_independence(name, case):
    generator, p_values = np.random.default_rng(0), []
    for x in generator.normal(size=(300, 2, 150)):
        x = {"ties": x.round(), "zeros": np.maximum(x, -0.2)}.get(case, x)
        weights = generator.exponential(size=150) if case == "weights" else np.ones(150)
        p_values.append(MEASURES[name].test(*(Ranks(column, weights) for column in x))[1])
    assert stats.kstest(p_values, "uniform").pvalue > 0.001
    assert 0.015 < np.mean(np.array(p_values) < 0.05) < 0.09


@pytest.mark.parametrize("name", list(MEASURES))
def test_a_parabola_is_seen_and_weights_can_undo_it(name):
    x = parabola(500)
    assert independence_test(x, method=name).p_value < 1e-6 < independence_test(x).p_value
    # Weights of 1 / density make a sample from any copula one from independence.
    u = np.random.default_rng(0).random((60_000, 2))
    density = np.where((u[:, 0] < 0.5) == (np.abs(u[:, 1] - 0.5) < 0.25), 1, 0.2)
    kept = np.random.default_rng(1).random(len(u)) < density
    plain, undone = (
        MEASURES[name].value(*(Ranks(column, weights) for column in u[kept].T))
        for weights in (np.ones(kept.sum()), 1 / density[kept])
    )
    assert abs(undone) < plain / 5


def test_names_and_bad_input():
    table = pd.DataFrame(parabola(noise=0), columns=["dose", "effect"])
    xi = chatterjee_xi(table)
    assert xi["dose", "effect"] > 0.95 > 0.4 > xi["effect", "dose"]
    assert hoeffding_d(table)["effect", "dose"] > 0.2
    with pytest.raises(ValueError, match="at least 6 rows"):
        hoeffding_d(table[:5])
    with pytest.raises(ValueError, match=r"method must be one of .*'hoeffding'"):
        jv.diagnostics.independence_test(table, method="kendall")
    lonely = np.c_[np.arange(30) == 3, np.arange(30)]
    assert independence_test(lonely, method="hoeffding").p_value == 1
