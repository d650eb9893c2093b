"""The log-likelihood to second order, edge by edge, for one block of rows.

Autodiff gives each edge's local derivatives once. All that remains is the chain rule,
whose pattern is sparse and ragged: NumPy follows that at no cost in compilation.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxvine.engine import edgewise
from jaxvine.engine.arrays import VineArrays
from jaxvine.engine.edgewise import Edges
from jaxvine.numerics.jets import symmetric
from jaxvine.numerics.threads import in_parallel

_BLOCK_ENTRIES = 2**19
"""Rows x edges of a block."""


class Local(NamedTuple):
    """One edge's derivatives in `(a, b, *theta)`, where `a` and `b` are the slots' values.

    With discrete data, slot `s` becomes `2s` for upper ends and `2s + 1` for lower ones, and
    an edge with a discrete argument has four inputs and outputs in the place of two.

    Attributes:
        span: Its share of the flat parameters.
        jacobian: Of the two outputs, `(2, 2 + size, rows)`.
        gradient: Of the log-likelihood through this edge, `(2 + size, rows)`.
        curvature: The Hessians of its log density and of its outputs, the latter weighted
            by their effect on later edges, `(2 + size, 2 + size, rows)`.
    """

    reads: list[int]
    writes: list[int]
    span: slice
    jacobian: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray


class Expansion(NamedTuple):
    """Each row's log density, and the edges that are not independence, first tree first."""

    log_density: np.ndarray
    edges: list[Local]


def groups(vine: VineArrays, edges: np.ndarray) -> list[tuple[np.ndarray, Edges]]:
    """Split edges into groups that one kernel can take together."""
    layout, result = vine.layout, []
    theta = np.asarray(vine.parameters, np.float64)[layout.parameter_index[edges]]
    for index, kind in enumerate(layout.kinds):
        found = np.flatnonzero(layout.kind_index[edges] == index)
        for part in found[:, None] if kind.tables else [found] if found.size else []:
            members = edges[part]
            place = layout.table_index[members[0]]
            tables = tuple(np.asarray(table[place], np.float64) for table in vine.tables[index])
            wiring = layout.reads[members], layout.signs[members]
            result.append((members, Edges(kind, *wiring, theta[part, : kind.size], tables)))
    return result


def row_blocks(vine: VineArrays, rows: int) -> Iterator[slice]:
    """Runs of rows whose expansions take a few hundred megabytes at most."""
    size = min(2048, max(128, _BLOCK_ENTRIES // max(1, len(vine.layout.sizes))))
    return (slice(k, k + size) for k in range(0, rows, size))


def _lacking(vine: VineArrays, gaps: np.ndarray) -> np.ndarray:
    """For each edge, the rows that lack one of its variables."""
    plan = vine.layout.plan
    slots = np.empty((plan.slot_count, len(gaps)), bool)
    slots[: plan.dim] = gaps.T
    for tree in plan.trees:
        slots[plan.outputs[tree]] = slots[plan.inputs[tree]].any(1, keepdims=True)
    return slots[plan.outputs[:, 0]]


def forward(
    vine: VineArrays, logits: np.ndarray, gaps: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's log density, and the value of every slot.

    With `gaps`, `(rows, dim)`, a row has the terms of those edges whose variables it has.
    """
    lacking = None if gaps is None else _lacking(vine, gaps)
    layout = vine.layout
    state = np.empty((layout.plan.slot_count, *logits.shape[1:]))
    state[: len(logits)], total = logits, np.zeros(logits.shape[-1])
    for tree in layout.plan.trees:
        for members, edges in groups(vine, tree):
            log_density, state[layout.writes[members]] = edgewise.terms(edges, state)
            if lacking is not None:
                log_density = np.where(lacking[members], 0, log_density)
            total += log_density.sum(0)
    return total, state


def _wired(
    vine: VineArrays, state: np.ndarray
) -> tuple[list[tuple[np.ndarray, Edges, np.ndarray]], np.ndarray]:
    """Groups of dependent edges with the slots they write, and the slot to read for each slot."""
    layout, source = vine.layout, vine.layout.sources
    found = groups(vine, np.flatnonzero(layout.kind_index))
    work = [(members, edges, layout.writes[members]) for members, edges in found]
    if state.ndim == 2:
        return work, source
    work = [
        (members[k], part, edgewise.both_ends(writes[k])[:, :: 4 // part.reads.shape[1]])
        for members, edges, writes in work
        for k, part in edgewise.split(edges, state)
    ]
    has_width = (state[:, 0] != state[:, 1]).any(1)
    return work, np.stack([2 * source, 2 * source + has_width], 1).ravel()


def expand(
    vine: VineArrays, logits: np.ndarray, gaps: np.ndarray | None = None, *, stepwise: bool = False
) -> Expansion:
    """Expand the log-likelihood of `forward` or, if `stepwise`, each edge's own.

    From the last edge back, `adjoint[s]` is the derivative of all later edges' terms in slot `s`.
    An edge acts on the likelihood as `log c + sum_k adjoint[writes[k]] output_k` does.
    """
    layout, rows = vine.layout, logits.shape[-1]
    total, state = forward(vine, logits, gaps)
    lacking = None if gaps is None else _lacking(vine, gaps)
    work, source = _wired(vine, state)
    jets = in_parallel(lambda group: edgewise.jets(group[1], state.reshape(len(source), -1)), work)
    found = {
        edge: (derivatives, place, group, writes)
        for (members, group, writes), derivatives in zip(work, jets, strict=True)
        for place, edge in enumerate(members.tolist())
    }
    adjoint, edges = np.zeros((len(source), rows)), []
    for edge in sorted(found, reverse=True):
        derivatives, place, group, all_writes = found[edge]
        first, second = (order[place] for order in derivatives)
        if lacking is not None:
            first, second = (np.where(lacking[edge], 0, order) for order in (first, second))
        reads, writes = source[group.reads[place]].tolist(), all_writes[place].tolist()
        gradient, packed, jacobian = first[:, 0], second[:, 0], first[:, 1:].swapaxes(0, 1)
        if not stepwise:
            for k, slot in enumerate(writes):
                gradient = gradient + adjoint[slot] * jacobian[k]
                packed = packed + adjoint[slot] * second[:, 1 + k]
            for k, slot in enumerate(reads):
                adjoint[slot] += gradient[k]
        curvature = symmetric(packed, len(gradient))
        edges.append(Local(reads, writes, layout.span(edge), jacobian, gradient, curvature))
    return Expansion(total, edges[::-1])
