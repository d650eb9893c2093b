"""What every tree-by-tree procedure does with a tree's data."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxvine.data.cells import centres
from jaxvine.data.device_kendall import kendall_tau_on_device
from jaxvine.data.gaps import rows_with
from jaxvine.data.kendall import kendall_tau
from jaxvine.data.observations import Observations
from jaxvine.data.ranks import average_ranks
from jaxvine.engine.device import DeviceState
from jaxvine.engine.edgewise import State
from jaxvine.numerics.host import Numbers
from jaxvine.structure.edges import Edge


class TreeData(NamedTuple):
    """Edges of one tree, the `slots` of their arguments among the logits `state`, and the rows."""

    edges: Sequence[Edge]
    slots: np.ndarray
    state: State
    data: Observations

    def subset(self, members: np.ndarray | list[int]) -> "TreeData":
        """Some of the edges."""
        return self._replace(edges=[self.edges[k] for k in members], slots=self.slots[members])

    def complete_cases(self) -> Iterator[tuple[np.ndarray, "TreeData"]]:
        """The places of edges that have the same rows, and those edges on those rows alone.

        An edge `a,b | D` has the rows in which `a`, `b` and all of `D` are observed.
        """
        edges, slots, state, data = self
        if data.gaps is None:
            yield np.arange(len(edges)), self
            return
        incomplete = frozenset(np.flatnonzero(data.gaps.any(0)).tolist())
        alike: dict[frozenset[int], list[int]] = {}
        for index, edge in enumerate(edges):
            alike.setdefault(incomplete & edge.variables, []).append(index)
        for variables, members in alike.items():
            rows = rows_with(data.gaps, variables)
            used, local = np.unique(slots[members], return_inverse=True)
            own = Observations(np.empty((rows.sum(), 0)), data.weights[rows], data.names)
            chosen, logits = [edges[k] for k in members], np.asarray(state)[used].compress(rows, -1)
            yield np.array(members), TreeData(chosen, local.reshape(-1, 2), logits, own)

    def measured(self, measure: Callable[["TreeData"], np.ndarray]) -> np.ndarray:
        """A measure of each edge on its complete cases; 0 where gaps leave too few of those."""
        values = np.zeros(len(self.edges))
        for members, cases in self.complete_cases():
            if self.data.suffice(cases.data.count):
                values[members] = measure(cases)
        return values


def edge_rows(edges: Sequence[Edge], data: Observations) -> np.ndarray:
    """Which rows each edge has, to multiply with an array `(edges, rows)`."""
    if data.gaps is None:
        return np.ones((len(edges), 1), bool)
    return np.array([rows_with(data.gaps, edge.variables) for edge in edges])


def edge_counts(edges: Sequence[Edge], data: Observations) -> np.ndarray:
    """The number of rows that each edge has."""
    if data.gaps is None:
        return np.full(len(edges), data.count)
    return np.array([rows_with(data.gaps, edge.variables).sum() for edge in edges], int)


def edge_taus(
    edges: Sequence[Edge], slots: np.ndarray, state: State, data: Observations
) -> np.ndarray:
    """Kendall's tau of each edge's arguments, or an error if two columns are the same."""
    if data.gaps is not None:
        return TreeData(edges, slots, state, data).measured(lambda cases: edge_taus(*cases))
    if isinstance(state, DeviceState):
        logits: Numbers = state.slots
        tau = kendall_tau_on_device(state.slots, slots, state.weights)
    else:
        logits = centres(state)
        tau = kendall_tau(logits, slots, None if np.ptp(data.weights) == 0 else data.weights)
    for index in np.flatnonzero(np.abs(tau) > 1 - 1e-12).tolist():
        edge, (a, b) = edges[index], np.asarray(logits[slots[index]])
        # Equal ranks arise by chance in a short or strongly dependent sample; equal values do not.
        if edge.tree == 0 and np.allclose(a, np.sign(tau[index]) * b, rtol=0, atol=1e-6):
            first, second = (v if data.names is None else data.names[v] for v in edge.conditioned)
            raise ValueError(
                f"Columns {first!r} and {second!r} are perfectly dependent (tau = "
                f"{tau[index]:.0f} over {len(data.values)} rows), so they have no joint density; "
                "leave one out."
            )
    return tau


def edge_rhos(tree: TreeData) -> np.ndarray:
    """Spearman's rho of each edge's arguments, on rows without gaps."""
    used, local = np.unique(tree.slots, return_inverse=True)
    points, weights = centres(np.asarray(tree.state)[used]), tree.data.weights
    u = np.array([weighted_ranks(row, weights) for row in points]) - 0.5
    products = u * weights @ u.T
    scale = np.sqrt(np.maximum(np.diag(products), 1e-300))
    return (products / np.outer(scale, scale))[*local.reshape(-1, 2).T]


def weighted_ranks(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The share of the weight below each value, in which ties count half."""
    if np.ptp(weights) == 0:
        return (average_ranks(values) - 0.5) / len(values)
    group = np.unique(values, return_inverse=True)[1]
    mass = np.bincount(group, weights) / weights.sum()
    return (np.cumsum(mass) - mass / 2)[group]
