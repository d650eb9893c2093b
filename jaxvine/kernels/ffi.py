"""Running a tape inside a program of XLA, through its foreign function interface."""

import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxvine.kernels import native
from jaxvine.kernels.graph import Builder
from jaxvine.kernels.machine import Tape, sizes
from jaxvine.numerics.host import namespace
from jaxvine.numerics.threads import apart


def call(loops: Sequence[native.Loop], tape: Tape, columns: Array) -> Array:
    """`machine.run` for traced arrays, in their precision.

    The program names its loops by their content, so JAX's persistent cache may keep it.
    """
    if columns.ndim != 2 or columns.dtype not in (np.float32, np.float64):
        raise TypeError(
            f"A kernel needs a matrix of float32 or float64; got {jax.typeof(columns)}."
        )
    count, rows = columns.shape
    header = sizes(loops, tape, count, rows, columns.dtype == np.float32, -1)

    def words(values: Sequence[int]) -> np.ndarray:
        return np.array(values, np.int64).view(np.int32)  # JAX may be without 64-bit types

    def bounded(indices: Any, low: int, high: int) -> Any:
        return namespace(indices).clip(indices, low, high).astype(np.int32)

    *steps, results = (bounded(*table) for table in tape.indices(len(loops)))
    shape = jax.ShapeDtypeStruct((len(results), rows), columns.dtype)
    return jax.ffi.ffi_call(native.runtime().name, shape)(
        words(header),
        columns,
        np.arange(count, dtype=np.int32),
        words([loop.digest for loop in loops]),
        *steps,
        tape.parameters.astype(columns.dtype),
        results,
    )


def _answers_rightly() -> bool:
    runtime, builder = native.runtime(), Builder()
    jax.ffi.register_ffi_target(runtime.name, jax.ffi.pycapsule(runtime.handler), platform="cpu")
    product = builder.finish([builder.apply("mul", builder.input(0), builder.input(1))])
    first = np.zeros((1, 1), int)
    tape = Tape(1, first[0], first, first, np.array([[3.0]]), first[0])
    x, loops = np.arange(5, dtype=np.float32)[None], [native.compile_loop(product, 1)]
    with jax.disable_jit(False):
        return np.array_equal(jax.jit(lambda x: call(loops, tape, x))(x), 3 * x)


@cache
def works() -> bool:
    """Whether XLA accepts the machine. It promises its binary interface for a year at a time."""
    try:
        if apart(_answers_rightly):
            return True
        reason = "a wrong answer"
    except Exception as error:
        reason = str(error)
    warnings.warn(
        f"jaxvine's kernels fail inside programs of jaxlib {jax.lib.__version__} ({reason}), "
        "so XLA compiles traced calls, more slowly. Upgrade jaxvine, or set JAXVINE_KERNELS=xla.",
        stacklevel=1,
    )
    return False
