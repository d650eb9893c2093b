"""The JAX primitive that is a tape on a CPU or a CUDA GPU, and `jax.numpy` everywhere else."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Protocol, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec
from jax.tree_util import PyTreeDef

from jaxvine.kernels.backend import Machine
from jaxvine.kernels.kernel import Kernel
from jaxvine.kernels.machines import machine_inside_xla
from jaxvine.kernels.tape import Results, Tape
from jaxvine.numerics import blocks
from jaxvine.numerics.host import Numbers

_FEWEST_ROWS, _MANY_MEMBERS = 32, 256
"""With fewer rows in each of more members, a CPU does better if XLA vectorises over the members."""

Shared = TypeVar("Shared", contravariant=True)
Result = TypeVar("Result")


class Work(Hashable, Protocol[Shared]):
    """A function from `columns` `(inputs, rows)` to `(outputs, rows)`, row by row, stated twice.

    `shared` is a pytree of arrays that all rows have in common.
    """

    def outputs(self, shared: Shared) -> int:
        """The number of results for each row."""

    def edges(self, shared: Shared) -> int:
        """The edges of a vine whose rows take as much memory, or 0 if blocks are needless."""

    def reference(self, columns: Array, shared: Shared) -> Array:
        """The function in `jax.numpy`."""

    def kernels(self) -> Sequence[Kernel]:
        """What the tape's `choices` refer to."""

    def tape(self, inputs: int, shared: Shared) -> Tape:
        """The function as a tape, from NumPy arrays or from traced ones."""


@dataclasses.dataclass(frozen=True)
class _Call:
    """The static part of a call. Its operands are the columns, the weights and the shared leaves.

    Attributes:
        work: The function.
        definition: The structure of the shared pytree.
        outputs: The number of the function's results.
        summed: How many of them, the last ones, are summed over the rows with the weights.
        batched: Which operands have the batch axis in front; empty if there is no batch.
    """

    work: Work
    definition: PyTreeDef
    outputs: int
    summed: int
    batched: tuple[bool, ...] = ()

    def batch_shape(self, operands: Sequence[Array | ShapedArray]) -> tuple[int, ...]:
        return operands[self.batched.index(True)].shape[:1] if self.batched else ()

    def for_all_members(self, function: Callable[..., Results]) -> Callable[..., Results]:
        axes = tuple(0 if has_axis else None for has_axis in self.batched)
        return jax.vmap(function, axes) if self.batched else function

    def reference(self, *operands: Array) -> Results:
        def member(columns: Array, weights: Array, *leaves: Array) -> Results:
            shared = jax.tree.unflatten(self.definition, leaves)
            return reference(self.work, columns, shared, weights, self.summed)

        return self.for_all_members(member)(*operands)

    def fused(self, machine: Machine, *operands: Array) -> Results:
        """Under `vmap`, only those arrays of the tape that differ by member get the batch axis."""

        def member(columns: Array, weights: Array, *leaves: Array) -> Results:
            tape = self.work.tape(len(columns), jax.tree.unflatten(self.definition, leaves))
            tape = tape._replace(summed=self.summed)

            def run(columns: Array, weights: Array, *arrays: Numbers) -> Results:
                return machine.call(tape.having(*arrays), columns, weights if self.summed else None)

            def run_batch(_size: int, _batched: object, *arrays: Array) -> tuple[Results, object]:
                found = run(*arrays)
                return found, jax.tree.map(lambda _: found.rows.ndim > 2, found)

            if not self.batched:
                return run(columns, weights, *tape.arrays)
            batchable = custom_vmap(run)
            batchable.def_vmap(run_batch)
            return batchable(columns, weights, *tape.arrays)

        return self.for_all_members(member)(*operands)


def reference(
    work: Work[Shared], columns: Array, shared: Shared, weights: Array, summed: int
) -> Results:
    """The work by XLA, in blocks of rows, with its last `summed` results summed."""
    rows, edges, by_row = columns.shape[1], work.edges(shared), work.outputs(shared) - summed

    def block(columns: Array, weights: Array) -> tuple[Array, Array]:
        found = work.reference(columns, shared)
        if not summed:
            return found, found[:0].sum(1)
        return found[:by_row], jnp.matmul(found[by_row:], weights, precision="highest")

    if not (edges and blocks.needs_blocks(rows, edges)):
        return Results(*block(columns, weights))
    weights = weights if summed else jnp.zeros_like(columns[0])
    stacks = blocks.stacked(columns.T, edges), blocks.stacked(weights, edges, "constant")
    found, sums = blocks.mapped(lambda own: block(own[0].T, own[1]), stacks, rows, edges)
    return Results(blocks.joined(found.swapaxes(1, 2), rows).T, sums.sum(0))


_rowwise = Primitive("jaxvine_rowwise")
_rowwise.multiple_results = True


def bind(
    work: Work[Shared], columns: Array, shared: Shared, weights: Array, summed: int
) -> Results:
    """`reference`, as one operation that all of JAX's transformations accept."""
    leaves, definition = jax.tree.flatten(shared)
    call = _Call(work, definition, work.outputs(shared), summed)
    return Results(*_rowwise.bind(columns, weights, *leaves, call=call))


@jax.jit(static_argnames="call")
def _compiled(*operands: Array, call: _Call) -> Sequence[Array]:
    return _rowwise.bind(*operands, call=call)


@_rowwise.def_impl
def _execute(*operands: Array, call: _Call) -> Sequence[Array]:
    with jax.disable_jit(False):
        return _compiled(*operands, call=call)


def reshaped_type(like: ShapedArray, shape: tuple[int, ...]) -> ShapedArray:
    """The type of an unsharded array that has the precision of `like`, and varies as it does."""
    whole = like.sharding.update(spec=PartitionSpec())
    return like.update(shape=shape, weak_type=False, sharding=whole)


@_rowwise.def_abstract_eval
def _result_types(*operands: ShapedArray, call: _Call) -> list[ShapedArray]:
    columns, batch_shape = operands[0], call.batch_shape(operands)
    shapes = (call.outputs - call.summed, columns.shape[-1]), (call.summed,)
    return [reshaped_type(columns, batch_shape + shape) for shape in shapes]


def _machine(platform: str, context: mlir.LoweringRuleContext, call: _Call) -> Machine | None:
    """The machine for a call in a program, or `None` if the program is to hold the reference."""
    module, types = context.module_context, cast(Sequence[ShapedArray], context.avals_in)
    if module.lowering_parameters.for_export or _is_partitioned(module):
        return None
    rows, (members,) = types[0].shape[-1], call.batch_shape(types) or (1,)
    is_wasteful = platform == "cpu" and rows < _FEWEST_ROWS and members >= _MANY_MEMBERS
    return None if is_wasteful else machine_inside_xla(call.work.kernels(), platform)


def _is_partitioned(module: mlir.ModuleContext) -> bool:
    """Whether XLA may spread the rows over devices, which it cannot do for a foreign call."""
    if isinstance(axes := module.axis_context, mlir.SPMDAxisContext):
        return any(n > 1 and name not in axes.manual_axes for name, n in axes.mesh.shape.items())
    return getattr(axes, "num_devices", 1) > 1


def _lower(
    platform: str | None, context: mlir.LoweringRuleContext, *operands: mlir.ir.Value, call: _Call
) -> Sequence[mlir.ir.Value]:
    machine = _machine(platform, context, call) if platform else None
    function = partial(call.fused, machine) if machine else call.reference
    return mlir.lower_fun(function, True)(context, *operands)


def jvp_of_some(
    function: Callable[..., Result], primals: Sequence[Array], tangents: Sequence[Array | ad.Zero]
) -> tuple[Result, Result]:
    """`jax.jvp`, in those arguments whose tangents are not symbolic zeros."""
    places = [k for k, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]

    def partly(*values: Array) -> Result:
        given = dict(zip(places, values, strict=True))
        return function(*(given.get(k, x) for k, x in enumerate(primals)))

    return jax.jvp(partly, [primals[k] for k in places], [tangents[k] for k in places])


def _vectorise(
    operands: Sequence[Array], axes: Sequence[int | None], *, call: _Call
) -> tuple[Sequence[Numbers], tuple[int | None, int | None]]:
    """A new axis joins the rows if only the columns have it, and otherwise the batch."""
    has_axis = [axis is not None for axis in axes]
    moved = [x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(operands, axes, strict=True)]
    size, rows = moved[has_axis.index(True)].shape[0], moved[0].shape[-1]
    is_plain = all(isinstance(length, int) and length for length in (size, rows)) and all(
        axis is None for x in moved for axis in jax.typeof(x).sharding.spec
    )
    if not is_plain:
        return jax.vmap(call.reference, tuple(axes))(*operands), (0, 0)
    if not (call.batched or call.summed or any(has_axis[1:])):
        columns = moved[0].swapaxes(0, 1).reshape(moved[0].shape[1], size * rows)
        found, sums = _rowwise.bind(columns, *operands[1:], call=call)
        return (found.reshape(call.outputs, size, rows), sums), (1, None)
    if not call.batched:
        with_batch = dataclasses.replace(call, batched=tuple(has_axis))
        return _rowwise.bind(*moved, call=with_batch), (0, 0)
    first = call.batched.index(True)
    members = moved[first].shape[has_axis[first]]

    def merged(x: Array, is_new: bool, is_old: bool) -> Array:
        if not (is_new or is_old):
            return x
        own = x.shape[is_new + is_old :]
        x = x.reshape(size if is_new else 1, members if is_old else 1, *own)
        return jnp.broadcast_to(x, (size, members, *own)).reshape(size * members, *own)

    either = tuple(a or b for a, b in zip(has_axis, call.batched, strict=True))
    joined = map(merged, moved, has_axis, call.batched)
    found = _rowwise.bind(*joined, call=dataclasses.replace(call, batched=either))
    return [x.reshape(size, members, *x.shape[1:]) for x in found], (0, 0)


for _platform in (None, "cpu", "cuda"):
    mlir.register_lowering(_rowwise, partial(_lower, _platform), platform=_platform)
ad.primitive_jvps[_rowwise] = lambda *given, call: jvp_of_some(call.reference, *given)
batching.primitive_batchers[_rowwise] = _vectorise
