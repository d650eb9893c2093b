"""What every tree-by-tree procedure does with a tree's data."""

from collections.abc import Iterator, Sequence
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


class CompleteCases(NamedTuple):
    """Edges that can be computed on the same rows, and those rows alone.

    Attributes:
        members: The places of these edges among all.
        edges: The edges.
        slots: Where `state` holds their arguments.
        state: The logits.
        data: The weights of the rows and the names of the variables, without gaps.
    """

    members: np.ndarray
    edges: Sequence[Edge]
    slots: np.ndarray
    state: State
    data: Observations


def complete_cases(
    edges: Sequence[Edge], slots: np.ndarray, state: State, data: Observations
) -> Iterator[CompleteCases]:
    """An edge `a,b | D` has the rows in which `a`, `b` and all of `D` are observed."""
    if data.gaps is None:
        yield CompleteCases(np.arange(len(edges)), edges, slots, state, data)
        return
    assert isinstance(state, np.ndarray)
    incomplete = frozenset(np.flatnonzero(data.gaps.any(0)).tolist())
    alike: dict[frozenset[int], list[int]] = {}
    for index, edge in enumerate(edges):
        alike.setdefault(incomplete & edge.variables, []).append(index)
    for variables, members in alike.items():
        rows = rows_with(data.gaps, variables)
        used, local = np.unique(slots[members], return_inverse=True)
        own = Observations(np.empty((rows.sum(), 0)), data.weights[rows], data.names)
        chosen = [edges[index] for index in members]
        yield CompleteCases(
            np.array(members), chosen, local.reshape(-1, 2), state[used].compress(rows, -1), own
        )


def edge_counts(edges: Sequence[Edge], data: Observations) -> np.ndarray:
    """The number of rows that each edge has."""
    if data.gaps is None:
        return np.full(len(edges), data.count)
    return np.array([rows_with(data.gaps, edge.variables).sum() for edge in edges], int)


def edge_taus(
    edges: Sequence[Edge], slots: np.ndarray, state: State, data: Observations
) -> np.ndarray:
    """Kendall's tau of each edge's arguments, which `state` holds in `slots`."""
    if isinstance(state, DeviceState):
        tau = kendall_tau_on_device(state.slots, slots, state.weights)
        _require_distinct(edges, slots, state.slots, tau, data)
        return tau
    if data.gaps is not None:
        tau = np.zeros(len(edges))
        for cases in complete_cases(edges, slots, state, data):
            if data.suffice(cases.data.count):
                tau[cases.members] = edge_taus(*cases[1:])
        return tau
    weights = None if np.ptp(data.weights) == 0 else data.weights
    logits = centres(state)
    tau = kendall_tau(logits, slots, weights)
    _require_distinct(edges, slots, logits, tau, data)
    return tau


def _require_distinct(
    edges: Sequence[Edge], slots: np.ndarray, logits: Numbers, tau: np.ndarray, data: Observations
) -> None:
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


def edge_rhos(
    edges: Sequence[Edge], slots: np.ndarray, state: np.ndarray, data: Observations
) -> np.ndarray:
    """Spearman's rho of each edge's arguments, which `state` holds in `slots`."""
    rho = np.zeros(len(edges))
    for members, _, own, logits, rows in complete_cases(edges, slots, state, data):
        if data.suffice(rows.count):
            used, local = np.unique(own, return_inverse=True)
            points = centres(np.asarray(logits)[used])
            u = np.array([weighted_ranks(row, rows.weights) for row in points]) - 0.5
            products = u * rows.weights @ u.T
            scale = np.sqrt(np.maximum(np.diag(products), 1e-300))
            rho[members] = (products / np.outer(scale, scale))[*local.reshape(-1, 2).T]
    return rho


def weighted_ranks(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The share of the weight below each value, in which ties count half."""
    if np.ptp(weights) == 0:
        return (average_ranks(values) - 0.5) / len(values)
    group = np.unique(values, return_inverse=True)[1]
    mass = np.bincount(group, weights) / weights.sum()
    return (np.cumsum(mass) - mass / 2)[group]
