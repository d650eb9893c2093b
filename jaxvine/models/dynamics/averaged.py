"""A pair copula averaged over a distribution of its parameters."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from jaxvine.kernels.calls import elementwise
from jaxvine.numerics.masses import log_tails
from jaxvine.pairs.base import AbstractPairCopula, parameter
from jaxvine.pairs.catalog import BY_NAME
from jaxvine.pairs.family import Terms
from jaxvine.pairs.formulas import terms_kernel
from jaxvine.pairs.kinds import Kind


def terms_at_nodes(kind: Kind, values: Array, a: Array, b: Array) -> Terms:
    """The unrotated terms for each row of `values`, along a new first axis."""

    def at(theta: Array) -> list[Array]:
        points = jnp.broadcast_arrays(a, b)
        return elementwise(terms_kernel(kind), (), *points, 1.0, 1.0, *theta[: kind.size])

    return Terms(*jax.vmap(at)(values))


def averaged(terms: Terms, log_weights: Array) -> Terms:
    """Mix the terms over their first axis. Margins are uniform, so h-functions average too."""

    def mean(logs: Array) -> Array:
        return logsumexp(logs + log_weights, 0)

    given = (mean(below) - mean(above) for below, above in map(log_tails, terms[1:]))
    return Terms(mean(terms.log_density), *given)


class AveragedPair(AbstractPairCopula):
    """`C = sum_k w_k C(theta_k)`: an edge of a `StochasticVine`, given the past.

    Attributes:
        family: The name of a built-in family, or the `Kind` of any other.
        values: The `theta_k`, one in each row.
        log_weights: The `log w_k`.
    """

    family: str | Kind = eqx.field(static=True)
    values: Array = parameter()
    log_weights: Array = parameter()

    exchangeable = False

    @classmethod
    def of(cls, kind: Kind, values: Array, log_weights: Array, rotation: int) -> Self:
        """Build the pair from traced or concrete arrays, without validation."""
        family = next((name for name, own in BY_NAME.items() if own is kind.family), kind)
        return cls._unchecked(
            family=family, values=values, log_weights=log_weights, rotation=rotation
        )

    @property
    def _kind(self) -> Kind:
        return Kind.default(BY_NAME[self.family]) if isinstance(self.family, str) else self.family

    @property
    def _members(self) -> AbstractPairCopula:
        """One unrotated pair, with the nodes as its batch."""
        return self._kind.build(jnp.unstack(jnp.asarray(self.values), axis=1))

    def _mean(self, values: Array) -> Array:
        return jnp.sum(jnp.exp(self.log_weights) * values, -1)

    def unrotated_terms(self, a: Array, b: Array) -> Terms:
        found = terms_at_nodes(self._kind, self.values, a, b)
        shape = (-1, *[1] * (found.log_density.ndim - 1))
        return averaged(found, jnp.reshape(self.log_weights, shape))

    def unrotated_cdf(self, a: Array, b: Array) -> Array:
        return self._mean(self._members.unrotated_cdf(a[..., None], b[..., None]))

    def unrotated_tau(self) -> Array:
        """`1 - 4 int h(u | v) h(v | u) du dv`, which spares the cdf of every member."""

        def integrand(a: Array, b: Array) -> Array:
            log_density, *given = self.unrotated_terms(a, b)
            return jnp.exp(sum(log_tails(h)[0] for h in given) - log_density)

        return 1 - 4 * self._expectation(integrand)

    def _spearman_rho(self) -> Array:
        return self._mean(self._members.spearman_rho())

    def _tails(self) -> tuple[Array, Array]:
        lower, upper = map(self._mean, self._members.tail_dependence())
        return lower, upper

    def _cross_tails(self) -> tuple[Array, Array]:
        lower, upper = map(self._mean, self._members.with_fields(rotation=90).tail_dependence())
        return lower, upper

    def flipped(self) -> Self:
        values = self._members.flipped().parameters
        return self.with_fields(values=values, rotation=-self.rotation % 360)

    def __repr__(self) -> str:
        shown = ", ".join([self._kind.family.__name__, *self._shown()])
        return f"AveragedPair({shown})"
