"""What models need beyond an Equinox module."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxvine.data.arrays import is_readable
from jaxvine.kernels.placement import with_placed_methods

Function = TypeVar("Function", bound=Callable[..., object])


def internal(method: Function) -> Function:
    """Mark a method or a property, and all that override it, as one for the package's own use.

    The manual leaves it out, so it may change in any release.
    """
    vars(method)["is_internal"] = True
    return method


def internal_members(cls: type) -> set[str]:
    """The names that a class or one of its bases has marked `internal`."""

    def is_marked(member: object) -> bool:
        wrapped = (getattr(member, name, member) for name in ("fget", "__func__", "function"))
        return any(getattr(function, "is_internal", False) is True for function in wrapped)

    return {name for base in cls.__mro__ for name, own in vars(base).items() if is_marked(own)}


class HashableModule(eqx.Module):
    """A module that hashes by value, so that plain `jax.jit(model.log_prob)` works.

    The public methods of jaxvine's own subclasses follow the rule of `kernels.placement`.
    """

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith("jaxvine."):
            with_placed_methods(cls, internal_members(cls))

    def __hash__(self) -> int:
        leaves, definition = jax.tree.flatten(self)
        return hash((definition, *map(_fingerprint, leaves)))


def _fingerprint(leaf: object) -> object:
    if not is_readable(leaf):
        return id(leaf)
    return np.asarray(leaf).tobytes()


class derived:
    """A property in whose place a subclass may declare a field, or state a constant."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function, self.__doc__ = function, function.__doc__

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        if instance is None:  # a dataclass would take the descriptor for the field's default
            raise AttributeError(self.function.__name__)
        return self.function(instance)
