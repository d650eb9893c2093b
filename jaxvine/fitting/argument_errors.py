"""How the errors of a vine's parameters, and of ranks, reach a statistic of an edge's arguments.

Put the statistic's equation below those that the estimate solves. The bread is then block
triangular, and the statistic's row of the sandwich gives row `i` of the data the share

    own_i + ranks_i + (d statistic / d theta) B^-1 t_i,

where `own_i` is its share if the arguments were known, `ranks_i` the statistic's rank correction,
and `B` and `t_i` are the bread and the terms of `fitting.sandwich` (Kurz and Spanhel, 2022).
"""

from collections.abc import Sequence

import numpy as np

from jaxvine.engine.curvature import expansions
from jaxvine.engine.expansion import Local, forward
from jaxvine.fitting.inference import Inference
from jaxvine.fitting.influence import influence_of
from jaxvine.fitting.likelihood import Equations
from jaxvine.fitting.sandwich import terms_of


class ArgumentErrors:
    """The errors of the arguments of a vine's edges. Use it under `jax.enable_x64()`.

    The vine must have been estimated by likelihood. Plain ranks are recognised; `weighted_ranks`
    says that its data are ranks in which each row counts as much as its weight.
    """

    def __init__(self, inference: Inference, *, weighted_ranks: bool = False) -> None:
        self.data = data = inference.data
        self.weighted_ranks, vine = weighted_ranks, inference.model.arrays
        kind = "ranks" if weighted_ranks or data.are_ranks else "sandwich"
        equations, ranked = inference.estimator.equations(inference.estimate, data, kind)
        self.layout, self.ranked = vine.layout, list(ranked)
        terms = terms_of(equations, data.weights, self.ranked, weighted_ranks)
        self.influence = influence_of(inference, equations.bread, terms)
        self.state = forward(vine, data.logits)[1]
        blocks = expansions(vine, data.logits, data.gaps, stepwise=True)
        self.blocks = [(rows, _writers(found.edges)) for rows, found in blocks]

    def arguments(self, edge: int) -> np.ndarray:
        """The logits of an edge's two arguments."""
        return self.state[self.layout.plan.inputs[edge]]

    def corrected(self, edge: int, own: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Each row's whole share in the errors of some statistics, `(statistics, rows)`.

        Args:
            edge: The edge, whose arguments must be points.
            own: The shares if those were known.
            slopes: The derivatives in the logits of both arguments, `(2, statistics, rows)`.
        """
        # With cells the state has a third axis, and an expansion numbers two ends for each slot.
        reads = self.layout.sources[self.layout.plan.inputs[edge]] * (self.state.ndim - 1)
        gradient, by_input = np.zeros((len(own), len(self.influence))), dict[int, np.ndarray]()
        for rows, writers in self.blocks:
            adjoints = dict(zip(reads.tolist(), slopes[..., rows], strict=True))
            for slot, slope in _pulled_back(adjoints, writers, gradient).items():
                by_input.setdefault(slot, np.zeros(own.shape))[:, rows] = slope
        every, weights = np.arange(len(own)), self.data.weights
        scores = [own / weights]
        equations = Equations(np.eye(len(own)), scores, lambda slot: (every, by_input[slot]))
        ranked = [entry for entry in self.ranked if entry.slot in by_input]
        direct = terms_of(equations, weights, ranked, self.weighted_ranks)
        moving = gradient.any(0)
        return direct + gradient[:, moving] @ self.influence[moving]


def _writers(edges: Sequence[Local]) -> dict[int, tuple[int, Local]]:
    """Each slot's writing edge and its place, without the bulky second derivatives."""
    none = np.zeros(0)
    slim = (e._replace(jacobian=e.jacobian.copy(), gradient=none, curvature=none) for e in edges)
    return {slot: (k, edge) for k, edge in enumerate(slim) for slot in edge.writes}


def _pulled_back(
    adjoints: dict[int, np.ndarray], writers: dict[int, tuple[int, Local]], gradient: np.ndarray
) -> dict[int, np.ndarray]:
    """From slopes in any slots to those in the data; those in parameters join `gradient`."""
    while pending := [writers[slot] for slot in adjoints if slot in writers]:
        _, edge = max(pending, key=lambda entry: entry[0])
        ports = len(edge.reads)
        for slot, jacobian in zip(edge.writes, edge.jacobian, strict=True):
            if (adjoint := adjoints.pop(slot, None)) is not None:
                gradient[:, edge.span] += adjoint @ jacobian[ports:].T
                for source, slope in zip(edge.reads, jacobian[:ports], strict=True):
                    adjoints[source] = adjoints.get(source, 0) + adjoint * slope
    return adjoints
