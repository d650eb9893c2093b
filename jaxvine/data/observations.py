"""The one type for data that estimators see: validated, weighted, in float64, on the host."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxvine.data.cells import Cells
from jaxvine.data.censoring import CensoredPoints, with_sides
from jaxvine.data.column import Column
from jaxvine.data.gaps import FEWEST_ROWS
from jaxvine.data.matching import Names
from jaxvine.data.ranks import are_ranks, rank_cells


@dataclass(frozen=True, eq=False)
class Observations:
    """The rows that this process holds, as copula data or on the scale of the data.

    Attributes:
        values: Shape `(rows, dim)`, with NaN for a gap. Copula data lie inside (0, 1), and in a
            discrete column they are the middles of the cells.
        weights: With mean 1 over the rows of all processes. Only a series keeps rows of weight 0,
            as the past of later ones, and they do not count.
        names: The names of the columns.
        distributed: Whether other processes hold further rows.
        cells: The ends of the cells, if a column of copula data is discrete.
        known_logits: The `logits`, where a margin gave them beyond the precision of `values`.
        covariates: What a model is conditional on, row by row.
        tied: The columns that came as points, and have cells because of their heavy ties.
        columns: On the scale of the data, each variable as its margin sees it; otherwise empty.
        covariate_names: The names of the columns of `covariates`.
        origins: If incomplete rows stand several times, each filled by draws, the original of each.
        is_vector: Whether the model is a margin, which takes its one column as a vector.
    """

    values: np.ndarray
    weights: np.ndarray
    names: Names = None
    distributed: bool = False
    cells: Cells | None = None
    known_logits: np.ndarray | None = None
    covariates: tuple[np.ndarray, ...] = ()
    tied: tuple[int, ...] = ()
    columns: Sequence[Column] = ()
    covariate_names: Names = None
    origins: np.ndarray | None = None
    is_vector: bool = False

    @classmethod
    def of_columns(
        cls,
        columns: Sequence[Column],
        names: Names = None,
        covariates: tuple[np.ndarray, ...] = (),
        covariate_names: Names = None,
    ) -> "Observations":
        """A table on the scale of the data."""
        values, weights = np.stack([column.x for column in columns], 1), columns[0].weights
        table = cls(values, weights, names, covariates=covariates, covariate_names=covariate_names)
        return replace(table, columns=columns)

    @classmethod
    def of_variable(cls, column: Column) -> "Observations":
        """The data of one margin."""
        return replace(cls.of_columns([column], None, column.covariates), is_vector=True)

    @property
    def is_raw(self) -> bool:
        """Whether they are on the scale of the data."""
        return bool(self.columns)

    @property
    def points(self) -> np.ndarray | Cells | CensoredPoints:
        """What a model's `log_prob` takes, with any bounds on the scale of the data."""
        if self.is_vector:
            return with_sides(self.columns[0].x, self.columns[0].sides, 1)
        if self.is_raw:
            return with_sides(self.values, self.sides, len(self.columns))
        return self.values if self.cells is None else self.cells

    @property
    def inputs(self) -> np.ndarray | Cells | CensoredPoints:
        """What a model's `log_prob_at` takes, where the points of a copula are logits."""
        return self.logits.T if self.cells is None and not self.is_raw else self.points

    @cached_property
    def gaps(self) -> np.ndarray | None:
        """Which `values` are missing, if any are."""
        return gaps if (gaps := np.isnan(self.values)).any() else None

    @cached_property
    def logits(self) -> np.ndarray:
        """Shape `(dim, rows)`; with `cells`, `(dim, 2, rows)` for the upper and lower ends.

        A gap holds 0, so that formulas may run over all rows; its results mean nothing.
        """
        if self.known_logits is not None:
            return self.known_logits
        u = self.values if self.cells is None else np.stack(self.ends, 1)
        if self.gaps is not None:
            u = np.where(self.gaps if self.cells is None else self.gaps[:, None], 0.5, u)
        with np.errstate(divide="ignore"):
            return np.ascontiguousarray((np.log(u) - np.log1p(-u)).T)

    def take(self, rows: np.ndarray) -> "Observations":
        """Some rows, which may repeat. Copula data keep their weights, and columns get mean 1."""
        given = tuple(x[rows] for x in self.covariates)
        if self.is_raw:
            part = self.with_columns([column.take(rows) for column in self.columns])
            return replace(part, covariates=given, origins=None)
        cells = None if self.cells is None else self.cells[rows]
        logits = None if self.known_logits is None else self.known_logits[..., rows]
        values, weights = self.values[rows], self.weights[rows]
        return Observations(values, weights, self.names, False, cells, logits, given)

    def of_variables(self, variables: Sequence[int]) -> "Observations":
        """Some of the columns of copula data."""
        names = self.names and tuple(self.names[j] for j in variables)
        cells, logits, own = None, self.logits[list(variables)], list(variables)
        if any(discrete := [self.discrete[j] for j in variables]):
            sides = None if self.sides is None else self.sides[:, own]
            upper, lower = (end[:, own] for end in self.ends)
            cells = Cells(upper, lower, tuple(discrete), names, sides)
        elif self.cells is not None:
            logits = np.ascontiguousarray(logits[:, 0])
        return Observations(self.values[:, own], self.weights, names, False, cells, logits)

    def with_columns(self, columns: Sequence[Column]) -> "Observations":
        """The same table, with other values, weights or bounds in its `columns`."""
        values, weights = np.stack([column.x for column in columns], 1), columns[0].weights
        return replace(self, values=values, weights=weights, columns=columns)

    def with_weights(self, weights: np.ndarray) -> "Observations":
        """The same rows with other weights."""
        columns = [column._replace(weights=weights) for column in self.columns]
        return replace(self, weights=weights, columns=columns)

    def with_values(self, values: np.ndarray) -> "Observations":
        """Other points, with the same weights and covariates."""
        if not self.is_raw:
            return replace(self, values=values, cells=None, known_logits=None)
        pairs = zip(self.columns, values.reshape(len(self.weights), -1).T, strict=True)
        return self.with_columns([column._replace(x=x) for column, x in pairs])

    def for_margin(self, j: int) -> Column:
        """What a margin is fitted to: no gaps, and no value repeated only because its row is."""
        column = self.columns[j]
        if self.origins is None:
            return column.present()
        pairs = np.stack([self.origins, column.x], 1)
        _, first, group = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
        return column._replace(weights=np.bincount(group, column.weights)[group]).take(first)

    def resampled(self, rows: np.ndarray) -> "Observations":
        """A bootstrap sample, ranked again if these data are ranks."""
        part = self.take(rows)
        return part.ranked_again() if self.are_ranks else part

    @property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The upper and the lower ends of the cells; those of a point are equal."""
        if self.cells is None:
            return self.values, self.values
        return self.cells.upper, self.cells.lower

    @cached_property
    def sides(self) -> np.ndarray | None:
        """If any value is censored, the side of each; see `data.censoring`."""
        if any(column.sides is not None for column in self.columns):
            exact = np.zeros(len(self.weights), np.int8)
            return np.stack([exact if c.sides is None else c.sides for c in self.columns], 1)
        if self.cells is None or self.cells.sides is None:
            return None
        sides = np.where(np.isnan(self.values), 0, self.cells.sides)
        return sides if sides.any() else None

    @property
    def discrete(self) -> tuple[bool, ...]:
        """Which columns have cells."""
        return (False,) * self.values.shape[1] if self.cells is None else self.cells.discrete

    @cached_property
    def constants(self) -> frozenset[int]:
        """The columns whose only cell is the whole unit interval."""
        upper, lower = self.ends
        is_whole = () if self.cells is None else ~(upper - lower < 1).any(0)
        return frozenset(np.flatnonzero(is_whole).tolist())

    @property
    def censored_columns(self) -> list[int]:
        """The columns that have a bound."""
        return [] if self.sides is None else np.flatnonzero(self.sides.any(0)).tolist()

    def with_ends(self, upper: np.ndarray, lower: np.ndarray) -> "Observations":
        """Other `ends`, with the same weights and covariates."""
        cells = None if self.cells is None else replace(self.cells, upper=upper, lower=lower)
        return replace(self, values=(upper + lower) / 2, cells=cells, known_logits=None)

    def ranked_again(self, *, weighted: bool = False) -> "Observations":
        """The ranks of these rows; a step of the cdf, or a censored value, is one again."""
        weights, (upper, lower) = self.weights if weighted else np.ones(len(self.values)), self.ends
        columns = [rank_cells(*ends, weights) for ends in zip(upper.T, lower.T, strict=True)]
        return self.with_ends(*np.stack(columns, -1))

    @cached_property
    def count(self) -> int:
        """The number of rows in all processes."""
        return round(float(self.total(np.float64(np.count_nonzero(self.weights)))))

    @property
    def is_plain(self) -> bool:
        """Whether all values are points, as the fused derivatives of a vine need them."""
        return self.cells is None and self.gaps is None

    def suffice(self, rows: int | np.ndarray) -> bool | np.ndarray:
        """Whether an edge that gaps leave with this many rows can be estimated."""
        return rows >= min(FEWEST_ROWS, self.count)

    @cached_property
    def uneven_weights(self) -> np.ndarray | None:
        """The weights, unless all that count are 1."""
        deviation = np.abs(self.weights - 1).max(where=self.weights > 0, initial=0)
        return self.weights if self.total(deviation) > 1e-12 else None

    @cached_property
    def are_ranks(self) -> bool:
        """Whether the margins were estimated by ranks; across processes it cannot be told."""
        if self.cells is None:
            return not (self.distributed or self.is_raw) and are_ranks(self.values)
        discrete = np.array(self.cells.discrete)
        if not discrete.all():
            return are_ranks(self.values[:, ~discrete])
        ranks = self.ranked_again().values
        return np.allclose(ranks, self.values, rtol=0, atol=1e-9, equal_nan=True)

    def total(self, local: float | np.ndarray) -> Any:
        """The sum of a value over the processes."""
        if not self.distributed:
            return local
        from jax.experimental.multihost_utils import process_allgather

        with jax.enable_x64():
            return np.asarray(process_allgather(np.asarray(local, np.float64))).sum(0)
