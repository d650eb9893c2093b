"""Incomplete rows under a grouped vine, on the host; see `conditioning.gaps`.

The combinations that a row's missing labels can have are listed. If it has no other gap, they are
all that there is to sum over. Otherwise a normal approximation gives each a probability, and a mean
for the residuals of the gaps. One coordinate of the proposal then picks a combination, and the
others are measured from its mean, so that the target has one mode however far apart the groups lie.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import ndtr

from jaxvine.conditioning import gaps, normal_guess
from jaxvine.conditioning.events import mask
from jaxvine.conditioning.gaps import HostCopula, Rounding
from jaxvine.conditioning.imputation import of_rows
from jaxvine.models.grouped import base
from jaxvine.models.grouped.base import AbstractGrouped
from jaxvine.models.grouped.labels import Combinations, combinations
from jaxvine.numerics import importance
from jaxvine.numerics.logits import finite
from jaxvine.numerics.masses import (
    FAR,
    between,
    bounded,
    log_mass,
    log_sum,
    logits_of_scores,
    normal_scores,
)
from jaxvine.numerics.t_mixture import TMixture

_MOST_COMBINATIONS = 4096
"""Of the missing labels of a row. Beyond that, the unlikely ones are sampled."""
_DF = 10.0
"""The approximation has the tails of a t, so that it rules out no group too rashly."""


class _Listed(NamedTuple):
    """The combinations of labels of some rows, on the first two axes.

    Attributes:
        top: The residuals of the upper ends of the row's values and bounds in each combination.
        bottom: Those of the lower ends.
        log_terms: All that the density has apart from the vine and the gaps.
    """

    rows: np.ndarray
    found: Combinations
    top: np.ndarray
    bottom: np.ndarray
    log_terms: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class _Groups:
    """The `gaps.Groups` of a model with NumPy leaves."""

    model: AbstractGrouped
    discrete: tuple[bool, ...]
    rounding: Rounding

    @cached_property
    def is_label(self) -> np.ndarray:
        return base.label_mask(self.model)

    @cached_property
    def correlations(self) -> np.ndarray:
        """That of the normal scores of each vine."""
        noise = np.random.default_rng(0).logistic(size=(gaps.PILOT_DRAWS, self.model.dim))
        vines = (of_rows(vine, np.arange(len(noise))) for vine in self.model.vines)
        found = [
            normal_guess.correlation_of(vine.arrays.inverse_rosenblatt(noise)) for vine in vines
        ]
        is_idle = self.is_label | self.is_label[:, None]
        return np.where(is_idle, np.eye(self.model.dim), found)

    def combined(self, ends: np.ndarray, rows: np.ndarray) -> Iterator[_Listed]:
        """The rows, in runs with similar numbers of combinations."""
        model, is_gap = self.model, np.isnan(ends[rows, :, 0])
        is_point = ends[rows, :, 0] == ends[rows, :, 1]
        high, low = (
            np.where(is_gap, free, np.where(is_point, finite(end), end))
            for free, end in zip((np.inf, -np.inf), np.moveaxis(ends[rows], -1, 0), strict=True)
        )
        sizes, widths = np.zeros(len(rows)), np.zeros(len(rows))
        for label in model.labels:
            limits = bounded(high[:, label.variable]), bounded(low[:, label.variable])
            last, first = np.searchsorted(label.cuts, [limits[0] - 1e-3, limits[1] + 1e-3])
            sizes += np.log2(np.maximum(last - first.clip(1) + 1, 1))
            step = label.step(label.code(*limits))
            widths += log_mass(*np.where(is_point[:, label.variable], step, limits))
        classes = np.ceil(sizes.clip(max=np.log2(_MOST_COMBINATIONS)) / 2).astype(int)
        for size in np.unique(classes).tolist():
            for own in importance.blocks(np.flatnonzero(classes == size), 4**size):
                found = combinations(model.labels, high[own], low[own], _MOST_COMBINATIONS)
                shape, shift = (*found.log_weights.shape, model.dim), model.shifts.at(found.codes)
                cells = (np.broadcast_to(x[own, None], shape) for x in (high, low))
                top, bottom, terms = map(np.asarray, shift.cells(*cells))
                logs = found.log_weights + terms.sum(-1) - widths[own, None]
                yield _Listed(rows[own], found, top, bottom, logs)

    def vine_terms(
        self, codes: dict, top: np.ndarray, bottom: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """The vine's log density at residuals `(n, dim)`; points take the fused kernels."""
        logs, has_cell = np.empty(len(top)), ((top != bottom) & ~self.is_label).any(1)
        for own, discrete in (~has_cell, (False,) * self.model.dim), (has_cell, self.discrete):
            if own.any():
                model, levels = (
                    of_rows(self.model, rows[own]),
                    {j: x[own] for j, x in codes.items()},
                )
                logs[own] = base.vine_terms(model, levels, top[own], bottom[own], discrete)
        return np.where(np.isfinite(logs), logs, -1e9)

    def with_labels(self, logits: np.ndarray, codes: dict, is_drawn: np.ndarray) -> np.ndarray:
        """The logits, with the middle of its step for each label that `is_drawn`."""
        middles = base.within_steps(self.model, codes, np.zeros(self.model.dim))
        return np.where(is_drawn, base.with_labels(self.model, logits, middles), logits)

    def spread(self, logits: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        is_point = self.is_label & ~mask(self.model.dim, self.rounding)
        if not is_point.any():
            return logits
        codes = base.codes_at(self.model, logits, logits)
        places = base.within_steps(self.model, codes, generator.logistic(size=logits.shape))
        return np.where(is_point, base.with_labels(self.model, logits, places), logits)

    def listed(
        self, ends: np.ndarray, is_bound: np.ndarray, rows: np.ndarray
    ) -> Iterator[gaps.Nodes]:
        for own, found, top, bottom, logs in self.combined(ends, rows):
            is_possible = found.log_weights > -FAR / 4
            codes, owners = (
                {j: x[is_possible] for j, x in found.codes.items()},
                np.nonzero(is_possible)[0],
            )
            logs[is_possible] += self.vine_terms(
                codes, top[is_possible], bottom[is_possible], own[owners]
            )
            is_drawn = (np.isnan(ends[own, :, 0]) | is_bound[own])[:, None]
            logits = self.with_labels(
                np.broadcast_to(ends[own, None, :, 0], top.shape), found.codes, is_drawn
            )
            yield gaps.Nodes(own, logits, logs)

    def incomplete(self, ends: np.ndarray, is_bound: np.ndarray, rows: np.ndarray) -> "_Rows":
        return _Rows(self, ends, is_bound, rows)


class _Rows:
    """The `gaps.Incomplete` rows. Their combinations of labels stand in one list, row by row."""

    def __init__(
        self, groups: _Groups, ends: np.ndarray, is_bound: np.ndarray, rows: np.ndarray
    ) -> None:
        self.groups, self.model, is_label = groups, groups.model, groups.is_label
        parts = [
            (own, *self._approximated(own, ends[own.rows], is_bound[own.rows]))
            for own in groups.combined(ends, rows)
        ]
        self.rows = np.concatenate([own.rows for own, *_ in parts])
        self.ends, self.is_drawn = (
            ends[self.rows],
            np.isnan(ends[self.rows, :, 0]) | is_bound[self.rows],
        )

        def joined(arrays: Sequence[np.ndarray]) -> np.ndarray:
            each = zip(parts, arrays, strict=True)
            return np.concatenate([x[own.found.log_weights > -FAR / 4] for (own, *_), x in each])

        listed, chances, means = zip(*parts, strict=True)
        self.codes = {
            j: joined([own.found.codes[j] for own in listed]) for j in listed[0].found.codes
        }
        self.top, self.bottom, logs = (joined([own[k] for own in listed]) for k in (2, 3, 4))
        counts = np.concatenate([(own.found.log_weights > -FAR / 4).sum(1) for own in listed])
        chance, self.last = joined(chances), counts.cumsum() - 1
        self.reached, self.log_terms = chance.cumsum(), logs - np.log(chance)
        likeliest = np.lexsort([chance, np.arange(len(counts)).repeat(counts)])[self.last]
        mean = joined(means)
        self.offsets = mean - mean[likeliest].repeat(counts, 0)
        # To the proposal, the choice among several combinations is a gap in the first label.
        self.chooser, self.is_bound = int(is_label.argmax()), is_bound[self.rows] & ~is_label
        self.is_gap = self.is_drawn & ~is_label
        self.is_gap[:, self.chooser] = counts > 1
        self._likeliest, self._middles = likeliest, gaps.middles_of(self.top, self.bottom)
        self.is_joined = mask(self.model.dim, base.joined_variables(self.model))

    def _approximated(
        self, own: _Listed, ends: np.ndarray, is_bound: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The chance with which each combination is proposed, and its mean scores for the gaps."""
        model, (codes, log_weights, _) = self.model, own.found
        if log_weights.shape[1] == 1:
            return np.ones(log_weights.shape), np.zeros(own.top.shape)
        is_seen, shift = ~(np.isnan(ends[..., 0]) | self.groups.is_label), model.shifts.at(codes)
        links = shift._replace(loc=np.zeros(1), log_scale=np.zeros(1))
        central = logits_of_scores(normal_guess.central_scores(ends, is_seen))
        value, noise = normal_guess.as_measurement(
            *normal_scores(np.asarray(links.residuals(central)[0]))
        )
        scale = np.exp(shift.log_scale)
        noise = noise / np.exp(2 * model.shifts.log_scale.intercept)
        scores = (value[:, None] - shift.loc) / scale * is_seen[:, None]
        logs, means = np.zeros(log_weights.shape), np.zeros(own.top.shape)
        which = np.broadcast_to(base.vine_numbers(model, codes), logs.shape)
        for k in np.unique(which).tolist():
            seen = normal_guess.covariance_of_seen(
                correlation := self.groups.correlations[k], is_seen, noise
            )
            solved, size = scores @ np.linalg.inv(seen), is_seen.sum(1, keepdims=True)
            fit = (_DF + size) * np.log1p(np.vecdot(solved, scores) / _DF) + np.linalg.slogdet(
                seen
            )[1][:, None]
            logs, means = (
                np.where(which == k, -fit / 2, logs),
                np.where(which[..., None] == k, solved @ correlation, means),
            )
        logs -= np.vecdot(shift.log_scale, (is_seen / (1 + noise))[:, None])
        tempered = (log_weights + power * logs for power in (1, 0.3, 0))
        shares = [np.exp(x - log_sum(x, 1)[:, None]) for x in tempered]
        chances = np.tensordot([0.88, 0.1, 0.02], shares, 1) + 1e-12
        is_plain_gap = np.isnan(ends[..., 0]) & ~self.groups.is_label
        return chances, means * is_plain_gap[:, None]

    def proposal(self) -> TMixture:
        best = self._likeliest
        ends = np.stack([self.top[best], self.bottom[best]], -1)
        ends[:, self.groups.is_label] = 0
        which = base.vine_numbers(self.model, {j: own[best] for j, own in self.codes.items()})
        return normal_guess.proposal(
            self.groups.correlations[which], ends, self.is_gap, self.is_bound
        )

    def _placed(
        self, rows: np.ndarray, scores: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each point's combination, the scores `(rows, n, dim)` of its gaps, and its residuals."""
        whole = normal_guess.in_columns(scores, self.is_gap[rows])
        first, last = np.r_[0, self.last + 1][rows, None], self.last[rows, None]
        start = np.r_[0, self.reached][first]
        at = start + ndtr(whole[..., self.chooser]) * (self.reached[last] - start)
        picks = np.searchsorted(self.reached, at).clip(first, last)
        whole += self.offsets[picks]
        residuals, is_gap = self.top[picks], np.broadcast_to(self.is_gap[rows, None], whole.shape)
        residuals[is_gap] = gaps.logits_of(whole[is_gap])
        if (is_bound := np.broadcast_to(self.is_bound[rows, None], whole.shape)).any():
            low, high = (bounded(end[picks][is_bound]) for end in (self.bottom, self.top))
            residuals[is_bound] = between(low, high, residuals[is_bound])
        return picks, whole, residuals

    def logits(self, rows: np.ndarray, scores: np.ndarray) -> np.ndarray:
        picks, _, residuals = self._placed(rows, scores)
        codes, is_drawn = (
            {j: own[picks] for j, own in self.codes.items()},
            self.is_drawn[rows, None],
        )
        logits = np.where(
            is_drawn, self.model.shifts.at(codes).logits(residuals), self.ends[rows, None, :, 0]
        )
        return self.groups.with_labels(logits, codes, is_drawn)

    def log_target(
        self, rows: np.ndarray, scores: np.ndarray, as_points: bool = False
    ) -> np.ndarray:
        count, dim, is_gap = scores.shape[1], self.model.dim, self.is_gap[rows]
        picks, whole, top = self._placed(rows, scores)
        if as_points:
            top = np.where(is_gap[:, None], top, self._middles[picks])
        bottom = top if as_points else np.where(is_gap[:, None], top, self.bottom[picks])
        top, bottom = (np.where(self.is_joined, x, 0).reshape(-1, dim) for x in (top, bottom))
        owners, flat, is_rounded = self.rows[rows].repeat(count), picks.ravel(), False
        for j, cell in () if as_points else self.groups.rounding.items():
            if self.is_joined[j] and len(places := np.flatnonzero(is_gap[:, j].repeat(count))):
                codes = {k: own[flat[places]] for k, own in self.codes.items()}
                shift, is_rounded = self.model.shifts.at(codes).of(j), True
                ends = cell(np.asarray(shift.logits(top[places, j])), owners[places])
                ends = np.where(ends[0] > ends[1], shift.residuals(ends)[0], top[places, j])
                top[places, j], bottom[places, j] = ends
        first, same = gaps.distinct_rows(flat, top) if is_rounded else (slice(None), slice(None))
        codes = {j: own[flat[first]] for j, own in self.codes.items()}
        logs = self.groups.vine_terms(codes, top[first], bottom[first], owners[first])[same]
        return logs.reshape(-1, count) + self.log_terms[picks] + gaps.log_normal(whole, is_gap)


def host_copula(model: AbstractGrouped, discrete: Sequence[bool], rounding: Rounding) -> HostCopula:
    """The model on cells in the `discrete` columns. Parameters `(rows, p)` go with their rows."""
    model = jax.tree.map(lambda x: np.asarray(x, np.float64), model)
    flags = tuple(bool(flag) or j in rounding for j, flag in enumerate(discrete))

    def log_density(ends: np.ndarray, rows: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            high, low = ends[..., 0], ends[..., 1]
            return np.asarray(base.log_density(flags, of_rows(model, rows), high, low))

    # Even a row without values goes through the groups, which know how to round its draws.
    has_cells, groups = (
        any(flags[j] for j in base.joined_variables(model)),
        _Groups(model, flags, rounding),
    )
    return HostCopula(log_density, None, rounding, None, False, has_cells, groups)
