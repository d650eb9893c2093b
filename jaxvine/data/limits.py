"""The `lower` and `upper` limits of a box, in any of the forms that users give them."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvine.data.arrays import as_parameter, float_dtype, is_placed, is_readable, is_traced
from jaxvine.data.codings import Coding, Schema
from jaxvine.data.frames import Native, UserData, collected, column_labels, is_frame, is_series
from jaxvine.data.labelled import read_labelled, unknown_labels
from jaxvine.data.matching import Names, aligned, aligned_tables, column_label, variable_indices
from jaxvine.data.tables import Table
from jaxvine.numerics.host import Numbers, on_host
from jaxvine.numerics.logits import logit
from jaxvine.reporting import warn

Side = Mapping[int, Numbers]
"""The limits on one side, for those variables that have any."""

_LARGE_ERROR = 0.05
"""The relative error of a probability above which users are warned."""


class Box(NamedTuple):
    """Validated limits, the shape to which they broadcast, and the precision of a result."""

    lower: Side
    upper: Side
    batch: tuple[int, ...]
    dtype: np.dtype


def _numbers(entries: UserData, coding: Coding, free: float | None, label: str) -> Numbers:
    """One variable's limits, with labels as their codes and `free` in the place of `None`."""
    if isinstance(entries, Array) or (isinstance(entries, list | tuple) and is_traced(*entries)):
        return as_parameter(entries)
    fill = np.nan if free is None else free
    given = np.asarray(entries, object if isinstance(entries, list | tuple) else None)
    is_free = np.equal(given, np.array(None)) if given.dtype == object else False
    if given.dtype == object and not any(isinstance(x, str) for x in given.flat):
        given = np.array(np.where(is_free, fill, given).tolist())
    try:
        values = as_parameter(codes := coding.codes(given))
    except (TypeError, ValueError):
        raise TypeError(f"{label} must hold numbers; got {entries!r}.") from None
    if codes is not given and given.dtype.kind == "f":
        values = np.where(np.isinf(given), given, values)
    if codes is not given and (is_unknown := unknown_labels(values, coding)).any():
        raise ValueError(
            f"{label} has {given[is_unknown].tolist()[0]!r}, but its levels are "
            f"{list(coding.levels or ())}."
        )
    return np.where(is_free, fill, values)


def _by_variable(side: UserData, argument: str, dim: int, names: Names) -> Side | None:
    """The entries of each variable, unless `side` is a plain array or a table of all of them."""
    if names and (is_frame(side) or isinstance(side, Table) or is_series(side)):
        side = collected(side)
        labels = list(side.index) if is_series(side) else column_labels(side)
        if set(map(str, labels)) < set(names):
            side = {str(label): side[label] for label in labels}
    if isinstance(side, Mapping):
        entries = aligned(side, side, argument).values()
        return dict(zip(variable_indices(side, dim, names, argument), entries, strict=True))
    if not isinstance(side, list | tuple):
        return None
    if any(entry is None for entry in side):
        columns = list(side)
    elif any(isinstance(row, list | tuple) and any(x is None for x in row) for row in side):
        columns = list(np.array(side, object).T)
    else:
        return None
    if len(columns) != dim:
        raise ValueError(f"{argument} must have {dim} limits, or None; got {len(columns)}.")
    return dict(enumerate(columns))


def read_side(
    side: Native, argument: str, dim: int, names: Names, schema: Schema, free: float | None
) -> Side:
    """The limits on one side as numbers; `free` is the one that means no limit, if any does."""
    if side is None:
        return {}
    labels = [f"{column_label(names, j)} of {argument}" for j in range(dim)]
    if (entries := _by_variable(side, argument, dim, names)) is not None:
        present = ((j, x) for j, x in entries.items() if x is not None)
        columns = {int(j): _numbers(x, schema[j], free, labels[j]) for j, x in present}
    else:
        has_codes = isinstance(side, Array) or (type(side) is np.ndarray and side.dtype.kind == "f")
        values = side if has_codes else read_labelled(side, argument, names, dim, schema)[0]
        if values.shape[-1:] != (dim,):
            raise ValueError(
                f"{argument} must have shape (..., {dim}), or be a dict by variable; got shape "
                f"{values.shape}."
            )
        values = as_parameter(values if is_placed(values) else np.asarray(values))
        columns = {j: values[..., j] for j in range(dim)}
        for j in () if has_codes or is_traced(values) else range(dim):
            if np.any(unknown_labels(values[..., j], schema[j])):
                levels = list(schema[j].levels or ())
                raise ValueError(f"{labels[j]} has a label that is not among {levels}.")
    for j, column in columns.items():
        if is_readable(column) and np.isnan(column).any():
            advice = "Leave that variable out" if free is None else f"For no limit, give {free:g}"
            raise ValueError(f"{labels[j]} is NaN. {advice}, or None in a list.")
    return columns


def as_box(lower: Side, upper: Side, names: Names, batch: tuple[int, ...], dtype: np.dtype) -> Box:
    """Check that limits go together, and with a model's `batch`; `dtype` serves if none exist."""
    columns = [*lower.values(), *upper.values()]
    try:
        shape = jnp.broadcast_shapes(batch, *(x.shape for x in columns))
    except ValueError:
        raise ValueError(
            f"The limits must broadcast with each other and with the parameters' leading shape "
            f"{batch}; got the shapes {list(dict.fromkeys(x.shape for x in columns))}."
        ) from None
    for j in sorted(lower.keys() & upper.keys()):
        if is_readable(lower[j]) and is_readable(upper[j]):
            low, high = np.broadcast_arrays(lower[j], upper[j])
            if (is_reversed := low > high).any():
                row = f" in row {np.flatnonzero(is_reversed)[0]}" if low.ndim else ""
                raise ValueError(
                    f"The box is reversed in {column_label(names, j)}: lower is "
                    f"{low[is_reversed][0]:.15g} and upper is {high[is_reversed][0]:.15g}{row}. "
                    "Exchange them; the probability is that of lower < value <= upper."
                )
    return Box(lower, upper, shape, float_dtype(*columns) if columns else dtype)


def unit_logits(side: Side, argument: str, names: Names) -> Side:
    """The logits of limits on the copula's scale; in float64 wherever they are concrete."""
    logits = {}
    for j, column in side.items():
        if not is_readable(column):
            logits[j] = logit(column)
            continue
        u = np.asarray(column, np.float64)
        if len(faults := np.extract((u < 0) | (u > 1), u)):
            raise ValueError(
                f"{argument} must lie in [0, 1], but {column_label(names, j)} has {faults[0]:g}. "
                "For limits on the scale of the data, use a JointDistribution."
            )
        with np.errstate(divide="ignore"):
            logits[j] = np.log(u) - np.log1p(-u)
    return logits


def read_unit_box(
    lower: UserData,
    upper: UserData,
    dim: int,
    names: Names,
    batch: tuple[int, ...],
    dtype: np.dtype,
) -> Box:
    """A box on the copula's scale, with logits for limits."""
    lower, upper = aligned_tables(lower=lower, upper=upper)
    low = read_side(lower, "lower", dim, names, Schema(), 0.0)
    high = read_side(upper, "upper", dim, names, Schema(), 1.0)
    logits = unit_logits(low, "lower", names), unit_logits(high, "upper", names)
    return as_box(low, high, names, batch, dtype)._replace(lower=logits[0], upper=logits[1])


def corners(box: Box, dim: int) -> tuple[Any, Any]:
    """The lower and the upper corner, `(*batch, dim)`, with infinite logits for no limit."""

    def corner(side: Side, free: float) -> Numbers:
        columns = [side.get(j, free) for j in range(dim)]
        if all(map(is_readable, columns)):
            return np.stack([np.broadcast_to(np.asarray(x, float), box.batch) for x in columns], -1)
        return jnp.stack([jnp.full(box.batch, x, box.dtype) for x in columns], -1)

    return corner(box.lower, -np.inf), corner(box.upper, np.inf)


def in_working_precision(
    function: Callable[..., Any], model: object, *points: Numbers, dtype: np.dtype
) -> Any:
    """The results of `function(model, *points)`, such as a value and its error, as `dtype`.

    An eager call on a CPU computes them in float64, which the sides of a thin box need.
    """
    if not on_host(model, *points):
        return function(model, *(jnp.asarray(x, dtype) for x in points))
    with jax.enable_x64():
        found = function(model, *(np.asarray(x, np.float64) for x in points))
    return jax.device_put(tuple(np.asarray(x).astype(dtype) for x in found))


def reported(value: Array, error: Array, return_error: bool) -> Array | tuple[Array, Array]:
    """A probability with its error; or else alone, with a warning if that error is large."""
    if return_error:
        return value, error
    advice = "Raise draws, or take the error into account with return_error=True."
    warn_if_imprecise(value, error, "The probability", advice)
    return value


def warn_if_imprecise(value: Numbers, error: Numbers, what: str, advice: str) -> None:
    """Warn of a large relative error, unless it is traced."""
    if is_readable(value) and is_readable(error):
        value, error = np.asarray(value, np.float64), np.asarray(error, np.float64)
        if (is_large := ~(error <= _LARGE_ERROR * value)).any():
            where = f" in {is_large.sum()} of {is_large.size} rows" if is_large.size > 1 else ""
            warn(
                f"{what} is imprecise{where}: {value[is_large][0]:.3g} has an error of "
                f"{error[is_large][0]:.2g}. {advice}"
            )
