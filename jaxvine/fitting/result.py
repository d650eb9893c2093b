"""The result of a fit."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal

import numpy as np
from jax.typing import ArrayLike
from scipy.special import ndtri

from jaxvine.core.estimable import Block
from jaxvine.data.matching import column_label
from jaxvine.data.observations import Observations
from jaxvine.data.options import require_level
from jaxvine.engine.curvature import is_dense
from jaxvine.fitting.ascent import Estimate
from jaxvine.fitting.chosen import Chosen, chosen_places, whole_blocks
from jaxvine.fitting.delta import DerivedEstimate, delta_error, propagate
from jaxvine.fitting.estimator import Estimator, as_fitted_to
from jaxvine.fitting.inference import CHOOSE, Inference
from jaxvine.fitting.summary import Entry, Summary, figure, number, parameter_table, report
from jaxvine.kernels.placement import with_placed_methods
from jaxvine.pairs.base import AbstractPairCopula
from jaxvine.pairs.tau_gradient import taus_and_gradients
from jaxvine.reporting import warn

CovarianceKind = Literal[
    "auto",
    "hessian",
    "sandwich",
    "ranks",
    "bootstrap",
    "nonparametric_bootstrap",
    "parametric_bootstrap",
]

_REPETITIONS = 200


@with_placed_methods
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FitResult:
    """A fitted model and what can be said about it. Standard errors are computed on demand.

    Attributes:
        model: The fitted model, with float64 parameters.
        loglik: The log-likelihood of the data.
        converged: Whether every optimisation behind the estimate met its tolerance.
        notes: What failed to converge, or was dropped.
    """

    model: Any
    loglik: float
    converged: bool
    notes: tuple[str, ...]
    _inference: Inference

    @property
    def method(self) -> str:
        """The estimator, such as `"mle"` or `"sequential"`."""
        return self._inference.estimator.method_name(self._inference.model)

    @property
    def n_obs(self) -> int:
        """The number of rows used."""
        return self._inference.data.count

    @property
    def n_parameters(self) -> float:
        """The number of parameters estimated."""
        return self._inference.n_parameters

    @property
    def on_bound(self) -> np.ndarray:
        """Which parameters ended on an end of their search interval."""
        return self._inference.on_bound.copy()

    @property
    def aic(self) -> float:
        """Akaike's criterion, `2 n_parameters - 2 loglik`; lower is better."""
        return 2 * self.n_parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's criterion, `n_parameters log(n_obs) - 2 loglik`; lower is better.

        In a pairwise fit, each edge counts its own rows.
        """
        return self._inference.bic_penalty - 2 * self.loglik

    def covariance(
        self,
        kind: CovarianceKind = "auto",
        *,
        parameters: Chosen = None,
        repetitions: int = _REPETITIONS,
        seed: int = 0,
    ) -> np.ndarray:
        """The covariance of the parameters, given the structure and the families.

        Let the estimate solve `sum_i s_i = 0`, where `s_i` is the weighted score of row `i`, and
        let `B` be minus the derivative of that sum. Then `"hessian"` is `B^-1`, and `"sandwich"` is
        `B^-1 (sum_i s_i s_i') B^-T`. `"ranks"` first adds to `s_i` the centred effect of row `i` on
        the ranks of each variable `j`, which is the correction of Genest, Ghoudi and Rivest (see
        Min, 2018, lecture III):

            W_j(i) = (1 / n) sum_k 1{u_kj >= u_ij} d s_k / d u_kj.

        Args:
            kind: `"hessian"` is valid for joint maximum likelihood with known margins;
                `"sandwich"` also for tree-by-tree fits, weights and wrong models; `"ranks"`
                also for margins estimated by ranks; `"bootstrap"` for every estimator.
                `"auto"` takes the first of these that is valid. `"nonparametric_bootstrap"`
                resamples rows, and `"parametric_bootstrap"` simulates from the model;
                `"bootstrap"` is the latter for series and for the vines of `jaxvine.ml`, and
                otherwise the former.
            parameters: Only these, in this order: names such as `"rho[USD,JPY]"` or `"df"`, edges
                or their labels, positions, or a Boolean mask. In a large vine each takes one
                iterative solve with `B`, and the whole matrix is never formed. Above 15,000
                parameters, that is the only way.
            repetitions: The number of bootstrap samples.
            seed: The bootstrap's seed.

        Returns:
            A matrix `(parameters, parameters)`, in the order of `model.parameters`. Entries are 0
            for a frozen parameter. They are NaN, with a warning, for one on a bound and for a
            Hessian that is not definite.
        """
        inference = self._inference
        if parameters is None:
            matrix, notes = inference.covariance(kind, repetitions, seed)
        else:
            places = chosen_places(inference.model, parameters)
            matrix, notes = inference.chosen(places, kind, repetitions, seed)
        if notes:
            warn(" ".join(notes))
        return matrix.copy()

    def std_errors(
        self,
        kind: CovarianceKind = "auto",
        *,
        parameters: Chosen = None,
        repetitions: int = _REPETITIONS,
        seed: int = 0,
    ) -> np.ndarray:
        """The standard error of each parameter, the root of the diagonal of `covariance`.

        Args:
            kind: The kind of standard errors, as for `covariance`.
            parameters: Only these parameters, as for `covariance`.
            repetitions: The number of bootstrap samples.
            seed: The bootstrap's seed.

        Returns:
            An array like `model.parameters`; 0 for a frozen parameter, and NaN for one on a bound.
        """
        matrix = self.covariance(kind, parameters=parameters, repetitions=repetitions, seed=seed)
        return np.sqrt(np.diag(matrix))

    def confidence_intervals(
        self,
        level: float = 0.95,
        kind: CovarianceKind = "auto",
        *,
        parameters: Chosen = None,
        repetitions: int = _REPETITIONS,
        seed: int = 0,
    ) -> np.ndarray:
        """A confidence interval for each parameter, inside its domain.

        They are Wald intervals on a scale that suits the parameter, such as Fisher's z for a
        correlation and 1/df for degrees of freedom.

        Args:
            level: The confidence level of each interval on its own.
            kind: The kind of standard errors, as for `covariance`.
            parameters: Only these parameters, as for `covariance`.
            repetitions: The number of bootstrap samples.
            seed: The bootstrap's seed.

        Returns:
            The lower and upper limits, with shape `(parameters, 2)`.
        """
        require_level(level)
        inference, errors = self._inference, np.zeros(len(self._inference.estimates))
        places = None if parameters is None else chosen_places(inference.model, parameters)
        own = slice(None) if places is None else places
        errors[own] = self.std_errors(kind, parameters=places, repetitions=repetitions, seed=seed)
        return inference.scale.interval(inference.estimates, ndtri((1 + level) / 2) * errors)[own]

    def delta_method(
        self,
        function: Callable[[Any], ArrayLike],
        *,
        level: float = 0.95,
        kind: CovarianceKind = "auto",
        bounds: tuple[float, float] = (-math.inf, math.inf),
        repetitions: int = _REPETITIONS,
        seed: int = 0,
    ) -> DerivedEstimate:
        """The value, standard error and confidence limits of a function of the model.

        The variance is `g' V g`, with the gradient `g` from autodiff and the `covariance` `V`.

        Args:
            function: Takes a model like `model` and gives a number or an array. JAX must be
                able to differentiate it.
            level: The confidence level.
            kind: The kind of standard errors, as for `covariance`.
            bounds: The range of the function, such as `(0, 1)`. The limits then come from
                the log or logit scale, and stay inside it.
            repetitions: The number of bootstrap samples.
            seed: The bootstrap's seed.

        Returns:
            The `value`, its `std_error`, and the `lower` and `upper` limits, each with the shape of
            the function's result.

        Examples:
            >>> import jaxvine as jv
            >>> u = jv.pseudo_observations(jv.datasets.fx_returns()[["AUD", "CAD"]])
            >>> tau = jv.fit(jv.Clayton(1.0), u).delta_method(lambda pair: pair.tau())
            >>> bool(tau.lower < tau.value < tau.upper)
            True
        """
        require_level(level)
        if not bounds[0] < bounds[1]:
            raise ValueError(f"bounds must be (lower, upper); got {bounds!r}.")
        inference = self._inference
        return propagate(
            lambda flat: function(self.model.with_parameters(flat)),
            inference.estimates,
            lambda gradients: inference.errors(gradients, kind, repetitions, seed),
            level,
            bounds,
        )

    def summary(
        self,
        kind: CovarianceKind = "auto",
        *,
        parameters: Chosen = None,
        full: bool = False,
        repetitions: int = _REPETITIONS,
        seed: int = 0,
    ) -> Summary:
        """A table of the estimates and their standard errors, with each edge's Kendall's tau.

        Args:
            kind: The kind of standard errors, as for `covariance`.
            parameters: Show only the edges or margins of these, chosen as for `covariance`. Above
                15,000 parameters, the table has standard errors only for such a choice.
            full: Whether to show every tree. Otherwise a table of more than 40 rows shows the
                first trees, and a digest of the rest.
            repetitions: The number of bootstrap samples.
            seed: The bootstrap's seed.

        Returns:
            Text, which notebooks show as a table. Its `to_pandas()` has every row.
        """
        inference = self._inference
        used = inference.checked_kind(kind)
        outline, count = inference.model.summary_outline(), len(inference.estimates)
        places, label = np.arange(count), inference.kind_label(used)
        if parameters is not None:
            places = whole_blocks(outline, chosen_places(inference.model, parameters))
            matrix, notes = inference.chosen(places, used, repetitions, seed)
        elif is_dense(count):
            matrix, notes = inference.covariance(used, repetitions, seed)
        else:
            matrix, label = np.broadcast_to(np.nan, (count, count)), "not computed"
            notes = (f"There are too many parameters for the standard errors of all. {CHOOSE}",)
        row_of = {place: row for row, place in enumerate(places.tolist())}

        def cells(k: int, block: Block) -> list[str]:
            held = "frozen" if inference.fixed[k] else "on bound" if inference.on_bound[k] else ""
            error = figure(matrix[row_of[k], row_of[k]] ** 0.5, block)
            return [figure(inference.estimates[k], block), Entry(held or error, error.value)]

        def tau_cells(
            pairs: Sequence[AbstractPairCopula], spans: Sequence[slice]
        ) -> Iterator[list[str]]:
            for (tau, gradient), span in zip(taus_and_gradients(pairs), spans, strict=True):
                own = [row_of[k] for k in range(span.start, span.stop)]
                error = number(delta_error(gradient, matrix[np.ix_(own, own)])) if own else ""
                yield [number(tau), error]

        shown = None if parameters is None else row_of
        header, rows, text_columns, trees = parameter_table(
            outline, ["estimate", "std err"], cells, ["tau", "tau std err"], tau_cells, shown
        )
        facts = {
            "Method": inference.estimator.method_label(inference.model),
            "Converged": "yes" if self.converged else "NO",
            "Observations": str(self.n_obs),
            "Parameters": f"{self.n_parameters:g}",
            "Log-likelihood": f"{self.loglik:.3f}",
            "AIC": f"{self.aic:.3f}",
            "BIC": f"{self.bic:.3f}",
            "Standard errors": label,
        }
        notes = self.notes + notes
        abridged = None if full or parameters is not None else trees
        return report(outline.title, facts, header, rows, notes, text_columns, abridged)

    def __repr__(self) -> str:
        return (
            f"FitResult({type(self.model).__name__}, method={self.method!r}, n_obs={self.n_obs}, "
            f"loglik={self.loglik:.3f}, aic={self.aic:.3f}, converged={self.converged})"
        )


def fit_result(
    estimator: Estimator, estimate: Estimate, data: Observations, notes: tuple[str, ...] = ()
) -> FitResult:
    """The result of an estimate, with a warning if it did not converge."""
    if failures := estimate.failures:
        warn(" ".join(failures[:3]) + (" See the result's notes." if failures[3:] else ""))
    estimate = estimate._replace(model=as_fitted_to(estimate.model, data))
    inference = Inference(estimator, estimate, data)
    notes = estimator.remarks(estimate.model, data) + estimate.notes + notes
    if columns := ", ".join(column_label(data.names, j) for j in data.tied):
        notes = f"Heavily tied values stand for their whole step of the cdf, in {columns}.", *notes
    return FitResult(estimate.model, estimate.loglik, not failures, failures + notes, inference)


def inference_of(result: FitResult) -> Inference:
    """The estimator, the estimate and the data behind a result."""
    return result._inference
