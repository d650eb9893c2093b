"""The estimators of margins and a copula together."""

from collections.abc import Sequence
from typing import ClassVar, cast

import jax
import numpy as np

from jaxvine.data.codings import Schema
from jaxvine.data.gaps import require_seen_together
from jaxvine.data.observations import Observations
from jaxvine.engine.curvature import require_dense
from jaxvine.fitting.ascent import Estimate
from jaxvine.fitting.estimator import Estimator, FitInput, RowCounts, estimator_for
from jaxvine.fitting.inference import Inference
from jaxvine.fitting.joint.likelihood import (
    JointAutodiffLikelihood,
    JointLikelihood,
    Margins,
    copula_data,
    stagewise,
)
from jaxvine.fitting.joint.reading import read_raw
from jaxvine.fitting.likelihood import Likelihood
from jaxvine.fitting.margins import choice
from jaxvine.fitting.margins.coarseness import are_intervals
from jaxvine.fitting.margins.estimator import MarginEstimator
from jaxvine.fitting.margins.likelihood import MarginFit
from jaxvine.fitting.margins.terms import log_terms
from jaxvine.fitting.sandwich import RankedEquations, ranked_slots
from jaxvine.margins.ordinal import Ordinal
from jaxvine.model import AbstractModel
from jaxvine.models.joint.model import JointDistribution, require_continuous


class JointEstimator(Estimator[JointDistribution]):
    """Estimates each margin alone and then the copula; for `"mle"`, then all of them together."""

    methods: ClassVar[dict[str, str]] = {
        "ranks": "each margin alone, and the copula from ranks",
        "ifm": "inference functions for margins, then the copula",
        "mle": "maximum likelihood of margins and copula together",
    }

    quick_method, takes_gaps = "ifm", True

    def read(
        self, model: JointDistribution, given: FitInput
    ) -> tuple[JointDistribution, Observations]:
        data, rows, schema = read_raw(given, model, takes_gaps=True)
        require_identified(model.copula, data)
        for margin, column in zip(model.margins, data.columns, strict=True):
            choice.require_unbroken(model.copula if model.copula.serial else margin, column, rows)
        return model.in_float64().with_names(data.names).with_schema(schema), data

    def is_sparse(self, model: JointDistribution) -> bool:
        return self.of_copula(model.copula).is_sparse(model.copula)

    def log_densities(self, model: JointDistribution, data: Observations) -> np.ndarray:
        own = sum(map(log_terms, model.margins, data.columns))
        points = copula_data(model.margins, data, ranks=False, copula=model.copula)
        copula = estimator_for(model.copula).log_densities(model.copula, points)
        return own + np.where(own == -np.inf, 0, copula)

    def likelihood(
        self, model: JointDistribution, data: Observations, fixed: np.ndarray
    ) -> Likelihood:
        if self.is_sparse(model):
            return JointLikelihood(model, data, fixed)
        if labels := _with_intervals(model, data):
            raise ValueError(
                f"{labels[0]} has heavy ties, and their joint likelihood needs a VineCopula, not a "
                f"{model.copula.family_label}; use method='ifm'."
            )
        return JointAutodiffLikelihood(model, data, fixed)

    def of_copula(self, copula: AbstractModel) -> Estimator:
        """The estimator of the second stage."""
        is_last = self.method == "mle" and not self.is_joint(copula)
        return estimator_for(copula, "mle" if is_last else None, self.max_steps, self.progress)

    def is_joint(self, copula: AbstractModel) -> bool:
        """Whether margins and copula are estimated together.

        The effects of labels are estimated from the margins, and held fixed they would tell those
        more than the data do. So with groups, `"mle"` is that of the vines alone.
        """
        return self.method == "mle" and not copula.label_variables

    def __call__(self, model: JointDistribution, data: Observations, fixed: np.ndarray) -> Estimate:
        fits = self.of_margins(model, data, fixed)
        for j, fit in enumerate(fits):
            if fit.n_parameters:
                choice.require_sound_on_ties(fit.margin, data.for_margin(j))
        margins = [fit.margin for fit in fits]
        copula = self.given_margins(margins, data, model.copula, fixed[model.submodel_spans[-1]])
        return self.joined(fits, data, copula, model.table_schema)

    def of_margins(
        self, model: JointDistribution, data: Observations, fixed: np.ndarray
    ) -> list[MarginFit]:
        """Fit each margin alone, which is the first stage."""
        spans = model.submodel_spans
        return [self.of_margin(model, data, j, fixed[spans[j]]) for j in range(model.dim)]

    def of_margin(
        self, model: JointDistribution, data: Observations, j: int, fixed: np.ndarray
    ) -> MarginFit:
        """Fit one of them. Groups stay, even if these data have none of their rows."""
        margin, column = model.margins[j], data.for_margin(j)
        if j not in model.copula.label_variables:
            return choice.fit_family(margin, column, self.max_steps, fixed)
        fit = choice.fit_family(Ordinal, column, self.max_steps)
        found = cast(Ordinal, fit.margin).with_levels(margin.exact_values(), len(column.x))
        return fit._replace(margin=found)

    def given_margins(
        self, margins: Margins, sample: Observations, copula: AbstractModel, fixed: np.ndarray
    ) -> Estimate:
        """Fit the copula to the margins' cdfs or to ranks, which is the second stage."""
        require_continuous(copula, margins, sample.names)
        if sample.gaps is not None and not estimator_for(copula).takes_gaps:
            raise ValueError(
                f"missing='pairwise' needs a vine, and the copula is a {copula.family_label}; use "
                "'impute' or 'drop'."
            )
        data = copula_data(margins, sample, ranks=self.method != "ifm", copula=copula)
        start = copula.on_margins(margins).in_float64().with_names(sample.names)
        return self.of_copula(copula)(start, data, fixed)

    def joined(
        self, fits: Sequence[MarginFit], sample: Observations, copula: Estimate, schema: Schema
    ) -> Estimate:
        """The estimate, from those of the two stages."""
        model = JointDistribution(copula.model, [fit.margin for fit in fits], sample.names)
        model = model.with_schema(schema)
        fixed = np.concatenate([*(fit.fixed for fit in fits), copula.fixed])
        if self.is_joint(model.copula) and not fixed.all():
            require_dense(len(fixed), "Joint maximum likelihood")
            return self.ascend(self.likelihood(model, sample, fixed), np.asarray(model.parameters))
        failures = sum(map(choice.failures_of, fits, sample.columns), ()) + copula.failures
        loglik = float(self.log_densities(model, sample) @ sample.weights)
        return Estimate(model, loglik, failures, fixed)

    def method_label(self, model: JointDistribution) -> str:
        if model.copula.label_variables:
            source = "its cdf" if self.method == "ifm" else "ranks"
            second = self.of_copula(model.copula).method_label(model.copula)
            return f"each margin alone, and from {source} {second}"
        is_by_tree = self.method != "mle" and self.is_sparse(model)
        return self.methods[self.method] + ", tree by tree" * is_by_tree

    def is_stepwise(self, model: JointDistribution) -> bool:
        return not self.is_joint(model.copula)

    def kinds(self, model: JointDistribution) -> dict[str, str]:
        own = {"hessian": "hessian"} if self.is_joint(model.copula) else {}
        own = {"ranks": "ranks"} if self.method == "ranks" else own
        return {"sandwich": "sandwich (Godambe; allows for estimated margins)", **own}

    def _ranked(self, model: JointDistribution) -> list[int]:
        """The variables that count as ranks; to first order, nonparametric margins do too."""
        margins = enumerate(model.margins)
        return [j for j, margin in margins if self.method == "ranks" or margin.is_tabulated]

    def default_kind(self, model: JointDistribution, data: Observations) -> str:
        is_plain = (
            self.is_joint(model.copula) and not self._ranked(model) and data.uneven_weights is None
        )
        is_plain = is_plain and data.gaps is None and not _with_intervals(model, data)
        return "hessian" if is_plain else "sandwich"

    def equations(self, estimate: Estimate, data: Observations, kind: str) -> RankedEquations:
        model = estimate.model
        ranks = self.method != "ifm" and not self.is_joint(model.copula)
        observed = copula_data(model.margins, data, ranks=ranks, copula=model.copula)
        if self.is_joint(model.copula):
            likelihood = self.likelihood(model, data, estimate.fixed)
            equations = likelihood.equations(hessian=estimate.hessian)
        else:
            second = self.of_copula(model.copula)
            # With the kind "ranks", the copula's equations come with their slopes in its data.
            own, slots = second.equations(_copula_estimate(estimate), observed, "ranks")
            equations = stagewise(model, data, observed, own, ranks)
            if model.copula.label_variables:
                return equations, slots
        intervals = list(map(are_intervals, model.margins, data.columns))
        ranked = [j for j in self._ranked(model) if not intervals[j]]
        return equations, ranked_slots(observed, ranked)

    def row_counts(self, model: JointDistribution, data: Observations) -> RowCounts:
        if data.gaps is None:
            return super().row_counts(model, data)
        own = zip(model.margins, np.sum(~data.gaps, 0).tolist(), strict=True)
        return [*own, *self.of_copula(model.copula).row_counts(model.copula, data)]

    def remarks(self, model: JointDistribution, data: Observations) -> tuple[str, ...]:
        remarks = sum(map(choice.remarks_on, model.margins, data.columns), ())
        second = estimator_for(model.copula)
        return remarks + (second.remarks(model.copula, data) if second.takes_gaps else ())

    def unmeasurable(self, model: JointDistribution) -> np.ndarray:
        own = map(MarginEstimator().unmeasurable, model.margins)
        return np.concatenate([*own, np.zeros(len(model.copula.flat_domains), bool)])


def _with_intervals(model: JointDistribution, sample: Observations) -> list[str]:
    """The labels of the columns whose values stand for intervals."""
    pairs = zip(model.margins, sample.columns, strict=True)
    return [column.label for margin, column in pairs if are_intervals(margin, column)]


def require_identified(copula: AbstractModel, sample: Observations) -> None:
    """Raise if the sample has gaps or bounds that this copula cannot be fitted to."""
    estimator = estimator_for(copula)
    for j in () if estimator.takes_gaps else sample.censored_columns:
        raise ValueError(
            f"{sample.columns[j].label} has censored values, to which a {copula.family_label} "
            "cannot be fitted. Use a VineCopula."
        )
    require_seen_together(sample.gaps, sample.names, estimator.joined_pairs(copula))


def _copula_estimate(joint: Estimate[JointDistribution]) -> Estimate:
    return Estimate(joint.model.copula, np.nan, (), joint.fixed[joint.model.submodel_spans[-1]])


def second_stage(joint: Inference) -> Inference:
    """The fit of the copula to ranks, which does not depend on the margins' parameters."""
    model = joint.model
    if labels := _with_intervals(model, joint.data):
        raise ValueError(
            f"{labels[0]} has heavy ties, so its residuals are intervals, and have no ranks for "
            "this test. Compare models by their AIC instead."
        )
    with jax.enable_x64():
        ranks = copula_data(model.margins, joint.data, ranks=True, copula=model.copula)
    estimator = estimator_for(model.copula, None, joint.estimator.max_steps)
    return Inference(estimator, _copula_estimate(joint.estimate), ranks)
