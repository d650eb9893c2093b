"""Box probabilities and Rosenblatt transforms on the scale of the data.

The margins turn limits into logits. `lower < X <= upper` is `F(lower) < U <= F(upper)` for
discrete margins too, but wherever an edge conditions on one, it does so on the whole cell.
"""

from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvine.conditioning.boxes import integrate
from jaxvine.conditioning.contract import SimulatesFromNoise
from jaxvine.data.arrays import to_logits
from jaxvine.data.limits import Side, as_box, read_side, reported
from jaxvine.data.matching import aligned_tables, column_label
from jaxvine.data.options import checked_key
from jaxvine.data.probabilities import to_probability
from jaxvine.margins.evaluation import precise
from jaxvine.models.joint import columnwise, density
from jaxvine.models.joint.codes import require_codes
from jaxvine.models.joint.columnwise import AbstractJoint
from jaxvine.models.joint.conditional import require_no_covariates, require_static
from jaxvine.numerics.host import Numbers


def read_limits(model: AbstractJoint, side: Any, argument: str, free: float | None) -> Side:
    """One side's limits as numbers, with the codes of labels."""
    limits = read_side(side, argument, model.dim, model.names, model.table_schema, free)
    for j, values in limits.items():
        require_codes(
            values, model.table_schema[j], f"{column_label(model.names, j)} of {argument}"
        )
    return limits


def as_logits(model: AbstractJoint, side: Side) -> Side:
    """The logit of each margin's cdf at its limit; in float64, unless something is traced."""
    return {
        j: precise(model.margins[j], "_upper_logit", x, column_label(model.names, j))
        for j, x in side.items()
    }


def probability(
    model: AbstractJoint, lower: Any, upper: Any, key: Array | None, draws: int, return_error: bool
) -> Any:
    """`P(lower < X <= upper)`, for limits as users give them."""
    require_static(model)
    lower, upper = aligned_tables(lower=lower, upper=upper)
    low = read_limits(model, lower, "lower", -np.inf)
    high = read_limits(model, upper, "upper", np.inf)
    box = as_box(low, high, model.names, model.batch_shape, model.float_type)
    box = box._replace(lower=as_logits(model, low), upper=as_logits(model, high))
    return reported(*integrate(model.copula, box, key, draws, model.margins), return_error)


def _transform_of(model: AbstractJoint, method: str) -> Any:
    """A method of a copula that is no vine."""
    if not hasattr(model.copula, method):
        raise TypeError(
            f"{method} needs a copula with such a method, and {model.copula.family_label} has none."
        )
    return getattr(model.copula, method)


def rosenblatt(model: AbstractJoint, x: Numbers, key: Array | None) -> Array:
    """Independent uniforms. A discrete value becomes a random point within its conditional step."""
    require_no_covariates(model)
    if not isinstance(model.copula, SimulatesFromNoise):
        return _transform_of(model, "rosenblatt")(density.to_copula(model, x))
    if any(model.discrete) and key is None:
        raise ValueError(
            f"{column_label(model.names, model.discrete.index(True))} is discrete, so its "
            "transform is a random point within its step of the cdf; pass key=jax.random.key(0)."
        )
    upper = columnwise.apply(model, "_upper_logit", x)
    lower = columnwise.apply(model, "_lower_logit", x) if any(model.discrete) else None
    return to_probability(model.copula.to_noise(upper, lower, checked_key(key), model.margins))


def inverse_rosenblatt(model: AbstractJoint, u: ArrayLike) -> Array:
    """Draws on the scale of the data, from independent uniforms."""
    require_no_covariates(model)
    if isinstance(model.copula, SimulatesFromNoise):
        logits = model.copula.from_noise(to_logits(u, model.dim, model.names), model.margins)
    else:
        logits = to_logits(_transform_of(model, "inverse_rosenblatt")(u), model.dim)
    return columnwise.apply(model, "_quantile", logits)
