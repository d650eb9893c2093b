import itertools
from functools import cache

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxvine as jv
from jaxvine.dynamics import RegimeSwitchingVine
from jaxvine.models.dynamics import markov
from tests.ml.cases import KEY, ROWS, VINE, assert_recovers, assert_survives_storage, data
from tests.references.peers import peer_pair

CALM, STORM = VINE.with_parameters([0.2, 0.1, 0.0]), VINE.with_parameters([0.85, 0.8, 0.5])
TRUTH = RegimeSwitchingVine([CALM, STORM], [[0.98, 0.02], [0.05, 0.95]])


@cache
def series():
    return jax.device_get(TRUTH.sample_with_regimes(KEY, ROWS))


@pytest.mark.parametrize(
    "model",
    [RegimeSwitchingVine([VINE, VINE]), RegimeSwitchingVine([VINE, STORM], [[1, 0], [1, 0]])],
    ids=["equal regimes", "absorbing regime"],
)
def test_without_switching_it_is_the_static_vine(model):
    assert_allclose(model.log_prob(data()), VINE.log_prob(data()), atol=1e-12)


@pytest.mark.slow
def test_the_forward_and_backward_passes_equal_a_sum_over_all_paths():
    pairs = [jv.Frank(-4.0), jv.Frank(6.0), jv.Independence()]
    matrix = np.array([[0.7, 0.3, 0.0], [0.1, 0.5, 0.4], [0.3, 0.1, 0.6]])
    model, u = RegimeSwitchingVine(pairs, matrix), np.asfortranarray(data()[:5, :2])
    density = np.stack([peer_pair(pair).pdf(u) for pair in pairs], 1)
    paths = np.array(list(itertools.product(range(3), repeat=5)))
    start = np.linalg.matrix_power(matrix, 500)[0]
    prior = start[paths[:, 0]] * matrix[paths[:, :-1], paths[:, 1:]].prod(1)
    seen = np.cumprod(np.c_[prior, density[np.arange(5), paths]], 1)
    assert_allclose(np.cumsum(model.log_prob(u)), np.log(seen[:, 1:].sum(0)), atol=1e-12)
    kinds = {"smoothed": seen[:, -1:], "filtered": seen[:, 1:], "predicted": seen[:, :-1]}
    for kind, weight in kinds.items():
        expected = np.sum(weight[..., None] * np.eye(3)[paths], 0) / weight.sum(0)[:, None]
        assert_allclose(model.probabilities(u, kind=kind), expected, atol=1e-12)


@pytest.mark.slow
def test_parameters_and_regimes_are_recovered_from_equal_regimes():
    u, regimes = series()
    result = jv.fit(RegimeSwitchingVine([VINE, VINE]), u)
    assert_recovers(result, TRUTH)
    assert np.mean(np.argmax(result.model.probabilities(u), 1) == regimes) > 0.95
    assert "rho[0,1; regime 1]" in result.summary()


def test_a_saddle_is_not_called_a_maximum(monkeypatch):
    monkeypatch.setattr(RegimeSwitchingVine, "starting_values", lambda model: model.parameters)
    static = jv.fit(VINE, series()[0]).model
    with pytest.warns(jv.FitWarning, match="saddle"):
        result = jv.fit(RegimeSwitchingVine([static, static]), series()[0], frozen="stay")
    assert not result.converged


@pytest.mark.slow
def test_forecasts_and_paths_follow_the_regime_of_the_history():
    model = RegimeSwitchingVine([jv.Frank(-20.0), jv.Frank(20.0)], [[0.9, 0.1], [0.2, 0.8]])
    history, point = [[0.1, 0.1], [0.9, 0.9]], [0.3, 0.4]
    forecast = model.forecast(history)
    assert_allclose(forecast.probabilities, [0.2, 0.8], atol=1e-6)
    densities = [peer_pair(vine.pairs[0][0]).pdf(np.array([point]))[0] for vine in model.vines]
    assert_allclose(forecast.log_prob(point), np.log(np.dot([0.2, 0.8], densities)), atol=1e-5)
    paths, regimes = model.sample_with_regimes(KEY, (4000, 2), history=history)
    assert_allclose(np.mean(regimes, 0), [0.8, 0.66], atol=0.03)
    expected = 0.6 * 0.9579  # Spearman's rho of Frank(20)
    for draws in (paths[:, 0], forecast.sample(KEY, 4000)):
        assert stats.spearmanr(draws).statistic == pytest.approx(expected, abs=0.05)


def test_an_impossible_regime_does_not_underflow_the_others():
    log_densities = np.array([[-2000.0, 5], [-1, 3000]])
    values = markov.forward_filter(np.array([[1.0, 0], [1, 0]]), log_densities)[0]
    assert_allclose(values, [-2000, -1])


@given(st.lists(st.floats(1e-6, 1), min_size=16, max_size=16))
def test_the_transition_matrix_survives_its_coding(entries):
    matrix = np.reshape(entries, (4, 4)) / np.reshape(entries, (4, 4)).sum(1, keepdims=True)
    assert_allclose(RegimeSwitchingVine([VINE] * 4, matrix).transition, matrix, atol=1e-14)


def test_storage_and_unconstrained_steps(tmp_path):
    assert_survives_storage(TRUTH, tmp_path)
    moved = jv.constrain(jax.tree.map(lambda x: x - 5, jv.unconstrain(TRUTH)))
    assert_allclose(moved.transition.sum(1), 1)
    assert moved.transition.min() > 0 and moved.vines[0].parameters.min() > -1


@pytest.mark.parametrize(
    ("vines", "transition", "message"),
    [
        ([VINE, jv.Frank(1.0)], None, r"vines\[1\] has 2"),
        ([VINE, VINE], [[0.5, 0.5]], r"shape \(2, 2\)"),
        ([VINE, VINE], [[0.5, 0.5], [0.5, 0.6]], "Row 1 of transition"),
        ([VINE, VINE], np.eye(2), "one stationary distribution"),
    ],
)
def test_bad_arguments_are_named(vines, transition, message):
    with pytest.raises(ValueError, match=message):
        RegimeSwitchingVine(vines, transition)
