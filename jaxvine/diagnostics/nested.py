"""Whether a model needs the parameters that it has beyond those of a special case."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
from jax import Array

from jaxvine.data.observations import Observations
from jaxvine.diagnostics.bootstrap import parametric_bootstrap, repeatable
from jaxvine.diagnostics.ratio_law import SAME_LIKELIHOOD, ratio_p_value
from jaxvine.diagnostics.results import HypothesisTest, simulated_p_value
from jaxvine.fitting.result import FitResult, inference_of
from jaxvine.kernels.placement import placed
from jaxvine.reporting import warn

_NULL = "the restricted model holds"


@placed
def likelihood_ratio_test(
    restricted: FitResult,
    full: FitResult,
    *,
    key: Array | None = None,
    repetitions: int = 200,
    progress: bool | None = None,
) -> HypothesisTest:
    """Test a special case of a model, by twice the difference of the log-likelihoods.

    For joint maximum likelihood with known margins the statistic is chi-squared. With ranks,
    weights, pairwise gaps or a fit tree by tree it is a weighted sum of chi-squared variables,
    whose weights come from the sandwich. The special case may lie on a bound, as independence does
    for Clayton and the Gaussian copula for the t.

    Args:
        restricted: The fit of the special case, such as a truncated vine or one with frozen
            parameters.
        full: The fit of the larger model, to the same data.
        key: A JAX random key. With it, the p-value comes from a parametric bootstrap that
            refits both models.
        repetitions: The number of bootstrap samples.
        progress: Whether to show a progress bar; by default, on a terminal.

    Returns:
        The test. Its `statistic` is `2 (full.loglik - restricted.loglik)`, with as many degrees of
        freedom as `full` has more parameters.

    Examples:
        >>> import jax
        >>> from jaxvine import Clayton, fit
        >>> u = Clayton(2.0).sample(jax.random.key(0), (2000,))
        >>> one = fit(Clayton(1.0), u, frozen=["theta"])
        >>> likelihood_ratio_test(one, fit(Clayton(1.0), u)).p_value < 0.001
        True
    """
    for argument, result in (("restricted", restricted), ("full", full)):
        if not isinstance(result, FitResult):
            raise TypeError(f"{argument} must be a FitResult; got {type(result).__name__}.")
    if not _same_data(restricted, full):
        raise ValueError(
            "restricted and full must be fitted to the same rows, columns and weights."
        )
    freedom = full.n_parameters - restricted.n_parameters
    statistic = 2 * (full.loglik - restricted.loglik)
    if freedom <= 0:
        raise ValueError(
            f"full must have more parameters than restricted; got {full.n_parameters:g} and "
            f"{restricted.n_parameters:g}. For models that are not nested, use vuong_test."
        )
    name = f"Likelihood ratio, {freedom:g} df"
    if key is None:
        p_value = ratio_p_value(statistic, inference_of(restricted), inference_of(full))
        return HypothesisTest(name, _NULL, statistic, p_value, notes=_faults(restricted, full))
    small, large = repeatable(restricted, "restricted"), repeatable(full, "full")

    def ratios(
        _keys: Sequence[Array], samples: Sequence[Observations]
    ) -> Iterator[list[float] | None]:
        given = [dataclasses.replace(data, covariates=large.data.covariates) for data in samples]
        for first, second in zip(small.refits(samples), large.refits(given), strict=True):
            yield None if first is None or second is None else [2 * (second.loglik - first.loglik)]

    replicates, notes = parametric_bootstrap(key, small, ratios, repetitions, progress)
    p_value = simulated_p_value(statistic, replicates[:, 0])
    return HypothesisTest(
        name, _NULL, statistic, p_value, replicates[:, 0], notes + _faults(restricted, full)
    )


def _same_data(restricted: FitResult, full: FitResult) -> bool:
    first, second = (inference_of(result).data for result in (restricted, full))
    if not (isinstance(first, Observations) and isinstance(second, Observations)):
        return False  # a fit from a file has no data
    if (first.is_raw, first.values.shape) != (second.is_raw, second.values.shape):
        return False
    # The codes of labels follow an order that each fit chooses, so they may differ.
    numbers = [j for j in range(first.values.shape[1]) if not full.model.table_schema[j].levels]
    own, other = (data.values[:, numbers] for data in (first, second))
    return (
        np.allclose(first.weights, second.weights)
        and np.array_equal(np.asarray(first.sides), np.asarray(second.sides))
        and np.allclose(own, other, 1e-9 * first.is_raw, 0, equal_nan=True)
    )


def _faults(restricted: FitResult, full: FitResult) -> tuple[str, ...]:
    """Warn of what makes the statistic itself unsound, and give the notes."""
    notes = []
    if full.loglik < restricted.loglik - (SAME_LIKELIHOOD if full.on_bound.any() else 1e-6):
        notes.append("full fits worse than restricted: it does not contain it, or is no maximum.")
    if not (restricted.converged and full.converged):
        notes.append("A fit did not converge, so the statistic is not reliable.")
    if notes:
        warn(" ".join(notes))
    return tuple(notes)
