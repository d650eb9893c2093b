"""Estimating a belief net: arc by arc, and from there all parameters together."""

import dataclasses
from typing import Any

import numpy as np
from scipy.special import expit

from jaxvine.core.protocol import spans_of, with_fields
from jaxvine.data.observations import Observations
from jaxvine.fitting.ascent import Estimate
from jaxvine.fitting.estimator import Estimator
from jaxvine.fitting.sequential import fit_sequentially
from jaxvine.models.belief_net.conditionals import Conditionals
from jaxvine.models.belief_net.model import BeliefNet, graph_of
from jaxvine.models.vine.copulas import as_vine
from jaxvine.pairs.base import AbstractPairCopula
from jaxvine.pairs.rotation import fused_terms


def conditionals_of(net: BeliefNet, data: Observations) -> Conditionals:
    """Those of the net at the rows of the data, on the host."""
    return Conditionals(graph_of(net), net.pairs, data.logits)


def arc_data(parent: np.ndarray, child: np.ndarray, data: Observations) -> Observations:
    """The arguments of an arc's copula, from their logits."""
    logits = np.stack([parent, child])
    return Observations(expit(logits.T), data.weights, known_logits=logits)


def fit_arc(pair: AbstractPairCopula, rows: Observations, fixed: Any = None) -> AbstractPairCopula:
    """The maximum of one arc's own likelihood."""
    fixed = np.zeros(len(pair.domains), bool) if fixed is None else fixed
    return fit_sequentially(as_vine(pair), rows, fixed, None, progress=False).model.pairs[0][0]


@dataclasses.dataclass(frozen=True, eq=False)
class BeliefNetEstimator(Estimator):
    """As for a vine, the parameters that the net comes with need only be valid."""

    def __call__(self, model: BeliefNet, data: Observations, fixed: np.ndarray) -> Estimate:
        graph, spans, pairs = graph_of(model), spans_of(model), list(model.pairs)
        for child in graph.order:
            known, own = conditionals_of(model, data), data.logits[child]
            for arc in graph.dependent_arcs(child):
                parent = known.logit(graph.arcs[arc][0], graph.edges[arc].conditioning_set)
                pairs[arc] = fit_arc(pairs[arc], arc_data(parent, own, data), fixed[spans[arc]])
                own = fused_terms(pairs[arc], parent, own)[2]
            model = with_fields(model, pairs=tuple(pairs))
        return super().__call__(model, data, fixed)
