"""Conditioning on the scale of the data: the margins translate, and the vine does the work."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvine.core.protocol import covariates_of, has_measure, label_of
from jaxvine.data.arrays import float_dtype, is_traced
from jaxvine.data.labelled import unknown_labels
from jaxvine.data.matching import column_label, variable_index, variable_indices
from jaxvine.data.options import require_count
from jaxvine.data.probabilities import to_probability
from jaxvine.models.joint import by_measure, columnwise, simulation
from jaxvine.models.joint.columnwise import Joint
from jaxvine.models.margins.access import formula_at
from jaxvine.models.margins.evaluation import as_values, evaluate, precise
from jaxvine.models.vine.by_density import logits_by_density
from jaxvine.models.vine.conditional import sample_logits
from jaxvine.models.vine.conditional_margin import by_simulation, evaluate_logits
from jaxvine.models.vine.events import Event, as_mappings, probability_logit
from jaxvine.models.vine.model import VineCopula, arrays_of
from jaxvine.numerics.host import namespace, on_host
from jaxvine.numerics.masses import between, bounded
from jaxvine.reporting import warn

EDGE_LOGIT = 9.2
"""The logit of the quantile, one in 10,000, that stands in for a value beyond a bound."""


class Condition(NamedTuple):
    """What is conditioned on.

    Attributes:
        values: The given values or codes, by position.
        limits: The inclusive ranges, by position.
        event: Both, as logits for the copula.
    """

    values: dict[int, Any]
    limits: dict[int, tuple[Any, Any]]
    event: Event


def as_numbers(model: Joint, j: int, entries: Any, label: str) -> Any:
    """Values of a variable, with its labels as codes. Some labels, but not all, may be unknown."""
    coding = model._schema[j]
    values = as_values(entries if isinstance(entries, Array) else coding.codes(entries), label)
    if not is_traced(values) and values.size and unknown_labels(values, coding).all():
        raise ValueError(
            f"{label} has {np.ravel(np.asarray(entries, object))[0]!r}, but the levels of "
            f"{column_label(model.names, j)} are {list(coding.levels or ())}."
        )
    return values


def _logits(model: Joint, j: int, low: Any, high: Any) -> tuple[Array, Array]:
    """The logits of `P(X < low)` and `P(X <= high)` for the variable `j`."""
    margin, label = model.margins[j], column_label(model.names, j)
    start = evaluate(margin, "_lower_logit" if margin.has_atoms else "_upper_logit", low, label)
    is_point = low is high and not margin.has_atoms
    return start, start if is_point else evaluate(margin, "_upper_logit", high, label)


def _value_logits(model: Joint, j: int, value: Any, label: str, is_lenient: bool) -> Sequence[Any]:
    """An impossible value is an error, unless it is one of many, or the support was guessed."""
    margin, coding, ends = model.margins[j], model._schema[j], _logits(model, j, value, value)
    if is_traced(*ends):
        return ends
    low, high = map(np.asarray, ends)
    is_beyond, is_unknown = np.isinf(low) & (low == high), unknown_labels(value, coding)
    impossible = is_beyond | np.isneginf(precise(margin, "_log_prob", np.asarray(value, float)))
    if not impossible.any():
        return ends
    wrong = np.broadcast_to(value, impossible.shape)[impossible][0]
    fault = f"{label} is {wrong:g}, which is not inside the support of {margin}"
    if impossible.all() and not (is_lenient or coding.is_guessed):
        raise ValueError(f"{fault}.")
    fault += ", and was put beside the nearest value that is; bounds= or types= can allow it"
    if is_unknown.any():
        fault = f"{label} has a label that the model does not know, and was ignored"
    warn(f"In {impossible.sum()} of {impossible.size} rows, {fault}.")
    edge = formula_at(margin, "_quantile", np.where(low > 0, EDGE_LOGIT, -EDGE_LOGIT))
    return [
        np.where(is_unknown, whole, np.where(is_beyond, near, own)).astype(low.dtype)
        for whole, near, own in zip(
            (-np.inf, np.inf), _logits(model, j, edge, edge), ends, strict=True
        )
    ]


def _range(model: Joint, j: int, pair: Any, label: str) -> tuple[Any, Any]:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"{label} must be a pair (low, high); got {pair!r}.")
    first, last = (
        np.float64(free) if end is None else as_numbers(model, j, end, label)
        for free, end in zip((-np.inf, np.inf), pair, strict=True)
    )
    return first, last


def require_static(model: Any) -> None:
    """Raise unless a row has one distribution, whatever its past and its covariates."""
    if model.serial:
        cause = f"a {label_of(model.copula)}" if model.copula.serial else "ArmaGarch margins"
        raise ValueError(
            f"The model has {cause}, so its distribution depends on the past; "
            "use model.forecast(x) for the row that follows x."
        )
    require_no_covariates(model)


def require_no_covariates(model: Any) -> None:
    """Raise if a row's distribution depends on covariates."""
    if covariates_of(model):
        raise ValueError("The model depends on covariates; use model.at(covariates).")


def read_condition(model: Joint, given: Any, within: Any, *, is_lenient: bool = False) -> Condition:
    """Validate `given` and `within`. To the vine, the value of a discrete variable is a cell."""
    require_static(model)
    given, within = as_mappings(given, within)
    indices = variable_indices([*given, *within], model.dim, model.names, "given or within")
    values, limits, ends = {}, {}, {}
    for j, (name, value) in zip(indices, given.items(), strict=False):
        values[j] = as_numbers(model, j, value, label := f"given[{name!r}]")
        ends[j] = _value_logits(model, j, values[j], label, is_lenient)
    for j, (name, pair) in zip(indices[len(given) :], within.items(), strict=True):
        limits[j] = _range(model, j, pair, label := f"within[{name!r}]")
        low, high = ends[j] = _logits(model, j, *limits[j])
        if not is_traced(low, high) and not np.all(np.asarray(low) < np.asarray(high)):
            levels = model._schema[j].levels
            order = f" Its levels run {list(levels)}." if levels else ""
            raise ValueError(f"{label} is {pair!r}, which has no probability.{order}")
    arrays = [end for pair in ends.values() for end in pair]
    try:
        batch = jnp.broadcast_shapes(model.batch_shape, *(x.shape for x in arrays))
    except ValueError:
        shapes = [x.shape for x in arrays[::2]]
        raise ValueError(f"The values in given and within must broadcast; got {shapes}.") from None
    free = np.full(batch, np.inf, float_dtype(*arrays or jax.tree.leaves(model)))
    sides = zip(*(ends.get(j, (-free, free)) for j in range(model.dim)), (free, free), strict=True)
    low, high = (columnwise.stack(side, model.dim) for side in sides)
    return Condition(values, limits, Event(low, high, values, tuple(limits)))


def _with_cells_as_ranges(model: Joint, event: Event) -> Event:
    """To a copula that is no vine, a discrete value says only that its variable lies in a cell."""
    exact = {j: value for j, value in event.values.items() if not model.discrete[j]}
    ranges = *event.ranges, *(event.values.keys() - exact.keys())
    return event._replace(values=exact, ranges=ranges)


def _sample_logits(model: Joint, key: Array, event: Event, shape: tuple[int, ...]) -> Array:
    if not isinstance(model.copula, VineCopula):
        arguments = model.copula, key, _with_cells_as_ranges(model, event), shape
        exact = by_measure.sample_logits(*arguments)
        return logits_by_density(*arguments) if exact is None else exact
    if any(model.discrete):
        return simulation.sample_logits(arrays_of(model.copula), model.margins, key, event, shape)
    return sample_logits(arrays_of(model.copula), key, event, shape)


def sample(model: Joint, key: Array, known: Condition, shape: tuple[int, ...]) -> list[Any]:
    """Columns of conditional draws, in which the given values stand exactly as they were given."""
    event = known.event
    logits = _sample_logits(model, key, event, shape)
    columns = columnwise.each(model, "_quantile", columnwise.columns_of(logits))
    is_eager = on_host(logits, known.values, known.limits)
    xp = np if is_eager else namespace(logits)
    for j, value in known.values.items():
        columns[j] = xp.broadcast_to(xp.asarray(value, columns[j].dtype), columns[j].shape)
    # The trip through the cdf and back may round a draw to just outside its range.
    for j, (low, high) in known.limits.items():
        inside = xp.clip(columns[j], xp.asarray(low), xp.asarray(high)).astype(columns[j].dtype)
        if model.margins[j].discrete:
            first, last = (bounded(xp.asarray(end)[..., j]) for end in (event.low, event.high))
            level = formula_at(
                model.margins[j], "_quantile", between(first, last, xp.zeros((), logits.dtype))
            )
            inside = xp.where(inside == columns[j], inside, level)
        columns[j] = inside
    return columns


def marginal_logits(
    model: Joint,
    index: int,
    at: Array,
    event: Event,
    key: Array | None,
    draws: int,
    *,
    inverse: bool,
) -> Array:
    """`marginal` on the scale of the copula, from logits to logits."""
    arguments = index, at, event, key, draws
    if not isinstance(model.copula, VineCopula):
        require_count(draws, "draws", 2)
        copula, own = model.copula, _with_cells_as_ranges(model, event)
        if has_measure(copula) and not inverse:
            return by_measure.cdf_logits(copula, index, at, own)
        if has_measure(copula) and on_host(copula, at, event.low, event.high):
            return by_measure.quantile_logits(copula, index, at, own)
        if not (inverse or own.values):
            return by_measure.cdf_logits_within(copula, index, at, own, key, draws)
        return by_simulation(partial(_sample_logits, model), *arguments, inverse)
    vine = arrays_of(model.copula)
    if any(model.discrete):
        return simulation.marginal_logits(vine, model.margins, *arguments, inverse=inverse)
    return evaluate_logits(vine, *arguments, inverse=inverse)


def marginal(
    model: Joint,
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
    margin, label = model.margins[index], column_label(model.names, index)
    if inverse:
        at = probability_logit(point, "level", closed=True)
    else:
        at = evaluate(margin, "_upper_logit", as_numbers(model, index, point, "value"), label)
    found = marginal_logits(model, index, at, known.event, key, draws, inverse=inverse)
    return evaluate(margin, "_quantile", found, label) if inverse else to_probability(found)
