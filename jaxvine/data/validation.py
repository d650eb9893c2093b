"""From the rows that a user passes to validated `Observations`."""

from collections.abc import Container, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Literal

import jax
import numpy as np

from jaxvine.data.arrays import is_traced, require_unit_interval
from jaxvine.data.cells import Cells
from jaxvine.data.censoring import Censored, read_sides, require_exact_values, with_bounds
from jaxvine.data.column import Column
from jaxvine.data.frames import UserData
from jaxvine.data.gaps import KEPT, Gaps, require_values
from jaxvine.data.matching import Names, aligned, column_label
from jaxvine.data.observations import Observations
from jaxvine.data.ranks import rank_cells
from jaxvine.data.tables import read_table
from jaxvine.data.ties import heavily_tied, require_light_ties, some_rows
from jaxvine.numerics.host import Numbers

Missing = Literal["raise", "drop"]

_ACROSS_PROCESSES = (
    "Rows that are spread over processes cannot be ranked, so pass the cells of "
    "pseudo_observations(x, discrete=[...])."
)


@contextmanager
def failing_together(is_distributed: bool) -> Iterator[None]:
    """Raise in every process if any meets bad data; the others would wait for it for ever."""

    def failed_processes(has_failed: bool) -> list[int]:
        from jax.experimental.multihost_utils import process_allgather

        return np.flatnonzero(process_allgather(np.array(has_failed))).tolist()

    try:
        yield
    except Exception:
        if is_distributed:
            failed_processes(True)
        raise
    if is_distributed and (others := failed_processes(False)):
        raise ValueError(f"The rows of process {others[0]} cannot be used; its own error says why.")


def local_rows(values: Numbers, argument: str) -> np.ndarray:
    """The rows of an array that this process holds, in float64."""
    if is_traced(values):
        raise TypeError(f"{argument} is traced, but this function needs concrete values.")
    if not isinstance(values, jax.Array) or values.is_fully_addressable:
        return np.array(values, np.float64)
    shards = sorted(values.addressable_shards, key=lambda shard: shard.index[0].start or 0)
    if any(s.data.shape[1:] != values.shape[1:] for s in shards):
        raise ValueError(f"{argument} must be sharded by rows only; got {values.sharding}.")
    if values.is_fully_replicated:
        return np.array(shards[0].data, np.float64)
    rows = [np.asarray(shard.data, np.float64) for shard in shards if shard.replica_id == 0]
    return np.concatenate([np.zeros((0, *values.shape[1:])), *rows])


def all_rows(values: Numbers, argument: str) -> np.ndarray:
    """`local_rows`, for work that cannot be shared between processes."""
    rows = local_rows(values, argument)
    if rows.shape != values.shape:
        raise ValueError(
            f"{argument} is spread over processes, but all rows are needed in one. Only fit of a "
            "copula with method='mle' works across processes."
        )
    return rows


def checked_weights(weights: UserData, rows: int) -> np.ndarray:
    """One finite, non-negative weight per row; ones by default."""
    if weights is None:
        return np.ones(rows)
    values = local_rows(read_table(weights, "weights")[0], "weights")
    if values.shape != (rows,):
        raise ValueError(f"weights must have shape ({rows},), one per row; got {values.shape}.")
    if len(faults := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))):
        row = faults[0]
        raise ValueError(f"weights must be finite and not negative; row {row} has {values[row]}.")
    return values


def require_missing(missing: object, takes_gaps: bool = False) -> None:
    """Raise unless `missing` is a way with incomplete rows that the caller has."""
    if missing not in ("raise", "drop", *KEPT * takes_gaps):
        listed = "'raise', 'drop', 'pairwise' or 'impute'" if takes_gaps else "'raise' or 'drop'"
        advice = (
            " Incomplete rows can be used to fit a JointDistribution, or a copula that is free of "
            "time and covariates."
        )
        raise ValueError(f"missing must be {listed}; got {missing!r}." + advice * (missing in KEPT))


def usable_rows(
    values: np.ndarray,
    weights: np.ndarray,
    missing: Gaps,
    argument: str,
    names: Names,
    takes_gaps: bool = False,
) -> np.ndarray:
    """Which rows have a positive weight, and are complete or, if gaps are kept, not empty."""
    require_missing(missing, takes_gaps)
    gaps = np.isnan(values)
    if gaps.any():
        require_values(gaps[weights > 0], names, argument)
    incomplete = (gaps.all(1) if missing in KEPT else gaps.any(1)) & (weights > 0)
    other_ways = " With missing='pairwise' or 'impute', incomplete rows are used." * takes_gaps
    if incomplete.any() and missing == "raise":
        rows = np.flatnonzero(incomplete)
        column = column_label(names, int(np.isnan(values[rows[0]]).argmax()))
        place = f", first in {column}" if names or values.shape[1] > 1 else ""
        raise ValueError(
            f"{argument} has missing values in {len(rows)} row(s): {rows[:10].tolist()}"
            f"{' ...' if len(rows) > 10 else ''}{place}. "
            f"Pass missing='drop' to leave those rows out.{other_ways}"
        )
    kept = (weights > 0) & ~incomplete
    if kept.sum() < 2:
        raise ValueError(
            f"{argument} needs at least 2 usable rows; got {kept.sum()}."
            + other_ways * bool(missing == "drop" and incomplete.any())
        )
    return kept


def read_columns(
    values: Numbers,
    names: Names,
    weights: UserData,
    missing: Gaps,
    sides: np.ndarray | None = None,
    takes_gaps: bool = False,
    constants: Container[int] = (),
) -> tuple[list[Column], np.ndarray]:
    """The columns of a vector or matrix `x`, and the positions of the rows that are kept.

    Only those among `constants` may be constant.
    """
    x = all_rows(values, "x")
    x = x[:, None] if x.ndim == 1 else x
    labels = ["x"] if values.ndim == 1 else [column_label(names, j) for j in range(x.shape[1])]
    weight = checked_weights(weights, len(x))
    rows = np.flatnonzero(usable_rows(x, weight, missing, "x", names, takes_gaps))
    weight = weight[rows] / weight[rows].mean()
    sides = None if sides is None else np.where(np.isnan(x), 0, sides.reshape(x.shape))[rows]
    columns = []
    for j, label in enumerate(labels):
        own = sides[:, j] if sides is not None and sides[:, j].any() else None
        columns.append(Column(x[rows, j], weight, label=label, sides=own))
        require_exact_values(columns[j].x, own, label)
        if len(faults := rows[np.isinf(columns[j].x)]):
            raise ValueError(f"x must be finite, but {label} is infinite in row {faults[0]}.")
    return [c if j in constants else c.varying() for j, c in enumerate(columns)], rows


def read_points(
    data: UserData, argument: str, names: Names, dim: int | None = None
) -> tuple[Numbers, Names, Cells | None]:
    """Copula data and their names. Cells give their middles, and themselves on the host."""
    if not isinstance(data, Cells):
        return *read_table(data, argument, names, dim), None
    cells = jax.tree.map(lambda x: local_rows(x, argument), data.matched(names, argument, dim))
    cells.require_mass(argument)
    lower = np.where(cells.discrete, cells.lower, cells.upper)
    for end in (cells.upper, lower):
        require_unit_interval(np.where(np.isnan(end), 0, end), cells.names, argument)
    kept = replace(cells, lower=lower) if any(cells.discrete) else None
    return (cells.upper + lower) / 2, cells.names, kept


def _tied_rows(data: Observations) -> dict[int, np.ndarray]:
    """For each column that has any, the points that are `heavily_tied`."""
    found, (upper, lower) = {}, data.ends
    for j, (values, is_point) in enumerate(zip(data.values.T, (upper == lower).T, strict=True)):
        points = values[is_point]
        some = some_rows(points)  # which show whether a long column needs a closer look
        if len(some) < len(points) and np.unique(some, return_counts=True)[1].max() < 4:
            continue
        if (is_tied := heavily_tied(points)).any():
            found[j] = np.isin(values, points[is_tied]) & is_point
    return found


def _with_tied_cells(data: Observations, tied: dict[int, np.ndarray]) -> Observations:
    """The data with a cell for each of the `tied` values: its step of the empirical cdf.

    Those steps are estimates, as ranks are, and so the continuous columns become ranks too.
    """
    ends, ones = np.array(data.ends), np.ones(len(data.values))
    had_cells = data.discrete
    for j, has_cells in enumerate(had_cells):
        if j in tied or not has_cells:
            ends[..., j] = rank_cells(ends[0, :, j], ends[1, :, j], ones, tied.get(j, False))
    discrete = tuple(has_cells or j in tied for j, has_cells in enumerate(had_cells))
    cells = Cells(ends[0], ends[1], discrete, data.names, data.sides)
    return replace(data, values=ends.mean(0), cells=cells, tied=tuple(tied))


def _require_interior(u: np.ndarray, names: Names, argument: str) -> None:
    require_unit_interval(u, names, argument)
    if (is_on_border := (u == 0) | (u == 1)).any():
        row, column = np.argwhere(is_on_border)[0]
        raise ValueError(
            f"{argument} must lie strictly inside (0, 1) for estimation, but "
            f"{column_label(names, column)} is exactly {u[row, column]:g} in row {row}. "
            "jaxvine.pseudo_observations divides ranks by n + 1 for this reason."
        )


def observe(
    data: UserData,
    argument: str,
    *,
    dim: int | None = None,
    names: Names = None,
    weights: UserData = None,
    missing: Gaps = "raise",
    takes_gaps: bool = False,
    censored: Censored = None,
    across_processes: bool = False,
    minds_ties: bool = True,
    without_cells: str | None = None,
    covariates: tuple[np.ndarray, ...] = (),
) -> Observations:
    """The usable rows of copula data, with weights of mean 1. Rows of weight 0 are dropped unread.

    Args:
        data: An array, a table or `Cells`. `Observations` pass as they are.
        takes_gaps: Whether the caller can use incomplete rows, and so offers the rules in `KEPT`.
        across_processes: Whether the caller can work with this process's rows alone.
        minds_ties: Whether heavily tied values become cells.
        without_cells: If the caller cannot use those, what the error of heavy ties advises.
        covariates: Validated covariates for all rows.
    """
    if isinstance(data, Observations):
        return data
    weights = aligned(weights, data, "weights")
    values, names, cells = read_points(data, argument, names, dim)
    if values.ndim != 2 or not values.shape[1] or values.shape[1] != (dim or values.shape[1]):
        raise ValueError(f"{argument} must have shape (rows, {dim or 'dim'}); got {values.shape}.")
    is_local = across_processes and censored is None
    u = local_rows(values, argument) if is_local else all_rows(values, argument)
    with failing_together(distributed := len(u) != len(values)):
        weight = checked_weights(weights, len(u))
        if distributed and missing in KEPT:
            raise ValueError(f"missing={missing!r} needs all rows of {argument} in one process.")
        kept = usable_rows(u, weight, missing, argument, names, takes_gaps)
        u[~kept] = 0.5
        _require_interior(np.where(np.isnan(u), 0.5, u) if missing in KEPT else u, names, argument)
        found = Observations(u, weight, names, cells=cells, covariates=covariates).take(kept)
        found = replace(found, distributed=distributed)
        if (is_constant := np.nanmax(found.values, 0) == np.nanmin(found.values, 0)).any():
            column = column_label(names, int(is_constant.argmax()))
            raise ValueError(f"{column} of {argument} is constant; leave it out.")
        # Plain ranks have taken the bounds for exact values.
        needs_ranking = censored is not None and found.are_ranks
        if (sides := read_sides(censored, data, u.shape, names)) is not None:
            cells = Cells(u, u, (False,) * u.shape[1], names) if cells is None else cells
            cells = with_bounds(cells, sides.astype(np.float64), argument)[kept]
            found = replace(found, values=(cells.upper + cells.lower) / 2, cells=cells)
        if minds_ties and (advice := _ACROSS_PROCESSES if distributed else without_cells):
            points = np.where(np.equal(*found.ends), found.values, np.nan)
            require_light_ties(points, names, argument, advice)
        elif minds_ties and (tied := _tied_rows(found)):
            found = _with_tied_cells(found, tied)
    found = found.with_weights(found.weights * (found.count / found.total(found.weights.sum())))
    return found.ranked_again() if needs_ranking else found
