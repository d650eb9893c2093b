"""What a back end is: formulas compiled for one kind of processor, which run tapes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvine.kernels.tape import DISCARD, RANKS, Results, Tape
from jaxvine.numerics.host import Numbers

IDLE = -1
"""The choice of a step that does nothing, on a back end that `has_idle_steps`."""


class Signature(NamedTuple):
    """How many registers, parameters and uniforms a compiled formula uses."""

    reads: int
    writes: int
    parameters: int
    uniforms: int


class Job(NamedTuple):
    """The checked sizes of one run of a tape. `job.ll` has the same fields, and describes them."""

    rows: int
    members: int
    registers: int
    single: bool
    sources: int
    steps: int
    by_row: int
    summed: int
    reads: int
    writes: int
    parameters: int
    uniforms: int
    kernels: int
    strides: tuple[int, ...]
    entries: int
    batch_shape: tuple[int, ...]

    def header(self, parts: int, first: int, second: int, sum_bytes: int) -> list[int]:
        """The numbers that open a `%Job`, given its fields 13 to 15 and the stride of its sums."""
        row_bytes = self.by_row * self.rows * (4 if self.single else 8)
        return [
            *self[:13],
            parts,
            first,
            second,
            *self.strides,
            row_bytes,
            sum_bytes,
            self.entries - 1,
        ]

    def result_shapes(self, *parts: int) -> list[tuple[int, ...]]:
        """The shapes of the results by row and of the sums, which may come in several `parts`."""
        shapes = (self.by_row, self.rows), (*parts, self.summed)
        return [self.batch_shape + shape for shape in shapes]


class Machine(ABC):
    """Some formulas, compiled for one kind of processor. A tape's `choices` refer to them.

    Both methods take the input as `columns` of shape `(columns, rows)`, and a tape with sums also
    takes `weights` of shape `(rows,)`. The order of a sum depends on the shapes alone.
    """

    signatures: Sequence[Signature]
    has_idle_steps = False

    @abstractmethod
    def run(self, tape: Tape, columns: Numbers, weights: Numbers | None = None) -> Results:
        """Run a tape of NumPy arrays now, in float64. Results by row stay with the columns."""

    @abstractmethod
    def call(self, tape: Tape, columns: Array, weights: Array | None = None) -> Results:
        """Run a tape as one operation of a traced program, in the precision of the columns."""

    def job(self, tape: Tape, columns: Numbers, weights: Numbers | None) -> Job:
        """Check the shapes of a run, since native code would reach beyond an array unawares."""
        if columns.dtype not in (np.float32, np.float64):
            raise TypeError(f"A kernel needs float32 or float64; got {columns.dtype}.")
        arrays = [columns, np.zeros(1) if weights is None else weights, *tape.arrays]
        ranks = 2, 1, *RANKS
        fronts = [x.shape[: max(0, x.ndim - rank)] for x, rank in zip(arrays, ranks, strict=True)]
        own = [x.shape[len(front) :] for x, front in zip(arrays, fronts, strict=True)]
        batch_shape, needed = max(fronts), [*map(max, zip(*self.signatures, strict=True))]
        _, _, sources, choices, *tables, results, table = own
        if not (
            tuple(map(len, own)) == ranks
            and len(batch_shape) <= 1
            and set(fronts) <= {(), batch_shape}
            and 0 < sources[0] <= tape.registers
            and choices[0]
            and 0 < table[0] < 2**31
            and 0 <= tape.summed <= results[0] > 0
            and all(x[0] == choices[0] and x[1] >= n for x, n in zip(tables, needed, strict=False))
            and (not tape.summed or (weights is not None and own[1] == own[0][1:]))
        ):
            raise ValueError("The tape does not fit its kernels.")
        number = columns.dtype.itemsize
        sizes = number, number, 4, 4, 4, 4, number, 4, number
        strides = [len(a) * math.prod(b) * c for a, b, c in zip(fronts, own, sizes, strict=True)]
        return Job(
            columns.shape[-1],
            math.prod(batch_shape),
            tape.registers,
            number == 4,
            sources[0],
            choices[0],
            results[0] - tape.summed,
            tape.summed,
            tables[0][1],
            tables[1][1],
            tables[2][1],
            needed[3],
            len(self.signatures),
            tuple(strides),
            table[0],
            batch_shape,
        )

    def bounded(self, tape: Tape, columns: Numbers) -> Tape:
        """The tape, whose indices are checked or, if they are traced, clipped."""

        def within(indices: Numbers, low: int, high: int) -> Numbers:
            if not isinstance(indices, np.ndarray):
                return indices.clip(low, high).astype(np.int32)
            if indices.min(initial=low) < low or indices.max(initial=low) > high:
                raise IndexError("The tape refers to a register or a kernel that does not exist.")
            return np.ascontiguousarray(indices, np.int32)

        last = tape.registers - 1
        return tape.having(
            within(tape.sources, 0, columns.shape[-2] - 1),
            within(tape.choices, IDLE if self.has_idle_steps else 0, len(self.signatures) - 1),
            within(tape.reads, 0, last),
            within(tape.writes, DISCARD, last),
            tape.parameters,
            within(tape.results, 0, last),
            tape.table,
        )


def operands(tape: Tape, columns: Numbers, weights: Numbers | None) -> list[Numbers]:
    """The first nine arrays of a `%Job`, for a tape that is `bounded`."""

    def numbers(x: Numbers) -> Numbers:
        is_host = isinstance(x, np.ndarray)
        return np.ascontiguousarray(x, columns.dtype) if is_host else x.astype(columns.dtype)

    tape = tape._replace(parameters=numbers(tape.parameters), table=numbers(tape.table))
    return [numbers(columns), numbers(np.zeros(1) if weights is None else weights), *tape.arrays]


def foreign_call(
    target: str,
    header: Sequence[int],
    inputs: Sequence[Numbers],
    outputs: Sequence[jax.ShapeDtypeStruct],
) -> Sequence[Array]:
    """One call of a machine's handler, through XLA's foreign function interface.

    The `header` names compiled code by its content, so JAX's persistent cache may keep the program.
    """
    # An empty array need not have a buffer, so one number stands in for it.
    given = [x if x.size else np.zeros(1, x.dtype) for x in inputs]
    wanted = [x if x.size else jax.ShapeDtypeStruct((1,), x.dtype) for x in outputs]
    found = jax.ffi.ffi_call(target, wanted)(*given, header=np.array(header, np.int64))
    return [
        result if own.size else jnp.zeros_like(result, shape=own.shape)
        for result, own in zip(found, outputs, strict=True)
    ]
