"""Incomplete rows on the scale of the data: the margins translate, and the copula does the work."""

from functools import partial
from typing import Any

import jax
import numpy as np

from jaxvine.core.model import log_prob_of_points
from jaxvine.core.protocol import with_flat
from jaxvine.data.labelled import unknown_labels
from jaxvine.data.tables import column_label
from jaxvine.models.joint.columnwise import Joint
from jaxvine.models.joint.conditional import require_static
from jaxvine.models.margins.access import formula_at
from jaxvine.models.margins.base import AbstractMargin
from jaxvine.models.margins.precision import restored
from jaxvine.models.vine import gaps, imputation
from jaxvine.models.vine.model import VineCopula, arrays_of
from jaxvine.numerics.logits import finite
from jaxvine.reporting import warn

_EDGE = 9.2
"""The logit of the quantile, one in 10,000, that stands in for a value beyond a bound."""


def _of_rows(part: Any, rows: np.ndarray) -> Any:
    """A margin or a copula with the parameters of these rows, if it has some for each row."""
    if not part.batch_shape:
        return part
    flat = np.asarray(part.parameters, np.float64).reshape(-1, part.parameters.shape[-1])
    return with_flat(part, flat[rows % len(flat)])


def _at(margin: AbstractMargin, formula: str, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return formula_at(_of_rows(margin, rows), formula, x) if len(x) else x


def _value_ends(margin: AbstractMargin, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The logits of `F(x)` and `F(x-)`, with shape `(2, n)`."""
    upper = _at(margin, "_upper_logit", x, rows)
    return np.stack([upper, _at(margin, "_lower_logit", x, rows) if margin.has_atoms else upper])


def _cell(margin: AbstractMargin, logits: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The ends of the step of the cdf in which each logit lies."""
    ends = _value_ends(margin, _at(margin, "_quantile", logits, rows), rows)
    return np.where(ends[0] == ends[1], logits, ends)


def _copula(model: Joint, ends: np.ndarray) -> gaps.Copula:
    has_cells = (ends[..., 0] > ends[..., 1]).any(0)
    if isinstance(model.copula, VineCopula):
        rounding = {j: partial(_cell, m) for j, m in enumerate(model.margins) if m.has_atoms}
        vine = arrays_of(_of_rows(model.copula, np.arange(len(ends))))
        return imputation.as_copula(vine, has_cells.tolist(), rounding)
    if has_cells.any():
        raise ValueError("Censored values need a model whose copula is a VineCopula.")

    def log_density(ends: np.ndarray, rows: np.ndarray) -> np.ndarray:
        # Such a copula is compiled for each number of points, so that is made a power of 2.
        padded = np.arange(max(1024, 1 << (len(rows) - 1).bit_length())) % len(rows)
        logs = log_prob_of_points(_of_rows(model.copula, rows[padded]), finite(ends[padded, :, 0]))
        return np.asarray(logs)[: len(rows)]

    def draw(generator: np.random.Generator, rows: np.ndarray) -> np.ndarray:
        copula, key = _of_rows(model.copula, rows), jax.random.key(generator.integers(2**31))
        u = np.asarray(copula.sample(key, () if copula.batch_shape else len(rows)), np.float64)
        with np.errstate(divide="ignore"):
            return finite(np.log(u) - np.log1p(-u))

    return gaps.Copula(log_density, draw, {})


def _ends(model: Joint, x: np.ndarray, sides: np.ndarray | None) -> np.ndarray:
    """The logits `(rows, dim, 2)` of the ends of each value's cell, and NaN for a gap."""
    ends = np.full((*x.shape, 2), np.nan)
    for j, margin in enumerate(model.margins):
        rows = np.flatnonzero(~np.isnan(x[:, j]))
        ends[rows, j] = _value_ends(margin, restored(margin, x[rows, j]), rows).T
    if sides is not None:
        is_seen = ~np.isnan(x)
        ends[is_seen & (sides > 0), 0], ends[is_seen & (sides < 0), 1] = np.inf, -np.inf
    return ends


def _conditions(model: Joint, x: np.ndarray, sides: np.ndarray | None) -> np.ndarray:
    """`_ends`, where a value that the model cannot give does not spoil its row."""
    ends = _ends(model, x, sides)
    for j, margin in enumerate(model.margins):
        label, (upper, lower) = column_label(model.names, j), ends[:, j].T
        is_unknown = unknown_labels(x[:, j], model._schema[j])
        is_impossible = (upper == lower) & (np.isinf(upper) | margin.discrete) & ~is_unknown
        if is_unknown.any():
            warn(
                f"In {is_unknown.sum()} of {len(x)} rows, {label} of x has a label that the model "
                "does not know. It was kept, but not used to fill the gaps."
            )
        if is_impossible.any():
            warn(
                f"In {is_impossible.sum()} of {len(x)} rows, {label} of x has a value, such as "
                f"{x[is_impossible, j][0]:g}, that is not inside the support of {margin}. It was "
                "kept, and the gaps were filled as for a value nearby that is."
            )
        rows = np.flatnonzero(is_impossible)
        ends[rows, j] = _cell(margin, np.clip(upper[rows], -_EDGE, _EDGE), rows).T
        ends[is_unknown, j] = np.nan
    return ends


def _require_rows(model: Joint, x: np.ndarray) -> None:
    require_static(model)
    imputation.require_rows(model.batch_shape, len(x))


def completed(
    model: Joint,
    x: np.ndarray,
    generator: np.random.Generator,
    draws: int,
    sides: np.ndarray | None = None,
) -> np.ndarray:
    """Copies `(draws, rows, dim)` of `x`, with independent draws in the gaps, not rounded.

    Args:
        model: The distribution.
        x: Numbers and codes `(rows, dim)` in float64; NaN for a gap.
        generator: The source of randomness.
        draws: How many copies.
        sides: Which values are censored; see `data.censoring`.
    """
    _require_rows(model, x)
    result, is_gap = np.repeat(x[None], draws, 0), np.isnan(x)
    with jax.enable_x64():
        ends = _conditions(model, x, sides)
        ends[~is_gap.any(1)] = 0  # an unknown label in a row without gaps needs no draw
        logits = gaps.draws(_copula(model, ends), ends, generator, draws)
    for j, margin in enumerate(model.margins):
        rows = np.flatnonzero(is_gap[:, j])
        values = _at(margin, "_quantile", logits[:, rows, j].ravel(), np.tile(rows, draws))
        result[:, rows, j] = values.reshape(draws, len(rows))
    return result
