"""Whether the likelihood of censored rows needs an integral, and its estimating equations.

Let `s` be the estimating function of a complete row, and `l` its log density. A censored row has
the equation `S = E[s | what is seen]`. A parameter, an exact value or the end of a bound moves
both `s` and the distribution behind that mean:

    dS = E[ds] + Cov(s, dl),

which for `s = dl` is Louis's identity. Draws give these moments, so the sandwich and its correction
for product-limit ranks apply to `S` as to any other equation.
"""

import numpy as np
from scipy.special import expit

from jaxvine.data.matching import column_label
from jaxvine.data.observations import Observations
from jaxvine.engine.curvature import expansions, score_rows
from jaxvine.fitting.likelihood import Equations, input_slopes
from jaxvine.fitting.sandwich import slots
from jaxvine.model import AbstractModel
from jaxvine.models.vine.model import VineCopula


def conditions_on_censored(model: AbstractModel, data: Observations) -> bool:
    """Whether a vine, alone or inside the model, is conditional on a censored variable.

    The formulas for cells then do not give the likelihood of these data.
    """
    return bool(data.censored_columns and model.conditioned_on(data.censored_columns))


def require_closed_form(model: AbstractModel, data: Observations, method: str) -> None:
    """Raise if `conditions_on_censored` holds, for a `method` that has only the cells' formulas."""
    if conditions_on_censored(model, data):
        raise integral_needed(data, method)


def integral_needed(data: Observations, method: str) -> ValueError:
    """The error of a `method` that cannot integrate over the censored values of these data."""
    columns = ", ".join(column_label(data.names, j) for j in data.censored_columns)
    return ValueError(
        f"{method} cannot take a vine that is conditional on a censored variable; there are "
        f"censored values in {columns}. With one or two such columns, select gives a vine that "
        "is not. With more, leave some out, or use fit with a single vine."
    )


def observed_equations(
    vine: VineCopula, data: Observations, stack: Observations, origins: np.ndarray, own: Equations
) -> Equations:
    """The equations `S` of the censored rows `data`, which have no gaps, at the estimate `vine`.

    In `stack`, draws replace the bounds and share the weight of their row, whose place in `data`
    is among the `origins`. `own` holds the equations `s` of that stack.
    """
    assert data.sides is not None
    counts = np.bincount(origins)

    def summed(terms: np.ndarray) -> np.ndarray:
        totals = [np.bincount(origins, row) for row in terms]
        return np.reshape(totals, (len(terms), len(counts)))

    scores = np.hstack(list(own.scores))
    means = summed(scores) / counts
    # With any other term of the draws, these give the weighted and unbiased covariance.
    spread = (scores - means[:, origins]) * stack.weights * (counts / (counts - 1).clip(1))[origins]
    # Each draw's `dl` in the parameters, and in the logit of each input.
    in_parameters = np.empty(scores.shape)
    in_inputs = {slot: np.empty(len(origins)) for j in range(vine.dim) for slot in slots(stack, j)}
    for block, expansion in expansions(vine.arrays, stack.logits):
        in_parameters[:, block] = score_rows(expansion, len(scores))
        for slot, slope in input_slopes(expansion, in_inputs).items():
            in_inputs[slot][block] = slope
    sides, ends = data.sides[origins], data.logits[..., origins]

    def slopes(slot: int) -> tuple[np.ndarray, np.ndarray]:
        j, is_lower = divmod(slot, 2)
        total, end, inputs = np.zeros(scores.shape), ends[j, is_lower], slots(stack, j)
        logits = stack.logits.reshape(-1, len(origins))
        for place, source in enumerate(inputs):
            # Both ends move a point by half. Each end of a step moves itself.
            share = 1 / len(slots(data, j)) if len(inputs) == 1 else float(place == is_lower)
            # A draw keeps its relative place in the bound, whose far end stays at 0 or 1.
            side = sides[:, j]
            sign = np.where(side < 0, -1, 1)
            drawn = expit(sign * end) / expit(sign * logits[source]).clip(1e-300)
            moves = np.where(side == 0, share, drawn * ((side > 0) == is_lower))
            affected, direct = own.slopes(source)
            total[affected] += direct * moves
            total += spread * (in_inputs[source] * moves)
        return np.arange(len(total)), summed(total)

    return Equations(own.bread - spread @ in_parameters.T, [means], slopes)
