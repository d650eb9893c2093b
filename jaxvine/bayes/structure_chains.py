"""Markov chains over the structures of a vine, whose edges have families summed out."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax
from tqdm import tqdm

from jaxvine.structure.moves import random_move
from jaxvine.structure.trees import Trees


class Chain(NamedTuple):
    """The draws of one chain, and its estimate of each structure's probability."""

    draws: list[Trees]
    probabilities: Counter[Trees]


def run_structure_chains(
    generator: np.random.Generator,
    log_posterior: Callable[[Sequence[Trees]], Sequence[float]],
    known: Sequence[Mapping[Trees, float]],
    draws: int,
    bar: tqdm,
) -> list[Chain]:
    """Each transition is a Metropolis-Hastings move to a neighbour, and then a Gibbs step.

    A chain has a fixed set of `known` structures. When it is in that set, the Gibbs step draws
    anew from the posterior on the set, and so crosses between modes that local moves rarely
    connect. For the estimates, such a draw counts as the distribution that it came from.

    `log_posterior` is known up to a constant, and is `-inf` where the prior is 0.
    """
    vines = [list(own) for own in known]
    weights = [softmax(list(own.values())) for own in known]
    fresh = [generator.choice(len(own), draws + 1, p=own).tolist() for own in weights]
    paths = [[own[picks.pop()]] for own, picks in zip(vines, fresh, strict=True)]
    can_move = len(vines[0][0]) > 0 and len(vines[0][0][0]) > 1
    for _ in range(draws):
        states = [path[-1] for path in paths]
        if can_move:
            states = _moved(generator, log_posterior, states)
        for k, state in enumerate(states):
            paths[k].append(vines[k][fresh[k].pop()] if state in known[k] else state)
        bar.update(len(paths))

    chains = []
    for (_, *path), own, shares in zip(paths, known, weights, strict=True):
        counts = Counter(trees for trees in path if trees not in own)
        counts.update(dict(zip(own, shares * (draws - counts.total()), strict=True)))
        chains.append(Chain(path, Counter({trees: n / draws for trees, n in counts.items()})))
    return chains


def _moved(
    generator: np.random.Generator,
    log_posterior: Callable[[Sequence[Trees]], Sequence[float]],
    states: Sequence[Trees],
) -> list[Trees]:
    """One move of each chain. Their proposals are fitted together."""
    moves = [random_move(generator, state) for state in states]
    proposals = [
        move.trees if math.isfinite(move.log_ratio) else state
        for move, state in zip(moves, states, strict=True)
    ]
    old, new = np.reshape(log_posterior([*states, *proposals]), (2, -1))
    log_odds = new - old + [move.log_ratio for move in moves]
    is_accepted = -generator.exponential(size=len(states)) < log_odds
    return [b if yes else a for a, b, yes in zip(states, proposals, is_accepted, strict=True)]
