"""The uniform margin."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvine.data.arrays import is_readable
from jaxvine.data.column import Column
from jaxvine.margins.base import AbstractMargin, Values, array_field
from jaxvine.margins.formulas import Ends
from jaxvine.numerics.host import Numbers
from jaxvine.numerics.logits import probabilities


class Uniform(AbstractMargin, listed_as="uniform"):
    """The distribution with a constant density from `lower` to `upper`, both included.

    A fit takes the column's stated bounds. Without them, each end lies one mean gap between
    the values, `(max - min) / (n - 1)`, beyond the most extreme one. That is the best unbiased
    estimate, and gives the extremes the probabilities `1 / (n + 1)` and `n / (n + 1)`, as ranks
    do. Maximum likelihood would give them 0 and 1, where a copula has no density.

    The ends are not among the `parameters`, and get no standard errors: their errors are of the
    order `1 / n`, and not normal. Information criteria count them.

    Args:
        lower: The lower end.
        upper: The upper end, greater than `lower`.

    Examples:
        >>> round(float(Uniform(2.0, 6.0).cdf(3.0)), 6)
        0.25
    """

    lower: Values = array_field()
    upper: Values = array_field()

    _constants = ("lower", "upper")
    method_name = "unbiased ends"

    def __check_init__(self) -> None:
        is_concrete = is_readable(self.lower) and is_readable(self.upper)
        if is_concrete and not np.all(np.asarray(self.lower) < np.asarray(self.upper)):
            raise ValueError(
                f"Uniform: lower must be less than upper; got {self.lower} and {self.upper}."
            )

    def support_ends(self) -> Ends:
        return self.lower, self.upper

    def _contains(self, x: Array) -> Array:
        return (x >= self.lower) & (x <= self.upper)

    def _typical(self) -> Numbers:
        return self.lower / 2 + self.upper / 2

    def in_units(self, unit: float) -> Self:
        return self.with_fields(lower=unit * self.lower, upper=unit * self.upper)

    def nonparametric_df(self) -> float:
        return 2

    @property
    def is_tabulated(self) -> bool:
        return False  # the errors of its ends are of a smaller order than those of ranks

    def _log_density(self, x: Array) -> Array:
        return jnp.zeros_like(x) - jnp.log(self.upper - self.lower)

    def _logit(self, x: Array) -> Array:
        return jnp.log(x - self.lower) - jnp.log(self.upper - x)

    def _value(self, t: Array) -> Array:
        (below, above), width = probabilities(t), self.upper - self.lower
        return jnp.where(t < 0, self.lower + width * below, self.upper - width * above)

    def remarks(self, label: str) -> tuple[str, ...]:
        ends = f"{float(self.lower):.6g} and {float(self.upper):.6g}"
        return (f"The ends of {label} are {ends}. They have no standard errors.",)

    def require_estimable(self, column: Column, uncensored: Column) -> None:
        if not np.isfinite(column.bounds or np.inf).all():
            raise ValueError(
                f"{column.label} has censored values, which hide the ends of a uniform margin; "
                "state both bounds, or choose another family."
            )

    @classmethod
    def from_column(cls, column: Column) -> Self:
        least, most = column.x.min(), column.x.max()
        gap = (most - least) / max(len(column.x) - 1, 1)
        estimates = np.array([least - gap, most + gap])
        if column.bounds is not None:
            return cls(*np.where(np.isfinite(column.bounds), column.bounds, estimates))
        # Amounts stay positive, and shares below 1, unless a value would then lie on the end.
        clipped = np.clip(estimates, *column.support())
        return cls(*np.where(clipped == [least, most], estimates, clipped))

    def rebuilt(self, column: Column) -> Self:
        return self.from_column(column)
