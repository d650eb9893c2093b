"""Selecting a vine: structure, families and parameters."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal

import jax
import numpy as np
from jax import Array

from jaxvine.data.censoring import Censored
from jaxvine.data.gaps import Gaps, require_seen_together, rows_with
from jaxvine.data.observations import Observations, observe
from jaxvine.data.tables import variable_indices
from jaxvine.engine.expansion import forward
from jaxvine.fitting.ascent import Estimate
from jaxvine.fitting.estimator import Estimator
from jaxvine.fitting.imputation.vine import VineEM
from jaxvine.fitting.remarks import on_starved
from jaxvine.fitting.result import FitResult, fit_result
from jaxvine.fitting.selection.criteria import Criterion, vuong_prefers
from jaxvine.fitting.selection.edge_selection import PairSearch
from jaxvine.fitting.selection.edge_weights import (
    EdgeWeight,
    IndependenceTest,
    edge_weights,
    screening_measure,
)
from jaxvine.fitting.selection.families import Families, resolve_families
from jaxvine.fitting.selection.pair_selection import Candidate, conditionals
from jaxvine.fitting.selection.tree_selection import Structure, TreeSearch
from jaxvine.fitting.trees import edge_counts, edge_taus
from jaxvine.fitting.vine import VineEstimator
from jaxvine.models.vine.assembly import arranged, assembled
from jaxvine.models.vine.model import VineCopula
from jaxvine.pairs.gaussian import Gaussian
from jaxvine.reporting import progress_bar, warn
from jaxvine.structure import trees as tree_lists
from jaxvine.structure.edges import Edge
from jaxvine.structure.structure import VineStructure, depth


def select(
    u: Any,
    *,
    families: Families = "classic",
    criterion: Literal["loglik", "aic", "bic", "mbicv"] = "aic",
    structure: Structure = "rvine",
    truncation: int | Literal["mbicv", "vuong"] | None = None,
    independence_level: float | None = None,
    independence_test: IndependenceTest | None = None,
    weights: Any = None,
    rotations: bool = True,
    edge_weight: EdgeWeight = "tau",
    threshold: float = 0.0,
    max_df: float | None = None,
    psi0: float = 0.9,
    conditioning: Sequence[int | str] = (),
    missing: Gaps = "raise",
    censored: Censored = None,
    key: Array | None = None,
    progress: bool | None = None,
) -> FitResult:
    """Select and estimate a vine, tree by tree (Dissmann et al., 2013).

    Each tree is the maximum spanning tree on |tau| among the edges that the previous tree
    allows, and each of its edges gets the family with the best criterion.

    Args:
        u: Copula data in (0, 1), one row per observation; see `pseudo_observations`.
            Two columns give a vine of one pair, `result.model.pairs[0][0]`.
        families: Classes, lower-case names such as `"student_t"`, or one of the groups
            `"classic"`, `"parametric"` and `"all"`.
        criterion: What compares the families of an edge.
        structure: `"rvine"`; `"cvine"`, with the best root in each tree; `"dvine"`, along the
            heaviest path; `"top_down"`, Kurowicka's method on the partial correlations of
            normal scores; or a `VineStructure`, for which only families are chosen.
        truncation: The number of trees, by default all. `"mbicv"` stops before the first tree
            that does not improve that criterion, and `"vuong"` before the first later tree
            whose gain in `criterion` is not significant at 5% (Brechmann et al., 2012).
        independence_level: If given, an edge is independence unless a test on tau rejects
            that at this level.
        weights: A weight for each row. Only their ratios matter; 0 drops a row.
        rotations: Whether to try rotated families.
        edge_weight: The measure whose absolute value trees maximise: `"tau"`, `"spearman"`,
            `"tail"` (the share of points in the fullest corner), or a function of an edge's
            `(rows, 2)` data, which also gets `weights=` if rows are weighted.
        threshold: An edge with a smaller |tau| is independence.
        max_df: If given, a t pair with more degrees of freedom yields to the Gaussian.
        psi0: For the mBICV, the prior probability that an edge of the first tree is dependent.
        conditioning: Variables that the vine must be able to simulate first, so that
            `sample_conditional` is exact for them.
        missing: As for `fit`. With `"pairwise"`, an edge's criterion counts its own rows, its
            weight is scaled by the root of their share, and with fewer than 10 it is independence.
        censored: Which values are only bounds; see `fit`.
        key: A JAX random key for the draws of `"impute"`; by default they are always the same.
        progress: Whether to show a progress bar; by default, on a terminal.

    Examples:
        >>> from jaxvine import Clayton
        >>> u = Clayton(3.0, rotation=90).sample(jax.random.key(0), (1000,))
        >>> select(u, families=["clayton", "frank"]).model.pairs[0][0].rotation
        90
    """
    classes = resolve_families(families)
    measure = screening_measure(independence_test, edge_weight)
    if isinstance(truncation, str) and truncation not in ("mbicv", "vuong"):
        raise ValueError(f"truncation must be a number, 'mbicv' or 'vuong'; got {truncation!r}.")
    data = observe(u, "u", weights=weights, missing=missing, takes_gaps=True, censored=censored)
    dim, judge = data.u.shape[1], Criterion(criterion, data.count, psi0)
    first = variable_indices(conditioning, dim, data.names, "conditioning")

    def choose(rows: Observations, among: Any = classes) -> tuple[Estimate, tuple[str, ...]]:
        pairs = PairSearch(among, judge, rotations, independence_level, threshold, max_df, measure)
        trees = TreeSearch.of(structure, rows, first)
        found = _tree_by_tree(rows, trees, pairs, edge_weight, truncation, progress)
        if starved := on_starved(found.model, rows):
            warn(starved[0])
        return found, pairs.report() + starved

    estimator: Estimator = VineEstimator("sequential", progress=progress)
    with jax.enable_x64():
        if missing == "impute" and data.gaps is not None:
            estimator = VineEM.around(estimator, key)
            starts = choose, partial(choose, among=[Gaussian])
            estimate, notes = estimator.selected(starts, choose, data, judge)
        else:
            estimate, notes = choose(data)
    return fit_result(estimator, estimate, data, notes)


def _tree_by_tree(
    data: Observations,
    search: TreeSearch,
    pair_search: PairSearch,
    edge_weight: EdgeWeight,
    truncation: int | str | None,
    progress: bool | None,
) -> Estimate:
    dim, state, judge = search.dim, data.logits, pair_search.criterion
    levels = min(search.levels, depth(dim, None if isinstance(truncation, str) else truncation))
    nodes: list[tree_lists.Node] = [(variable, frozenset()) for variable in range(dim)]
    trees: list[list[Edge]] = []
    chosen: dict[Edge, Candidate] = {}
    total = levels * (2 * dim - levels - 1) // 2
    with progress_bar("Selecting", total, "edge", progress) as bar:
        for _ in range(levels):
            allowed, slot = search.allowed(trees), {node: k for k, node in enumerate(nodes)}
            require_seen_together(data.gaps, data.names, (edge.conditioned for edge in allowed))
            slots = np.array([[slot[node] for node in tree_lists.arguments(e)] for e in allowed])
            strength = edge_weights(edge_weight, allowed, slots, state, data)
            shares = edge_counts(allowed, data) / data.count
            kept = search.choose(allowed, np.abs(strength) * np.sqrt(shares))
            tree, slots = [allowed[index] for index in kept], slots[kept]
            tau = strength[kept] if edge_weight == "tau" else edge_taus(tree, slots, state, data)
            best = pair_search.choose(tree, slots, tau, state, data)
            if not _is_worth_keeping(truncation, judge, tree, best, slots, state, data):
                break
            trees.append(tree)
            chosen.update(zip(tree, best, strict=True))
            if len(trees) < levels:
                state = conditionals(best, slots, state).reshape(-1, *state.shape[1:])
                nodes = [node for edge in tree for node in tree_lists.results(edge)]
            bar.update(len(tree))
    return _estimate(search.finish(trees), chosen, data)


def _is_worth_keeping(
    truncation: int | str | None,
    judge: Criterion,
    tree: Sequence[Edge],
    fits: Sequence[Candidate],
    slots: np.ndarray,
    state: np.ndarray,
    data: Observations,
) -> bool:
    level = tree[0].tree
    if truncation not in ("mbicv", "vuong") or (truncation, level) == ("vuong", 0):
        return True
    judge = dataclasses.replace(judge, name="mbicv") if truncation == "mbicv" else judge
    counts = edge_counts(tree, data).tolist()
    gain = sum(judge.counting(n).gain(fit, level) for fit, n in zip(fits, counts, strict=True))
    if truncation == "mbicv":
        return gain > 0
    single, log_density = VineStructure.dvine([0, 1]), np.zeros(state.shape[-1])
    for edge, fit, pair in zip(tree, fits, slots, strict=True):
        own = forward(assembled(single, [fit.pair], None), state[pair])[0]
        log_density += own if data.gaps is None else own * rows_with(data.gaps, edge.variables)
    return vuong_prefers(gain, log_density, data.weights)


def _estimate(
    structure: VineStructure, chosen: Mapping[Edge, Candidate], data: Observations
) -> Estimate:
    """That of a search that chose these fits for the edges of `structure`."""
    pairs = arranged(structure, {edge: fit.pair for edge, fit in chosen.items()})
    vine = VineCopula(structure, pairs, data.names)
    failures = tuple(
        f"The fit of {fit.kind.family.__name__} on edge {edge.label(data.names)} did not converge."
        for edge, fit in chosen.items()
        if not fit.converged
    )
    nothing_fixed = np.zeros(vine.parameters.size, bool)
    return Estimate(vine, math.fsum(fit.loglik for fit in chosen.values()), failures, nothing_fixed)
