"""Raw data as the estimators of margins see them: validated, weighted, in float64."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxvine.data.product_limit import product_limit

Bounds = tuple[float | None, float | None]


class Column(NamedTuple):
    """The values of one variable.

    Attributes:
        x: Finite. Only a column of `Observations` may be constant or have gaps, which are NaN.
        weights: Positive, with mean 1.
        bounds: The ends of the support, if the user has stated them.
        label: How messages refer to it.
        evident: Ends of the support that are not stated, but follow from the kind of variable.
        sides: If some values are censored, the side of each; see `data.censoring`.
        covariates: What its margin is conditional on, row by row.
    """

    x: np.ndarray
    weights: np.ndarray
    bounds: tuple[float, float] | None = None
    label: str = "x"
    evident: tuple[float, float] | None = None
    sides: np.ndarray | None = None
    covariates: tuple[np.ndarray, ...] = ()

    def take(self, rows: np.ndarray | slice) -> "Column":
        """Some of the rows, with weights of mean 1 again."""
        return self._replace(
            x=self.x[rows],
            weights=self.weights[rows] / self.weights[rows].mean(),
            sides=None if self.sides is None or not self.sides[rows].any() else self.sides[rows],
            covariates=tuple(x[rows] for x in self.covariates),
        )

    def present(self) -> "Column":
        """The rows that are no gap."""
        return self.take(~gaps) if (gaps := np.isnan(self.x)).any() else self

    @property
    def is_constant(self) -> bool:
        return not np.ptp(self.present().x)

    def varying(self) -> "Column":
        """The same column, or an error if it is constant."""
        if self.is_constant:
            raise ValueError(f"{self.label} is constant, so it has no distribution to estimate.")
        return self

    def exact(self) -> "Column":
        """The rows that are not censored."""
        return self if self.sides is None else self.take(self.sides == 0)

    def exact_weight(self) -> float:
        """The weight of the exact rows: how often a change of units enters the log-likelihood."""
        return np.sum(self.weights, where=True if self.sides is None else self.sides == 0)

    def redistributed(self) -> "Column":
        """Without censoring: each bound has given its weight to the values beyond it.

        That is the product-limit estimate. A bound beyond all of them keeps it.
        """
        if self.sides is None:
            return self
        estimate = product_limit(self.x, self.weights, self.sides)
        level = estimate.low.clip(max=len(estimate.levels) - 1)
        is_kept = (estimate.high == estimate.low + 1) & (self.x == estimate.levels[level])
        own = np.bincount(level[is_kept], self.weights[is_kept])
        weights = self.weights * (np.diff(estimate.cdf) / own)[level]
        return self._replace(weights=weights, sides=None).take(is_kept)

    def quantile(self, p: float | Sequence[float] | np.ndarray) -> np.ndarray:
        return np.quantile(self.x, p, weights=self.weights, method="inverted_cdf")

    def distinct(self) -> "Column":
        """Each value once."""
        levels = np.unique(self.x)
        return self._replace(x=levels, weights=np.ones(len(levels)), sides=None, covariates=())

    def unrounded(self, step: float, limits: Sequence[ArrayLike] = (-np.inf, np.inf)) -> "Column":
        """Each value's rows, spread evenly over the numbers within `limits` that round to it."""
        order = np.argsort(self.x, kind="stable")
        _, starts, counts = np.unique(self.x[order], return_index=True, return_counts=True)
        fractions, within_tie = np.empty(len(order)), np.arange(len(order)) - starts.repeat(counts)
        fractions[order] = (within_tie + 0.5) / counts.repeat(counts)
        low, high = (np.clip(self.x + side * step / 2, limits[0], limits[1]) for side in (-1, 1))
        return self._replace(x=low + fractions * (high - low), bounds=None, evident=None)

    def mean(self) -> float:
        return np.average(self.x, weights=self.weights)

    def deviation(self) -> float:
        """The standard deviation, also of values whose squares would underflow or overflow."""
        distances = self.x - self.mean()
        unit = 2.0 ** np.frexp(np.abs(distances).max())[1]
        return unit * np.sqrt(np.average((distances / unit) ** 2, weights=self.weights))

    def spread(self) -> float:
        """A standard deviation that outliers do not inflate."""
        deviation = self.deviation()
        # The quartiles of a normal distribution are 1.349 deviations apart.
        return min(deviation, np.ptp(self.quantile([0.25, 0.75])) / 1.349) or deviation

    def support(self) -> tuple[float, float]:
        """The stated bounds; else those of amounts or of shares, if the values show them."""
        if (known := self.bounds or self.evident) is not None:
            return known
        if self.sides is not None:  # the truth behind a bound may lie beyond what the rest show
            lower, upper = self.exact().support()
            is_below = np.any(np.where(self.sides < 0, self.x <= lower, self.x < lower))
            is_above = np.any(np.where(self.sides > 0, self.x >= upper, self.x > upper))
            return -np.inf if is_below else lower, np.inf if is_above else upper
        low, high = self.x.min(), self.x.max()
        lower = 0.0 if low >= 0 and self._stops_at(0.0) else -np.inf
        if high <= 0:
            return lower, 0.0 if self._stops_at(0.0) else np.inf
        is_share = low >= 0 and high <= 1 and self._stops_at(1.0)
        if not is_share and low > 0 and high <= 1:  # p-values crowd against 1 on the log scale
            logs = self._replace(x=np.log(self.x))
            is_share = logs.spread() > 3 and logs._stops_at(0.0)
        return (0.0, 1.0) if is_share else (lower, np.inf)

    def _stops_at(self, bound: float) -> bool:
        """Whether, without this bound, some values would probably have crossed it.

        They tie on it, or crowd against it, or several lie further from the median on its
        other side. A normal tail with 12 rows in its last half deviation has 3 more beyond.
        """
        distances, median = np.abs(self.x - bound), abs(self.quantile(0.5) - bound)
        is_crowded = np.sum(distances < self.spread() / 2) >= 12
        is_lopsided = np.sum(distances > 2 * median) >= 7 and distances.min() < 0.75 * median
        return bool(np.sum(distances == 0) > 1 or is_crowded or is_lopsided)

    def frequencies(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The distinct values, the weight of each, and which of them each row has."""
        levels, group = np.unique(self.x, return_inverse=True)
        return levels, np.bincount(group, self.weights), group

    def require(self, valid: np.ndarray, family: type, kind: str) -> None:
        """Raise unless every value is `valid` for the family."""
        if len(faults := self.x[~valid]):
            raise ValueError(f"{family.__name__} needs {kind}, but {self.label} has {faults[0]:g}.")

    def bounded(self, bounds: Bounds | None) -> "Column":
        """The column with stated bounds, of which `None` means no bound."""
        if bounds is None:
            return self
        try:
            first, last = bounds
            lower = -np.inf if first is None else float(first)
            upper = np.inf if last is None else float(last)
        except (TypeError, ValueError):
            raise ValueError(
                f"The bounds of {self.label} must be a pair such as (0, None); got {bounds!r}."
            ) from None
        least, most = np.nanmin(self.x), np.nanmax(self.x)
        if not lower <= least <= most <= upper:
            raise ValueError(
                f"The bounds of {self.label} are {bounds}, but its values run from "
                f"{least:g} to {most:g}."
            )
        return self._replace(bounds=(lower, upper))
