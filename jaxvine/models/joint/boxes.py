"""Box probabilities and Rosenblatt transforms on the scale of the data.

The margins turn limits into logits. `lower < X <= upper` is `F(lower) < U <= F(upper)` for
discrete margins too, but wherever an edge conditions on one, it does so on the whole cell.
"""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvine.core.protocol import dtype_of, label_of
from jaxvine.data.arrays import is_traced, to_logits
from jaxvine.data.limits import Box, Side, as_box, read_side, reported
from jaxvine.data.matching import aligned_tables, column_label
from jaxvine.data.options import checked_key
from jaxvine.data.probabilities import logistic_noise, to_probability
from jaxvine.engine import evaluation
from jaxvine.engine.arrays import VineArrays
from jaxvine.engine.cell_simulation import Roles, conditions_on_cells
from jaxvine.engine.orthants import Integrand
from jaxvine.engine.separation import Limited, Separation, leading_variables
from jaxvine.models import probability as copula_probability
from jaxvine.models.joint import columnwise, density, simulation
from jaxvine.models.joint.codes import require_codes
from jaxvine.models.joint.columnwise import Joint
from jaxvine.models.joint.conditional import require_no_covariates, require_static
from jaxvine.models.margins.base import AbstractMargin
from jaxvine.models.margins.evaluation import precise
from jaxvine.models.vine import boxes
from jaxvine.models.vine.model import VineCopula, arrays_of
from jaxvine.numerics.host import host_or_jit, namespace, on_host
from jaxvine.numerics.logits import finite
from jaxvine.numerics.masses import between, bounded, unbounded


@jax.custom_jvp
def _refusing_derivatives(x: Array) -> Array:
    return x


@_refusing_derivatives.defjvp
def _refuse(*_: Any) -> Any:
    raise NotImplementedError(
        "This probability is not differentiable: an edge of the vine conditions on a discrete "
        "variable, whose draws move in jumps. Sum exp(log_prob) over the values instead."
    )


class _CellSeparation(eqx.Module):
    """Separation of variables that rounds each discrete draw to its cell before going on."""

    vine: VineArrays
    margins: tuple[AbstractMargin, ...]
    order: tuple[int, ...] = eqx.field(static=True)
    ranges: frozenset[int] = eqx.field(static=True)

    @property
    def active(self) -> int:
        return len(self.order) - 1

    def __call__(self, low: Any, high: Any, noise: Any) -> tuple[Any, Any]:
        vine, margins, low, high = jax.tree.map(
            lambda x: _refusing_derivatives(x) if is_traced(x) else x,
            (self.vine, self.margins, low, high),
        )
        discrete = tuple(margin.has_atoms for margin in margins)
        roles = Roles(discrete, ranges=self.ranges, wanted=frozenset(self.order), is_weighted=True)
        places = [self.order.index(j) if j in self.order else 0 for j in range(self.vine.dim)]
        columns = noise[..., np.array(places)], unbounded(high), unbounded(low)
        found = simulation.transform(roles, vine, margins, *columns)
        found = namespace(noise).asarray(found)
        return found[..., -1], found[..., np.array(self.order)]


def integrand_for(
    margins: tuple[AbstractMargin, ...], vine: VineArrays, limited: Limited
) -> Integrand:
    """The continuous vine's, unless an edge among the variables drawn conditions on a cell."""
    order = leading_variables(vine.layout, limited)
    discrete = [margin.has_atoms for margin in margins]
    if not conditions_on_cells(vine.layout, discrete, among=order):
        return Separation(vine, limited)
    return _CellSeparation(vine, margins, order, limited[0] | limited[1])


def read_limits(model: Any, side: Any, argument: str, free: float | None) -> Side:
    """One side's limits as numbers, with the codes of labels."""
    limits = read_side(side, argument, model.dim, model.names, model._schema, free)
    for j, values in limits.items():
        require_codes(values, model._schema[j], f"{column_label(model.names, j)} of {argument}")
    return limits


def as_logits(model: Joint, side: Side) -> Side:
    """The logit of each margin's cdf at its limit; in float64, unless something is traced."""
    return {
        j: precise(model.margins[j], "_upper_logit", x, column_label(model.names, j))
        for j, x in side.items()
    }


def integrate(model: Joint, box: Box, key: Array | None, draws: int) -> tuple[Array, Array]:
    """The probability of a box of logits, and its standard error."""
    if not isinstance(model.copula, VineCopula) or model.dim == 2:
        return copula_probability.integrate(model.copula, box, key, draws)
    is_shared = not any(margin.has_atoms and margin.batch_shape for margin in model.margins)
    return boxes.integrate(
        arrays_of(model.copula),
        box,
        key,
        draws,
        partial(integrand_for, tuple(model.margins)),
        parts=model.margins,
        is_shared=is_shared and on_host(model),
    )


def probability(
    model: Any, lower: Any, upper: Any, key: Array | None, draws: int, return_error: bool
) -> Any:
    """See `JointDistribution.probability`."""
    require_static(model)
    lower, upper = aligned_tables(lower=lower, upper=upper)
    low = read_limits(model, lower, "lower", -np.inf)
    high = read_limits(model, upper, "upper", np.inf)
    box = as_box(low, high, model.names, model.batch_shape, dtype_of(model))
    box = box._replace(lower=as_logits(model, low), upper=as_logits(model, high))
    return reported(*integrate(model, box, key, draws), return_error, boxes.ADVICE)


def _transform_of(model: Joint, method: str) -> Any:
    """A method of a copula that is no vine."""
    if not hasattr(model.copula, method):
        raise TypeError(
            f"{method} needs a copula with such a method, and {label_of(model.copula)} has none."
        )
    return getattr(model.copula, method)


def rosenblatt(model: Joint, x: Any, key: Array | None) -> Array:
    """See `JointDistribution.rosenblatt`.

    A discrete value becomes `F(x- | earlier) + V (F(x | earlier) - F(x- | earlier))`, with `V`
    uniform: the randomised probability transform.
    """
    require_no_covariates(model)
    if not isinstance(model.copula, VineCopula):
        return _transform_of(model, "rosenblatt")(density.to_copula(model, x))
    vine, upper = arrays_of(model.copula), columnwise.apply(model, "_upper_logit", x)
    if not any(model.discrete):
        return to_probability(vine.rosenblatt(upper))
    if key is None:
        raise ValueError(
            f"{column_label(model.names, model.discrete.index(True))} is discrete, so its "
            "transform is a random point within its step of the cdf; pass key=jax.random.key(0)."
        )
    lower = columnwise.apply(model, "_lower_logit", x)
    shape = jnp.broadcast_shapes(upper.shape, (*model.batch_shape, model.dim))
    noise = logistic_noise(checked_key(key), shape, upper.dtype)
    kinds, program = evaluation.cell_program(vine.layout, vine.program()[1], model.discrete)
    return to_probability(_randomised(kinds, program, upper, lower, noise))


@partial(host_or_jit, static=1)
def _randomised(kinds: Any, program: Any, upper: Any, lower: Any, noise: Any) -> Any:
    """The transform of cells. Swapping their ends gives the lower end of each conditional step."""
    xp = namespace(upper)
    high, low = (
        xp.asarray(evaluation.cell_transform(kinds, program, xp.stack(ends, -1))[1])
        for ends in ((upper, lower), (lower, upper))
    )
    return xp.where(upper == lower, high, between(bounded(low), bounded(high), noise))


def inverse_rosenblatt(model: Joint, u: Any) -> Array:
    """See `JointDistribution.inverse_rosenblatt`."""
    require_no_covariates(model)
    if not isinstance(model.copula, VineCopula):
        draws = _transform_of(model, "inverse_rosenblatt")(u)
        return columnwise.apply(model, "_quantile", to_logits(draws, model.dim))
    vine, noise = arrays_of(model.copula), to_logits(u, model.dim, model.names)
    if not any(model.discrete):
        return columnwise.apply(model, "_quantile", vine.inverse_rosenblatt(noise))
    free = np.zeros(model.dim, noise.dtype)
    logits = simulation.transform(
        Roles(model.discrete), vine, model.margins, finite(noise), free, free
    )
    return columnwise.apply(model, "_quantile", logits)
