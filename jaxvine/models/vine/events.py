"""What a conditional distribution is conditioned on: values of some variables, ranges of others."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvine.core.model import AbstractModel
from jaxvine.data.arrays import as_parameter, float_dtype, is_traced, to_logits
from jaxvine.data.frames import is_frame, is_series
from jaxvine.data.labelled import read_labelled
from jaxvine.data.matching import aligned_tables, variable_indices
from jaxvine.data.options import or_empty
from jaxvine.data.tables import Table
from jaxvine.engine.arrays import VineArrays


class Event(NamedTuple):
    """A box of logits: a value has equal ends, a free variable infinite ones.

    Attributes:
        low: The lower ends, `(*batch, dim)`.
        high: The upper ends, likewise.
        values: The probabilities in `given`, by the number of their variable.
        ranges: The numbers of the variables in `within`.
    """

    low: Array
    high: Array
    values: dict[int, Any]
    ranges: tuple[int, ...]


def probability_logit(value: Any, label: str, *, closed: bool) -> Array:
    """The logits of an argument that holds probabilities."""
    value = as_parameter(value)
    if not is_traced(value):
        host = np.asarray(value)
        valid = (host >= 0) & (host <= 1) if closed else (host > 0) & (host < 1)
        if len(faults := np.extract(~valid, host)):
            wrong = faults[0]
            raise ValueError(
                f"{label} must lie in {'[0, 1]' if closed else '(0, 1)'}; got {wrong:g}. For "
                "values on the scale of the data, use a JointDistribution."
            )
    return to_logits(value[..., None], 1)[..., 0]


def _as_mapping(given: Any, argument: str) -> Mapping[Any, Any]:
    """A dict as it is, and a table or one of its rows as a dict by label."""
    if is_frame(given) or isinstance(given, Table):
        values, names, schema = read_labelled(given, argument)
        columns = schema.entries(values)
        return dict(zip(names or range(values.shape[1]), columns, strict=True))
    if is_series(given):
        return {str(label): value for label, value in given.items()}
    if not isinstance(given, Mapping):
        raise TypeError(f"{argument} must be a dict from variables to values; got {given!r}.")
    return given


def as_mappings(given: object, within: object) -> tuple[Mapping[Any, Any], Mapping[Any, Any]]:
    """The arguments `given` and `within` as dicts by variable, whose rows are aligned."""
    given, within = aligned_tables(given=given, within=or_empty(within))
    return _as_mapping(given, "given"), _as_mapping(within, "within")


def require_range(name: Any, limits: Any) -> None:
    """Raise unless this entry of the argument `within` has two ends."""
    if not isinstance(limits, tuple | list) or len(limits) != 2:
        raise TypeError(f"within[{name!r}] must be a pair (low, high); got {limits!r}.")


def read_event(vine: VineArrays | AbstractModel, given: Any, within: Any) -> Event:
    """Validate the arguments `given` and `within` of a vine, or of another copula."""
    given, within = as_mappings(given, within)
    indices = variable_indices([*given, *within], vine.dim, vine.names, "given or within")
    ends = [(probability_logit(v, f"given[{k!r}]", closed=False),) * 2 for k, v in given.items()]
    for name, limits in within.items():
        require_range(name, limits)
        low, high = (
            probability_logit(end if x is None else x, f"within[{name!r}]", closed=True)
            for end, x in enumerate(limits)
        )
        if not is_traced(low, high) and not np.all(np.asarray(low) < np.asarray(high)):
            raise ValueError(f"within[{name!r}] must have low < high; got {limits!r}.")
        ends.append((low, high))
    arrays = [end for pair in ends for end in pair]
    try:
        batch = jnp.broadcast_shapes(vine.parameters.shape[:-1], *(x.shape for x in arrays))
    except ValueError:
        shapes = [x.shape for x in arrays[::2]]
        raise ValueError(f"The values in given and within must broadcast; got {shapes}.") from None
    dtype, known = float_dtype(*arrays or [vine.parameters]), dict(zip(indices, ends, strict=True))

    def side(k: int, free: float) -> Array:
        columns = (known[v][k] if v in known else free for v in range(vine.dim))
        return jnp.stack([jnp.broadcast_to(jnp.asarray(x, dtype), batch) for x in columns], -1)

    values = dict(zip(indices, map(as_parameter, given.values()), strict=False))
    return Event(side(0, -np.inf), side(1, np.inf), values, tuple(indices[len(given) :]))


def mask(dim: int, variables: Collection[int]) -> np.ndarray:
    """Which of the variables are among these."""
    return np.isin(np.arange(dim), list(variables))
