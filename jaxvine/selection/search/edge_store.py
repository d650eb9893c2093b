"""Tree-by-tree fits of many vines to one data set, in which no edge is fitted twice.

The fit of an edge depends only on the fits that made its two arguments. So a vine that differs
from a known one in a few edges needs new fits for those, and for the edges above them.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxvine.data.observations import Observations
from jaxvine.fitting.trees import edge_rows
from jaxvine.pairs.independence import INDEPENDENCE
from jaxvine.selection.pair_selection import Candidate, evaluated
from jaxvine.structure.edges import Edge
from jaxvine.structure.trees import Trees, arguments, results

Item = TypeVar("Item")

_KEPT_BYTES = 2**28
"""Beyond this, conditional distributions are dropped, and computed again when they are needed."""
_ENTRIES_AT_ONCE = 2**22
"""The most edges x rows in one batch."""


class Verdict(NamedTuple):
    """The pair that an edge gets, what it adds to the vine's score, and any further `detail`."""

    fit: Candidate
    score: float
    detail: Any = None


Judge = Callable[[Sequence[Edge], np.ndarray, np.ndarray], Sequence[Verdict]]
"""Takes edges of one tree, the slots of their arguments, and the state that holds those."""

Source = tuple[int, int]
"""Where an argument comes from: a fit's number and which of its results, or -1 and a variable."""


class _Place(NamedTuple):
    """All that determines a fit: the edge, and the fits that made its arguments."""

    edge: Edge
    arguments: tuple[Source, ...]


class EdgeStore:
    """Numbers the distinct fits, and keeps their `verdicts`. Use it under `jax.enable_x64()`."""

    def __init__(self, data: Observations, judge: Judge) -> None:
        self.data, self.judge, self.verdicts = data, judge, list[Verdict]()
        self._places: list[_Place] = []
        self._numbers: dict[_Place, int] = {}
        self._columns: dict[Source, np.ndarray] = {}

    def fitted(self, vines: Sequence[Trees]) -> list[list[int]]:
        """For each vine, the number of each edge's fit. The new edges of a tree form one batch."""
        dim = self.data.values.shape[1]
        sources = [{(v, frozenset[int]()): (-1, v) for v in range(dim)} for _ in vines]
        numbers: list[list[int]] = [[] for _ in vines]
        for trees in zip(*vines, strict=True):
            places = [
                [_Place(edge, tuple(known[node] for node in arguments(edge))) for edge in tree]
                for tree, known in zip(trees, sources, strict=True)
            ]
            self._fit([*dict.fromkeys(p for own in places for p in own if p not in self._numbers)])
            for own, found, known in zip(places, numbers, sources, strict=True):
                for place in own:
                    found.append(number := self._numbers[place])
                    # Independence hands on its arguments, so the fits above it can be shared.
                    is_independent = self.verdicts[number].fit.kind == INDEPENDENCE
                    handed = place.arguments if is_independent else ((number, 0), (number, 1))
                    known.update(zip(results(place.edge), handed, strict=True))
        return numbers

    def edge(self, number: int) -> Edge:
        """The edge of a fit."""
        return self._places[number].edge

    def log_density(self, numbers: Sequence[int]) -> np.ndarray:
        """The sum of the log densities of these fits, in each row of the data."""
        total = np.zeros(len(self.data.weights))
        for batch in self._batches(numbers):
            places = [self._places[number] for number in batch]
            terms = evaluated([self.verdicts[k].fit for k in batch], *self._state(places))[0]
            total += np.sum(terms, 0, where=edge_rows([place.edge for place in places], self.data))
        return total

    def _batches(self, items: Sequence[Item]) -> list[Sequence[Item]]:
        size = max(1, _ENTRIES_AT_ONCE // len(self.data.weights))
        return [items[start : start + size] for start in range(0, len(items), size)]

    def _fit(self, places: Sequence[_Place]) -> None:
        for batch in self._batches(places):
            if len(self._columns) * self.data.logits[0].nbytes > _KEPT_BYTES:
                self._columns.clear()
            verdicts = self.judge([place.edge for place in batch], *self._state(batch))
            for place, verdict in zip(batch, verdicts, strict=True):
                self._numbers[place] = len(self._places)
                self._places.append(place)
                self.verdicts.append(verdict)

    def _state(self, places: Sequence[_Place]) -> tuple[np.ndarray, np.ndarray]:
        """The slots of these edges' arguments, and the state that holds them."""
        needed = list(dict.fromkeys(column for place in places for column in place.arguments))
        lacking = sorted({c[0] for c in needed if c[0] >= 0 and c not in self._columns})
        if lacking:
            fits = [self.verdicts[number].fit for number in lacking]
            found = evaluated(fits, *self._state([self._places[k] for k in lacking]))[1]
            for number, (first, second) in zip(lacking, found, strict=True):
                self._columns[number, 0], self._columns[number, 1] = first, second
        slot = {column: index for index, column in enumerate(needed)}
        state = [self.data.logits[c[1]] if c[0] < 0 else self._columns[c] for c in needed]
        return np.array([[slot[c] for c in place.arguments] for place in places]), np.stack(state)
