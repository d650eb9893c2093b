"""The independence copula."""

import jax.numpy as jnp
from jax import Array

from jaxvine.numerics.logits import probability
from jaxvine.pairs.base import AbstractPairCopula
from jaxvine.pairs.family import Terms
from jaxvine.pairs.kinds import Kind


class Independence(AbstractPairCopula):
    """The independence copula, `C(u1, u2) = u1 u2`."""

    rotations = (0,)

    def _terms(self, a: Array, b: Array) -> Terms:
        return Terms(jnp.zeros_like(a), a, b)

    def _solve_b(self, a: Array, p: Array) -> Array:
        return p

    def _cdf(self, a: Array, b: Array) -> Array:
        return probability(a) * probability(b)

    def _tau(self) -> Array:
        return jnp.zeros(())

    def _spearman_rho(self) -> Array:
        return jnp.zeros(())

    def _tails(self) -> tuple[float, float]:
        return 0.0, 0.0


INDEPENDENCE = Kind(Independence)
