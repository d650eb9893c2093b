"""missing="pairwise": each edge and margin on the rows that it has."""

import math

import jax
import numpy as np
import pandas as pd
import pytest
import pyvinecopulib as pv
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import ndtri

import jaxvine as jv
from tests.references.differences import central_difference

VINE = jv.VineCopula(
    jv.VineStructure.dvine([0, 1, 2, 3]),
    [
        [jv.Gumbel(2.0), jv.Clayton(1.5, rotation=90), jv.Gaussian(0.6)],
        [jv.Frank(3.0), jv.Gaussian(-0.3)],
        [jv.Clayton(0.7)],
    ],
)


def masked(share=0.2, rows=800, seed=0):
    u = np.array(VINE.sample(jax.random.key(seed), rows))
    u[np.random.default_rng(seed).random(u.shape) < share] = np.nan
    return u


def rows_of(edge, u):
    return ~np.isnan(u[:, sorted(edge.variables)]).any(1)


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_selection_agrees_with_the_peer(criterion):
    u, names = jv.pseudo_observations(masked()), ["gaussian", "clayton", "gumbel", "frank"]
    controls = pv.FitControlsVinecop(
        family_set=[getattr(pv.BicopFamily, name) for name in names],
        selection_criterion=criterion,
        preselect_families=False,
    )
    peer = pv.Vinecop.from_data(u, controls=controls)
    ours = jv.select(u, families=names, criterion=criterion, missing="pairwise")
    taus = sorted(abs(float(pair.tau())) for tree in ours.model.pairs for pair in tree)
    np.testing.assert_allclose(taus, sorted(np.abs(np.concatenate(peer.taus))), atol=1e-4)
    assert ours.loglik == pytest.approx(peer.loglik(), abs=1e-3)
    again = jv.fit(ours.model, u, method="sequential", missing="pairwise")
    np.testing.assert_allclose(again.model.parameters, ours.model.parameters, atol=1e-5)


def test_a_gap_in_every_row_leaves_enough():
    u = np.array(VINE.sample(jax.random.key(0), 2000))
    u[np.arange(2000), np.arange(2000) % 4] = np.nan
    with pytest.raises(ValueError, match=r"at least 2 usable rows.*'pairwise'"):
        jv.select(u, missing="drop")
    with pytest.warns(jv.FitWarning, match=r"1 edge.s. have fewer than 10 rows.* in tree 2"):
        result = jv.select(u, missing="pairwise", structure=VINE.structure)
    assert isinstance(result.model.pairs[2][0], jv.Independence)
    assert float(result.model.pairs[0][0].tau()) == pytest.approx(0.5, abs=0.05)
    with pytest.raises(ValueError, match=r"Only 0 row.*tree 2.*model.truncate\(2\)"):
        jv.fit(VINE, u, missing="pairwise")
    held = jv.fit(VINE, u, missing="pairwise", frozen=np.arange(6) == 5)
    assert held.model.parameters[5] == 0.7
    np.testing.assert_allclose(held.model.parameters, VINE.parameters, rtol=0.3)


def by_sub_vines(vine, u):
    """Each edge's term on its rows, from whole trees on rows whose gaps hold anything."""
    filled, terms = np.nan_to_num(u, nan=0.3), []
    for edge in vine.edges:
        pairs = [list(tree) for tree in vine.pairs[: edge.tree + 1]]
        pairs[-1] = [
            pair if other == edge else jv.Independence()
            for pair, other in zip(pairs[-1], vine.structure.trees[edge.tree], strict=True)
        ]
        own = jv.VineCopula(vine.structure, pairs).log_prob(filled)
        terms.append((own - vine.truncate(edge.tree).log_prob(filled)) * rows_of(edge, u))
    return np.array(terms)


def test_joint_estimate_maximises_the_sum_of_the_edges_terms():
    u = masked(rows=300)
    result = jv.fit(VINE, u, missing="pairwise")
    flat = np.asarray(result.model.parameters)
    assert result.loglik == pytest.approx(by_sub_vines(result.model, u).sum(), abs=1e-8)
    slopes = central_difference(lambda x: by_sub_vines(VINE.with_parameters(x), u).sum(), flat)
    np.testing.assert_allclose(slopes, 0, atol=1e-3)
    counts = [rows_of(edge, u).sum() for edge in VINE.edges]
    assert result.bic == pytest.approx(sum(map(math.log, counts)) - 2 * result.loglik)
    assert f"from {min(counts)} to {max(counts)}" in result.notes[0]
    assert "completely at random" in result.notes[0]


def test_a_first_tree_has_the_errors_of_its_pairs_alone():
    u = masked()
    result = jv.fit(VINE, u, method="sequential", missing="pairwise")
    for index, (edge, pair) in enumerate(zip(VINE.edges, VINE.pairs[0], strict=False)):
        alone = jv.fit(pair, u[:, list(edge.conditioned)], missing="drop")
        assert result.model.parameters[index] == pytest.approx(alone.model.parameters[0], abs=1e-6)
        assert result.std_errors()[index] == pytest.approx(alone.std_errors("sandwich")[0], 1e-5)


@pytest.mark.slow
def test_errors_on_ranks_match_the_bootstrap():
    result = jv.fit(VINE, jv.pseudo_observations(masked(0.25, 1500)), missing="pairwise")
    np.testing.assert_allclose(result.std_errors(), result.std_errors("bootstrap"), rtol=0.17)


@pytest.mark.parametrize("method", ["ranks", "ifm"])
def test_each_margin_uses_its_own_values(method):
    x = 3 + 2 * ndtri(masked())
    weights = np.random.default_rng(1).integers(1, 4, len(x))
    options = {"margins": "normal", "copula": VINE, "method": method, "missing": "pairwise"}
    result, weighted = jv.fit_joint(x, **options), jv.fit_joint(x, weights=weights, **options)
    for j, column in enumerate(x.T):
        seen = ~np.isnan(column)
        loc, scale = stats.norm.fit(column[seen])
        np.testing.assert_allclose(result.model.margins[j].parameters, [loc, scale], 1e-6)
        assert result.std_errors()[2 * j] == pytest.approx(scale / np.sqrt(seen.sum()), 1e-4)
        mean = np.average(column[seen], weights=weights[seen])
        assert weighted.model.margins[j].loc == pytest.approx(mean)


def test_margins_and_copula_together():
    x = ndtri(masked(rows=300))
    result = jv.fit_joint(x, margins="normal", copula=VINE, method="mle", missing="pairwise")

    def loglik(flat):
        loc, scale = flat[:8].reshape(4, 2).T
        own = np.nansum(stats.norm.logpdf(x, loc, scale))
        return (
            own + by_sub_vines(VINE.with_parameters(flat[8:]), stats.norm.cdf(x, loc, scale)).sum()
        )

    flat = np.asarray(result.model.parameters)
    assert result.loglik == pytest.approx(loglik(flat), abs=1e-7)
    np.testing.assert_allclose(central_difference(loglik, flat), 0, atol=2e-3)


def test_a_table_of_labels_counts_and_gaps():
    table = jv.datasets.penguins(complete=False).to_pandas()
    table = table.mask(np.random.default_rng(0).random(table.shape) < 0.1)
    with pytest.raises(ValueError, match=r"missing='drop'.*'pairwise' or 'impute'"):
        jv.fit_joint(table)
    result = jv.fit_joint(table, missing="pairwise", truncation=2, families=["gaussian", "frank"])
    assert result.converged and result.n_obs == table.notna().any(axis=1).sum()
    assert f"{table['sex'].isna().sum()} missing" in str(result.summary())
    shares = table["species"].value_counts(normalize=True)[list(result.model.levels["species"])]
    margin = result.model.margins[result.model.names.index("species")]
    np.testing.assert_allclose(margin.probabilities, shares)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from(["tau", "spearman"]))
def test_the_order_of_rows_does_not_matter(seed, edge_weight):
    u = masked(rows=150, seed=seed)
    options = {"families": ["gaussian"], "edge_weight": edge_weight, "missing": "pairwise"}
    first, second = (jv.select(x, **options) for x in (u, u[::-1]))
    assert first.loglik == pytest.approx(second.loglik, abs=1e-8)


@pytest.mark.parametrize("missing", ["pairwise", "impute"])
def test_bad_patterns_are_named(missing):
    table = pd.DataFrame(masked(0.0, 100), columns=list("abcd"))
    apart = table.assign(a=table.a.where(table.index < 50), c=table.c.where(table.index >= 50))
    for function in jv.select, jv.fit_joint, lambda x, **options: jv.fit(VINE, x, **options):
        with pytest.raises(ValueError, match=r"column 'b' of .* is empty"):
            function(table.assign(b=np.nan), missing=missing)
        with pytest.raises(ValueError, match=r"column '[ac]' and column '[ac]' are never observed"):
            function(apart, missing=missing)
    assert jv.fit(VINE.truncate(1), apart, missing=missing).converged
    with pytest.raises(ValueError, match=r"missing must be 'raise' or 'drop'.*a copula"):
        jv.rank_families(table[["a", "b"]], missing=missing)
    with pytest.raises(ValueError, match=r"time series, and needs the value .* row 50"):
        jv.fit_joint(apart[["a", "b"]], margins="arma_garch", missing=missing)


def test_nothing_is_simulated_in_the_place_of_gaps():
    result = jv.fit(VINE, masked(rows=200), missing="pairwise")
    with pytest.raises(ValueError, match=r"has gaps.*nonparametric_bootstrap"):
        result.std_errors("parametric_bootstrap")
    with pytest.raises(ValueError, match="result has gaps"):
        jv.diagnostics.goodness_of_fit(jax.random.key(0), result)
