"""Whether a model needs the parameters that it has beyond those of a special case.

About the truth, twice the log-likelihood at an estimate is `2 S' e - e' A e`. Here `S` is the
score, `A` minus the Hessian, and `e` the error of the estimate. `S` and `e` are sums over the rows,
and so about normal. The difference of two such forms is a weighted sum of chi-squared variables.
For joint maximum likelihood with known margins, it is Wilks's: each weight is 1 or 0.
"""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array
from scipy.special import chdtrc

from jaxvine.data.observations import Observations
from jaxvine.diagnostics.bootstrap import Statistics, parametric_bootstrap, repeatable
from jaxvine.diagnostics.results import HypothesisTest, simulated_p_value
from jaxvine.engine.curvature import require_dense
from jaxvine.fitting.inference import Inference
from jaxvine.fitting.influence import bread_and_terms, influence_of, why_no_influence
from jaxvine.fitting.result import FitResult, inference_of
from jaxvine.fitting.sandwich import long_run_variance
from jaxvine.kernels.placement import placed
from jaxvine.model import HasComponents
from jaxvine.numerics.chi_squares import chi_squares_tail
from jaxvine.reporting import warn

_NULL = "the restricted model holds"
_NO_GAIN = 1e-7
"""A statistic below this is 0, up to the optimiser's tolerance."""
_SAME_LIKELIHOOD = 0.05
"""The end of a search interval, such as a very large `df`, stands this closely for its limit."""
_NO_LAW = (
    "so no formula gives the law of the statistic. Fit both models by likelihood, with any gaps "
    "treated as missing='pairwise' and no edge conditional on a censored variable; or, for "
    "complete rows, pass key for a bootstrap."
)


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
        p_value = _p_value(statistic, inference_of(restricted), inference_of(full))
        return HypothesisTest(name, _NULL, statistic, p_value, notes=_faults(restricted, full))
    small, large = repeatable(restricted, "restricted"), repeatable(full, "full")

    def ratios(_keys: Sequence[Array], samples: Sequence[Observations]) -> Statistics:
        given = [dataclasses.replace(data, covariates=large.data.covariates) for data in samples]
        for first, second in zip(small.refits(samples), large.refits(given), strict=True):
            yield None if first is None or second is None else [2 * (second.loglik - first.loglik)]

    replicates, notes = parametric_bootstrap(key, small, ratios, repetitions, progress)
    p_value = simulated_p_value(statistic, replicates[:, 0])
    notes += _faults(restricted, full)
    return HypothesisTest(name, _NULL, statistic, p_value, replicates[:, 0], notes)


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
    if full.loglik < restricted.loglik - (_SAME_LIKELIHOOD if full.on_bound.any() else 1e-6):
        notes.append("full fits worse than restricted: it does not contain it, or is no maximum.")
    if not (restricted.converged and full.converged):
        notes.append("A fit did not converge, so the statistic is not reliable.")
    if notes:
        warn(" ".join(notes))
    return tuple(notes)


def _p_value(statistic: float, restricted: Inference, full: Inference) -> float:
    """The probability of a statistic at least as large, by the law of the module's docstring."""
    is_wilks = restricted.default_kind == full.default_kind == "hessian"
    for argument, inference in ("restricted", restricted), ("full", full):
        if not is_wilks and (obstacle := why_no_influence(inference)):
            raise ValueError(f"{argument} {obstacle}, {_NO_LAW}")
    if abs(full.model.nonparametric_df() - restricted.model.nonparametric_df()) > 1e-6:
        raise ValueError(
            "restricted and full differ in a nonparametric part, so the statistic has no known "
            "law. Compare them with vuong_test, on rows that were held out."
        )
    if _loses_parameters(restricted, full):
        raise ValueError(
            "Some parameters of full have no effect if restricted holds, such as those of an empty "
            "regime, so no formula gives the law of the statistic. Pass key for a bootstrap."
        )
    if statistic < _NO_GAIN:
        return 1.0
    with jax.enable_x64(), np.errstate(all="ignore"):
        # Given which estimates lie on a bound, only the others are degrees of freedom.
        freedom = _count_free(full) - _count_free(restricted)
        if freedom <= 0:  # the gain, if there is any, comes from estimates on a bound
            if statistic < _SAME_LIKELIHOOD:
                return 1.0
            tail = float(chdtrc(full.n_parameters - restricted.n_parameters, statistic))
        elif is_wilks:
            tail = float(chdtrc(freedom, statistic))
        else:
            tail = chi_squares_tail(statistic, _weights(restricted, full))
        # Half of the estimates of one parameter whose truth is a bound lie on that bound.
        return tail / 2 if _is_one_sided(restricted, full) else tail


def _loses_parameters(restricted: Inference, full: Inference) -> bool:
    """Whether the special case does away with a component, a regime or the dynamics."""
    small, large = restricted.model.copula_part, full.model.copula_part
    # A vine that spans several times has its dynamics on edges, which are tested like any others.
    has_states = large.serial and all(vine.dim <= large.dim for vine in large.vine_parts())
    if not (has_states or isinstance(large, HasComponents)):
        return False
    if type(small) is not type(large) or len(small.submodels) != len(large.submodels):
        return True
    is_at_an_end = restricted.fixed & restricted.scale.on_bound(restricted.estimates)
    return len(is_at_an_end) == len(full.fixed) and bool(np.any(is_at_an_end & ~full.fixed))


def _count_free(inference: Inference) -> int:
    return int(inference.free[inference.ties.leaders].sum())


def _form(inference: Inference) -> tuple[np.ndarray, np.ndarray]:
    """Each row's shares in `S` and `e`, stacked, and the matrix of their quadratic form."""
    bread, terms = bread_and_terms(inference)
    errors, free = influence_of(inference, bread, terms), inference.free
    if inference.estimator.method != "mle":
        estimator = dataclasses.replace(inference.estimator, method="mle")
        estimate = inference.estimate._replace(hessian=None)
        bread, terms = bread_and_terms(Inference(estimator, estimate, inference.data))
    one = np.eye(free.sum())
    matrix = np.block([[0 * one, one], [one, -bread[np.ix_(free, free)]]])
    return np.vstack([terms[free], errors[free]]), matrix


def _weights(restricted: Inference, full: Inference) -> np.ndarray:
    """The eigenvalues of the difference of the forms, relative to the covariance of their sums."""
    require_dense(2 * len(full.free), "The law of the likelihood ratio")
    (first, gained), (second, lost) = _form(full), _form(restricted)
    shares = np.vstack([first, second])
    shares -= shares.mean(1, keepdims=True)
    if full.model.serial and full.model.is_copula:
        scale = np.linalg.norm(shares, axis=1).clip(1e-300)
        sizes, axes = np.linalg.eigh(long_run_variance(shares / scale[:, None]))
        root = (axes * np.sqrt(sizes.clip(0))).T * scale
    else:
        root = np.linalg.qr(shares.T, "r")
    own, other = root[:, : len(first)], root[:, len(first) :]
    return np.linalg.eigvalsh(own @ gained @ own.T - other @ lost @ other.T)


def _is_one_sided(restricted: Inference, full: Inference) -> bool:
    """Whether the special case puts one parameter of the full model on a bound, and that is all."""
    if round(full.n_parameters - restricted.n_parameters) != 1:
        return False
    small, large = restricted.model.parameter_names, full.model.parameter_names
    if len(small) == len(large):
        is_held = restricted.fixed & ~full.fixed
        return small == large and full.scale.on_bound(restricted.estimates)[is_held].any()
    if len(small) != len(large) - 1:
        return False
    # The added parameter stands where the names begin to differ, or, as in BB1, just before.
    place = next((k for k, name in enumerate(small) if name != large[k]), len(small))
    likelihood = full.estimator.likelihood(full.model, full.data, full.fixed)
    for k in range(max(place - 1, 0), min(place + 2, len(large))):
        for end in full.scale.low[k], full.scale.high[k]:
            loglik = likelihood.derivatives(np.insert(restricted.estimates, k, end))[0]
            if abs(loglik - restricted.estimate.loglik) < _SAME_LIKELIHOOD:
                return True
    return False
