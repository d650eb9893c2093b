"""The log-likelihood, its gradient and its second derivatives as tapes of fused kernels.

Each edge's kernel gives its terms with two orders of derivatives. Reverse mode then gives the
gradient, and the derivative of both passes in one parameter gives a column of the Hessian. That in
one variable gives the slopes of the scores, which the rank correction needs. For estimates that
were made tree by tree, called `stepwise`, there is no reverse pass.

The input of each tape is the logits and a row of ones; its first steps are the dependent edges, and
the only ones with parameters. There is a step for each parameter and later edge, so a large vine
does better with the matrix products of `chain_rule`.
"""

import itertools
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxvine.engine.layout import Layout
from jaxvine.engine.sweeps import Kinds
from jaxvine.engine.tapes import pull_back
from jaxvine.kernels.kernel import Kernel
from jaxvine.kernels.tape import DISCARD, Tape
from jaxvine.numerics.jets import symmetric
from jaxvine.pairs.formulas import jet_kernel

_Registers = dict[int, int]
"""The register of each slot or parameter whose derivative is not zero."""


def _push(_tables: object, a: Array, b: Array, *jacobian: Array) -> list[Array]:
    """The tangents of an edge's outputs, from those of its inputs."""
    return [a * jacobian[k] + b * jacobian[2 + k] for k in range(2)]


def _pull(_tables: object, *arguments: Array) -> list[Array | int]:
    """The tangent of `pull_back`: curvature x tangents + Jacobian x adjoints' tangents."""
    factors, (a, b), local = arguments[:4], arguments[4:6], arguments[6:]
    total = [
        sum(factor * entry for factor, entry in zip(factors, local[k : k + 4], strict=True))
        for k in range(0, len(local), 4)
    ]
    return [a + total[0], b + total[1], *total[2:]]


@cache
def kernels_of(kinds: Kinds) -> tuple[Kernel, ...]:
    """What the tapes' `choices` refer to; they are the same for all vines of these families."""
    sizes = sorted({2 + kind.size for kind in kinds[1:]})
    jets = map(jet_kernel, kinds[1:])
    return *jets, _PUSH, *map(_reverse_kernel, sizes), *map(_pull_kernel, sizes)


_PUSH = Kernel(_push, (), 6, 0, 2)


def _reverse_kernel(size: int) -> Kernel:
    """`pull_back` for all first and second derivatives in an edge's `size` arguments."""
    derivatives = size + size * (size + 1) // 2
    return Kernel(pull_back, (), 4 + 3 * derivatives, 0, 2 + derivatives)


def _pull_kernel(size: int) -> Kernel:
    return Kernel(_pull, (), 6 + 4 * size, 0, size)


class _Edge(NamedTuple):
    """A dependent edge as in `expansion.Local`, with the registers of its derivatives.

    Attributes:
        pull: The place of its `_pull` among the kernels.
        by_input: The local derivatives that this reads, if the edge's arguments move.
    """

    reads: list[int]
    writes: list[int]
    parameters: range
    jacobian: np.ndarray
    curvature: np.ndarray
    pull: int
    by_input: list[int]


def _local(jacobian: np.ndarray, curvature: np.ndarray, moving: list[int]) -> list[int]:
    return np.column_stack([*curvature[moving], jacobian]).ravel().tolist()


class _Recorder:
    """Writes a tape, which begins with the steps that give each edge's value and scores."""

    def __init__(self, layout: Layout, stepwise: bool) -> None:
        self.layout, self.stepwise = layout, stepwise
        self.one, self.zero, self.registers = range(layout.plan.dim, layout.plan.dim + 3)
        self.choice = {kernel: k for k, kernel in enumerate(kernels_of(layout.kinds))}
        self.steps: list[tuple[int, Sequence[int], Sequence[int]]] = []
        self.values, self.scores, self.edges = list[int](), list[int](), list[_Edge]()
        self._record_edges()
        self.tangents, self.adjoints = (self.new(layout.plan.slot_count).tolist() for _ in range(2))

    def new(self, count: int) -> np.ndarray:
        self.registers += count
        return np.arange(self.registers - count, self.registers)

    def _record_edges(self) -> None:
        layout, backward = self.layout, []
        source, value = layout.sources, dict(enumerate(range(layout.plan.dim)))
        adjoint = self.new(layout.plan.slot_count)
        for index in np.flatnonzero(layout.kind_index).tolist():
            kernel, size = jet_kernel(layout.edge_kinds[index]), 2 + int(layout.sizes[index])
            reads, writes = source[layout.reads[index]].tolist(), layout.writes[index].tolist()
            jet = self.new(kernel.outputs).reshape(-1, 3)
            outputs = np.where([True, *layout.is_read[index]], jet, DISCARD).ravel().tolist()
            self.steps.append((self.choice[kernel], [value[slot] for slot in reads], outputs))
            value.update(zip(writes, jet[0, 1:], strict=True))
            inputs = [*adjoint[writes], *adjoint[reads], *jet[1:].ravel()]
            updated = [*adjoint[writes], *adjoint[reads], *jet[3:, 0]]
            backward.append((self.choice[_reverse_kernel(size)], inputs, updated))
            self.values.append(jet[0, 0])
            self.scores += jet[3 : 1 + size, 0].tolist()
            local = jet[1 : 1 + size, 1:], symmetric(jet[1 + size :, 0], size)
            parameters, pull = range(*layout.offsets[index : index + 2]), _pull_kernel(size)
            self.edges.append(
                _Edge(reads, writes, parameters, *local, self.choice[pull], _local(*local, [0, 1]))
            )
        self.steps += [] if self.stepwise else backward[::-1]

    def by_parameter(self, start: int, place: int) -> _Registers:
        """The slopes of the scores of edge `start` and later ones, in its argument `place`."""
        own = self.edges[start]
        tangent = dict(zip(own.writes, own.jacobian[place], strict=True))
        return self.pull(self.push(tangent, self.edges[start + 1 :]), self.edges[start:], place)

    def push(self, tangent: _Registers, edges: Sequence[_Edge]) -> _Registers:
        """Add the register of each slot's tangent, for the slots that move."""
        push = self.choice[_PUSH]
        for edge in edges:
            if not tangent.keys().isdisjoint(edge.reads):
                moved = [tangent.get(slot, self.zero) for slot in edge.reads]
                outputs = [self.tangents[slot] for slot in edge.writes]
                tangent.update(zip(edge.writes, outputs, strict=True))
                self.steps.append((push, [*moved, *edge.jacobian[:2].ravel()], outputs))
        return tangent

    def pull(self, tangent: _Registers, edges: Sequence[_Edge], place: int | None) -> _Registers:
        """The register of the slope of each score that moves. `place` is one of the first edge."""
        zero, adjoint, slopes = self.zero, dict[int, int](), dict[int, int]()
        for edge in reversed(edges):
            moved, entries = [tangent.get(slot, zero) for slot in edge.reads], edge.by_input
            if place is not None and edge is edges[0]:
                moved = [self.one, zero]
                entries = _local(edge.jacobian, edge.curvature, [place] * 2)
            later = [adjoint.get(slot, zero) for slot in edge.writes + edge.reads]
            if set(moved + later[:2]) != {zero}:
                outputs = [self.adjoints[slot] for slot in edge.reads]
                if not self.stepwise:
                    adjoint.update(zip(edge.reads, outputs, strict=True))
                found = self.new(len(edge.parameters)).tolist()
                self.steps.append((edge.pull, moved + later + entries, outputs + found))
                slopes.update(zip(edge.parameters, found, strict=True))
        return slopes

    def tape(self, results: Sequence[int], summed: int = 0) -> Tape:
        """The tape so far. Its caller fills in the sources and the parameters."""
        choices, *tables = zip(*self.steps, strict=True)
        kernels = kernels_of(self.layout.kinds)
        widths = max(k.varying for k in kernels), max(k.outputs for k in kernels)
        reads, writes = (
            np.array(list(itertools.zip_longest([0] * width, *table, fillvalue=0)), np.int32)
            for width, table in zip(widths, tables, strict=True)
        )
        steps = np.array(choices, np.int32), reads.T[1:].copy(), writes.T[1:].copy()
        blank = np.zeros(0)
        return Tape(blank, *steps, blank, np.array(results, np.int32), self.registers, summed)


@lru_cache(maxsize=2)
def hessian(layout: Layout, stepwise: bool, most: int) -> list[tuple[Tape, np.ndarray]]:
    """Tapes that give about `most` entries of the lower triangle each, and the places of those.

    The sums of each tape are the edges' log-likelihoods, the gradient, and then its entries.
    """
    recorder, entries, pieces = _Recorder(layout, stepwise), dict[tuple[int, int], int](), []
    for start, edge in enumerate(edges := recorder.edges):
        for place, parameter in enumerate(edge.parameters, 2):
            found = recorder.by_parameter(start, place)
            entries.update({(other, parameter): register for other, register in found.items()})
        if len(entries) >= most or edge is edges[-1]:
            results = [*recorder.values, *recorder.scores, *entries.values()]
            pieces.append((recorder.tape(results, len(results)), np.array(list(entries)).T))
            recorder, entries = recorder if edge is edges[-1] else _Recorder(layout, stepwise), {}
    return pieces


def scores(layout: Layout, stepwise: bool) -> Tape:
    """The tape of each row's scores."""
    recorder = _Recorder(layout, stepwise)
    return recorder.tape(recorder.scores)


def slopes(layout: Layout, variable: int, stepwise: bool, of_all: bool) -> tuple[Tape, np.ndarray]:
    """The tape of the slopes of each row's scores in a variable, and the parameters of those.

    Unless it is to give those `of_all` parameters, it leaves out scores that do not move.
    """
    recorder = _Recorder(layout, stepwise)
    tangent = recorder.push({variable: recorder.one}, recorder.edges)
    found = recorder.pull(tangent, recorder.edges, None)
    affected = np.arange(len(recorder.scores)) if of_all or not found else np.array(list(found))
    return recorder.tape([found.get(k, recorder.zero) for k in affected.tolist()]), affected
