"""How strongly the arguments of candidate edges depend on each other."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
from scipy.special import expit

from jaxvine.data.cells import centres
from jaxvine.data.observations import Observations
from jaxvine.data.ranks import average_ranks
from jaxvine.fitting.trees import edge_taus, shares
from jaxvine.structure.edges import Edge

EdgeWeight = Literal["tau", "spearman", "tail"] | Callable[..., Any]
IndependenceTest = Literal["tau"]


def screening_measure(test: IndependenceTest | None, edge_weight: EdgeWeight) -> str:
    """The measure by which weak edges are pruned, from the arguments of `select`."""
    if not callable(edge_weight) and edge_weight not in ("tau", "spearman", "tail"):
        raise ValueError(
            f"edge_weight must be 'tau', 'spearman', 'tail' or a function; got {edge_weight!r}."
        )
    return test or "tau"


def edge_weights(
    measure: EdgeWeight,
    edges: Sequence[Edge],
    slots: np.ndarray,
    state: np.ndarray,
    data: Observations,
) -> np.ndarray:
    """A measure of dependence for each edge, whose arguments `state` holds in `slots`."""
    if measure == "tau":
        return edge_taus(edges, slots, state, data)
    if data.gaps is not None:
        strength = np.zeros(len(edges))
        for share in shares(edges, slots, state, data):
            if data.suffice(share.data.count):
                strength[share.members] = edge_weights(measure, *share[1:])
        return strength
    logits = centres(state)
    if callable(measure):
        options = {} if data.uneven_weights is None else {"weights": data.weights}
        values = np.array([float(measure(expit(logits[pair].T), **options)) for pair in slots])
        if len(faults := np.flatnonzero(~np.isfinite(values))):
            index = faults[0].tolist()
            label = edges[index].label(data.names)
            raise ValueError(f"edge_weight gave {values[index]} for edge {label}.")
        return values
    u = np.array([_weighted_ranks(row, data.weights) for row in logits])
    matrix = (_spearman if measure == "spearman" else _corner_share)(u, data.weights)
    return matrix[slots[:, 0], slots[:, 1]]


def _weighted_ranks(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    if np.ptp(weights) == 0:
        return (average_ranks(values) - 0.5) / len(values)
    group = np.unique(values, return_inverse=True)[1]
    mass = np.bincount(group, weights) / weights.sum()
    return (np.cumsum(mass) - mass / 2)[group]


def _spearman(u: np.ndarray, weights: np.ndarray) -> np.ndarray:
    products = (u - 0.5) * weights @ (u - 0.5).T
    scale = np.sqrt(np.maximum(np.diag(products), 1e-300))
    return products / np.outer(scale, scale)


def _corner_share(u: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`P(both in a corner of width q) / q` for the fullest corner, with `q = n^(-1/3)`."""
    width = len(weights) ** (-1 / 3)
    tails = np.concatenate([u < width, u > 1 - width]).astype(float)
    shares = (tails * weights @ tails.T).reshape(2, len(u), 2, len(u))
    return shares.max((0, 2)) / (width * weights.sum())
