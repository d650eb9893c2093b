"""Hill climbing over vines, from several starts."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.random import Generator

from jaxvine.selection.search.edge_store import EdgeStore
from jaxvine.selection.search.guide import Guide
from jaxvine.selection.tree_selection import TreeSearch
from jaxvine.structure.moves import random_move
from jaxvine.structure.population import every_vine
from jaxvine.structure.structure import VineStructure
from jaxvine.structure.trees import Trees

if TYPE_CHECKING:
    from tqdm import tqdm

_PROPOSED, _FITTED = 100, 8
"""The moves that a step draws, and how many of those with the best forecasts it fits."""
_PATIENCE = 4
"""After this many steps without a gain, a climb sets out anew, as many moves from the best vine."""
_NOISE = (0.2, 5.0)
"""The noise of the first and the last random start; see `Guide.random_vine`."""


def default_budget(trees: Trees) -> int:
    """As many fits as 100 runs of `select` make, and enough for all vines of five variables."""
    return max(1000, 100 * sum(map(len, trees)))


class Climb:
    """The search for the vine with the highest sum of scores in `stores`.

    Attributes:
        scores: The score of each vine so far, in the order in which they were fitted.
        spent: The edges fitted so far. A step counts at least half as many as the vine has.
        is_exhaustive: Whether `scores` has every vine that the constraints allow.
    """

    def __init__(
        self, generator: Generator, stores: list[EdgeStore], search: TreeSearch, bar: "tqdm"
    ) -> None:
        self.generator, self.stores, self.search, self.bar = generator, stores, search, bar
        self.guide = Guide(stores[0].data)
        self.scores: dict[Trees, float] = {}
        self.spent, self.is_exhaustive = 0, False

    def ranked(self, vines: Sequence[Trees]) -> list[Trees]:
        """Distinct vines that have been fitted, best first; ties go to the earlier one."""
        return sorted(dict.fromkeys(vines), key=lambda trees: -self.scores[trees])

    def run(self, first: Trees, starts: int, budget: int) -> list[Trees]:
        """The best vine from each start, best first. The starts are `first` and random ones.

        The budget goes in equal parts to all climbs, to the better half of them, to the better
        half of those, and so on. If it suffices for all vines, all are fitted.
        """
        dim, levels = self.search.dim, len(first)
        self._fit([first])
        # The vines share so many edges that they need fewer than two fits each.
        if dim < 3 or not levels or 2 * VineStructure.count(dim) <= budget:
            self._fit(list(filter(self.search.admits, every_vine(dim, levels))))
            self.is_exhaustive = True
            return self.ranked(list(self.scores))[:starts]
        climbs = [first]
        for noise in np.geomspace(*_NOISE, starts - 1):
            start = self.random_start(levels, noise)
            # Starts must leave half of the budget for climbing.
            if start and self.spent + sum(map(len, start)) <= budget / 2:
                self._fit([start])
                climbs.append(start)
        stages, retired = len(climbs).bit_length(), list[Trees]()
        for stage in range(stages):
            limit = self.spent + (budget - self.spent) // (stages - stage)
            climbs = self.ranked(self._advanced(self.ranked(climbs), limit))
            half = max(1, len(climbs) // 2)
            climbs, retired = climbs[:half], retired + climbs[half:]
        return self.ranked(climbs + retired)

    def random_start(self, levels: int, noise: float = _NOISE[1]) -> Trees | None:
        """A random vine, unless it breaks a constraint."""
        trees = self.guide.random_vine(self.generator, self.search, levels, noise)
        return trees if self.search.admits(trees) else None

    def _advanced(self, climbs: list[Trees], limit: int) -> list[Trees]:
        """Let the climbs take turns until `limit` is spent, and give the best vine of each."""
        best, current, idle = list(climbs), list(climbs), [0] * len(climbs)
        for k in itertools.cycle(range(len(climbs))):
            if self.spent >= limit:
                break
            if idle[k] == _PATIENCE:
                current[k], idle[k] = self._shaken(best[k]), 0
            new = self._step(current[k], limit)
            current[k], idle[k] = new, idle[k] + 1 if new == current[k] else 0
            best[k] = self.ranked([best[k], new])[0]
        return best

    def _neighbours(self, trees: Trees) -> list[Trees]:
        moves = dict.fromkeys(random_move(self.generator, trees).trees for _ in range(_PROPOSED))
        return [new for new in moves if new not in self.scores and self.search.admits(new)]

    def _step(self, trees: Trees, limit: int) -> Trees:
        """The best of a vine and its most promising neighbours."""
        size, before = sum(map(len, trees)), self.spent
        count = min(_FITTED, max(1, 2 * (limit - self.spent) // size))
        tried = sorted(self._neighbours(trees), key=self.guide.forecast, reverse=True)[:count]
        self._fit(tried)
        self._spend(max(0, before + size // 2 - self.spent))
        return self.ranked([trees, *tried])[0]

    def _shaken(self, trees: Trees) -> Trees:
        """A vine some random moves away, from which to leave a local maximum."""
        for _ in range(_PATIENCE):
            moved = random_move(self.generator, trees).trees
            trees = moved if self.search.admits(moved) else trees
        self._fit([trees])
        return trees

    def _fit(self, vines: Sequence[Trees]) -> None:
        """Score these vines, tell the guide, and charge the edges that were new."""
        if not vines:
            return
        known, terms = len(self.stores[0].verdicts), np.zeros((len(vines), sum(map(len, vines[0]))))
        for store in self.stores:
            terms += [[store.verdicts[k].score for k in own] for own in store.fitted(vines)]
        self.scores.update(zip(vines, terms.sum(1).tolist(), strict=True))
        edges = (edge for trees in vines for tree in trees for edge in tree)
        self.guide.learn(dict(zip(edges, terms.ravel().tolist(), strict=True)))
        self._spend(len(self.stores[0].verdicts) - known)

    def _spend(self, fits: int) -> None:
        self.spent += fits
        gain = max(self.scores.values()) - next(iter(self.scores.values()))
        self.bar.set_postfix_str(f"log-likelihood {gain:+.1f}", refresh=False)
        self.bar.update(min(fits, self.bar.total - self.bar.n))
