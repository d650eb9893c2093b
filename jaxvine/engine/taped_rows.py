"""Rows that stay where they are, on the host or on a GPU, while tapes take their derivatives."""

import dataclasses
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from jaxvine.engine import hessian_tape
from jaxvine.engine.arrays import VineArrays
from jaxvine.engine.layout import Layout
from jaxvine.engine.sweeps import Tables
from jaxvine.engine.tapes import Sweep, with_tables
from jaxvine.kernels.backend import Machine
from jaxvine.kernels.calls import weighted_sums
from jaxvine.kernels.machines import machine_for
from jaxvine.kernels.placement import gpu_for
from jaxvine.kernels.tape import Tape
from jaxvine.numerics.host import Numbers
from jaxvine.numerics.logits import finite
from jaxvine.numerics.newton import Derivatives
from jaxvine.pairs.formulas import terms_kernel

_MOST_ENTRIES = {False: 2**17, True: 2**22}
"""Parameters x dependent edges, on the host and on a GPU. Beyond them, `chain_rule` does better."""
_MOST_RESULTS = {False: 2**18, True: 2**14}
"""The entries of a Hessian that one tape gives. With fewer, more threads fit in a GPU's memory."""
_BLOCK_ENTRIES = 2**24
"""Parameters x rows of a block of scores."""


def gpu_for_vine(layout: Layout, rows: int, passes: int) -> jax.Device | None:
    """The GPU, if any, for a job that is as much work as this many `passes` of the density."""
    if not all(kind.size for kind in layout.kinds[1:]) or not layout.offsets[-1]:
        return None
    evaluations = rows * passes * int(np.count_nonzero(layout.kind_index))
    return gpu_for(evaluations, lambda: [terms_kernel(kind) for kind in layout.kinds])


@dataclasses.dataclass(frozen=True, eq=False)
class TapedRows:
    """Points of one or several samples with the same weights, for vines of one layout and tables.

    `columns` holds the finite logits of each sample in turn, and then a row of ones.
    """

    layout: Layout
    tables: Tables
    columns: Numbers
    weights: Numbers

    @classmethod
    def of(
        cls,
        vine: VineArrays,
        samples: Sequence[np.ndarray],
        weights: np.ndarray,
        device: jax.Device | None = None,
    ) -> "TapedRows":
        """From logits `(dim, rows)`, which go to the `device` if one is given."""
        arrays = np.vstack([*map(finite, samples), np.ones_like(weights)]), weights
        with jax.enable_x64():
            placed = arrays if device is None else jax.device_put(arrays, device)
        return cls(vine.layout, jax.tree.map(lambda x: np.asarray(x, float), vine.tables), *placed)

    @property
    def is_on_device(self) -> bool:
        return isinstance(self.columns, jax.Array)

    @property
    def has_curvature(self) -> bool:
        """Whether tapes can and should give `derivatives`, `scores` and `slopes`."""
        entries = self.layout.offsets[-1] * np.count_nonzero(self.layout.kind_index)
        return 0 < entries <= _MOST_ENTRIES[self.is_on_device] and self._machine is not None

    @property
    def _machine(self) -> Machine | None:
        return machine_for(hessian_tape.kernels_of(self.layout.kinds), self.columns)

    def gradient(self, vine: VineArrays) -> tuple[float, np.ndarray]:
        """The log-likelihood of the first sample, and its gradient."""
        kinds, program = vine.program()
        sweep = Sweep(kinds, "scores", vine.dim, program.theta.shape[1], False)
        sums = weighted_sums(sweep, vine.dim, self.columns, jax.device_get(program), self.weights)
        return float(sums[0]), sums[1 + vine.dim :].reshape(program.theta.shape)[vine.layout.used]

    def _run(
        self, tape: Tape, parameters: np.ndarray, sample: np.ndarray, rows: slice | None = None
    ) -> tuple[Numbers, Numbers]:
        """Fill in the tape's sources and parameters; both may have a batch axis."""
        layout, dim, machine = self.layout, self.layout.plan.dim, self._machine
        assert machine is not None
        edges = np.flatnonzero(layout.kind_index)
        theta = parameters[..., layout.parameter_index[edges]]
        uniforms = np.zeros((*sample.shape, len(tape.choices), 2 + theta.shape[-1]))
        uniforms[..., : len(edges), :2] = layout.signs[edges]
        uniforms[..., : len(edges), 2:] = theta
        sources = dim * sample[..., None] + np.arange(dim + 1)
        sources[..., dim] = len(self.columns) - 1
        tape = tape._replace(sources=sources, parameters=uniforms)
        places = layout.kind_index[edges], layout.table_index[edges]
        tape = with_tables(tape, layout.kinds, self.tables, *places)
        if tape.summed:
            return machine.run(tape, self.columns, self.weights)
        return machine.run(tape, self.columns if rows is None else self.columns[:, rows])

    def derivatives(
        self, parameters: np.ndarray, samples: np.ndarray, *, stepwise: bool = False
    ) -> Derivatives:
        """The log-likelihoods of some samples, each at its own row of `parameters`, in one batch.

        If `stepwise`, the gradients are those of each edge's own likelihood, and the matrices are
        their derivatives.
        """
        count, edges = parameters.shape[1], np.count_nonzero(self.layout.kind_index)
        matrices = np.zeros((len(samples), count, count))
        pieces = hessian_tape.hessian(self.layout, stepwise, _MOST_RESULTS[self.is_on_device])
        for tape, (rows, columns) in pieces:
            sums = np.asarray(self._run(tape, parameters, samples)[1])
            values, gradients, entries = np.split(sums, [edges, edges + count], 1)
            matrices[:, rows, columns] = entries
        if not stepwise:
            matrices = np.tril(matrices) + np.tril(matrices, -1).swapaxes(1, 2)
        return values.sum(1), gradients, matrices

    def scores(self, parameters: np.ndarray, *, stepwise: bool) -> Iterator[Numbers]:
        """The first sample's scores, as blocks `(parameters, rows)` that stay with the rows."""
        tape, size = hessian_tape.scores(self.layout, stepwise), _BLOCK_ENTRIES // len(parameters)
        for start in range(0, len(self.weights), size):
            rows = slice(start, start + size) if len(self.weights) > size else None
            yield self._run(tape, parameters, np.array(0), rows)[0]

    def slopes(
        self, parameters: np.ndarray, variable: int, *, stepwise: bool
    ) -> tuple[np.ndarray, Numbers]:
        """Some parameters, and the weighted slopes of their scores in a variable's logit.

        On a GPU they are all parameters, so that every variable has arrays of the same shape.
        """
        tape, affected = hessian_tape.slopes(self.layout, variable, stepwise, self.is_on_device)
        return affected, self._run(tape, parameters, np.array(0))[0] * self.weights[None]
