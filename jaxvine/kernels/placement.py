"""The one rule that decides whether a job runs on an accelerator or on the CPU.

1. Work that is traced, or called under a mesh, runs wherever JAX runs it.
2. Work on arrays that are committed to devices, or large and on one already, stays there.
3. Any other call starts on the CPU, where a small job is over before a GPU has compiled it. It goes
   to the GPU for those steps that are large, have CUDA kernels, and would be faster there.

Either way, the JAX arrays among the results arrive on the default device.
"""

import inspect
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from functools import wraps
from typing import NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np

from jaxvine.kernels.cuda import driver
from jaxvine.kernels.cuda import machine as cuda
from jaxvine.kernels.kernel import Kernel
from jaxvine.kernels.machines import machine_for
from jaxvine.numerics.host import cpu_device, default_device

_LARGE_ARRAY = 2**20
"""Entries of an array that is not worth fetching from an accelerator."""
_LARGE_JOB = 2**29
"""Evaluations of a pair copula in one row. They take a CPU nearly as long as CUDA's compilers."""
_LEAST_SPEED_UP = 2.0
"""How many times as fast as all cores a GPU must be in float64, to pay for the transfers."""

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Class = TypeVar("Class", bound=type)


class _Placement(NamedTuple):
    """The accelerator of the call in progress, and whether its arrays keep the work there."""

    device: jax.Device
    stays: bool


_current: ContextVar[_Placement | None] = ContextVar("placement", default=None)


def _leaves(tree: object) -> Iterator[object]:
    """The leaves of a tree. JAX would sort a dict's keys, but users mix names and numbers."""
    for leaf in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, dict)):
        yield from _leaves(list(leaf.values())) if isinstance(leaf, dict) else [leaf]


def _placement(arguments: object, default: jax.Device) -> _Placement | None:
    """Where a call with these arguments belongs, or `None` if JAX alone decides."""
    leaves = list(_leaves(arguments))
    if any(isinstance(x, jax.core.Tracer | jax.sharding.Sharding) for x in leaves):
        return None
    arrays = [x for x in leaves if isinstance(x, jax.Array)]
    if not jax.sharding.get_abstract_mesh().empty:
        return None
    committed = [shard.device for x in arrays if x.committed for shard in x.addressable_shards]
    if committed:
        return _Placement(committed[0], True)
    is_large = any(x.size >= _LARGE_ARRAY and default in x.devices() for x in arrays)
    return _Placement(default, is_large)


def _arrived(result: Result, device: jax.Device) -> Result:
    """The result, with its JAX arrays on `device` but not committed to it."""

    def is_elsewhere(x: object) -> bool:
        if not isinstance(x, jax.Array) or isinstance(x, jax.core.Tracer):
            return False
        is_key = jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)
        return not (is_key or x.committed or device in x.devices())

    def moved(x: object) -> object:
        if type(x) is dict:
            return {key: _arrived(value, device) for key, value in x.items()}
        return jax.device_put(np.asarray(x)) if is_elsewhere(x) else x

    if not any(map(is_elsewhere, _leaves(result))):
        return result
    with jax.enable_x64(), jax.default_device(device):
        return jax.tree.map(moved, result, is_leaf=lambda node: isinstance(node, dict))


def placed(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a public function follow the rule. Where JAX's default is a CPU, nothing changes."""

    @wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        default, cpu = default_device(), cpu_device()
        is_settled = cpu is None or default in jax.local_devices(backend="cpu") or _current.get()
        if is_settled or not (placement := _placement((arguments, options), default)):
            return function(*arguments, **options)
        token = _current.set(placement)
        try:
            with jax.default_device(placement.device if placement.stays else cpu):
                result = function(*arguments, **options)
        finally:
            _current.reset(token)
        return _arrived(result, placement.device)

    return call


def with_placed_methods(cls: Class, apart_from: Container[str] = ()) -> Class:
    """Make the public methods that a class defines follow the rule."""
    for name, member in list(vars(cls).items()):
        if name.startswith("_") or name in apart_from:
            continue
        if inspect.isfunction(member):
            setattr(cls, name, placed(member))
        elif isinstance(member, classmethod):
            setattr(cls, name, classmethod(placed(member.__func__)))
    return cls


def gpu_for(evaluations: int, kernels: Callable[[], Sequence[Kernel]] = list) -> jax.Device | None:
    """The GPU for a step of the call in progress, or `None` if the CPU is to take it.

    Args:
        evaluations: About how often the step evaluates a pair copula in one row.
        kernels: Gives formulas that the step cannot do without.
    """
    placement = _current.get()
    if placement is None or not (placement.stays or evaluations >= _LARGE_JOB):
        return None
    if placement.device not in driver.gpus() or cuda.failures or not machine_for(kernels()):
        return None
    is_faster = placement.stays or cuda.speed_up(placement.device) >= _LEAST_SPEED_UP
    return placement.device if is_faster else None


def on_device(device: jax.Device | None) -> AbstractContextManager[object]:
    """A context whose default device is the answer of `gpu_for`, if that is a device."""
    return nullcontext() if device is None else jax.default_device(device)
