"""Stochastic EM around any estimator; see Nielsen (2000).

Each iteration fills the gaps with a few draws given the rest of their rows, and estimates from
the completed rows. Once the estimates have stopped drifting, the draws of several iterations are
pooled for a last fit. That solves `sum_i E[s_i(theta) | observed] = 0` for the estimator's own
equations, which holds at the truth if values are missing at random (Seaman et al., 2013).

A censored value is drawn too, as a gap that is confined to what lies beyond its bound.
"""

import dataclasses
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, Self

import numpy as np
from jax import Array
from numpy.random import Generator

from jaxvine.data.observations import Observations
from jaxvine.data.options import checked_key, host_generator
from jaxvine.fitting.ascent import Estimate
from jaxvine.fitting.estimator import Estimator, Information
from jaxvine.fitting.imputation.effort import (
    draws_per_iteration,
    incomplete_rows,
    is_costly,
    is_nearly_complete,
    settles_quickly,
)
from jaxvine.fitting.imputation.information import allowing_for_gaps
from jaxvine.fitting.likelihood import Model, working_scale
from jaxvine.fitting.sandwich import terms_of
from jaxvine.fitting.sequential import INVERSIONS
from jaxvine.reporting import FitWarning, progress_bar

_WINDOW = 8
"""The iterations over which drift is judged."""
POOLED = 6
"""The iterations whose draws make the last fit."""
_CLEAR_GAIN = 3.0
"""In log-likelihood: a ratio of 20. Models that fit about equally well extrapolate differently."""
_FEW_ITERATIONS = 4


Choose = Callable[[Observations], Estimate]
"""A way to select a model from data."""


class Iterate(NamedTuple, Generic[Model]):
    """A model on the way of stochastic EM, the incomplete data, and its `fixed` parameters.

    After a step, `filled` holds the draws, and `latest` the completed rows that it was fitted to.
    """

    model: Model
    data: Observations
    fixed: np.ndarray
    latest: Observations | None = None
    filled: np.ndarray = np.zeros(0)


def require_untested(independence_level: float | None, data: Observations) -> None:
    """Raise if edges are to be tested on rows whose gaps were filled, unless those are few.

    Such a test takes draws for observations. With 30% of the rows filled, it rejects about twice
    as often as it should.
    """
    if independence_level is not None and not is_nearly_complete(data):
        raise ValueError(
            "independence_level cannot keep its level with missing='impute', since the test would "
            "take filled values for observed ones. Prune with criterion='bic' or a threshold; or, "
            "if values are missing completely at random, use missing='pairwise'."
        )


def stacking(data: Observations, draws: int) -> tuple[np.ndarray, np.ndarray]:
    """The original and the weight of each completed row.

    The complete rows come first, and then all others once for each draw, sharing their weights.
    """
    is_incomplete = incomplete_rows(data)
    origins = np.r_[np.flatnonzero(~is_incomplete), np.tile(np.flatnonzero(is_incomplete), draws)]
    weights = (data.weights / np.where(is_incomplete, draws, 1))[origins]
    return origins, weights / weights.mean()


def is_drifting(path: np.ndarray, rows: int) -> bool:
    """Whether some coordinate has moved one way over the last iterations, and by enough to matter.

    Noise alone keeps a sum of steps below twice the root of the sum of their squares.
    """
    steps = np.diff(path[-_WINDOW - 1 :], axis=0)
    bar = np.maximum(2 * np.linalg.norm(steps, axis=0), 0.1 / math.sqrt(rows))
    return len(steps) < _WINDOW or bool(np.any(np.abs(steps.sum(0)) > bar))


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class StochasticEM(Estimator[Model], ABC):
    """An estimator for incomplete rows, whose `max_steps` also limits the iterations.

    Attributes:
        inner: The estimator for complete rows.
        key: The source of the draws.
        unseen: What is drawn, as the summary names it.
    """

    inner: Estimator[Model]
    key: Array
    unseen: str

    def __post_init__(self) -> None:
        """`inner` has validated the options."""

    @classmethod
    def around(cls, inner: Estimator, key: Array | None, data: Observations) -> Self:
        """Stochastic EM with the options of `inner`, for data like these."""
        options = inner.method, inner.max_steps, inner.progress, inner.ties
        flags = {"gaps": data.gaps, "censored values": data.sides}
        unseen = " and ".join(word for word, own in flags.items() if own is not None)
        quiet = dataclasses.replace(inner, progress=False)
        return cls(*options, inner=quiet, key=checked_key(key), unseen=unseen)

    # What copulas and joint distributions state.

    @abstractmethod
    def start(self, model: Model, data: Observations, fixed: np.ndarray) -> Model:
        """A first model, from the observed values alone."""

    @abstractmethod
    def drawn(self, state: Iterate, generator: Generator, draws: int, rough: bool) -> np.ndarray:
        """The incomplete rows, filled: `(draws, rows, dim, ...)`."""

    @abstractmethod
    def completed(self, data: Observations, filled: np.ndarray) -> Observations:
        """The complete rows and the filled ones, in the order of `stacking`."""

    @abstractmethod
    def observed_loglik(self, state: Iterate, rough: bool = False) -> float:
        """The log-likelihood with gaps and bounds integrated out; if `rough`, less precisely."""

    @abstractmethod
    def margin_scores(self, model: Model, data: Observations, stack: Observations) -> np.ndarray:
        """The normal scores `(variables, rows)` in `stack` of the nonparametric margins."""

    # The algorithm.

    def __call__(self, model: Model, data: Observations, fixed: np.ndarray) -> Estimate[Model]:
        if not incomplete_rows(data).any():  # as a bootstrap sample may be
            return self.inner(model, data, fixed)
        first = Iterate(self.start(model, data, fixed), data, fixed)
        return self.converged(first, host_generator(self.key))

    def improved(self, state: Iterate[Model], completed: Observations) -> Model:
        """The M step. Maximum likelihood goes on from where it was."""
        model, fixed = state.model, state.fixed
        if self.method != "mle" or model.nonparametric_df() or fixed.all():
            return self.inner(model, completed, fixed).model
        likelihood = self.inner.likelihood(model, completed, fixed)
        return self.inner.ascend(likelihood, np.asarray(model.parameters)).model

    def _step(self, state: Iterate, generator: Generator, rough: bool, batches: int = 1) -> Iterate:
        """One iteration. `rough` draws serve on the way, and exact ones for the last fit."""
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            filled = self.drawn(state, generator, batches * draws_per_iteration(state.data), rough)
        latest = self.completed(state.data, filled)
        return state._replace(model=self.improved(state, latest), latest=latest, filled=filled)

    def converged(self, state: Iterate[Model], generator: Generator) -> Estimate[Model]:
        """Iterate until the drift ends, and then fit to the pooled draws."""
        data, is_quick = state.data, settles_quickly(state.data)
        path, pooled = list[np.ndarray](), list[np.ndarray]()
        with progress_bar("Imputing", None, "iteration", self.progress) as bar:
            is_settled = False
            while not is_settled and len(path) < self.max_steps:
                state = self._step(state, generator, rough=True)
                path.append(_position(state))
                is_drift_over = not is_drifting(np.array(path), data.count)
                is_settled = len(path) >= _FEW_ITERATIONS if is_quick else is_drift_over
                bar.update()
            # The longer the drift was visible, the longer it lingers unseen.
            lingering = max(0, len(path) - _WINDOW - 1) // 2
            for batches in [POOLED] if is_quick else [1] * (lingering + POOLED):
                state = self._step(state, generator, rough=False, batches=batches)
                pooled = [*pooled[1 - POOLED :], state.filled]
                bar.update()
        latest = self.completed(data, np.concatenate(pooled))
        found = self.inner(state.model, latest, state.fixed)
        failures = found.failures + (
            f"Stochastic EM was still drifting after max_steps={self.max_steps} iterations; raise "
            f"that, or leave out the columns with most {self.unseen}.",
        ) * (not is_settled)
        loglik = self.observed_loglik(
            state._replace(model=found.model, latest=latest), is_costly(data)
        )
        return found._replace(loglik=loglik, failures=failures, completed=latest)

    def selected(
        self,
        starts: Sequence[Choose],
        choose: Choose,
        data: Observations,
        price_per_parameter: float,
        rivals: Sequence[Choose] = (),
        plain: Choose | None = None,
    ) -> Estimate[Model]:
        """Choose a model from rows that an earlier choice has filled, and estimate it.

        Draws favour the families that made them, so the search may stay near its start. Several
        are therefore tried, and judged by the likelihood of the observed values, unless it
        `settles_quickly`.

        Args:
            starts: Ways to choose a first model from the data with their gaps.
            choose: The way to choose one from complete rows.
            price_per_parameter: What the criterion charges for one, in log-likelihood.
            rivals: Slower ways than `choose`, which compete with it on the last rows only.
            plain: A way to choose a simple model from the rows that the last start has filled.
                It wins unless another is clearly better.
        """
        generator, original = host_generator(self.key), np.argsort(stacking(data, 1)[0])
        if settles_quickly(data):
            starts, plain = starts[:1], None
        # The more of a column is missing, the slower a provisional model approaches its estimate.
        share = 0.0 if data.gaps is None else data.gaps.mean(0).max()

        def advanced(estimate: Estimate) -> Iterate:
            state = Iterate(estimate.model, data, estimate.fixed)
            for _ in range(int(np.clip(24 * share, _FEW_ITERATIONS, 16))):
                state = self._step(state, generator, rough=True)
            return state

        def filled_by(start: Choose) -> Observations:
            return self.completed(data, advanced(start(data)).filled[:1]).take(original)

        def price(fit: Iterate | Estimate) -> float:
            return price_per_parameter * (np.sum(~fit.fixed) + fit.model.nonparametric_df())

        def merit(candidate: tuple[Choose, Observations]) -> float:
            way, rows = candidate
            state = advanced(way(rows))
            return self.comparable_loglik(state) - price(state) + _CLEAR_GAIN * (way is plain)

        with warnings.catch_warnings(action="ignore", category=FitWarning):
            candidates = [(choose, filled_by(start)) for start in starts]
            candidates += [(plain, candidates[-1][1])] if plain else []
            best, rows = max(candidates, key=merit) if candidates[1:] else candidates[0]
        choices = (way(rows) for way in (best, *rivals))
        results = [
            self.converged(Iterate(own.model, data, own.fixed), generator)._replace(notes=own.notes)
            for own in {choice.model: choice for choice in choices}.values()
        ]
        return max(results, key=lambda own: own.loglik - price(own))

    def comparable_loglik(self, state: Iterate) -> float:
        """The log-likelihood by which provisional models are compared."""
        return self.observed_loglik(state, rough=True)

    # Standard errors.

    def default_kind(self, model: Model, data: Observations) -> str:
        kind = self.inner.default_kind(model, data)
        return "sandwich" if kind == "hessian" else kind

    def kinds(self, model: Model) -> dict[str, str]:
        kinds = self.inner.kinds(model).items()
        return {
            kind: f"{label}, allowing for {self.unseen}"
            for kind, label in kinds
            if kind != "hessian"
        }

    def information(self, estimate: Estimate, data: Observations, kind: str) -> Information:
        if self.method in INVERSIONS:
            return self.inner.information(estimate, data, kind)  # which says what to use
        stack, incomplete = estimate.completed, int(incomplete_rows(data).sum())
        assert stack is not None
        draws = 1 + (len(stack.weights) - len(data.weights)) // incomplete
        equations, ranked = self.inner.equations(estimate, stack, kind)
        terms = terms_of(equations, stack.weights, ranked, weighted_ranks=True)
        # Gaps also blur nonparametric margins. Two moments of each join the equations for that.
        z = self.margin_scores(estimate.model, data, stack)
        moments = np.vstack([z, z**2]) * stack.weights
        moments -= np.outer(moments.mean(1), stack.weights)
        scale = working_scale(estimate.model, data.covariates)
        is_free = ~(estimate.fixed | scale.on_bound(np.asarray(estimate.model.parameters)))
        used = np.vstack([terms[is_free], moments])
        meat, free = np.zeros(equations.bread.shape), slice(is_free.sum())
        meat[np.ix_(is_free, is_free)] = allowing_for_gaps(used, incomplete, draws)[free, free]
        return Information(equations.bread, meat, False)

    def method_label(self, model: Model) -> str:
        return f"{self.inner.method_label(model)}; {self.unseen} by stochastic EM"

    def remarks(self, model: Model, data: Observations) -> tuple[str, ...]:
        if data.gaps is None:
            return ()
        return (
            f"Stochastic EM: {data.gaps.sum()} values are missing, in {data.gaps.any(1).sum()} of "
            f"the {data.count} rows. The estimates are valid if gaps depend on observed values "
            "only, and the model fits.",
        )

    def unmeasurable(self, model: Model) -> np.ndarray:
        return self.inner.unmeasurable(model)


def _position(state: Iterate) -> np.ndarray:
    """The parameters and, to follow nonparametric margins, the mean rank of the draws."""
    x = state.data.values
    gaps = np.isnan(x[incomplete_rows(state.data)])
    draws = state.filled if state.filled.ndim == 3 else state.filled.mean(-1)
    ranks = [
        np.mean(np.searchsorted(np.sort(x[:, j]), draws[:, gaps[:, j], j])) / len(x)
        for j in np.flatnonzero(gaps.any(0))
    ]
    scale = working_scale(state.model, state.data.covariates)
    return np.r_[scale.working(np.asarray(state.model.parameters)), ranks]
