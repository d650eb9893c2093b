"""From scenarios of returns, and a portfolio, to losses."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvine.data.arrays import as_parameter, float_dtype, is_traced
from jaxvine.data.frames import is_series
from jaxvine.data.matching import (
    Names,
    checked_names,
    in_order,
    stand_for_positions,
    variable_indices,
)
from jaxvine.data.tables import read_table


def finite_values(values: Any, argument: str) -> tuple[Any, Names]:
    """An array and its column names; concrete entries must be finite."""
    array, names = read_table(values, argument)
    if not is_traced(array) and len(faults := np.argwhere(~np.isfinite(np.atleast_1d(array)))):
        place = faults[0].tolist()
        found = np.atleast_1d(array)[tuple(place)]
        raise ValueError(f"{argument} must be finite, but has {found} at {place}.")
    return as_parameter(array), names


def holdings(portfolio: Any, dim: int, names: Names) -> Any:
    """The weights as a vector. In a dict, or a pandas series with names, absent assets have 0."""
    if is_series(portfolio) and not stand_for_positions(portfolio.index, names):
        checked_names(list(portfolio.index), len(portfolio), "portfolio")
        portfolio = dict(portfolio)
    if isinstance(portfolio, Mapping):
        indices = variable_indices(portfolio, dim, names, "portfolio")
        held = dict(zip(indices, portfolio.values(), strict=True))
        portfolio = [held.get(j, 0.0) for j in range(dim)]
    weights = finite_values(in_order(portfolio, names, dim, "portfolio"), "portfolio")[0]
    if weights.shape != (dim,):
        raise ValueError(f"portfolio must have one weight per asset, {dim}; got {weights.shape}.")
    return weights


@jax.jit
def portfolio_losses(returns: Array, weights: Array) -> Array:
    """Minus the weighted sum along the last axis, in the precision of the returns."""
    return -jnp.matmul(returns, weights.astype(float_dtype(returns)), precision="highest")


def read_losses(returns: Any, portfolio: Any) -> Any:
    """The losses, with one scenario per entry of the first axis."""
    values, names = finite_values(returns, "returns")
    if values.ndim < 1 + (portfolio is not None):
        wanted = "(draws, ...)" if portfolio is None else "(draws, ..., assets)"
        raise ValueError(f"returns must have shape {wanted}; got {values.shape}.")
    if portfolio is None:
        return -values
    return portfolio_losses(values, holdings(portfolio, values.shape[-1], names))
