"""The Hessian of a log-likelihood from each edge's local derivatives, in two passes.

Cut the vine below a tree. Going down, second derivatives are pushed through the edges (edge
pushing), which gives those in that tree's parameters and the slots that cross the cut. Going up,
each slot carries its derivatives in its ancestors' parameters. One matrix product per slot joins
the two, at `O(dim^5)` a row where a product per edge would cost `O(dim^6)`.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from jaxvine.engine.expansion import Expansion, Local

_SparseMatrix = defaultdict[int, dict[int, np.ndarray]]
"""A sparse symmetric matrix for each row of data. Slot `s` has key `s`, parameter `p` has `~p`."""
_SparseVector = tuple[np.ndarray, np.ndarray]
"""Some parameters, and a derivative in each of them for each row."""


def add_hessian(
    matrix: np.ndarray, expansion: Expansion, weights: np.ndarray, *, stepwise: bool = False
) -> None:
    """Add a block's share of the derivative of the summed scores to `matrix`.

    If `stepwise`, an edge's score depends on earlier edges but not the other way round,
    and the matrix is block lower triangular.
    """
    layers, depths = _layers(expansion.edges)
    entries: _SparseMatrix = defaultdict(dict)
    crossings = []
    for layer in reversed(layers):
        for edge in layer:
            _push(entries, edge, weights, depths, stepwise)
        crossings.append(_retire(entries, layer, matrix))

    last_use = {slot: k for k, layer in enumerate(layers) for edge in layer for slot in edge.reads}
    tangents: dict[int, _SparseVector] = {}
    for depth, layer in enumerate(layers):
        for slot, (parameters, mixed) in crossings.pop().items():
            ancestors, tangent = tangents[slot]
            block = mixed @ tangent.T
            matrix[parameters[:, None], ancestors] += block
            if not stepwise:
                matrix[ancestors, parameters[:, None]] += block
        for edge in layer:
            _carry(tangents, edge, [slot in last_use for slot in edge.writes])
        tangents = {slot: kept for slot, kept in tangents.items() if last_use[slot] > depth}


def _layers(edges: Sequence[Local]) -> tuple[list[list[Local]], dict[int, int]]:
    """Groups of edges that read only earlier groups, and the group that writes each slot."""
    layers: defaultdict[int, list[Local]] = defaultdict(list)
    depths: dict[int, int] = {}
    for edge in edges:
        depth = 1 + max(depths.get(slot, -1) for slot in edge.reads)
        layers[depth].append(edge)
        depths.update(dict.fromkeys(edge.writes, depth))
    return list(layers.values()), depths


def _add(entries: _SparseMatrix, first: int, second: int, value: np.ndarray) -> None:
    known = entries[first].get(second)
    entries[first][second] = entries[second][first] = value if known is None else known + value


def _push(
    entries: _SparseMatrix,
    edge: Local,
    weights: np.ndarray,
    written: dict[int, int],
    stepwise: bool,
) -> None:
    """Replace the entries of an edge's outputs by entries of its inputs and parameters."""
    keys = [*edge.reads, *(~p for p in range(edge.span.start, edge.span.stop))]
    # The data do not depend on any parameter.
    moving = [k for k, key in enumerate(keys) if k >= len(edge.reads) or key in written]
    keys, jacobian = [keys[k] for k in moving], edge.jacobian[:, moving]
    local = edge.curvature[np.ix_(moving, moving)] * weights

    outputs = [entries.pop(slot, {}) for slot in edge.writes]
    if partners := list({key: None for output in outputs for key in output}):
        zero = np.zeros_like(weights)
        later = np.array([[output.get(key, zero) for key in partners] for output in outputs])
        pushed = np.einsum("oir,opr->pir", jacobian, later)
        for partner, values in zip(partners, pushed, strict=True):
            if partner in edge.writes:
                local += values[:, None] * jacobian[edge.writes.index(partner)]
                continue
            for slot in edge.writes:
                entries[partner].pop(slot, None)
            for key, value in zip(keys, values, strict=True):
                _add(entries, key, partner, 2 * value if key == partner else value)
    for i, first in enumerate(keys):
        for j, second in enumerate(keys[: i + 1]):
            if first < 0 or not stepwise:
                twice = first == second and i != j
                _add(entries, first, second, 2 * local[i, j] if twice else local[i, j])


def _retire(
    entries: _SparseMatrix, layer: Sequence[Local], matrix: np.ndarray
) -> dict[int, _SparseVector]:
    """Take a layer's parameters out: add their own block, and return their entries by slot."""
    by_slot: _SparseMatrix = defaultdict(dict)
    for parameter in (p for edge in layer for p in range(edge.span.start, edge.span.stop)):
        for key, value in entries.pop(~parameter, {}).items():
            if key < 0:
                matrix[parameter, ~key] += value.sum()
            else:
                by_slot[key][parameter] = entries[key].pop(~parameter)
    return {
        slot: (np.array(list(column)), np.array(list(column.values())))
        for slot, column in by_slot.items()
    }


def _carry(tangents: dict[int, _SparseVector], edge: Local, needed: Sequence[bool]) -> None:
    """Give an edge's `needed` outputs their derivatives in all parameters so far."""
    ports, rows = len(edge.reads), edge.gradient.shape[-1]
    nothing = np.zeros(0, int), np.zeros((0, rows))
    inputs = [tangents.get(slot, nothing) for slot in edge.reads]
    ancestors = np.unique(np.concatenate([indices for indices, _ in inputs]))
    tangent = np.zeros((len(ancestors), ports, rows))
    for side, (indices, values) in enumerate(inputs):
        tangent[np.searchsorted(ancestors, indices), side] = values
    indices = np.concatenate([ancestors, np.arange(edge.span.start, edge.span.stop)])
    for slot, jacobian, is_needed in zip(edge.writes, edge.jacobian, needed, strict=True):
        if is_needed:
            values = np.empty((len(indices), rows))
            np.einsum("jr,ajr->ar", jacobian[:ports], tangent, out=values[: len(ancestors)])
            values[len(ancestors) :] = jacobian[ports:]
            tangents[slot] = indices, values
