"""The search over structures, and the average of several."""

import itertools
import re

import jax
import numpy as np
import pytest
import pyvinecopulib as pv
from numpy.testing import assert_allclose

import jaxvine as jv
from jaxvine.data.options import host_generator
from jaxvine.selection import edge_selection
from jaxvine.selection.search import edge_store, objectives
from jaxvine.selection.search.confidence_set import confidence_set
from jaxvine.selection.select import with_defaults
from jaxvine.selection.task import SelectionTask
from jaxvine.structure.population import every_vine
from jaxvine.structure.trees import canonical, edge_of

KEY = jax.random.key(0)
TWO = ["clayton", "frank"]


def problem(seed, dim, rows=300):
    """A uniform random vine, with as much dependence in later trees as in the first."""
    rng, key = np.random.default_rng(seed), jax.random.key(seed)
    structure = jv.VineStructure.random(key, dim, uniform=True)

    def pair():
        rotation = int(rng.choice([0, 90, 180, 270]))
        return jv.Clayton(rng.uniform(0.5, 1.5), rotation=rotation)

    vine = jv.VineCopula(structure, [[pair() for _ in tree] for tree in structure.trees])
    return np.array(vine.sample(key, (rows,))), vine


U, TRUTH = problem(0, 6)


def trees_of(result):
    return canonical(result.model.structure.trees)


def incomplete(u):
    return np.where(np.random.default_rng(0).random(u.shape) < 0.08, np.nan, u)


def counts(u):
    return jv.pseudo_observations(np.c_[np.floor(4 * u[:, :1]), u[:, 1:]], discrete=[0])


def test_four_variables_give_the_best_of_the_peers_24_fits():
    u = problem(2, 4)[0]
    controls = pv.FitControlsVinecop(
        family_set=[pv.BicopFamily.clayton, pv.BicopFamily.frank],
        selection_criterion="aic",
        preselect_families=False,
    )
    peers = [
        pv.Vinecop.from_data(np.asfortranarray(u), matrix=own.to_matrix(), controls=controls).aic(u)
        for own in jv.VineStructure.all(4)
    ]
    found = jv.search(KEY, u, families=TWO)
    assert found.aic == pytest.approx(min(peers), abs=1e-3)
    assert found.aic < jv.select(u, families=TWO).aic - 1
    assert "of all 24 vine(s)" in found.notes[-1]


@pytest.mark.slow
def test_five_variables_give_the_best_of_all_480():
    u = problem(1, 5)[0]
    best = min(jv.select(u, structure=own, families=TWO).aic for own in jv.VineStructure.all(5))
    assert jv.search(KEY, u, families=TWO).aic == pytest.approx(best, abs=1e-6)


@pytest.mark.slow
def test_local_moves_reach_the_best_of_480_without_fitting_all():
    hits = []
    for seed in range(20):
        u = problem(seed, 5)[0]
        local = jv.search(jax.random.key(seed), u, families=TWO, budget=400)
        assert int(re.search(r"of (\d+) vine", local.notes[-1])[1]) < 240
        hits.append(local.aic < jv.search(KEY, u, families=TWO).aic + 1e-6)
    assert sum(hits) >= 18


def test_the_true_structure_is_found_where_the_greedy_one_is_far_off():
    found, greedy = jv.search(KEY, U, families=TWO), jv.select(U, families=TWO)
    assert trees_of(found) == canonical(TRUTH.structure.trees) != trees_of(greedy)
    assert f"AIC is {greedy.aic - found.aic:.2f} lower" in found.notes[-1]
    assert found.loglik == pytest.approx(found.model.log_prob(U).sum())
    same = jv.select(U, families=TWO, structure=found.model.structure)
    assert_allclose(found.std_errors(), same.std_errors(), rtol=1e-4)


OPTIONS = {
    "bic": {"criterion": "bic"},
    "loglik": {"criterion": "loglik"},
    "weights": {"weights": np.random.default_rng(0).integers(0, 4, len(U))},
    "truncated": {"truncation": 2},
    "vuong": {"truncation": "vuong"},
    "pruned": {"independence_level": 0.01, "threshold": 0.1},
    "by_tree": {"families": {0: TWO, 2: "gaussian"}},
    "kernel": {"families": ["frank", "kernel"], "truncation": 2},
    "top_down": {"structure": "top_down"},
    "given": {"structure": jv.VineStructure.dvine(range(6), truncation=3)},
    "discrete": {"u": counts(U)},
    "pairwise": {"u": incomplete(U), "missing": "pairwise"},
    "censored": {"u": np.c_[U[:, :5], U[:, 5].clip(max=0.9)], "censored": {5: U[:, 5] > 0.9}},
}


@pytest.mark.parametrize("name", OPTIONS)
def test_it_gains_on_select_what_it_says_with_any_option(name):
    options = {"u": U, "families": TWO} | OPTIONS[name]
    found, greedy = jv.search(KEY, budget=150, **options), jv.select(**options)
    same = jv.select(**options | {"structure": found.model.structure})
    assert found.loglik == pytest.approx(same.loglik, abs=1e-5)
    criterion = options.get("criterion", "aic")
    gain = abs(getattr(greedy, criterion) - getattr(found, criterion))
    assert f" is {gain:.2f} " in found.notes[-1] and found.loglik > greedy.loglik


def test_gaps_can_be_imputed():
    u, options = incomplete(problem(0, 4)[0]), {"families": TWO, "missing": "impute"}
    assert jv.search(KEY, u, **options).aic < jv.select(u, **options).aic - 1


@pytest.mark.parametrize("kind", ["cvine", "dvine"])
def test_c_vines_and_d_vines_stay_so(kind):
    found = jv.search(KEY, U, families=TWO, structure=kind, budget=300)
    build = getattr(jv.VineStructure, kind)
    assert trees_of(found) in {canonical(build(p).trees) for p in itertools.permutations(range(6))}
    assert found.aic < jv.select(U, families=TWO, structure=kind).aic


def test_constraints_hold_throughout():
    true = canonical(TRUTH.structure.trees)
    options = {"required": [(0, 1, [2])], "forbidden": true[0][-2:], "conditioning": [4, 5]}
    found = jv.search(KEY, U, families=TWO, budget=300, **options)
    edges = set(itertools.chain(*trees_of(found)))
    assert edge_of(0, 1, [2]) in edges and not edges & set(true[0][-2:])
    assert set(found.model.structure.order[-2:]) == {4, 5}
    assert found.aic < jv.select(U, families=TWO, **options).aic


def test_the_key_determines_the_result():
    first, again, other = (
        jv.search(jax.random.key(seed), U, families=TWO, budget=100) for seed in (1, 1, 2)
    )
    assert first.model == again.model and first.notes == again.notes != other.notes


@pytest.mark.parametrize("budget", [0, 200])
def test_the_budget_bounds_the_fits(budget, monkeypatch):
    fitted, original = [], edge_selection.fit_candidates

    def counting(families, slots, *arguments, **options):
        fitted.append(len(slots))
        return original(families, slots, *arguments, **options)

    monkeypatch.setattr(edge_selection, "fit_candidates", counting)
    found = jv.search(KEY, U, families=TWO, budget=budget)
    # Dissmann's vine and the result are fitted besides, and the last step may overshoot.
    assert budget / 2 <= sum(fitted) <= budget + 4 * 15
    assert (found.model == jv.select(U, families=TWO).model) == (budget == 0)


@pytest.mark.parametrize(("dim", "options"), [(1, {}), (2, {}), (6, {"truncation": 0})])
def test_a_single_structure_is_that_of_select(dim, options):
    found = jv.search(KEY, U[:, :dim], **options)
    assert found.model == jv.select(U[:, :dim], **options).model
    assert "none is better" in found.notes[-1]


def test_progress_is_shown(capsys):
    jv.search(KEY, U, families=TWO, budget=50, progress=True)
    assert "Searching" in capsys.readouterr().err


def store_for(u):
    task = SelectionTask.of(u, **with_defaults({"families": TWO}, "search"))
    return objectives.by_criterion(task.data, task.rules)


def test_no_edge_is_fitted_twice():
    store = store_for(U[:, :4])
    vines = list(every_vine(4, 3))
    assert store.fitted(vines) == store.fitted(vines)
    # Each of the 6 pairs, each of 3 vines on 4 triples, and each whole vine ends in its own edge.
    assert len(store.verdicts) == 6 + 3 * 4 + 24


def test_little_memory_changes_no_score(monkeypatch):
    def scores():
        store = store_for(U[:, :4])
        return [[store.verdicts[k].score for k in own] for own in store.fitted([*every_vine(4, 3)])]

    expected = scores()
    monkeypatch.setattr(edge_store, "_KEPT_BYTES", 0)
    monkeypatch.setattr(edge_store, "_ENTRIES_AT_ONCE", 5 * len(U))
    assert_allclose(scores(), expected, atol=1e-8)


def test_cross_validation_takes_the_vine_that_best_predicts_the_other_folds():
    u = problem(5, 4, rows=120)[0]
    fold = host_generator(KEY).permutation(len(u)) % 3

    def score(structure):
        vines = [jv.select(u[fold != k], structure=structure, families=TWO).model for k in range(3)]
        return sum(vine.log_prob(u[fold == k]).sum() for k, vine in enumerate(vines))

    scores = {canonical(own.trees): score(own) for own in jv.VineStructure.all(4)}
    found = jv.search(KEY, u, families=TWO, folds=3)
    assert trees_of(found) == max(scores, key=scores.get) and found.n_obs == len(u)
    gain = scores[trees_of(found)] - scores[trees_of(jv.select(u, families=TWO))]
    assert f"cross-validated log-likelihood is {gain:.2f} higher" in found.notes[-1]


def test_an_average_drops_the_vines_that_are_plainly_worse():
    u, truth = problem(3, 4, rows=4000)
    (only,) = jv.search(KEY, u, families=TWO, average=True).model.components
    assert canonical(only.structure.trees) == canonical(truth.structure.trees)


def test_an_average_keeps_the_vines_that_are_alike_and_predicts_better():
    u = np.asarray(jv.pseudo_observations(jv.datasets.fx_returns()[:, :6]))
    seen, unseen = u[::4], np.delete(u, np.s_[::4], 0)
    mixture = jv.search(KEY, seen, average=True, budget=400).model
    assert len(mixture.components) >= 5
    assert_allclose(mixture.weights, 1 / len(mixture.components))
    for vine in mixture.components:
        same = jv.select(seen, structure=vine.structure).model
        assert_allclose(vine.log_prob(unseen), same.log_prob(unseen), atol=1e-4)
    assert mixture.log_prob(unseen).mean() > jv.select(seen).model.log_prob(unseen).mean()


@pytest.mark.parametrize("name", ["weights", "discrete", "pairwise", "censored"])
def test_an_average_takes_any_rows(name):
    options = {"u": U, "families": TWO} | OPTIONS[name]
    found = jv.search(KEY, budget=100, average=True, **options)
    assert found.n_obs == (greedy := jv.select(**options)).n_obs
    assert found.loglik > greedy.loglik


def test_the_confidence_set_covers_the_best_of_many_equal_models_and_drops_a_bad_one():
    rng, shifts = np.random.default_rng(0), np.r_[np.zeros(19), -0.5][:, None]
    kept = [
        confidence_set(rng.normal(size=(20, 400)) + shifts, np.ones(400), 0.95) for _ in range(300)
    ]
    assert 0.94 < np.mean(kept, 0)[:19].mean() < 0.97 and np.mean(kept, 0)[19] < 0.01


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"key": 0}, TypeError, "must be one random key"),
        ({"budget": 1.5}, ValueError, "budget must be an integer"),
        ({"starts": 0}, ValueError, "starts must be an integer of at least 1"),
        ({"folds": 1}, ValueError, "folds must be an integer of at least 2"),
        ({"folds": 200}, ValueError, "folds=200 needs 400 rows"),
        ({"family": "frank"}, TypeError, "'family' is an option of neither search nor select"),
        ({"u": U[:30], "average": True}, ValueError, "needs at least 40 rows"),
        (
            {"u": incomplete(U), "missing": "impute", "average": True},
            ValueError,
            "cannot take missing='impute'",
        ),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    with pytest.raises(error, match=message):
        jv.search(**{"key": KEY, "u": U} | options)
