"""Small jobs that tell whether a machine gives right answers, and how fast it is."""

import time
from collections.abc import Callable

import jax
import numpy as np

from jaxvine.kernels.backend import Machine
from jaxvine.kernels.graph import Builder
from jaxvine.kernels.tape import Tape, single_step
from jaxvine.kernels.tracing import Code
from jaxvine.numerics.host import Numbers

_MEMBERS, _ROWS = 64, 8
_PARAMETERS = 0.3, 0.6, 0.9, 1.3, 2.5, 4.0
"""Some combinations of these are valid for any of the usual formulas."""


def _codes() -> tuple[Code, Code]:
    builder = Builder()
    x, factor = builder.input(0), builder.input(1)
    product = builder.apply("mul", x, factor)
    for _ in range(8):
        x = builder.apply("div", builder.apply("log1p", builder.apply("exp", x)), factor)
    return Code(builder.finish([product]), 1), Code(builder.finish([x]), 1)


PRODUCT, WORKLOAD = _codes()
"""A column times a parameter; and as much arithmetic in float64 as a typical pair copula has."""


def gives_known_answer(machine: Machine) -> bool:
    """Whether the machine of `PRODUCT` gives a batch of rows and sums exactly, inside `jit`."""
    x, factors = np.arange(70, dtype=np.float32), np.array([[3.0], [5.0]])
    tape = single_step(np.zeros(1, int), factors, 1)._replace(results=np.array([1, 1]), summed=1)
    with jax.disable_jit(False):
        rows, sums = jax.jit(lambda x: machine.call(tape, x[None], x))(x)
    return np.array_equal(rows[:, 0], factors * x) and np.array_equal(sums, factors * (x @ x))


def agrees(machine: Machine, reference: Machine) -> bool:
    """Whether two machines of the same formulas give the same numbers on a few rows.

    Nothing here knows which arguments are valid, so each formula gets many random ones. A result is
    compared if it is finite, and stays as it is when the arguments move by a rounding error.
    """
    reads, writes, width, _ = np.max(machine.signatures, 0).tolist()
    count, generator = len(machine.signatures), np.random.default_rng(0)
    choices = np.repeat(np.arange(count), _MEMBERS)
    parameters = generator.choice(_PARAMETERS, (len(choices), width))
    columns = generator.choice(_PARAMETERS, (len(choices), reads, _ROWS))
    columns *= generator.uniform(0.9, 1.1, columns.shape)
    columns[..., : _ROWS // 2] *= generator.choice([-1, 1], (len(choices), reads, _ROWS // 2))

    table = generator.uniform(0.1, 1, 2**16)

    def results(machine: Machine, change: float) -> np.ndarray:
        moved = [
            x * generator.uniform(1 - change, 1 + change, x.shape) for x in (parameters, columns)
        ]
        tape = single_step(np.arange(reads), moved[0], writes, choices)._replace(table=table)
        return np.asarray(machine.run(tape, moved[1]).rows)[: len(choices)]

    def is_near(found: np.ndarray, tolerance: float) -> np.ndarray:
        return np.abs(found - expected) <= tolerance * (1 + np.abs(expected))

    with np.errstate(all="ignore"):
        expected = results(reference, 0)
        is_stable = np.all([is_near(results(reference, 1e-14), 1e-11) for _ in range(3)], 0)
        return bool(is_near(results(machine, 0), 1e-8)[is_stable].all())


def rate(machine: Machine, place: Callable[[np.ndarray], Numbers], rows: int) -> float:
    """Steps x rows a second of the machine of `WORKLOAD`, on columns that `place` puts there."""
    steps = 256
    first, zeros = np.zeros(1, int), np.zeros((steps, 1), int)
    tape = Tape(first, zeros[:, 0], zeros, zeros, np.full((steps, 1), 2.0), first, 1, summed=1)
    columns, weights = place(np.ones((1, rows))), place(np.ones(rows))

    def seconds() -> float:
        start = time.perf_counter()
        machine.run(tape, columns, weights)
        return time.perf_counter() - start

    return steps * rows / min(seconds() for _ in range(4))
