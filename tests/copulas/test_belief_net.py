"""Belief nets, against linear Gaussian networks and against vines."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxvine as jv
from jaxvine.models.belief_net.conditionals import Arcs, NeedsIntegral
from tests.references.differences import central_difference

KEY = jax.random.key(0)
PAIRS = [jv.Clayton(2.0, rotation=90), jv.Gumbel(1.6), jv.Tawn(0.4, 0.9, 3.0), jv.Gaussian(0.5)]
DIAMOND = [(0, 1), (0, 2), (1, 3), (2, 3)]


def linear_network(seed, dim, density=0.5):
    """`x = B x + e`: its correlation matrix, and a net with its partial correlations."""
    generator = np.random.default_rng(seed)
    slopes = np.tril(
        generator.uniform(0.5, 1, (dim, dim)) * generator.choice([-1, 1], (dim, dim)), -1
    )
    order = generator.permutation(dim)
    slopes = (slopes * (generator.random((dim, dim)) < density))[np.ix_(order, order)]
    mixing = np.linalg.inv(np.eye(dim) - slopes)
    mixing /= np.linalg.norm(mixing, axis=1)[:, None]
    correlation, arcs = mixing @ mixing.T, {}
    for child in range(dim):
        parents = generator.permutation(np.flatnonzero(slopes[child])).tolist()
        for k, parent in enumerate(parents):
            inverse = np.linalg.inv(correlation[np.ix_(*[[*parents[: k + 1], child]] * 2)])
            partial = -inverse[-1, -2] / np.sqrt(inverse[-1, -1] * inverse[-2, -2])
            arcs[parent, child] = jv.Gaussian(partial)
    return correlation, jv.BeliefNet(arcs, dim=dim), np.argsort(order)


def gaussian_log_density(correlation, u):
    z = stats.norm.ppf(u)
    return stats.multivariate_normal(cov=correlation).logpdf(z) - stats.norm.logpdf(z).sum(1)


@pytest.mark.parametrize("seed", range(3))
def test_gaussian_arcs_give_the_linear_network(seed):
    correlation, net, _ = linear_network(seed, 8)
    u = np.asarray(net.sample(KEY, 40_000))
    assert_allclose(net.log_prob(u[:50]), gaussian_log_density(correlation, u[:50]), atol=1e-9)
    assert_allclose(np.corrcoef(stats.norm.ppf(u).T), correlation, atol=0.025)
    assert_allclose(np.corrcoef(np.asarray(net.rosenblatt(u)).T), np.eye(8), atol=0.025)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("truncation", [None, 2])
def test_a_complete_graph_equals_its_vine(seed, truncation):
    structure = jv.VineStructure.random(jax.random.key(seed), 5, truncation=truncation)
    pairs = itertools.islice(itertools.cycle([*PAIRS, jv.Independence()]), seed, None)
    vine = jv.VineCopula(structure, [[next(pairs) for _ in tree] for tree in structure.trees])
    edges = zip(vine.edges, itertools.chain(*vine.pairs), strict=True)
    net = jv.BeliefNet({edge.conditioned[::-1]: pair.flipped() for edge, pair in edges})
    u = np.asarray(net.sample(KEY, 5000))
    assert_allclose(net.log_prob(u), vine.log_prob(u), atol=1e-8)
    assert_allclose(net.rosenblatt(u), vine.rosenblatt(u), atol=1e-8)
    residuals = np.asarray(vine.rosenblatt(u))
    assert stats.kstest(residuals.ravel(), "uniform").pvalue > 1e-3
    assert_allclose(np.corrcoef(residuals.T), np.eye(5), atol=0.06)


@given(st.integers(0, 10_000))
def test_each_formula_that_the_graph_offers_is_right(seed):
    """Gaussian arcs, disguised as others, let regression check each step of the reasoning."""
    correlation, net, _ = linear_network(seed, 6)
    graph, generator = (
        Arcs(6, net.arcs, ("other",) * len(net.arcs), None),
        np.random.default_rng(seed),
    )

    def unexplained(variable, given):
        return 1 / np.linalg.inv(correlation[np.ix_(*[[*given, variable]] * 2)])[-1, -1]

    for size in range(1, 7):
        variable, *given = generator.permutation(6)[:size].tolist()
        try:
            used, _ = graph.source(variable, frozenset(given))
        except NeedsIntegral:
            continue
        assert unexplained(variable, used) == pytest.approx(unexplained(variable, given))


def test_a_net_that_is_no_vine():
    """Three independent causes, each two of which have a common effect."""
    arcs = [(0, 3), (1, 3), (1, 4), (2, 4), (2, 5), (0, 5)]
    net = jv.BeliefNet(dict(zip(arcs, itertools.cycle(PAIRS))))
    u, expected = np.random.default_rng(0).random((20, 6)), 0
    for k in (0, 2, 4):
        (first, child), (second, _) = arcs[k : k + 2]
        given = net.pairs[k].hfunc1(u[:, [first, child]])
        expected += net.pairs[k].log_prob(u[:, [first, child]])
        expected += net.pairs[k + 1].log_prob(np.column_stack([u[:, second], given]))
    assert_allclose(net.log_prob(u), expected, atol=1e-8)


def test_other_families_may_follow_any_gaussian_graph():
    upper, lower = [jv.Gaussian(0.7), jv.Gaussian(0.6)], [jv.Gumbel(2.0), jv.Clayton(1.0)]
    net, u = (
        jv.BeliefNet(dict(zip(DIAMOND, upper + lower, strict=True))),
        np.random.default_rng(0).random((20, 4)),
    )
    arguments = [jv.Gaussian(0.42).hfunc1(u[:, [1, 2]]), lower[0].hfunc1(u[:, [1, 3]])]
    expected = sum(
        pair.log_prob(u[:, list(arc)]) for arc, pair in zip(DIAMOND[:3], net.pairs[:3], strict=True)
    )
    assert_allclose(
        net.log_prob(u), expected + lower[1].log_prob(np.column_stack(arguments)), atol=1e-9
    )
    slopes = central_difference(lambda x: net.with_parameters(x).log_prob(u).sum(), net.parameters)
    assert_allclose(jax.grad(lambda m: m.log_prob(u).sum())(net).parameters, slopes, rtol=1e-7)
    residuals = np.asarray(net.rosenblatt(net.sample(KEY, 10_000)))
    assert_allclose(np.corrcoef(residuals.T), np.eye(4), atol=0.04)


def test_an_integral_is_an_error_that_names_the_obstacle():
    with pytest.raises(ValueError, match=r"arc c>d \| b needs F\(c \| b\), which only an integral"):
        jv.BeliefNet(dict.fromkeys(DIAMOND, jv.Clayton(2.0)), names=[*"abcd"])


def test_numbers_are_rank_correlations():
    net = jv.BeliefNet({("a", "b"): 0.6, ("c", "b"): -0.3})
    assert_allclose([pair.spearman_rho() for pair in net.pairs], [0.6, -0.3])
    assert net.names == (*"abc",)
    assert stats.spearmanr(net.sample(KEY, 40_000))[0][0, 1] == pytest.approx(0.6, abs=0.01)


def test_conditioning_a_gaussian_net_on_its_effects():
    correlation, net, order = linear_network(0, 6)
    known, values = order[-2:].tolist(), np.array([0.9, 0.2])
    draws = net.sample_conditional(KEY, dict(zip(known, values, strict=True)), 40_000)
    slopes = np.linalg.solve(correlation[np.ix_(known, known)], correlation[known])
    scores = stats.norm.ppf(draws)
    assert_allclose(scores.mean(0), stats.norm.ppf(values) @ slopes, atol=0.02)
    assert_allclose(np.cov(scores.T), correlation - correlation[:, known] @ slopes, atol=0.025)


@pytest.mark.parametrize("known", [[0], [0, 1], pytest.param([2], marks=pytest.mark.slow)], ids=str)
def test_conditioning_other_families(known):
    """A chain is a truncated D-vine, which can be simulated exactly from either end."""
    pairs = [jv.Clayton(2.0), jv.Gumbel(2.0)]
    net = jv.BeliefNet({(0, 1): pairs[0], (1, 2): pairs[1]})
    vine, given = (
        jv.VineCopula(jv.VineStructure.dvine(range(3)), [pairs]),
        dict.fromkeys(known, 0.9),
    )
    ours, exact = (np.asarray(model.sample_conditional(KEY, given, 5000)) for model in (net, vine))
    assert (ours[:, known] == 0.9).all()
    assert_allclose(*(np.quantile(x, [0.25, 0.5, 0.75], 0) for x in (ours, exact)), atol=0.025)


def test_fit_recovers_the_parameters():
    net = jv.BeliefNet(dict(zip(DIAMOND, [0.7, 0.6, jv.Gumbel(2.0), jv.Clayton(1.0)], strict=True)))
    result = jv.fit(net.with_parameters([0, 0, 30, 0]), net.sample(KEY, 2000))
    assert result.converged
    assert np.abs((result.model.parameters - net.parameters) / result.std_errors()).max() < 3


@pytest.mark.parametrize("seed", range(2))
def test_pruning_a_complete_graph_leaves_the_true_one(seed):
    _, net, order = linear_network(seed, 7, 0.35)
    complete = jv.BeliefNet(itertools.combinations(order.tolist(), 2))
    result = jv.prune_arcs(complete, net.sample(KEY, 5000))
    assert result.converged and set(result.model.arcs) == set(net.arcs)


def test_pruning_finds_families_in_a_table():
    truth = {("rain", "river"): jv.Gumbel(2.0), ("river", "flood"): jv.Clayton(2.0, rotation=90)}
    net = jv.BeliefNet(truth | {("tide", "flood"): jv.Frank(5.0)})
    table = pd.DataFrame(net.sample(KEY, 3000), columns=net.names)
    complete = jv.BeliefNet(itertools.combinations(["rain", "river", "tide", "flood"], 2))
    families = ["gaussian", "clayton", "gumbel", "frank"]
    found = jv.prune_arcs(complete, jv.pseudo_observations(table), families=families).model
    assert found.parameter_names == net.parameter_names
    assert [(type(p), p.rotation) for p in found.pairs] == [
        (type(p), p.rotation) for p in net.pairs
    ]


def test_pruning_never_runs_into_an_integral():
    """The diamond, as the C-vine whose edge between the two middle variables is independence."""
    arcs = {(0, 1): jv.Clayton(3.0), (0, 2): jv.Clayton(3.0), (1, 2): jv.Independence()}
    net = jv.BeliefNet(arcs | {(0, 3): jv.Frank(5.0), (1, 3): jv.Frank(5.0), (2, 3): jv.Frank(5.0)})
    u = net.sample(KEY, 1000)
    start = jv.BeliefNet(
        dict.fromkeys(net.arcs, jv.Frank(1.0)) | dict.fromkeys([(0, 1), (0, 2)], jv.Clayton(1.0))
    )
    assert set(jv.prune_arcs(start, u).model.arcs) == set(net.arcs) - {(1, 2)}
    result = jv.prune_arcs(jv.BeliefNet(DIAMOND), u, families=["gaussian", "clayton"])
    assert "keep their families" in result.notes[0] and "F(2 | 1)" in result.notes[0]


def test_names_that_look_like_numbers_survive_a_file(tmp_path):
    net = jv.BeliefNet({("1", "0"): jv.Clayton(2.0)}, names=["1", "0", "x"])
    jv.save(net, tmp_path / "net.json")
    assert jv.load(tmp_path / "net.json") == net and net.arcs == ((0, 1),)


def test_a_net_without_arcs_is_independence():
    result = jv.prune_arcs(jv.BeliefNet([(0, 1)]), np.random.default_rng(0).random((500, 2)))
    assert result.model.arcs == () and result.loglik == 0 and "Belief net" in result.summary()
    assert result.model.sample(KEY, 3).shape == (3, 2)


@pytest.mark.parametrize(
    ("arcs", "options", "message"),
    [
        ([("a", "b"), ("b", "c"), ("c", "a")], {}, "cycle a > b > c > a"),
        ([(0, 0)], {}, "cycle 0 > 0"),
        ([(0, 1), (0, 1)], {}, r"\(0, 1\) more than once"),
        ({("a", "b"): 1.0}, {}, r"arc \('a', 'b'\) must carry"),
        ({("a", "b"): jv.Clayton}, {}, "must carry a pair copula"),
        ({"a": ["b"]}, {}, "arcs must be like"),
        ([("a", "x")], {"names": ["a", "b"]}, "arcs has 'x'"),
        ([(0, 3)], {"dim": 2}, "arcs has 3"),
    ],
)
def test_bad_input(arcs, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jv.BeliefNet(arcs, **options)
