"""NumPyro distributions as margins."""

import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvine.data.frames import Native, UserData
from jaxvine.margins.base import AbstractMargin
from jaxvine.margins.counts import NegativeBinomial, Poisson, smallest_integer
from jaxvine.margins.formulas import Ends
from jaxvine.margins.gamma import Beta, Gamma
from jaxvine.margins.normal import LogNormal, Normal
from jaxvine.margins.student_t import StudentT
from jaxvine.numerics.logits import finite, interior_probability, logit, tiny
from jaxvine.numerics.roots import solve_increasing


def _gamma_poisson(d: Native) -> AbstractMargin:
    return NegativeBinomial(d.concentration / d.rate, d.concentration)


# NumPyro's cdfs of these round to 1 in the upper tail, or lack derivatives or inverses.
_EQUIVALENTS: dict[str, Callable[[Native], AbstractMargin]] = {
    "Normal": lambda d: Normal(d.loc, d.scale),
    "LogNormal": lambda d: LogNormal(d.loc, d.scale),
    "StudentT": lambda d: StudentT(d.loc, d.scale, d.df),
    "Gamma": lambda d: Gamma(d.concentration, d.rate),
    "Chi2": lambda d: Gamma(d.concentration, d.rate),
    "Beta": lambda d: Beta(d.concentration1, d.concentration0),
    "Poisson": lambda d: Poisson(d.rate),
    "GammaPoisson": _gamma_poisson,
    "NegativeBinomial2": _gamma_poisson,
    "NegativeBinomialProbs": _gamma_poisson,
    "NegativeBinomialLogits": _gamma_poisson,
}


def is_numpyro(candidate: object) -> bool:
    """Whether `candidate` is a NumPyro distribution; none can be unless NumPyro is loaded."""
    module = sys.modules.get("numpyro.distributions")
    return module is not None and isinstance(candidate, module.Distribution)


def as_margin(candidate: UserData, argument: str) -> AbstractMargin:
    """A margin as it is, and a NumPyro distribution as our equivalent, or else wrapped."""
    if isinstance(candidate, AbstractMargin):
        return candidate
    if not is_numpyro(candidate):
        raise TypeError(
            f"{argument} must be a margin, such as jaxvine.margins.Normal(0, 1), or a NumPyro "
            f"distribution; got {candidate!r}."
        )
    family = type(candidate)
    if family.__module__.startswith("numpyro.") and family.__name__ in _EQUIVALENTS:
        return _EQUIVALENTS[family.__name__](candidate)
    return NumPyroMargin(candidate)


class NumPyroMargin(AbstractMargin):
    """Any univariate NumPyro distribution that has a `cdf`.

    `JointDistribution` wraps distributions by itself. Gradients reach the distribution's own
    parameters, but fits leave them as they are, and the far tails are only as precise as its cdf.

    Args:
        distribution: A NumPyro distribution with an empty `event_shape`.

    Examples:
        >>> from numpyro.distributions import Weibull
        >>> round(float(NumPyroMargin(Weibull(2.0, 1.5)).cdf(2.0)), 4)
        0.6321
    """

    distribution: Native

    largest_score = 8.0  # beyond it, the probability that NumPyro is given rounds to 1

    def __check_init__(self) -> None:
        if not is_numpyro(self.distribution) or self.distribution.event_shape:
            raise TypeError(
                f"distribution must be a univariate NumPyro one; got {self.distribution!r}."
            )
        if not _offers(self.distribution.cdf):
            raise TypeError(f"{type(self.distribution).__name__} has no cdf, so is no margin.")

    def __repr__(self) -> str:
        return f"NumPyroMargin({type(self.distribution).__name__})"

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return self.distribution.support.is_discrete

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.distribution.batch_shape

    def support_ends(self) -> Ends:
        support = self.distribution.support
        return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)

    def exact_values(self) -> np.ndarray:
        return np.zeros(0)

    def _contains(self, x: Array) -> Array:
        return self.distribution.support(x) & jnp.isfinite(x)

    def _typical(self) -> Array:
        lower, upper = self.support_ends()
        inward = jnp.where(jnp.isfinite(lower), lower + 1, jnp.minimum(upper - 1, 0))
        point = jnp.where(jnp.isfinite(upper - lower), (lower + upper) / 2, inward)
        return lax.stop_gradient(jnp.floor(point) if self.discrete else point)

    def _log_density(self, x: Array) -> Array:
        return self.distribution.log_prob(x)

    def _logit(self, x: Array) -> Array:
        p = self.distribution.cdf(jnp.floor(x) if self.discrete else x)
        return logit(jnp.clip(p, 0, 1).astype(x.dtype))

    def _lower_logit(self, x: Array) -> Array:
        return self._upper_logit(jnp.ceil(x) - 1 if self.discrete else x)

    def _value(self, t: Array) -> Array:
        from numpyro.distributions import biject_to, constraints

        t = jnp.broadcast_to(t, jnp.broadcast_shapes(t.shape, self.batch_shape))
        if self.discrete:
            frozen = lax.stop_gradient(self)
            lowest = jnp.maximum(frozen.support_ends()[0], -1 / jnp.finfo(t.dtype).eps)
            return smallest_integer(frozen._upper_logit, t, frozen._typical(), lowest)
        if _offers(self.distribution.icdf):
            return self.distribution.icdf(interior_probability(t))
        transform = biject_to(self.distribution.support)
        reach = -np.log(tiny(t)) / 2
        # On the real line the search runs over asinh(x), to span every order of magnitude.
        is_real = isinstance(self.distribution.support, type(constraints.real))
        warp = jnp.sinh if is_real else jnp.positive
        root = solve_increasing(
            lambda y: finite(self._logit(transform(warp(y)))) - t, jnp.zeros_like(t), -reach, reach
        )
        return transform(warp(root))


def _offers(method: Callable[[float], object]) -> bool:
    try:
        jax.eval_shape(lambda: method(0.5))
    except (NotImplementedError, ImportError):
        return False
    return True
