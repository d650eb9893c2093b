"""A forecast of a vine's score that fits nothing, so that fits go to the most promising vines."""

import itertools
import math
from collections import defaultdict

import numpy as np

from jaxvine.data.observations import Observations
from jaxvine.selection.tree_selection import TreeSearch, score_covariance
from jaxvine.structure.edges import Edge
from jaxvine.structure.trees import Trees, candidates, canonical

_DECAY = 0.25
"""A known edge counts this much less for each variable by which its conditioning set differs."""
_PRIOR_WEIGHT = 0.15
"""What the mean of an edge's tree counts, where the edge itself counts 1."""


class Guide:
    """An edge scores about `-n/2 log(1 - rho^2)`, for the partial correlation of normal scores.

    The sum of these is the same in all full vines, which differ by the *excess* of each edge's
    true score. That is forecast by a weighted mean over the known edges of the same pair.
    """

    def __init__(self, data: Observations) -> None:
        covariance, self._rows = score_covariance(data), data.count
        # The ridge serves where there are more variables than rows.
        self._covariance = covariance + np.eye(len(covariance)) / data.count
        self._partials: dict[Edge, float] = {}
        self._by_pair = defaultdict[tuple[int, int], dict[frozenset[int], list[float]]](dict)
        self._by_tree = defaultdict[int, list[float]](list)
        self._means: dict[int, float] = {}
        self._forecasts: dict[Edge, float] = {}

    def partial_correlation(self, edge: Edge) -> float:
        """The edge's partial correlation among the normal scores."""
        if edge not in self._partials:
            members = [*edge.conditioned, *edge.conditioning_set]
            inverse = np.linalg.inv(self._covariance[members][:, members])
            self._partials[edge] = -inverse[0, 1] / math.sqrt(inverse[0, 0] * inverse[1, 1])
        return self._partials[edge]

    def _gaussian(self, edge: Edge) -> float:
        return -self._rows / 2 * math.log1p(-(self.partial_correlation(edge) ** 2))

    def learn(self, scores: dict[Edge, float]) -> None:
        """Take in the true scores of some edges."""
        for edge, score in scores.items():
            if math.isfinite(excess := score - self._gaussian(edge)):
                given = frozenset(edge.conditioning_set)
                self._by_pair[edge.conditioned].setdefault(given, []).append(excess)
                self._by_tree[edge.tree].append(excess)
        self._means = {tree: sum(own) / len(own) for tree, own in self._by_tree.items()}
        self._forecasts.clear()

    def _forecast(self, edge: Edge) -> float:
        """The Gaussian score, plus the pair's excess over that which is usual in each tree."""
        if edge not in self._forecasts:
            given, total, mass = frozenset(edge.conditioning_set), 0.0, _PRIOR_WEIGHT
            for other, known in self._by_pair[edge.conditioned].items():
                mass += (weight := _DECAY ** len(given ^ other))
                total += weight * (sum(known) / len(known) - self._means[len(other)])
            self._forecasts[edge] = self._gaussian(edge) + total / mass
        return self._forecasts[edge]

    def forecast(self, trees: Trees) -> float:
        """The score of a vine, but for a constant."""
        return sum(map(self._forecast, itertools.chain(*trees)))

    def random_vine(
        self, generator: np.random.Generator, search: TreeSearch, levels: int, noise: float
    ) -> Trees:
        """The heaviest trees for the weights `|rho| exp(noise Z)`, with a normal `Z` for each edge.

        With much noise, the data play no part.
        """
        trees: list[list[Edge]] = []
        for _ in range(levels):
            edges = candidates(search.dim, trees[-1] if trees else None)
            weights = np.abs([self.partial_correlation(edge) for edge in edges])
            weights = weights * np.exp(noise * generator.normal(size=len(edges)))
            trees.append([edges[k] for k in search.choose(edges, weights / (1 + weights))])
        return canonical(trees)
