"""The columns that a model is conditional on, which travel with its data as `(u, x)`."""

from collections.abc import Iterable, Sequence

import numpy as np

from jaxvine.core.density import Density
from jaxvine.data.arrays import is_traced
from jaxvine.data.frames import Native, UserData, collected
from jaxvine.data.gaps import Gaps
from jaxvine.data.matching import Names, aligned, checked_names, column_label
from jaxvine.data.tables import is_row, read_table
from jaxvine.data.validation import checked_weights, local_rows
from jaxvine.numerics.host import Numbers
from jaxvine.numerics.single import with_distinct_rows
from jaxvine.reporting import warn

_FAR_FROM_ZERO = 20
"""In standard deviations. The model at zero is then an extrapolation that may leave its range."""
_ALLOWED_MASS = 0.01
"""Of a step of float32. A batch of rows may cover little of the range over which a slope acts."""


def covariate_labels(covariates: int | tuple[str, ...]) -> tuple[str, ...]:
    """Their names, or else `x0`, `x1`, ..."""
    return tuple(f"x{k}" for k in range(covariates)) if isinstance(covariates, int) else covariates


def checked_covariates(covariates: Native) -> int | tuple[str, ...]:
    """A model's argument `covariates`: their number, or their names."""
    if isinstance(covariates, int | np.integer):
        checked: int | tuple[str, ...] = int(covariates)
    elif np.ndim(covariates) == 1 and all(isinstance(name, str) for name in covariates):
        checked = checked_names(covariates, len(covariates), "covariates")
    else:
        raise TypeError("covariates must be their number or a list of their names, not data.")
    if not covariate_labels(checked):
        raise ValueError(f"covariates must count or name at least one; got {covariates!r}.")
    return checked


def covariate_values(
    wanted: int | tuple[str, ...], x: UserData, argument: str = "x"
) -> tuple[Numbers, Names]:
    """An array `(..., covariates)` and its names, given the number or the names of those wanted."""
    values, names = read_table(x, argument, wanted=None if isinstance(wanted, int) else wanted)
    count = wanted if isinstance(wanted, int) else len(wanted)
    if count == 1 and values.ndim < 2 and values.shape != (1,):
        values = values[..., None]
    if values.shape[-1:] != (count,):
        raise ValueError(f"{argument} must have shape (..., {count}); got {values.shape}.")
    if is_traced(values) and values.dtype == np.float32:
        labels = [f"{column_label(names, j)} of {argument}" for j in range(count)]
        values = with_distinct_rows(values, labels, _ALLOWED_MASS)
    return values, names


def aligned_covariates(
    wanted: int | tuple[str, ...], x: UserData, points: object, dim: int, argument: str
) -> Native:
    """Covariates with the rows of the `points`, which have `dim` variables."""
    names, count = (None, wanted) if isinstance(wanted, int) else (wanted, len(wanted))
    is_single = is_row(x, names, count) or is_row(points, None, dim)
    return x if is_single else aligned(x, points, argument)


def require_finite(x: np.ndarray, names: Names, argument: str = "x") -> None:
    """Raise, naming the first covariate that is not."""
    rows = x.reshape(-1, x.shape[-1])
    if not np.isfinite(rows).all():
        row, column = np.argwhere(~np.isfinite(rows))[0]
        raise ValueError(
            f"{argument} must be finite, but {column_label(names, column)} has "
            f"{rows[row, column]} in row {row}."
        )


def _wanted(part: object) -> int | tuple[str, ...]:
    """The covariates of a part, and 0 for what is no model."""
    return 0 if isinstance(part, type) else getattr(part, "required_covariates", 0)


def shared_covariates(parts: Iterable[object]) -> int | tuple[str, ...]:
    """What several models need together: all that any of them names, or else their one number."""
    wanted = [own for part in parts if (own := _wanted(part))]
    named = [own for own in wanted if not isinstance(own, int)]
    if len(named) == len(wanted):
        return tuple(dict.fromkeys(name for own in named for name in own)) or 0
    if named or len(set(wanted)) > 1:
        raise ValueError(
            "The margins and the copula must all name their covariates, or else all take the same "
            f"number of them; got {wanted}."
        )
    return wanted[0]


def own_covariates(
    part: object, names: object, covariates: tuple[Native, ...]
) -> tuple[Native, ...]:
    """Of the `shared_covariates`, which may have `names`, those that one part takes."""
    if not (wanted := _wanted(part)):
        return ()
    if isinstance(wanted, int) or not isinstance(names, tuple) or wanted == names:
        return covariates
    return tuple(x[..., np.array([names.index(name) for name in wanted])] for x in covariates)


def _split(wanted: int | tuple[str, ...], data: UserData) -> tuple[Native, ...]:
    if not wanted:
        return (data,)
    if not isinstance(data, tuple) or len(data) != 2:
        raise TypeError(
            "data must be a tuple (u, x) of the model's variables and its covariates, such as "
            "(table, table[['year']])."
        )
    return collected(data[0]), aligned_covariates(wanted, data[1], data[0], 1, "The covariates")


def split_data(model: Density, data: UserData) -> tuple[Native, ...]:
    """The arguments of `model.log_prob`: the data and, if it takes them, the covariates."""
    return _split(model.required_covariates, data)


def observe_covariates(
    parts: Sequence[Native], data: UserData, weights: UserData, missing: Gaps
) -> tuple[Native, Native, tuple[np.ndarray, ...]]:
    """The own data of a model's `parts`, the weights, and validated covariates for all rows.

    Unless `missing` is `"raise"`, a row with incomplete covariates gets the weight 0.
    """
    own, *given = _split(wanted := shared_covariates(parts), data)
    weights = aligned(weights, own, "weights")
    if not given:
        return own, weights, ()
    is_copula = all(getattr(part, "is_copula", False) for part in parts if _wanted(part))
    first, argument = ("u", "x") if is_copula else ("x", "covariates")
    values, names = covariate_values(wanted, given[0], argument)
    x = local_rows(values, argument)
    if x.shape[:-1] != (len(own),):
        raise ValueError(
            f"{first} and {argument} must have the same rows; got {len(own)} and shape {x.shape}."
        )
    weights = checked_weights(weights, len(x)) * ~(np.isnan(x).any(1) & (missing != "raise"))
    require_finite(np.where(weights[:, None] > 0, x, 0), names, argument)
    copulas = [part for part in parts if _wanted(part) and part.is_copula]
    slopes = [getattr(part, "slopes", ()) for part in copulas]
    is_unfitted = any(np.size(own) and not np.any(own) for own in slopes)
    columns = (np.arange(x.shape[1]),)
    of_copulas = {k for part in copulas for k in own_covariates(part, wanted, columns)[0].tolist()}
    for column, used in enumerate(x[weights > 0].T if weights.any() else ()):
        if not np.ptp(used):
            raise ValueError(
                f"{column_label(names, column)} of {argument} is constant; leave it out."
            )
        if column in of_copulas and abs(used.mean()) > _FAR_FROM_ZERO * used.std():
            fault = (
                f"{column_label(names, column)} of {argument} lies far from 0, where the model's "
                "vine applies, so a fit would leave the range of its parameters or flatten the "
                f"slope. Subtract its mean, {used.mean():.6g}."
            )
            if is_unfitted:
                raise ValueError(fault)
            warn(fault)
    return own, weights, (x,)
