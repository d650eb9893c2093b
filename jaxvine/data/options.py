"""Checks of the options that many drivers share."""

import jax
import numpy as np
from jax import Array

from jaxvine.data.frames import Native, UserData


def require_count(value: object, argument: str, least: int) -> None:
    """Raise unless `value` is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{argument} must be an integer of at least {least}; got {value!r}.")


def require_level(level: float) -> None:
    """Raise unless `level` is a confidence level."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie in (0, 1), such as 0.95; got {level!r}.")


def or_empty(option: UserData) -> Native:
    """An empty dict for `None`, `()` or `[]`. Arrays and tables have no truth value, and stay."""
    return option if hasattr(option, "shape") else option or {}


def require_key(key: object, argument: str = "The first argument") -> None:
    """Raise unless `key` is a single JAX random key."""
    dtype, ndim = getattr(key, "dtype", float), getattr(key, "ndim", None)
    is_typed = jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    if not (ndim == 0 if is_typed else (dtype, ndim) == (np.uint32, 1)):
        raise TypeError(
            f"{argument} must be one random key; got {type(key).__name__}. Make one "
            "from a seed with jax.random.key(0)."
        )


def checked_key(key: Array | None) -> Array:
    """An optional argument `key`; by default the random numbers are always the same."""
    key = jax.random.key(0) if key is None else key
    require_key(key, "key")
    return key


def host_generator(key: Array) -> np.random.Generator:
    """A NumPy generator that depends on `key` alone."""
    require_key(key)
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))
