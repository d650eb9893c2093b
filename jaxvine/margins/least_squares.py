"""The line from which the fit of a `Regression` sets out."""

from collections.abc import Sequence

import numpy as np

from jaxvine.data.column import Column

_REWEIGHTINGS = 10


def require_independent(
    covariates: np.ndarray, names: Sequence[str], argument: str, label: str
) -> None:
    """Raise if a covariate is constant, or a linear function of those before it."""
    centred = covariates - covariates.mean(0)
    for k, name in enumerate(names):
        is_constant = not np.ptp(covariates[:, k])
        leading = centred[:, : k + 1]
        if is_constant or np.linalg.matrix_rank(leading / abs(leading).max(0), rtol=1e-7) <= k:
            fault = "constant" if is_constant else f"a linear function of {list(names[:k])}"
            raise ValueError(
                f"In the {len(covariates)} rows of {label}, the covariate {name!r} is {fault}, so "
                f"its slope cannot be estimated; leave it out of {argument}."
            )


def resistant_slopes(covariates: np.ndarray, column: Column) -> np.ndarray:
    """The slopes of a line with an intercept, by least squares with Huber's weights.

    The covariates must have passed `require_independent`.
    """
    units, y = covariates.std(0), (column.x - column.mean()) / column.deviation()
    design = np.column_stack([np.ones(len(y)), (covariates - covariates.mean(0)) / units])
    weights = column.weights
    for _ in range(_REWEIGHTINGS):
        roots = np.sqrt(weights)
        coefficients = np.linalg.lstsq(design * roots[:, None], y * roots)[0]
        distances = abs(y - design @ coefficients)
        if distances.max() < 1e-12:
            raise ValueError(
                f"The covariates determine {column.label} exactly, so it has no distribution to "
                "estimate; use fewer of them, or more rows."
            )
        # For normal errors, twice the median distance is the usual limit of 1.345 deviations.
        weights = column.weights / np.maximum(1, distances / (2 * np.median(distances) + 1e-12))
    return coefficients[1:] / units * column.deviation()
