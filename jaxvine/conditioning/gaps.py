"""The distribution of the gaps of each row given its observed part, under any copula.

On the normal scores `z` of the gaps, its density is proportional to `c(u) phi(z)`. The integral of
that is the copula density of the observed part. A Gaussian copula with the same correlations gives
each row a first proposal, and `numerics.importance` does the rest.

Rows are given by `ends`, the logits `(rows, dim, 2)` of upper and lower ends, with NaN for a gap.

A censored value may be treated as a gap that is confined to its cell; `is_bound` `(rows, dim)` says
which are. Then `Phi(z)` is its place in the cell, over which the integral takes the mean density.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from jaxvine.conditioning import normal_guess
from jaxvine.numerics import guided, importance
from jaxvine.numerics.masses import (
    between,
    bounded,
    log_mass,
    log_sum,
    logits_of_scores,
)
from jaxvine.numerics.t_mixture import COMPONENTS, TMixture
from jaxvine.reporting import progress_bar, warn

Rounding = Mapping[int, Callable[[np.ndarray, np.ndarray], np.ndarray]]
"""For each discrete column, a map from logits `(n,)` and their rows to their cells `(2, n)`."""

PILOT_DRAWS, _FEW_DRAWS = 2048, 8
_LARGEST_SCORE = 37.0
"""The normal tail beyond it, 6e-300, is close to the least that float64 holds."""
_POOR_ERROR, _POOR_MEMORY = 0.05, 0.3
"""A log density's standard error, and a chain's memory of its start, that give a warning."""
_MOST_LEVELS, _FAR_LOGIT = 40, 40.0
"""A discrete gap is summed over if this many cells cover the logits within that far of 0."""


class _Effort(NamedTuple):
    """The standard error of a log density, the nodes of a mean for each component, and the aim."""

    tolerance: float
    nodes: int
    aim: importance.Aim


_ON_POINTS, _ON_CELLS = (
    _Effort(0.002, 64, importance.THOROUGH),
    _Effort(0.01, 32, importance.Aim(0.4, 2)),
)
"""The density on cells costs up to a hundred times as much, and its steps slow convergence."""


class Incomplete(Protocol):
    """Incomplete `rows`, whose gaps get scores `(rows, n, slots)`. Methods take their places."""

    rows: np.ndarray

    def proposal(self) -> TMixture:
        """A first approximation to the distribution of the scores."""

    def logits(self, rows: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Whole rows `(rows, n, dim)`."""

    def log_target(
        self, rows: np.ndarray, scores: np.ndarray, as_points: bool = False
    ) -> np.ndarray:
        """`log(c(u) phi(z))`, `(rows, n)`. `as_points` takes each cell for its middle."""


class Nodes(NamedTuple):
    """Completions `(rows, n, dim)` of some `rows`, and the logs of the terms that they add up."""

    rows: np.ndarray
    logits: np.ndarray
    logs: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        """The probability of each, given its row."""
        return np.exp(self.logs - log_sum(self.logs, 1)[:, None])


class Groups(Protocol):
    """What a copula knows of its gaps, if some of its variables are labels that can be listed."""

    @property
    def is_label(self) -> np.ndarray: ...

    def listed(self, ends: np.ndarray, is_bound: np.ndarray, rows: np.ndarray) -> Iterator[Nodes]:
        """All completions of rows that lack nothing but labels."""

    def incomplete(self, ends: np.ndarray, is_bound: np.ndarray, rows: np.ndarray) -> Incomplete:
        """Any other rows, in an order of its own."""

    def spread(self, logits: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """The rows, with a uniform draw within its step for each label that is not rounded."""


class HostCopula(NamedTuple):
    """A copula as NumPy functions, which also get the row of each point.

    Attributes:
        log_density: At the ends `(n, dim, 2)` of cells.
        draw: The logits `(n, dim)` of draws, given a NumPy generator; `None` if it has none.
        rounding: The cells of the discrete columns.
        pilot: Like `draw`, but it may ignore those cells, which are costly. `groups` need none.
        has_uniform_margins: Whether a row with one observed value has the density 1.
        has_costly_cells: Whether it has cells, and is many times as fast at points in their place.
    """

    log_density: Callable[[np.ndarray, np.ndarray], np.ndarray]
    draw: Callable[[np.random.Generator, np.ndarray], np.ndarray] | None
    rounding: Rounding
    pilot: Callable[[np.random.Generator, np.ndarray], np.ndarray] | None
    has_uniform_margins: bool = True
    has_costly_cells: bool = False
    groups: Groups | None = None


def logits_of(scores: np.ndarray) -> np.ndarray:
    """The logits of normal scores, of which the far tail of a proposal is cut off."""
    return logits_of_scores(np.clip(scores, -_LARGEST_SCORE, _LARGEST_SCORE))


def middles_of(high: np.ndarray, low: np.ndarray) -> np.ndarray:
    """The logits of the middles of cells; a point stays as it is."""
    return np.where(high == low, high, between(bounded(low), bounded(high), np.zeros(())))


def log_normal(scores: np.ndarray, is_gap: np.ndarray) -> np.ndarray:
    """The normal log density of the scores `(rows, n, k)` of gaps; any others are 0."""
    return -(np.vecdot(scores, scores) + is_gap.sum(1, keepdims=True) * np.log(2 * np.pi)) / 2


def distinct_rows(owners: np.ndarray, logits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One of each kind among points, and which of those each point equals.

    Many points fall into the same cells, and cells are costly.
    """
    keys = np.ascontiguousarray(np.column_stack([owners, logits]))
    return np.unique(keys.view(f"V{keys[0].nbytes}").ravel(), True, True)[1:]


class _Rows:
    """The `Incomplete` rows of any copula, whose normal scores have this `correlation`."""

    def __init__(
        self,
        copula: HostCopula,
        correlation: np.ndarray,
        ends: np.ndarray,
        is_bound: np.ndarray,
        rows: np.ndarray,
    ) -> None:
        self.copula, self.rows, self.ends, self.is_bound = copula, rows, ends[rows], is_bound[rows]
        self.is_gap, self.correlation = np.isnan(self.ends[..., 0]) | self.is_bound, correlation

    def proposal(self) -> TMixture:
        return normal_guess.proposal(self.correlation, self.ends, self.is_gap, self.is_bound)

    def logits(self, rows: np.ndarray, scores: np.ndarray) -> np.ndarray:
        logits, is_gap = (
            np.repeat(self.ends[rows, :, None, 0], scores.shape[1], -1),
            self.is_gap[rows],
        )
        is_used = np.arange(scores.shape[-1]) < is_gap.sum(1, keepdims=True)
        logits[is_gap] = logits_of(scores.mT[is_used])
        is_bound = self.is_bound[rows]
        high, low = bounded(self.ends[rows][is_bound]).T[..., None]
        logits[is_bound] = between(low, high, logits[is_bound])
        return logits.mT

    def log_target(
        self, rows: np.ndarray, scores: np.ndarray, as_points: bool = False
    ) -> np.ndarray:
        count, logits = scores.shape[1], self.logits(rows, scores)
        lower = np.where(self.is_gap[rows, None], logits, self.ends[rows, None, :, 1])
        if as_points:
            middles = middles_of(*np.where(self.is_gap[rows, :, None], 0, self.ends[rows]).T).T
            logits = lower = np.where(self.is_gap[rows, None], logits, middles[:, None])
        ends = np.stack([logits, lower], -1).reshape(-1, logits.shape[-1], 2)
        owners, is_rounded = np.repeat(self.rows[rows], count), False
        for j, cell in () if as_points else self.copula.rounding.items():
            if len(places := np.flatnonzero(np.repeat(self.is_gap[rows, j], count))):
                ends[places, j], is_rounded = cell(ends[places, j, 0], owners[places]).T, True
        first, same = distinct_rows(owners, ends[..., 0]) if is_rounded else (slice(None),) * 2
        log_density = self.copula.log_density(ends[first], owners[first])[same]
        # A density that underflows must not turn the weights of its row into NaN.
        log_density = np.where(np.isfinite(log_density), log_density, -1e9)
        return log_density.reshape(-1, count) + log_normal(scores, self.is_gap[rows])


def _listed(
    copula: HostCopula, ends: np.ndarray, is_bound: np.ndarray, is_left: np.ndarray
) -> Iterator[Nodes]:
    """The completions of those rows that lack only labels, which are then no longer `is_left`."""
    if (groups := copula.groups) is not None:
        has_others = ((np.isnan(ends[..., 0]) | is_bound) & ~groups.is_label).any(1)
        rows, is_left[~has_others] = np.flatnonzero(is_left & ~has_others), False
        yield from groups.listed(ends, is_bound, rows)


def _incomplete(
    copula: HostCopula,
    ends: np.ndarray,
    is_bound: np.ndarray,
    is_left: np.ndarray,
    points: int = 1,
    progress: bool | None = False,
) -> Iterator[Incomplete]:
    """The rows that are left, in runs with similar numbers of gaps."""
    if not len(rows := np.flatnonzero(is_left)):
        return
    if copula.groups is not None:
        of_rows = copula.groups.incomplete
    elif copula.pilot is not None:
        owners = np.arange(PILOT_DRAWS) * len(ends) // PILOT_DRAWS
        pilot = copula.pilot(np.random.default_rng(0), owners)
        of_rows = partial(_Rows, copula, normal_guess.correlation_of(pilot))
    order = np.argsort((np.isnan(ends[..., 0]) | is_bound)[rows].sum(1), kind="stable")
    with progress_bar("Filling gaps", len(rows), "row", progress) as bar:
        for block in importance.blocks(rows[order], max(points, ends.shape[1], 16)):
            yield of_rows(ends, is_bound, block)
            bar.update(len(block))


def _guide(group: Incomplete) -> importance.RowLogDensity:
    return partial(group.log_target, as_points=True)


def draws(
    copula: HostCopula,
    ends: np.ndarray,
    is_bound: np.ndarray,
    generator: np.random.Generator,
    count: int,
    rough: bool = False,
    progress: bool | None = False,
) -> np.ndarray:
    """The logits `(count, rows, dim)` of the rows, with independent draws in gaps and bounds.

    `rough` allows approximate draws where discrete columns make the density costly.
    """
    aim = importance.QUICK if count <= _FEW_DRAWS else importance.THOROUGH
    aim = importance.AT_ONCE if rough and copula.has_costly_cells else aim
    is_gap = np.isnan(ends[..., 0])
    logits, memory = np.repeat(ends[None, ..., 0], count, 0), np.zeros(len(ends))
    if not count:
        return logits
    is_left = (is_gap | is_bound).any(1)
    if copula.draw and len(empty := np.flatnonzero(is_gap.all(1))):
        found, is_left[empty] = copula.draw(generator, np.tile(empty, count)), False
        logits[:, empty] = found.reshape(count, len(empty), -1)
    incomplete = np.flatnonzero(is_left)
    for nodes in _listed(copula, ends, is_bound, is_left):
        picks = importance.resampled(nodes.weights, generator.random((len(nodes.rows), count)))
        logits[:, nodes.rows] = nodes.logits[np.arange(len(picks)), picks.T]
    for group in _incomplete(copula, ends, is_bound, is_left, count, progress):
        arguments = group.proposal(), generator, count, aim
        if copula.has_costly_cells and count <= _FEW_DRAWS:
            scores, kept = guided.sample(group.log_target, _guide(group), *arguments)
        else:
            scores, kept = importance.sample(group.log_target, *arguments)
        logits[:, group.rows] = group.logits(np.arange(len(scores)), scores).swapaxes(0, 1)
        memory[group.rows] = kept.mean(1)
    _warn_if_poorly_mixed(memory, len(incomplete), count)
    if copula.groups is None:
        return logits
    return np.where(is_gap, copula.groups.spread(logits, generator), logits)


def _warn_if_poorly_mixed(memory: np.ndarray, rows: int, count: int) -> None:
    """A single chain may stand still by chance, so a few among many are no sign of a fault."""
    poor = np.flatnonzero(memory > _POOR_MEMORY)
    if len(poor) * count >= max(10, 0.05 * rows * (count < 20) * count):
        warn(
            f"The draws for {len(poor)} of {rows} incomplete rows, such as row {poor[0]}, are "
            "poorly mixed, so they may be biased and too alike. That happens where many strongly "
            "dependent values are missing together, or the observed ones contradict the model."
        )


def _effort(copula: HostCopula) -> _Effort:
    return _ON_CELLS if copula.rounding else _ON_POINTS


def _summed(
    copula: HostCopula, ends: np.ndarray, rows: np.ndarray, column: int
) -> tuple[np.ndarray, np.ndarray]:
    """`log sum_A |A| c(A, rest)` over the cells of a row's only gap, and the rows that have few."""
    cells, logits = list[np.ndarray](), np.full(len(rows), -_FAR_LOGIT)
    while len(cells) < _MOST_LEVELS and (is_open := logits < _FAR_LOGIT).any():
        cell = np.full((2, len(rows)), np.nan)
        cell[:, is_open] = copula.rounding[column](logits[is_open], rows[is_open])
        # A point ends the walk with NaN: the column is not discrete throughout.
        # Otherwise it goes on just above this cell's upper end.
        after = np.where(cell[0] > cell[1], cell[0] + 1e-9, np.nan)
        cells, logits = [*cells, cell], np.where(is_open, after, logits)
    is_whole = logits >= _FAR_LOGIT
    rows, (upper, lower) = rows[is_whole], np.stack(cells, -1)[:, is_whole]
    is_cell = ~np.isnan(upper)
    owners, terms = rows[np.nonzero(is_cell)[0]], np.full(upper.shape, -np.inf)
    points = ends[owners]
    points[:, column] = np.stack([upper[is_cell], lower[is_cell]], -1)
    terms[is_cell] = log_mass(*bounded(points[:, column].T)) + copula.log_density(points, owners)
    return np.logaddexp.reduce(terms, 1), rows


def log_marginal(
    copula: HostCopula, ends: np.ndarray, is_bound: np.ndarray, rough: bool = False
) -> np.ndarray:
    """The log copula density of the observed part of each row.

    If it is `rough`, each row aims only at the error from which there would be a warning.
    """
    tolerance, _, aim = _Effort(_POOR_ERROR, 0, importance.QUICK) if rough else _effort(copula)
    observed, logs, errors = (~np.isnan(ends[..., 0])).sum(1), *np.zeros((2, len(ends)))
    has_bound = is_bound.any(1)
    if len(complete := np.flatnonzero((observed == ends.shape[1]) & ~has_bound)):
        logs[complete] = copula.log_density(ends[complete], complete)
    is_left = (observed > int(copula.has_uniform_margins)) & (
        (observed < ends.shape[1]) | has_bound
    )
    for nodes in _listed(copula, ends, is_bound, is_left):
        logs[nodes.rows] = log_sum(nodes.logs, 1)
    for j in copula.rounding:
        is_only_gap = is_left & np.isnan(ends[:, j, 0]) & (observed == ends.shape[1] - 1)
        for block in importance.blocks(np.flatnonzero(is_only_gap & ~has_bound), _MOST_LEVELS):
            sums, rows = _summed(copula, ends, block, j)
            logs[rows], is_left[rows] = sums, False
    for group in _incomplete(copula, ends, is_bound, is_left):
        left, proposal = np.arange(len(group.rows)), group.proposal()
        if rough and copula.has_costly_cells:
            is_done = np.zeros(len(left), bool)
            for rows, sample in _nodes(_guide(group), proposal, _ON_CELLS):
                logs[group.rows[rows]], is_done[rows] = guided.log_integrals(
                    group.log_target, rows, sample
                )
            left = left[~is_done]
        log_target = guided.of_some(group.log_target, left)
        found = importance.log_integrals(log_target, proposal.take(left), tolerance, aim)
        logs[group.rows[left]], errors[group.rows[left]] = found
    if not rough and len(poor := np.flatnonzero(errors > _POOR_ERROR)):
        warn(
            f"In {len(poor)} of {len(ends)} rows the integral over unseen values is imprecise: the "
            f"log density of row {errors.argmax()} has a standard error of {errors.max():.2f}."
        )
    return logs


def quadrature(
    copula: HostCopula, ends: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For conditional means: rows with gaps, the logits `(rows, n, dim)` of nodes, and weights."""
    is_left, is_bound = np.isnan(ends[..., 0]).any(1), np.zeros(ends.shape[:2], bool)
    for nodes in _listed(copula, ends, is_bound, is_left):
        yield nodes.rows, nodes.logits, nodes.weights
    for group in _incomplete(copula, ends, is_bound, is_left, progress=None):
        left, proposal = np.arange(len(group.rows)), group.proposal()
        if copula.has_costly_cells:
            is_done = np.zeros(len(left), bool)
            for rows, sample in _nodes(_guide(group), proposal, _effort(copula)):
                weights, is_done[rows] = guided.corrected(group.log_target, rows, sample)
                if (own := is_done[rows]).any():
                    yield (
                        group.rows[rows[own]],
                        group.logits(rows[own], sample.points[own]),
                        weights[own],
                    )
            left = left[~is_done]
        log_target = guided.of_some(group.log_target, left)
        for rows, sample in _nodes(log_target, proposal.take(left), _effort(copula)):
            yield group.rows[left[rows]], group.logits(left[rows], sample.points), sample.weights


def _nodes(
    log_target: importance.RowLogDensity, proposal: TMixture, effort: _Effort
) -> Iterator[tuple[np.ndarray, importance.Weighted]]:
    """Runs of rows, with their nodes. A proposal that fits poorly gets four times as many."""
    mixture, efficiency, *_ = importance.adapt(log_target, proposal, effort.aim)
    needed = effort.nodes * np.where(efficiency > 0.4, 1, 4)
    for count in np.unique(needed).tolist():
        for rows in importance.blocks(np.flatnonzero(needed == count), COMPONENTS * count):
            yield rows, importance.weighted(log_target, mixture, rows, count, range(20, 21))
