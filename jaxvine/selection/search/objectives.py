"""What a search maximises: a criterion, or the likelihood of rows that a fit has not seen."""

from collections.abc import Sequence

import numpy as np

from jaxvine.data.observations import Observations
from jaxvine.fitting.trees import TreeData, edge_rows
from jaxvine.selection.edge_selection import PairRules
from jaxvine.selection.pair_selection import evaluated
from jaxvine.selection.search.edge_store import EdgeStore, Verdict
from jaxvine.structure.edges import Edge


def training_part(data: Observations, is_held_out: np.ndarray) -> Observations:
    """The rows that are not held out, with weights of mean 1."""
    rows = data.take(~is_held_out)
    return rows.with_weights(rows.weights / rows.weights.mean())


def by_criterion(data: Observations, rules: PairRules) -> EdgeStore:
    """An edge scores its log-likelihood, less the criterion's price of its parameters."""

    def judge(edges: Sequence[Edge], slots: np.ndarray, state: np.ndarray) -> list[Verdict]:
        fits = rules.choose(TreeData(edges, slots, state, data))
        return list(map(Verdict, fits, rules.criterion.gains(fits, edges, data)))

    return EdgeStore(data, judge)


def by_held_out_rows(data: Observations, rules: PairRules, is_held_out: np.ndarray) -> EdgeStore:
    """An edge is fitted to the other rows, and scores its log-likelihood on these."""
    training, held_out = training_part(data, is_held_out), data.take(is_held_out)

    def judge(edges: Sequence[Edge], slots: np.ndarray, state: np.ndarray) -> list[Verdict]:
        seen, unseen = (state.compress(rows, -1) for rows in (~is_held_out, is_held_out))
        fits = rules.choose(TreeData(edges, slots, seen, training))
        terms = np.where(edge_rows(edges, held_out), evaluated(fits, slots, unseen)[0], 0)
        scores = np.nan_to_num(terms @ held_out.weights, nan=-np.inf, neginf=-np.inf)
        return list(map(Verdict, fits, scores.tolist()))

    return EdgeStore(data, judge)


def cross_validated(
    generator: np.random.Generator, data: Observations, rules: PairRules, folds: int
) -> list[EdgeStore]:
    """One store for each of some random folds. The sum of their scores is the objective."""
    if data.count < 2 * folds:
        raise ValueError(f"folds={folds} needs {2 * folds} rows; got {data.count}. Use fewer.")
    fold = generator.permutation(data.count) % folds
    return [by_held_out_rows(data, rules, fold == k) for k in range(folds)]
