"""Tapes: lists of steps, each of which applies one compiled formula to every row."""

from typing import NamedTuple

import numpy as np

from jaxvine.numerics.host import Numbers

DISCARD = -1
"""Where a step writes an output that nothing will read."""


class Tape(NamedTuple):
    """A list of steps, each of which applies one kernel to some registers. The list is data.

    A register holds one number for each row. The first registers start as columns of the input,
    and the others as zero.

    Any of the arrays may have one more axis in front, and so may the columns and the weights that
    the tape is run on. That is the *batch axis*: each of its *members* is a run of its own, and all
    of them share the arrays that lack it.

    Attributes:
        sources: The columns of the input that fill the first registers.
        choices: Each step's place in a list of kernels, `(steps,)`.
        reads: The registers of each step's varying arguments, `(steps, most arguments)`.
        writes: Those of its outputs, which are written in order, `(steps, most outputs)`.
        parameters: Its uniform arguments, `(steps, most parameters)`.
        results: The registers that are wanted in the end.
        registers: The number of registers.
        summed: How many of the `results`, the last ones, are wanted as weighted sums over the rows.
        table: The numbers that its kernels look up. Such a kernel's last uniform argument is the
            place at which its own part begins.
    """

    sources: Numbers
    choices: Numbers
    reads: Numbers
    writes: Numbers
    parameters: Numbers
    results: Numbers
    registers: int
    summed: int = 0
    table: Numbers = np.zeros(1)

    @property
    def arrays(self) -> tuple[Numbers, ...]:
        """The fields that may be traced, and may have a batch axis."""
        return *self[:6], self.table

    def having(self, *arrays: Numbers) -> "Tape":
        """The same tape with other `arrays`."""
        return Tape._make((*arrays[:6], self.registers, self.summed, arrays[6]))


RANKS = 1, 1, 2, 2, 2, 1, 1
"""The number of axes of each of a tape's `arrays`, without the batch axis."""


class Results(NamedTuple):
    """What a tape gives; with a batch axis, both have it in front.

    Attributes:
        rows: The results that are not summed, `(results, rows)`.
        sums: The others, `(summed,)`.
    """

    rows: Numbers
    sums: Numbers


def single_step(
    sources: Numbers, parameters: Numbers, outputs: int, choices: Numbers | None = None
) -> Tape:
    """One kernel, applied to the columns `sources` with these uniform arguments."""
    count = sources.shape[-1]
    registers = np.arange(count + outputs, dtype=np.int32)
    choices = np.zeros(1, np.int32) if choices is None else choices[..., None]
    wiring = registers[None, :count], registers[None, count:]
    return Tape(
        sources, choices, *wiring, parameters[..., None, :], registers[count:], len(registers)
    )
