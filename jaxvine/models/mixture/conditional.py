"""A mixture given some of its variables: the same components, reweighted by Bayes's rule."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxvine.conditioning.events import as_mappings, read_event, require_range
from jaxvine.data.arrays import float_dtype, is_traced
from jaxvine.data.cells import Cells
from jaxvine.data.filling import filled, is_table
from jaxvine.data.frames import Native, UserData
from jaxvine.data.labelled import read_labelled
from jaxvine.data.matching import variable_index, variable_indices
from jaxvine.model import AbstractModel
from jaxvine.models.joint.codes import rounded
from jaxvine.models.mixture.weights import bayes_rule, draw_labels, picked
from jaxvine.numerics.host import without_rounding
from jaxvine.numerics.roots import first_float


class Reweighted:
    """A mixture given values and ranges, with its new `weights`, `(*batch, components)`."""

    def __init__(
        self, components: Sequence[AbstractModel], shares: Array, given: UserData, within: UserData
    ) -> None:
        self.given, self.within = given, within
        given, within = as_mappings({} if given is None else given, within)
        if is_traced(*jax.tree.leaves((components, shares, given, within))):
            raise TypeError(
                "A Mixture cannot be conditioned under jit, grad or vmap, since its new weights "
                "are numerical integrals."
            )
        if components[0].is_copula:
            read_event(components[0], given, within)  # for its errors, which name the argument
        with jax.enable_x64(), np.errstate(all="ignore"):
            logs = [_log_likelihood(own, given, within) for own in components]
            self.weights = bayes_rule(np.asarray(shares), logs)[1]
        if np.isnan(self.weights).any():
            raise ValueError("given and within have no probability under any component.")
        self.parts = _possible(components, self.weights)

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Draws, each from a component that is drawn first."""
        label_key, key = jax.random.split(key)
        draws = [
            np.asarray(own.sample_conditional(key, self.given, shape, within=self.within))
            for own in self.parts
        ]
        labels = draw_labels(label_key, self.weights, draws[0].shape[:-1], float_dtype(draws[0]))
        return without_rounding(np.asarray(picked(np.asarray(labels), draws)))

    def draw_rows(self, key: Array, rows: int) -> np.ndarray:
        """The numbers and codes of `Mixture.sample_table`, for joint distributions."""
        label_key, key = jax.random.split(key)
        draws = [own.draw_rows(key, rows, self.given, self.within) for own in self.parts]
        labels = draw_labels(label_key, self.weights, (rows, *self.weights.shape[:-1]), np.float32)
        # The draws for each entry of the conditions stand together.
        return np.asarray(picked(np.moveaxis(np.asarray(labels), 0, -1).ravel(), draws))

    def marginal(
        self, variable: int | str, point: UserData, key: Array | None, draws: int, inverse: bool
    ) -> Array:
        """The cdf is the weighted mean of the components', and a quantile lies between theirs."""
        options = {"given": self.given, "within": self.within, "key": key, "draws": draws}

        def cdfs(value: UserData) -> np.ndarray:
            return np.stack([p.conditional_cdf(variable, value, **options) for p in self.parts], -1)

        if not inverse:
            found = cdfs(point)
            return jax.device_put((self.weights * found).sum(-1).astype(found.dtype))
        first, level = self.parts[0], np.asarray(point)
        ends = np.stack([p.conditional_quantile(variable, level, **options) for p in self.parts])
        coding = first.table_schema[variable_index(variable, first.dim, first.names, "variable")]

        def is_reached(x: np.ndarray) -> np.ndarray:
            value = x if coding.levels is None else coding.entries(np.floor(x))
            # A sum that rounds to 1 does not mark the end of the support.
            return ((self.weights * cdfs(value)).sum(-1) >= level) & (level < 1)

        return without_rounding(first_float(is_reached, ends.min(0), ends.max(0)))


def _log_likelihood(model: AbstractModel, given: Native, within: UserData) -> np.ndarray:
    """The log of a component's density of the given values, times its chance of the ranges."""
    logs = np.zeros(())
    if given:
        places = variable_indices(given, model.dim, model.names, "given")
        pairs = zip(places, given.values(), strict=True)
        codes = np.broadcast_arrays(*(np.asarray(model.table_schema[j].codes(x)) for j, x in pairs))
        rows = np.full((*codes[0].shape, model.dim), np.nan)
        rows[..., places] = np.stack(codes, -1)
        logs = np.asarray(model.log_prob(rows, missing="marginalize"))
    return np.asarray(logs + np.log(_range_probability(model, given, within))) if within else logs


def _range_probability(component: AbstractModel, given: UserData, within: Native) -> np.ndarray:
    """The probability of the ranges given the values, as a product over the ranges in turn."""
    for name, limits in within.items():
        j = variable_index(name, component.dim, component.names, "within")
        require_range(name, limits)
        if component.margin_parts and component.margin_parts[j].has_atoms:
            raise ValueError(
                f"A Mixture takes ranges of continuous variables only, and {name!r} is not; put "
                "its values in given."
            )
    if not given:
        sides = ({k: v[side] for k, v in within.items() if v[side] is not None} for side in (0, 1))
        return np.asarray(component.probability(*sides, return_error=True)[0])
    chance, earlier = np.ones(()), dict[object, object]()
    for name, limits in within.items():
        cdf = partial(component.conditional_cdf, name, given=given, within=dict(earlier) or None)
        low, high = (side if x is None else np.asarray(cdf(x)) for side, x in enumerate(limits))
        chance, earlier[name] = chance * (high - low), limits
    return chance


def _possible(components: Sequence[AbstractModel], weights: np.ndarray) -> list[Any]:
    """A component that cannot meet the conditions would refuse them, so another stands in."""
    largest = weights.reshape(-1, len(components)).max(0, initial=0)
    spare = components[int(largest.argmax())]
    return [own if top > 0 else spare for own, top in zip(components, largest, strict=True)]


def impute(
    components: Sequence[AbstractModel],
    memberships: np.ndarray,
    key: Array,
    x: UserData,
    shape: tuple[int, ...],
    **options: Native,
) -> Native:
    """Fill the gaps of each row of `x` by a component that is drawn from its `memberships`."""
    first, (label_key, key) = components[0], jax.random.split(key)
    size = shape or (1,)
    labels = draw_labels(label_key, memberships, (*size, *memberships.shape[:-1]), np.float32)
    draws = [own.impute(key, x, size, **options) for own in _possible(components, memberships)]
    found = jax.tree.map(lambda *own: picked(np.asarray(labels), own), *draws)
    if shape or isinstance(x, Cells) or not is_table(x):
        return found if shape else found[0]
    schema = first.table_schema
    values = read_labelled(x, "x", first.names, first.dim, schema)[0]
    rows = np.asarray(values).reshape(-1, first.dim)
    complete = rounded(first, rows, found.reshape(rows.shape))
    return filled(x, complete, np.isnan(rows), first.names, schema)
