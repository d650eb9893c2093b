"""The independence copula."""

import jax.numpy as jnp
from jax import Array

from jaxvine.numerics.logits import probability
from jaxvine.pairs.base import AbstractPairCopula
from jaxvine.pairs.family import Terms
from jaxvine.pairs.kinds import Kind


class Independence(AbstractPairCopula):
    """The independence copula, `C(u1, u2) = u1 u2`.

    Its density is 1. It has no parameters, its tau is 0, and so is its tail dependence.

    Args:
        rotation: 0, 90, 180 or 270 degrees, which all give the same copula.
    """

    is_independence = True
    rotations = (0,)

    def unrotated_terms(self, a: Array, b: Array) -> Terms:
        """`c = 1` and `h = u2`."""
        return Terms(jnp.zeros_like(a), a, b)

    def solve_b(self, a: Array, p: Array) -> Array:
        return p

    def unrotated_cdf(self, a: Array, b: Array) -> Array:
        return probability(a) * probability(b)

    def unrotated_tau(self) -> Array:
        return jnp.zeros(())

    def _spearman_rho(self) -> Array:
        return jnp.zeros(())


INDEPENDENCE = Kind(Independence)
