"""Effects of labels that add up, as in the analysis of variance."""

from collections.abc import Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxvine.numerics.host import Numbers

Codes = Mapping[int, Numbers]
"""The whole-numbered levels of some labels, by their variables. The arrays broadcast."""
Term = tuple[int, ...]
"""One label, or two that interact."""


class Effects(eqx.Module):
    """A vector that depends on labels: the `intercept`, plus one row of a table for each term.

    Attributes:
        intercept: `(width,)`.
        terms: The variables of each term.
        tables: For each term, an axis for each of its labels, and then the `width`.
    """

    intercept: Numbers
    terms: tuple[Term, ...] = eqx.field(static=True, default=())
    tables: tuple[Numbers, ...] = ()

    @property
    def variables(self) -> set[int]:
        """The labels on which it depends."""
        return set().union(*self.terms)

    def at(self, codes: Codes) -> Numbers:
        """The vectors `(..., width)` at these levels. A term that lacks a label adds nothing."""
        total = self.intercept
        for term, table in zip(self.terms, self.tables, strict=True):
            if codes.keys() >= set(term):
                total = total + rows_of(table, *(codes[label] for label in term))
        return total

    def require_shapes(self, width: int, sizes: Mapping[int, int], owner: str) -> None:
        """Raise unless it is finite, and fits labels with these numbers of levels."""
        wanted = [(width,), *((*(sizes.get(j, -1) for j in term), width) for term in self.terms)]
        arrays: Sequence[Numbers] = self.intercept, *self.tables
        if (found := list(map(np.shape, arrays))) != wanted:
            raise ValueError(f"The effects on {owner} must have the shapes {wanted}; got {found}.")
        if not all(np.isfinite(array).all() for array in arrays):
            raise ValueError(f"The effects on {owner} must be finite.")


def rows_of(table: Numbers, *levels: Numbers) -> Numbers:
    """`table[levels]`, of which any may be traced."""
    is_host = all(isinstance(x, np.ndarray | np.generic) for x in (table, *levels))
    return (table if is_host else jnp.asarray(table))[levels]
