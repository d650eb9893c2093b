"""How strongly the arguments of candidate edges depend on each other."""

import functools
from collections.abc import Callable, Iterator
from typing import Literal, get_args

import numpy as np
from scipy.special import expit

from jaxvine.data.cells import centres
from jaxvine.data.non_monotone import MEASURES, Ranks
from jaxvine.data.ranks import average_ranks
from jaxvine.fitting.conditional_correlation import compare_correlations, has_cells
from jaxvine.fitting.trees import TreeData, edge_rhos, edge_taus, weighted_ranks

IndependenceTest = Literal["tau", "hoeffding", "xi", "cramer_von_mises"]
EdgeWeight = IndependenceTest | Literal["spearman", "tail", "simplifying"] | Callable[..., float]

_TESTS = get_args(IndependenceTest)
_WEIGHTS = ("tau", "spearman", "tail", *MEASURES, "simplifying")
_SHARE_OF_P_VALUES = 0.6
"""The weight of p-values in `_simplifying_scores`; the rest goes to |tau|."""
_SEED = 20_170_315
"""Any fixed number: the draws from cells must be the same in every call."""


def screening_measure(test: IndependenceTest | None, edge_weight: EdgeWeight) -> IndependenceTest:
    """The measure by which weak edges are pruned, from the arguments of `select`."""
    if not callable(edge_weight) and edge_weight not in _WEIGHTS:
        raise ValueError(
            f"edge_weight must be one of {_WEIGHTS} or a function; got {edge_weight!r}."
        )
    if test is not None and test not in _TESTS:
        raise ValueError(f"independence_test must be one of {_TESTS} or None; got {test!r}.")
    return test or next((name for name in _TESTS if name == edge_weight), "tau")


def edge_weights(measure: EdgeWeight, tree: TreeData) -> np.ndarray:
    """A measure of the dependence between each edge's arguments."""
    if measure == "tau":
        return edge_taus(*tree)
    if measure == "simplifying":
        return _simplifying_scores(tree)
    return tree.measured(functools.partial(_without_gaps, measure))


def _without_gaps(measure: EdgeWeight, tree: TreeData) -> np.ndarray:
    if measure == "spearman":
        return edge_rhos(tree)
    if isinstance(measure, str) and measure in MEASURES:
        # A negative estimate of these is chance, and no sign of dependence.
        value, pairs = MEASURES[measure].value, ranked_arguments(tree)
        return np.array([0.0 if pair is None else max(value(*pair), 0.0) for pair in pairs])
    edges, slots, state, data = tree
    logits = centres(np.asarray(state))
    if callable(measure):
        options = {} if data.uneven_weights is None else {"weights": data.weights}
        values = np.array([float(measure(expit(logits[pair].T), **options)) for pair in slots])
        for index in np.flatnonzero(~np.isfinite(values)).tolist():
            label = edges[index].label(data.names)
            raise ValueError(f"edge_weight gave {values[index]} for edge {label}.")
        return values
    u = np.array([weighted_ranks(row, data.weights) for row in logits])
    return _corner_share(u, data.weights)[slots[:, 0], slots[:, 1]]


def ranked_arguments(tree: TreeData) -> Iterator[tuple[Ranks, Ranks] | None]:
    """Both arguments of each edge, on rows without gaps; `None` if they can show no dependence.

    Beyond the first tree, the middles of two cells both move with the conditioning variables,
    which looks like dependence. A uniform draw from a cell is independent of those, so one
    takes the place of the argument with the narrower cells.
    """
    state, weights = np.asarray(tree.state), tree.data.weights

    @functools.cache
    def middles(slot: int) -> Ranks:
        return Ranks(centres(state[[slot]])[0], weights)

    @functools.cache
    def draws(slot: int) -> Ranks:
        upper, lower = expit(state[slot])
        uniform = np.random.default_rng(_SEED).random(len(upper))
        return Ranks(lower + uniform * (upper - lower), weights)

    for edge, pair in zip(tree.edges, tree.slots.tolist(), strict=True):
        sources = [middles, middles]
        if edge.tree and state.ndim == 3:
            widths = np.ptp(expit(state[pair]), axis=1) @ weights
            sources[widths.argmin()] = draws if widths.min() > 0 else middles
        x, y = (source(slot) for source, slot in zip(sources, pair, strict=True))
        yield (x, y) if x.is_informative and y.is_informative else None


def _simplifying_scores(tree: TreeData) -> np.ndarray:
    """`0.6 rank(p-value) + 0.4 rank(|tau|)` among the candidates of one tree, over their number.

    The p-value is that of a constant conditional correlation, with the arguments taken as known
    (Kurz and Spanhel, 2022). An edge that cannot be tested has the rank of its |tau| twice.
    """
    edges, data, state = tree.edges, tree.data, np.asarray(tree.state)
    tau = edge_taus(*tree)
    if not edges[0].tree:
        return tau
    statistics = np.full(len(edges), np.nan)
    for index, (edge, pair) in enumerate(zip(edges, tree.slots, strict=True)):
        if not has_cells(edge, data) and (found := compare_correlations(edge, state[pair], data)):
            statistics[index] = found.statistic
    by_tau, tested = average_ranks(np.abs(tau)) / len(edges), np.isfinite(statistics)
    by_test = by_tau.copy()
    # Unlike p-values, statistics do not underflow into ties.
    by_test[tested] = average_ranks(-statistics[tested]) / max(tested.sum(), 1)
    return _SHARE_OF_P_VALUES * by_test + (1 - _SHARE_OF_P_VALUES) * by_tau


def _corner_share(u: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`P(both in a corner of width q) / q` for the fullest corner, with `q = n^(-1/3)`."""
    width = len(weights) ** (-1 / 3)
    tails = np.concatenate([u < width, u > 1 - width]).astype(float)
    shares = (tails * weights @ tails.T).reshape(2, len(u), 2, len(u))
    return shares.max((0, 2)) / (width * weights.sum())
