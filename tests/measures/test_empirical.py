import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxvine as jv
from jaxvine import measures
from jaxvine.measures import empirical
from tests.references.peers import R, r_data

MATRICES = [
    measures.kendall_tau,
    measures.spearman_rho,
    measures.blomqvist_beta,
    lambda data, **options: measures.tail_dependence(data, **options).lower,
    lambda data, **options: measures.exceedance_tau(data, **options).upper,
]


def test_tau_and_beta_matrices_equal_those_of_r():
    for data in (r_data(), jv.datasets.fx_returns()[R["columns"]]):
        assert_allclose(measures.kendall_tau(data), R["kendall_tau"], atol=1e-12)
        assert_allclose(measures.blomqvist_beta(data), R["blomqvist_beta"], atol=1e-12)


@given(st.integers(0, 10**6), st.integers(2, 50))
def test_rank_correlations_with_ties_equal_scipys(seed, values):
    x = np.random.default_rng(seed).integers(values, size=(60, 3))
    assert_allclose(measures.spearman_rho(x), stats.spearmanr(x).statistic, atol=1e-12)
    assert_allclose(measures.kendall_tau(x)[2, 0], stats.kendalltau(*x.T[::2])[0], atol=1e-12)


def test_matrices_have_names_on_both_axes():
    tau = measures.kendall_tau(pd.DataFrame(r_data()[:, :3].values, columns=["<i>", "b", "c"]))
    assert tau["<i>", "b"] == tau[0, 1] == tau.to_pandas().loc["b", "<i>"]
    assert ["b", "0.274", "1.000", "0.127"] in [line.split() for line in repr(tau).splitlines()]
    assert "&lt;i&gt;" in tau._repr_html_() and "<i>" not in tau._repr_html_()
    with pytest.raises(ValueError, match="no column 'z'"):
        tau["z", "b"]


@pytest.mark.parametrize("measure", MATRICES)
def test_zero_weights_and_missing_values_drop_rows(measure):
    x = np.array(r_data()[:, :3])
    kept = np.arange(len(x)) % 3 > 0
    assert_allclose(measure(x, weights=7.0 * kept), measure(x[kept]))
    x[~kept, 1] = np.nan
    assert_allclose(measure(x, missing="drop"), measure(x[kept]))
    with pytest.raises(ValueError, match=r"missing values.*column 1"):
        measure(x)
    assert_array_equal(measure(x[kept, :1]), [[1]])


@pytest.mark.parametrize("measure", MATRICES)
def test_whole_weights_repeat_rows(measure):
    x = np.array(r_data()[:, :3])
    weights = 1 + 3 * (x[:, 0] > x[:, 1])
    repeated = measure(np.repeat(x, weights, 0))
    # A tail's border is a rank over n + 1, and n differs, so one row may change sides.
    tolerance = 0.02 if measure in MATRICES[3:] else 1e-12
    assert_allclose(measure(x, weights=weights), repeated, atol=tolerance)
    assert np.abs(measure(x) - repeated).max() > 0.04


def test_bad_data_is_named():
    with pytest.raises(ValueError, match="column 'b' of data is constant"):
        measures.kendall_tau(jv.Table([[1, 5], [2, 5]], ["a", "b"]))
    with pytest.raises(ValueError, match="at least 2 usable rows"):
        measures.spearman_rho([[1, 2]])
    with pytest.raises(ValueError, match=r"data must have shape \(rows, dim\)"):
        measures.spearman_rho([1, 2, 3])
    with pytest.raises(ValueError, match="threshold must lie"):
        measures.tail_dependence(r_data(), threshold=0.95)
    with pytest.raises(ValueError, match="no row in a tail of column 'USD'"):
        measures.tail_dependence(r_data(), threshold=1e-5)


def test_tail_measures_follow_their_definitions():
    u = np.array(r_data()[:, :2])
    low, high = (u <= 0.2).all(1), (u > 0.8).all(1)
    lower, upper = measures.exceedance_tau(u)
    assert_allclose(lower[0, 1], stats.kendalltau(*u[low].T)[0])
    assert_allclose(upper[0, 1], stats.kendalltau(*u[high].T)[0])
    lower, upper = measures.tail_dependence(u, threshold=0.2)
    assert_allclose([lower[0, 1], upper[0, 1]], [low.sum() / 256, high.sum() / 256])
    with pytest.warns(jv.FitWarning, match="column 0 with column 1.*fewer than two rows"):
        assert np.isnan(measures.exceedance_tau(u[:, [0, 0]] * [1, -1]).lower[0, 1])


@given(st.integers(0, 10**6), st.integers(1, 200), st.integers(1, 4), st.booleans())
def test_counts_equal_the_double_loop(seed, count, dim, strict):
    rows, points = np.random.default_rng(seed).integers(6, size=(2, count, dim))
    below = rows < points[:, None] if strict else rows <= points[:, None]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(empirical, "_ROWS_AT_ONCE", 130)
        found = empirical.count_below(rows, points, strict=strict)
    assert_array_equal(found, below.all(2).sum(1))


def test_empirical_copula_matches_points_by_name():
    data = r_data()[["USD", "JPY"]]
    expected = np.mean((data["USD"] <= 0.3) & (data["JPY"] <= 0.8))
    assert measures.empirical_copula(data, jv.Table([[0.8, 0.3]], ["JPY", "USD"])) == [expected]
    assert measures.empirical_copula(data, [0.3, 0.8]).shape == ()
    with pytest.raises(ValueError, match=r"points must lie in \[0, 1\]"):
        measures.empirical_copula(data, [0.3, 8])


def test_discrete_columns_count_as_ties():
    x = np.random.default_rng(0).poisson(2, (100, 1)) + [0, 1] * np.arange(100)[:, None] // 30
    cells = jv.pseudo_observations(jv.Table(x, ["a", "b"]), discrete=["a", "b"])
    assert_allclose(measures.kendall_tau(cells)["a", "b"], stats.kendalltau(*x.T)[0])
