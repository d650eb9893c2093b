"""Edge weights and pruning that see more than tau does."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxvine as jv
from jaxvine.data.validation import observe
from jaxvine.fitting.trees import TreeData
from jaxvine.selection.edge_weights import edge_weights, screening_measure
from jaxvine.structure.edges import Edge
from jaxvine.structure.trees import candidates

NAMES = ["hoeffding", "xi", "cramer_von_mises"]
FAMILIES = ["independence", "gaussian", "kernel"]
DVINE = jv.VineStructure.dvine([0, 1, 2])


def mirrored(rows=300):
    """Normal columns, of which the first takes both signs in otherwise equal rows: its tau is 0."""
    z = np.random.default_rng(0).normal(size=(3, rows))
    return np.hstack([z, z * [[-1], [1], [1]] + 1e-2 * np.roll(z, 1, 1)])


def pairs_of(result):
    vine = result.model
    flat = [pair for tree in vine.pairs for pair in tree]
    return {tuple(sorted(e.conditioned)): type(p) for e, p in zip(vine.edges, flat, strict=True)}


def first_tree(name, u, **options):
    data = observe(u, "u", takes_gaps=True, **options)
    edges = candidates(data.values.shape[1], None)
    return edge_weights(
        name, TreeData(edges, np.array([e.conditioned for e in edges]), data.logits, data)
    )


@pytest.mark.parametrize("name", NAMES)
def test_a_u_shape_is_neither_missed_nor_pruned(name):
    x, noise, other = mirrored()
    y = x**2 + 0.3 * noise
    u = jv.pseudo_observations(np.c_[x, y, other + 0.15 * (x + y)])
    options = {"families": FAMILIES, "independence_level": 0.05, "truncation": 1}
    assert (0, 1) not in pairs_of(jv.select(u, **options))
    assert pairs_of(jv.select(u, edge_weight=name, **options))[0, 1] is jv.KernelCopula
    by_tau = jv.select(u, edge_weight=name, independence_test="tau", **options)
    assert pairs_of(by_tau)[0, 1] is jv.Independence


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("pruning", [{"independence_level": 0.01}, {"threshold": 0.06}], ids=str)
def test_a_u_shape_in_a_later_tree_is_kept(name, pruning):
    x, noise, middle = mirrored()
    y = stats.norm.ppf(jv.pseudo_observations(x**2 + 0.3 * noise))
    u = jv.pseudo_observations(np.c_[x + middle, middle, y + middle])
    options = {"families": FAMILIES, "structure": DVINE, **pruning}
    assert pairs_of(jv.select(u, **options))[0, 2] is jv.Independence
    assert pairs_of(jv.select(u, independence_test=name, **options))[0, 2] is jv.KernelCopula


@pytest.mark.parametrize("name", NAMES)
def test_cells_that_share_a_cause_are_not_dependent_given_it(name):
    middle, *noise = np.random.default_rng(0).normal(size=(3, 800))
    x = np.c_[middle + noise[0] > 0, middle, middle + noise[1] > 0]
    u = jv.pseudo_observations(x, discrete=[0, 2])
    options = {"structure": DVINE, "independence_level": 0.01, "independence_test": name}
    found = pairs_of(jv.select(u, families=["gaussian"], **options))
    assert found == {(0, 1): jv.Gaussian, (1, 2): jv.Gaussian, (0, 2): jv.Independence}
    x[:, 2] = middle + noise[0] + 0.3 * noise[1] > 0
    u = jv.pseudo_observations(x, discrete=[0, 2])
    assert pairs_of(jv.select(u, families=["gaussian"], **options))[0, 2] is jv.Gaussian


def test_weights_are_the_measures_on_each_edges_rows_and_never_negative():
    generator = np.random.default_rng(0)
    u, weights = generator.random((80, 5)), generator.uniform(0.5, 2, 80)
    u[:20, 0] = np.nan
    for name, measure in [
        ("hoeffding", jv.measures.hoeffding_d),
        ("xi", jv.measures.chatterjee_xi),
    ]:
        matrices = [
            measure(u[:, edge.conditioned], weights=weights, missing="drop")
            for edge in candidates(5, None)
        ]
        expected = np.array([max(matrix[0, 1], matrix[1, 0]) for matrix in matrices])
        assert expected.min() < 0 < expected.max()
        found = first_tree(name, u, weights=weights, missing="pairwise")
        assert_allclose(found, np.maximum(expected, 0), atol=1e-12)


def test_the_test_follows_the_weight_unless_it_is_named():
    assert [screening_measure(None, w) for w in ("xi", "simplifying", len)] == ["xi", "tau", "tau"]
    u = np.random.default_rng(0).random((20, 2))
    with pytest.raises(ValueError, match=r"independence_test must be one of .*'spearman'"):
        jv.select(u, independence_test="spearman")
    with pytest.raises(ValueError, match=r"edge_weight must be one of .*'simplifying'.*'rho'"):
        jv.select(u, edge_weight="rho")


def test_simplifying_weight_prefers_a_constant_correlation_to_a_stronger_tau():
    root, a, first, second = np.random.default_rng(0).normal(size=(4, 1000))
    varying = a * np.where(root > 0, 0.95, 0.4) + first * np.where(root > 0, 0.31, 0.92)
    z = np.c_[root, a, varying, 0.5 * a + 0.87 * second]
    data = observe(stats.norm.cdf(z), "u")
    edges, slots = [Edge(1, (1, 2), (0,)), Edge(1, (1, 3), (0,))], np.array([[1, 2], [1, 3]])
    tree = TreeData(edges, slots, data.logits, data)
    tau, scores = (edge_weights(w, tree) for w in ("tau", "simplifying"))
    assert tau[0] > tau[1]
    assert_allclose(scores, [(0.6 * 1 + 0.4 * 2) / 2, (0.6 * 2 + 0.4 * 1) / 2])
    assert_allclose(first_tree("simplifying", data.values), first_tree("tau", data.values))


@pytest.mark.parametrize("case", ["few rows", "cells", "gaps"])
def test_simplifying_weight_selects_a_whole_vine(case):
    truth = jv.VineCopula.from_correlation(0.6 ** np.abs(np.arange(4) - np.arange(4)[:, None]))
    x = np.array(truth.sample(jax.random.key(0), 30 if case == "few rows" else 300))
    x[:, 0] = {"cells": x[:, 0].round(1), "gaps": np.where(x[::-1, 1] < 0.2, np.nan, x[:, 0])}.get(
        case, x[:, 0]
    )
    u = jv.pseudo_observations(x, discrete=[0] * (case == "cells"))
    found, plain = (
        jv.select(u, families=["gaussian"], edge_weight=weight, missing="pairwise").model.structure
        for weight in ("simplifying", "tau")
    )
    assert {e.variables for e in found.trees[0]} == {e.variables for e in plain.trees[0]}
    assert found.truncation_level == 3
