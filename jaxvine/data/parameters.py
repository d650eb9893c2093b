"""Checking and showing the parameters of pair copulas and margins."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jax import Array

from jaxvine.data.arrays import is_traced
from jaxvine.numerics.domains import Domain


def require_domains(family: str, domains: Mapping[str, Domain], values: Iterable[Any]) -> None:
    """Raise unless each concrete value lies in its domain."""
    for (name, domain), value in zip(domains.items(), values, strict=True):
        if not is_traced(value):
            for wrong in np.extract(~domain.contains(np.asarray(value)), np.asarray(value))[:1]:
                raise ValueError(f"{family}: {name} must lie in {domain}; got {wrong}.")


def require_broadcast(family: str, values: Mapping[str, Any]) -> None:
    """Raise unless the parameters have a common batch shape."""
    shapes = {name: np.shape(value) for name, value in values.items()}
    try:
        np.broadcast_shapes(*shapes.values())
    except ValueError:
        found = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"{family}: the parameters' shapes must broadcast; got {found}.") from None


def show(value: Any, *, longest: int = -1) -> str:
    """A parameter for a `repr`: a number, a vector of up to `longest` entries, or a shape."""
    if is_traced(value) or not isinstance(value, Array | np.ndarray | np.generic):
        return repr(value)
    if value.ndim == 1 and value.size <= longest:
        return f"[{', '.join(f'{entry:.6g}' for entry in np.asarray(value))}]"
    return f"{float(value):.6g}" if value.ndim == 0 else f"<array of shape {value.shape}>"
