"""From the rows that a user passes to validated `Observations`."""

import dataclasses
from collections.abc import Container, Iterator
from contextlib import contextmanager
from typing import Any, Literal

import jax
import numpy as np

from jaxvine.data.arrays import is_traced, require_unit_interval
from jaxvine.data.cells import Cells
from jaxvine.data.censoring import Censored, censor, require_exact_values
from jaxvine.data.column import Column
from jaxvine.data.gaps import KEPT, Gaps, require_values
from jaxvine.data.matching import Names, aligned, column_label
from jaxvine.data.observations import Observations
from jaxvine.data.ranks import rank_cells
from jaxvine.data.tables import read_table
from jaxvine.data.ties import heavily_tied, require_light_ties, some_rows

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


def local_rows(values: Any, argument: str) -> np.ndarray:
    """The rows of an array that this process holds, in float64."""
    if is_traced(values):
        raise TypeError(f"{argument} is traced, but this function needs concrete values.")
    if getattr(values, "is_fully_addressable", True):
        return np.array(values, np.float64)
    shards = sorted(values.addressable_shards, key=lambda shard: shard.index[0].start or 0)
    if any(s.data.shape[1:] != values.shape[1:] for s in shards):
        raise ValueError(f"{argument} must be sharded by rows only; got {values.sharding}.")
    if values.is_fully_replicated:
        return np.array(shards[0].data, np.float64)
    rows = [np.asarray(shard.data, np.float64) for shard in shards if shard.replica_id == 0]
    return np.concatenate([np.zeros((0, *values.shape[1:])), *rows])


def all_rows(values: Any, argument: str) -> np.ndarray:
    """`local_rows`, for work that cannot be shared between processes."""
    rows = local_rows(values, argument)
    if rows.shape != values.shape:
        raise ValueError(
            f"{argument} is spread over processes, but all rows are needed in one. Only fit of a "
            "copula with method='mle' works across processes."
        )
    return rows


def checked_weights(weights: Any, rows: int) -> np.ndarray:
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


def require_missing(missing: Any, takes_gaps: bool = False) -> None:
    """Raise unless `missing` is a way with incomplete rows that the caller has."""
    if missing not in ("raise", "drop", *KEPT * takes_gaps):
        listed = "'raise', 'drop', 'pairwise' or 'impute'" if takes_gaps else "'raise' or 'drop'"
        advice = " Incomplete rows can be used to fit a vine or a JointDistribution."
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
    values: Any,
    names: Names,
    weights: Any,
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
    columns = [Column(x[rows, j], weight, None, label) for j, label in enumerate(labels)]
    if sides is not None:
        own = np.where(np.isnan(x), 0, sides.reshape(x.shape))[rows].T
        columns = [
            c._replace(sides=s if s.any() else None) for c, s in zip(columns, own, strict=True)
        ]
    for column in columns:
        require_exact_values(column.x, column.sides, column.label)
        if len(faults := rows[np.isinf(column.x)]):
            row = faults[0]
            raise ValueError(f"x must be finite, but {column.label} is infinite in row {row}.")
    return [c if j in constants else c.varying() for j, c in enumerate(columns)], rows


def read_points(
    data: Any, argument: str, names: Names, dim: int | None = None
) -> tuple[Any, Names, Cells | None]:
    """Copula data and their names. Cells give their middles, and themselves on the host."""
    if not isinstance(data, Cells):
        return *read_table(data, argument, names, dim), None
    cells = jax.tree.map(lambda x: local_rows(x, argument), data.matched(names, argument, dim))
    cells.require_mass(argument)
    lower = np.where(cells.discrete, cells.lower, cells.upper)
    for end in (cells.upper, lower):
        require_unit_interval(np.where(np.isnan(end), 0, end), cells.names, argument)
    kept = dataclasses.replace(cells, lower=lower) if any(cells.discrete) else None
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
    return dataclasses.replace(data, values=ends.mean(0), cells=cells, tied=tuple(tied))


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
    data: Any,
    argument: str,
    *,
    dim: int | None = None,
    names: Names = None,
    weights: Any = None,
    missing: Gaps = "raise",
    takes_gaps: bool = False,
    censored: Censored = None,
    across_processes: bool = False,
    minds_ties: bool = True,
    without_cells: str | None = None,
    covariates: tuple[np.ndarray, ...] = (),
) -> Observations:
    """Validate data for estimation. Rows of weight zero are dropped unread.

    Args:
        data: Copula data: an array, a table or `Cells`. `Observations` pass as they are.
        argument: How messages refer to them.
        dim: The number of columns that there must be.
        names: The model's names, to which a table's columns are matched.
        weights: A weight for each row.
        missing: What to do with incomplete rows.
        takes_gaps: Whether the caller can use them, and so offers `"pairwise"` and `"impute"`.
        censored: Flags of the values that are only bounds; see `data.censoring`.
        across_processes: Whether the caller can work with this process's rows alone.
        minds_ties: Whether heavily tied values become cells.
        without_cells: If the caller cannot use those, what the error of heavy ties advises.
        covariates: Validated covariates for all rows.

    Returns:
        The usable rows, with weights of mean 1.
    """
    if isinstance(data, Observations):
        return data
    weights = aligned(weights, data, "weights")
    if censored is not None:
        options: Any = {"dim": dim, "names": names, "weights": weights, "missing": missing}
        plain = observe(data, argument, takes_gaps=takes_gaps, minds_ties=False, **options)
        bounded = censor(data, censored, plain.names, dim, argument)
        found = observe(bounded, argument, takes_gaps=takes_gaps, **options)
        # Plain ranks have taken the bounds for exact values.
        return found.ranked_again() if plain.are_ranks else found
    values, names, cells = read_points(data, argument, names, dim)
    if values.ndim != 2 or not values.shape[1] or values.shape[1] != (dim or values.shape[1]):
        raise ValueError(f"{argument} must have shape (rows, {dim or 'dim'}); got {values.shape}.")
    u = local_rows(values, argument) if across_processes else all_rows(values, argument)
    with failing_together(distributed := len(u) != len(values)):
        weight = checked_weights(weights, len(u))
        if distributed and missing in KEPT:
            raise ValueError(f"missing={missing!r} needs all rows of {argument} in one process.")
        kept = usable_rows(u, weight, missing, argument, names, takes_gaps)
        u[~kept] = 0.5
        _require_interior(np.where(np.isnan(u), 0.5, u) if missing in KEPT else u, names, argument)
        raw = Observations(u, weight, names, cells=cells, covariates=covariates).take(kept)
        raw = dataclasses.replace(raw, distributed=distributed)
        if (is_constant := np.nanmax(raw.values, 0) == np.nanmin(raw.values, 0)).any():
            column = column_label(names, int(is_constant.argmax()))
            raise ValueError(f"{column} of {argument} is constant; leave it out.")
        advice = _ACROSS_PROCESSES if distributed else without_cells
        if minds_ties and advice:
            upper, lower = raw.ends
            require_light_ties(
                np.where(upper == lower, raw.values, np.nan), names, argument, advice
            )
        elif minds_ties and (tied := _tied_rows(raw)):
            raw = _with_tied_cells(raw, tied)
    return dataclasses.replace(
        raw, weights=raw.weights * (raw.count / raw.total(raw.weights.sum()))
    )
