"""How labels move and stretch the distribution of each other variable.

With `z` the normal score of a variable, `h(z)` is normal given the labels, with a mean and a
standard deviation that depend on them. The *link* `h` increases, and makes `z` standard normal over
all groups together, so the variable keeps its margin. The normal cdf of the standardised `h(z)` is
uniform within each group, and its logit is the variable's *residual*.

A link is a rational quadratic spline, which has an inverse in closed form. Between two knots, at
the fraction `r` of the way, with the secant's slope `s` and the slopes `d0` and `d1` at the knots,

    (h - h0) / (h1 - h0) = (s r^2 + d0 r (1 - r)) / (s + (d0 + d1 - 2 s) r (1 - r)).
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvine.conditioning.contract import Margin, Margins
from jaxvine.core.parameters import join
from jaxvine.engine.mixed import is_narrow
from jaxvine.kernels.calls import elementwise
from jaxvine.kernels.kernel import Kernel
from jaxvine.models.grouped.effects import Codes, Effects
from jaxvine.numerics import xp
from jaxvine.numerics.host import Numbers
from jaxvine.numerics.logits import at_least, at_most
from jaxvine.numerics.lookup import count_at_most, read
from jaxvine.numerics.masses import bounded, is_border, log_mass
from jaxvine.numerics.student import logit_of_score, score_of_logit

KNOTS = 65
"""Of each link. Its table holds their scores `z`, then `h(z)`, then the slopes."""


class _Piece(NamedTuple):
    """A piece of a link: where it starts, its extent in `z` and in `h`, and its two slopes."""

    z: Array
    h: Array
    width: Array
    height: Array
    first: Array
    last: Array

    @classmethod
    def around(cls, table: Array, variable: Array, row: int, x: Array) -> "_Piece":
        start = 3 * KNOTS * variable.astype(np.int32)
        start += count_at_most(table, start + row * KNOTS + 1, KNOTS - 2, x)
        z, z_end, h, h_end, *slopes = (
            read(table, start + own * KNOTS + k) for own in range(3) for k in range(2)
        )
        return cls(z, h, z_end - z, h_end - h, *slopes)

    def at(self, r: Array) -> tuple[Array, Array]:
        """The link and its slope at the fraction `r`."""
        secant, mixed = self.height / self.width, r * (1 - r)
        below = secant + (self.first + self.last - 2 * secant) * mixed
        slope = self.last * r * r + 2 * secant * mixed + self.first * (1 - r) ** 2
        rise = self.height * (secant * r * r + self.first * mixed) / below
        return self.h + rise, slope * (secant / below) ** 2

    def fraction(self, share: Array) -> Array:
        """The `r` at which the link has made this share of its rise: a quadratic's root."""
        secant = self.height / self.width
        bend = share * (self.first + self.last - 2 * secant)
        a, b = secant - self.first + bend, self.first - bend
        root = jnp.sqrt(at_least(b * b + 4 * a * secant * share, 0.0))
        return jnp.where(b > 0, 2 * secant * share, root - b) / jnp.where(b > 0, b + root, 2 * a)


def _unit(x: Array) -> Array:
    return at_most(at_least(x, 0.0), 1.0)


def _forward(
    table: Array, t: Array, loc: Array, log_scale: Array, variable: Array
) -> Sequence[Array]:
    """The residual at the logit `t`, and the log density there. A link's tails are straight."""
    z = score_of_logit(jnp.where(is_border(t), 0, t), None)
    piece = _Piece.around(table, variable, 0, z)
    h, slope = piece.at(r := _unit((z - piece.z) / piece.width))
    score = (h + slope * (z - piece.z - r * piece.width) - loc) * jnp.exp(-log_scale)
    log_density = (z - score) * (z + score) / 2 + jnp.log(slope) - log_scale
    return jnp.where(is_border(t), t, logit_of_score(score, None)), log_density


def _backward(
    table: Array, t: Array, loc: Array, log_scale: Array, variable: Array
) -> tuple[Array]:
    h = loc + jnp.exp(log_scale) * score_of_logit(jnp.where(is_border(t), 0, t), None)
    piece = _Piece.around(table, variable, 1, h)
    share = _unit((h - piece.h) / piece.height)
    beyond = (h - piece.h - share * piece.height) / jnp.where(share > 0.5, piece.last, piece.first)
    z = piece.z + piece.fraction(share) * piece.width + beyond
    return (jnp.where(is_border(t), t, logit_of_score(z, None)),)


def _flat(tables: Sequence[Numbers]) -> Numbers:
    return tables[0].ravel()


FORWARD = Kernel(_forward, (), 4, 0, 2, lookup=_flat)
_BACKWARD = Kernel(_backward, (), 4, 0, 1, lookup=_flat)


class Shift(NamedTuple):
    """The maps between logits and residuals in some groups; all arrays but `links` broadcast.

    Attributes:
        links: Those of all variables.
        variable: The number of the variable, or -1 if it is to stay as it is.
    """

    links: Numbers
    loc: Numbers
    log_scale: Numbers
    variable: Numbers

    def of(self, j: int) -> "Shift":
        """That of one variable, if the last axis has all."""
        return Shift(self.links, *(x[..., j] for x in self[1:]))

    def _run(self, kernel: Kernel, t: Numbers) -> list[Numbers]:
        t, *rest = xp.broadcast_arrays(t, *(x.astype(t.dtype) for x in self[1:]))
        return elementwise(kernel, (self.links,), t, *rest)

    def residuals(self, t: Numbers) -> tuple[Numbers, Numbers]:
        """The residuals of logits, and the log density there given the labels."""
        found, log_density = self._run(FORWARD, t)
        return xp.where(self.variable < 0, t, found), xp.where(self.variable < 0, 0, log_density)

    def logits(self, residuals: Numbers) -> Numbers:
        """The inverse of `residuals`."""
        return xp.where(self.variable < 0, residuals, self._run(_BACKWARD, residuals)[0])

    def cells(self, high: Numbers, low: Numbers) -> tuple[Numbers, Numbers, Numbers]:
        """The residuals of both ends of cells, and the log of the mean density between them."""
        (top, at_top), (bottom, at_bottom) = self.residuals(high), self.residuals(low)
        ends = [bounded(end) for end in (top, bottom, high, low)]
        mean = log_mass(*ends[:2]) - log_mass(*ends[2:])
        return top, bottom, xp.where(is_narrow(*ends[2:]), (at_top + at_bottom) / 2, mean)


class Shifts(eqx.Module):
    """The effects of the labels on all variables.

    Attributes:
        variables: Those that they act on.
        links: For every variable, `(dim, 3, KNOTS)`.
        loc: The mean of the link's value.
        log_scale: The log of its standard deviation.
    """

    variables: tuple[int, ...] = eqx.field(static=True)
    links: Numbers
    loc: Effects
    log_scale: Effects

    @classmethod
    def none(cls, dim: int) -> "Shifts":
        """No effects, and straight links."""
        knots, nothing = np.linspace(-5, 5, KNOTS), Effects(np.zeros(dim))
        return cls((), np.tile([knots, knots, np.ones(KNOTS)], (dim, 1, 1)), nothing, nothing)

    def at(self, codes: Codes) -> Shift:
        """The maps in the groups with these levels, for arrays `(..., dim)`."""
        every = np.arange(len(self.links))
        variable = np.where(np.isin(every, self.variables), every, -1)
        return Shift(self.links, self.loc.at(codes), self.log_scale.at(codes), variable)

    def require_valid(self, dim: int, sizes: dict[int, int]) -> None:
        """Raise unless it fits so many variables, and labels with these numbers of levels."""
        self.loc.require_shapes(dim, sizes, "the locations")
        self.log_scale.require_shapes(dim, sizes, "the scales")
        links = np.asarray(self.links)
        if links.shape != (dim, 3, KNOTS) or not np.isfinite(links).all():
            raise ValueError(
                f"links must be finite, with shape {dim, 3, KNOTS}; got {links.shape}."
            )
        if not ((np.diff(links[:, :2]) > 0).all() and (links[:, 2] > 0).all()):
            raise ValueError("links must increase.")
        if not set(self.variables) <= set(range(dim)) - sizes.keys():
            raise ValueError(f"Labels can shift only the other variables; got {self.variables}.")


class ShiftedSteps(eqx.Module):
    """A margin's steps as residuals, for the vine. Without a margin, there are none."""

    margin: Margin | None = None
    shift: Shift | None = None

    @property
    def has_atoms(self) -> bool:
        return self.margin is not None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.parameters.shape[:-1]

    @property
    def parameters(self) -> Numbers:
        """What differs by row."""
        if self.margin is None or self.shift is None:
            return np.zeros(0)
        own = [self.margin.parameters] if self.margin.batch_shape else []
        return join([self.shift.loc[..., None], self.shift.log_scale[..., None], *own])

    def with_flat(self, flat: Numbers) -> Self:
        assert self.margin is not None and self.shift is not None
        margin = self.margin.with_flat(flat[..., 2:]) if self.margin.batch_shape else self.margin
        return type(self)(margin, self.shift._replace(loc=flat[..., 0], log_scale=flat[..., 1]))

    def step_around(self, logits: Numbers) -> Numbers:
        """The upper and lower ends of the step that holds each residual, along a new first axis."""
        assert self.margin is not None and self.shift is not None
        ends = self.margin.step_around(self.shift.logits(logits))
        return xp.where(ends[0] == ends[1], logits, self.shift.residuals(ends)[0])


def shifted_steps(margins: Margins, shift: Shift, joined: frozenset[int]) -> Margins:
    """The steps on which a vine of residuals conditions: those of the variables that it joins."""
    wanted = [j in joined and margin.has_atoms for j, margin in enumerate(margins)]
    return tuple(
        ShiftedSteps(margin, shift.of(j)) if wanted[j] else ShiftedSteps()
        for j, margin in enumerate(margins if any(wanted) else ())
    )
