"""The columns that a model is conditional on, which travel with its data as `(u, x)`."""

from typing import Any

import numpy as np

from jaxvine.core.model import AbstractModel
from jaxvine.core.protocol import covariates_of
from jaxvine.data.observations import Missing, checked_weights, local_rows
from jaxvine.data.tables import Names, aligned, column_label, read_table
from jaxvine.reporting import warn

_FAR_FROM_ZERO = 20
"""In standard deviations. The model at zero is then an extrapolation that may leave its range."""


def covariate_values(wanted: int | tuple[str, ...], x: Any) -> tuple[Any, Names]:
    """An array `(..., covariates)` and its names, given the number or the names of those wanted."""
    values, names = read_table(x, "x", wanted=None if isinstance(wanted, int) else wanted)
    count = wanted if isinstance(wanted, int) else len(wanted)
    if count == 1 and values.ndim < 2 and values.shape != (1,):
        values = values[..., None]
    if values.shape[-1:] != (count,):
        raise ValueError(f"x must have shape (..., {count}); got {values.shape}.")
    return values, names


def require_finite(x: np.ndarray, names: Names) -> None:
    """Raise, naming the first covariate that is not."""
    rows = x.reshape(-1, x.shape[-1])
    if not np.isfinite(rows).all():
        row, column = np.argwhere(~np.isfinite(rows))[0]
        raise ValueError(
            f"x must be finite, but {column_label(names, column)} has {rows[row, column]} in "
            f"row {row}."
        )


def split_data(model: AbstractModel, data: Any) -> tuple[Any, ...]:
    """The arguments of `model.log_prob`: the data and, if it takes them, the covariates."""
    if not covariates_of(model):
        return (data,)
    if not isinstance(data, tuple) or len(data) != 2:
        raise TypeError("data must be a tuple (u, x) of the model's variables and its covariates.")
    return data


def observe_covariates(
    model: AbstractModel, data: Any, weights: Any, missing: Missing
) -> tuple[Any, Any, tuple[np.ndarray, ...]]:
    """The model's own data, the weights, and validated covariates for all rows.

    Under `missing="drop"`, a row with incomplete covariates gets the weight 0.
    """
    own, *given = split_data(model, data)
    weights = aligned(weights, own)
    if not given:
        return own, weights, ()
    values, names = covariate_values(covariates_of(model), given[0])
    x = local_rows(values, "x")
    if x.shape[:-1] != (len(own),):
        raise ValueError(f"u and x must have the same rows; got {len(own)} and shape {x.shape}.")
    weights = checked_weights(weights, len(x)) * ~(np.isnan(x).any(1) & (missing == "drop"))
    require_finite(np.where(weights[:, None] > 0, x, 0), names)
    for column, used in enumerate(x[weights > 0].T if weights.any() else ()):
        if not np.ptp(used):
            raise ValueError(f"{column_label(names, column)} of x is constant; leave it out.")
        if abs(used.mean()) > _FAR_FROM_ZERO * used.std():
            warn(
                f"{column_label(names, column)} of x lies far from 0, where the model's vine "
                "applies, and that may distort the estimate. Subtract its mean."
            )
    return own, weights, (x,)
