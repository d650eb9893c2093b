"""Random steps from a regular vine to one nearby, for searches and for Markov chains."""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxvine.structure.edges import Edge
from jaxvine.structure.trees import Trees, candidates, canonical, edge_of

_SHARE_OF_SWAPS = 0.25


class Move(NamedTuple):
    """A new vine, and `log q(old | new) - log q(new | old)` for the probability `q` of the move."""

    trees: Trees
    log_ratio: float


def random_move(generator: np.random.Generator, trees: Trees) -> Move:
    """An `exchange` of one edge, or a swap of two variables. There must be three variables."""
    if generator.random() < _SHARE_OF_SWAPS:
        first, second = generator.choice(len(trees[0]) + 1, 2, replace=False).tolist()
        return Move(swapped(trees, first, second), 0.0)
    edges = list(itertools.chain(*trees))
    return exchange(generator, trees, edges[generator.integers(len(edges))])


def swapped(trees: Trees, first: int, second: int) -> Trees:
    """The vine in which two variables have changed places."""
    new = list(range(len(trees[0]) + 1))
    new[first], new[second] = second, first

    def renamed(edge: Edge) -> Edge:
        (a, b), given = edge.conditioned, edge.conditioning_set
        return edge_of(new[a], new[b], [new[variable] for variable in given])

    return canonical(map(renamed, tree) for tree in trees)


def exchange(generator: np.random.Generator, trees: Trees, edge: Edge) -> Move:
    """Cut an edge, and join the two halves of its tree by another, if there is one.

    Earlier trees stay. Each later tree keeps the edges whose variables the proximity condition
    still allows together, and is completed at random, with all completions equally likely.
    """
    dim, level = len(trees[0]) + 1, edge.tree
    rest = [other for other in trees[level] if other != edge]
    # Only edges with the same conditioning set can join the halves; see `_parts`.
    alike = [other for other in trees[level] if other.conditioning_set == edge.conditioning_set]
    halves = _parts(alike, [other for other in alike if other != edge])[edge.conditioning_set]
    joins = [edge_of(a, b, edge.conditioning_set) for a, b in itertools.product(*halves)]
    joins.remove(edge)
    if not joins:
        return Move(trees, 0.0)
    new = [*trees[:level], tuple(sorted([*rest, joins[generator.integers(len(joins))]]))]
    log_ratio = 0.0
    for before, old in itertools.pairwise(trees[level:]):
        allowed, old_sets = candidates(dim, new[-1]), {e.variables for e in old}
        kept = [e for e in allowed if e.variables in old_sets]
        parts = _parts(allowed, kept)
        added = [e for given, own in parts.items() for e in _joining(generator, own, given)]
        new.append(tuple(sorted(kept + added)))

        allowed_back, new_sets = candidates(dim, before), {e.variables for e in new[-1]}
        kept_back = [e for e in allowed_back if e.variables in new_sets]
        if len(kept_back) > len(kept):  # the way back would keep an edge that the old vine lacks
            log_ratio = -math.inf
        else:
            log_ratio += _log_completions(parts) - _log_completions(_parts(allowed_back, kept_back))
    return Move(tuple(new), log_ratio)


Parts = dict[tuple[int, ...], list[list[int]]]


def _parts(allowed: Sequence[Edge], kept: Sequence[Edge]) -> Parts:
    """For each conditioning set, its conditioned variables, grouped as `kept` connects them.

    Allowed edges with one conditioning set form a complete graph, and no cycle leaves it. So a
    tree is any choice of a spanning tree in each of these graphs.
    """
    part_of: defaultdict[tuple[int, ...], dict[int, int]] = defaultdict(dict)
    for edge in allowed:
        part_of[edge.conditioning_set].update((v, v) for v in edge.conditioned)
    for edge in kept:
        own = part_of[edge.conditioning_set]
        first, second = (own[v] for v in edge.conditioned)
        own.update([(v, first) for v, part in own.items() if part == second])
    return {
        given: [[v for v in own if own[v] == part] for part in sorted(set(own.values()))]
        for given, own in part_of.items()
    }


def _log_completions(parts: Parts) -> float:
    """Cayley: `c` parts of sizes `n_i`, `n` in all, can be joined in `n^(c - 2) prod n_i` ways."""
    sizes = [list(map(len, own)) for own in parts.values()]
    return sum((len(n) - 2) * math.log(sum(n)) + math.log(math.prod(n)) for n in sizes)


def _joining(
    generator: np.random.Generator, parts: Sequence[list[int]], given: tuple[int, ...]
) -> list[Edge]:
    """Edges that join the parts into a tree, uniformly at random, from a Prufer sequence."""
    if len(parts) == 1:
        return []
    part_of = {variable: index for index, part in enumerate(parts) for variable in part}
    variables, free = list(part_of), set(range(len(parts)))
    own_end = [part[generator.integers(len(part))] for part in parts]
    sequence = [variables[k] for k in generator.integers(len(variables), size=len(parts) - 2)]
    edges = []
    for step, variable in enumerate(sequence):
        free.remove(leaf := min(free - {part_of[later] for later in sequence[step:]}))
        edges.append(edge_of(own_end[leaf], variable, given))
    first, second = free
    return [*edges, edge_of(own_end[first], own_end[second], given)]
