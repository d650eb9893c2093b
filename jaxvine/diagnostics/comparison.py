"""Which of several models is closest to the data, if none contains another."""

import dataclasses
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
from scipy.special import bdtr, ndtr, stdtr

from jaxvine.data.frames import UserData
from jaxvine.diagnostics.pointwise import Pointwise
from jaxvine.diagnostics.results import HypothesisTest, ShownAsTable
from jaxvine.fitting.summary import Summary, number, report
from jaxvine.fitting.unwrapping import Subject
from jaxvine.kernels.placement import placed
from jaxvine.measures.simulation import variance_of_sum

Correction = Literal["akaike", "schwarz"] | None

_NULL = "both models are equally close to the truth"
_ROUNDING = 1e-10
_SAME_MODEL = 1e-6
"""Two fits of one model differ by this much in a row, through the optimiser's tolerance."""
_CORRECTIONS: tuple[Correction, ...] = (None, "akaike", "schwarz")


def _differences(first: Pointwise, second: Pointwise, correction: Correction) -> np.ndarray:
    """Each row's log-likelihood ratio, less its share of the penalty."""
    n = len(first.log_density)
    prices = {None: 0.0, "akaike": 1.0, "schwarz": math.log(n) / 2}
    if correction not in prices:
        raise ValueError(f"correction must be None, 'akaike' or 'schwarz'; got {correction!r}.")
    if len(second.log_density) != n:
        raise ValueError(f"The models give {n} and {len(second.log_density)} log densities.")
    ratio = first.log_density - second.log_density
    if np.abs(ratio).max() <= _SAME_MODEL:
        return np.zeros(n)
    return ratio - prices[correction] * (first.n_parameters - second.n_parameters) / n


def _outcome(
    name: str, correction: Correction, statistic: float, p_value: float, lead: float
) -> HypothesisTest:
    label = name + (f", {correction.title()} correction" if correction else "")
    favoured = f"the {'first' if lead > 0 else 'second'}" if lead else "neither"
    return HypothesisTest(label, _NULL, statistic, p_value, notes=(f"Ahead: {favoured} model.",))


def _vuong(first: Pointwise, second: Pointwise, correction: Correction) -> HypothesisTest:
    """Vuong's test of two models that have been evaluated."""
    ratio = _differences(first, second, correction)
    if not ratio.any():
        return _outcome("Vuong", correction, 0.0, 1.0, 0.0)
    if np.ptp(ratio) <= _ROUNDING:
        raise ValueError("The log densities of the models differ by a constant in all rows.")
    ones = np.ones(len(ratio))
    shares = ratio + first.through_ranks(ones) - second.through_ranks(ones)
    variance = variance_of_sum(shares, first.serial or second.serial)
    p_value = 2 * float(ndtr(-abs(ratio.sum()) / variance**0.5))
    statistic = float(math.sqrt(len(ratio)) * ratio.mean() / ratio.std(ddof=1))
    return _outcome("Vuong", correction, statistic, p_value, statistic)


def _turning_rates(ratio: np.ndarray, is_decided: np.ndarray) -> np.ndarray:
    """The slope of the sum of the signs in each row's ratio, smoothed over the rows near 0.

    A lead is made by the rows between 0 and the median, and so it is their density that counts,
    with that of a few neighbours. This holds even if the ratios crowd around one value.
    """
    ascending = np.sort(ratio[is_decided])
    count, reach = len(ascending), math.sqrt(len(ascending)) / 4
    first, last = sorted([np.searchsorted(ascending, 0) - 0.5, (count - 1) / 2])
    places = np.clip([math.floor(first - reach), math.ceil(last + reach)], 0, count - 1)
    low, high = ascending[places]
    return (is_decided & (low <= ratio) & (ratio <= high)) * 2 / max(high - low, _ROUNDING)


def _sign_p_value(signs: np.ndarray, ratio: np.ndarray, models: Sequence[Pointwise]) -> float:
    """The p-value of the sum of the signs: binomial, unless the rows depend on one another."""
    decided, lead = np.count_nonzero(signs), abs(int(signs.sum()))
    if not lead or not any(own.on_ranks or own.serial or own.own_fit for own in models):
        return min(1.0, 2 * float(bdtr((decided - lead) // 2, decided, 0.5)))

    def effects(slopes: np.ndarray) -> np.ndarray:
        first, second = (m.through_ranks(slopes) + m.through_estimates(slopes) for m in models)
        return first - second

    slopes, is_serial = _turning_rates(ratio, signs != 0), any(own.serial for own in models)
    variance = variance_of_sum(signs + effects(slopes), is_serial)
    # Few rows have a slope, so their effects are noisy. With alternating signs, only noise remains.
    noise = variance_of_sum(effects(slopes * (-1) ** ratio.argsort().argsort()), is_serial)
    # A density from m spacings has the relative error 1 / sqrt(m), as has a deviation with m / 2
    # degrees of freedom.
    df = np.count_nonzero(slopes) / 2
    return 2 * float(stdtr(df, -lead / math.sqrt(max(variance - noise, variance / 2))))


@placed
def vuong_test(
    first: Subject, second: Subject, data: UserData, *, correction: Correction = None
) -> HypothesisTest:
    """Vuong's test of two models that are not nested (see Min, 2018, lecture V).

    With `m` the rows' log-likelihood ratios, the statistic is `sqrt(n) mean(m) / sd(m)`, which is
    positive if `first` is better. With known margins it is about standard normal. The p-value also
    allows for ranks, and for the serial dependence of a series. Rows count equally.

    Args:
        first: A `FitResult`, or any model with `log_prob`.
        second: Another, for the same scale of data.
        data: What both `log_prob` take: the data of the fit, or rows that were held out. If
            either model has covariates, a tuple `(u, x)`.
        correction: Charge each parameter 1 (`"akaike"`) or `log(n) / 2` (`"schwarz"`).

    Returns:
        The test, with a two-sided `p_value`. Its `notes` say which model is ahead.

    Examples:
        >>> import jax
        >>> from jaxvine import Clayton, Frank
        >>> u = Clayton(2.0).sample(jax.random.key(0), (2000,))
        >>> vuong_test(Clayton(2.0), Frank(5.7), u).statistic > 1.96
        True
    """
    return _vuong(Pointwise(first, data, "first"), Pointwise(second, data, "second"), correction)


@placed
def clarke_test(
    first: Subject, second: Subject, data: UserData, *, correction: Correction = None
) -> HypothesisTest:
    """Clarke's sign test of two models that are not nested (VineCopula manual, RVineClarkeTest).

    The statistic is the number of rows in which `first` has the higher density; those in which
    the models agree are left out. If the median log-likelihood ratio is 0, it is binomial for given
    models and known margins. Ranks, and results that were fitted to these rows, make it vary far
    more, and the p-value allows for that.

    Args:
        first: A `FitResult`, or any model with `log_prob`.
        second: Another, for the same scale of data.
        data: What both `log_prob` take; if either model has covariates, a tuple `(u, x)`.
        correction: Charge each parameter 1 (`"akaike"`) or `log(n) / 2` (`"schwarz"`), spread
            evenly over the rows.

    Returns:
        The test, with a two-sided `p_value`. Its `notes` say which model is ahead.

    Examples:
        >>> from jaxvine import Clayton, Independence
        >>> u = [[0.1, 0.1], [0.5, 0.6], [0.1, 0.9]]
        >>> clarke_test(Clayton(2.0), Independence(), u).statistic
        2.0
    """
    models = Pointwise(first, data, "first"), Pointwise(second, data, "second")
    ratio = _differences(*models, correction)
    signs = np.sign(ratio) * (np.abs(ratio) > _ROUNDING)
    p_value = _sign_p_value(signs, ratio, models)
    return _outcome("Clarke", correction, float(np.sum(signs > 0)), p_value, signs.sum())


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison(ShownAsTable):
    """Models on one data set. Each attribute but `n_obs` is a dictionary by the model's name.

    Attributes:
        n_obs: The number of rows.
        loglik: The log-likelihood of these rows.
        n_parameters: The number of parameters.
        families: How many edges have each family, in any rotation; empty unless a plain vine.
        vuong: For all models but the first, the first one's test against it, by correction.
    """

    n_obs: int
    loglik: dict[str, float]
    n_parameters: dict[str, float]
    families: dict[str, Counter[str]]
    vuong: dict[str, dict[Correction, HypothesisTest]]

    @property
    def aic(self) -> dict[str, float]:
        """Akaike's criterion, `2 n_parameters - 2 loglik`; lower is better."""
        return self._criterion(2.0)

    @property
    def bic(self) -> dict[str, float]:
        """Schwarz's criterion, `n_parameters log(n_obs) - 2 loglik`; lower is better."""
        return self._criterion(math.log(self.n_obs))

    def _criterion(self, price: float) -> dict[str, float]:
        return {k: price * self.n_parameters[k] - 2 * value for k, value in self.loglik.items()}

    def _report(self) -> Summary:
        names = list(self.loglik)
        rows = [["Parameters", *(f"{count:.5g}" for count in self.n_parameters.values())]]
        for label, values in ("Log-likelihood", self.loglik), ("AIC", self.aic), ("BIC", self.bic):
            rows.append([label, *(f"{value:.1f}" for value in values.values())])
        for family in sorted(set().union(*self.families.values())):
            counts = (str(found[family]) if found else "-" for found in self.families.values())
            rows.append([f"{family} edges", *counts])
        for correction in _CORRECTIONS:
            tests = [found[correction] for found in self.vuong.values()]
            label = f"Vuong, {correction.title()}" if correction else "Vuong"
            rows.append([label, "", *(number(test.statistic, 2) for test in tests)])
            rows.append(["  p-value", "", *(f"{test.p_value:.3f}" for test in tests)])
        note = f"A positive Vuong statistic favours {names[0]}."
        facts = {"Observations": str(self.n_obs)}
        return report("Comparison of models", facts, ["", *names], rows, [note])


@placed
def compare(models: Mapping[str, Subject], data: UserData) -> Comparison:
    """Likelihoods, criteria, families and Vuong tests, as in Table 2 of Dissmann et al. (2013).

    Args:
        models: By name, two or more results or models with `log_prob`. The first is tested
            against each of the others.
        data: What their `log_prob` take; `(u, x)` if any has covariates. Rows count equally.

    Returns:
        A `Comparison`, which prints as a table with a column for each model.

    Examples:
        >>> import jax
        >>> from jaxvine import Clayton, Frank
        >>> u = Clayton(2.0).sample(jax.random.key(0), (2000,))
        >>> table = compare({"Frank": Frank(5.7), "Clayton": Clayton(2.0)}, u)
        >>> min(table.aic, key=table.aic.get)
        'Clayton'
    """
    if not isinstance(models, Mapping):
        raise TypeError(f"models must be a dict of name to model; got {type(models).__name__}.")
    named = {str(name): model for name, model in models.items()}
    if len(named) < 2:
        raise ValueError(f"models must hold at least 2 models; got {len(named)}.")
    found = {name: Pointwise(model, data, f"models[{name!r}]") for name, model in named.items()}
    (_, first), *others = found.items()
    return Comparison(
        len(first.log_density),
        {name: float(terms.log_density.sum()) for name, terms in found.items()},
        {name: terms.n_parameters for name, terms in found.items()},
        {name: _families(terms) for name, terms in found.items()},
        {name: {c: _vuong(first, terms, c) for c in _CORRECTIONS} for name, terms in others},
    )


def _families(terms: Pointwise) -> Counter[str]:
    if terms.is_opaque or terms.model.copula_part.estimator_name != "vine":
        return Counter()
    vine = terms.model.copula_part
    counts = Counter(kind.family.__name__ for kind in vine.layout.edge_kinds)
    return counts + Counter(Independence=math.comb(vine.dim, 2) - len(vine.edges))
