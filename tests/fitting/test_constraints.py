"""Edges that are required or forbidden, roots, families by tree, and market-sector vines."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import ndtr
from scipy.stats import kendalltau

import jaxvine as jv
from jaxvine.structure.trees import canonical, edge_of

U = jv.pseudo_observations(jv.datasets.fx_returns()[:300, :7])
ROWS = np.asarray(U)
QUICK = {"families": ["gaussian"]}


def edges(result):
    return set(itertools.chain(*canonical(result.model.structure.trees)))


def pair_on(vine, first, second, given=()):
    flat = [pair for tree in vine.pairs for pair in tree]
    places = [edge_of(*e.conditioned, e.conditioning_set) for e in vine.edges]
    return flat[places.index(edge_of(first, second, given))]


def test_the_first_tree_is_the_heaviest_that_meets_the_constraints():
    u = ROWS[:, :5]
    tau = {p: abs(kendalltau(*u[:, p].T).statistic) for p in itertools.combinations(range(5), 2)}
    weakest, strongest = min(tau, key=tau.get), max(tau, key=tau.get)
    trees = [
        {e.conditioned for e in canonical(vine.trees)[0]}
        for vine in jv.VineStructure.all(5, truncation=1)
    ]
    allowed = [tree for tree in trees if weakest in tree and strongest not in tree]
    found = jv.select(u, required=[weakest], forbidden=[strongest[::-1]], truncation=1, **QUICK)
    best = max(allowed, key=lambda tree: sum(map(tau.get, tree)))
    assert {edge.conditioned for edge in edges(found)} == best


@given(st.integers(0, 2**31), st.integers(1, 8))
def test_any_edges_of_one_vine_can_be_required(seed, count):
    source = jv.VineStructure.random(jax.random.key(seed), 7, uniform=True).edges
    wanted = [source[k] for k in np.random.default_rng(seed).choice(21, count, replace=False)]
    assert set(canonical([wanted])[0]) <= edges(jv.select(ROWS, required=wanted, **QUICK))


@pytest.mark.parametrize("structure", ["rvine", "cvine", "dvine"])
def test_any_edge_of_the_greedy_vine_can_be_forbidden(structure):
    u = ROWS[:, :5]
    for edge in edges(jv.select(u, structure=structure, **QUICK)):
        assert edge not in edges(jv.select(u, structure=structure, forbidden=[edge], **QUICK))


def test_roots_are_the_centres_of_the_first_trees():
    found = jv.select(U, roots=[U.columns[5], 2], **QUICK).model.structure
    assert all(5 in edge.conditioned for edge in found.trees[0])
    assert all(2 in edge.conditioned for edge in found.trees[1])
    order = [3, 0, 6, 1, 5, 2, 4]
    whole = jv.select(U, roots=order, **QUICK)
    assert canonical(whole.model.structure.trees) == canonical(jv.VineStructure.cvine(order).trees)


def test_constraints_go_with_conditioning_and_keep_the_trees_that_they_need():
    found = jv.select(U, required=[(0, 1, [2, 3, 4])], conditioning=[5, 0], truncation="vuong")
    assert edge_of(0, 1, [2, 3, 4]) in edges(found)
    assert set(found.model.structure.order[-2:]) == {0, 5}


def test_later_trees_can_be_simplified_to_gaussian_pairs():
    free, simplified = jv.select(U), jv.select(U, families={0: "classic", 2: "gaussian"})
    assert {type(p) for tree in simplified.model.pairs[2:] for p in tree} == {jv.Gaussian}
    assert {type(p) for tree in free.model.pairs[2:] for p in tree} != {jv.Gaussian}
    first, second = (result.model.truncate(2).log_prob(U) for result in (free, simplified))
    assert_allclose(first, second, atol=1e-10)


def test_a_table_takes_constraints_by_name():
    table = jv.datasets.penguins()[["bill_length_mm", "bill_depth_mm", "body_mass_g"]]
    options = {"roots": [table.columns[1]], "families": {0: "frank", 1: "gaussian"}}
    vine = jv.fit_joint(table, margins="normal", missing="drop", **options).model.copula
    assert all(1 in edge.conditioned for edge in vine.structure.trees[0])
    assert [{type(p) for p in tree} for tree in vine.pairs[:2]] == [{jv.Frank}, {jv.Gaussian}]


def test_an_independent_edge_has_no_dependence_in_either_direction():
    path = jv.VineStructure.dvine([2, 1, 0])
    vine = jv.select(ROWS[:, :3], structure=path, independent=[(1, 2)], **QUICK).model
    assert [type(pair) for pair in vine.pairs[0]] == [jv.Independence, jv.Gaussian]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"required": [(0, 1), (1, 2), (0, 2)]}, r"can have edge \d,\d, as required asks.*cycle"),
        ({"required": [(0, 1), (0, 1, [2])]}, r"can have edge 0,1"),
        ({"required": [(1, 2)], "roots": [0]}, r"can have edge"),
        ({"required": [(0, 1), (0, 2), (0, 3)], "structure": "dvine"}, "Found no dvine"),
        ({"forbidden": [(0, 1), (0, 2), (0, 3)]}, r"leave out edge 0,\d, as forbidden asks"),
        ({"required": [(0, 1)], "forbidden": [(1, 0)]}, "0,1 is forbidden, but required asks"),
        ({"required": [(0, 1, [2])], "truncation": 1}, r"0,1 \| 2, which needs 2 trees"),
        (
            {"required": [(0, 3)], "structure": jv.VineStructure.dvine([0, 1, 2, 3])},
            "This structure does not have edge 0,3",
        ),
        ({"required": (0, 1)}, "required must be a list of edges"),
        ({"forbidden": [(0, 9)]}, "forbidden has 9"),
        ({"independent": [(0, 1, [1])]}, "independent has .* conditions a variable on itself"),
        ({"roots": [1, 1]}, "roots has a variable more than once"),
        ({"families": {1: "gaussian"}}, "and 0 among them"),
    ],
)
def test_impossible_constraints_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jv.select(ROWS[:, :4], **QUICK | options)


SECTORS = {"S0": ["a", "b", "c"], "S1": ["d", "e"], "S2": ["f"]}


def factor_model():
    """Loadings on the market's, each sector's and each stock's own error, a row for each column."""
    names = ["M", *SECTORS, *itertools.chain(*SECTORS.values())]
    own, rng = dict(zip(names, np.eye(len(names)), strict=True)), np.random.default_rng(1)
    rows = {"M": own["M"]}
    for index, stocks in SECTORS.items():
        rows[index] = rng.uniform(0.6, 1.5) * own["M"] + own[index]
        for stock in stocks:
            rows[stock] = rng.uniform(-0.5, 1) * own["M"] + rng.uniform(0.5, 1) * rows[index]
            rows[stock] += own[stock]
    loadings = pd.DataFrame(rows).T.sample(frac=1, random_state=0)
    return loadings.div(np.linalg.norm(loadings, axis=1), axis=0)


@pytest.mark.parametrize("kind", ["rvms", "cava"])
@pytest.mark.parametrize("residuals", [None, "gaussian"], ids=["truncated", "simplified"])
def test_a_gaussian_market_sector_vine_is_the_factor_model(kind, residuals):
    loadings = factor_model()
    # The errors have exactly the moments of the model, so that there is no sampling error.
    errors = np.linalg.qr(np.random.default_rng(2).normal(size=(400, len(loadings))))[0] * 20
    u = pd.DataFrame(ndtr(errors @ loadings.T.to_numpy()), columns=loadings.index)
    options = jv.market_sector("M", SECTORS, kind=kind, families="gaussian", residuals=residuals)
    vine = jv.select(u, **options).model
    partials = [getattr(pair, "rho", 0.0) for tree in vine.pairs for pair in tree]
    assert_allclose(vine.structure.correlation_matrix(partials), loadings @ loadings.T, atol=1e-6)
    if residuals is None:
        assert (
            vine.n_parameters == len(SECTORS) + 2 * 6
        )  # a for each sector, b and c for each stock


def test_the_two_market_sector_vines_have_the_trees_of_their_papers():
    sectors = {1: [3, 4], 2: [5, 6]}
    rvms = jv.select(ROWS, **jv.market_sector(0, sectors))
    first = {(0, 1), (0, 2), (1, 3), (1, 4), (2, 5), (2, 6)}
    assert {edge.conditioned for edge in edges(rvms) if edge.tree == 0} == first
    assert type(pair_on(rvms.model, 1, 2, [0])) is jv.Independence
    assert {type(p) for tree in rvms.model.pairs[2:] for p in tree} == {jv.Gaussian}
    cava = jv.select(ROWS, **jv.market_sector(0, sectors, kind="cava", families="student_t")).model
    assert type(pair_on(cava, 2, 5, [0, 1])) is jv.StudentT
    assert type(pair_on(cava, 1, 5, [0])) is type(pair_on(cava, 2, 3, [0, 1])) is jv.Independence


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sectors": {"S": ["a"], "T": ["a"]}}, "name column 'a' twice"),
        ({"sectors": [["a"], ["b"]]}, "sectors must be a dict"),
        ({"sectors": {"S": ["a"]}, "kind": "capm"}, "kind must be 'rvms' or 'cava'"),
    ],
)
def test_bad_sectors_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        jv.market_sector("M", **arguments)
