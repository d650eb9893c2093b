"""Stochastic EM for copula data.

Ranks among the observed values are biased where gaps depend on other variables. So ranks are
taken anew in each completed sample, and the data's own serve only to order the values. Bounds
alone need no such thing: their ranks are the product-limit estimate, and stay.
"""

import dataclasses
import math

import numpy as np
from numpy.random import Generator
from scipy.special import expit, logit, ndtri

from jaxvine.conditioning import gaps, imputation
from jaxvine.data.observations import Observations
from jaxvine.data.options import host_generator
from jaxvine.fitting.ascent import Estimate
from jaxvine.fitting.estimator import Information, estimator_for
from jaxvine.fitting.imputation.censoring import observed_equations
from jaxvine.fitting.imputation.effort import draws_per_iteration, incomplete_rows
from jaxvine.fitting.imputation.stochastic_em import (
    POOLED,
    Iterate,
    StochasticEM,
    stacking,
)
from jaxvine.fitting.likelihood import Model
from jaxvine.fitting.sandwich import RankedEquations, meat_of, ranked_slots
from jaxvine.fitting.sequential import INVERSIONS
from jaxvine.fitting.vine import on_censoring


def _is_ranked_anew(data: Observations) -> bool:
    return data.gaps is not None and data.are_ranks


def _ends(data: Observations) -> np.ndarray:
    """The ends of the cells, `(rows, dim, 2)`. Far out in a margin, a point has rounded to 1."""
    ends = np.stack(data.ends, -1)
    return np.where(ends[..., :1] == ends[..., 1:], data.values[..., None], ends)


def _observed(data: Observations, latest: Observations | None) -> Observations:
    """The data, on the scale of the `latest` completed sample."""
    if latest is None or not _is_ranked_anew(data):
        return data
    is_bound = imputation.bounds_of(_ends(data), data.sides)
    is_unseen = np.isnan(data.values) | is_bound
    old, new = (
        data.with_ends(*np.where(is_unseen[None], np.nan, own.ends))
        for own in (data, latest.take(np.argsort(stacking(data, 1)[0])))
    )
    ends = np.stack(new.ends, -1)
    for j in data.censored_columns:
        ends[is_bound[:, j], j] = np.interp(_ends(data)[is_bound[:, j], j], *_knots(old, new, j))
    return data.with_ends(ends[..., 0], ends[..., 1])


def _knots(source: Observations, target: Observations, j: int) -> np.ndarray:
    """The increasing map from one scale of a column to another, where the values show it."""
    pairs = np.array([np.r_[0, 1, *(end[:, j] for end in own.ends)] for own in (source, target)])
    pairs = pairs[:, ~np.isnan(pairs[0])]
    return pairs[:, np.unique(pairs[0], return_index=True)[1]]


def _log_jacobian(source: Observations, target: Observations, j: int) -> np.ndarray:
    """The log slope of that map at each row, over runs of about `sqrt(n)` values; 0 at a gap.

    With this Jacobian, models that have each ranked the values anew give densities of the same
    data, and their likelihoods can be compared.
    """
    knots, (upper, lower) = _knots(source, target, j), (end[:, j] for end in source.ends)
    runs = math.isqrt(knots.shape[1])
    old, new = knots[:, np.linspace(0, knots.shape[1] - 1, runs + 1).round().astype(int)]
    slopes = (np.diff(new) / np.diff(old))[np.searchsorted(old[1:-1], upper)]
    widths = target.ends[0][:, j] - target.ends[1][:, j]
    np.divide(widths, upper - lower, out=slopes, where=upper > lower)
    return np.where(np.isnan(upper), 0, np.log(slopes))


class CopulaEM(StochasticEM[Model]):
    """Stochastic EM for any copula. Draws have the upper and the lower end along a last axis."""

    def start(self, model: Model, data: Observations, fixed: np.ndarray) -> Model:
        if self.inner.takes_gaps:
            pairwise = estimator_for(model, None)
            return pairwise(model, data, fixed | pairwise.starved(model, data)).model
        filled = self.drawn(Iterate(model, data, fixed), host_generator(self.key), 1, True)
        return self.inner(model, self.completed(data, filled), fixed).model

    def drawn(self, state: Iterate, generator: Generator, draws: int, rough: bool) -> np.ndarray:
        data = state.data
        now, rows = _observed(data, state.latest), incomplete_rows(data)
        ends = logit(_ends(now))
        rounding = imputation.observed_steps(ends, data.discrete, data.sides)
        is_bound = imputation.bounds_of(ends, data.sides)[rows]
        copula = state.model.host_copula(data.discrete, rounding)
        logits = gaps.draws(copula, ends[rows], is_bound, generator, draws, rough)
        filled = np.repeat(_ends(data)[None, rows], draws, 0)
        is_drawn = np.isnan(data.values[rows]) | is_bound
        for j in np.flatnonzero(is_drawn.any(0)).tolist():
            own = logits[:, (is_gap := is_drawn[:, j]), j].ravel()
            cells = np.stack([own, own]) if j not in rounding else rounding[j](own, own)
            u = expit(cells).T.reshape(draws, -1, 2)
            knots = _knots(now, data, j)
            # The way through logits may leave the end of a step just beside its knot.
            nearest = knots[0, np.searchsorted(knots[0], u - 1e-13).clip(max=knots.shape[1] - 1)]
            u = np.where((u[..., :1] > u[..., 1:]) & (abs(nearest - u) < 1e-13), nearest, u)
            u = np.interp(u, *knots)
            is_point = u[..., :1] == u[..., 1:]
            filled[:, is_gap, j] = np.where(is_point, u.clip(1e-300, 1 - 1e-16), u)
        return filled

    def completed(self, data: Observations, filled: np.ndarray) -> Observations:
        origins, weights = stacking(data, len(filled))
        ends = _ends(data)[origins]
        ends[len(ends) - filled.shape[0] * filled.shape[1] :] = np.concatenate(filled)
        found = dataclasses.replace(data.take(origins), weights=weights)
        found = found.with_ends(ends[..., 0], ends[..., 1])
        if found.cells is not None:
            discrete = (ends[..., 0] > ends[..., 1]).any(0).tolist()
            cells = dataclasses.replace(found.cells, discrete=discrete, sides=None)
            found = dataclasses.replace(found, cells=cells if any(discrete) else None)
        return found.ranked_again(weighted=True) if _is_ranked_anew(data) else found

    def observed_loglik(self, state: Iterate, rough: bool = False) -> float:
        model, data, now = state.model, state.data, _observed(state.data, state.latest)
        rows = np.asarray(imputation.log_prob(model, now.points, "marginalize", rough))
        if now is not data:
            rows = rows + sum(_log_jacobian(data, now, j) for j in range(model.dim))
        return float(rows @ data.weights)

    def margin_scores(self, model: object, data: Observations, stack: Observations) -> np.ndarray:
        return ndtri(stack.values.T[: None if data.are_ranks else 0])

    def equations(self, estimate: Estimate, data: Observations, kind: str) -> RankedEquations:
        """The equations of bounds without gaps, from as many new draws as the last fit had."""
        model, draws = estimate.model, POOLED * draws_per_iteration(data)
        state, origins = Iterate(model, data, estimate.fixed), stacking(data, draws)[0]
        stack = self.completed(data, self.drawn(state, host_generator(self.key), draws, False))
        stack = dataclasses.replace(stack, weights=(data.weights / np.bincount(origins))[origins])
        likelihood = self.inner.likelihood(model, stack, estimate.fixed)
        own = likelihood.equations(stepwise=self.inner.is_stepwise(model))
        ranked = ranked_slots(data, range(model.dim) if kind == "ranks" else ())
        return observed_equations(model, data, stack, origins, own), ranked

    def information(self, estimate: Estimate, data: Observations, kind: str) -> Information:
        if data.gaps is not None or self.method in INVERSIONS or estimate.model.label_variables:
            return super().information(estimate, data, kind)
        equations, ranked = self.equations(estimate, data, kind)
        meat = meat_of(equations, data, ranked)
        return Information(equations.bread, meat, not self.inner.is_stepwise(estimate.model))

    def remarks(self, model: Model, data: Observations) -> tuple[str, ...]:
        columns = data.censored_columns
        own = on_censoring(model, columns) if columns else ()
        return super().remarks(model, data) + own
