"""Gaps in copula data, against Gaussian and t closed forms and against quadrature."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit, logit

import jaxvine as jv
from jaxvine.data.cells import Cells
from jaxvine.numerics import importance

KEY = jax.random.key(0)
FACTORS = np.array([[0.9, 0.1], [0.8, -0.4], [-0.6, 0.5], [0.3, 0.8], [0.7, 0.6]])
R = FACTORS @ FACTORS.T + np.diag(1 - (FACTORS**2).sum(1))
GAUSSIAN = jv.VineCopula.from_correlation(R, names=list("abcde"))
STRONG = jv.VineCopula(
    jv.VineStructure.dvine(range(4)),
    [
        [jv.Clayton(8.0), jv.Gumbel(4.0), jv.Clayton(5.0, rotation=90)],
        [jv.Joe(2.0), jv.Frank(3.0)],
        [jv.StudentT(0.3, 3.0)],
    ],
)


def masked(vine, rows, share):
    u = np.array(vine.sample(jax.random.key(1), rows), np.float64)
    return np.where(np.random.default_rng(0).random(u.shape) < share, np.nan, u)


def conditional(row):
    """The mean and covariance of the gaps of a normal row, and its squared Mahalanobis length."""
    gap = np.isnan(row)
    precision = np.linalg.inv(R[np.ix_(~gap, ~gap)])
    slopes = R[np.ix_(gap, ~gap)] @ precision
    covariance = R[np.ix_(gap, gap)] - slopes @ R[np.ix_(~gap, gap)]
    return slopes @ row[~gap], covariance, row[~gap] @ precision @ row[~gap]


def test_gaussian_draws_of_every_pattern_are_independent_and_follow_the_closed_form():
    u = masked(GAUSSIAN, 600, 0.5)
    assert len(np.unique(np.isnan(u), axis=0)) == 32
    draws, white = stats.norm.ppf(GAUSSIAN.impute(KEY, u, 20)), []
    for k, row in enumerate(stats.norm.ppf(u)):
        mean, covariance, _ = conditional(row)
        residuals = (draws[:, k, np.isnan(row)] - mean).T
        white.append(np.linalg.solve(np.linalg.cholesky(covariance), residuals))
    white = np.concatenate(white)
    assert stats.kstest(white.ravel(), "norm").pvalue > 0.01
    assert white.var() == pytest.approx(1, abs=0.03)
    assert abs(np.mean(white[:, 1:] * white[:, :-1])) < 0.02
    assert abs(np.mean(white[1:] * white[:-1])) < 0.02


@pytest.mark.parametrize("df", [None, 3.0])
def test_the_density_of_the_observed_part_is_that_of_the_smaller_elliptical_copula(df):
    vine = jv.VineCopula.from_correlation(R, df)
    u, expected = masked(vine, 200, 0.4), []
    margin = stats.norm() if df is None else stats.t(df)
    for row in margin.ppf(u):
        seen = ~np.isnan(row)
        if seen.sum() < 2:
            expected.append(0)
            continue
        inner = R[np.ix_(seen, seen)]
        law = (
            stats.multivariate_t(None, inner, df) if df else stats.multivariate_normal(None, inner)
        )
        expected.append(law.logpdf(row[seen]) - margin.logpdf(row[seen]).sum())
    found, complete = np.asarray(vine.log_prob(u, missing="marginalize")), ~np.isnan(u).any(1)
    assert np.abs(found - expected).max() < 0.012 and np.std(found - expected) < 0.003
    assert_allclose(found[complete], vine.log_prob(u[complete]), atol=1e-12)
    assert_allclose(vine.log_prob(u[::-7], missing="marginalize"), found[::-7], atol=1e-9)


def test_both_modes_of_a_t_copula_are_found():
    df, rho, given = 1.5, 0.3, 1e-4
    vine = jv.VineCopula.from_correlation([[1, rho], [rho, 1]], df)
    draws, x = vine.impute(KEY, [given, np.nan], 5000)[:, 1], stats.t.ppf(given, df)
    law = stats.t(df + 1, rho * x, np.sqrt((df + x**2) * (1 - rho**2) / (df + 1)))
    assert np.mean(draws > 0.99) > 0.2 and np.mean(draws < 0.01) > 0.5
    assert stats.kstest(stats.t.ppf(draws, df), law.cdf).pvalue > 0.01


@pytest.mark.parametrize(
    "row", [[0.02, np.nan, np.nan, 0.9], [np.nan, 0.97, np.nan, 0.2], [np.nan, np.nan, 0.3, 0.6]]
)
def test_a_strongly_dependent_vine_agrees_with_quadrature(row):
    edges, gaps = np.linspace(-12, 12, 801), np.flatnonzero(np.isnan(row))
    nodes = expit((edges[1:] + edges[:-1]) / 2)
    points = np.tile(row, (800, 800, 1))
    points[..., gaps] = np.stack(np.meshgrid(nodes, nodes, indexing="ij"), -1)
    widths = nodes * (1 - nodes) * 0.03
    mass = np.exp(STRONG.log_prob(points)) * np.outer(widths, widths)
    found = STRONG.log_prob(row, missing="marginalize")
    assert found.shape == () and found == pytest.approx(np.log(mass.sum()), abs=0.01)
    for axis, draws in enumerate(logit(STRONG.impute(KEY, row, 4000)[:, gaps]).T):
        cdf = np.append(0, np.cumsum(mass.sum(1 - axis))) / mass.sum()
        assert stats.kstest(np.interp(draws, edges, cdf), "uniform").pvalue > 0.005


def test_completed_rows_follow_the_vine():
    uniform = np.asarray(STRONG.rosenblatt(STRONG.impute(KEY, masked(STRONG, 4000, 0.6))))
    assert min(stats.kstest(column, "uniform").pvalue for column in uniform.T) > 0.005
    assert np.abs(np.corrcoef(uniform.T) - np.eye(4)).max() < 0.05


def test_each_row_can_have_its_own_parameters():
    rho = np.array([-0.95, 0.0, 0.9])
    vine = jv.VineCopula(jv.VineStructure.dvine([0, 1]), [[jv.Gaussian(rho)]])
    draws = stats.norm.ppf(vine.impute(KEY, [[stats.norm.cdf(2), np.nan]] * 3, 3000)[..., 1])
    assert stats.kstest(((draws - 2 * rho) / np.sqrt(1 - rho**2)).ravel(), "norm").pvalue > 0.01
    with pytest.raises(ValueError, match=r"one for each row; got the batch shape \(3,\)"):
        vine.impute(KEY, [[0.5, np.nan]] * 4)


def test_a_table_keeps_its_columns_and_its_digits_in_float32():
    table = pd.DataFrame(masked(GAUSSIAN, 30, 0.3), range(5, 35), list("abcde"))
    table = table[list("edcba")].assign(other="text")
    with jax.enable_x64(False):
        found = GAUSSIAN.impute(KEY, table)
        assert GAUSSIAN.log_prob(table, missing="marginalize").dtype == np.float32
    pd.testing.assert_frame_equal(found.where(table.notna()), table, check_exact=True)
    assert_array_equal(found[list("abcde")], GAUSSIAN.impute(KEY, table, 1)[0])
    assert not found.equals(GAUSSIAN.impute(jax.random.key(1), table))


def test_a_gap_among_cells_becomes_one_of_the_columns_cells():
    steps = np.array([0, 0.3, 0.8, 1])
    upper = np.array([[0.3, 0.5], [0.8, 0.5], [1, 0.5], [np.nan, 0.9]])
    lower = np.array([[0, 0.5], [0.3, 0.5], [0.8, 0.5], [np.nan, 0.9]])
    vine = jv.VineCopula.from_correlation([[1, 0.6], [0.6, 1]])
    found = vine.impute(KEY, Cells(upper, lower, [True, False]), 4000)
    assert_array_equal(found.lower[7, :3], lower[:3])
    expected = np.diff(stats.norm.cdf(stats.norm.ppf(steps), 0.6 * stats.norm.ppf(0.9), 0.8))
    is_level = np.isclose(found.upper[:, 3, :1], steps[1:])
    assert_array_equal(is_level, np.isclose(found.lower[:, 3, :1], steps[:-1]))
    assert_allclose(is_level.mean(0), expected, atol=0.025)


def test_a_censored_value_is_conditioned_on_as_a_range():
    u = np.array([[0.9, 0.4, np.nan]])
    vine = jv.VineCopula.from_correlation(R[:3, :3], structure=jv.VineStructure.cvine([1, 0, 2]))
    found = vine.log_prob(u, censored={0: [1]}, missing="marginalize")
    mean, scale = R[0, 1] * stats.norm.ppf(0.4), np.sqrt(1 - R[0, 1] ** 2)
    assert_allclose(
        found, stats.norm.logsf(stats.norm.ppf(0.9), mean, scale) - np.log(0.1), atol=5e-3
    )


def test_chains_that_are_too_short_and_rough_integrals_are_reported(monkeypatch):
    monkeypatch.setattr(importance, "_MOST_STEPS", 1)
    monkeypatch.setattr(importance, "_ADAPTATION", (8,))
    monkeypatch.setattr(importance, "_INTEGRATION", (2,))
    u = masked(STRONG, 100, 0.5)
    with pytest.warns(jv.FitWarning, match="poorly mixed"):
        STRONG.impute(KEY, u)
    with pytest.warns(jv.FitWarning, match="has a standard error of"):
        STRONG.log_prob(u, missing="marginalize")


def test_bad_input():
    u = masked(GAUSSIAN, 5, 0.3)
    with pytest.raises(ValueError, match="missing must be 'raise' or 'marginalize'; got 'drop'"):
        GAUSSIAN.log_prob(u, missing="drop")
    with pytest.raises(ValueError, match=r"column 'b' has 1\.5 in row 0"):
        GAUSSIAN.impute(KEY, [np.nan, 1.5, 0.5, 0.5, 0.5])
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 5\)"):
        GAUSSIAN.impute(KEY, u[:, :4])
    with pytest.raises(TypeError, match="one random key"):
        GAUSSIAN.impute(0, u)
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda u: GAUSSIAN.log_prob(u, missing="marginalize"))(u)
