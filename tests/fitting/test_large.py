"""Vines with too many parameters for a square matrix, here with the limits lowered."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxvine as jv
from jaxvine.engine import taped_point, taped_rows
from tests.references.peers import peer_vine

PAIRS = [
    [jv.Frank(4.0), jv.Clayton(1.5, rotation=90), jv.StudentT(0.5, 4.0), jv.StudentT(-0.4, 4.0)],
    [jv.Independence(), jv.Clayton(0.8, rotation=180), jv.Frank(-2.0)],
    [jv.Frank(2.0), jv.Independence()],
    [jv.Clayton(0.5)],
]
VINE = jv.VineCopula(jv.VineStructure.random(jax.random.key(1), 5), PAIRS)
U = peer_vine(VINE).sample(600, seeds=[1])
RANKS, WEIGHTS = np.asarray(jv.pseudo_observations(U.round(3))), 1.0 + np.arange(600) % 3
SOME = [9, 0, 3, 2, 7]


@pytest.fixture
def enlarge(monkeypatch):
    """From its call on, every vine counts as large, and a Hessian is an error."""

    def lower_limits():
        monkeypatch.setattr("jaxvine.fitting.vine._NEWTON_LIMIT", 0)
        monkeypatch.setattr("jaxvine.engine.curvature.MAX_DENSE_PARAMETERS", 5)
        monkeypatch.delattr(taped_point.TapedPoint, "derivatives")

    return lower_limits


@pytest.mark.parametrize("kept", [0, 2**20])
def test_products_are_those_of_the_peers_hessian(kept, monkeypatch):
    monkeypatch.setattr(taped_point, "_KEPT_ENTRIES", kept)
    rows = taped_rows.TapedRows.of(VINE.arrays, [np.log(U / (1 - U)).T], np.ones(len(U)))
    point = taped_point.TapedPoint(rows, np.asarray(VINE.parameters), False)
    vectors, hessian = np.random.default_rng(0).normal(size=(19, 10)), VINE.hessian(U)
    assert_allclose(point.products(vectors), vectors @ hessian, rtol=1e-10)
    peer = peer_vine(VINE).hessian(np.asfortranarray(U), step_wise=False)
    found = np.linalg.eigvalsh(point.products(np.eye(10)) / len(U))
    assert_allclose(found, np.linalg.eigvalsh(peer), rtol=1e-4)


@pytest.mark.parametrize("kept", [0, 2**20])
@pytest.mark.parametrize(
    "options",
    [{}, {"method": "sequential"}, {"weights": WEIGHTS, "tie_df": True}, {"frozen": ["theta"]}],
    ids=["joint", "sequential", "tied", "frozen"],
)
def test_solves_give_the_entries_of_the_whole_covariance(options, kept, enlarge, monkeypatch):
    def tau(vine):
        return vine.pairs[0][2].tau() + vine.pairs[3][0].tau()

    dense, kinds = jv.fit(VINE, RANKS, **options), ("hessian", "sandwich", "ranks")
    expected = [dense.covariance(kind)[np.ix_(SOME, SOME)] for kind in kinds]
    limits, derived = dense.confidence_intervals(0.9)[SOME], dense.delta_method(tau)
    enlarge()
    monkeypatch.setattr(taped_point, "_KEPT_ENTRIES", kept)
    monkeypatch.setattr(taped_point, "_BLOCK_ENTRIES", 2500)
    result = jv.fit(VINE, RANKS, **options)
    assert result.converged and result.loglik == pytest.approx(dense.loglik, abs=1e-8)
    for kind, matrix in zip(kinds, expected, strict=True):
        assert_allclose(result.covariance(kind, parameters=SOME), matrix, rtol=1e-4, atol=1e-9)
    assert_allclose(result.confidence_intervals(0.9, parameters=SOME), limits, rtol=1e-5)
    assert_allclose(result.delta_method(tau), derived, rtol=1e-5)


@pytest.mark.parametrize("method", ["mle", "sequential"])
def test_a_diagnostic_of_a_large_vine_takes_its_corrections_from_tapes(method, monkeypatch):
    def p_values():
        result = jv.fit(VINE, jv.pseudo_observations(U), method=method)
        found = jv.diagnostics.simplifying_test(result)
        return [found.p_value, *(edge.p_value for edge in found.edges.values())]

    expected = p_values()
    monkeypatch.setattr("jaxvine.fitting.vine._NEWTON_LIMIT", 0)
    monkeypatch.delattr("jaxvine.fitting.likelihood.SparseLikelihood.equations")
    assert_allclose(p_values(), expected, rtol=1e-4)


def test_a_large_fit_does_not_repeat_a_tree_by_tree_estimate(enlarge, monkeypatch):
    expected = jv.fit(VINE, RANKS, weights=WEIGHTS).loglik
    start = jv.fit(VINE, RANKS, weights=WEIGHTS, method="sequential").model
    enlarge()
    monkeypatch.delattr("jaxvine.fitting.vine.fit_sequentially")
    assert jv.fit(start, RANKS, weights=WEIGHTS).loglik == pytest.approx(expected, abs=1e-8)
    with pytest.raises(NameError, match="fit_sequentially"):  # without weights, it is no estimate
        jv.fit(start, RANKS)


def test_the_bootstrap_of_chosen_parameters(enlarge):
    expected = jv.fit(VINE, U, method="itau").std_errors(repetitions=4)[SOME]
    enlarge()
    result = jv.fit(VINE, U, method="itau")
    assert_allclose(result.std_errors(parameters=SOME, repetitions=4), expected, rtol=1e-9)
    with pytest.raises(ValueError, match="needs a likelihood estimate"):
        result.std_errors("ranks", parameters=SOME)


def test_parameters_are_chosen_by_name_edge_position_or_mask():
    result = jv.fit(VINE, pd.DataFrame(U, columns=list("abcde")))
    errors, model = result.std_errors(), result.model
    choices = [
        ("df", [3, 5]),
        ([model.parameter_names[7], -1, np.int64(0)], [7, 9, 0]),
        (model.edges[2], [2, 3]),
        (model.edges[5].label(model.names), [6]),
        (model.structure.trees[1], [6, 7]),
        (np.arange(10) > 7, [8, 9]),
    ]
    for chosen, places in choices:
        assert_array_equal(result.std_errors(parameters=chosen), errors[places])
    table = result.summary(parameters=[9, 3]).to_pandas()
    whole = result.summary().to_pandas().dropna(subset="estimate")
    pd.testing.assert_frame_equal(table, whole.iloc[[2, 3, 9]].reset_index(drop=True))
    for wrong in ("nu", 10, [0.5], [], [True, False], model.edges[4]):
        with pytest.raises(ValueError, match=r"^parameters (has|must)"):
            result.std_errors(parameters=wrong)


def test_a_large_result_says_how_to_get_errors_and_survives_a_file(enlarge, tmp_path):
    enlarge()
    result = jv.fit(VINE, RANKS)
    for whole in (result.covariance, result.std_errors, result.confidence_intervals):
        with pytest.raises(MemoryError, match=r"10 x 10 .*parameters=model\.edges"):
            whole()
    summary = result.summary()
    assert "not computed" in summary and "parameters=" in summary
    assert summary.to_pandas()["std err"].isna().all()
    errors = result.std_errors(parameters=VINE.edges[:3])
    assert_allclose(result.summary(parameters=VINE.edges[:3]).to_pandas()["std err"], errors)
    assert_allclose(pickle.loads(pickle.dumps(result)).std_errors(parameters=0), errors[0])
    jv.save(result.model, tmp_path / "vine.json")
    again = jv.fit(jv.load(tmp_path / "vine.json"), RANKS, max_steps=0)
    assert again.converged
    assert_allclose(again.std_errors(parameters=VINE.edges[:3]), errors, rtol=1e-6)


def test_a_parameter_on_a_bound_has_no_error_and_is_held_in_the_solves(enlarge):
    vine = jv.VineCopula(VINE.structure, [*PAIRS[:3], [jv.Clayton(0.5, rotation=90)]])
    with pytest.warns(jv.FitWarning, match="On a bound"):
        expected = jv.fit(vine, U).std_errors()
    enlarge()
    result = jv.fit(vine, U)
    assert_allclose(result.std_errors(parameters=range(9)), expected[:9], rtol=1e-5)
    with pytest.warns(jv.FitWarning, match="On a bound"):
        assert np.isnan(result.std_errors(parameters=[9, 0])).tolist() == [True, False]


def test_what_has_no_products_is_refused(enlarge):
    enlarge()
    gaps = np.where(np.arange(U.size).reshape(U.shape) % 17, U, np.nan)
    with pytest.raises(MemoryError, match=r"with gaps.*sequential"):
        jv.fit(VINE, gaps, missing="pairwise")
    with pytest.raises(MemoryError, match=r"without gaps.*bootstrap"):
        jv.fit(VINE, gaps, missing="pairwise", method="sequential").std_errors(parameters=0)


@pytest.mark.slow
def test_a_vine_with_tail_dependence_in_all_trees_converges():
    structure = jv.VineStructure.random(jax.random.key(0), 30)
    families = [jv.StudentT, jv.Clayton, jv.Gumbel, jv.Joe]
    pairs = [
        [families[k % 4].from_tau(0.5 / (1 + level)) for k in range(len(tree))]
        for level, tree in enumerate(structure.trees)
    ]
    vine = jv.VineCopula(structure, pairs)
    u = peer_vine(vine).sample(1000, seeds=[1])
    result = jv.fit(vine, u)
    free = ~result.on_bound
    gradient = np.sum(result.model.scores(u), 0)[free]
    curvature = -np.asarray(result.model.hessian(u))[np.ix_(free, free)]
    assert result.converged and np.linalg.eigvalsh(curvature)[0] > 0
    assert gradient @ np.linalg.solve(curvature, gradient) < 1e-9
