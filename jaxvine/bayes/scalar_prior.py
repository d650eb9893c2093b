"""The prior of one parameter: a distribution of some monotone statistic of it."""

import dataclasses
import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution
from scipy.optimize import brentq

from jaxvine.data.arrays import is_traced
from jaxvine.data.frames import Native
from jaxvine.numerics import xp
from jaxvine.numerics.domains import Domain
from jaxvine.numerics.roots import solve_increasing
from jaxvine.numerics.working_scale import WorkingScale
from jaxvine.pairs.kinds import Kind
from jaxvine.pairs.student_t import StudentT

_CHECKS = 33
"""The number of points at which tau is checked to be monotone."""
_WIDTH = 5.0
"""The scale of a default Cauchy prior, in the parameter's units."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Value:
    """The parameter itself."""

    def __call__(self, theta: Array) -> Array:
        return theta


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Ratio:
    """`(x / (1 + |x|))^power` with `x = theta - origin`, which is bounded on any domain."""

    origin: float
    power: int = 1

    def __call__(self, theta: Array) -> Array:
        x = theta - self.origin
        return (x / (1 + abs(x))) ** self.power


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Tau:
    """Kendall's tau times `sign`, as a function of a family's first parameter."""

    kind: Kind
    sign: int = 1

    def __call__(self, theta: Array) -> Array:
        others = [domain.search[0] for domain in self.kind.family.domains.values()][1:]
        return self.sign * self.kind.build([theta, *others]).unrotated_tau()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Angle:
    """`arctan((theta - centre) / width)`, which is uniform for a Cauchy distribution.

    Its numbers follow an estimate, and are leaves so that new data need no new compilation.
    """

    centre: float
    width: float

    def __call__(self, theta: Array) -> Array:
        return xp.arctan((theta - self.centre) / self.width)


Statistic = Value | Ratio | Tau | Angle


@jax.jit(static_argnums=0)
def _tau(statistic: Tau, theta: Array) -> Array:
    return statistic(theta)


def _concrete(statistic: Statistic, theta: ArrayLike | Sequence[float]) -> np.ndarray:
    """The statistic as concrete float64 values, also while a user's model is being traced."""
    points: Any = np.asarray(theta, np.float64)  # these formulas serve NumPy too
    if not isinstance(statistic, Tau):
        return np.asarray(statistic(points))
    with jax.core.eval_context(), jax.enable_x64():
        padded = np.resize(points, _CHECKS)  # one shape, one compilation
        values = np.asarray(_tau(Tau(statistic.kind), padded))
    return statistic.sign * values[: np.size(theta)].reshape(np.shape(theta))


@cache
def tau_fixes_first_parameter(kind: Kind) -> bool:
    """Whether tau is a strictly monotone function of the first parameter alone."""
    if kind.tables or not (kind.size == 1 or kind.family.domains.keys() == StudentT.domains.keys()):
        return False
    scale = WorkingScale(list(kind.family.domains.values())[:1])
    grid = scale.natural(np.linspace(scale.lower, scale.upper, _CHECKS))[:, 0]
    rises = np.diff(_concrete(Tau(kind), grid))
    return bool((rises > 0).all() or (rises < 0).all())


def default_statistic(kind: Kind, name: str) -> Statistic:
    """The statistic that is uniform under the default prior."""
    domains, domain = kind.family.domains, kind.family.domains[name]
    # Without a formula, tau is a double integral, too dear to differentiate at every step.
    has_formula = kind.family.has_tau_formula()
    if name == next(iter(domains)) and has_formula and tau_fixes_first_parameter(kind):
        return Tau(kind)
    ends = [end for end in (domain.lower, domain.upper) if math.isfinite(end)]
    if len(ends) == 2:
        return Value()
    # From origin 1 the ratio is 1 - 1 / df. Its 4th power is uniform if 1 / df is Beta(1, 4).
    return Ratio(ends[0] if ends else 0.0, 4 if name == "df" and ends else 1)


def vague_statistic(domain: Domain, value: float, unit: float, has_units: bool) -> Statistic:
    """The statistic that is uniform by default outside pair copulas, for the estimate `value`.

    No fixed prior suits all units of measurement, so that of a margin's location or scale is wide
    beside the estimate, and Cauchy, after Gelman et al. (2008).
    """
    ends = [end for end in (domain.lower, domain.upper) if math.isfinite(end)]
    if len(ends) == 2:
        return Value()
    if domain.scale == "reciprocal" and ends:
        return Ratio(ends[0], 4)
    if has_units and domain.scale == "log":
        return Angle(0.0, _WIDTH * value)
    return Angle(ends[0] if ends else value if has_units else 0.0, _WIDTH * unit)


@cache
def _at_ends(statistic: Statistic, interval: tuple[float, float]) -> tuple[float, float]:
    first, last = _concrete(statistic, interval).tolist()
    return first, last


class ScalarPrior(eqx.Module):
    """A distribution of `statistic(theta)`, cut off at the ends of `domain.search`.

    Attributes:
        distribution: `None` stands for a uniform one.
        ends: Its cdf at the two ends.
        domain: The parameter's domain, with the prior's support as its search interval.
    """

    distribution: Distribution | None
    ends: tuple[Any, Any]
    statistic: Statistic
    domain: Domain = eqx.field(static=True)

    @classmethod
    def uniform(cls, statistic: Statistic, domain: Domain) -> "ScalarPrior":
        """The prior under which `statistic` is uniform."""
        return cls(None, _at_ends(statistic, domain.search), statistic, domain)

    @classmethod
    def of(
        cls, distribution: Distribution, statistic: Statistic, domain: Domain, where: str
    ) -> "ScalarPrior":
        """A user's prior, validated; `where` names it in messages."""
        low, high = _support(distribution, where)
        attainable = _at_ends(statistic, domain.search)
        no_mass = ValueError(
            f"{where} has no mass in [{min(attainable):.6g}, {max(attainable):.6g}], the range "
            "that is sampled."
        )
        limits = np.clip(attainable, low, high).tolist()
        if limits[0] == limits[1]:
            raise no_mass
        try:
            ends = distribution.cdf(limits[0]), distribution.cdf(limits[1])
        except NotImplementedError:
            raise TypeError(
                f"{where} must have a cdf, by which it is normalised; "
                f"{type(distribution).__name__} has none."
            ) from None
        if not is_traced(*ends) and not abs(float(ends[1]) - float(ends[0])) > 1e-6:
            raise no_mass

        def parameter_at(target: float, end: float) -> float:
            if target in attainable:
                return end
            if isinstance(statistic, Value):
                return target
            return brentq(lambda x: _concrete(statistic, x) - target, *domain.search, xtol=1e-14)

        first, last = map(parameter_at, limits, domain.search)
        # A tail such as exp(-df) is a wall on the scale of 1 / df, but gentle on that of log df.
        scale = "log1p" if domain.scale == "reciprocal" and math.isinf(high) else domain.scale
        narrowed = dataclasses.replace(domain, search=(first, last), scale=scale)
        return cls(distribution, ends, statistic, narrowed)

    def _inside(self, value: Array) -> Array:
        # Rounding may carry the statistic of a bound just past the end of the support.
        return jnp.clip(value, *sorted(_at_ends(self.statistic, self.domain.search)))

    def log_prob(self, theta: Array) -> Array:
        """The log density of each entry, which must lie in the support.

        For the statistic `s`, with density `f` and cdf `F`, and the interval `(low, high)`, the
        density is `f(s(theta)) |s'(theta)| / |F(s(high)) - F(s(low))|`.
        """
        value, slope = jax.jvp(self.statistic, (theta,), (jnp.ones_like(theta),))
        density = jnp.log(jnp.abs(slope / (self.ends[1] - self.ends[0])))
        if self.distribution is None:
            return density
        return density + self.distribution.log_prob(self._inside(value))

    def quantile(self, p: Array) -> Array:
        """The inverse of the cdf."""

        def excess(theta: Array) -> Array:
            value = self.statistic(theta)
            if self.distribution is not None:
                value = self.distribution.cdf(self._inside(value))
            return ((value - self.ends[0]) / (self.ends[1] - self.ends[0]) - p).astype(p.dtype)

        low, high = self.domain.search
        if high - low > 1e7:  # the search must span every order of magnitude
            there, back = (jnp.exp, math.log) if low > 0 else (jnp.sinh, math.asinh)
            start = jnp.full_like(p, min(max(0.0, back(low)), back(high)))
            return there(solve_increasing(lambda y: excess(there(y)), start, back(low), back(high)))
        start = jnp.full_like(p, min(max(0.0, low + min(1.0, (high - low) / 2)), (low + high) / 2))
        return solve_increasing(excess, start, low, high)


def _support(distribution: object, where: str) -> tuple[float, float]:
    if not isinstance(distribution, Distribution):
        raise TypeError(f"{where} must be a NumPyro distribution; got {distribution!r}.")
    support: Native = distribution.support
    if distribution.shape() or support.is_discrete:
        raise ValueError(
            f"{where} must be a continuous distribution of one number; got "
            f"{type(distribution).__name__} of shape {distribution.shape()}."
        )
    ends = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
    if is_traced(*ends):
        raise TypeError(f"The ends of the support of {where} must be plain numbers, not traced.")
    return float(ends[0]), float(ends[1])
