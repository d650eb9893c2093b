"""Tests of independence."""

from typing import Literal

import numpy as np
from jax import Array

from jaxvine.data.frames import UserData
from jaxvine.data.kendall_test import kendall_test
from jaxvine.data.non_monotone import MEASURES, Ranks
from jaxvine.data.options import host_generator, require_count
from jaxvine.data.validation import Missing
from jaxvine.diagnostics.results import HypothesisTest, simulated_p_value
from jaxvine.kernels.placement import placed
from jaxvine.measures.empirical import count_below, ranked, share_up_to
from jaxvine.measures.pairwise import column_ranks
from jaxvine.reporting import progress_bar


@placed
def independence_test(
    data: UserData,
    *,
    method: Literal["tau", "hoeffding", "xi", "cramer_von_mises"] = "tau",
    missing: Missing = "raise",
) -> HypothesisTest:
    """Test two variables for independence, with an asymptotic p-value.

    - `"tau"`: tau-b over its exact standard deviation, which is about standard normal. Without
      ties it is `tau sqrt(9 n (n - 1) / (4 n + 10))` (Genest and Favre, 2007).
    - `"hoeffding"`: the D of Hoeffding (1948), as in `measures.hoeffding_d`.
    - `"cramer_von_mises"`: 90 times the integral of `(C_n(u, v) - u v)^2`.
    - `"xi"`: the larger xi (Chatterjee, 2021) of the two directions. It is the best of these
      for a function that oscillates, and the worst for weak monotone dependence.

    Tau sees monotone dependence only, and the others any. All are valid with ties.

    Args:
        data: Two columns, on any scale.
        method: The statistic.
        missing: `"drop"` leaves out incomplete rows, which are otherwise an error.

    Returns:
        The test, with its `statistic` and `p_value`.

    Examples:
        >>> from jaxvine.datasets import fx_returns
        >>> round(independence_test(fx_returns()[["USD", "AUD"]]).p_value, 2)
        0.55
        >>> x = np.linspace(-1, 1, 100)
        >>> independence_test(np.c_[x, x**2], method="hoeffding").p_value < 1e-6
        True
    """
    if method not in (methods := ("tau", *MEASURES)):
        raise ValueError(f"method must be one of {methods}; got {method!r}.")
    sample = ranked(data, dim=2, missing=missing)
    if method != "tau":
        measure = MEASURES[method]
        return HypothesisTest(measure.label, "independence", *measure.test(*column_ranks(sample)))
    columns = (Ranks(column, sample.weights) for column in sample.values.T)
    return HypothesisTest("Kendall's tau", "independence", *kendall_test(*columns))


@placed
def mutual_independence_test(
    key: Array,
    data: UserData,
    *,
    repetitions: int = 999,
    missing: Missing = "raise",
    progress: bool | None = None,
) -> HypothesisTest:
    """Test two or more variables for independence, by a Cramer-von Mises distance.

    The statistic is the sum over the rows of `(F_n(x) - F_n1(x_1) ... F_nd(x_d))^2`, where the
    `F` are empirical distribution functions: the Blum-Kiefer-Rosenblatt statistic. It sees any
    kind of dependence. The p-value comes from shuffling each column, and is valid with ties.

    Args:
        key: A JAX random key.
        data: One row per observation, on any scale.
        repetitions: The number of shuffles.
        missing: `"drop"` leaves out incomplete rows, which are otherwise an error.
        progress: Whether to show a progress bar; by default, on a terminal.

    Returns:
        The test, with its `statistic`, its `p_value` and the `replicates` from the shuffles.

    Examples:
        >>> import jax
        >>> x = np.linspace(-1, 1, 100)
        >>> mutual_independence_test(jax.random.key(0), np.c_[x, x**2], repetitions=99).p_value
        0.01
    """
    require_count(repetitions, "repetitions", 1)
    u = ranked(data, missing=missing).values
    if u.shape[1] < 2:
        raise ValueError("data needs at least 2 columns for a test of independence; got 1.")
    margins = np.transpose([share_up_to(column, column) for column in u.T])

    def distance(rows: np.ndarray) -> float:
        return float(np.sum((count_below(rows, rows) / len(rows) - rows.prod(1)) ** 2))

    generator = host_generator(key)
    statistic, replicates = distance(margins), np.empty(repetitions)
    with progress_bar("Permutations", repetitions, "sample", progress) as bar:
        for index in range(repetitions):
            replicates[index] = distance(generator.permuted(margins, axis=0))
            bar.update()
    p_value = simulated_p_value(statistic, replicates)
    return HypothesisTest("Cramer-von Mises", "independence", statistic, p_value, replicates)
