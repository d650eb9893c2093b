"""The way from the scale of the data to that of the copula, and the joint density."""

import operator

import numpy as np
from jax import Array

from jaxvine.data.arrays import columns_of
from jaxvine.data.cells import Cells
from jaxvine.data.censoring import CensoredPoints
from jaxvine.data.matching import column_label
from jaxvine.data.probabilities import to_interior_probability, to_probability
from jaxvine.margins.censoring import censored_ends, censored_terms, require_no_past
from jaxvine.models.joint import columnwise
from jaxvine.models.joint.columnwise import AbstractJoint
from jaxvine.numerics import xp
from jaxvine.numerics.host import Numbers, host_or_jit


def _lower_logits(model: AbstractJoint, x: Numbers, upper: Array) -> Array:
    chosen, result = np.flatnonzero(model.discrete).tolist(), columns_of(upper)
    found = columnwise.each(model, "_lower_logit", x, chosen)
    for j, lower in zip(chosen, found, strict=True):
        result[j] = lower
    return columnwise.joined(result, upper.dtype)


def to_copula(model: AbstractJoint, x: Numbers) -> Array | Cells:
    """Apply each margin's cdf to its column; with atoms, that gives cells."""
    upper = columnwise.apply(model, "_upper_logit", x)
    if not any(model.discrete):
        return to_interior_probability(upper)
    lower = to_probability(_lower_logits(model, x, upper))
    return Cells(to_probability(upper), lower, model.discrete, model.names)


def log_prob(model: AbstractJoint, x: Numbers | CensoredPoints) -> Array:
    """`sum_j log f_j(x_j) + log c(F_1(x_1), ..., F_d(x_d))`, for points or `CensoredPoints`.

    To the copula, an atom or a censored value is a cell, and `c` is then its mean over the cell.
    """
    has_cells, sides = model.discrete, None
    if isinstance(x, CensoredPoints):
        for j in np.flatnonzero(x.columns).tolist():
            require_no_past(model.margins[j], column_label(model.names, j))
        has_cells, sides, x = tuple(map(operator.or_, has_cells, x.columns)), x.sides, x.x
    own, upper = (columnwise.apply(model, name, x) for name in ("_log_prob", "_upper_logit"))
    if not any(has_cells):
        return _total(own, model.copula.batched_log_prob(upper))
    lower = _lower_logits(model, x, upper)
    if sides is not None:
        own, upper, lower = _censored(own, upper, lower, sides)
    return _total(own, model.copula.cell_log_prob(_ends(own, upper, lower), has_cells))


@host_or_jit
def _censored(own: Array, upper: Array, lower: Array, sides: Array) -> tuple[Array, Array, Array]:
    """The margins' terms, and the upper and lower ends of the cells."""
    sides = xp.broadcast_to(sides, own.shape)
    return censored_terms(own, upper, lower, sides), *censored_ends(upper, lower, sides)


@host_or_jit
def _total(margins: Array, copula: Array) -> Array:
    """Outside the margins' support the copula's term means nothing, whatever its value."""
    own = margins.sum(-1)
    return own + xp.where(own == -np.inf, 0, copula)


@host_or_jit
def _ends(margins: Array, upper: Array, lower: Array) -> Array:
    """The cells. One without probability is made harmless, so that gradients stay finite."""
    return xp.where(xp.isneginf(margins)[..., None], 0, xp.stack([upper, lower], -1))
