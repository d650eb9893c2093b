"""Getting points and parameters into a margin's compiled formulas."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvine.data.arrays import as_parameter, float_dtype, is_readable, is_traced
from jaxvine.data.tables import read_table
from jaxvine.numerics.runs import runs

if TYPE_CHECKING:
    from jaxvine.margins.base import AbstractMargin

RUN = 2048
"""The number of points that formulas are compiled for, wherever there is a choice."""


def join(parts: Sequence[Any]) -> Any:
    """Concatenate along the last axis; on the host unless traced, to keep float64 digits."""
    xp: Any = jnp if is_traced(*parts) else np
    batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    wide = [xp.broadcast_to(part, batch + part.shape[-1:]) for part in parts]
    return xp.concatenate(wide, -1) if parts else np.zeros(0)


def as_values(x: Any, argument: str) -> Any:
    """Points as a floating-point array; concrete ones must not be missing."""
    values = as_parameter(read_table(x, argument)[0])
    if not is_traced(values) and np.isnan(values).any():
        raise ValueError(f"{argument} has missing values; drop or fill them first.")
    return values


def require_finite_past(
    series: Any, label: str, fault: str = "infinite", *, continued: bool = False
) -> None:
    """Raise if a concrete entry is infinite. The last may be, unless the series is `continued`."""
    if is_readable(series):
        past = np.asarray(series)[..., : None if continued else -1]
        for *_, step in np.argwhere(np.isinf(past))[:1]:
            raise ValueError(
                f"{label} is {fault} at step {step}, so the series has no distribution after it."
            )


@jax.jit(static_argnums=1)
def compiled(margin: "AbstractMargin", formula: str, x: Array) -> Any:
    """One of a margin's formulas, compiled, in the precision of `x`."""
    dtype = float_dtype(x)
    cast = jax.tree.map(lambda v: v.astype(dtype) if eqx.is_inexact_array(v) else v, margin)
    return getattr(cast, formula)(x.astype(dtype))


def evaluate(margin: "AbstractMargin", formula: str, x: Any) -> Any:
    """`compiled`; few concrete points are padded, so that a new shape is no new program."""
    if margin._serial and x.ndim:
        words = ("The probability", "0 or 1") if formula == "_quantile" else ("x",)
        require_finite_past(x, *words)
    plain = not (margin._serial or margin._batch_shape or is_traced(x, *jax.tree.leaves(margin)))
    if not (plain and 0 < x.size < RUN and _on_host(x)):
        return compiled(margin, formula, x)
    result = compiled(margin, formula, runs(np.asarray(x).ravel(), RUN)[0])
    if is_traced(result):
        return result[: x.size].reshape(x.shape)
    return jax.device_put(np.asarray(result)[: x.size].reshape(x.shape))


def _on_host(x: Any) -> bool:
    return jax.default_backend() == "cpu" and (not isinstance(x, Array) or len(x.devices()) == 1)
