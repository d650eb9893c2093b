"""NumPy's functions for arrays of any kind, so that a formula need not ask which kind it has.

`xp.where(...)` is `jax.numpy.where` if one of its arguments is a JAX array, and otherwise
`numpy.where`, which also serves jets. The keyword `like` names the array that decides instead, as
functions need that create an array, or that may meet arrays of both kinds.
"""

import builtins
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvine.numerics.host import namespace


def _holds_jax(items: tuple[object, ...] | list[object]) -> bool:
    return builtins.any(  # this module's own `any` is NumPy's
        _holds_jax(item) if isinstance(item, tuple | list) else isinstance(item, jax.Array)
        for item in items
    )


def __getattr__(name: str) -> Callable[..., Any]:
    if name.startswith("_") or not hasattr(jnp, name):
        raise AttributeError(name)

    def call(*arguments: object, like: object = None, **options: object) -> object:
        module = namespace(like) if like is not None else jnp if _holds_jax(arguments) else np
        return getattr(module, name)(*arguments, **options)

    globals()[name] = call
    return call
