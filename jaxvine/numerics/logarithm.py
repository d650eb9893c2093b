"""Logarithms, roots and reciprocals whose derivatives of every order share one division."""

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_jvp
def log(x: Array) -> Array:
    """The natural logarithm."""
    return jnp.log(x)


@jax.custom_jvp
def log1p(x: Array) -> Array:
    """`log(1 + x)`, accurate for small `x`."""
    return jnp.log1p(x)


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    """`1 / x`."""
    return 1 / x


@jax.custom_jvp
def sqrt(x: Array) -> Array:
    """The square root."""
    return jnp.sqrt(x)


sqrt.defjvps(lambda tangent, value, _: tangent * (reciprocal(value) / 2))
log.defjvps(lambda tangent, _, x: tangent * reciprocal(x))
log1p.defjvps(lambda tangent, _, x: tangent * reciprocal(1 + x))
reciprocal.defjvps(lambda tangent, value, _: -(tangent * value) * value)
