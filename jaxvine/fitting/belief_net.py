"""Estimating a belief net: arc by arc, and from there all parameters together."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.special import expit

from jaxvine.data.observations import Observations
from jaxvine.fitting.ascent import Estimate
from jaxvine.fitting.estimator import Estimator
from jaxvine.fitting.sequential import fit_sequentially
from jaxvine.models.belief_net.conditionals import Conditionals
from jaxvine.models.belief_net.model import BeliefNet, graph_of
from jaxvine.models.vine.copulas import as_vine
from jaxvine.pairs.base import AbstractPairCopula
from jaxvine.pairs.rotation import fused_terms

Arcs = list[tuple[int, AbstractPairCopula]]
"""The parents of one variable, each with its pair."""
FitArc = Callable[[AbstractPairCopula, Observations], AbstractPairCopula]
"""From an arc's pair and its two arguments to the fitted pair."""


def fit_arc(
    pair: AbstractPairCopula, rows: Observations, fixed: np.ndarray | None = None
) -> AbstractPairCopula:
    """The maximum of one arc's own likelihood."""
    fixed = np.zeros(len(pair.domains), bool) if fixed is None else fixed
    return fit_sequentially(as_vine(pair), [rows], fixed)[0].model.pairs[0][0]


def fit_arcs_in_turn(
    child: int, arcs: Arcs, fits: Sequence[FitArc], known: Conditionals, data: Observations
) -> tuple[Arcs, float]:
    """The arcs into one variable, each fitted given those before it, and their log-likelihood.

    With `D` the earlier parents, an arc joins `F(parent | D)` and `F(child | D)`. Its h-function
    then gives `F(child | D, parent)` to the next arc. Arcs of independence are left as they are.

    Raises:
        NeedsIntegral: If some `F(parent | D)` has no closed form.
    """
    found: Arcs = []
    child_logits, loglik = data.logits[child], 0.0
    for (parent, pair), fit in zip(arcs, fits, strict=True):
        if not pair.is_independence:
            parent_logits = known.logit(parent, [earlier for earlier, _ in found])
            logits = np.stack([parent_logits, child_logits])
            pair = fit(pair, Observations(expit(logits.T), data.weights, known_logits=logits))
            log_density, _, child_logits = fused_terms(pair, parent_logits, child_logits)
            loglik += log_density @ data.weights
        found.append((parent, pair))
    return found, loglik


class BeliefNetEstimator(Estimator[BeliefNet]):
    """A belief net's estimator, for which the given parameters need only be valid."""

    def __call__(self, model: BeliefNet, data: Observations, fixed: np.ndarray) -> Estimate:
        graph, spans, pairs = graph_of(model), model.submodel_spans, list(model.pairs)
        for child in graph.order:
            incoming = graph.incoming[child]
            arcs = [(graph.arcs[k][0], pairs[k]) for k in incoming]
            fits = [partial(fit_arc, fixed=fixed[spans[k]]) for k in incoming]
            known = Conditionals(graph, model.pairs, data.logits)
            found, _ = fit_arcs_in_turn(child, arcs, fits, known, data)
            for k, (_, pair) in zip(incoming, found, strict=True):
                pairs[k] = pair
            model = model.with_fields(pairs=tuple(pairs))
        return super().__call__(model, data, fixed)
