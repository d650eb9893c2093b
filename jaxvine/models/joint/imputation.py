"""Incomplete rows on the scale of the data: the margins translate, and the copula does the work."""

import math
from functools import partial

import jax
import numpy as np
from jax import Array

from jaxvine.conditioning import gaps, imputation
from jaxvine.conditioning.gaps import HostCopula
from jaxvine.conditioning.imputation import of_rows
from jaxvine.data.arrays import float_dtype
from jaxvine.data.censoring import Censored, CensoredPoints, read_sides
from jaxvine.data.filling import filled, is_table
from jaxvine.data.frames import Native, UserData
from jaxvine.data.labelled import unknown_labels
from jaxvine.data.matching import column_label
from jaxvine.data.options import host_generator
from jaxvine.margins.base import AbstractMargin
from jaxvine.margins.censoring import censored_ends, censored_terms
from jaxvine.margins.formulas import FormulaName
from jaxvine.margins.precision import restored
from jaxvine.models.joint.codes import read_coded, rounded
from jaxvine.models.joint.columnwise import AbstractJoint
from jaxvine.models.joint.conditional import EDGE_LOGIT, require_static
from jaxvine.reporting import warn


def _at(
    margin: AbstractMargin, formula: FormulaName, x: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    return np.asarray(of_rows(margin, rows).formula_at(formula, x)) if len(x) else x


def _cell(margin: AbstractMargin, logits: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The ends of the step of the cdf in which each logit lies."""
    return np.asarray(of_rows(margin, rows).step_around(logits)) if len(rows) else np.zeros((2, 0))


def _copula(model: AbstractJoint, ends: np.ndarray) -> HostCopula:
    """The copula as NumPy functions, for rows with these `ends`."""
    has_cells = np.asarray((ends[..., 0] > ends[..., 1]).any(0))
    rounding = {j: partial(_cell, m) for j, m in enumerate(model.margins) if m.has_atoms}
    return of_rows(model.copula, np.arange(len(ends))).host_copula(has_cells.tolist(), rounding)


def _ends(model: AbstractJoint, x: np.ndarray, sides: np.ndarray | None) -> np.ndarray:
    """The logits `(rows, dim, 2)` of the ends of each value's cell, and NaN for a gap."""
    ends = np.full((*x.shape, 2), np.nan)
    for j, margin in enumerate(model.margins):
        rows = np.flatnonzero(~np.isnan(x[:, j]))
        values = restored(margin, x[rows, j])
        ends[rows, j] = _at(margin, "_upper_logit", values, rows)[:, None]
        if margin.has_atoms:
            ends[rows, j, 1] = _at(margin, "_lower_logit", values, rows)
    if sides is not None:
        ends = np.stack(censored_ends(ends[..., 0], ends[..., 1], sides * ~np.isnan(x)), -1)
    return ends


def needs_integral(model: AbstractJoint, points: CensoredPoints) -> bool:
    """Whether the copula has no formula for the bounds among these points."""
    censored = np.flatnonzero(points.columns).tolist()
    return not model.copula.takes_cells or bool(model.copula.conditioned_on(censored))


def _conditions(model: AbstractJoint, x: np.ndarray, sides: np.ndarray | None) -> np.ndarray:
    """The ends of the cells, where a value that the model cannot give does not spoil its row."""
    ends = _ends(model, x, sides)
    for j, margin in enumerate(model.margins):
        label, (upper, lower) = column_label(model.names, j), ends[:, j].T
        is_unknown = unknown_labels(x[:, j], model.table_schema[j])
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
        if margin.is_frequency_table and len(margin.exact_values()) == 1:
            ends[:, j] = np.inf, -np.inf  # a constant needs no draw
    return ends


def read_rows(model: AbstractJoint, x: UserData) -> np.ndarray:
    """The numbers and codes of `x` as a NumPy array `(..., dim)`, with NaN for a gap."""
    require_static(model)
    values = read_coded(model, x, "x")[0]
    imputation.require_usable(model, model.batch_shape, values)
    return np.asarray(values)


def _flattened(x: np.ndarray, sides: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
    """Rows with any leading axes as a float64 matrix, and their sides likewise."""
    rows = x.reshape(-1, x.shape[-1]).astype(np.float64)
    return rows, None if sides is None else np.reshape(sides, rows.shape)


def completed(
    model: AbstractJoint,
    x: np.ndarray,
    generator: np.random.Generator,
    draws: int,
    sides: np.ndarray | None = None,
    *,
    fills_bounds: bool = False,
    rough: bool = False,
    progress: bool | None = None,
) -> np.ndarray:
    """Copies `(draws, rows, dim)` of the float64 rows `x`, with unrounded draws in their gaps.

    With `fills_bounds`, the values that `sides` marks as censored are replaced by draws too. For
    `rough`, see `gaps.draws`.
    """
    x = read_rows(model, x)
    result, is_gap = np.repeat(x[None], draws, 0), np.isnan(x)
    with jax.enable_x64():
        ends = _conditions(model, x, sides)
        if fills_bounds:
            is_gap |= (is_bound := imputation.bounds_of(ends, sides))
        else:
            is_bound = imputation.integrated_bounds(model.copula, ends, sides)
            is_bound &= is_gap.any(1, keepdims=True)
        ends[~is_gap.any(1)] = 0  # an unknown label in a row without gaps needs no draw
        logits = gaps.draws(_copula(model, ends), ends, is_bound, generator, draws, rough, progress)
    for j, margin in enumerate(model.margins):
        rows = np.flatnonzero(is_gap[:, j])
        values = _at(margin, "_quantile", logits[:, rows, j].ravel(), np.tile(rows, draws))
        result[:, rows, j] = values.reshape(draws, len(rows))
    return result


def predicted(model: AbstractJoint, x: np.ndarray) -> np.ndarray:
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
                own, coding = is_gap[rows, j], model.table_schema[j]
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


def impute(
    model: AbstractJoint,
    key: Array,
    x: UserData,
    shape: tuple[int, ...],
    censored: Censored,
    progress: bool | None,
) -> Native:
    """The table or the rows `x`, with independent draws in their gaps."""
    values = read_rows(model, x)
    rows, sides = _flattened(values, read_sides(censored, x, values.shape, model.names))
    draws = completed(model, rows, host_generator(key), math.prod(shape), sides, progress=progress)
    if shape or not is_table(x):
        return draws.reshape(*shape, *values.shape)
    complete = rounded(model, rows, draws[0])
    return filled(x, complete, np.isnan(rows), model.names, model.table_schema)


def log_prob(
    model: AbstractJoint, x: UserData, missing: str, censored: Censored, rough: bool = False
) -> Array:
    """The log density of what each row shows; if `rough`, with less precise integrals."""
    imputation.require_missing_rule(missing)
    values = read_rows(model, x)
    return integrated(model, values, read_sides(censored, x, values.shape, model.names), rough)


def integrated(
    model: AbstractJoint, values: np.ndarray, sides: np.ndarray | None, rough: bool = False
) -> Array:
    """The observed margins' terms, and the log of the copula's integral over gaps and bounds."""
    flat, sides = _flattened(values, sides)
    logs, ends = np.zeros(flat.shape), _ends(model, flat, sides)
    for j, margin in enumerate(model.margins):
        rows = np.flatnonzero(~np.isnan(flat[:, j]))
        logs[rows, j] = _at(margin, "_log_prob", restored(margin, flat[rows, j]), rows)
        if count := unknown_labels(flat[:, j], model.table_schema[j]).sum():
            warn(
                f"In {count} row(s), {column_label(model.names, j)} of x has a label that is not "
                "among the model's, and so has no probability."
            )
    if sides is not None:
        logs = censored_terms(logs, ends[..., 0], ends[..., 1], sides * ~np.isnan(flat))
    total = logs.sum(1)
    ends[total == -np.inf] = np.nan  # such a row needs no integral
    with jax.enable_x64():
        is_bound = imputation.integrated_bounds(model.copula, ends, sides)
        total += gaps.log_marginal(_copula(model, ends), ends, is_bound, rough)
    return jax.device_put(total.reshape(values.shape[:-1]).astype(float_dtype(values)))
