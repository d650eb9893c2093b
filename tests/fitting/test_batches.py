"""Fits of many samples share each run of a tape, and the host's sandwich may use tapes too."""

from unittest import mock

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvine as jv
from jaxvine.fitting import vine as vine_fitting
from jaxvine.fitting.result import inference_of
from jaxvine.kernels.cpu.machine import CpuMachine
from tests.references.peers import peer_vine
from tests.vine.test_paths import VINE

U = jv.pseudo_observations(peer_vine(VINE).sample(200, seeds=[1]))


@pytest.mark.parametrize("kind", ["nonparametric_bootstrap", "parametric_bootstrap"])
@pytest.mark.parametrize(
    "options", [{}, {"frozen": [False, True, False]}, {"method": "sequential"}, {"method": "itau"}]
)
def test_a_batch_gives_the_fits_of_its_samples_in_few_runs(options, kind, monkeypatch):
    def errors_and_runs():
        result = jv.fit(VINE, U, **options)
        with mock.patch.object(CpuMachine, "run", autospec=True, side_effect=CpuMachine.run) as run:
            errors = result.std_errors(kind, repetitions=20)
        return errors, sum(call.args[1].summed > 0 for call in run.mock_calls)

    together = errors_and_runs()
    monkeypatch.setattr(vine_fitting, "_BATCH_ENTRIES", 0)
    alone = errors_and_runs()
    assert_allclose(together[0], alone[0], rtol=1e-7)
    assert 0 < 8 * together[1] < alone[1]


def test_tied_degrees_of_freedom_in_a_batch(monkeypatch):
    vine = jv.VineCopula.from_correlation(np.eye(3) / 2 + 0.5, df=4.0)
    u = np.asarray(vine.sample(jax.random.key(0), 300))
    together = jv.fit(vine, u, tie_df=True).covariance("bootstrap", repetitions=6)
    monkeypatch.setattr(vine_fitting, "_BATCH_ENTRIES", 0)
    assert_allclose(
        together, jv.fit(vine, u, tie_df=True).covariance("bootstrap", repetitions=6), 1e-6
    )


def test_a_sample_that_cannot_be_fitted_costs_no_other():
    inference = inference_of(jv.fit(VINE, U))
    equal = inference.data.with_values(U[:, [0, 0, 2]])
    first, second, third = inference.refits([inference.data, equal, inference.data])
    assert second is None
    assert_allclose(
        [first.model.parameters, third.model.parameters], [inference.estimates] * 2, 1e-6
    )


@pytest.mark.parametrize("method", ["mle", "sequential"])
@pytest.mark.parametrize("kind", ["sandwich", "ranks"])
def test_tapes_and_expansions_give_one_sandwich(method, kind, monkeypatch):
    pairs = [[*VINE.pairs[0], jv.Independence()], [jv.Frank(2.0), jv.Independence()]]
    vine = jv.VineCopula(jv.VineStructure.dvine([1, 0, 2, 3]), pairs)
    u = jv.pseudo_observations(peer_vine(vine).sample(200, seeds=[2]).round(2))
    expected = jv.fit(vine, u, method=method).covariance(kind)
    monkeypatch.setattr(vine_fitting, "_TAPED_SCORES", 0)
    monkeypatch.setattr(vine_fitting.VineLikelihood, "expansions", None)
    assert_allclose(jv.fit(vine, u, method=method).covariance(kind), expected, 1e-9, 1e-14)


def test_processes_on_either_route_add_up_the_same_bread(monkeypatch):
    data, added = inference_of(jv.fit(VINE, U)).data, []
    likelihood = vine_fitting.VineLikelihood(VINE, data, np.zeros(3, bool))
    monkeypatch.setattr(type(data), "total", lambda _, own: added.append(own) or own)
    monkeypatch.setattr(vine_fitting, "_TAPED_SCORES", 0)
    likelihood.equations()
    likelihood.taped_equations(stepwise=False, hessian=None, with_slopes=False)
    by_expansions, by_tapes = added
    assert_allclose(by_tapes, by_expansions, rtol=1e-10, atol=1e-10)


@pytest.mark.slow
def test_maximize_under_vmap_calls_each_tape_once_for_all_samples():
    fit_all = jax.jit(jax.vmap(lambda u: jv.ml.maximize(VINE, u).model.parameters))
    samples = np.stack([U[:100], U[100:]])
    calls = [x for x in fit_all.lower(samples).as_text().splitlines() if "call @jaxvine_" in x]
    assert calls and all("tensor<2x3x100xf64>" in call for call in calls)
    assert_allclose(fit_all(samples), [jv.fit(VINE, u).model.parameters for u in samples], 1e-4)
