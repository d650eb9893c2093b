"""The JAX primitive that is a tape on a CPU, and the `jax.numpy` formulas everywhere else."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxvine.kernels import ffi
from jaxvine.kernels.kernel import Kernel
from jaxvine.kernels.loops import loops_of
from jaxvine.kernels.machine import Tape

_FEWEST_ROWS = 32
"""With fewer rows for each set of parameters, `vmap` does better to vectorise over the sets."""


class Work(Hashable, Protocol):
    """A function from `columns` `(inputs, rows)` to `(outputs, rows)`, row by row, stated twice.

    `shared` is a pytree of arrays that all rows have in common.
    """

    def outputs(self, shared: Any) -> int:
        """The number of results for each row."""

    def reference(self, columns: Array, shared: Any) -> Array:
        """The function in `jax.numpy`."""

    def kernels(self) -> Sequence[Kernel]:
        """What the tape's `choices` refer to."""

    def tape(self, inputs: int, shared: Any) -> Tape:
        """The function as a tape, from NumPy arrays or from traced ones."""


_rowwise = Primitive("jaxvine_rowwise")


def bind(work: Work, columns: Array, shared: Any) -> Array:
    """The work, in a form that all of JAX's transformations accept."""
    leaves, definition = jax.tree.flatten(shared)
    size = work.outputs(shared)
    return _rowwise.bind(columns, *leaves, work=work, definition=definition, size=size)


def _reference(columns: Array, *leaves: Array, work: Work, definition: Any, size: int) -> Array:
    return work.reference(columns, jax.tree.unflatten(definition, leaves))


@jax.jit(static_argnames=("work", "definition", "size"))
def _compiled(*operands: Array, **options: Any) -> Array:
    return _rowwise.bind(*operands, **options)


@_rowwise.def_impl
def _execute(*operands: Array, **options: Any) -> Array:
    with jax.disable_jit(False):
        return _compiled(*operands, **options)


@_rowwise.def_abstract_eval
def _result_type(columns: Any, *_leaves: Any, size: int, **_options: Any) -> Any:
    return columns.update(shape=(size, columns.shape[1]), weak_type=False)


def _lower_reference(context: Any, *operands: Any, **options: Any) -> Any:
    return mlir.lower_fun(partial(_reference, **options), False)(context, *operands)


def _is_partitioned(axes: Any) -> bool:
    """Whether XLA may spread the rows over devices, which it cannot do for a foreign call."""
    if isinstance(axes, mlir.SPMDAxisContext):
        return any(
            size > 1 and name not in axes.manual_axes for name, size in axes.mesh.shape.items()
        )
    return getattr(axes, "num_devices", 1) > 1


def _lower_for_cpu(context: Any, *operands: Any, work: Work, **options: Any) -> Any:
    module = context.module_context
    is_portable = module.lowering_parameters.for_export or _is_partitioned(module.axis_context)
    loops = None if is_portable else loops_of(work.kernels())
    if loops is None or not ffi.works():
        return _lower_reference(context, *operands, work=work, **options)

    def fused(columns: Array, *leaves: Array) -> Array:
        shared = jax.tree.unflatten(options["definition"], leaves)
        return ffi.call(loops, work.tape(len(columns), shared), columns)

    return mlir.lower_fun(fused, False)(context, *operands)


def _holding(function: Callable[..., Array], operands: Sequence[Any], places: list[int]) -> Any:
    """`function` of the operands in `places`, with the others held fixed."""

    def partly(*values: Array) -> Array:
        given = dict(zip(places, values, strict=True))
        return function(*(given.get(k, x) for k, x in enumerate(operands)))

    return partly


def _differentiate(primals: Any, tangents: Any, **options: Any) -> tuple[Array, Array]:
    places = [k for k, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]
    function = _holding(partial(_reference, **options), primals, places)
    return jax.jvp(function, [primals[k] for k in places], [tangents[k] for k in places])


def _vectorise(operands: Any, axes: Any, **options: Any) -> tuple[Array, int]:
    places = [k for k, axis in enumerate(axes) if axis is not None]
    moved = [jnp.moveaxis(operands[k], axes[k], 0) for k in places]
    rows = (moved[0] if places[0] == 0 else operands[0]).shape[-1]
    sizes = moved[0].shape[0], rows
    is_plain = all(isinstance(size, int) and size for size in sizes) and all(
        axis is None for x in moved for axis in jax.typeof(x).sharding.spec
    )
    if is_plain and places == [0]:
        columns = moved[0].swapaxes(0, 1).reshape(moved[0].shape[1], sizes[0] * rows)
        return _rowwise.bind(columns, *operands[1:], **options).reshape(options["size"], *sizes), 1
    if is_plain and rows >= _FEWEST_ROWS:
        function = _holding(partial(_rowwise.bind, **options), operands, places)
        return lax.map(lambda values: function(*values), moved), 0
    return jax.vmap(partial(_reference, **options), tuple(axes))(*operands), 0


mlir.register_lowering(_rowwise, _lower_reference)
mlir.register_lowering(_rowwise, _lower_for_cpu, platform="cpu")
ad.primitive_jvps[_rowwise] = _differentiate
batching.primitive_batchers[_rowwise] = _vectorise
