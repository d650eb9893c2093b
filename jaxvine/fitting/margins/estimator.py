"""The estimator of one margin."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxvine.core.covariates import observe_covariates
from jaxvine.data.censoring import sides_of_variable
from jaxvine.data.column import Bounds, Column
from jaxvine.data.frames import UserData
from jaxvine.data.gaps import Gaps
from jaxvine.data.observations import Observations
from jaxvine.data.tables import read_table
from jaxvine.data.validation import read_columns
from jaxvine.fitting.ascent import Estimate
from jaxvine.fitting.estimator import Estimator, FitInput
from jaxvine.fitting.likelihood import Likelihood
from jaxvine.fitting.margins import choice
from jaxvine.fitting.margins.coarseness import are_intervals
from jaxvine.fitting.margins.likelihood import MarginFit, MarginLikelihood, is_extreme
from jaxvine.margins.base import AbstractMargin


@dataclasses.dataclass(frozen=True, eq=False)
class MarginEstimator(Estimator[AbstractMargin]):
    """Maximum likelihood from starts that the data suggest; other margins are built anew."""

    def observe(self, model: AbstractMargin, given: FitInput) -> Observations:
        data, weights, missing, censored, _ = given
        column, rows = read_variable(data, None, weights, missing, censored, [model])
        choice.require_unbroken(model, column, rows)
        return Observations.of_variable(column)

    def likelihood(
        self, model: AbstractMargin, data: Observations, fixed: np.ndarray
    ) -> Likelihood:
        return MarginLikelihood(model, data, fixed)

    def __call__(self, model: AbstractMargin, data: Observations, fixed: np.ndarray) -> Estimate:
        (column,) = data.columns
        fit = choice.fit_family(model, column, self.max_steps, fixed)
        if fit.n_parameters:
            choice.require_sound_on_ties(fit.margin, column)
        return as_estimate(fit, column)

    def method_name(self, model: AbstractMargin) -> str:
        return "maximum likelihood" if model.domains else model.method_name

    method_label = method_name

    def default_kind(self, model: AbstractMargin, data: Observations) -> str:
        is_quasi = are_intervals(model, data.columns[0])
        return "sandwich" if is_quasi else super().default_kind(model, data)

    def remarks(self, model: AbstractMargin, data: Observations) -> tuple[str, ...]:
        return choice.remarks_on(model, data.columns[0])

    def unmeasurable(self, model: AbstractMargin) -> np.ndarray:
        family = model
        while hasattr(family, "base"):
            family = family.base
        # A scale or a rate has the units of the data.
        unit = np.ravel(getattr(family, "scale", getattr(family, "rate", 1)))[0]
        return np.full(len(model.flat_domains), is_extreme(float(unit)))


def as_estimate(fit: MarginFit, column: Column) -> Estimate:
    """Turn a fitted margin into an `Estimate`, which says so if the fit did not converge."""
    return Estimate(fit.margin, fit.loglik, choice.failures_of(fit, column), fit.fixed)


def read_variable(
    x: UserData,
    bounds: Bounds | None,
    weights: UserData,
    missing: Gaps,
    censored: UserData,
    families: Sequence[object],
) -> tuple[Column, np.ndarray]:
    """The validated values of one variable, and the positions of those that are kept.

    If one of the `families` takes covariates, `x` is a tuple of the values and those.
    """
    x, weights, covariates = observe_covariates(
        [choice.with_covariates(families)], x, weights, missing
    )
    values, names = read_table(x, "x")
    if not values.ndim or values.shape[1:] not in ((), (1,)):
        raise ValueError(
            f"x must be one variable, a vector; got shape {values.shape}. For a table, use "
            "jaxvine.fit_joint."
        )
    sides = sides_of_variable(censored, x, values.shape[:1])
    (column,), rows = read_columns(values, names, weights, missing, sides, takes_gaps=True)
    column = column._replace(covariates=tuple(given[rows] for given in covariates))
    return column.bounded(bounds), rows
