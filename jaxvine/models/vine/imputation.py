"""Incomplete rows of copula data: draws for their gaps, and the density of what is observed."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.special import expit, logit

from jaxvine.data.arrays import float_dtype, is_traced, require_unit_interval
from jaxvine.data.cells import Cells
from jaxvine.data.codings import Schema
from jaxvine.data.filling import filled, is_table
from jaxvine.data.options import host_generator
from jaxvine.data.tables import read_table
from jaxvine.engine import cell_simulation
from jaxvine.engine.arrays import VineArrays
from jaxvine.engine.layout import Layout
from jaxvine.models.vine import gaps
from jaxvine.models.vine.gaps import Rounding
from jaxvine.structure.edges import conditioned_on


def as_copula(
    vine: VineArrays, discrete: Sequence[bool], rounding: Rounding | None = None
) -> gaps.Copula:
    """The vine on cells in the `discrete` columns. Parameters `(rows, p)` go with their rows."""
    rounding, vine = rounding or {}, jax.tree.map(lambda x: np.asarray(x, np.float64), vine)
    discrete = tuple(bool(flag) or j in rounding for j, flag in enumerate(discrete))

    def of_rows(rows: np.ndarray) -> VineArrays:
        return vine.with_parameters(vine.parameters[rows]) if vine.parameters.ndim > 1 else vine

    def log_density(ends: np.ndarray, rows: np.ndarray) -> np.ndarray:
        # A row without a cell takes the fused kernels, which are many times as fast.
        has_cell, logs = (ends[..., 0] != ends[..., 1]).any(1), np.empty(len(ends))
        if not has_cell.all():
            logs[~has_cell] = of_rows(rows[~has_cell]).log_density(ends[~has_cell, :, 0])
        if has_cell.any():
            logs[has_cell] = of_rows(rows[has_cell]).cell_log_density(ends[has_cell], discrete)
        return logs

    def pilot(generator: np.random.Generator, rows: np.ndarray) -> np.ndarray:
        noise = generator.logistic(size=(len(rows), vine.dim))
        return np.asarray(of_rows(rows).inverse_rosenblatt(noise))

    def draw(generator: np.random.Generator, rows: np.ndarray) -> np.ndarray:
        roles = cell_simulation.Roles(tuple(j in rounding for j in range(vine.dim)))
        if not cell_simulation.conditions_on_cells(vine.layout, roles.discrete):
            return pilot(generator, rows)
        own, noise = of_rows(rows), generator.logistic(size=(len(rows), vine.dim))
        columns = np.column_stack([noise, np.zeros((len(rows), 2 * vine.dim)), rows])

        def rounded(j: int, logits: np.ndarray, further: np.ndarray) -> np.ndarray:
            return rounding[j](logits, further[0].astype(int))

        with np.errstate(all="ignore"):
            return cell_simulation.simulate(vine.layout, own.program()[1], roles, rounded, columns)

    return gaps.Copula(log_density, draw, rounding, pilot)


def step_around(steps: np.ndarray, x: np.ndarray, _rows: Any = None) -> np.ndarray:
    """The ends of the one among the ascending `steps` `(n, 2)` that holds each `x`; else `x`."""
    upper, lower = steps.T[:, np.searchsorted(steps[:, 0], x).clip(max=len(steps) - 1)]
    return np.where((lower < x) & (x <= upper), [upper, lower], x)


def observed_steps(
    ends: np.ndarray, discrete: Sequence[bool], sides: np.ndarray | None
) -> Rounding:
    """A rounding to the cells that each column shows in exact rows; between them, to points.

    Cells that overlap one another, or contain a point, are no steps of one margin. Their column
    stays continuous.
    """
    rounding, is_exact = {}, ~np.isnan(ends[..., 0]) & (sides is None or sides == 0)
    for j in np.flatnonzero(discrete).tolist():
        seen = np.unique(ends[is_exact[:, j], j], axis=0)
        steps = seen[seen[:, 0] > seen[:, 1]]
        # Neighbouring steps share an end, up to rounding.
        if len(steps) and (seen[:-1, 0] <= seen[1:, 1] + 1e-4).all():
            rounding[j] = partial(step_around, steps)
    return rounding


def bounds_of(ends: np.ndarray, sides: np.ndarray | None) -> np.ndarray:
    """Which values `(rows, dim)` are censored, and leave room beyond them."""
    return (ends[..., 0] > ends[..., 1]) & (sides is not None and sides != 0)


def integrated_bounds(layout: Layout, ends: np.ndarray, sides: np.ndarray | None) -> np.ndarray:
    """The bounds of those rows to which the formulas for cells do not give their probability."""
    is_bound = bounds_of(ends, sides)
    columns = conditioned_on(layout.dependent_edges, np.flatnonzero(is_bound.any(0)).tolist())
    return is_bound & is_bound[:, columns].any(1, keepdims=True)


def needs_integral(layout: Layout, cells: Cells) -> bool:
    """Whether the vine is conditional on a censored variable, or may be, if that is traced."""
    if cells.sides is None:
        return False
    is_censored = np.array(cells.discrete)
    if not is_traced(cells.sides):
        is_censored = np.asarray(np.reshape(cells.sides, (-1, len(is_censored))).any(0))
    return bool(conditioned_on(layout.dependent_edges, np.flatnonzero(is_censored).tolist()))


def completed(
    vine: VineArrays,
    ends: np.ndarray,
    is_bound: np.ndarray,
    discrete: Sequence[bool],
    generator: np.random.Generator,
    draws: int,
    rounding: Rounding | None = None,
    rough: bool = False,
) -> np.ndarray:
    """Logits `(draws, rows, dim)` with a draw in each gap and bound, and upper ends elsewhere.

    Args:
        vine: The copula.
        ends: The logits `(rows, dim, 2)` of upper and lower ends; NaN for a gap.
        is_bound: The cells in which a value is to be drawn.
        discrete: Which columns may hold cells.
        generator: The source of randomness.
        draws: How many independent draws to make.
        rounding: The cells of gaps, such as `observed_steps`; by default gaps are points.
        rough: See `gaps.draws`.
    """
    with jax.enable_x64():
        copula = as_copula(vine, discrete, rounding)
        return gaps.draws(copula, ends, is_bound, generator, draws, rough)


def require_usable(model: Any, batch: tuple[int, ...], rows: np.ndarray | Array) -> None:
    """Raise unless all is concrete, and the parameters' `batch` shape is empty or the rows'."""
    if is_traced(rows, *jax.tree.leaves(model)):
        raise TypeError(
            "Rows with gaps cannot be traced, nor those with a censored variable on which the vine "
            "is conditional, as the work depends on where those are. Call this outside jit, grad "
            "and vmap. For one pattern of gaps, use sample_conditional; for one or two censored "
            "variables, select gives a vine that can be traced."
        )
    if batch and (len(batch) > 1 or batch != rows.shape[:-1]):
        raise ValueError(
            "With gaps or bounds to integrate over, the model must have one set of parameters, or "
            f"one for each row; got the batch shape {batch} for data of shape {rows.shape}."
        )


def require_marginalize(missing: Any) -> None:
    """Raise for any other `missing` argument of `log_prob` than its two values."""
    if missing != "marginalize":
        raise ValueError(f"missing must be 'raise' or 'marginalize'; got {missing!r}.")


def _read(vine: VineArrays, u: Any) -> tuple[Cells, np.ndarray, np.dtype]:
    """The data as cells in float64, their `ends`, and the precision that they came in."""
    if isinstance(u, Cells):
        cells = u.matched(vine.names, "u", vine.dim)
    else:
        values, names = read_table(u, "u", vine.names, vine.dim)
        cells = Cells(values, values, (False,) * vine.dim, names)
    if cells.shape[-1:] != (vine.dim,):
        raise ValueError(f"u must have shape (..., {vine.dim}); got {cells.shape}.")
    require_usable(vine, vine.parameters.shape[:-1], cells.upper)
    upper = np.asarray(cells.upper, np.float64)
    lower = np.where(cells.discrete, np.asarray(cells.lower, np.float64), upper)
    is_gap = np.isnan(upper) | np.isnan(lower)
    for end in upper, lower:
        require_unit_interval(np.where(is_gap, 0.5, end), cells.names, "u")
    sides = None if cells.sides is None else np.where(is_gap, 0, cells.sides)
    found = Cells(upper, lower, cells.discrete, cells.names, sides)
    found.require_mass("u")
    ends = np.where(is_gap[..., None], np.nan, logit(np.stack([upper, lower], -1)))
    return found, ends.reshape(-1, vine.dim, 2), float_dtype(cells.upper)


def _flat_sides(cells: Cells) -> np.ndarray | None:
    return None if cells.sides is None else cells.sides.reshape(-1, cells.shape[-1])


def impute(vine: VineArrays, key: Array, u: Any, shape: tuple[int, ...]) -> Any:
    """See `VineCopula.impute`."""
    cells, ends, _ = _read(vine, u)
    sides, is_gap = _flat_sides(cells), np.isnan(ends[..., 0])
    rounding = observed_steps(ends, cells.discrete, sides)
    is_bound = integrated_bounds(vine.layout, ends, sides) & is_gap.any(1, keepdims=True)
    generator, count = host_generator(key), math.prod(shape)
    logits = completed(vine, ends, is_bound, cells.discrete, generator, count, rounding)
    drawn = np.stack([expit(logits).clip(np.finfo(float).tiny, 1 - np.finfo(float).epsneg)] * 2)
    for j, cell in rounding.items():
        drawn[..., j] = expit(cell(logits[..., j], np.arange(len(ends))))
    upper, lower = (
        np.where(is_gap, new, old.reshape(is_gap.shape)).reshape(*shape, *cells.shape)
        for new, old in zip(drawn, (cells.upper, cells.lower), strict=True)
    )
    if isinstance(u, Cells):
        sides = None if cells.sides is None else np.broadcast_to(cells.sides, upper.shape)
        return Cells(upper, lower, cells.discrete, cells.names, sides)
    if shape or not is_table(u):
        return upper
    return filled(u, upper.reshape(is_gap.shape), is_gap, vine.names, Schema())


def log_prob(vine: VineArrays, u: Any, missing: Any, rough: bool = False) -> Array:
    """See `VineCopula.log_prob`, and for `rough` `gaps.log_marginal`."""
    require_marginalize(missing)
    cells, ends, dtype = _read(vine, u)
    sides = _flat_sides(cells)
    with jax.enable_x64():
        copula = as_copula(vine, cells.discrete, observed_steps(ends, cells.discrete, sides))
        logs = gaps.log_marginal(copula, ends, integrated_bounds(vine.layout, ends, sides), rough)
    return jax.device_put(logs.reshape(cells.shape[:-1]).astype(dtype))
