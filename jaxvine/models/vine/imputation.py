"""Incomplete rows of copula data: draws for their gaps, and the density of what is observed."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxvine.engine import cell_simulation
from jaxvine.engine.arrays import VineArrays
from jaxvine.models.vine import gaps
from jaxvine.models.vine.gaps import Rounding


def as_copula(
    vine: VineArrays, discrete: Sequence[bool], rounding: Rounding | None = None
) -> gaps.Copula:
    """The vine on cells in the `discrete` columns. Parameters `(rows, p)` go with their rows."""
    cells, vine = rounding or {}, jax.tree.map(lambda x: np.asarray(x, np.float64), vine)
    discrete = tuple(bool(flag) or j in cells for j, flag in enumerate(discrete))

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

    def draw(generator: np.random.Generator, rows: np.ndarray) -> np.ndarray:
        own, noise = of_rows(rows), generator.logistic(size=(len(rows), vine.dim))
        roles = cell_simulation.Roles(tuple(j in cells for j in range(vine.dim)))
        if not cell_simulation.conditions_on_cells(vine.layout, roles.discrete):
            return np.asarray(own.inverse_rosenblatt(noise))
        columns = np.column_stack([noise, np.zeros((len(rows), 2 * vine.dim)), rows])

        def rounded(j: int, logits: np.ndarray, further: np.ndarray) -> np.ndarray:
            return cells[j](logits, further[0].astype(int))

        with np.errstate(all="ignore"):
            return cell_simulation.simulate(vine.layout, own.program()[1], roles, rounded, columns)

    return gaps.Copula(log_density, draw, cells)


def _step(steps: np.ndarray, logits: np.ndarray, _rows: np.ndarray) -> np.ndarray:
    upper, lower = steps[np.searchsorted(steps[:, 0], logits).clip(max=len(steps) - 1)].T
    return np.where((lower < logits) & (logits <= upper), [upper, lower], logits)


def observed_steps(ends: np.ndarray, discrete: Sequence[bool]) -> Rounding:
    """A rounding to the cells that each column shows in other rows; between them, to points.

    Cells that overlap, or a single one among points that it contains, are censored values and no
    steps of a margin. Their column stays continuous.
    """
    rounding = {}
    for j in np.flatnonzero(discrete).tolist():
        seen = np.unique(ends[~np.isnan(ends[:, j, 0]), j], axis=0)
        steps = seen[seen[:, 0] > seen[:, 1]]
        if len(steps) and (seen[:-1, 0] <= seen[1:, 1] + 1e-4).all():
            rounding[j] = partial(_step, steps)
    return rounding


def completed(
    vine: VineArrays,
    ends: np.ndarray,
    discrete: Sequence[bool],
    generator: np.random.Generator,
    draws: int,
    rounding: Rounding | None = None,
) -> np.ndarray:
    """Logits `(draws, rows, dim)` with a draw in each gap, and upper ends elsewhere.

    Args:
        vine: The copula.
        ends: The logits `(rows, dim, 2)` of upper and lower ends; NaN for a gap.
        discrete: Which columns may hold cells.
        generator: The source of randomness.
        draws: How many independent draws to make.
        rounding: The cells of gaps, such as `observed_steps`; by default gaps are points.
    """
    with jax.enable_x64():
        return gaps.draws(as_copula(vine, discrete, rounding), ends, generator, draws)


def require_rows(batch_shape: tuple[int, ...], rows: int) -> None:
    """Raise unless the model has one set of parameters, or one for each row."""
    if batch_shape not in ((), (rows,)):
        raise ValueError(
            f"With gaps, the model must have one set of parameters, or one for each of the {rows} "
            f"rows; got the batch shape {batch_shape}."
        )
