"""Forward selection of the covariates of a D-vine regression (Kraus and Czado, 2015)."""

from collections.abc import Sequence

import numpy as np

from jaxvine.data.observations import Observations
from jaxvine.fitting.trees import TreeData
from jaxvine.reporting import progress_bar
from jaxvine.selection.edge_selection import PairRules
from jaxvine.selection.pair_selection import evaluated
from jaxvine.structure.edges import Edge


def forward_selection(
    data: Observations,
    response: int,
    rules: PairRules,
    limit: int,
    spent: Sequence[float],
    progress: bool | None,
) -> tuple[list[int], list[float]]:
    """The path of the D-vine, from the response on, and each covariate's gain.

    A covariate also pays for the parameters that have been `spent` on it already.
    """
    logits, order, gains = data.logits, [response], list[float]()
    # Each variable of the path given all later ones, from the last back to the response.
    backward = logits[order]
    with progress_bar("Covariates", limit, "covariate", progress) as bar:
        while len(gains) < limit:
            rest = [variable for variable in range(len(logits)) if variable not in order]
            slots = np.stack([np.zeros(len(rest), int), 1 + np.arange(len(rest))], 1)
            new, updated = logits[rest], []
            for tree, old in enumerate(backward):
                given = tuple(order[len(order) - tree :])
                edges = [Edge(tree, (order[-1 - tree], variable), given) for variable in rest]
                state = np.concatenate([old[None], new])
                fits = rules.choose(TreeData(edges, slots, state, data))
                old_given_new, new = evaluated(fits, slots, state)[1].swapaxes(0, 1)
                updated.append(old_given_new)
            scores = np.array([rules.criterion.gain(fit, len(gains)) for fit in fits])
            scores -= max(rules.criterion.price_per_parameter, 1) * np.take(spent, rest)
            best = int(np.argmax(scores))
            if scores[best] <= 0:
                break
            order.append(rest[best])
            gains.append(2 * float(scores[best]))
            backward = np.stack([logits[rest[best]], *(level[best] for level in updated)])
            bar.update()
    rules.report()
    return order, gains
