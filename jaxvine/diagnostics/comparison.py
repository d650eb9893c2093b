"""Several models side by side."""

import dataclasses
import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

from jaxvine.diagnostics.non_nested import Correction, vuong
from jaxvine.diagnostics.pointwise import Pointwise
from jaxvine.diagnostics.results import HypothesisTest, Reported
from jaxvine.fitting.summary import Summary, number, report
from jaxvine.fitting.unwrapping import Subject
from jaxvine.kernels.placement import placed
from jaxvine.models.vine.copulas import as_vine, is_vine_or_pair

_CORRECTIONS: tuple[Correction, ...] = (None, "akaike", "schwarz")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison(Reported):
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
        for label, values in {
            "Log-likelihood": self.loglik,
            "AIC": self.aic,
            "BIC": self.bic,
        }.items():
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
def compare(models: Mapping[str, Subject], data: Any) -> Comparison:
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
        {name: _families(model) for name, model in named.items()},
        {name: {c: vuong(first, terms, c) for c in _CORRECTIONS} for name, terms in others},
    )


def _families(model: Any) -> Counter[str]:
    model = getattr(model, "model", model)
    copula = model.copula_part
    if not is_vine_or_pair(copula):
        return Counter()
    vine = as_vine(copula)
    counts = Counter(kind.family.__name__ for kind in vine.layout.edge_kinds)
    return counts + Counter(Independence=math.comb(vine.dim, 2) - len(vine.edges))
