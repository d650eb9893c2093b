"""The form that nonparametric margins share: log-linear pieces between two tails.

Density, cdf and quantile all have closed forms, so they agree exactly and cost one search.

At the fraction `r` of a piece, with `g(s) = (e^s - 1) / s`, which is `mean_decay(-s)`:

    density = mass e^(tilt r) / (width g(tilt))
    the share of the piece's mass below = r g(tilt r) / g(tilt)
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvine.data.arrays import is_traced
from jaxvine.data.column import Column
from jaxvine.margins import pareto
from jaxvine.margins.base import AbstractMargin, Values, array_field
from jaxvine.margins.formulas import Ends, Recipe
from jaxvine.margins.ordinal import both_sums, require_partition
from jaxvine.numerics import xp
from jaxvine.numerics.host import Numbers
from jaxvine.numerics.limits import log1p_ratio, mean_decay
from jaxvine.numerics.logits import at_least, at_most, probabilities, softplus, tiny
from jaxvine.numerics.lookup import count_at_most, read

_FAR = 1e4
"""So many tail scales away, a bound cuts off nothing."""
_UNSEEN_SHARE = 0.005
"""The most probability that a tabulated margin may have beyond all exact values."""

_Row = Literal["knot", "mass", "below", "above", "logit", "tilt"]


def _log(x: Array) -> Array:
    return jnp.log(at_least(x, tiny(x)))


class Tail(NamedTuple):
    """A generalised Pareto tail; without a `shape`, an exponential one that ends at `bound`."""

    direction: int
    start: Array
    bound: Array
    mass: Array
    scale: Array
    shape: Array | None

    def _scaled_gap(self, x: Array) -> Array:
        """The distance from `x` to the bound in units of `scale`; `_FAR` if there is none."""
        finite = jnp.isfinite(self.bound)
        gap = self.direction * (jnp.where(finite, self.bound, x) - x) / self.scale
        return jnp.where(finite & (gap > 0), at_most(gap, _FAR), _FAR)

    def end(self) -> Array:
        if self.shape is None:
            return self.bound
        length = self.scale / jnp.where(self.shape < 0, -self.shape, 1)
        return jnp.where(self.shape < 0, self.start + self.direction * length, self.bound)

    def logs(self, x: Array) -> tuple[Array, Array]:
        """The log density, and the log of the mass beyond `x`."""
        z = at_least(self.direction * (x - self.start), 0.0) / self.scale
        if self.shape is None:
            level = _log(self.mass) - z - _log(-jnp.expm1(-self._scaled_gap(self.start)))
            return level - jnp.log(self.scale), level + _log(-jnp.expm1(-self._scaled_gap(x)))
        hazard = pareto.hazard(z, self.shape)
        beyond = _log(self.mass) - hazard
        return beyond - self.shape * hazard - jnp.log(self.scale), beyond

    def value(self, log_beyond: Array) -> Array:
        """The point beyond which the mass has this log."""
        hazard = at_least(_log(self.mass) - log_beyond, 0.0)
        if self.shape is not None:
            z = pareto.excess(hazard, self.shape)
            return self.start + self.direction * self.scale * z
        gap = self._scaled_gap(self.start)
        z = -jnp.logaddexp(-gap, jnp.log(-jnp.expm1(-gap)) - hazard)
        x = self.start + self.direction * self.scale * z
        return jnp.where(self.direction * (x - self.bound) > 0, self.bound, x)


def _joined(tables: Sequence[Numbers]) -> Numbers:
    """The table of `_Pieces`, from the knots, the masses, the tilts and the bounds."""
    knots, masses, tilts, bounds = tables
    below, above = both_sums(masses)
    least = float(np.finfo(masses.dtype).tiny)
    cuts = xp.log(xp.maximum(below, least)) - xp.log(xp.maximum(above, least))
    count = xp.full(1, len(knots), knots.dtype, like=knots)
    return xp.concatenate([count, bounds, masses[:1], knots, masses[1:], below, above, cuts, tilts])


class _Pieces(NamedTuple):
    """One table for all numbers of knots, so that one kernel serves them all.

    It opens with that number, the two bounds and the lower tail's mass. Its rows follow, with an
    entry for each knot: the knot, the mass from it to the next, those below and above it, the logit
    of the cdf there, and the tilt.
    """

    table: Numbers

    @property
    def size(self) -> Array:
        return read(self.table, 0).astype(np.int32)

    def _start(self, row: _Row) -> Array:
        return 4 + get_args(_Row).index(row) * self.size

    def at(self, row: _Row, piece: Array | int) -> Array:
        return read(self.table, self._start(row) + piece)

    def piece_of(self, row: _Row, x: Array) -> Array:
        """The piece in which `x` lies among the knots or their logits; the nearest if in none."""
        return count_at_most(self.table, self._start(row) + 1, self.size - 2, x)

    def ends(self) -> tuple[tuple[Array, Array, Array], ...]:
        """Where each tail starts, its bound and its mass."""
        last = self.size - 1
        lower = self.at("knot", 0), read(self.table, 1), read(self.table, 3)
        return lower, (self.at("knot", last), read(self.table, 2), self.at("mass", last))


class AbstractPiecewise(AbstractMargin):
    """A margin that is tabulated between two tails. `KernelDensity` describes the fields."""

    knots: Values = array_field()
    masses: Values = array_field()
    tilts: Values = array_field()
    bounds: Values = array_field()
    lower_scale: Values = array_field()
    upper_scale: Values = array_field()
    effective_parameters: Values = array_field()
    atoms: bool = eqx.field(static=True, converter=bool, default=False, kw_only=True)

    def __check_init__(self) -> None:
        family, size = type(self).__name__, max(2, self.knots.size)
        lengths = {"knots": size, "masses": size + 1, "tilts": size - 1, "bounds": 2}
        for name, length in lengths.items():
            if (shape := getattr(self, name).shape) != (length,):
                raise ValueError(f"{family}: {name} must have shape ({length},); got {shape}.")
        require_partition(family, ("knots", "masses"), self.knots, self.masses)
        if is_traced(self.knots, self.bounds, self.tilts, self.lower_scale, self.upper_scale):
            return
        if not self.bounds[0] <= self.knots[0] < self.knots[-1] <= self.bounds[1]:
            raise ValueError(f"{family}: bounds must enclose the knots; got {self.bounds}.")
        if not (
            np.isfinite(self.tilts).all()
            and np.all(self.lower_scale > 0)
            and np.all(self.upper_scale > 0)
        ):
            raise ValueError(f"{family}: tilts must be finite and the tails' scales positive.")

    def __repr__(self) -> str:
        if self.domains or not isinstance(self.bounds, np.ndarray):
            return super().__repr__()
        return f"{type(self).__name__}(bounds=({self.bounds[0]:g}, {self.bounds[1]:g}))"

    def _shapes(self) -> tuple[Array | None, Array | None]:
        return None, None

    @property
    def _recipe(self) -> Recipe:
        shapes = dict(zip(("lower_shape", "upper_shape"), self._shapes(), strict=True))
        absent = tuple((name, None) for name, shape in shapes.items() if shape is None)
        arguments = tuple(dict.fromkeys([*self.domains, "lower_scale", "upper_scale"]))
        return Recipe(type(self), arguments, (("atoms", self.atoms), *absent), _joined)

    @property
    def _tables(self) -> tuple[Numbers, ...]:
        return self.knots, self.masses, self.tilts, self.bounds

    @property
    def _pieces(self) -> _Pieces:
        return _Pieces(_joined(self._tables) if self._table is None else self._table)

    def _tails(self) -> tuple[Tail, Tail]:
        if self._table is None:
            lower, upper = ((self.knots[k], self.bounds[k], self.masses[k]) for k in (0, -1))
        else:
            lower, upper = self._pieces.ends()
        shapes = self._shapes()
        return (
            Tail(-1, *lower, self.lower_scale, shapes[0]),
            Tail(1, *upper, self.upper_scale, shapes[1]),
        )

    @property
    def has_atoms(self) -> bool:
        return self.atoms

    def support_ends(self) -> Ends:
        lower, upper = self._tails()
        return lower.end(), upper.end()

    def exact_values(self) -> np.ndarray:
        return np.asarray(self.bounds)[np.isfinite(self.bounds)]

    def _contains(self, x: Array) -> Array:
        lower, upper = self.support_ends()
        return (x >= lower) & (x <= upper) & jnp.isfinite(x)

    def _typical(self) -> Array:
        lower, upper = self._tails()
        return lower.start + (upper.start - lower.start) / 2

    def nonparametric_df(self) -> float:
        return float(self.effective_parameters)

    def _locate(self, x: Array) -> tuple[_Pieces, Array, Array, Array]:
        """The table, the piece of `x`, its width, and the fraction of it that lies below `x`."""
        table = self._pieces
        left = table.at("knot", piece := table.piece_of("knot", x))
        width = at_least(table.at("knot", piece + 1) - left, tiny(x))
        return table, piece, width, at_most(at_least(x - left, 0.0), width) / width

    def _log_density(self, x: Array) -> Array:
        table, piece, width, r = self._locate(x)
        tilt = table.at("tilt", piece)
        value = _log(table.at("mass", piece) / mean_decay(-tilt)) - jnp.log(width) + tilt * r
        for tail in self._tails():
            value = jnp.where(tail.direction * (x - tail.start) > 0, tail.logs(x)[0], value)
            if self.atoms:
                on_atom = (x == tail.bound) & (x == tail.start) & (tail.mass > 0)
                value = jnp.where(on_atom, _log(tail.mass), value)
        return value

    def _logit(self, x: Array) -> Array:
        table, piece, _, r = self._locate(x)
        tilt, mass = table.at("tilt", piece), table.at("mass", piece)
        below, above = table.at("below", piece), table.at("above", piece + 1)
        left = below + mass * r * mean_decay(-tilt * r) / mean_decay(-tilt)
        right = above + mass * (1 - r) * mean_decay(tilt * (1 - r)) / mean_decay(tilt)
        value = _log(left) - _log(right)
        for tail in self._tails():
            beyond = tail.logs(x)[1]
            outer = tail.direction * (_log(-jnp.expm1(beyond)) - beyond)
            value = jnp.where(tail.direction * (x - tail.start) > 0, outer, value)
        return value

    def _lower_logit(self, x: Array) -> Array:
        lower, upper = self._tails()
        on_atom = (x == upper.bound) & (x == upper.start) & (upper.mass > 0)
        inner = jnp.where(on_atom, _log(1 - upper.mass) - _log(upper.mass), self._upper_logit(x))
        return jnp.where(x <= lower.bound, -jnp.inf, inner)

    def _value(self, t: Array) -> Array:
        table, (p, q) = self._pieces, probabilities(t)
        piece = table.piece_of("logit", t)
        tilt, mass = table.at("tilt", piece), at_least(table.at("mass", piece), tiny(t))
        share = jnp.where(t < 0, p - table.at("below", piece), table.at("above", piece) - q)
        share = at_most(at_least(share, 0.0), mass) / mass
        r = share * mean_decay(-tilt) * log1p_ratio(share * jnp.expm1(tilt))
        left, right = table.at("knot", piece), table.at("knot", piece + 1)
        value = at_most(left + r * (right - left), right)
        cuts = table.at("logit", 0), table.at("logit", table.size - 1)
        for tail, cut in zip(self._tails(), cuts, strict=True):
            outer = tail.value(-softplus(tail.direction * t))
            value = jnp.where(tail.direction * (t - cut) > 0, outer, value)
        return value

    def require_estimable(self, column: Column, uncensored: Column) -> None:
        """Raise if much probability lies beyond all exact values, where it has no shape."""
        exact = column.exact().x
        for word, last, is_beyond in (
            ("below", exact.min(), uncensored.x < exact.min()),
            ("above", exact.max(), uncensored.x > exact.max()),
        ):
            share = np.average(is_beyond, weights=uncensored.weights)
            if share > max(_UNSEEN_SHARE, 2 / len(column.x)):
                raise ValueError(
                    f"{share:.0%} of the distribution of {column.label} lies {word} {last:g}, "
                    f"where all values are censored, so a {self.family_label} cannot be estimated. "
                    "Use a parametric margin."
                )

    def _within(self, column: Column) -> Column:
        """The column with this margin's bounds, unless it has its own."""
        return column.bounded(column.bounds or (float(self.bounds[0]), float(self.bounds[1])))


def tail_scales(levels: np.ndarray) -> tuple[float, float]:
    """The mean excess of the most extreme of the sorted, distinct `levels`, on each side."""
    count = min(10, max(1, len(levels) // 4))
    return levels[count] - levels[:count].mean(), levels[-count:].mean() - levels[-count - 1]
