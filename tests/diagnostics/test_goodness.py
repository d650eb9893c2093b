import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxvine as jv
from benchmarks.power import rejection_rates, vine_of
from jaxvine.diagnostics import goodness, goodness_of_fit
from jaxvine.diagnostics.bootstrap import parametric_bootstrap
from jaxvine.fitting.inference import Inference
from tests.references.differences import central_difference
from tests.references.peers import peer_pair, peer_vine

KEY = jax.random.key(0)
ROWS = 250


@pytest.fixture(scope="module")
def wrong():
    u = peer_vine(vine_of(jv.Clayton)).sample(ROWS, seeds=[1])
    return jv.fit(vine_of(jv.Gaussian), jv.pseudo_observations(u), method="sequential")


@pytest.mark.slow
def test_size_and_power_in_a_short_study():
    gaussian, clayton = vine_of(jv.Gaussian), vine_of(jv.Clayton)
    size = rejection_rates(gaussian, gaussian, 100, ROWS)
    assert len(size) == 5 and max(size.values()) <= 0.15 and np.mean(list(size.values())) > 0.02
    power = rejection_rates(clayton, gaussian, 30, ROWS)
    assert min(power.values()) > 0.3 and min(power["empirical_copula"], power["kendall"]) > 0.8


def test_statistics_follow_from_the_peers_scores_and_transform(wrong):
    vine, u = wrong.model, wrong._inference.data.values
    found = goodness_of_fit(KEY, wrong, repetitions=1)

    def scores(flat):
        return peer_vine(vine.with_parameters(flat)).scores(u, step_wise=False)

    bread = -central_difference(lambda flat: scores(flat).sum(0), vine.parameters)
    ratio = np.linalg.solve(bread, scores(vine.parameters).T @ scores(vine.parameters))
    excess = ratio - np.eye(3)
    assert_allclose(found["white"].statistic, ROWS * np.trace(excess @ excess), rtol=1e-5)
    assert_allclose(found["information_ratio"].statistic, np.trace(ratio) / 3, 1e-5)
    sums = np.sum(stats.norm.ppf(peer_vine(vine).rosenblatt(u)) ** 2, 1)
    known = {"df": 3, "loc": 0, "scale": 1}
    expected = stats.goodness_of_fit(stats.chi2, sums, known_params=known, n_mc_samples=2)
    assert_allclose(found["rosenblatt"].statistic, expected.statistic, rtol=1e-6)


def test_simulated_distances_approach_the_closed_forms(monkeypatch):
    monkeypatch.setattr(goodness, "_REFERENCE_SAMPLES", 200)
    u = jv.pseudo_observations(peer_pair(jv.Clayton(3.0, rotation=180)).sample(1000, seeds=[1]))
    result = jv.fit(jv.Clayton(1.0), u, frozen=["theta"])
    found = goodness_of_fit(KEY, result, repetitions=1)
    assert list(found) == ["rosenblatt", "empirical_copula", "kendall"]
    empirical = (u <= u[:, None]).all(2).mean(1)
    # The empirical margins count rank / n where a pseudo-observation is rank / (n + 1).
    distance = np.sum((empirical - peer_pair(result.model).cdf(np.minimum(u * 1.001, 1))) ** 2)
    assert_allclose(found["empirical_copula"].statistic, distance, rtol=0.03)
    v = 1 - np.sqrt(1 - np.linspace(0, 1, 1001))  # quantiles of K(v) = 2 v - v^2
    gap = np.mean((u < u[:, None]).all(2).sum(1) / 999 <= v[:, None], 1) - (2 * v - v**2)
    assert_allclose(found["kendall"].statistic, 1000 * np.mean(gap**2), rtol=0.05)


@pytest.mark.slow
def test_it_is_seeded_shows_progress_and_prints(wrong, capsys):
    found = goodness_of_fit(KEY, wrong, repetitions=19, progress=True)
    assert "Bootstrap" in capsys.readouterr().err
    alone = goodness_of_fit(KEY, wrong, tests="kendall", repetitions=19)["kendall"]
    assert_array_equal(alone.replicates, found["kendall"].replicates)
    other = goodness_of_fit(jax.random.key(1), wrong, tests=["kendall"], repetitions=1)
    assert other["kendall"].replicates[0] not in alone.replicates
    assert ["kendall", f"{alone.statistic:.4f}", "0.0500"] in map(
        str.split, str(found).splitlines()
    )


def test_samples_have_the_ties_of_the_data(wrong):
    u = jv.pseudo_observations(np.round(wrong._inference.data.values, 2))
    inference = jv.fit(wrong.model, u, method="sequential")._inference
    samples, _ = parametric_bootstrap(
        KEY, inference, lambda _, own: [x.values for x in own], 2, False
    )
    assert_array_equal(np.sort(samples, 1), [np.sort(u, 0)] * 2)
    assert not np.array_equal(*samples)


def test_failed_refits_are_counted(wrong, monkeypatch):
    refits, fails = Inference.refits, iter([True, False, False, True, True])
    monkeypatch.setattr(
        Inference, "refits", lambda *a: [None if next(fails) else x for x in refits(*a)]
    )
    with pytest.warns(jv.FitWarning, match="1 of 3 bootstrap fits failed"):
        found = goodness_of_fit(KEY, wrong, tests="white", repetitions=3)
    assert len(found["white"].replicates) == 2 and "1 of 3" in str(found)
    with pytest.raises(FloatingPointError, match="All 2 bootstrap fits failed"):
        goodness_of_fit(KEY, wrong, tests="white", repetitions=2)


def test_models_without_parameters_and_bad_arguments(wrong):
    u = wrong._inference.data.values
    empty = jv.fit(wrong.model.truncate(0), u)
    assert goodness_of_fit(KEY, empty, repetitions=9)["empirical_copula"].p_value == 0.1
    with pytest.raises(ValueError, match="need a parameter"):
        goodness_of_fit(KEY, empty, tests="white")
    with pytest.raises(ValueError, match="tests must name"):
        goodness_of_fit(KEY, wrong, tests="ecp")
    with pytest.raises(TypeError, match="result must be the result of fit"):
        goodness_of_fit(KEY, wrong.model)
    with pytest.raises(ValueError, match="result has weights"):
        goodness_of_fit(KEY, jv.fit(wrong.model, u, weights=u[:, 0]))


def test_kernels_are_refused(wrong):
    u = wrong._inference.data.values[:, :2]
    with pytest.raises(ValueError, match="result has a nonparametric pair"):
        goodness_of_fit(KEY, jv.select(u, families="kernel"))


def test_a_joint_fit_to_ranks_is_tested_by_its_copula(wrong):
    x = stats.norm.ppf(wrong._inference.data.values)
    joint = jv.fit_joint(x, margins="normal", copula=wrong.model)
    found, expected = (goodness_of_fit(KEY, r, repetitions=2)["white"] for r in (joint, wrong))
    assert_allclose(found.replicates, expected.replicates, rtol=1e-4)
    derived = joint.delta_method(lambda model: model.margins[0].scale)
    assert_allclose(derived.std_error, joint.std_errors()[1])


def test_a_joint_fit_to_cdfs_tests_the_margins_too():
    u = jv.Gaussian(0.5).sample(KEY, 500)
    for x, is_rejected in ((stats.norm.ppf(u), False), (stats.t(3).ppf(u), True)):
        joint = jv.fit_joint(x, margins="normal", copula=jv.Gaussian(0.0), method="ifm")
        found = goodness_of_fit(KEY, joint, tests=["white", "rosenblatt"], repetitions=19)
        assert [test.p_value == 0.05 for test in found.values()] == [is_rejected] * 2


def test_tied_parameters_count_once():
    pairs = [[jv.StudentT(0.5, 4.0)] * 2, [jv.StudentT(0.3, 5.0)]]
    vine = jv.VineCopula(jv.VineStructure.dvine([0, 1, 2]), pairs)
    u = peer_vine(vine).sample(ROWS, seeds=[1])
    result = jv.fit(vine, u, tie_df=True, frozen=["rho"])
    found = goodness_of_fit(KEY, result, tests="information_ratio", repetitions=1)
    along = np.array([0, 1e-3] * 3)
    models = (result.model.with_parameters(result.model.parameters + k * along) for k in (-1, 0, 1))
    below, at, above = (np.log(peer_vine(model).pdf(u)) for model in models)
    expected = np.sum((above - below) ** 2) / 4 / np.sum(2 * at - above - below)
    assert_allclose(found["information_ratio"].statistic, expected, rtol=1e-4)
