"""The support of a joint distribution, for NumPyro."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import biject_to, constraints, transforms

from jaxvine.bayes.stacking import over_stack
from jaxvine.data.arrays import as_parameter
from jaxvine.margins.base import AbstractMargin
from jaxvine.models.joint.columnwise import apply
from jaxvine.numerics.logits import softplus_pair


class _Unnamed(NamedTuple):
    margins: Sequence[AbstractMargin]
    names: None = None


class Support(constraints.Constraint):
    """The rows in which each value lies in the support of its margin.

    Args:
        margins: The margins.
        event_dim: 0 for the values of a single margin.
        stack: The `ranks` of `over_stack`, for the margins.
    """

    def __init__(
        self, margins: Sequence[AbstractMargin], event_dim: int = 1, stack: tuple[int, ...] = ()
    ) -> None:
        self.margins, self._event_dim, self.stack = tuple(margins), event_dim, stack

    @property
    def event_dim(self) -> int:  # type: ignore[override]
        return self._event_dim

    def stacked(self, batch_ranks: Sequence[int]) -> "Support":
        """That of a `Stacked` distribution."""
        stack = (*(rank + 1 for rank in batch_ranks), *self.stack)
        return Support(self.margins, self.event_dim, stack)

    def each(self, formula: str, x: Any) -> Array:
        """Each margin's formula at its column."""

        def columnwise(margins: Sequence[AbstractMargin], x: Array) -> Array:
            return apply(_Unnamed(margins), formula, x)

        x = as_parameter(x)
        found = over_stack(
            columnwise, self.margins, x if self.event_dim else x[..., None], self.stack
        )
        return found if self.event_dim else found[..., 0]

    @property
    def is_discrete(self) -> bool:  # type: ignore[override]
        return any(margin.has_atoms for margin in self.margins)

    def __call__(self, x: Any) -> Array:
        return self.each("_contains", x).all(tuple(range(-self.event_dim, 0)))

    def __repr__(self) -> str:
        return f"Support({', '.join(type(margin).__name__ for margin in self.margins)})"

    def feasible_like(self, prototype: Any) -> Array:
        return self.each("_quantile", jnp.zeros(jnp.shape(prototype)))

    def eq(self, other: object, static: bool = False) -> Any:
        return isinstance(other, Support) and eqx.tree_equal(self.margins, other.margins)

    def tree_flatten(self) -> Any:
        return (self.margins,), (("margins",), {"_event_dim": self._event_dim, "stack": self.stack})


class _FromLogits(transforms.Transform):
    """The margins' quantiles at logits: a sampler then sees no units, bounds or heavy tails."""

    def __init__(self, support: Support) -> None:
        self.support = support

    @property
    def domain(self) -> constraints.Constraint:
        return constraints.real_vector if self.support.event_dim else constraints.real

    @property
    def codomain(self) -> Support:
        return self.support

    def __call__(self, x: Any) -> Array:
        return self.support.each("_quantile", x)

    def _inverse(self, y: Any) -> Array:
        return self.support.each("_upper_logit", y)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        """`dy/dx = p (1 - p) / f(y)`, for `x = logit(p)` and the margin's density `f`."""
        terms = jnp.add(*softplus_pair(x)) + self.support.each("_log_prob", y)
        return -terms.sum(-1) if self.support.event_dim else -terms

    def eq(self, other: object, static: bool = False) -> Any:
        return isinstance(other, _FromLogits) and self.support.eq(other.support, static)

    def tree_flatten(self) -> Any:
        return (self.support,), (("support",), {})


@biject_to.register(Support)
def _bijection(support: Support) -> _FromLogits:
    if support.is_discrete:
        raise NotImplementedError("A joint distribution with discrete columns must be observed.")
    return _FromLogits(support)
