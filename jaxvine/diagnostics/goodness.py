"""Whether a fitted model could have produced its data, by five measures of the distance."""

from collections.abc import Sequence
from functools import cached_property

import jax
import numpy as np
from jax import Array
from scipy.special import chdtr, chdtrc, logit

from jaxvine.data.observations import Observations
from jaxvine.data.options import host_generator, require_key
from jaxvine.data.ranks import pseudo_observations, with_margins
from jaxvine.diagnostics.bootstrap import Statistics, parametric_bootstrap, repeatable
from jaxvine.diagnostics.results import GoodnessOfFit, HypothesisTest, simulated_p_value
from jaxvine.engine.curvature import require_dense
from jaxvine.engine.expansion import forward
from jaxvine.fitting.ascent import Estimate
from jaxvine.fitting.bootstrap import simulate
from jaxvine.fitting.estimator import as_fitted_to
from jaxvine.fitting.inference import Inference
from jaxvine.fitting.joint.estimator import second_stage
from jaxvine.fitting.joint.likelihood import copula_data
from jaxvine.fitting.result import FitResult
from jaxvine.fitting.sandwich import meat_of
from jaxvine.kernels.placement import placed
from jaxvine.measures.empirical import count_below, kendall_transform, share_up_to
from jaxvine.models.vine.model import VineCopula
from jaxvine.numerics.masses import between, bounded, normal_scores
from jaxvine.structure.structure import VineStructure

_TESTS = ("white", "information_ratio", "rosenblatt", "empirical_copula", "kendall")
_INFORMATION_TESTS = {"white", "information_ratio"}
_RANK_TESTS = {"empirical_copula", "kendall"}
_NULL = "the model has this structure and these families"
_REFERENCE_SAMPLES = 10
"""So many samples stand in for the model's distribution; they add a tenth to the variance."""
_TINY = np.finfo(np.float64).tiny


@placed
def goodness_of_fit(
    key: Array,
    result: FitResult,
    *,
    tests: str | Sequence[str] | None = None,
    repetitions: int = 200,
    progress: bool | None = None,
) -> GoodnessOfFit:
    """Test a fitted model against its data, by a parametric bootstrap.

    Each repetition simulates from the model, ranks the sample if the data were ranks, and
    estimates the parameters as `result` did. Structure and families are not selected again.
    With `A` minus the Hessian and `B` the outer product of the scores, the tests are:

    - `"white"`: `n trace((A^-1 B - I)^2)`, for White's equality `A = B`, which Schepsmeier (2013a)
      tests in vines with another statistic;
    - `"information_ratio"`: `trace(A^-1 B)` per parameter (Schepsmeier, 2013b);
    - `"rosenblatt"`: Breymann's test, which is Anderson-Darling on the sums of the squared normal
      scores of the Rosenblatt transform (VineCopula manual, RVineGofTest);
    - `"empirical_copula"`: Cramer-von Mises, between the empirical and the fitted copula;
    - `"kendall"`: Cramer-von Mises, between the empirical and the fitted distribution of `C(U)`.

    Args:
        key: A JAX random key.
        result: The result of any fit, for data without weights. Of a result of `fit_joint` with
            `method="ranks"`, the copula alone is tested.
        tests: Which tests to run; they share the refits. By default all that apply: the first
            two need a free parameter, the third a `rosenblatt` method, and the last two several
            variables.
        repetitions: The number of bootstrap samples. No p-value is below `1 / (repetitions + 1)`.
        progress: Whether to show a progress bar; by default, on a terminal.

    Returns:
        A mapping from the name of each test to its `HypothesisTest`, which prints as a table. Large
        statistics speak against the model; `"information_ratio"` is two-sided.

    Examples:
        >>> from jaxvine import Clayton, Frank, fit
        >>> u = Clayton(2.0).sample(jax.random.key(0), (2000,))
        >>> wrong = fit(Frank(1.0), u)
        >>> found = goodness_of_fit(jax.random.key(1), wrong, tests="kendall", repetitions=9)
        >>> found["kendall"].p_value
        0.1
    """
    require_key(key)
    inference = repeatable(result, "result")
    if result.method == "ranks":
        inference = second_stage(inference)
    names = _chosen(tests, inference)
    if _INFORMATION_TESTS & set(names):
        require_dense(len(inference.free), "An information matrix test")

    def measure(key: Array, estimate: Estimate, data: Observations) -> list[float]:
        discrepancies = _Discrepancies(key, estimate, data, inference)
        return [getattr(discrepancies, name)() for name in names]

    def replicate(keys: Sequence[Array], samples: Sequence[Observations]) -> Statistics:
        for key, found, data in zip(keys, inference.refits(samples), samples, strict=True):
            yield None if found is None else measure(key, found, data)

    own_key, bootstrap_key = jax.random.split(key)
    with jax.enable_x64():
        observed = measure(own_key, inference.estimate, inference.data)
    for name, statistic in zip(names, observed, strict=True):
        if not np.isfinite(statistic):
            raise FloatingPointError(f"The statistic of the {name!r} test is not finite.")
    draws, notes = parametric_bootstrap(bootstrap_key, inference, replicate, repetitions, progress)
    found = GoodnessOfFit()
    for name, statistic, replicates in zip(names, observed, draws.T, strict=True):
        p_value = simulated_p_value(statistic, replicates, two_sided=name == "information_ratio")
        found[name] = HypothesisTest(name, _NULL, statistic, p_value, replicates, notes)
    return found


def _chosen(tests: str | Sequence[str] | None, inference: Inference) -> list[str]:
    """The tests to run: those asked for, which must apply to the model, or all that do."""
    model, obstacles = inference.model, dict[str, str]()
    copula = model.copula_part
    if not inference.free.any():
        reason = "Information matrix tests need a parameter that is neither frozen nor on a bound."
        obstacles |= dict.fromkeys(_INFORMATION_TESTS, reason)
    if model.dim == 1:
        reason = "Tests on ranks need several variables; those of one are the same for any model."
        obstacles |= dict.fromkeys(_RANK_TESTS, reason)
    if model.event_shape and not (copula.is_copula and hasattr(copula, "rosenblatt")):
        reason = f"A {copula.family_label} has no rosenblatt method, which that test needs."
        obstacles["rosenblatt"] = reason
    if tests is None:
        tests = [name for name in _TESTS if name not in obstacles] or _TESTS
    names = list(dict.fromkeys([tests] if isinstance(tests, str) else tests))
    if not names or not set(names) <= set(_TESTS):
        raise ValueError(f"tests must name one or more of {list(_TESTS)}; got {tests!r}.")
    for name in names:
        if name in obstacles:
            raise ValueError(obstacles[name])
    return names


class _Discrepancies:
    """The statistics of the fit `original`, or of a refit. Use it under `jax.enable_x64()`.

    `copula` and `data` are the dependence alone, and `key` draws the samples that stand in for it.
    """

    def __init__(
        self, key: Array, estimate: Estimate, data: Observations, original: Inference
    ) -> None:
        self.key, self.estimate, self.fitted_data, self.original = key, estimate, data, original
        model, margins = estimate.model, estimate.model.margin_parts
        self.copula, self.data = model.copula_part, data
        if not model.event_shape:  # a margin has the copula of one variable
            self.copula = VineCopula(VineStructure.dvine([0]), [])
            self.data = copula_data(margins, data, ranks=False)
        elif margins:
            ranks = original.estimator.method == "ranks"
            self.data = copula_data(margins, data, ranks=ranks, copula=self.copula)
        elif not model.is_copula:  # it states no margins, so it stands for its own copula
            self.data = Observations(pseudo_observations(data.points), data.weights)

    @cached_property
    def _eigenvalues(self) -> np.ndarray:
        """The eigenvalues of `A^-1 B`: the outer product of the scores over minus the Hessian."""
        model, fixed, ties = self.estimate.model, self.estimate.fixed, self.original.ties
        free = ~(fixed | self.original.scale.on_bound(np.asarray(model.parameters)))[ties.leaders]
        likelihood = self.original.estimator.likelihood(model, self.fitted_data, fixed)
        equations = likelihood.equations(hessian=self.estimate.hessian, with_slopes=False)
        bread, meat = map(ties.collect, (equations.bread, meat_of(equations, self.fitted_data)))
        if not free.any():
            return np.ones(1)
        bread, meat = bread[np.ix_(free, free)], meat[np.ix_(free, free)]
        scale = np.sqrt(np.maximum(np.diag(meat), _TINY))
        sizes, axes = np.linalg.eigh(meat / np.outer(scale, scale))
        identified = sizes > 1e-10
        whiten = axes[:, identified] / np.sqrt(sizes[identified]) / scale[:, None]
        # Away from a joint maximum A may be indefinite, whereas B always has a square root.
        return 1 / np.linalg.eigvalsh(whiten.T @ bread @ whiten)

    @cached_property
    def _ranks(self) -> np.ndarray:
        return pseudo_observations(self.data.values)

    @cached_property
    def _references(self) -> list[np.ndarray]:
        """Samples with the size and the ties of the data, so that both have the same bias."""
        keys = jax.random.split(self.key, _REFERENCE_SAMPLES)
        data, copula = self.data, as_fitted_to(self.copula, self.data)
        samples = (simulate(key, copula, data.count, data.covariates) for key in keys)
        return [with_margins(sample, self._ranks) for sample in samples]

    def white(self) -> float:
        """`n` times the trace of `(A^-1 B - I)^2`, which needs no Hessian of single rows."""
        return self.data.count * float(np.sum((self._eigenvalues - 1) ** 2))

    def information_ratio(self) -> float:
        """The trace of `A^-1 B` over the number of parameters; near 1 for the right model."""
        return float(np.mean(self._eigenvalues))

    def rosenblatt(self) -> float:
        """The Anderson-Darling distance of the rows' sums of squared normal scores from chi^2.

        With the sums `s_i` in ascending order, and `F` the chi-squared cdf with `dim` degrees of
        freedom, it is `-n - sum_i (2 i - 1) (log F(s_i) + log(1 - F(s_(n + 1 - i)))) / n`.
        """
        n, dim = self.data.values.shape
        if self.copula.estimator_name == "vine":  # the kernels of its fit serve again
            vine = self.copula.arrays
            logits = forward(vine, self.data.logits)[1][vine.layout.plan.final]
        else:
            uniforms = self.copula.rosenblatt(self.data.values, *self.data.covariates)
            logits = logit(np.asarray(uniforms).T)
        if logits.ndim == 3:  # a step becomes a uniform draw between its ends
            noise = host_generator(self.key).logistic(size=(dim, n))
            logits = between(bounded(logits[:, 1]), bounded(logits[:, 0]), noise)
        sums = np.sort(np.sum(normal_scores(logits) ** 2, 0))
        tails = np.maximum([chdtr(dim, sums), chdtrc(dim, sums[::-1])], _TINY)
        return float(-n - np.arange(1, 2 * n, 2) @ np.log(tails).sum(0) / n)

    def empirical_copula(self) -> float:
        """The sum over the rows of the squared gap between the empirical and the fitted copula."""
        u = self._ranks
        fitted = np.mean([count_below(sample, u) for sample in self._references], 0)
        return float(np.sum((count_below(u, u) - fitted) ** 2) / len(u) ** 2)

    def kendall(self) -> float:
        """`n` times the integral of `(K_n - K)^2 dK`, where `K` is the distribution of `C(U)`."""
        fitted = np.sort(np.concatenate([kendall_transform(u) for u in self._references]))
        gap = share_up_to(kendall_transform(self._ranks), fitted) - share_up_to(fitted, fitted)
        return self.data.count * float(np.mean(gap**2))
