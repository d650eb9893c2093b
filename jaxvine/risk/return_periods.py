"""Joint return periods: the mean time between events that are extreme in several variables."""

from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvine.conditioning import orthants
from jaxvine.conditioning.boxes import integrate
from jaxvine.conditioning.contract import Margins
from jaxvine.data.arrays import is_readable, is_traced
from jaxvine.data.codings import Schema
from jaxvine.data.limits import Box, Side, as_box, read_side, unit_logits, warn_if_imprecise
from jaxvine.data.matching import column_label, variable_indices
from jaxvine.data.options import checked_key
from jaxvine.engine.arrays import VineArrays
from jaxvine.kernels.placement import placed
from jaxvine.model import AbstractModel
from jaxvine.models.joint import boxes as joint_boxes
from jaxvine.models.joint.conditional import require_static
from jaxvine.models.joint.model import JointDistribution
from jaxvine.models.vine import boxes
from jaxvine.models.vine.copulas import pair_as_vine
from jaxvine.models.vine.model import VineCopula
from jaxvine.numerics.single import is_out_of_range
from jaxvine.risk.tail import RiskEstimate

_COMPARISONS_AT_ONCE = 2**22


@placed
def return_period(
    model: Any,
    x: Any,
    kind: Literal["any", "all", "kendall"],
    *,
    variables: Any = None,
    tail: Literal["upper", "lower"] = "upper",
    interval: float = 1.0,
    key: Array | None = None,
    draws: int = 16_384,
) -> RiskEstimate:
    """`interval / p`, with `p` the probability of an event beyond the levels `x`.

    With `F` the joint cdf of the variables that have a level:

    - `"any"`: `p = 1 - F(x)`; at least one variable exceeds its level.
    - `"all"`: `p = P(X > x)`; every variable does.
    - `"kendall"`: `p = P(F(X) > F(x))`; the event lies beyond the level surface through `x`
      (Salvadori et al., 2011).

    So `"any"` gives the shortest period and `"all"` the longest. Both are as precise and as
    differentiable as `model.probability`. `"kendall"` needs a vine or a pair copula and continuous
    variables, and cannot be traced.

    Args:
        model: A `JointDistribution`; or a copula, with levels in [0, 1].
        x: The levels: an array `(..., dim)`, a table, or a dict that names only some variables.
        kind: Which events count.
        variables: Those of the variables in `x` that count; by default all.
        tail: `"lower"` counts values at or below the levels instead, as for droughts.
        interval: The mean time between rows of the data, such as 1 for annual maxima, or 0.25
            for four storms a year.
        key: Randomises the quasi-random points; by default they are always the same.
        draws: How many of them.

    Returns:
        The period in the units of `interval`, infinite for an impossible event, and the standard
        error of its integration.

    Examples:
        >>> from jaxvine import Gumbel
        >>> for kind in ("any", "all"):
        ...     print(kind, round(float(return_period(Gumbel(2.0), [0.99, 0.99], kind).value)))
        any 71
        all 170
    """
    if kind not in ("any", "all", "kendall"):
        raise ValueError(f"kind must be 'any', 'all' or 'kendall'; got {kind!r}.")
    if tail not in ("upper", "lower"):
        raise ValueError(f"tail must be 'upper' or 'lower'; got {tail!r}.")
    if not is_traced(interval) and not np.all((np.asarray(interval) > 0) & np.isfinite(interval)):
        raise ValueError(f"interval must be a positive time, such as 1 (year); got {interval!r}.")
    model, key = _checked(model), checked_key(key)
    levels, sign = _read_levels(model, x, variables), 1 if tail == "upper" else -1
    estimator = {"any": _any_beyond, "all": _all_beyond, "kendall": _beyond_surface}[kind]
    p, error = estimator(model, levels, sign, key, draws)
    warn_if_imprecise(p, error, "The probability behind the return period", "Raise draws.")
    xp: Any = np if is_readable(p) and not is_traced(interval) else jnp
    p, error = xp.asarray(p), xp.asarray(error)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        period = interval / p
        spread = xp.where(error > 0, period * xp.where(p > 0, error / p, 1), 0)
    if xp is np and levels.dtype == np.float32 and is_out_of_range(period).any():
        return RiskEstimate(period, spread)
    return RiskEstimate(jnp.asarray(period, levels.dtype), jnp.asarray(spread, levels.dtype))


def _checked(model: Any) -> AbstractModel:
    model = pair_as_vine(model)
    if not (
        isinstance(model, JointDistribution)
        or (isinstance(model, AbstractModel) and model.is_copula and not model.serial)
    ):
        raise TypeError(
            "model must be a JointDistribution or a copula of independent rows, such as "
            f"fit_joint(x).model; got {type(model).__name__}."
        )
    require_static(model)
    return model


def _read_levels(model: Any, x: Any, variables: Any) -> Box:
    """The logits of the levels, as the lower limits of a box."""
    is_joint = bool(model.margin_parts)
    if is_joint:
        levels = joint_boxes.read_limits(model, x, "x", None)
    else:
        levels = read_side(x, "x", model.dim, model.names, Schema(), None)
    if variables is not None:
        chosen = variable_indices(variables, model.dim, model.names, "variables")
        if absent := [j for j in chosen if j not in levels]:
            raise ValueError(f"x has no level for {column_label(model.names, absent[0])}.")
        levels = {int(j): levels[j] for j in chosen}
    if not levels:
        raise ValueError("x must give a level for at least one variable.")
    box = as_box(levels, {}, model.names, model.batch_shape, model.float_type)
    logits = (
        joint_boxes.as_logits(model, levels) if is_joint else unit_logits(levels, "x", model.names)
    )
    return box._replace(lower=logits)


def _probability(
    model: Any, levels: Box, sign: int, beyond: Side, within: Side, key: Array, draws: int
) -> tuple[Any, Any]:
    """That some variables lie `beyond` their levels, while others stay `within` theirs."""
    lower, upper = (beyond, within)[::sign]
    box = levels._replace(lower=lower, upper=upper)
    found = integrate(model.copula_part, box, key, draws, model.margin_parts)
    value, error = (np.asarray(x, np.float64) if is_readable(x) else x for x in found)
    return value, error


def _all_beyond(model: Any, levels: Box, sign: int, key: Array, draws: int) -> tuple[Any, Any]:
    return _probability(model, levels, sign, levels.lower, {}, key, draws)


def _any_beyond(model: Any, levels: Box, sign: int, key: Array, draws: int) -> tuple[Any, Any]:
    """`1 - F(x)` would cancel, so sum over which variable is the first beyond its level."""
    items, value, spread = list(levels.lower.items()), 0.0, 0.0
    for k, own in enumerate(jax.random.split(key, len(items))):
        beyond, within = dict(items[k : k + 1]), dict(items[:k])
        part, error = _probability(model, levels, sign, beyond, within, own, draws)
        value, spread = value + part, (np if is_readable(error) else jnp).hypot(spread, error)
    return value, spread


def _beyond_surface(model: Any, levels: Box, sign: int, key: Array, draws: int) -> tuple[Any, Any]:
    """The probability of Kendall's period, for each row of the levels."""
    copula, chosen = model.copula_part, sorted(levels.lower)
    if not isinstance(copula, VineCopula):
        raise TypeError(
            f"kind='kendall' needs a vine or a pair copula; got a {copula.family_label}."
        )
    model.require_single()
    if is_traced(key, *levels.lower.values(), jnp.zeros(())):
        raise TypeError("kind='kendall' cannot be traced; call it outside jit, grad and vmap.")
    for j, margin in enumerate(model.margin_parts):
        if j in chosen and margin.has_atoms:
            raise ValueError(
                f"kind='kendall' needs continuous variables, but {column_label(model.names, j)} "
                "has atoms. Leave it out with variables=, or use kind='any' or 'all'."
            )
    any_key, key = jax.random.split(key)
    with jax.enable_x64():
        mass, error = _any_beyond(model, levels._replace(dtype=np.float64), sign, any_key, draws)
    if len(chosen) == 1:
        return mass, error
    rare = partial(_rarer_than, copula.arrays, model.margin_parts, chosen, sign, key, draws)
    found = np.array([rare(a) if 0 < a < 1 else (min(a, 1), 0) for a in mass.ravel()])
    value, own = found.reshape(-1, 2).T.reshape(2, *mass.shape)
    # The probability grows at most about like the mass to the power of the dimension.
    return value, np.hypot(own, len(chosen) * value * error / np.where(mass > 0, mass, 1))


def _rarer_than(
    vine: VineArrays,
    margins: Margins,
    chosen: list[int],
    sign: int,
    key: Array,
    draws: int,
    mass: float,
) -> tuple[float, float]:
    """`P(A(U) < mass)`, where `A(u) = 1 - C(u)` is the probability of any variable beyond `u`.

    As `A(u) >= 1 - u_j`, such points lie where all variables are beyond `1 - mass`, so the outer
    draws come from that box. The inner draws, which give `A` at each, come from the boxes in which
    one variable is beyond it. Both are conditioned on events, so long periods lose no precision.
    """
    threshold = np.log1p(-mass) - np.log(mass)  # the logit of 1 - mass

    def beyond(variables: list[int], key: Array) -> tuple[np.ndarray, np.ndarray]:
        """Draws of the chosen variables, mirrored so that large values are extreme."""
        low = np.where(np.isin(np.arange(vine.dim), variables), threshold, -np.inf)
        low, high = (sign * low, np.full(vine.dim, sign * np.inf))[::sign]
        integrand = boxes.arranged(vine, margins, low, high, also=chosen)
        logits, weights = orthants.weighted_draws(integrand, low, high, key, draws)
        return sign * logits[..., [integrand.order.index(j) for j in chosen]], weights

    keys = jax.random.split(key, 1 + len(chosen))
    outer, outer_weights = beyond(chosen, keys[0])
    parts = [beyond([j], own) for j, own in zip(chosen, keys[1:], strict=True)]
    inner, inner_weights = (np.concatenate(part, 1) for part in zip(*parts, strict=True))
    # A draw that lies in several of those boxes could have come from each.
    inner_weights /= np.maximum((inner > threshold).sum(-1), 1)
    is_rarer = np.array(list(map(_any_mass, outer, inner, inner_weights))) < mass
    estimates = (outer_weights * is_rarer).sum(1)
    if not is_rarer.any():
        return 0.0, outer_weights.mean() / len(estimates)
    return estimates.mean(), estimates.std(ddof=1) / len(estimates) ** 0.5


def _any_mass(points: np.ndarray, draws: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`A` at each point: the exact sum of the marginal tails, less the estimated overlap."""
    shares = []
    for block in np.array_split(points, 1 + len(points) * len(draws) // _COMPARISONS_AT_ONCE):
        counts = np.zeros((len(block), len(draws)), np.uint8)
        for own, other in zip(block.T, draws.T, strict=True):
            counts += other > own[:, None]
        once, every = (np.einsum("pd,d", x, weights) for x in (counts > 0, counts))
        shares.append(np.divide(once, every, out=np.ones_like(once), where=every > 0))
    return np.concatenate(shares) * np.exp(-np.logaddexp(0, points)).sum(1)
