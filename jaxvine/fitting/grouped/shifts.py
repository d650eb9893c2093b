"""Estimating how labels move and stretch the other variables; see `models.grouped.shifts`.

Three steps take turns. The links carry the scores to the scale on which effects add up. There each
term is fitted to what the others leave, which is backfitting. Then the links follow from the new
effects. A cell, a bound or a gap counts by the moments of the normal distribution within it.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import log_ndtr, softmax

from jaxvine.data.observations import Observations
from jaxvine.fitting.grouped.design import GAP, Design, LabelledRows, looked_up
from jaxvine.fitting.grouped.links import link_of, linked
from jaxvine.fitting.grouped.shrinkage import limited, shrunken, whitening
from jaxvine.models.grouped.effects import Effects, Term
from jaxvine.models.grouped.labels import Label, combinations
from jaxvine.models.grouped.shifts import Shifts
from jaxvine.numerics.masses import normal_scores

TURNS = 12
"""Groups that do not overlap would move apart without end, so their number is fixed."""
_FAR_SCORE, _NARROW = 40.0, 1e-3
_LEAST_LOG_SCALE = -5.0
_MOST_COMBINATIONS, _MOST_SAMPLED_LEVELS = 2**13, 32
_NODES, _NODE_WEIGHTS = np.linspace(-2.4, 2.4, 7), softmax(-(np.linspace(-2.4, 2.4, 7) ** 2) / 2)
"""A quadrature for the standard normal distribution."""
_PRIOR_ROWS = 2.0
"""So many rows of unit variance join those of each level, whose own variance may be 0."""


def _moments_within(high: np.ndarray, low: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of a standard normal between limits."""
    mean, variance, is_cell = (high + low) / 2, np.zeros(high.shape), high - low > _NARROW
    sign = np.where(mean[is_cell] > 0, -1, 1)  # in the lower tail nothing cancels
    a, b = np.sort([sign * low[is_cell], sign * high[is_cell]], 0)
    log_mass = log_ndtr(b) + np.log(-np.expm1(log_ndtr(a) - log_ndtr(b)))
    at_a, at_b = (np.exp(-(x**2 + np.log(2 * np.pi)) / 2 - log_mass) for x in (a, b))
    mean[is_cell] = sign * (at_a - at_b)
    variance[is_cell] = np.clip(1 + a * at_a - b * at_b - (at_a - at_b) ** 2, 0, 1)
    return mean, variance


class _Additive:
    """Effects on the way: an intercept, and for each term its design and its flat table."""

    def __init__(self, rows: LabelledRows, width: int) -> None:
        self.rows, self.intercept = rows, np.zeros(width)
        self.designs, self.tables = dict[Term, Design](), dict[Term, np.ndarray]()
        self.kept = dict[Term, np.ndarray]()

    def add(self, term: Term) -> None:
        self.designs[term] = design = Design(self.rows, term)
        self.tables[term] = np.zeros((len(design.totals), len(self.intercept)))

    def fitted(self, rows: LabelledRows | None = None) -> np.ndarray:
        """The sum of the effects in each of the rows, or in each of some others."""
        total = np.tile(self.intercept, (len((rows or self.rows).weights), 1))
        for term, table in self.tables.items():
            total += looked_up(table, rows.cells(term) if rows else self.designs[term].cells)
        return total

    def move(
        self,
        term: Term,
        step: np.ndarray,
        noise: tuple[np.ndarray, np.ndarray],
        lack: np.ndarray | None = None,
    ) -> np.ndarray:
        """Go to the shrunken form of the table plus `step`, and give the change in each row.

        If the `lack` of each level's mean is known, shrinkage is limited so that it is made up.
        """
        design, old = self.designs[term], self.tables[term]
        centre = design.totals @ (old + step) / max(design.totals.sum(), 1e-300)
        means = (old + step - centre) * (design.totals > 0)[:, None]
        found = shrunken(means, design.counts, noise)
        if lack is not None:
            found = limited(means + lack, design.counts, *found)
        (self.tables[term], self.kept[term]), self.intercept = found, self.intercept + centre
        return looked_up(self.tables[term] - old, design.cells) + centre

    @property
    def degrees_of_freedom(self) -> float:
        """Those of the effects on one variable."""
        return sum(k.sum() * (1 - 1 / max(int(np.count_nonzero(k)), 1)) for k in self.kept.values())

    def effects(self, dim: int, variables: Sequence[int]) -> Effects:
        def widened(table: np.ndarray) -> np.ndarray:
            whole = np.zeros((*table.shape[:-1], dim))
            whole[..., variables] = table
            return whole

        tables = (widened(self.tables[t]).reshape(*d.shape, dim) for t, d in self.designs.items())
        return Effects(widened(self.intercept), tuple(self.designs), tuple(tables))


class ShiftFit:
    """The effects on some `variables` of copula data, to which terms can be added on the way.

    Attributes:
        residuals: The expected difference between each value of a link and its location.
        squares: The expected square of that, in units of its scale.
    """

    def __init__(
        self,
        rows: LabelledRows,
        data: Observations,
        variables: Sequence[int],
        population: LabelledRows | None = None,
    ) -> None:
        self.rows, self.dim, self.variables = rows, data.values.shape[1], list(variables)
        self._population = population
        ends = data.logits[self.variables].reshape(len(variables), -1, len(rows.weights))
        scores = normal_scores(ends).clip(-_FAR_SCORE, _FAR_SCORE).T
        is_gap = np.isnan(data.values[:, self.variables])
        self._high = np.where(is_gap, _FAR_SCORE, scores[:, 0])
        self._low = np.where(is_gap, -_FAR_SCORE, scores[:, -1])
        self.loc, self.log_scale = _Additive(rows, len(variables)), _Additive(rows, len(variables))
        self._links = Shifts.none(self.dim).links
        self._expect(self.loc.fitted(), self.log_scale.fitted())

    def _expect(self, loc: np.ndarray, log_scale: np.ndarray) -> None:
        links, self._scale = self._links[self.variables], np.exp(log_scale)
        ends = (np.array(list(map(linked, links, z.T))).T for z in (self._high, self._low))
        mean, self._variance = _moments_within(*((end - loc) / self._scale for end in ends))
        self.residuals, self.squares = mean * self._scale, mean**2 + self._variance

        def scores(h: np.ndarray) -> np.ndarray:
            return np.array(
                [np.interp(own, *link[1::-1]) for own, link in zip(h.T, links, strict=True)]
            ).T

        nodes = np.array([scores(loc + self._scale * node) for node in _NODES])
        self._slope = np.tensordot(_NODE_WEIGHTS * _NODES, nodes, 1) / self._scale + 1e-9
        excess = scores(loc + self.residuals) - np.tensordot(_NODE_WEIGHTS, nodes, 1)
        self._excess, self._first_residuals = excess * (1 - self._variance), self.residuals

    def fit_locations(self) -> None:
        """Newton's step for each term, in which a cell holds only part of a row's information."""
        information, weights = 1 - self._variance, self.rows.weights
        usual = np.maximum(weights @ information / weights.sum(), 1e-3)
        for term, design in self.loc.designs.items():
            step = design.means(self.residuals) / np.maximum(design.means(information), usual / 4)
            within = (self.residuals - information * looked_up(step, design.cells)) / usual
            levels = np.count_nonzero(design.totals)
            within *= np.sqrt(weights.sum() / max(weights.sum() - levels, 1))
            lack = self._lack(term) if len(term) == 1 else None
            change = self.loc.move(term, step.clip(-3, 3), whitening(within, weights), lack)
            self.residuals = self.residuals - information * change
        # A new row lies further from its estimated location than a fitted one does.
        leverage = min(self.loc.degrees_of_freedom / weights.sum(), 0.8)
        squares = (self.residuals / self._scale) ** 2
        self.squares = squares * (1 + leverage) / (1 - leverage) + self._variance

    def _lack(self, term: Term) -> np.ndarray:
        """What each level's location needs besides, for the model to have its mean normal score.

        The level's own values may not be normal, and the model has smoothed how the levels of the
        other labels mix in it.
        """
        design = self.loc.designs[term]
        lack = design.means(self._excess) / (design.means(self._slope) + 1e-9)
        lack = (lack - design.means(self._first_residuals)).clip(-0.5, 0.5)
        if (population := self._population) is not None:
            lack += design.means(self.loc.fitted())
            lack -= Design(population, term).means(self.loc.fitted(population))
        return lack * (design.totals > 0)[:, None]

    def _fit_scales(self) -> None:
        squares, weights = self.squares, self.rows.weights / self.rows.weights.sum()
        information = np.clip(weights @ (1 - self._variance) ** 2, 0.3, 1)
        common = np.maximum(weights @ squares, 1e-2)
        self.log_scale.intercept += np.log(common) / 2 / information
        squares = squares / common
        for term, design in self.log_scale.designs.items():
            own = design.counts[:, None] / (design.counts[:, None] + _PRIOR_ROWS)
            step = np.log1p(own * (design.means(squares) - 1)) / 2 / information
            noise = whitening((squares - 1) / 2 / information, weights)
            squares = squares / np.exp(2 * information * self.log_scale.move(term, step, noise))

    def turn(self, times: int) -> None:
        """Fit the effects, scale them to an overall variance of 1, and find the links."""
        weights = self.rows.weights / self.rows.weights.sum()
        for _ in range(times):
            self.fit_locations()
            self._fit_scales()
            loc, log_scale = self.loc.fitted(), self.log_scale.fitted()
            mean = weights @ loc
            deviation = np.sqrt(weights @ ((loc - mean) ** 2 + np.exp(2 * log_scale)))
            self.loc.intercept = (self.loc.intercept - mean) / deviation
            for table in self.loc.tables.values():
                table /= deviation
            change = np.maximum(-np.log(deviation), _LEAST_LOG_SCALE - log_scale.min(0))
            self.log_scale.intercept += change
            loc, log_scale = (loc - mean) / deviation, log_scale + change
            for k, j in enumerate(self.variables):
                self._links[j] = link_of(loc[:, k], log_scale[:, k], weights)
            self._expect(loc, log_scale)


def _population(labels: Sequence[Label], rows: LabelledRows) -> LabelledRows | None:
    """The combinations of the labels with their probabilities, or a sample that has enough."""
    free = np.full((1, max(rows.codes) + 1), np.inf)
    codes, logs, is_whole = combinations(labels, free, -free, _MOST_COMBINATIONS)
    is_thin = not is_whole and max(label.size for label in labels) > _MOST_SAMPLED_LEVELS
    if is_thin or any(GAP in rows.codes[j] for j in codes):
        return None
    return LabelledRows(
        {j: np.asarray(own[0]) for j, own in codes.items()}, rows.shares, *np.exp([logs[0]] * 2)
    )


def fit_shifts(
    labels: Sequence[Label],
    rows: LabelledRows,
    data: Observations,
    variables: Sequence[int],
    loc: Sequence[Term],
    log_scale: Sequence[Term],
) -> tuple[Shifts, float]:
    """The effects with these terms, and their degrees of freedom."""
    if not variables:
        return Shifts.none(data.values.shape[1]), 0.0
    fit = ShiftFit(rows, data, variables, _population(labels, rows) if loc[1:] else None)
    for part, terms in (fit.loc, loc), (fit.log_scale, log_scale):
        for term in terms:
            part.add(term)
    fit.turn(TURNS)
    parts = fit.loc, fit.log_scale
    effects = (part.effects(fit.dim, variables) for part in parts)
    size = len(variables) * sum(part.degrees_of_freedom for part in parts)
    return Shifts(tuple(variables), fit._links, *effects), size
