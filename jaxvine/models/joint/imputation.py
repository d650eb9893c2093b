"""Incomplete rows on the scale of the data: the margins translate, and the copula does the work."""

import math
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxvine.core.model import log_prob_of_points
from jaxvine.core.protocol import cell_log_prob, takes_cells, with_flat
from jaxvine.data.arrays import float_dtype
from jaxvine.data.censoring import Censored, CensoredPoints, read_sides
from jaxvine.data.filling import filled, is_table
from jaxvine.data.labelled import unknown_labels
from jaxvine.data.matching import column_label
from jaxvine.data.options import host_generator
from jaxvine.models.joint.codes import read_coded
from jaxvine.models.joint.columnwise import Joint
from jaxvine.models.joint.conditional import EDGE_LOGIT, require_static
from jaxvine.models.joint.rounding import as_rows
from jaxvine.models.margins.access import formula_at
from jaxvine.models.margins.base import AbstractMargin
from jaxvine.models.margins.censoring import censored_ends, censored_terms
from jaxvine.models.margins.precision import restored
from jaxvine.models.vine import gaps, imputation
from jaxvine.models.vine.model import VineCopula, arrays_of, layout_of
from jaxvine.numerics.logits import finite
from jaxvine.reporting import warn
from jaxvine.structure.edges import conditioned_on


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
    """The copula as `vine.gaps` needs it, for rows with these `ends`."""
    has_cells = np.asarray((ends[..., 0] > ends[..., 1]).any(0))
    if isinstance(model.copula, VineCopula):
        rounding = {j: partial(_cell, m) for j, m in enumerate(model.margins) if m.has_atoms}
        vine = arrays_of(_of_rows(model.copula, np.arange(len(ends))))
        return imputation.as_copula(vine, has_cells.tolist(), rounding)
    if has_cells.any() and not takes_cells(model.copula):
        raise ValueError("Censored values need a model whose copula is a VineCopula.")

    def log_density(ends: np.ndarray, rows: np.ndarray) -> np.ndarray:
        if has_cells.any():
            return np.asarray(cell_log_prob(model.copula, ends, has_cells.tolist()))
        # Such a copula is compiled for each number of points, so that is made a power of 2.
        padded = np.arange(max(1024, 1 << (len(rows) - 1).bit_length())) % len(rows)
        logs = log_prob_of_points(_of_rows(model.copula, rows[padded]), finite(ends[padded, :, 0]))
        return np.asarray(logs)[: len(rows)]

    def draw(generator: np.random.Generator, rows: np.ndarray) -> np.ndarray:
        copula, key = _of_rows(model.copula, rows), jax.random.key(generator.integers(2**31))
        u = np.asarray(copula.sample(key, () if copula.batch_shape else len(rows)), np.float64)
        with np.errstate(divide="ignore"):
            return finite(np.log(u) - np.log1p(-u))

    return gaps.Copula(log_density, draw, {}, draw)


def _ends(model: Joint, x: np.ndarray, sides: np.ndarray | None) -> np.ndarray:
    """The logits `(rows, dim, 2)` of the ends of each value's cell, and NaN for a gap."""
    ends = np.full((*x.shape, 2), np.nan)
    for j, margin in enumerate(model.margins):
        rows = np.flatnonzero(~np.isnan(x[:, j]))
        ends[rows, j] = _value_ends(margin, restored(margin, x[rows, j]), rows).T
    if sides is not None:
        ends = np.stack(censored_ends(ends[..., 0], ends[..., 1], sides * ~np.isnan(x)), -1)
    return ends


def _integrated_bounds(model: Joint, ends: np.ndarray, sides: np.ndarray | None) -> np.ndarray:
    """The bounds that are to be treated as gaps within their cells."""
    if not isinstance(model.copula, VineCopula):
        return np.zeros(ends.shape[:2], bool)
    return imputation.integrated_bounds(layout_of(model.copula), ends, sides)


def needs_integral(model: Joint, points: CensoredPoints) -> bool:
    """Whether the copula is a vine that is conditional on a censored variable."""
    if not isinstance(model.copula, VineCopula):
        return False
    edges = layout_of(model.copula).dependent_edges
    return bool(conditioned_on(edges, np.flatnonzero(points.columns).tolist()))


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
        ends[rows, j] = _cell(margin, np.clip(upper[rows], -EDGE_LOGIT, EDGE_LOGIT), rows).T
        ends[is_unknown, j] = np.nan
    return ends


def read_rows(model: Joint, x: Any) -> np.ndarray:
    """The numbers and codes of `x` as a NumPy array `(..., dim)`, with NaN for a gap."""
    require_static(model)
    values = read_coded(model, x, "x")[0]
    imputation.require_usable(model, model.batch_shape, values)
    return np.asarray(values)


def _flat(
    model: Joint, x: Any, values: np.ndarray, censored: Censored
) -> tuple[np.ndarray, np.ndarray | None]:
    """The `values` of `x` as a float64 matrix, and their sides."""
    sides = read_sides(censored, x, values.shape, model.names)
    rows = values.reshape(-1, model.dim).astype(np.float64)
    return rows, None if sides is None else sides.reshape(rows.shape)


def completed(
    model: Joint,
    x: np.ndarray,
    generator: np.random.Generator,
    draws: int,
    sides: np.ndarray | None = None,
    *,
    fills_bounds: bool = False,
    rough: bool = False,
) -> np.ndarray:
    """Copies `(draws, rows, dim)` of `x`, with independent draws in the gaps, not rounded.

    Args:
        model: The distribution.
        x: Numbers and codes `(rows, dim)` in float64; NaN for a gap.
        generator: The source of randomness.
        draws: How many copies.
        sides: Which values are censored; see `data.censoring`.
        fills_bounds: Whether those are replaced by draws too.
        rough: See `vine.gaps.draws`.
    """
    x = read_rows(model, x)
    result, is_gap = np.repeat(x[None], draws, 0), np.isnan(x)
    with jax.enable_x64():
        ends = _conditions(model, x, sides)
        if fills_bounds:
            is_gap |= (is_bound := imputation.bounds_of(ends, sides))
        else:
            is_bound = _integrated_bounds(model, ends, sides) & is_gap.any(1, keepdims=True)
        ends[~is_gap.any(1)] = 0  # an unknown label in a row without gaps needs no draw
        logits = gaps.draws(_copula(model, ends), ends, is_bound, generator, draws, rough)
    for j, margin in enumerate(model.margins):
        rows = np.flatnonzero(is_gap[:, j])
        values = _at(margin, "_quantile", logits[:, rows, j].ravel(), np.tile(rows, draws))
        result[:, rows, j] = values.reshape(draws, len(rows))
    return result


def predicted(model: Joint, x: np.ndarray) -> np.ndarray:
    """`x` with the conditional mean in each gap or, for labels, the most probable level."""
    result, is_gap = x.copy(), np.isnan(x)
    with jax.enable_x64():
        ends = _conditions(model, x, None)
        ends[~is_gap.any(1)] = 0
        # A margin may have no mean, so its tails are cut off well beyond the row's own values.
        reach = np.maximum(np.where(np.isfinite(ends), abs(ends), 0).max((1, 2)) + 2, EDGE_LOGIT)
        for rows, logits, weights in gaps.quadrature(_copula(model, ends), ends):
            logits = logits.clip(-reach[rows, None, None], reach[rows, None, None])
            for j in np.flatnonzero(is_gap[rows].any(0)).tolist():
                own, coding = is_gap[rows, j], model._schema[j]
                owners = np.repeat(rows[own], weights.shape[1])
                values = _at(model.margins[j], "_quantile", logits[own, :, j].ravel(), owners)
                is_label = bool(coding.levels) or coding.storage == "boolean"
                summary = _modes if is_label else np.vecdot
                result[rows[own], j] = summary(values.reshape(own.sum(), -1), weights[own])
    return result


def _modes(codes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """In each row, the code with the greatest total weight."""
    levels = np.unique(codes)
    return levels[np.argmax([np.vecdot(codes == level, weights) for level in levels], 0)]


def rounded(model: Joint, x: np.ndarray, complete: np.ndarray) -> np.ndarray:
    """The rows of `x`, with the values of `complete` in their gaps, to the decimals of the data."""
    return np.where(np.isnan(x), as_rows(model, list(complete.T[:, None]), None), x)


def impute(model: Joint, key: Array, x: Any, shape: tuple[int, ...], censored: Censored) -> Any:
    """See `JointDistribution.impute`."""
    values = read_rows(model, x)
    rows, sides = _flat(model, x, values, censored)
    draws = completed(model, rows, host_generator(key), math.prod(shape), sides)
    if shape or not is_table(x):
        return draws.reshape(*shape, *values.shape)
    return filled(x, rounded(model, rows, draws[0]), np.isnan(rows), model.names, model._schema)


def log_prob(model: Joint, x: Any, missing: Any, censored: Censored, rough: bool = False) -> Array:
    """See `JointDistribution.log_prob`, and for `rough` `vine.gaps.log_marginal`."""
    imputation.require_marginalize(missing)
    values = read_rows(model, x)
    return _integrated(model, values, *_flat(model, x, values, censored), rough)


def censored_log_prob(model: Joint, points: CensoredPoints) -> Array:
    """The log density of rows for which `needs_integral` holds."""
    require_static(model)
    imputation.require_usable(model, model.batch_shape, points.x)
    values = np.asarray(points.x)
    flat = values.reshape(-1, model.dim).astype(np.float64)
    return _integrated(model, values, flat, np.reshape(points.sides, flat.shape))


def _integrated(
    model: Joint,
    values: np.ndarray,
    flat: np.ndarray,
    sides: np.ndarray | None,
    rough: bool = False,
) -> Array:
    """The observed margins' terms, and the log of the copula's integral over gaps and bounds."""
    logs, ends = np.zeros(flat.shape), _ends(model, flat, sides)
    for j, margin in enumerate(model.margins):
        rows = np.flatnonzero(~np.isnan(flat[:, j]))
        logs[rows, j] = _at(margin, "_log_prob", restored(margin, flat[rows, j]), rows)
        if count := unknown_labels(flat[:, j], model._schema[j]).sum():
            warn(
                f"In {count} row(s), {column_label(model.names, j)} of x has a label that is not "
                "among the model's, and so has no probability."
            )
    if sides is not None:
        logs = censored_terms(logs, ends[..., 0], ends[..., 1], sides * ~np.isnan(flat))
    total = logs.sum(1)
    ends[total == -np.inf] = np.nan  # such a row needs no integral
    with jax.enable_x64():
        is_bound = _integrated_bounds(model, ends, sides)
        total += gaps.log_marginal(_copula(model, ends), ends, is_bound, rough)
    return jax.device_put(total.reshape(values.shape[:-1]).astype(float_dtype(values)))
