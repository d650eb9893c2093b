"""Conditioning on the scale of the data: the margins translate, and the copula does the work."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxvine.conditioning import events
from jaxvine.conditioning.events import Event, Query
from jaxvine.data.arrays import is_traced
from jaxvine.data.frames import Native, UserData
from jaxvine.data.labelled import unknown_labels
from jaxvine.data.matching import column_label, variable_indices
from jaxvine.data.probabilities import to_probability
from jaxvine.margins.evaluation import as_values, evaluate, precise
from jaxvine.model import AbstractModel
from jaxvine.models.joint import columnwise
from jaxvine.models.joint.codes import Ranges
from jaxvine.models.joint.columnwise import AbstractJoint
from jaxvine.numerics import xp
from jaxvine.numerics.host import Numbers, on_host
from jaxvine.numerics.masses import between, bounded
from jaxvine.reporting import warn

EDGE_LOGIT = 9.2
"""The logit of the quantile, one in 10,000, that stands in for a value beyond a bound."""


class Condition(NamedTuple):
    """A joint distribution given values or codes and ranges, which `event` holds as logits."""

    model: AbstractJoint
    values: dict[int, Numbers]
    limits: Ranges
    event: Event

    def columns(self, key: Array, shape: tuple[int, ...]) -> list[Numbers]:
        """Columns of draws, in which the given values stand exactly as they were given."""
        margins, event = self.model.margins, self.event
        logits = self.model.copula.conditional_logits(key, event, shape, margins)
        columns = columnwise.each(self.model, "_quantile", logits)
        like = np.zeros(()) if on_host(logits, self.values, self.limits) else logits
        convert = partial(xp.asarray, like=like)
        for j, value in self.values.items():
            columns[j] = xp.broadcast_to(convert(value, columns[j].dtype), columns[j].shape)
        # The trip through the cdf and back may round a draw to just outside its range.
        for j, (low, high) in self.limits.items():
            drawn = columns[j]
            columns[j] = xp.clip(drawn, convert(low), convert(high), like=like).astype(drawn.dtype)
            if margins[j].discrete:
                first, last = (bounded(convert(end)[..., j]) for end in (event.low, event.high))
                middle = between(first, last, convert(0, logits.dtype))
                level = margins[j].formula_at("_quantile", middle)
                columns[j] = xp.where(columns[j] == drawn, columns[j], level, like=like)
        return columns

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return columnwise.as_points(self.model, self.columns(key, shape), self.event.low.dtype)

    def marginal(
        self, variable: int | str, point: Native, key: Array | None, draws: int, inverse: bool
    ) -> Array:
        model, index = self.model, events.free_variable(self.model, variable, self.event)
        margin, label = model.margins[index], column_label(model.names, index)
        if inverse:
            at = events.probability_logit(point, "level", closed=True)
        else:
            at = evaluate(margin, "_upper_logit", as_numbers(model, index, point, "value"), label)
        query = Query.of(index, at, self.event, key, draws, inverse)
        found = model.copula.marginal_logits(query, model.margins)
        return evaluate(margin, "_quantile", found, label) if inverse else to_probability(found)


def as_numbers(model: AbstractJoint, j: int, entries: UserData, label: str) -> Numbers:
    """Values of a variable, with its labels as codes. Some labels, but not all, may be unknown."""
    coding = model.table_schema[j]
    values = as_values(entries if isinstance(entries, Array) else coding.codes(entries), label)
    if not is_traced(values) and values.size and unknown_labels(np.asarray(values), coding).all():
        raise ValueError(
            f"{label} has {np.ravel(np.asarray(entries, object))[0]!r}, but the levels of "
            f"{column_label(model.names, j)} are {list(coding.levels or ())}."
        )
    return values


def _logits(model: AbstractJoint, j: int, low: Numbers, high: Numbers) -> tuple[Array, Array]:
    """The logits of `P(X < low)` and `P(X <= high)` for the variable `j`."""
    margin, label = model.margins[j], column_label(model.names, j)
    start = evaluate(margin, "_lower_logit" if margin.has_atoms else "_upper_logit", low, label)
    is_point = low is high and not margin.has_atoms
    return start, start if is_point else evaluate(margin, "_upper_logit", high, label)


def _value_logits(
    model: AbstractJoint, j: int, value: Numbers, label: str, is_lenient: bool
) -> Sequence[Numbers]:
    """An impossible value is an error, unless it is one of many, or the support was guessed."""
    margin, coding, ends = model.margins[j], model.table_schema[j], _logits(model, j, value, value)
    if is_traced(*ends):
        return ends
    low, high = map(np.asarray, ends)
    value = np.asarray(value)
    is_beyond, is_unknown = np.isinf(low) & (low == high), unknown_labels(value, coding)
    impossible = is_beyond | np.isneginf(precise(margin, "_log_prob", value.astype(float)))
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
    edge = margin.formula_at("_quantile", np.where(low > 0, EDGE_LOGIT, -EDGE_LOGIT))
    nearby = _logits(model, j, edge, edge)
    return [
        np.where(is_unknown, whole, np.where(is_beyond, near, own)).astype(low.dtype)
        for whole, near, own in zip((-np.inf, np.inf), nearby, ends, strict=True)
    ]


def require_static(model: AbstractModel) -> None:
    """Raise unless a row has one distribution, whatever its past and its covariates."""
    if model.serial:
        copula = model.copula_part
        cause = f"a {copula.family_label}" if copula.serial else "ArmaGarch margins"
        raise ValueError(
            f"The model has {cause}, so its distribution depends on the past; "
            "use model.forecast(x) for the row that follows x."
        )
    require_no_covariates(model)


def require_no_covariates(model: AbstractModel) -> None:
    """Raise if a row's distribution depends on covariates."""
    if model.required_covariates:
        raise ValueError("The model depends on covariates; use model.at(covariates).")


def read_condition(
    model: AbstractJoint, given: UserData, within: UserData, *, is_lenient: bool = False
) -> Condition:
    """Validate `given` and `within`. To the copula, the value of a discrete variable is a cell."""
    require_static(model)
    given, within = events.as_mappings(given, within)
    indices = variable_indices([*given, *within], model.dim, model.names, "given or within")
    values, limits, ends = {}, {}, {}
    for j, (name, value) in zip(indices, given.items(), strict=False):
        values[j] = as_numbers(model, j, value, label := f"given[{name!r}]")
        ends[j] = _value_logits(model, j, values[j], label, is_lenient)
    for j, (name, pair) in zip(indices[len(given) :], within.items(), strict=True):
        events.require_range(name, pair)
        label = f"within[{name!r}]"
        limits[j] = [
            np.array(free) if end is None else as_numbers(model, j, end, label)
            for free, end in zip((-np.inf, np.inf), pair, strict=True)
        ]
        low, high = ends[j] = _logits(model, j, *limits[j])
        if not is_traced(low, high) and not np.all(np.asarray(low) < np.asarray(high)):
            levels = model.table_schema[j].levels
            order = f" Its levels run {list(levels)}." if levels else ""
            raise ValueError(f"{label} is {pair!r}, which has no probability.{order}")
    return Condition(model, values, limits, events.event_of(ends, values, model))
