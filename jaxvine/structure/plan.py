"""Which conditional distribution feeds which edge: the R-vine array, validated and wired."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxvine.structure.edges import Edge


class Plan(NamedTuple):
    """The wiring of a vine, with edges numbered in (tree, edge) order.

    Every conditional distribution has a *slot*. Variable `j` has slot `j`; edge `k` writes
    its first argument given its second to slot `dim + 2k`, and the reverse to `dim + 2k + 1`.

    Attributes:
        order: The diagonal of the R-vine array.
        array: Its rows, one for each tree.
        starts: The first edge of each tree, then the number of edges.
        columns: Each edge's column in the R-vine array.
        inputs: The slots of each edge's two arguments.
        final: For each variable, the slot of its Rosenblatt transform.
    """

    dim: int
    order: np.ndarray
    array: np.ndarray
    starts: np.ndarray
    columns: np.ndarray
    inputs: np.ndarray
    final: np.ndarray

    @property
    def outputs(self) -> np.ndarray:
        """The slots that each edge writes."""
        return self.dim + np.arange(2 * len(self.inputs)).reshape(-1, 2)

    @property
    def slot_count(self) -> int:
        return self.dim + 2 * len(self.inputs)

    @property
    def trees(self) -> list[np.ndarray]:
        """The edges of each tree."""
        return [np.arange(a, b) for a, b in zip(self.starts[:-1], self.starts[1:], strict=True)]


def make_plan(order: np.ndarray, array: np.ndarray, labels: Sequence[object] | None = None) -> Plan:
    """Wire up an R-vine array, or raise with the first edge that is not valid.

    Edge `e` of tree `t` joins `order[e]` and `array[t, e]` given `array[:t, e]`.
    """
    dim, position = len(order), np.argsort(order)
    starts = np.concatenate([[0], np.cumsum(dim - 1 - np.arange(len(array)))]).astype(int)
    inputs, final = np.zeros((starts[-1], 2), int), np.arange(dim)

    def refuse(tree: int, faulty: np.ndarray, reason: str) -> None:
        if len(faults := np.flatnonzero(faulty)):
            e = faults[0]
            edge = Edge(tree, (order[e], array[tree, e]), tuple(array[:tree, e]))
            raise ValueError(f"Edge {edge.label(labels)} (edge {e} of tree {tree}) {reason}")

    for tree, row in enumerate(array):
        count = dim - 1 - tree
        column, partner, joined = np.arange(count), row[:count], array[: tree + 1, :count]
        refuse(tree, (joined[:-1] == partner).any(0), "names a variable twice.")
        refuse(tree, position[partner] <= column, "uses a variable before its place in the order.")
        second = partner
        if tree:
            # The node that holds the second argument can only stand in this column.
            source = np.minimum(position[joined].min(0), count)
            union = np.vstack([order[source], array[:tree, source]])
            is_first = order[source] == partner
            adjacent = (np.sort(union, 0) == np.sort(joined, 0)).all(0)
            refuse(
                tree,
                ~(adjacent & (is_first | (array[tree - 1, source] == partner))),
                f"breaks the proximity condition: no edge of tree {tree - 1} gives its second "
                "variable conditional on its conditioning set.",
            )
            second = dim + 2 * (starts[tree - 1] + source) + ~is_first
        inputs[starts[tree] : starts[tree + 1]] = np.stack([final[order[:count]], second], 1)
        final[order[:count]] = dim + 2 * (starts[tree] + column)
    columns = np.arange(starts[-1]) - np.repeat(starts[:-1], np.diff(starts))
    return Plan(dim, order, array, starts, columns, inputs, final.astype(np.int32))
