"""A mixture given some of its variables: the same components, reweighted by Bayes's rule."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxvine.conditioning.events import as_mappings, read_event, require_range
from jaxvine.data.arrays import float_dtype, is_traced
from jaxvine.data.cells import Cells
from jaxvine.data.filling import filled, is_table
from jaxvine.data.labelled import read_labelled
from jaxvine.data.matching import aligned, rows_among, variable_index, variable_indices
from jaxvine.models.mixture.weights import bayes_rule, draw_labels, picked
from jaxvine.numerics.host import without_rounding
from jaxvine.numerics.roots import first_float


def weights_given(components: Sequence[Any], shares: Any, given: Any, within: Any) -> np.ndarray:
    """The probability of each component, `(*batch, components)`, given valid conditions."""
    first = components[0]
    given, within = as_mappings(given, within)
    if is_traced(*jax.tree.leaves((components, shares, given, within))):
        raise TypeError(
            "A Mixture cannot be conditioned under jit, grad or vmap, since its new weights are "
            "numerical integrals."
        )
    if first.is_copula:
        read_event(first, given, within)  # for its errors, which name the argument
    logs: list[Any] = [np.zeros(())] * len(components)
    with jax.enable_x64(), np.errstate(all="ignore"):
        if given:
            places = variable_indices(given, first.dim, first.names, "given")
            codes = [
                first.table_schema[j].codes(x) for j, x in zip(places, given.values(), strict=True)
            ]
            values = np.stack(np.broadcast_arrays(*map(np.asarray, codes)), -1)
            rows = np.full((*values.shape[:-1], first.dim), np.nan)
            rows[..., places] = values
            logs = [np.asarray(own.log_prob(rows, missing="marginalize")) for own in components]
        if within:
            chances = (_range_probability(own, given, within) for own in components)
            logs = [log + np.log(chance) for log, chance in zip(logs, chances, strict=True)]
        weights = bayes_rule(np.asarray(shares), list(map(np.asarray, logs)))[1]
    if np.isnan(weights).any():
        raise ValueError("given and within have no probability under any component.")
    return weights


def _range_probability(component: Any, given: Any, within: Any) -> np.ndarray:
    """The probability of the ranges given the values, as a product over the ranges in turn."""
    for name, limits in within.items():
        j = variable_index(name, component.dim, component.names, "within")
        require_range(name, limits)
        if component.margin_parts and component.discrete[j]:
            raise ValueError(
                f"A Mixture takes ranges of continuous variables only, and {name!r} is not; put "
                "its values in given."
            )
    if not given:
        sides = ({k: v[side] for k, v in within.items() if v[side] is not None} for side in (0, 1))
        return np.asarray(component.probability(*sides, return_error=True)[0])
    chance, earlier = np.ones(()), dict[Any, Any]()
    for name, limits in within.items():
        options = {"within": dict(earlier) or None, "key": jax.random.key(0)}
        low, high = (
            side
            if end is None
            else np.asarray(component.conditional_cdf(name, end, given, **options))
            for side, end in enumerate(limits)
        )
        chance, earlier[name] = chance * (high - low), limits
    return chance


def sample(
    components: Sequence[Any], shares: Any, key: Array, given: Any, shape: Any, within: Any
) -> Array:
    """Draws given the conditions, each from a component that is drawn first."""
    label_key, key = jax.random.split(key)
    weights = weights_given(components, shares, given, within)
    draws = [
        np.asarray(own.sample_conditional(key, given, shape, within=within))
        for own in _possible(components, weights)
    ]
    labels = draw_labels(label_key, weights, draws[0].shape[:-1], float_dtype(draws[0]))
    return without_rounding(picked(np.asarray(labels), draws))


def draw_rows(
    components: Sequence[Any], shares: Any, key: Array, rows: int, given: Any, within: Any
) -> np.ndarray:
    """The numbers and codes of `Mixture.sample_table`, for joint distributions."""
    weights = weights_given(components, shares, {} if given is None else given, within)
    label_key, key = jax.random.split(key)
    draws = [own.draw_rows(key, rows, given, within) for own in _possible(components, weights)]
    labels = draw_labels(label_key, weights, (rows, *weights.shape[:-1]), np.float32)
    # The draws for each entry of the conditions stand together.
    return picked(np.moveaxis(np.asarray(labels), 0, -1).ravel(), draws)


def _possible(components: Sequence[Any], weights: np.ndarray) -> list[Any]:
    """A component that cannot meet the conditions would refuse them, so another stands in."""
    largest = weights.reshape(-1, len(components)).max(0, initial=0)
    spare = components[int(largest.argmax())]
    return [own if top > 0 else spare for own, top in zip(components, largest, strict=True)]


def cdf(
    components: Sequence[Any], shares: Any, variable: Any, value: Any, given: Any, **options: Any
) -> Array:
    """The mean of the components' conditional cdfs, with their weights given the conditions."""
    weights = weights_given(components, shares, given, options["within"])
    parts = _possible(components, weights)
    found = _each(parts, "conditional_cdf", variable, value, given, options)
    return jax.device_put((weights * found).sum(-1).astype(found.dtype))


def quantile(
    components: Sequence[Any], shares: Any, variable: Any, level: Any, given: Any, **options: Any
) -> Array:
    """The conditional quantile, which lies between those of the components."""
    weights = weights_given(components, shares, given, options["within"])
    parts, first = _possible(components, weights), components[0]
    level = np.asarray(aligned(level, rows_among(given, options["within"]), "level"))
    ends = _each(parts, "conditional_quantile", variable, level, given, options)
    coding = first.table_schema[variable_index(variable, first.dim, first.names, "variable")]

    def is_reached(x: np.ndarray) -> np.ndarray:
        value = x if coding.levels is None else coding.entries(np.floor(x))
        found = _each(parts, "conditional_cdf", variable, value, given, options)
        # A sum that rounds to 1 does not mark the end of the support.
        return ((weights * found).sum(-1) >= level) & (level < 1)

    return without_rounding(first_float(is_reached, ends.min(-1), ends.max(-1)))


def _each(
    parts: Sequence[Any], method: str, variable: Any, point: Any, given: Any, options: Any
) -> np.ndarray:
    return np.stack([getattr(own, method)(variable, point, given, **options) for own in parts], -1)


def impute(
    components: Sequence[Any], memberships: Any, key: Array, x: Any, shape: Any, **options: Any
) -> Any:
    """The rows of `x`, each with its gaps filled by a component that is drawn from `memberships`."""
    first, (label_key, key) = components[0], jax.random.split(key)
    memberships, size = np.asarray(memberships), shape or (1,)
    labels = draw_labels(label_key, memberships, (*size, *memberships.shape[:-1]), np.float32)
    draws = [own.impute(key, x, size, **options) for own in _possible(components, memberships)]
    found = jax.tree.map(lambda *own: picked(np.asarray(labels), own), *draws)
    if shape or isinstance(x, Cells) or not is_table(x):
        return found if shape else found[0]
    schema = first.table_schema
    rows = np.asarray(read_labelled(x, "x", first.names, first.dim, schema)[0]).reshape(
        -1, first.dim
    )
    complete = found.reshape(rows.shape)
    if first.margin_parts:
        from jaxvine.models.joint.imputation import rounded

        complete = rounded(first, rows, complete)
    return filled(x, complete, np.isnan(rows), first.names, schema)
