"""Stochastic EM for margins and a copula."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from jax import Array
from numpy.random import Generator
from scipy.special import expit, ndtri

from jaxvine.core.covariates import own_covariates
from jaxvine.data.censoring import Censored
from jaxvine.data.codings import Schema
from jaxvine.data.column import Column
from jaxvine.data.matching import variable_key
from jaxvine.data.observations import Observations
from jaxvine.data.ranks import average_ranks
from jaxvine.fitting.ascent import Estimate
from jaxvine.fitting.estimator import Estimator
from jaxvine.fitting.imputation.censoring import conditions_on_censored
from jaxvine.fitting.imputation.copula import CopulaEM
from jaxvine.fitting.imputation.effort import incomplete_rows
from jaxvine.fitting.imputation.stochastic_em import (
    Iterate,
    StochasticEM,
    stacking,
)
from jaxvine.fitting.joint.estimator import JointEstimator
from jaxvine.fitting.joint.likelihood import copula_data
from jaxvine.fitting.margins.coarseness import varies
from jaxvine.fitting.margins.likelihood import MarginFit
from jaxvine.margins.base import AbstractMargin
from jaxvine.margins.empirical import Empirical
from jaxvine.margins.piecewise import tail_scales
from jaxvine.model import AbstractModel
from jaxvine.models.joint import imputation
from jaxvine.models.joint.codes import rounded
from jaxvine.models.joint.model import JointDistribution

_FEW_BEYOND = 0.02
"""A greater share of draws beyond all values shows that gaps hide a whole tail."""


def _at_covariates(model: JointDistribution, data: Observations) -> JointDistribution:
    given = own_covariates(model, data.covariate_names, data.covariates)
    return model.at(*given) if given else model


def _smoothing_gain(margin: Empirical, column: Column) -> float:
    """What the log-likelihood gains if the density is constant over runs of `sqrt(n)` values."""
    is_exact = ~np.isnan(column.x) & (column.sides is None or column.sides == 0)
    x = column.x[is_exact]
    knots = np.unique(np.quantile(x, np.linspace(0, 1, math.isqrt(len(x)) + 1), method="nearest"))
    slopes = np.diff(expit(margin.formula_at("_upper_logit", knots))) / np.diff(knots)
    gains = np.log(slopes)[np.searchsorted(knots[1:-1], x)] - margin.formula_at("_log_prob", x)
    return float(gains @ column.weights[is_exact])


def _within_reach(margin: AbstractMargin, column: Column, draws: np.ndarray) -> np.ndarray:
    """The draws, of which a few beyond all values go no further than an exponential tail would.

    No observation holds a table's tail there, so each estimate could carry it further out.
    """
    levels, draws = np.unique(column.present().x), draws.copy()
    if len(levels) < 2:
        return draws
    for sign, end, scale in zip((-1, 1), levels[[0, -1]], tail_scales(levels), strict=True):
        excess = sign * (draws - end)
        if (
            0
            < (count := np.sum(is_beyond := excess > 0))
            <= _FEW_BEYOND * len(draws) * len(column.x)
        ):
            reach = -scale * np.log1p(-average_ranks(excess[is_beyond]) / (count + 1))
            logits = margin.formula_at(
                "_upper_logit", end + sign * np.minimum(excess[is_beyond], reach)
            )
            nearer = margin.formula_at("_quantile", np.asarray(logits))
            draws[is_beyond] = np.where(excess[is_beyond] > reach, nearer, draws[is_beyond])
    return draws


def _observed_loglik(model: JointDistribution, data: Observations, rough: bool = False) -> float:
    censored: Censored = {
        variable_key(model.names, j): data.columns[j].sides for j in data.censored_columns
    }
    model = _at_covariates(model, data)
    rows = imputation.log_prob(model, data.values, "marginalize", censored, rough)
    return float(np.asarray(rows) @ data.weights)


class JointEM(StochasticEM[JointDistribution]):
    """Stochastic EM for a joint distribution, whose draws are on the scale of the data."""

    inner: JointEstimator

    def start(
        self, model: JointDistribution, data: Observations, fixed: np.ndarray
    ) -> JointDistribution:
        pairwise, copula = JointEstimator("ranks", self.max_steps), model.copula
        margins = tuple(fit.margin for fit in pairwise.of_margins(model, data, fixed))
        if (second := pairwise.of_copula(copula)).takes_gaps:
            ranks = copula_data(margins, data, ranks=True)
            held = fixed[model.submodel_spans[-1]] | second.starved(
                copula.on_margins(margins), ranks
            )
            copula = pairwise.given_margins(margins, data, copula, held).model
        return model.with_fields(margins=margins, copula=copula)

    def drawn(self, state: Iterate, generator: Generator, draws: int, rough: bool) -> np.ndarray:
        own = state.data.take(incomplete_rows(state.data))
        model = _at_covariates(state.model, own)
        filled = imputation.completed(
            model,
            own.values,
            generator,
            draws,
            own.sides,
            fills_bounds=True,
            rough=rough,
            progress=False,
        )
        for j, (margin, column) in enumerate(zip(model.margins, state.data.columns, strict=True)):
            if margin.is_tabulated and not varies(margin) and column.sides is None:
                filled[..., j] = _within_reach(margin, column, filled[..., j])
        if own.sides is not None or model.batch_shape:
            return filled
        # Draws with further decimals than the data would hide their heaps.
        return np.stack([rounded(model, own.values, copy) for copy in filled])

    def improved(self, state: Iterate, completed: Observations) -> JointDistribution:
        model, data, fixed, *_ = state
        if self.inner.is_joint(model.copula):
            return super().improved(state, completed)
        (*spans, last), margins = model.submodel_spans, list(model.margins)
        for j, seen in enumerate(data.columns):
            if seen.sides is not None or np.isnan(seen.x).any():  # the others stay as they are
                margins[j] = self.inner.of_margin(model, completed, j, fixed[spans[j]]).margin
        copula = self.inner.given_margins(margins, completed, model.copula, fixed[last]).model
        return model.with_fields(margins=tuple(margins), copula=copula)

    def completed(self, data: Observations, filled: np.ndarray) -> Observations:
        origins, weights = stacking(data, len(filled))
        found, x = data.take(origins), data.values[origins]
        x[len(x) - filled.shape[0] * filled.shape[1] :] = np.concatenate(filled)
        columns = [
            c._replace(x=own, weights=weights, sides=None)
            for c, own in zip(found.columns, x.T, strict=True)
        ]
        return dataclasses.replace(found.with_columns(columns), origins=origins)

    def observed_loglik(self, state: Iterate, rough: bool = False) -> float:
        return _observed_loglik(state.model, state.data, rough)

    def comparable_loglik(self, state: Iterate) -> float:
        """An empirical margin has the noise of the draws in its density, which is smoothed away."""
        total = super().comparable_loglik(state)
        for margin, column in zip(state.model.margins, state.data.columns, strict=True):
            if isinstance(margin, Empirical) and not margin.has_atoms:
                total += _smoothing_gain(margin, column)
        return total

    def margin_scores(
        self, model: JointDistribution, data: Observations, stack: Observations
    ) -> np.ndarray:
        u = copula_data(model.margins, stack, ranks=True).values
        return ndtri(u.T[np.array([margin.is_tabulated for margin in model.margins])])

    def remarks(self, model: JointDistribution, data: Observations) -> tuple[str, ...]:
        complete = data.with_values(np.nan_to_num(data.values))
        return super().remarks(model, data) + self.inner.remarks(model, complete)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class StagewiseEM(JointEstimator):
    """Each margin alone, and then by stochastic EM a vine that is conditional on censored values.

    The margins need no draws, so a wrong one distorts the copula no more than without censoring.
    It is made for one data set, `sample`.
    """

    key: Array | None
    sample: Observations

    @classmethod
    def around(cls, inner: Estimator, key: Array | None, data: Observations) -> Self:
        """The estimator with the options of `inner`, for these data."""
        return cls(inner.method, inner.max_steps, inner.progress, inner.ties, key=key, sample=data)

    def of_copula(self, copula: AbstractModel) -> Estimator:
        inner = super().of_copula(copula)
        if not conditions_on_censored(copula, self.sample):
            return inner
        return CopulaEM.around(inner, self.key, self.sample)

    def joined(
        self, fits: Sequence[MarginFit], sample: Observations, copula: Estimate, schema: Schema
    ) -> Estimate:
        """Where `JointEM` is to go on from it, the estimate is only a start."""
        if not conditions_on_censored(copula.model, self.sample):
            return super().joined(fits, sample, copula, schema)
        found = JointEstimator("ifm").joined(fits, sample, copula, schema)
        if self.method == "mle" or sample.gaps is not None:
            return found
        return found._replace(loglik=_observed_loglik(found.model, sample))

    def method_label(self, model: JointDistribution) -> str:
        return f"{super().method_label(model)}; censored values by stochastic EM"


def imputing(
    inner: Estimator, key: Array | None, model: AbstractModel, data: Observations
) -> JointEM | StagewiseEM:
    """The form of stochastic EM that this model, these data and the method of `inner` need."""
    is_stagewise = (
        data.gaps is None and inner.method != "mle" and not model.copula_part.label_variables
    )
    return (StagewiseEM if is_stagewise else JointEM).around(inner, key, data)
