"""A margin with atoms: dry days, excess zeros, round amounts and caps."""

import operator
from functools import reduce
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvine.data.arrays import is_traced
from jaxvine.data.column import Column
from jaxvine.margins.base import Values, array_field
from jaxvine.margins.derived import AbstractDerived
from jaxvine.margins.formulas import Ends, FormulaName
from jaxvine.numerics import xp
from jaxvine.numerics.masses import (
    FAR,
    between,
    bounded,
    log_add,
    log_mass,
    rounding_error,
    unbounded,
)

FEWEST_OTHERS = 5
"""With fewer distinct values beside the atoms, a base is smoothed from all distinct values."""


class _Intervals(NamedTuple):
    """The intervals before, between and after the atoms, along the first axis."""

    low: Array  # the base's logit at which each begins
    high: Array  # the base's logit at which it ends
    before: Array  # the log of the probability of all that lies below it
    after: Array  # the log of the probability of all that lies above it
    log_scale: Array  # by how much the base's probabilities are raised in all of them


def _log_mass_between(high: Array, low: Array) -> Array:
    return xp.where(high > low, log_mass(high, low), -FAR)


def _log(mass: Array) -> Array:
    is_positive = mass > float(jnp.finfo(mass.dtype).tiny) ** 0.5
    return xp.where(is_positive, xp.log(xp.where(is_positive, mass, 1)), -FAR)


def _pick(table: Array, index: Array | int) -> Array:
    """`table[index]`, where further axes of the table broadcast against the index."""
    if len(table.shape) == 1:
        return table[index]
    return reduce(operator.add, (xp.where(index == k, table[k], 0) for k in range(len(table))))


class Inflated(AbstractDerived, listed_as="inflated"):
    """The values `atoms` have the given `probabilities`; all others follow `base`.

    Beside the atoms, `f(x) = (1 - sum(probabilities)) f_base(x) / P_base(X not in atoms)`. With
    a count as its base, that is the hurdle form of a zero-inflated distribution.
    The probabilities are estimated by frequencies; the `parameters` are those of `base`.

    Args:
        base: The margin of all other values; neither a series nor a `Regression`.
        atoms: The values, increasing.
        probabilities: That of each atom; positive, with a sum below 1.

    Examples:
        >>> from jaxvine.margins import Gamma
        >>> rain = Inflated(Gamma(1.0, 0.1), atoms=[0.0], probabilities=[0.6])
        >>> [round(x, 2) for x in rain.quantile([0.5, 0.8]).tolist()]
        [0.0, 6.93]
    """

    atoms: Values = array_field()
    probabilities: Values = array_field()

    def __check_init__(self) -> None:
        shapes = self.atoms.shape, self.probabilities.shape
        if len(shapes[0]) != 1 or shapes[0] != shapes[1] or not shapes[0][0]:
            raise ValueError(
                "Inflated: atoms and probabilities must be vectors of one length; got shapes "
                f"{shapes[0]} and {shapes[1]}."
            )
        if is_traced(self.atoms, self.probabilities):
            return
        atoms, masses = np.asarray(self.atoms), np.asarray(self.probabilities)
        if not (np.isfinite(atoms).all() and (np.diff(atoms) > 0).all()):
            raise ValueError(f"Inflated: atoms must be finite and increasing; got {atoms}.")
        if not ((masses > 0).all() and masses.sum() < 1):
            raise ValueError(
                f"Inflated: probabilities must be positive, with a sum below 1; got {masses}."
            )

    def __repr__(self) -> str:
        count = self.atoms.shape[-1]
        if count > 3 or not isinstance(self.atoms, np.ndarray):
            return f"Inflated({self.base!r}, {count} atoms)"
        shares = zip(self.probabilities, self.atoms, strict=True)
        return f"Inflated({self.base!r}, {', '.join(f'{p:.1%} at {x:g}' for p, x in shares)})"

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return self.base.discrete

    @property
    def has_atoms(self) -> bool:
        return True

    def exact_values(self) -> np.ndarray:
        return np.union1d(self.atoms, self.base.exact_values())

    def support_ends(self) -> Ends:
        (lower, upper), atoms = jax.device_get((self.base.support_ends(), self.atoms))
        return xp.minimum(lower, atoms[0]), xp.maximum(upper, atoms[-1])

    def nonparametric_df(self) -> float:
        return len(self.atoms) + self.base.nonparametric_df()

    def _along_first_axis(self, vector: Array) -> Array:
        """A vector along a first axis, ahead of the axes of the parameters."""
        return vector.reshape(-1, *(1,) * len(self.batch_shape))

    def _logits_at_atoms(self) -> tuple[Array, Array]:
        """The base's logits just above and just below each atom, along a first axis."""
        atoms = self._along_first_axis(self.atoms)
        above = self.base.formula_at("_upper_logit", atoms)
        return above, self.base.formula_at("_lower_logit", atoms) if self.base.has_atoms else above

    def _log_scale(self) -> Array:
        """`log((1 - sum(probabilities)) / P_base(X not in atoms))`."""
        log_rest = xp.log1p(-self.probabilities.sum())
        if not self.base.has_atoms:
            return log_rest
        atoms = self._along_first_axis(self.atoms)
        is_atom = self.discrete or operator.gt(*self._logits_at_atoms())
        masses = xp.exp(bounded(self.base.formula_at("_log_prob", atoms)))
        taken = xp.where(is_atom, masses, 0).sum(0)
        return log_rest - xp.log1p(-taken * (1 - float(jnp.finfo(atoms.dtype).eps)))

    def _intervals(self) -> _Intervals:
        log_scale = self._log_scale()
        atoms, own = map(self._along_first_axis, (self.atoms, self.probabilities))
        above, below = map(bounded, self._logits_at_atoms())
        far = xp.full((1, *above.shape[1:]), FAR, atoms.dtype, like=atoms)
        low, high = xp.concatenate([-far, above]), xp.concatenate([below, far])
        masses = xp.exp(_log_mass_between(high, low) + log_scale)
        # Sums from either end keep the relative precision of both tails.
        precedes = np.tri(len(low), len(atoms), -1).reshape(len(low), *atoms.shape) > 0
        before = xp.where(precedes, masses[:-1] + own, 0).sum(1)
        after = xp.where(precedes, 0, masses[1:] + own).sum(1)
        return _Intervals(low, high, _log(before), _log(after), log_scale)

    def _log_prob(self, x: Array) -> Array:
        nearest = xp.searchsorted(self.atoms[:-1], x)
        beside = self.base.formula_at("_log_prob", x) + self._log_scale()
        on_atom = xp.log(self.probabilities, like=x)[nearest]
        return xp.where(self.atoms[nearest] == x, on_atom, beside)

    def _in_interval(self, interval: Array, t: Array) -> Array:
        """The logit at the base's logit `t`, which lies in this interval."""
        intervals, t = self._intervals(), bounded(t)
        low, high, before, after = (_pick(table, interval) for table in intervals[:4])
        below = log_add(before, intervals.log_scale + _log_mass_between(t, low))
        return unbounded(below - log_add(after, intervals.log_scale + _log_mass_between(high, t)))

    def _upper_logit(self, x: Array) -> Array:
        interval = xp.searchsorted(self.atoms, x, side="right")
        return self._in_interval(interval, self.base.formula_at("_upper_logit", x))

    def _lower_logit(self, x: Array) -> Array:
        formula: FormulaName = "_lower_logit" if self.base.has_atoms else "_upper_logit"
        interval = xp.searchsorted(self.atoms, x)
        return self._in_interval(interval, self.base.formula_at(formula, x))

    def _value(self, t: Array) -> Array:
        """Find the interval and the atom after it; within the interval, invert the base."""
        intervals = self._intervals()
        log_interval = intervals.log_scale + _log_mass_between(intervals.high, intervals.low)
        starts = intervals.before - log_add(intervals.after, log_interval)
        ends = log_add(intervals.before, log_interval) - intervals.after
        # Without this allowance, rounding could send quantile(cdf(x)) past an atom.
        near = t - 4 * rounding_error(t)
        interval = sum(near > starts[k] for k in range(1, len(starts))) + 0
        start, end, low, high = (_pick(table, interval) for table in (starts, ends, *intervals[:2]))
        t = near if self.discrete else t
        fraction = log_mass(t, start) - log_mass(end, t)
        inside = self.base.formula_at("_quantile", between(low, high, fraction))
        limits = xp.concatenate([self.atoms[:1] - np.inf, self.atoms, self.atoms[:1] + np.inf])
        inside = xp.clip(inside, limits[interval], limits[interval + 1])
        return xp.where((near > end) | (high <= low), limits[interval + 1], inside)

    def _others(self, column: Column) -> Column:
        """The rows that the base describes."""
        others = ~np.isin(column.x, self.atoms)
        if len(np.unique(column.x[others])) < (FEWEST_OTHERS if not self.domains else 2):
            return column.distinct()
        return column.take(others)

    def starts(self, column: Column) -> list[Self]:
        return [self.with_fields(base=base) for base in self.base.starts(self._others(column))]

    def rebuilt(self, column: Column) -> Self:
        base, shares = self.base.rebuilt(self._others(column)), frequencies(column, self.atoms)
        return self.with_fields(base=base, probabilities=shares)


def frequencies(column: Column, atoms: np.ndarray) -> np.ndarray:
    """The share of each atom. One that is absent gets half a row; so do the other values."""
    counts = np.array([column.weights[column.x == atom].sum() or 0.5 for atom in atoms])
    return counts / (counts.sum() + (column.weights[~np.isin(column.x, atoms)].sum() or 0.5))
