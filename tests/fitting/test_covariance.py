from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvine as jv
from jaxvine.data.validation import observe
from jaxvine.fitting.ascent import Estimate
from jaxvine.fitting.sandwich import sandwich
from jaxvine.fitting.vine import VineEstimator
from tests.references.differences import central_difference
from tests.references.peers import peer_vine, r_data, r_vine, random_vine

GAUSSIAN = jv.VineCopula(
    jv.VineStructure.dvine([0, 1, 2]), [[jv.Gaussian(0.5)] * 2, [jv.Gaussian(0.5)]]
)


def test_tree_by_tree_estimates_are_not_treated_as_an_mle():
    """At n = 1000 theory gives 0.0212 with known margins and 0.0237 with ranks."""
    u = peer_vine(GAUSSIAN).sample(50_000, seeds=[1])
    for data, expected in ((u, 0.0212), (jv.pseudo_observations(u), 0.0237)):
        errors = jv.fit(GAUSSIAN, data, method="sequential").std_errors()
        assert_allclose(errors[:2] * np.sqrt(50), expected, rtol=0.025)


@pytest.mark.parametrize("stepwise", [True, False])
def test_bread_and_meat_follow_from_the_peers_scores(stepwise, monkeypatch):
    vine = random_vine(1)
    u = jv.pseudo_observations(peer_vine(vine).sample(120, seeds=[1]))

    def scores(flat, points=u):
        return peer_vine(vine.with_parameters(flat)).scores(points, step_wise=stepwise)

    flat, data = vine.parameters, observe(u, "u")
    estimate = Estimate(vine, 0.0, (), np.zeros(len(flat), bool))
    information = partial(
        VineEstimator("sequential" if stepwise else "mle").information, estimate, data
    )
    bread, meat, _ = information("sandwich")
    assert_allclose(bread, -central_difference(lambda x: scores(x).sum(0), flat), atol=1e-4)
    assert_allclose(meat, scores(flat).T @ scores(flat), atol=1e-6)
    if stepwise:
        tree = np.repeat([edge.tree for edge in vine.edges], vine.layout.sizes)
        assert np.all(bread[tree[:, None] < tree] == 0)

    slopes = central_difference(lambda points: scores(flat, points), u, 1e-5)
    corrected = scores(flat) + np.einsum("ikj,kpj->ip", u[:, None] <= u, slopes) / len(u)
    for kept in (2**22, 0):
        monkeypatch.setattr("jaxvine.fitting.likelihood._KEPT_ENTRIES", kept)
        meat = information("ranks").meat
        assert_allclose(meat, len(u) * np.cov(corrected.T, ddof=0), atol=1e-4)


def test_auto_takes_the_valid_kind_and_the_summary_names_it():
    u = peer_vine(GAUSSIAN).sample(300, seeds=[2])
    cases = {
        "hessian": jv.fit(GAUSSIAN, u),
        "sandwich": jv.fit(GAUSSIAN, u, method="sequential"),
        "ranks": jv.fit(GAUSSIAN, jv.pseudo_observations(u)),
        "bootstrap": jv.fit(jv.Gaussian(0.0), u[:, :2], method="itau"),
    }
    for kind, result in cases.items():
        assert_allclose(result.covariance(), result.covariance(kind))
        assert f"Standard errors: {kind}" in result.summary()
    assert "sandwich" in jv.fit(GAUSSIAN, u, weights=u[:, 0]).summary()
    with pytest.raises(ValueError, match="kind must be"):
        cases["hessian"].covariance("robust")


def test_bootstrap_agrees_with_the_rank_correction():
    result = jv.fit(jv.Frank(1.0), r_data()[:, :2])
    assert_allclose(result.std_errors("bootstrap"), result.std_errors("ranks"), rtol=0.12)


def test_intervals_stay_inside_the_domain():
    result = jv.fit(r_vine("selected"), r_data()[:300], method="sequential")
    lower, upper = result.confidence_intervals(0.999).T
    assert np.all((lower < result.model.parameters) & (result.model.parameters < upper))
    result.model.with_parameters(np.stack([lower, upper]))
    narrow = np.diff(result.confidence_intervals(0.01))[:, 0]
    assert_allclose(narrow, 2 * 0.0125335 * result.std_errors(), rtol=1e-3)


def test_an_indefinite_hessian_is_reported():
    matrix, notes = sandwich(np.array([[1.0, 2.0], [2.0, 1.0]]), None, symmetric=True)
    assert np.isnan(matrix).all() and "not negative definite" in notes[0]


def test_summary_shows_tau_with_its_error_and_escapes_names():
    result = jv.fit(jv.Gumbel(2.0), r_data()[:, :2])
    theta, error = float(result.model.theta), result.std_errors()[0]
    cells = [f"{x:.4f}" for x in (theta, error, 1 - 1 / theta, error / theta**2)]
    assert ["0", "USD,JPY", "Gumbel", "theta", *cells] in [
        line.split() for line in result.summary().splitlines()
    ]
    html = jv.select(jv.Table(r_data()[:, :2], ["<b>", "a&b"])).summary()._repr_html_()
    assert "&lt;b&gt;,a&amp;b" in html and "<b>" not in html


def test_the_summary_reuses_the_hessian_that_ended_the_fit(monkeypatch):
    result = jv.fit(r_vine("selected"), r_data())
    expected = np.linalg.inv(-result.model.hessian(r_data()))
    for source in ("vine.VineLikelihood.derivatives", "likelihood.add_hessian"):
        monkeypatch.setattr(f"jaxvine.fitting.{source}", None)
    assert "ranks" in str(result.summary())
    assert_allclose(result.covariance("hessian"), expected, rtol=1e-7, atol=1e-12)
