from functools import cache

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxvine as jv
from jaxvine.dynamics import TimeVaryingVine
from jaxvine.models.dynamics.edgewise import TauRange
from tests.ml.cases import (
    KEY,
    MIXED,
    PATH,
    ROWS,
    VINE,
    assert_recovers,
    assert_survives_storage,
    data,
)
from tests.references.peers import peer_pair, peer_vine

TRUTH = TimeVaryingVine(VINE, share=0.7, decay=0.9)


@cache
def series():
    return np.asarray(TRUTH.sample(KEY, ROWS))


def test_share_zero_is_the_static_vine():
    assert_allclose(
        TimeVaryingVine(VINE, share=0).log_prob(data()), VINE.log_prob(data()), atol=1e-11
    )


@pytest.mark.slow
def test_a_gaussian_edge_follows_engles_recursion():
    a, b, target = 0.7 * (1 - 0.9), 0.9, np.array([[1, 0.6], [0.6, 1]])
    q, expected = target, []
    for z in stats.norm.ppf(series()[:, :2]):
        expected.append(q[0, 1] / np.sqrt(q[0, 0] * q[1, 1]))
        q = (1 - a - b) * target + a * np.outer(z, z) + b * q
    assert_allclose(TRUTH.filter(series()).parameters[:, 0], expected, atol=1e-11)
    assert_allclose(TRUTH.forecast(series()).parameters[0], q[0, 1] / np.sqrt(q[0, 0] * q[1, 1]))


@pytest.mark.slow
def test_the_likelihood_is_pyvinecopulibs_at_the_filtered_parameters():
    model, u = TimeVaryingVine(MIXED, share=[0.8, 0.0, 0.9], decay=0.8), np.asfortranarray(data())
    rows, taus = np.asfortranarray(model.filter(u).parameters), np.asarray(model.tau(u))
    assert_allclose(model.log_prob(u), np.log(peer_vine(MIXED).pdf(u, parameters=rows)), atol=1e-7)
    franks = [peer_pair(jv.Frank(theta)).tau for theta in rows[:50, 0]]
    assert_allclose(taus[:50, 0], franks, atol=1e-8)
    assert_allclose(taus[:, 1:], [-1, 1] * rows[:, 1:] / (rows[:, 1:] + 2), atol=1e-12)
    assert np.ptp(taus[:, 1]) == 0 and taus[:, 2].min() >= 0 and np.ptp(taus[:, 2]) > 0.3


def test_a_row_cannot_see_itself_or_the_future():
    changed = np.where(np.arange(ROWS)[:, None] >= 100, data(), series())
    before, after = (np.asarray(TRUTH.tau(u)) for u in (series(), changed))
    assert (before[:101] == after[:101]).all() and (before[101] != after[101]).all()


@pytest.mark.slow
def test_parameters_are_recovered():
    result = jv.fit(TimeVaryingVine(VINE.with_parameters([0.1, 0.5, 0.0])), series())
    assert_recovers(result, TRUTH)
    assert result.loglik == pytest.approx(float(result.model.log_prob(series()).sum()))


def test_a_start_with_the_wrong_memory_does_not_end_at_the_static_vine():
    """Dependence here keeps its sign for four rows, so only a short memory helps."""
    z = stats.norm.ppf(data())
    flips = np.where(np.arange(ROWS) % 8 < 4, 1, -1)
    u = stats.norm.cdf(z * np.c_[flips, np.ones(ROWS), flips])
    start = TimeVaryingVine(VINE, share=0.0, decay=0.97)
    stuck, free = jv.fit(start, u, frozen="decay"), jv.fit(start, u)
    assert stuck.model.share == 0 and free.model.share > 0 and free.loglik > stuck.loglik + 2


def test_without_dynamics_the_decay_gets_no_standard_error():
    result = jv.fit(TimeVaryingVine(VINE, share=0), data(), frozen="share")
    assert result.loglik == pytest.approx(jv.fit(VINE, data()).loglik, abs=1e-6)
    with pytest.warns(jv.FitWarning, match="Without effect.*decay"):
        errors = result.std_errors()
    assert np.isfinite(errors[:4]).all() and np.isnan(errors[4])


@pytest.mark.slow
def test_paths_continue_their_history():
    history = np.vstack([series()[3:], [[0.99, 0.01, 0.5]] * 3])
    paths = stats.norm.ppf(TRUTH.sample(KEY, (4000, 2), history=history))
    expected = float(TRUTH.forecast(history).parameters[0])
    assert expected < 0
    assert np.corrcoef(paths[:, 0].T)[0, 1] == pytest.approx(expected, abs=0.05)


def test_the_rates_of_an_independent_edge_are_not_estimated():
    vine = jv.VineCopula(PATH, [[jv.Frank(-2.0), jv.Independence()]], list("abc"))
    model = TimeVaryingVine(vine, share=[0.2, 0.5])
    assert np.array(model.parameter_names)[model.unused_parameters()].tolist() == ["share[b,c]"]


@given(st.floats(-1, 1), st.floats(0, 0.3))
def test_tau_is_bent_into_the_familys_range(tau, centre):
    reach = TauRange(np.float64(centre), np.float64(0), np.float64(0.3))
    assert 0 <= reach.admit(np.float64(tau)) <= 0.3
    assert float(reach.admit(np.float64(centre))) == pytest.approx(centre, abs=1e-15)


def test_corners_give_finite_values():
    u = np.resize([[0, 0, 1], [1, 1, 1], [0, 1, 0.5], [0.5, 0.5, 0.5]], (ROWS, 3))
    assert np.isfinite(TRUTH.log_prob(u)).all()


def test_any_unconstrained_step_is_valid_and_the_model_can_be_stored(tmp_path):
    raw = jv.unconstrain(TRUTH)
    assert_allclose(jv.constrain(raw).parameters, TRUTH.parameters, rtol=1e-12)
    moved = jv.constrain(jax.tree.map(lambda x: x + 1e3, raw))
    assert 0.999 < TRUTH.with_parameters(moved.parameters).share < 1
    assert_survives_storage(TRUTH, tmp_path)


def test_models_without_parameters():
    model = TimeVaryingVine(VINE.truncate(0))
    result = jv.fit(model, model.sample(KEY, 20))
    assert result.aic == 0 and "frozen" in result.summary()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TimeVaryingVine(VINE, share=1.0), r"share must lie in \[0, 1\)"),
        (lambda: TimeVaryingVine(VINE, decay=[0.5, -1, 0.5]), r"decay\[1,2\] must lie"),
        (lambda: TimeVaryingVine(VINE, decay=[0.5]), "each of the 3 edges"),
        (lambda: TRUTH.log_prob(data() + 1), "pseudo_observations"),
        (lambda: TRUTH.forecast(np.zeros((0, 3))), r"shape \(steps, 3\)"),
        (lambda: TRUTH.sample(KEY, ()), "number of steps"),
        (lambda: jv.fit(TRUTH, data()[:1]), "at least 2"),
        (lambda: jv.fit(TRUTH, data(), weights=np.zeros(ROWS)), "weights must be positive"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_kernel_edge_keeps_its_own_tau():
    u = series()[:, :2]
    kernel = jv.KernelCopula.from_data(u, size=8)
    assert_allclose(TimeVaryingVine(kernel).tau(u[:5]), np.full((5, 1), kernel.tau()))
    assert kernel.tau() > 0.2
