"""Maxima of a mixture's likelihood that are no estimates.

The likelihood grows without limit as a component closes in on a few rows, and is flat where one
is empty or two are the same.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxvine.models.mixture.model import Mixture
from jaxvine.models.mixture.weights import bayes_rule
from jaxvine.models.vine.copulas import as_vine

_ADVICE = "Use fewer components, or another start."
_SAME = 0.1
"""Two components are one if the root of `sum_rows (log f_j - log f_k)^2` is less."""


def degeneracies(
    model: Mixture, fixed: np.ndarray, log_densities: Sequence[np.ndarray], weights: np.ndarray
) -> tuple[str, ...]:
    """A sentence for each flaw of an estimate, given the components' terms in weighted rows."""
    spans, found = model.submodel_spans, []
    if len(spans) == 1:
        return ()
    sizes = [int(np.sum(~fixed[span])) for span in spans]
    has_free_weights = not fixed[spans[-1].stop :].all()
    counts = weights @ bayes_rule(model.shares, log_densities)[1]
    for k, (component, span) in enumerate(zip(model.full_components, spans, strict=True)):
        if sizes[k] and counts[k] < sizes[k] + 1:
            found.append(
                f"Component {k} is left with {counts[k]:.1f} rows for {sizes[k]} parameter(s)."
            )
        elif not fixed[span].all() and _has_collapsed(getattr(component, "copula", component)):
            found.append(f"Component {k} has collapsed onto a line, with perfect dependence.")
    for j, k in itertools.combinations(range(len(spans)), 2):
        is_equal = log_densities[j] == log_densities[k]  # also where both are infinite
        log_ratios = np.where(is_equal, 0, log_densities[j] - log_densities[k])
        if (has_free_weights or sizes[j] + sizes[k]) and weights @ log_ratios**2 < _SAME**2:
            found.append(f"Components {j} and {k} are the same.")
    return tuple(f"{sentence} {_ADVICE}" for sentence in found)


def _has_collapsed(copula: Any) -> bool:
    """Whether only the end of a search interval keeps a pair from a tau of 1 or -1."""
    return any(
        abs(getattr(pair, name)) >= max(map(abs, domain.search)) and abs(pair.tau()) > 0.9
        for vine in copula.vine_parts()
        for pair in itertools.chain(*as_vine(vine).pairs)
        for name, domain in pair.domains.items()
        if name != "df"
    )
