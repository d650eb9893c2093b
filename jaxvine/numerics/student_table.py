"""Polynomial tables of the Student-t distribution, built by quadrature at first use.

With `e = 1/df`, the *score* `w = sign(x) sqrt(log(1 + e x^2) / e)` of a t variable has the
density `c(e) phi(w) / sqrt(mean_decay(e w^2))`, which is nearly normal for every df. The
logit of its cdf, and the inverse, are tabulated as polynomials in two bounded variables.
"""

from functools import cache
from typing import Literal

import numpy as np
from jax import Array
from numpy.polynomial import chebyshev
from numpy.polynomial import polynomial as monomial

from jaxvine.numerics import xp
from jaxvine.numerics.quadrature import gauss_legendre

TableName = Literal["logit", "score", "log_peak"]

MAX_SQUARED_SCORE = 84.0
MAX_LOGIT = 42.0
SCORE_SHIFT = 20.0
_TERMS = 30
_NODES = 40

# The constants in the three maps below minimise the number of terms.


def logit_scale(squared_logit: Array | float) -> Array:
    """A smooth, positive stand-in for `|logit| + 10`."""
    return xp.sqrt(squared_logit + 12.0) + 8.0


def df_variable(inverse_df: Array) -> Array:
    """Map `1/df` in `[0, 1]` to `[-1, 1]`."""
    return 1.5 - 0.625 / (inverse_df + 0.25)


def point_variable(table: TableName, reciprocal_scale: Array) -> Array:
    """Map `1 / (w^2 + SCORE_SHIFT)`, or `1 / logit_scale`, to `[-1, 1]`."""
    low, high = _scale_range(table)
    return reciprocal_scale * (2 / (high - low)) - (high + low) / (high - low)


def _scale_range(table: TableName) -> tuple[float, float]:
    if table == "logit":
        return 1 / (MAX_SQUARED_SCORE + SCORE_SHIFT), 1 / SCORE_SHIFT
    return float(1 / logit_scale(MAX_LOGIT**2)), float(1 / logit_scale(0.0))


def _density(w: np.ndarray, e: np.ndarray) -> np.ndarray:
    a = e * w * w
    return np.exp(-w * w / 2) * np.sqrt(a / -np.expm1(-a))


def _masses(w: np.ndarray, e: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unnormalised mass on `(0, w)` and beyond `w`."""
    nodes, weights = gauss_legendre(40)
    reach = np.sqrt(w * w + 80) - w  # where the normal density has fallen by e^-40
    centre = _density(w[..., None] * nodes, e[..., None]) @ weights
    tail = _density(w[..., None] + reach[..., None] * nodes, e[..., None]) @ weights
    return w * centre, reach * tail


def _tabulated(table: TableName, reciprocal_scale: np.ndarray, e: np.ndarray) -> np.ndarray:
    """What a table holds: `log c(e)`, `logit / (w (w^2 + SCORE_SHIFT))` or `w logit_scale / logit`.

    For the last, five Newton steps find the `w` of each logit.
    """
    if table == "log_peak":
        return np.log(np.sqrt(np.pi / 2) / np.add(*_masses(np.ones_like(e), e)))
    if table == "logit":
        w = np.sqrt(1 / reciprocal_scale - SCORE_SHIFT)
        centre, tail = _masses(w, e)
        return np.log1p(2 * centre / tail) / w * reciprocal_scale
    target = np.sqrt((1 / reciprocal_scale - 8.0) ** 2 - 12.0)
    w = target * np.sqrt(2) / (target**2 + 26) ** 0.25
    for _ in range(5):
        centre, tail = _masses(w, e)
        slope = _density(w, e) * (1 / tail + 1 / (tail + 2 * centre))
        w = w - (np.log1p(2 * centre / tail) - target) / slope
    return w / target / reciprocal_scale


@cache
def coefficients(table: TableName, point_order: int = 0, df_order: int = 0) -> np.ndarray:
    """A derivative of a table: powers of the point variable by Chebyshev terms in df."""
    if point_order or df_order:
        along_point = monomial.polyder(coefficients(table), point_order, axis=0)
        return np.pad(chebyshev.chebder(along_point, df_order, axis=1), ((0, 0), (0, df_order)))
    nodes = chebyshev.chebpts1(_NODES)
    low, high = _scale_range(table)
    scales, inverse_dfs = low + (high - low) * (nodes + 1) / 2, 0.625 / (1.5 - nodes) - 0.25
    values = _tabulated(table, *np.meshgrid(scales, inverse_dfs, indexing="ij"))
    project = np.linalg.inv(chebyshev.chebvander(nodes, _NODES - 1))[:_TERMS]
    series = project @ values @ project.T
    basis = np.zeros((_TERMS, _TERMS))
    for degree, unit in enumerate(np.eye(_TERMS)):
        basis[: degree + 1, degree] = chebyshev.cheb2poly(unit)
    return series[:1] if table == "log_peak" else basis @ series
