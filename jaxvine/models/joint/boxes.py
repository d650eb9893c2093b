"""The limits of boxes on the scale of the data.

The margins turn limits into logits. `lower < X <= upper` is `F(lower) < U <= F(upper)` for
discrete margins too, but wherever an edge conditions on one, it does so on the whole cell.
"""

from jaxvine.data.frames import UserData
from jaxvine.data.limits import Side, read_side
from jaxvine.data.matching import column_label
from jaxvine.margins.evaluation import precise
from jaxvine.models.joint.codes import require_codes
from jaxvine.models.joint.columnwise import AbstractJoint


def read_limits(model: AbstractJoint, side: UserData, argument: str, free: float | None) -> Side:
    """Read one side's limits as numbers, with the codes of labels."""
    schema = model.table_schema
    limits = read_side(side, argument, model.dim, model.names, schema, free)
    for j, values in limits.items():
        require_codes(values, schema[j], f"{column_label(model.names, j)} of {argument}")
    return limits


def as_logits(model: AbstractJoint, side: Side) -> Side:
    """The logit of each margin's cdf at its limit; in float64, unless something is traced."""
    return {
        j: precise(model.margins[j], "_upper_logit", x, column_label(model.names, j))
        for j, x in side.items()
    }
