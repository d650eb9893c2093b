"""All regular vines on some variables: listing them, and drawing one with equal probabilities."""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxvine.structure.edges import Edge
from jaxvine.structure.trees import Trees, candidates, canonical, edge_of, spanning_tree


def every_vine(dim: int, levels: int, start: Trees = ()) -> Iterator[Trees]:
    """Each vine of `levels` trees that begins with those of `start`."""
    if len(start) == levels:
        yield start
        return
    size = dim - 1 - len(start)
    allowed = sorted(candidates(dim, start[-1] if start else None))
    for tree in itertools.combinations(allowed, size):
        if len(spanning_tree(tree, np.ones(size))) == size:
            yield from every_vine(dim, levels, (*start, tree))


def uniform_vine(generator: np.random.Generator, dim: int) -> Trees:
    """A full vine, each with the same probability; see RVineMatrixSample in the VineCopula manual.

    Variables join in a random order. A new one is paired with one end of the last tree's edge,
    given all other variables; then with one end of the edge on those others, and so on down to
    the first tree. Each end is chosen by a coin. Every vine arises from `2^(dim - 1)` orders,
    and from one sequence of coins in each.
    """
    order = generator.permutation(dim).tolist()
    edge_on: dict[frozenset[int], Edge] = {}
    for count, new in enumerate(order):
        rest = frozenset(order[:count])
        while rest:
            edge = edge_on.get(rest)
            partner = edge.conditioned[generator.integers(2)] if edge else min(rest)
            edge_on[rest | {new}] = edge_of(new, partner, rest - {partner})
            rest -= {partner}
    return canonical([e for e in edge_on.values() if e.tree == tree] for tree in range(dim - 1))
