"""Whether a fitted model could have produced its data."""

from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jax import Array

from jaxvine.data.observations import Observations
from jaxvine.data.options import require_key
from jaxvine.diagnostics.bootstrap import parametric_bootstrap, repeatable
from jaxvine.diagnostics.discrepancies import Discrepancies
from jaxvine.diagnostics.results import GoodnessOfFit, HypothesisTest, simulated_p_value
from jaxvine.engine.curvature import require_dense
from jaxvine.fitting.ascent import Estimate
from jaxvine.fitting.inference import Inference
from jaxvine.fitting.joint.estimator import second_stage
from jaxvine.fitting.result import FitResult
from jaxvine.kernels.placement import placed
from jaxvine.margins.base import AbstractMargin

_TESTS = ("white", "information_ratio", "rosenblatt", "empirical_copula", "kendall")
_OF_PARAMETERS = {"white", "information_ratio"}
_OF_RANKS = {"empirical_copula", "kendall"}
_NULL = "the model has this structure and these families"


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
    if _OF_PARAMETERS & set(names):
        require_dense(len(inference.free), "An information matrix test")

    def measure(key: Array, estimate: Estimate, data: Observations) -> list[float]:
        discrepancies = Discrepancies(key, estimate, data, inference)
        return [getattr(discrepancies, name)() for name in names]

    def replicate(
        keys: Sequence[Array], samples: Sequence[Observations]
    ) -> Iterator[list[float] | None]:
        for key, found, data in zip(keys, inference.refits(samples), samples, strict=True):
            yield None if found is None else measure(key, found, data)

    own_key, bootstrap_key = jax.random.split(key)
    with jax.enable_x64():
        observed = measure(own_key, inference.estimate, inference.data)
    for name, statistic in zip(names, observed, strict=True):
        if not np.isfinite(statistic):
            raise FloatingPointError(f"The statistic of the {name!r} test is not finite.")
    draws, notes = parametric_bootstrap(bootstrap_key, inference, replicate, repetitions, progress)
    found = {}
    for name, statistic, replicates in zip(names, observed, draws.T, strict=True):
        p_value = simulated_p_value(statistic, replicates, two_sided=name == "information_ratio")
        found[name] = HypothesisTest(name, _NULL, statistic, p_value, replicates, notes)
    return GoodnessOfFit(found)


def _chosen(tests: str | Sequence[str] | None, inference: Inference) -> list[str]:
    """The tests to run: those asked for, which must apply to the model, or all that do."""
    model, obstacles = inference.model, dict[str, str]()
    copula = model.copula_part
    if not inference.free.any():
        reason = "Information matrix tests need a parameter that is neither frozen nor on a bound."
        obstacles |= dict.fromkeys(_OF_PARAMETERS, reason)
    if model.dim == 1:
        reason = "Tests on ranks need several variables; those of one are the same for any model."
        obstacles |= dict.fromkeys(_OF_RANKS, reason)
    if not (
        isinstance(model, AbstractMargin) or (copula.is_copula and hasattr(copula, "rosenblatt"))
    ):
        obstacles["rosenblatt"] = (
            f"A {copula.family_label} has no rosenblatt method, which that test needs."
        )
    if tests is None:
        tests = [name for name in _TESTS if name not in obstacles] or _TESTS
    names = list(dict.fromkeys([tests] if isinstance(tests, str) else tests))
    if not names or not set(names) <= set(_TESTS):
        raise ValueError(f"tests must name one or more of {list(_TESTS)}; got {tests!r}.")
    for name in names:
        if name in obstacles:
            raise ValueError(obstacles[name])
    return names
