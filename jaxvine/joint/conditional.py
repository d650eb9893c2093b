"""Conditioning on the scale of the data: the margins translate, and the vine does the work."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvine.data.arrays import float_dtype, is_traced
from jaxvine.data.probabilities import to_probability
from jaxvine.data.tables import variable_index, variable_indices
from jaxvine.joint import columnwise
from jaxvine.margins.base import AbstractMargin
from jaxvine.margins.evaluation import as_values, evaluate
from jaxvine.numerics.interpolation import between
from jaxvine.vine.conditional import sample_logits
from jaxvine.vine.conditional_margin import evaluate_logits
from jaxvine.vine.events import Event, as_mapping, probability_logit

if TYPE_CHECKING:
    from jaxvine.joint.model import JointDistribution


class Condition(NamedTuple):
    """The limits, inclusive, of each variable that is conditioned on, and the same for the vine."""

    values: dict[int, Any]
    limits: dict[int, tuple[Any, Any]]
    event: Event


def _logits(margin: AbstractMargin, low: Any, high: Any) -> tuple[Array, Array]:
    formula = "_lower_logit" if margin._has_atoms else "_upper_logit"
    return evaluate(margin, formula, low), evaluate(margin, "_upper_logit", high)


def _value_logits(margin: AbstractMargin, value: Any, label: str) -> tuple[Array, Array]:
    low, high = _logits(margin, value, value)
    if not is_traced(low, high):
        impossible = np.isneginf(evaluate(margin, "_log_prob", value))
        impossible |= np.isinf(low) & (np.asarray(low) == np.asarray(high))
        for wrong in np.broadcast_to(value, impossible.shape)[impossible][:1]:
            raise ValueError(f"{label} is {wrong:g}, which is not inside the support of {margin}.")
    return low, high


def read_condition(model: "JointDistribution", given: Any, within: Any) -> Condition:
    """Validate `given` and `within`. The value of a discrete variable is a range to the vine."""
    model._require_static()
    given, within = as_mapping(given, "given"), as_mapping(within or {}, "within")
    indices = variable_indices([*given, *within], model.dim, model.names, "given or within")
    values, limits, ends, points = {}, {}, {}, {}
    for j, (name, value) in zip(indices, given.items(), strict=False):
        values[j] = as_values(value, f"given[{name!r}]")
        low, high = ends[j] = _value_logits(model.margins[j], values[j], f"given[{name!r}]")
        if not model.discrete[j] or (not is_traced(low, high) and np.array_equal(low, high)):
            points[j] = values[j]
    for j, (name, pair) in zip(indices[len(given) :], within.items(), strict=True):
        label = f"within[{name!r}]"
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(f"{label} must be a pair (low, high); got {pair!r}.")
        first, last = (
            -np.inf if pair[0] is None else pair[0],
            np.inf if pair[1] is None else pair[1],
        )
        limits[j] = as_values(first, label), as_values(last, label)
        low, high = ends[j] = _logits(model.margins[j], *limits[j])
        if not is_traced(low, high) and not np.all(np.asarray(low) < np.asarray(high)):
            raise ValueError(f"{label} is {pair!r}, which has no probability.")
    arrays = [end for pair in ends.values() for end in pair]
    try:
        batch = np.broadcast_shapes(model._batch_shape, *(x.shape for x in arrays))
    except ValueError:
        shapes = [x.shape for x in arrays[::2]]
        raise ValueError(f"The values in given and within must broadcast; got {shapes}.") from None
    free = np.full(batch, np.inf, float_dtype(*arrays or jax.tree.leaves(model)))
    sides = zip(*(ends.get(j, (-free, free)) for j in range(model.dim)), strict=True)
    low, high = (jnp.broadcast_to(columnwise.stack(side), (*batch, model.dim)) for side in sides)
    ranges = tuple(j for j in indices if j not in points)
    return Condition(values, limits, Event(low, high, points, ranges))


def sample(
    model: "JointDistribution", key: Array, known: Condition, shape: tuple[int, ...]
) -> Array:
    """Conditional draws, in which the given values stand exactly as they were given."""
    event = known.event
    logits = columnwise.columns_of(sample_logits(model.copula, key, event, shape))
    columns = columnwise.each(model.margins, "_quantile", logits)
    for j, value in known.values.items():
        columns[j] = jnp.broadcast_to(jnp.asarray(value, logits[j].dtype), logits[j].shape)
    # The trip through the cdf and back may round a draw to just outside its range.
    for j, (low, high) in known.limits.items():
        inside = jnp.clip(columns[j], low, high).astype(logits[j].dtype)
        if model.margins[j].discrete:
            middle = between(event.low[..., j], event.high[..., j], jnp.zeros((), inside.dtype))
            level = evaluate(model.margins[j], "_quantile", middle)
            inside = jnp.where(inside == columns[j], inside, level)
        columns[j] = inside
    return columnwise.stack(columns)


def marginal(
    model: "JointDistribution",
    variable: int | str,
    point: Any,
    known: Condition,
    key: Array | None,
    draws: int,
    *,
    inverse: bool,
) -> Array:
    """The conditional cdf of one variable at `point` or, if `inverse`, its quantile."""
    index = variable_index(variable, model.dim, model.names, "variable")
    if index in known.values:
        raise ValueError(f"variable {variable!r} is also in given.")
    margin = model.margins[index]
    if inverse:
        at = probability_logit(point, "level", closed=True)
    else:
        at = evaluate(margin, "_upper_logit", as_values(point, "value"))
    found = evaluate_logits(model.copula, index, at, known.event, key, draws, inverse=inverse)
    return evaluate(margin, "_quantile", found) if inverse else to_probability(found)
