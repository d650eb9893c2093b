"""The support of a joint distribution, for NumPyro. Importing this module loads NumPyro."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import biject_to, constraints, transforms

from jaxvine.data.arrays import as_parameter
from jaxvine.joint.columnwise import apply
from jaxvine.margins.base import AbstractMargin
from jaxvine.numerics.logits import softplus_pair


class Support(constraints.Constraint):
    """The rows in which each value lies in the support of its margin."""

    event_dim = 1
    names = None

    def __init__(self, margins: Sequence[AbstractMargin]) -> None:
        self.margins = tuple(margins)

    @property
    def is_discrete(self) -> bool:  # type: ignore[override]
        return any(margin._has_atoms for margin in self.margins)

    def __call__(self, x: Any) -> Array:
        return apply(self, "_contains", as_parameter(x)).all(-1)

    def __repr__(self) -> str:
        return f"Support({', '.join(type(margin).__name__ for margin in self.margins)})"

    def feasible_like(self, prototype: Any) -> Array:
        return apply(self, "_quantile", jnp.zeros(jnp.shape(prototype)))

    def eq(self, other: object, static: bool = False) -> Any:
        return isinstance(other, Support) and eqx.tree_equal(self.margins, other.margins)

    def tree_flatten(self) -> Any:
        return (self.margins,), (("margins",), {})


class _FromLogits(transforms.Transform):
    """The margins' quantiles at logits: a sampler then sees no units, bounds or heavy tails."""

    domain = constraints.real_vector

    def __init__(self, support: Support) -> None:
        self.support = support

    @property
    def codomain(self) -> Support:
        return self.support

    def __call__(self, x: Any) -> Array:
        return apply(self.support, "_quantile", x)

    def _inverse(self, y: Any) -> Array:
        return apply(self.support, "_upper_logit", y)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        return -jnp.sum(jnp.add(*softplus_pair(x)) + apply(self.support, "_log_prob", y), -1)

    def eq(self, other: object, static: bool = False) -> Any:
        return isinstance(other, _FromLogits) and self.support.eq(other.support, static)

    def tree_flatten(self) -> Any:
        return (self.support,), (("support",), {})


@biject_to.register(Support)
def _bijection(support: Support) -> _FromLogits:
    if support.is_discrete:
        raise NotImplementedError("A joint distribution with discrete columns must be observed.")
    return _FromLogits(support)
