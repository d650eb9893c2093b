"""The supports of priors and of margins for NumPyro, and its bijections onto them."""

from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import biject_to, constraints, transforms

from jaxvine.bayes.coordinates import Coordinates
from jaxvine.bayes.stacking import over_stack
from jaxvine.data.arrays import as_parameter
from jaxvine.margins.base import AbstractMargin
from jaxvine.models.joint.columnwise import apply
from jaxvine.numerics.domains import Domain
from jaxvine.numerics.logits import softplus_pair
from jaxvine.numerics.working_scale import WorkingScale

Onto = TypeVar("Onto", bound=constraints.Constraint)


class SearchBox(constraints.Constraint):
    """The vectors whose entries lie in the search intervals of `domains`."""

    event_dim = 1

    def __init__(self, domains: tuple[Domain, ...]) -> None:
        self.domains = domains

    @property
    def coordinates(self) -> Coordinates:
        """Coordinates for use without data, in which `|z| < 2` means moderate dependence."""
        scale = WorkingScale(self.domains)
        spread = np.minimum(0.5, (scale.upper - scale.lower) / 4)
        return Coordinates(self.domains, np.clip(0, scale.lower, scale.upper), spread)

    def __call__(self, x: Array) -> Array:
        x = jnp.asarray(x, jnp.result_type(x, 0.0))
        low, high = jnp.asarray(self.coordinates.bounds, x.dtype)
        low, high = (jnp.broadcast_to(bound, x.shape) for bound in (low, high))
        return jnp.all((x >= low) & (x <= high), -1)

    def feasible_like(self, prototype: Array) -> Array:
        zeros = jnp.zeros(jnp.shape(prototype), jnp.result_type(prototype, 0.0))
        return self.coordinates.natural(zeros)[0]

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, SearchBox) and self.domains == other.domains

    def tree_flatten(self) -> tuple[object, object]:
        return (), ((), {"domains": self.domains})


class _Unnamed(NamedTuple):
    margins: Sequence[AbstractMargin]
    names: None = None


class Support(constraints.Constraint):
    """The rows in which each value lies in the support of its margin.

    `event_dim` is 0 for a single margin, and `stack` holds the margins' `ranks` for `over_stack`.
    """

    def __init__(
        self, margins: Sequence[AbstractMargin], event_dim: int = 1, stack: tuple[int, ...] = ()
    ) -> None:
        self.margins, self._event_dim, self.stack = tuple(margins), event_dim, stack

    @property
    def event_dim(self) -> int:  # type: ignore[override]
        return self._event_dim

    def stacked(self, batch_ranks: Sequence[int]) -> "Support":
        """The support of a `Stacked` distribution."""
        stack = (*(rank + 1 for rank in batch_ranks), *self.stack)
        return Support(self.margins, self.event_dim, stack)

    def each(self, formula: str, x: Array) -> Array:
        """Each margin's formula at its column."""

        def columnwise(margins: Sequence[AbstractMargin], x: Array) -> Array:
            return apply(_Unnamed(margins), formula, x)  # type: ignore[arg-type]

        x = as_parameter(x)
        found = over_stack(
            columnwise, self.margins, x if self.event_dim else x[..., None], self.stack
        )
        return found if self.event_dim else found[..., 0]

    @property
    def is_discrete(self) -> bool:  # type: ignore[override]
        return any(margin.has_atoms for margin in self.margins)

    def __call__(self, x: Array) -> Array:
        return self.each("_contains", x).all(tuple(range(-self.event_dim, 0)))

    def __repr__(self) -> str:
        return f"Support({', '.join(type(margin).__name__ for margin in self.margins)})"

    def feasible_like(self, prototype: Array) -> Array:
        return self.each("_quantile", jnp.zeros(jnp.shape(prototype)))

    def eq(self, other: object, static: bool = False) -> ArrayLike:
        return isinstance(other, Support) and eqx.tree_equal(self.margins, other.margins)

    def tree_flatten(self) -> tuple[object, object]:
        return (self.margins,), (("margins",), {"_event_dim": self._event_dim, "stack": self.stack})


class _Bijection(transforms.Transform, Generic[Onto]):
    """A map from real numbers onto a support, by which samplers and guides leave its bounds."""

    def __init__(self, support: Onto) -> None:
        self.support = support

    @property
    def domain(self) -> constraints.Constraint:
        return constraints.real_vector if self.support.event_dim else constraints.real

    @property
    def codomain(self) -> Onto:
        return self.support

    def eq(self, other: object, static: bool = False) -> ArrayLike:
        return isinstance(other, _Bijection) and self.support.eq(other.support, static)

    def tree_flatten(self) -> tuple[object, object]:
        return (self.support,), (("support",), {})


class _IntoSearchBox(_Bijection[SearchBox]):
    def __call__(self, x: Array) -> Array:
        return self.support.coordinates.natural(x)[0]

    def _inverse(self, y: Array) -> Array:
        return self.support.coordinates.unbounded(y)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: object = None) -> Array:
        return self.support.coordinates.natural(x)[1].sum(-1)


class _FromLogits(_Bijection[Support]):
    """The margins' quantiles at logits: a sampler then sees no units, bounds or heavy tails."""

    def __call__(self, x: Array) -> Array:
        return self.support.each("_quantile", x)

    def _inverse(self, y: Array) -> Array:
        return self.support.each("_upper_logit", y)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: object = None) -> Array:
        """`dy/dx = p (1 - p) / f(y)`, for `x = logit(p)` and the margin's density `f`."""
        terms = jnp.add(*softplus_pair(x)) + self.support.each("_log_prob", y)
        return -terms.sum(-1) if self.support.event_dim else -terms


biject_to.register(SearchBox, _IntoSearchBox)


@biject_to.register(Support)
def _bijection(support: Support) -> _FromLogits:
    if support.is_discrete:
        raise NotImplementedError("A joint distribution with discrete columns must be observed.")
    return _FromLogits(support)
