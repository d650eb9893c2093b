"""Polynomial evaluation in a form that vectorises well."""

from collections.abc import Iterable

from jax import Array


def polynomial(coefficients: Iterable[Array | float], x: Array) -> Array:
    """Evaluate `c[0] + c[1] x + c[2] x^2 + ...` by Estrin's scheme.

    Horner's rule is one long dependency chain, which leaves most of a processor idle.
    """
    terms: list = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms = pairs + terms[2 * len(pairs) :]
        x = x * x
    return terms[0]
