"""XLA's path for NumPy arrays, in fixed shapes, so that no number of rows compiles anything."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxvine.kernels.kernel import Kernel
from jaxvine.kernels.primitive import Shared, Work
from jaxvine.kernels.programs import run_cached
from jaxvine.numerics.host import Numbers
from jaxvine.numerics.runs import runs
from jaxvine.numerics.threads import in_parallel

_SEGMENT, _SHORT_RUN, _LONG_RUN = 128, 256, 2048


def in_runs(work: Work[Shared], columns: np.ndarray, shared: Shared) -> np.ndarray:
    """Do the work on XLA, in runs of rows of one length."""
    rows, kernels = columns.shape[1], len(work.kernels())
    shared = jax.tree.map(lambda x: x.astype(columns.dtype) if x.dtype.kind == "f" else x, shared)

    def run(part: np.ndarray) -> np.ndarray:
        return run_cached(work, kernels, work.reference, part.T, shared)

    # The first run compiles, which threads would each do for themselves.
    first, *others = runs(columns.T, _LONG_RUN if kernels == 1 else _SHORT_RUN)
    x64 = columns.dtype == np.float64
    parts = in_parallel(run, [first], x64=x64) + in_parallel(run, others, x64=x64)
    return np.concatenate(parts, 1)[:, :rows]


def in_segments(
    kernel: Kernel,
    state: np.ndarray,
    reads: np.ndarray,
    parameters: np.ndarray,
    tables: Sequence[Numbers],
    weights: np.ndarray | None = None,
) -> np.ndarray:
    """Do the work of `calls.batch` on XLA; with `weights`, sum the results over the rows.

    All rows are cut into segments, each with its own parameters, and the program always takes the
    same number of segments. So one serves for any number of rows and of applications.
    """
    count, rows = len(reads), state.shape[1]
    each = -(-rows // _SEGMENT)
    size = 32 if kernel.fusible else 2

    def outputs(tables: Sequence[Numbers], points: jax.Array, values: jax.Array) -> list[jax.Array]:
        return kernel(tables, *points, *values)

    def run(start: int) -> None:
        segments = np.arange(start, min(start + size, count * each))
        kept = slice(len(segments))
        member, segment = np.divmod(np.resize(segments, size), each)
        places = segment[:, None] * _SEGMENT + np.arange(_SEGMENT)
        inside = np.minimum(places, rows - 1)
        points, values = state[reads[member].T[..., None], inside], parameters[member].T[..., None]
        # An optimiser may try parameters that give NaN, and knows what to do about it.
        with jax.debug_nans(False), jax.debug_infs(False):
            found = np.array(run_cached(kernel, 1, outputs, tables, points, values))
        if weights is not None:
            found = np.einsum("ksr,sr->ks", found, weights[inside] * (places < rows))[..., None]
        result[member[kept], :, segment[kept]] = found.swapaxes(0, 1)[kept]

    result = np.empty((count, kernel.outputs, each, _SEGMENT if weights is None else 1))
    starts = range(0, count * each, size)
    in_parallel(run, starts[:1])
    in_parallel(run, starts[1:])
    result = result.reshape(count, kernel.outputs, each * result.shape[-1])
    return result[..., :rows] if weights is None else result.sum(-1)
